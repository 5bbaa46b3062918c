"""Posteriors under StudentT, Laplace and Horseshoe priors, against answers that need no chain."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats
from support.montecarlo import assert_expectation
from support.shrinkage import horseshoe_draws

import psomh
from psomh import GLMM, Fixed, Grouped, HalfNormal, Horseshoe, Laplace, Normal, Priors, StudentT
from psomh.sampling.latent.collapsed import sweep_plan
from psomh.sampling.latent.collapsed.shrunk_coefficients import shrinkage_updates

ROWS, PRIOR_DRAWS = 18, 200_000
GROUP = np.arange(ROWS) // 6


class Reference:
    """Draws from the prior, weighted by the likelihood. The data are few, so that is enough."""

    def __init__(self, draws, log_likelihood):
        self.draws, self.weights = draws, special.softmax(log_likelihood)
        self.log_evidence = special.logsumexp(log_likelihood) - np.log(PRIOR_DRAWS)
        self.error = np.linalg.norm(self.weights)
        assert self.error < 0.03

    def check(self, fit):
        """The chances below three quantiles of every variable, and of every slope's size."""
        for name, theirs in self.draws.items():
            ours, theirs = fit.draws[name].reshape(4, fit.draws[name].shape[1], -1), np.c_[theirs]
            if name.startswith("coef"):
                ours, theirs = np.dstack([ours, abs(ours)]), np.c_[theirs, abs(theirs)]
            for j, column in enumerate(theirs.T):
                for level in (0.1, 0.5, 0.9):
                    below = column <= (limit := np.quantile(ours[..., j], level))
                    error = np.linalg.norm(self.weights * (below - (mean := self.weights @ below)))
                    assert_expectation(ours[..., j] <= limit, mean, error, f"{name}[{j}] {level}")


