"""Densities, gradients and propriety of every kind of model, and elicited priors."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import psomh
from psomh import Model, Positive, Real

RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(size=40), np.arange(40) % 5
Y = RNG.normal(1 + X + GROUP / 3)
DATA = {"y": Y, "x": X, "g": GROUP}


def test_a_mixed_model_against_scipy(tmp_path):
    priors = psomh.Priors(coef=psomh.Normal(0, 2), sd=psomh.Exponential(1))
    model = psomh.GLMM.from_formula("y ~ x + (1|g)", DATA, priors=priors)
    fit = psomh.sample(model, seed=1)
    b, u, tau, sd = (fit.draws[name] for name in ("coef", "effect_g", "sd_g", "sd_residual"))
    residuals = Y - b[..., :1] - b[..., 1:] * X - u[..., GROUP]
    likelihood = stats.norm.logpdf(residuals, 0, sd[..., None]).sum(-1)
    prior = stats.norm.logpdf(b, 0, 2).sum(-1) + stats.norm.logpdf(u, 0, tau[..., None]).sum(-1)
    expected = likelihood + prior - tau - sd
    fit.save(tmp_path / "fit.psomh")
    for each in (fit, psomh.load(tmp_path / "fit.psomh")):
        np.testing.assert_allclose(each.deviance(), -2 * likelihood)
        np.testing.assert_allclose(each.log_posterior(), expected)
    np.testing.assert_allclose(fit.thin(2).log_posterior(), expected[:, ::2])
    np.testing.assert_allclose(fit.to_arviz(log_posterior=True)["sample_stats"]["lp"], expected)
    values = {name: x[0, 0] for name, x in fit.draws.items()}
    slopes, r, b, u, tau, sd = (
        model.gradient(values),
        *(x[0, 0] for x in (residuals, b, u, tau, sd)),
    )
    np.testing.assert_allclose(slopes["coef"], np.array([r.sum(), r @ X]) / sd**2 - b / 4, 1e-6)
    assert slopes["sd_g"] == pytest.approx(u @ u / tau**3 - 5 / tau - 1, 1e-6)
    assert model.log_density(values | {"sd_g": -1}) == -np.inf
    with pytest.raises(ValueError, match="sd_g"):
        model.log_density({name: x for name, x in values.items() if name != "sd_g"})
    with pytest.raises(ValueError, match="shape"):
        model.log_density(values | {"coef": [1, 2, 3]})


def test_partitions_give_the_density_of_the_whole_table(tmp_path):
    table = pd.DataFrame(DATA)
    table[:25].to_parquet(tmp_path / "a.parquet")
    table[25:].to_parquet(tmp_path / "b.parquet")
    values = {"coef": [1, 0.5], "sd_g": 2, "sd_residual": 0.7, "effect_g": np.arange(5) / 4}
    whole, parts = (psomh.GLMM.from_formula("y ~ x + (1|g)", d) for d in (table, tmp_path))
    assert parts.log_density(values) == pytest.approx(whole.log_density(values), 1e-9)


@pytest.mark.parametrize(
    "model",
    [psomh.GLMM.from_formula("y ~ x + (x|g)", DATA), psomh.NormalMixture(Y, 2)],
    ids=["correlated", "mixture"],
)
def test_the_gradient_gives_the_slope_between_constrained_values(model):
    draws = model._definition.sample_prior(2, np.random.default_rng(1))

    def at(share):
        return {name: x[0] + share * (x[1] - x[0]) for name, x in draws.items()}

    slope = sum(np.sum(g * (draws[n][1] - draws[n][0])) for n, g in model.gradient(at(0.5)).items())
    rise = model.log_density(at(0.5 + 1e-6)) - model.log_density(at(0.5 - 1e-6))
    assert slope == pytest.approx(rise / 2e-6, 1e-5)


@pytest.mark.parametrize("gradient", [None, lambda rate: {"rate": 7 / rate - 2}])
def test_an_own_model_has_no_jacobian(gradient):
    model = Model(
        parameters={"rate": Positive()}, prior={"rate": psomh.Gamma(3, 2)}, gradient=gradient,
        log_likelihood=lambda rate: 7 * np.log(rate) - 2 * rate,
    )  # fmt: skip
    expected = stats.gamma.logpdf(1.5, 3, scale=0.5) + 7 * np.log(1.5) - 3
    np.testing.assert_allclose(model.log_density({"rate": [1.5, -1]}), [expected, -np.inf])
    np.testing.assert_allclose(model.gradient({"rate": [1.5, 3]})["rate"], [2, -1], 1e-7)


def hierarchy(power):
    def density(mu, tau, theta):
        spread = -0.5 * np.sum((theta - mu) ** 2) / tau**2 - (4 + power) * np.log(tau)
        return spread - 0.5 * np.sum((Y[:4] - theta) ** 2)

    return Model(density, {"mu": Real(), "tau": Positive(), "theta": Real(4)})


def logistic(y):
    x = np.array([1.0, 2, 3, 4])
    return Model(lambda b: special.log_expit(y * (b[0] + b[1] * x)).sum(), {"b": Real(2)})


@pytest.mark.parametrize(
    ("model", "proper"),
    [
        (Model(lambda x: -np.log1p(abs(x - 3)), {"x": Real()}), False),
        (Model(lambda x: -np.log1p(x**2), {"x": Real()}), True),
        (Model(lambda x: -((x / 1e6) ** 2), {"x": Real()}), True),
        (Model(lambda x: -0.999 * np.log(x) - x, {"x": Positive()}), True),
        (Model(lambda x: -np.log(x) - x, {"x": Positive()}), False),
        (Model(lambda a, b: -((a + 2 * b - 1) ** 2), {"a": Real(), "b": Real()}), False),
        (logistic(np.array([-1, -1, 1, 1])), False),
        (logistic(np.array([-1, 1, -1, 1])), True),
        (hierarchy(1), False),
        (hierarchy(0), True),
        (psomh.GLMM.from_formula("y ~ x + (1|g)", DATA), True),
        (psomh.NormalMixture(Y, 2), True),
    ],
)
def test_whether_a_posterior_is_proper(model, proper):
    assert bool(model.is_proper()) is proper


def test_a_flat_prior_with_a_proper_posterior():
    model = Model(parameters={"m": Real()}, prior=lambda m: 0.0, log_likelihood=lambda m: -(m**2))
    assert "along m" in model.is_proper("prior").reason
    assert model.is_proper("posterior") and not model.is_proper("prior")


@pytest.mark.parametrize(
    ("prior", "quantile"),
    [
        (psomh.Normal(1e6, 0.01), stats.norm(1e6, 0.01).ppf),
        (psomh.StudentT(4, -2, 30), stats.t(4, -2, 30).ppf),
        (psomh.Laplace(1, 2), stats.laplace(1, 2).ppf),
        (psomh.HalfNormal(1e-5), lambda p: 1e-5 * stats.norm.ppf((1 + p) / 2)),
        (psomh.HalfT(2, 5), lambda p: 5 * stats.t.ppf((1 + p) / 2, 2)),
        (psomh.Exponential(7), lambda p: -np.log1p(-p) / 7),
        (psomh.Gamma(0.2, 50), lambda p: special.gammaincinv(0.2, p) / 50),
        (psomh.InverseGamma(400, 3), lambda p: 3 / special.gammainccinv(400, p)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_elicitation_recovers_a_prior(prior, quantile):
    found = type(prior).from_quantiles({p: quantile(p) for p in (0.05, 0.6, 0.99)})
    assert vars(found) == pytest.approx(vars(prior), 1e-4)


def test_elicitation_says_what_it_cannot_match():
    with pytest.warns(psomh.PsomhWarning, match="below 1, not 0.5"):
        psomh.Normal.from_quantiles({0.05: 0, 0.5: 1, 0.95: 10})
    for bad, cause in [({0.5: 1}, "2 or more"), ({0.1: 2, 0.9: 1}, "rise"), ({5: 1, 95: 2}, "key")]:
        with pytest.raises(ValueError, match=cause):
            psomh.Gamma.from_quantiles(bad)


def test_a_covariance_is_in_range_only_with_positive_sds_and_a_unit_diagonal():
    model = psomh.GLMM.from_formula("y ~ x + (1 + x|g)", DATA)
    values = {"coef": [1, 1], "effect_g": np.zeros((5, 2)), "sd_residual": 1, "sd_g": [1, 1]}
    values["corr_g"] = np.array([[1, 0.3], [0.3, 1]])
    assert not model.gradient(values)["corr_g"].diagonal().any()
    for fault in ({"sd_g": [-1, -1]}, {"corr_g": 2 * values["corr_g"]}):
        assert model.log_density(values | fault) == -np.inf
