"""Groups that are summed out: the sums against closed forms, and the default on awkward counts."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from support.models import natural
from support.montecarlo import LIMIT, assert_expectation, assert_marginal
from support.quadrature import binomial_groups, summarise

import psomh
from psomh import GLMM, Grouped
from psomh._core import simd
from psomh.numerics.ridge_mixture import LocalNormal, mixture_of, ridge_components
from psomh.runtime.seeds import Seeds
from psomh.sampling.latent.group_quadrature import Grid, summable_tree

TREES = {
    "intercepts": (1, lambda g, X: {"a": Grouped(g)}),
    "correlated": (2, lambda g, X: {"a": Grouped(g, values=X[:, :2])}),
    "two columns, one sd": (2, lambda g, X: {"a": Grouped(g, values=X[:, 1:], covariance="iid")}),
    "three columns": (3, lambda g, X: {"a": Grouped(g, values=X)}),
    "three deep": (3, lambda g, X: {"b": Grouped(g), "c": Grouped(g // 2), "a": Grouped(g // 4)}),
    "slopes outside": (3, lambda g, X: {"a": Grouped(g), "b": Grouped(g // 3, values=X[:, :2])}),
}  # fmt: skip


class NormalCase:
    """Gaussian data, for which the effects' integral and conditional have closed forms."""

    def __init__(self, name, seed, levels=8, more_rows=8):
        rng, (depth, effects) = np.random.default_rng(seed), TREES[name]
        groups = np.r_[0:levels, 0:levels, rng.integers(levels, size=more_rows)]
        X = np.c_[np.ones(len(groups)), rng.normal(size=(len(groups), 2))]
        y = rng.normal(size=levels)[groups] + rng.normal(size=len(groups))
        weights = 1.0 * (groups != seed % 8)
        posterior = natural(GLMM(y, X[:, :2], effects=effects(groups, X), weights=weights))
        self.tree = summable_tree(posterior)
        assert len(self.tree.layers) == depth
        point = posterior.start + rng.normal(0, 0.3, len(posterior.start))
        self.shared, self.own = (
            point[self.tree.shared],
            np.delete(np.arange(len(point)), self.tree.shared),
        )
        self.precision = -posterior.hessian(point)[np.ix_(self.own, self.own)]
        point[self.own] += np.linalg.solve(
            self.precision, posterior.target.gradient(point)[1][self.own]
        )
        volume = -0.5 * np.linalg.slogdet(self.precision / (2 * np.pi))[1]
        self.mode, self.log_integral = point, posterior.target.log_density(point) + volume
        self.posterior = posterior

    def integrals(self, nodes):
        nodes = (nodes,) * len(self.tree.layers)
        return replace(Grid.usual(self.posterior, self.tree), nodes=nodes).integrals()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sampled_from(list(TREES)), st.integers(0, 1000))
def test_a_fine_grid_gives_the_integral(name, seed):
    case = NormalCase(name, seed)
    integrals = case.integrals(24)
    assert_allclose(integrals.at_modes(case.shared), case.mode, atol=1e-8)
    assert_allclose(integrals.log_density(case.shared), case.log_integral, atol=1e-5)


@pytest.mark.parametrize("name", ["intercepts", "correlated", "three deep", "slopes outside"])
def test_many_blocks_give_the_integral_and_the_draws_at_each_level_of_instructions(name):
    case = NormalCase(name, 2, levels=150, more_rows=1000)
    assert len(Grid.usual(case.posterior, case.tree).blocks.starts) > 3
    try:
        for path in simd.paths():
            simd.select(path)
            integrals = case.integrals(10)
            assert_allclose(integrals.at_modes(case.shared), case.mode, atol=1e-8)
            assert_allclose(integrals.log_density(case.shared), case.log_integral, atol=0.01)
    finally:
        simd.select(simd.paths()[-1])
    points, _ = case.integrals(5).draw(np.tile(case.shared, (200, 1)), Seeds(1).stream())
    z = (points - case.mode)[:, case.own] @ np.linalg.cholesky(case.precision)
    assert_expectation(z.mean(axis=1)[None], 0)
    assert_expectation(np.mean(z**2, axis=1)[None], 1)


