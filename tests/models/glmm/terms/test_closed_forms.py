"""Every structured term against dense linear algebra, for Gaussian data."""

import numpy as np
import pytest
from scipy import stats

import psomh
from psomh.latent.latent_posterior import latent_structure
from psomh.models.definition import definition_of
from tests.support.dense_terms import (
    COEFFICIENT_SD,
    FITTED,
    OLD,
    TABLE,
    TERMS,
    predictor_covariance,
)
from tests.support.montecarlo import assert_expectation

every_term = pytest.mark.parametrize("case", TERMS.values(), ids=TERMS)
pytestmark = pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
Y = TABLE.y[OLD].to_numpy()
COEF = psomh.Normal(0, COEFFICIENT_SD)
OF_THETA = ("sd", "sd_trend", "corr", "pacf", "lengthscale", "mixing", "shares")


def model_of(case, family="gaussian", response="y", **priors):
    priors = psomh.Priors(coef=dict.fromkeys(names_of(case), COEF), **priors)
    formula = f"{response} ~ {case.formula}"
    return psomh.GLMM.from_formula(
        formula, TABLE[OLD], family=family, priors=priors, **case.options
    )


def names_of(case):
    return ["Intercept", *dict(case.fixed)]


def theta_in(values, case, draw=0):
    return {k: values[f"{k}_{case.name}"][draw] for k in OF_THETA if f"{k}_{case.name}" in values}


def log_prior_of(theta, noise):
    """In the sampler's coordinates: logs, atanh of correlations, and logits of shares."""
    total = sum(
        np.sum(stats.gamma(3, scale=0.5).logpdf(sd) + np.log(sd))
        for sd in (noise, theta.get("sd", []), theta.get("sd_trend", []))
    )
    if "lengthscale" in theta:
        total += stats.invgamma(4, scale=5).logpdf(x := theta["lengthscale"]) + np.log(x)
    if "mixing" in theta:
        total += np.log(theta["mixing"] * (1 - theta["mixing"]))
    if "shares" in theta:
        total += stats.dirichlet([1, 1, 1]).logpdf(theta["shares"]) + np.log(theta["shares"]).sum()
    return total


@every_term
def test_the_marginal_of_theta_is_the_dense_normal_density_times_the_priors(case):
    model = model_of(case, sd=psomh.Gamma(3, 2), lengthscale=psomh.InverseGamma(4, 5))
    posterior = latent_structure(definition_of(model).posterior())
    fitted, rng = posterior.quadratic, np.random.default_rng(1)
    for theta in fitted.theta + rng.normal(0, 0.25, (3, len(fitted.theta))):
        point = np.concatenate([fitted.point[: -len(theta)], theta])
        values = posterior.record(point[None])
        own, noise = theta_in(values, case), values["sd_residual"][0]
        covariance = predictor_covariance(case, **own)[OLD, OLD] + noise**2 * np.eye(FITTED)
        expected = stats.multivariate_normal(cov=covariance).logpdf(Y) + log_prior_of(own, noise)
        lowest = -1 / 5 if case.name.startswith("cs") else -1
        share = (own.get("pacf", own.get("corr", np.empty(0))) - lowest) / (1 - lowest)
        expected += np.log(2 * share * (1 - share)).sum()
        found = fitted.marginal.log_density(theta) + fitted.marginal.offset
        assert found == pytest.approx(expected, abs=case.error)


@every_term
def test_the_gradient_in_standard_coordinates_is_that_of_the_density(case):
    """It runs through the precision's weights, its log determinant and the factor."""
    priors = {"correlation": psomh.PC(0.6, 0.3), "mixing": psomh.PC(0.5, 0.7)}
    model = model_of(case, "poisson", "floor(abs(y))", **priors)
    target = definition_of(model).posterior().without_funnels().target
    rng = np.random.default_rng(2)
    points = rng.normal(0, 0.7, (8, target.dim))
    directions = rng.normal(size=points.shape) * np.where(
        np.arange(target.dim) < target.dim - 2, 0.1, 1
    )
    slopes = (target.gradients(points)[1] * directions).sum(axis=1)
    ahead, behind = (target.log_density(points + side * 1e-4 * directions) for side in (1, -1))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-4, rtol=2e-3, atol=10 * case.error)


@every_term
def test_predictions_between_and_beyond_are_the_dense_conditionals(case, tmp_path):
    """Given each draw's theta, they are whitened by the exact conditional of the new rows."""
    positive = psomh.LKJ(30) if case.name.startswith("cs") else None
    fit = psomh.sample(model_of(case, correlation=positive), seed=1, draws=75, method="marginal")
    fit.save(tmp_path / "fit.psomh")
    new = TABLE[FITTED:].drop(columns="y")
    found = psomh.load(tmp_path / "fit.psomh").predict(new, kind="link", seed=2)
    np.testing.assert_allclose(found, fit.predict(new, kind="link", seed=2), rtol=1e-9, atol=1e-9)
    values = {name: x.reshape(-1, *x.shape[2:]) for name, x in fit.draws.items()}
    contrasts = np.vstack([np.eye(len(new)), np.diff(np.eye(len(new)), axis=0)])
    scores = []
    for i, drawn in enumerate(found.reshape(-1, len(new))):
        whole = predictor_covariance(case, **theta_in(values, case, i))
        noise = values["sd_residual"][i] ** 2 * np.eye(FITTED)
        slopes = np.linalg.solve(whole[OLD, OLD] + noise, whole[OLD, FITTED:]).T
        covariance = whole[FITTED:, FITTED:] - slopes @ whole[OLD, FITTED:]
        variances = np.sum(contrasts @ covariance * contrasts, axis=1)
        varies = variances > 1e-6
        scores.append(
            np.where(varies, contrasts @ (drawn - slopes @ Y), np.nan) / np.sqrt(abs(variances))
        )
    for z in np.transpose(scores):
        if len(z := z[np.isfinite(z)]) > 100:
            assert abs(z.mean()) < 4.5 / np.sqrt(len(z))
            assert abs(np.mean(z**2) - 1) < 4.5 * np.sqrt(2 / len(z))


