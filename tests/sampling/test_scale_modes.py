"""Scales whose posterior has a second mode or a long plateau, against a closed-form marginal."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from support.montecarlo import LIMIT, assert_expectation

import psomh

pytestmark = pytest.mark.filterwarnings("ignore:The prior conflicts with the data")


def balanced(groups, size, mean, sd, seed):
    rng = np.random.default_rng(seed)
    return mean + sd * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))


def one_way(y, intercept_sd, shape, scale, grid):
    """The model under inverse-gamma variances, and its log marginal over log sd_g on a grid."""
    groups, size = y.shape
    priors = psomh.Priors(
        coef=psomh.Normal(0, intercept_sd), variance=psomh.InverseGamma(shape, scale)
    )
    effects = {"g": psomh.Grouped(np.repeat(np.arange(groups), size))}
    model = psomh.GLMM(y.ravel(), np.ones(y.size), effects=effects, priors=priors)
    log_residual = np.log(y.std(axis=1, ddof=1).mean()) + np.linspace(-1.5, 1.5, 300)
    between, within = np.exp(2 * grid)[:, None], np.exp(2 * log_residual)
    means, of_mean = y.mean(axis=1), within + size * between
    strata = [  # the count, the sum of squares and the variance of each
        (groups * (size - 1), np.sum((y - means[:, None]) ** 2), within),
        (groups - 1, size * np.sum((means - y.mean()) ** 2), of_mean),
        (1, y.size * y.mean() ** 2, of_mean + y.size * intercept_sd**2),
    ]
    logs = sum(-0.5 * (n * np.log(2 * np.pi * v) + squares / v) for n, squares, v in strata)
    for variance in (between, within):
        logs = logs + stats.invgamma(shape, scale=scale).logpdf(variance) + np.log(2 * variance)
    return model, logsumexp(logs, axis=1) + np.log(0.01 * (grid[1] - grid[0]) * 300 / 299)


CASES = {
    "spike": (balanced(8, 5, 0, 1, 5), 10, 1, 5e-5, np.log(0.05)),
    "plateau": (1e4 * balanced(30, 5, 0, 0.5, 1), 1e6, 0.001, 0.001, np.log(100)),
    "conflict": (balanced(18, 10, 137, 1, 0), 10, 1, 1, np.log(10)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_default_finds_all_of_the_mass(case):
    *arguments, cut = CASES[case]
    grid = cut + np.arange(-14, 14, 0.02) + 0.01
    model, logs = one_way(*arguments, grid)
    below = np.exp(logsumexp(logs[grid < cut]) - logsumexp(logs))
    assert 0.02 < below < 0.98
    fit = psomh.sample(model, draws=5000, seed=1)
    assert_expectation(np.log(fit.draws["sd_g"]) < cut, below)
    assert abs(fit.log_evidence - logsumexp(logs)) < LIMIT * fit.log_evidence_se


@pytest.mark.parametrize("method", ["nuts", "gibbs", "imh"])
def test_a_method_that_stays_in_one_mode_says_so(method):
    model, _ = one_way(*CASES["conflict"][:-1], np.arange(2.0))
    with pytest.warns(psomh.ConvergenceWarning, match="another mode.* sd_g"):
        fit = psomh.sample(model, method=method, seed=1)
    assert "nested" in fit.advice().code
    with pytest.warns(psomh.ConvergenceWarning, match="another mode"):
        psomh.approximate(model, seed=1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_slope_within_groups_wins_over_the_slope_between_them(family):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(100), 4)
    between, within = rng.normal(size=100)[group], 0.1 * rng.normal(size=400)
    eta = 8 + between - within
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + 0.02 * rng.normal(size=400)
    model = psomh.GLMM.from_formula(
        "y ~ x + (1|g)", {"y": y, "x": between + within, "g": group}, family=family
    )
    slope = psomh.sample(model, seed=1).draws["coef"][..., 1]
    assert abs(slope.mean() + 1) < 0.1