def test_the_search_for_a_group_s_mode_settles_on_a_narrow_peak():
    """From the tail of a t, Newton's method sees no curvature and jumps over the peak."""
    y = np.random.default_rng(1).normal(size=40)
    model = GLMM(y, np.ones(40), effects={"g": Grouped(np.arange(40))}, family="student_t")
    posterior = natural(model)
    tree, point = summable_tree(posterior), posterior.start.copy()
    point[0] += 3
    point[-3:] = np.log([2.0, 0.1, 3.0])
    found = Grid.usual(posterior, tree).integrals().at_modes(point[tree.shared])
    slopes = posterior.target.gradient(found)[1][1:41]
    assert np.mean(np.abs(slopes) * 0.1 < 0.5) > 0.9


@pytest.mark.parametrize("name", TREES)
def test_a_coarse_grid_is_unbiased_and_its_weighted_draws_are_exact(name):
    case = NormalCase(name, 1)
    points, logs = case.integrals(2).draw(np.tile(case.shared, (20_000, 1)), Seeds(1).stream())
    weights = np.exp(logs - case.log_integral)[None]
    assert weights.std() > 0.05  # or there would be nothing to correct
    assert_expectation(weights, 1)
    z = (points - case.mode)[:, case.own] @ np.linalg.cholesky(case.precision)
    for moment in (z.mean(axis=1), np.mean(z**2, axis=1) - 1, np.mean(z**4, axis=1) - 3):
        assert_expectation(weights * moment, 0)
    assert_expectation(weights * (z.sum(axis=1) ** 2 / z.shape[1] - 1), 0)


