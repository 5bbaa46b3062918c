"""Scales whose posterior has a second mode or a long plateau, against a closed-form marginal."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from support.models import natural
from support.montecarlo import LIMIT, assert_expectation, assert_marginal
from support.quadrature import binomial_groups, summarise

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


def test_a_mode_that_the_first_quadratic_cannot_see():
    """Large groups that agree, and many pairs that do not: the pairs win."""
    counts = {(0, 2): 400, (1, 2): 50, (2, 2): 50, (140, 1000): 6, (150, 1000): 6, (160, 1000): 6}
    priors = psomh.Priors(coef=psomh.Normal(0, 2.5), sd=psomh.Exponential(1))
    model, log_sd, logs = binomial_groups(counts, priors)
    logs += log_sd - np.exp(log_sd) + np.log(0.05)
    fit = psomh.sample(model, keep=["sd_g"], seed=1)
    assert_marginal(np.log(fit.draws["sd_g"]), *summarise(log_sd, np.exp(logs - logs.max())))
    assert abs(fit.log_evidence - logsumexp(logs)) < LIMIT * fit.log_evidence_se


def spike_and_slab(counts):
    priors = psomh.Priors(coef=psomh.Normal(0, 2.5), variance=psomh.InverseGamma(1, 5e-5))
    model, log_sd, logs = binomial_groups(counts, priors)
    logs += stats.invgamma(1, scale=5e-5).logpdf(np.exp(2 * log_sd)) + 2 * log_sd
    return model, np.exp(logsumexp(logs[log_sd > -1.01]) - logsumexp(logs))


@pytest.mark.parametrize(
    ("method", "counts"),
    [
        ("auto", {(0, 2): 82, (1, 2): 10, (2, 2): 8}),
        ("nested", {(2, 20): 2, (6, 20): 2, (10, 20): 1, (13, 20): 2}),
    ],
)
def test_two_modes_of_binary_data_get_their_exact_shares(method, counts):
    model, share = spike_and_slab(counts)
    assert 0.1 < share < 0.9
    fit = psomh.sample(model, method=method, draws=3000, seed=1)
    assert_expectation(np.log(fit.draws["sd_g"]) > -1.025, share)


def test_another_method_warns_of_the_mode_that_it_leaves_out():
    model, _ = spike_and_slab({(0, 2): 82, (1, 2): 10, (2, 2): 8})
    with pytest.warns(psomh.ConvergenceWarning, match="another mode.* sd_g"):
        psomh.sample(model, method="groupwise", draws=200, seed=1)


def test_the_shape_can_have_a_second_mode():
    """Either the data overrule the intercept's prior, or a small shape excuses them."""
    y = np.random.default_rng(1).gamma(30, 1 / 30, 12)
    priors = psomh.Priors(coef=psomh.Normal(4.6, 0.5), shape=psomh.Gamma(1, 0.01))
    level, log_shape = np.arange(-1, 7, 0.01)[:, None], np.arange(-6, 7, 0.05)
    shape = np.exp(log_shape)
    logs = sum(stats.gamma.logpdf(each, shape, scale=np.exp(level) / shape) for each in y)
    logs = logsumexp(logs + stats.norm(4.6, 0.5).logpdf(level), axis=0) + log_shape - 0.01 * shape
    share = np.exp(logsumexp(logs[log_shape > 0.51]) - logsumexp(logs))
    assert 0.1 < share < 0.9
    fit = psomh.sample(psomh.GLMM(y, np.ones(12), family="gamma", priors=priors), seed=1)
    assert_expectation(np.log(fit.draws["shape"]) > 0.525, share)


def test_a_term_can_take_the_place_of_the_residual():
    """With one row in each group, and like priors, the two sds are exchangeable."""
    y = np.random.default_rng(1).normal(size=30)
    priors = psomh.Priors(variance=psomh.InverseGamma(1, 5e-5))
    model = psomh.GLMM(y, np.ones(30), effects={"g": psomh.Grouped(range(30))}, priors=priors)
    draws = psomh.sample(model, seed=1).draws
    assert_expectation(draws["sd_g"] > draws["sd_residual"], 0.5)


