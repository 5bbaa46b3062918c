import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.data import data_folder, reference
from support.fits import autoregression, fit_of
from support.mixed import one_way
from support.montecarlo import LIMIT
from support.particles import GaussianMean, assert_evidence, two_normals

import psomh
from psomh.models.definition import definition_of
from psomh.models.propriety import improper_coordinate
from psomh.numerics.importance_weights import importance_evidence


def test_importance_weights():
    logs = 1e6 + np.random.default_rng(0).normal(0, 0.5, 10_000)
    value, error = importance_evidence(logs)
    assert error == pytest.approx(np.sqrt(np.expm1(0.25) / 10_000), rel=0.05)
    assert abs(value - 1e6 - 0.125) < LIMIT * error
    assert importance_evidence(np.array([0, np.nan]))[0] == pytest.approx(np.log(0.5))
    assert importance_evidence(np.full(3, -np.inf)) == (-np.inf, np.inf)


@pytest.mark.parametrize("efficiency", [1.0, 0.05])
def test_the_bridge_is_right_and_knows_its_error(efficiency):
    gamma, rng = stats.gamma(0.7), np.random.default_rng(1)
    model = psomh.Model(lambda x: gamma.logpdf(x) + 3, {"x": psomh.Positive()}, batch=True)
    z = []
    for seed in range(50):
        chains = autoregression(rng, (2, 1000), efficiency)
        fit = fit_of({"x": gamma.ppf(stats.norm.cdf(chains))}, model)
        fit.settings["seed"] = seed
        z.append((fit.log_evidence - 3) / fit.log_evidence_se)
    assert abs(np.mean(z)) < LIMIT / np.sqrt(50)
    assert abs(np.log(np.std(z))) < LIMIT / np.sqrt(100)


@pytest.mark.parametrize(
    "model",
    [psomh.NormalMixture(two_normals(0.3, [-1, 1], [0.5, 0.5])), one_way("bernoulli")],
    ids=["mixture", "mixed"],
)
def test_the_bridge_agrees_with_particles(model):
    fit = psomh.sample(model, method="asmc", seed=1)
    assert_evidence(fit_of(fit.draws, model), fit.log_evidence, fit.log_evidence_se)


@pytest.mark.parametrize("sequence", ["tempering", "data", "laplace"])
def test_the_snack_regression(sequence):
    table = pd.read_csv(data_folder() / "snacks.csv")
    X = np.log1p(table[["Serving.Size", "Saturated.Fat", "Protein"]].to_numpy())
    X = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / (2 * X.std(axis=0, ddof=1))]
    priors = psomh.Priors(coef=psomh.Normal(0, 1000**0.5), sd=psomh.HalfT(1, 25))
    model = psomh.GLMM(np.log(table["Calories"]), X, family="gaussian", priors=priors)
    fit = psomh.sample(model, method=psomh.Method("asmc", sequence=sequence), chains=2, seed=1)
    assert_evidence(fit, reference("snacks")["log_evidence"])
    assert_evidence(fit_of(fit.draws, model), reference("snacks")["log_evidence"], 1e-4)


def with_prior(prior):
    return psomh.Model(
        parameters={"mu": psomh.Real(), "sd": psomh.Positive()}, prior=prior, batch=True,
        log_likelihood=lambda mu, sd, y: stats.norm.logpdf(y, mu[:, None], sd[:, None]),
        data={"y": np.linspace(-1, 1, 20)},
    )  # fmt: skip


@pytest.mark.parametrize(
    ("prior", "culprit"),
    [
        (lambda mu, sd: -sd, "mu"),
        (lambda mu, sd: -(mu**2), "sd"),
        (lambda mu, sd: -(mu**2) - np.log(sd), "sd"),
        (lambda mu, sd: -(mu**2) - np.log(sd**2), "sd"),
        (lambda mu, sd: stats.norm.logpdf(mu, 0, 1e9) + stats.halfcauchy.logpdf(sd), None),
        (lambda mu, sd: stats.uniform.logpdf(mu, -1e6, 2e6) - sd, None),
        (lambda mu, sd: -(mu**2) + stats.invgamma.logpdf(sd, 0.001, scale=0.001), None),
    ],
)
def test_improper_priors_are_recognised(prior, culprit):
    assert improper_coordinate(definition_of(with_prior(prior)).posterior()) == culprit