@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), ("bernoulli", "probit")])
def test_the_grid_follows_empty_groups_to_a_huge_sd(family, link):
    """Each group's likelihood is then a step, which keeps half of the effect's prior."""
    priors = psomh.Priors(coef=psomh.Normal(0, 1), sd=psomh.HalfT(1, 1))
    effects = {"g": Grouped(np.arange(20) // 4)}
    posterior = natural(
        GLMM(np.zeros(20), np.ones(20), effects=effects, family=family, link=link, priors=priors)
    )
    integrals = replace(Grid.usual(posterior, summable_tree(posterior)), nodes=(15,)).integrals()
    values = {"coef": np.zeros((1, 1)), "effect_g": np.zeros((1, 5)), "sd_g": np.array([2000.0])}
    point = posterior.locate(values, None)
    logs = integrals.draw(np.repeat(point[:, [0, -1]], 50, axis=0), Seeds(1).stream())[1]
    prior = posterior.prior().log_density(point) + posterior.prior().offset
    expected = prior + 5 * np.log(0.5 / stats.norm.pdf(0, 0, 2000))
    assert np.sqrt(np.mean((logs + integrals.offset - expected) ** 2)) < 0.3


def test_even_a_quick_search_follows_a_scale_along_a_low_shelf():
    """A correlation near one leaves such a shelf: under e^-6 of the peak, and very long."""

    def density(points):
        other, scale = points.T
        return np.logaddexp(-(scale**2) / 2, -7 - np.hypot(1, scale) / 4) - other**2 / 2

    peak = LocalNormal(np.zeros(2), float(density(np.zeros((1, 2)))[0]), np.diag([1, 1.25]))
    mixture = mixture_of(ridge_components(density, [peak], 1, thorough=False), 30)
    line = np.c_[np.zeros(15), np.arange(15.0)]
    log_weights = density(line) - mixture.log_density(line)
    assert log_weights.max() < log_weights[0] + 1


def test_rare_events_keep_the_tail_of_the_sd():
    priors = psomh.Priors(coef=psomh.Normal(0, 2.5), sd=psomh.Exponential(1))
    model, log_sd, logs = binomial_groups({(0, 2): 95, (1, 2): 5}, priors)
    masses = np.exp(logs - logs.max() + stats.expon.logpdf(np.exp(log_sd)) + log_sd)
    fit = psomh.sample(model, draws=5000, seed=1)
    assert fit.method == "quadrature"
    assert_marginal(np.log(fit.draws["sd_g"]), *summarise(log_sd, masses))
    assert_expectation(fit.draws["sd_g"], masses @ np.exp(log_sd) / masses.sum())


def test_small_herds_with_no_events_do_not_hold_a_chain():
    rng = np.random.default_rng(3)
    herd, trials = np.repeat(np.arange(15), 4), rng.integers(2, 25, 60)
    y = rng.binomial(
        trials, special.expit(-2 + rng.normal(0, 0.8, 15)[herd] - np.arange(60) % 4 / 2)
    )
    data = {"y": y, "n": trials, "herd": herd, "period": np.arange(60) % 4}
    model = GLMM.from_formula("y ~ C(period) + (1|herd)", data, family="binomial", trials="n")
    for seed in range(4):
        assert psomh.sample(model, seed=seed).summary(["coef", "sd_herd"]).ess_tail.min() > 800


@pytest.mark.parametrize("mean", [0.5, 200])
def test_nearly_poisson_counts_leave_the_shape_a_mean_and_an_sd(mean):
    y = np.random.default_rng(1).poisson(mean, 30)
    scale = float(f"{10 * max(y.mean(), 1):.3g}")
    model = GLMM(
        y, np.ones(30), family="negative_binomial", priors=psomh.Priors(coef=psomh.Normal(0, 10))
    )
    assert f"HalfT(5, {scale:g})" in str(model)
    shape, level = (
        scale * np.exp(np.arange(-9, 8, 0.05)),
        y.mean() * np.exp(np.linspace(-9, 9, 91) / np.sqrt(y.sum())),
    )
    logs = stats.nbinom.logpmf(y[:, None, None], shape, shape / (shape + level[:, None])).sum(
        axis=0
    )
    logs += stats.norm(0, 10).logpdf(np.log(level))[:, None] + stats.t(5, 0, scale).logpdf(shape)
    masses = np.exp(logs - logs.max()).sum(axis=0) * shape
    draws = psomh.sample(model, draws=4000, seed=1).draws["shape"]
    for power in (1, 2):
        assert_expectation(draws**power, masses @ shape**power / masses.sum())


def test_the_evidence_does_not_depend_on_the_grid():
    priors = psomh.Priors(coef=psomh.Normal(0, 2.5), sd=psomh.HalfNormal(5))
    model, log_sd, logs = binomial_groups({(0, 4): 60, (1, 4): 9, (3, 4): 7, (4, 4): 24}, priors)
    logs += stats.halfnorm(0, 5).logpdf(np.exp(log_sd)) + log_sd + np.log(log_sd[1] - log_sd[0])
    fit = psomh.sample(model, method="quadrature", seed=1)
    assert abs(fit.log_evidence - special.logsumexp(logs)) < LIMIT * fit.log_evidence_se < 0.1


@pytest.mark.parametrize(
    "effects",
    [
        {},
        {"g": Grouped(np.arange(40) % 8, values=np.eye(4)[np.arange(40) % 4])},
        {"g": Grouped(np.arange(40) % 8), "crossed": Grouped(np.arange(40) % 5)},
        {
            "g": Grouped(np.arange(40) % 8),
            "walk": Grouped(np.arange(40) % 8, precision=psomh.random_walk(8)),
        },
    ],
)
def test_a_model_whose_effects_cannot_all_be_summed_out_is_refused(effects):
    """With a term left among the proposed parameters, a fit can be ok and lack its sd's tail."""
    model = GLMM(np.arange(40) % 3, np.ones(40), effects=effects, family="poisson")
    with pytest.raises(psomh.NotApplicableError, match="at most three columns"):
        psomh.sample(model, method="quadrature")


def test_a_regression_with_one_event_keeps_its_long_tail():
    y, priors = np.arange(200) == 0, psomh.Priors(coef=psomh.Normal(0, 10))
    level = np.arange(-40, 0, 0.01)
    logs = special.log_expit(level) + 199 * special.log_expit(-level) - level**2 / 200
    fit = psomh.sample(GLMM(y, np.ones(200), family="bernoulli", priors=priors), seed=1)
    assert fit.method == "imh"
    assert_marginal(fit.draws["coef"][..., 0], *summarise(level, np.exp(logs)), least_ess=1000)