def test_the_smaller_of_two_large_crossed_terms_can_take_over_the_intercept():
    rng = np.random.default_rng(0)
    g, h = np.arange(1600) // 4, rng.integers(200, size=1600)
    y = 45 + rng.normal(0, 0.5, 400)[g] + rng.normal(0, 0.5, 200)[h] + rng.normal(size=1600)
    priors = psomh.Priors(coef=psomh.Normal(0, 1), sd=psomh.HalfT(1, 1))
    model = psomh.GLMM.from_formula("y ~ (1|g) + (1|h)", {"y": y, "g": g, "h": h}, priors=priors)
    # Stretching 200 effects costs about 200 log(40 / 0.5), less than the prior's 45² / 2.
    assert 30 < psomh.sample(model, seed=1).draws["sd_h"].mean() < 50


def test_an_sd_that_may_vanish_keeps_that_tail():
    grid = np.arange(-14, 4, 0.02)
    model, logs = one_way(balanced(15, 2, 0, 1.4, 3), 10, 0.001, 1e-8, grid)
    masses = np.exp(logs - logsumexp(logs))
    draws = np.log(psomh.sample(model, draws=4000, seed=1).draws["sd_g"])
    assert_marginal(draws, *summarise(grid, masses))


@pytest.mark.parametrize(
    ("prior", "crossed"),
    [({"variance": psomh.InverseGamma(0.001, 0.001)}, False), ({"sd": psomh.HalfT(1, 1)}, True)],
)
def test_a_tail_that_only_a_heavy_prior_bounds_fails_the_fit(prior, crossed):
    data = {"y": np.arange(24) // 4 % 2, "g": np.arange(24) // 4, "h": np.arange(24) % 4}
    formula = "y ~ (1|g)" + " + (1|h)" * crossed
    model = psomh.GLMM.from_formula(formula, data, family="bernoulli", priors=psomh.Priors(**prior))
    with pytest.warns(psomh.ConvergenceWarning, match="only its prior bounds sd_g"):
        fit = psomh.sample(model, draws=300, seed=1)
    scope = {"fit": fit, "psomh": psomh}
    exec(fit.advice().code, scope)
    assert scope["fit"].ok


def test_a_trial_start_that_runs_away_does_not_end_the_fit():
    priors = psomh.Priors(variance=psomh.InverseGamma(0.001, 0.001))
    for seed in range(6):
        y = np.random.default_rng(seed).exponential(size=12)
        effects = {"g": psomh.Grouped(range(12))}
        model = psomh.GLMM(y, np.ones(12), effects=effects, family="gamma", priors=priors)
        assert np.isfinite(natural(model).start).all()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_random_walk_that_may_take_all_the_noise_keeps_that_arm(seed):
    """The marginal is an L, whose long arm has a residual sd near zero."""
    rng, count = np.random.default_rng(11), 40
    y = 100 * (np.cumsum(rng.normal(size=count)) + rng.normal(size=count))
    y -= y.mean()
    priors = psomh.Priors(coef=psomh.Normal(0, 10), variance=psomh.InverseGamma(0.001, 0.001))
    walk = psomh.Grouped(np.arange(count), precision=psomh.random_walk(count))
    model = psomh.GLMM(y, np.ones(count), effects={"t": walk}, priors=priors)
    steps = np.diff(np.eye(count), axis=0)
    spectrum, axes = np.linalg.eigh(steps.T @ steps)
    of_walk, of_noise = np.exp(2 * np.mgrid[2:7:0.05, -6.975:6:0.05])[..., None]
    variances = of_noise + np.where(spectrum > 1e-9, of_walk / spectrum.clip(1e-9), 100 * count)
    logs = stats.norm.logpdf(y @ axes, scale=np.sqrt(variances)).sum(axis=2)
    for each in (of_walk[..., 0], of_noise[..., 0]):
        logs += stats.invgamma(0.001, scale=0.001).logpdf(each) + np.log(each)
    quiet = np.exp(logsumexp(logs[of_noise[..., 0] < np.exp(4)]) - logsumexp(logs))
    fit = psomh.sample(model, seed=seed)
    assert (fit.method, fit.ok) == ("nested", True) and quiet > 0.03
    assert_expectation(np.log(fit.draws["sd_residual"]) < 2, quiet)
