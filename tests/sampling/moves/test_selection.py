"""Reversible jump against model probabilities found by enumeration."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support.known import compiled
from support.montecarlo import assert_expectation

import psomh
from psomh import Method

rng = np.random.default_rng(3)
X = rng.normal(size=(20, 3)) + 0.7 * rng.normal(size=(20, 1))
Y = X @ [0.5, 0.3, 0] + rng.normal(size=20)
SLAB = stats.norm(0.2, 1.5)
GRAM, CROSS = X.T @ X, X.T @ Y
SUBSETS = np.array(list(itertools.product([False, True], repeat=3)))


@compiled
def log_density(n, x):
    total = 0.0
    for i in range(3):
        total += CROSS[i] * x[i] - 0.5 * ((x[i] - 0.2) / 1.5) ** 2
        for j in range(3):
            total -= 0.5 * x[i] * GRAM[i, j] * x[j]
    return total


WHOLE = psomh.Model(log_density, {"coef": psomh.Real(3)})
SPLIT = psomh.Model(
    parameters={"coef": psomh.Real(3)},
    prior={"coef": SLAB},
    log_likelihood=lambda coef: -0.5 * (Y - coef @ X.T) ** 2,
    batch=True,
)


def evidence(subset, noise=1.0):
    part = X[:, subset]
    covariance = noise**2 * np.eye(20) + SLAB.var() * part @ part.T
    return stats.multivariate_normal(SLAB.mean() * part.sum(axis=1), covariance).pdf(Y)


def assert_models(fit, weights):
    chosen = fit.draws["coef"] != 0
    for subset, chance in zip(SUBSETS, weights / np.sum(weights), strict=True):
        visits = (chosen == subset).all(axis=-1)
        if chance > 0.005:
            assert_expectation(visits, chance, what=str(subset))
        else:
            assert visits.mean() <= 3 * chance


@pytest.mark.parametrize(
    ("inclusion", "max_size"), [(0.5, None), ([0.2, 0.6, 0.9], None), ([1, 0.7, 0.8], 1)]
)
def test_model_probabilities(inclusion, max_size):
    method = Method("rj", slab=SLAB, inclusion=inclusion, max_size=max_size)
    fit = psomh.sample(WHOLE, method=method, draws=2000, thin=10, seed=1)
    chances = np.broadcast_to(inclusion, 3)
    weights = np.where(SUBSETS, chances, 1 - chances).prod(axis=1) * list(map(evidence, SUBSETS))
    assert_models(fit, weights * (SUBSETS[:, chances < 1].sum(axis=1) <= (max_size or 3)))


def test_the_slab_is_read_from_the_models_prior():
    fit = psomh.sample(SPLIT, method="rj", draws=2000, warmup=100, seed=1)
    assert_models(fit, np.array([evidence(subset) for subset in SUBSETS]))


def test_a_regression_with_unknown_noise():
    priors = psomh.Priors(coef=psomh.Normal(0.2, 1.5), sd=psomh.HalfNormal(2))
    fit = psomh.sample(psomh.GLMM(Y, X, priors=priors), method="rj", draws=2000, thin=5, seed=1)
    sds = np.linspace(0.4, 2.6, 23)
    table = np.array([[evidence(subset, sd) for sd in sds] for subset in SUBSETS])
    assert_models(fit, table @ stats.halfnorm(scale=2).pdf(sds))


def test_an_intercept_makes_way_for_predictors_that_are_not_centred():
    design = np.column_stack([np.ones(20), X[:, 1:] + 10])
    priors = psomh.Priors(coef=psomh.Normal(0, 5), sd=psomh.HalfNormal(2))
    model = psomh.GLMM(Y, design, priors=priors, names=["Intercept", "a", "b"])
    fit = psomh.sample(model, method="rj", thin=10, seed=1)
    assert fit.ok
    assert_expectation(fit.draws["coef"][..., 1] != 0, chance_of_first_slope(design))


def chance_of_first_slope(design):
    def weight(subset, sd):
        covariance = sd**2 * np.eye(20) + 25 * design[:, subset] @ design[:, subset].T
        return stats.multivariate_normal(cov=covariance).pdf(Y) * np.exp(-(sd**2) / 8)

    weights = [sum(weight(s, sd) for sd in np.linspace(0.4, 2.6, 23)) for s in SUBSETS[4:]]
    return sum(weights[2:]) / sum(weights)


def test_refusals_say_why():
    with pytest.raises(psomh.NotApplicableError, match="setting slab"):
        psomh.sample(WHOLE, method="rj")
    with pytest.raises(psomh.NotApplicableError, match="finite and positive at 0"):
        psomh.sample(WHOLE, method=Method("rj", slab=stats.uniform(1, 2)))
    with pytest.raises(ValueError, match=r"inclusion must be in \(0, 1\]"):
        psomh.sample(WHOLE, method=Method("rj", slab=SLAB, inclusion=0))
    with pytest.raises(psomh.NotApplicableError, match="unconstrained parameter"):
        psomh.sample(psomh.Model(lambda x: -x, {"x": psomh.Positive()}), method="rj")
    linked = psomh.Model(
        parameters={"coef": psomh.Real(2), "sd": psomh.Positive()},
        prior=lambda coef, sd: stats.norm.logpdf(coef.T, 0, sd).sum(axis=0) - sd,
        log_likelihood=lambda coef: -(coef**2),
        batch=True,
    )
    with pytest.raises(psomh.NotApplicableError, match="depend on no other parameter"):
        psomh.sample(linked, method="rj")


def test_what_needs_the_models_own_density_is_refused(tmp_path):
    """The draws have a prior with atoms at 0, of which that density knows nothing."""
    model = psomh.GLMM(Y, X, priors=psomh.Priors(coef=psomh.Normal(0, 1)))
    fit = psomh.sample(model, method="rj", thin=5, seed=1)
    fit.save(tmp_path / "selected.psomh")
    pooled = fit.combine(psomh.sample(model, method="rj", thin=5, seed=2))
    for each in (fit, pooled, psomh.load(tmp_path / "selected.psomh")):
        with pytest.raises(psomh.NotApplicableError, match=r"evidence .* reversible jump"):
            each.log_evidence  # noqa: B018
    with pytest.raises(psomh.NotApplicableError, match=r"reweighting .* reversible jump"):
        fit.sensitivity(psomh.Priors(coef=psomh.Normal(0, 2)))


def test_a_prior_that_leaves_the_slab_alone_can_be_reweighted_to():
    slab = psomh.Normal(0, 1)
    old, new = (psomh.Priors(coef=slab, sd=psomh.Exponential(rate)) for rate in (1, 3))
    fit = psomh.sample(psomh.GLMM(Y, X, priors=old), method="rj", thin=5, seed=1)
    sds = fit.draws["sd_residual"]
    found = fit.sensitivity(new, "sd_residual")["new_mean"].item()
    assert found == pytest.approx(np.average(sds, weights=np.exp(-2 * sds)), rel=1e-3)