@cache
def grouped(family, slopes):
    """Two columns are alike, and the third is constant within the groups."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=ROWS)
    X = np.c_[
        np.ones(ROWS), x + 1, -2 * x + 0.5 * rng.normal(size=ROWS), [-1, 0, 2] @ np.eye(3)[:, GROUP]
    ]
    eta = 1.2 * x + 0.3 * X[:, 3]
    y = rng.normal(eta, 2.5) if family == "gaussian" else rng.binomial(2, special.expit(eta))
    trials, scale = (None, y.std()) if family == "gaussian" else (2, 1)
    priors = Priors(slopes=slopes, intercept=Normal(0, 0.6), sd={"g": HalfNormal(0.6)})
    model = GLMM(y, X, effects={"g": Grouped(GROUP)}, family=family, trials=trials, priors=priors)
    shape, draws = (PRIOR_DRAWS, 3), {"sd_g": abs(rng.normal(0, 0.6, PRIOR_DRAWS))}
    if isinstance(slopes, Horseshoe):
        b, draws["horseshoe_global"], draws["horseshoe_slab"] = horseshoe_draws(slopes, shape, rng)
        b *= scale / X[:, 1:].std(axis=0)
    elif isinstance(slopes, StudentT):
        b = slopes.mean + slopes.scale * rng.standard_t(slopes.df, shape)
    else:
        b = rng.laplace(slopes.mean, slopes.scale, shape)
    draws["coef"] = np.c_[rng.normal(0, 0.6, PRIOR_DRAWS) - b @ X[:, 1:].mean(axis=0), b]
    effects = draws["sd_g"][:, None] * rng.normal(size=shape)
    draws["effect_g"], eta = effects, draws["coef"] @ X.T + effects[:, GROUP]
    if family == "gaussian":
        draws["sd_residual"] = sd = rng.exponential(scale, PRIOR_DRAWS)
        rows = -0.5 * np.square(eta - y).sum(axis=1) / sd**2 - ROWS * np.log(
            sd * np.sqrt(2 * np.pi)
        )
    else:
        rows = eta @ y - 2 * np.logaddexp(0, eta).sum(axis=1) + np.log(2) * (y == 1).sum()
    return model, Reference(draws, rows)


HORSESHOE = Horseshoe(global_scale=0.2, slab_scale=0.7, slab_df=3)
CAUCHY, LASSO = StudentT(1, 0.1, 0.15), Laplace(-0.1, 0.5)


@pytest.mark.parametrize(
    ("family", "slopes"),
    [
        ("gaussian", HORSESHOE),
        ("binomial", HORSESHOE),
        ("binomial", Horseshoe(global_scale=0.3, df=4, global_df=2)),
        ("binomial", CAUCHY),
    ],
    ids=str,
)
def test_sweeps_match_weighted_prior_draws(family, slopes):
    model, reference = grouped(family, slopes)
    fit = psomh.sample(model, draws=1500, seed=1, threads=1)
    assert (fit.method, fit.ok) == ("collapsed", True)
    reference.check(fit)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
@pytest.mark.parametrize("method", ["nested", "quadrature", "groupwise", "whitened"])
def test_methods_that_start_from_a_normal_stand_in_correct_it(method):
    model, reference = grouped("binomial", LASSO)
    fit = psomh.sample(model, method=method, draws=1000, seed=1, threads=1)
    reference.check(fit)
    error = np.hypot(fit.log_evidence_se, reference.error)
    assert abs(fit.log_evidence - reference.log_evidence) < 4.5 * error


def test_the_evidence_under_a_horseshoe():
    model, reference = grouped("binomial", HORSESHOE)
    fit = psomh.sample(model, seed=2, threads=1)
    error = np.hypot(fit.log_evidence_se, reference.error)
    assert abs(fit.log_evidence - reference.log_evidence) < 4.5 * error < 0.3


def test_many_orthogonal_slopes_match_quadrature():
    """With more slopes than a stand-in holds. Given the two scales, they are independent."""
    rng, size = np.random.default_rng(2), 104
    y = rng.normal(size=size) + np.r_[6, -4, 3, np.zeros(size - 3)]
    slopes = Horseshoe(global_scale=0.01, slab_scale=0.3)
    priors = Priors(slopes=slopes, sd={"residual": Fixed(1)})
    fit = psomh.sample(GLMM(y, np.eye(size), priors=priors), draws=300, seed=1, threads=1)

    unit = y.std() / np.eye(size)[0].std()
    overall, slab = np.geomspace(1e-6, 0.3, 45), np.geomspace(0.05, 6, 20)
    local = np.geomspace(1e-4, 1e9, 70)
    variances = unit**2 / ((overall[:, None, None] * local) ** -2 + slab[:, None] ** -2)
    joint = stats.norm.pdf(y[:, None, None, None], 0, np.sqrt(1 + variances)) / (local + 1 / local)
    logs = np.log(joint.sum(axis=-1)).sum(axis=0)
    logs += np.log(overall * stats.halfcauchy.pdf(overall, 0, 0.01))[:, None]
    weights = special.softmax(logs + np.log(slab**2 * stats.invgamma.pdf(slab**2, 2, 0, 0.18)))
    for name, grid in {"horseshoe_global": overall[:, None], "horseshoe_slab": slab}.items():
        mean = (weights * np.log(grid)).sum()
        assert_expectation(own := np.log(fit.draws[name]), mean, what=name)
        assert_expectation(
            (own - mean) ** 2, (weights * (np.log(grid) - mean) ** 2).sum(), what=name
        )
    kept = (joint * (variances / (1 + variances))).sum(axis=-1) / joint.sum(axis=-1)
    means = y * (kept * weights).sum(axis=(1, 2))
    for j in range(3):
        assert_expectation(fit.draws["coef"][..., j], means[j], what=f"slope {j}")
    assert_expectation(fit.draws["coef"][..., 3:] @ y[3:], means[3:] @ y[3:], what="the others")


def test_the_rows_judge_a_move_of_the_global_scale(monkeypatch):
    """The other updates would hide a fault, so the scan is left out and this one is repeated."""

    def mostly_global(*arguments):
        for each in shrinkage_updates(*arguments):
            repeats = {"GlobalUpdate": 8, "ScanUpdate": 0}.get(type(each.update).__name__, 1)
            yield from [each] * repeats

    monkeypatch.setattr(sweep_plan, "shrinkage_updates", mostly_global)
    model, reference = grouped("binomial", HORSESHOE)
    reference.check(psomh.sample(model, draws=1000, seed=1, threads=1))


def test_two_like_columns_share_the_work_as_on_a_grid():
    """The posterior has a mode for each, and the data prefer the first."""
    X = np.array([[1, -1], [0, 0.35]])
    priors = Priors(slopes=StudentT(1, 0, 0.02), sd={"residual": Fixed(1)})
    X, y = np.r_[X, -X], np.array([4, 0, -4, 0])
    fit = psomh.sample(GLMM(y, X, priors=priors), seed=1, threads=1)
    side = 0.02 * np.sinh(grid := np.linspace(-7, 7, 600))
    b = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1)
    logs = -0.5 * np.square(b @ X.T - y).sum(axis=-1) - np.log(np.outer(*[np.cosh(grid)] * 2))
    weights, coef = special.softmax(logs), fit.draws["coef"]
    assert_expectation(coef[..., 0], (weights * b[..., 0]).sum())
    assert_expectation(coef[..., 1] < -2, weights[b[..., 1] < -2].sum())


def test_separated_outcomes_reach_a_cauchy_priors_tail():
    x = np.linspace(-1, 1, 20)
    priors = Priors(slopes=StudentT(1, 0, 2.5))
    fit = psomh.sample(GLMM(1.0 * (x > 0), x, family="bernoulli", priors=priors), seed=1, threads=1)
    assert fit.ok
    grid = stats.cauchy.ppf(np.linspace(0, 1, 100_001)[1:-1], 0, 2.5)
    weights = special.softmax(special.log_expit(np.outer(grid, abs(x))).sum(axis=1))
    for limit in (10, 50, 500):
        assert_expectation(fit.draws["coef"][..., 0] > limit, weights @ (grid > limit))


def test_well_measured_slopes_keep_the_quick_methods():
    """The rows are many, so most proposals are weighed without reading them."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=3000)
    y, prior = rng.poisson(np.exp(0.15 * x)), Laplace(0, 0.05)
    fit = psomh.sample(GLMM(y, x, family="poisson", priors=Priors(coef=prior)), seed=1, threads=1)
    grid = np.linspace(0, 0.3, 301)
    weights = special.softmax(grid * (x @ y) - np.exp(np.outer(grid, x)).sum(axis=1) - grid / 0.05)
    assert fit.method == "nested"
    assert_expectation(fit.draws["coef"][..., 0], weights @ grid)
    logs = stats.poisson.logpmf(y, np.exp(np.outer(grid, x))).sum(axis=1)
    exact = special.logsumexp(logs + stats.laplace.logpdf(grid, 0, 0.05)) + np.log(grid[1])
    assert abs(fit.log_evidence - exact) < 4.5 * fit.log_evidence_se


@pytest.mark.parametrize("method", ["marginal", "gibbs", "imhwg", "rwwg", "block-rwwg"])
def test_methods_that_need_normal_priors_refuse(method):
    with pytest.raises(psomh.NotApplicableError, match="needs normal priors"):
        psomh.sample(GLMM([1, 2, 4], [1, 2, 3], priors=Priors(coef=LASSO)), method=method)


@pytest.mark.parametrize(
    "call",
    [
        psomh.find_mode,
        psomh.approximate,
        lambda model: psomh.sample(model, method="nuts"),
        lambda model: psomh.sample(model, method="nested"),
    ],
)
def test_a_horseshoe_refuses_all_but_sweeps(call):
    with pytest.raises(psomh.NotApplicableError, match="horseshoe's density is infinite"):
        call(grouped("gaussian", HORSESHOE)[0])