@pytest.mark.parametrize("method", ["asmc", "auto"])
def test_an_improper_prior_gives_draws_but_no_evidence(method):
    fit = psomh.sample(with_prior(lambda sd: -np.log(sd)), method=method, chains=1, seed=1)
    assert fit.ok
    with pytest.raises(psomh.NotApplicableError, match="proper prior"):
        fit.log_evidence  # noqa: B018


def test_what_the_bridge_refuses():
    model, rng = GaussianMean().model(), np.random.default_rng(0)
    mixture = psomh.NormalMixture([1.0, 2.0])
    for fit, message in [
        (fit_of({"theta": rng.normal(size=(2, 30, 5))}, model), "at least 40"),
        (fit_of({"theta": np.ones((2, 100, 5))}, model), r"theta\[0\] has none"),
        (fit_of({"mean": rng.normal(size=(2, 100, 2))}, mixture), "without `keep`"),
    ]:
        with pytest.raises(psomh.NotApplicableError, match=message):
            fit.log_evidence  # noqa: B018


def test_a_bridge_with_too_few_draws_warns():
    exact = GaussianMean(dim=200)
    draws = np.random.default_rng(0).normal(exact.mean, exact.sd, (1, 40, 200))
    with pytest.warns(psomh.ConvergenceWarning, match="unreliable"):
        fit_of({"theta": draws}, exact.model()).log_evidence  # noqa: B018


def test_the_bridge_takes_an_areal_model():
    """Its effects come from a sparse product, whose layout in memory no kernel takes."""
    areas = np.arange(24) % 12
    precision = psomh.icar([(k, k + 1) for k in range(11)])
    y = np.random.default_rng(0).poisson(np.exp(1 + np.cos(areas / 2)))
    effects = {"area": psomh.Grouped(areas, precision=precision)}
    model = psomh.GLMM(y, np.ones(24), effects=effects, family="poisson")
    fit = psomh.sample(model, method="nested", seed=1)
    assert_evidence(fit_of(fit.draws, model), fit.log_evidence, fit.log_evidence_se)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_the_evidence_knows_its_error_when_rows_go_unread():
    """Few events make the polynomial that stands in for the rows err by more than the weights."""
    x = np.random.default_rng(2).normal(size=10_000)
    y = np.random.default_rng(3).poisson(np.exp(0.2 * x - 4.3))
    priors = psomh.Priors(coef=psomh.Normal(0, 4))
    model = psomh.GLMM(y, np.column_stack([np.ones(len(x)), x]), family="poisson", priors=priors)
    a, b = np.linspace(-5.3, -3.3, 81)[:, None], np.linspace(-0.8, 1.2, 81)
    logs = a * y.sum() + b * (x @ y) - np.exp(a) * np.exp(np.outer(b, x)).sum(axis=1)
    logs += stats.norm.logpdf(a, 0, 4) + stats.norm.logpdf(b, 0, 4) - special.gammaln(y + 1).sum()
    exact = special.logsumexp(logs) + 2 * np.log(0.025)
    fits = [psomh.sample(model, method="nested", seed=seed, threads=1) for seed in range(20)]
    assert all(fit.sample_stats["read_rows"].mean() < 0.5 for fit in fits)
    z = [(fit.log_evidence - exact) / fit.log_evidence_se for fit in fits]
    assert abs(np.mean(z)) < LIMIT / np.sqrt(20)
    assert abs(np.log(np.std(z))) < LIMIT / np.sqrt(40)