@every_term
def test_prior_draws_have_the_dense_covariance_and_a_density(case):
    light = {"sd": psomh.Gamma(3, 2), "lengthscale": psomh.InverseGamma(30, 40)}
    model, rng = definition_of(model_of(case, **light)), np.random.default_rng(3)
    values = model.sample_prior(200, rng)
    contrasts = np.diff(np.eye(FITTED)[:8], axis=0)
    drawn = model.predict(values, None, "link", rng) @ contrasts.T
    variances = [
        np.sum(
            contrasts
            @ predictor_covariance(case, **theta_in(values, case, i))[OLD, OLD]
            * contrasts,
            1,
        )
        for i in range(200)
    ]
    for own, variance in zip(drawn.T, np.transpose(variances), strict=True):
        if variance.min() > 1e-9:
            assert abs(np.mean(own**2 / variance) - 1) < 4.5 * np.sqrt(2 / len(own))
    assert np.isfinite(model.log_prior(values)).all()
    natural = model.posterior().natural()
    again = natural.record(natural.locate(values, rng))
    for name, x in values.items():
        np.testing.assert_allclose(again[name], x, rtol=1e-7, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("key", ["s", "matern32", "rw2", "ar1 by group", "bym2", "mo"])
def test_the_default_fit_matches_quadrature_over_theta(key):
    case = TERMS[key]
    priors = {"sd": {case.name: psomh.Gamma(3, 2), "residual": psomh.Fixed(0.9)}}
    if key == "mo":
        del priors["sd"][case.name]
    fit = psomh.sample(model_of(case, lengthscale=psomh.InverseGamma(4, 5), **priors), seed=1)
    assert fit.ok
    nodes, masses = np.polynomial.legendre.leggauss(12)
    levels, sds = (1 + nodes) / 2, np.geomspace(0.02, 8, 30)
    others = {
        "matern32": [{"lengthscale": x} for x in stats.invgamma(4, scale=5).ppf(levels)],
        "ar1 by group": [{"corr": x} for x in 2 * levels - 1],
        "bym2": [{"mixing": x} for x in levels],
    }.get(key, [{}])
    grid = [
        ({"sd": sd, **other}, 3 * np.log(sd) - 2 * sd + np.log(mass))
        for sd in sds
        for other, mass in zip(others, masses, strict=False)
    ]
    if key == "mo":
        grid = [
            ({"shares": np.array([a, (1 - a) * b, (1 - a) * (1 - b)])}, np.log((1 - a) * m * n))
            for a, m in zip(levels, masses, strict=True)
            for b, n in zip(levels, masses, strict=True)
        ]
    logs = []
    for theta, log_prior in grid:
        root = np.linalg.cholesky(
            predictor_covariance(case, **theta)[OLD, OLD] + 0.81 * np.eye(FITTED)
        )
        logs.append(
            log_prior - np.log(root.diagonal()).sum() - np.sum(np.linalg.solve(root, Y) ** 2) / 2
        )
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    for prefix in grid[0][0]:
        table = np.reshape([theta[prefix] for theta, _ in grid], (len(grid), -1))[:, 0]
        draws = fit.draws[f"{prefix}_{case.name}"].reshape(4, 1000, -1)[..., 0]
        assert_expectation(np.log1p(draws), weights @ np.log1p(table), what=prefix)


def test_a_series_without_correlation_shares_the_variance_with_the_residual():
    """theta then has a thin tube, where the residual sd is near zero and the correlation too."""
    y = np.random.default_rng(0).normal(size=(50, 6))
    data = {"y": y.ravel(), "t": np.arange(300) % 6, "g": np.arange(300) // 6}
    priors = psomh.Priors(coef=psomh.Normal(0, 1e-6), sd=psomh.Exponential(1))
    fit = psomh.sample(psomh.GLMM.from_formula("y ~ ar1(t|g)", data, priors=priors), seed=1)
    assert fit.ok and "Slice steps" in fit.stats["reason"]
    middles = (np.arange(100) + 0.5) / 100
    sd, noise, rho = np.meshgrid(1.5 * middles, 1.5 * middles, 2 * middles - 1, sparse=True)
    lags = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    spectra, axes = np.linalg.eigh(rho.reshape(-1, 1, 1) ** lags)
    variances = sd[..., None] ** 2 * spectra + noise[..., None] ** 2
    logs = -(25 * np.log(variances) + np.square(y @ axes).sum(axis=1) / variances / 2).sum(axis=-1)
    weights = np.exp((logs := logs - sd - noise) - logs.max())
    for name, grid, cut in (
        ("sd_residual", noise, 0.3),
        ("sd_ar1(t|g)", sd, 0.15),
        ("corr_ar1(t|g)", rho, 0),
    ):
        assert_expectation(
            fit.draws[name] < cut, np.sum(weights * (grid < cut)) / weights.sum(), what=name
        )
