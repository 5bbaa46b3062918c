"""The default at the boundaries of likelihoods that are not log-concave, against sums on grids."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support.models import natural
from support.montecarlo import assert_marginal, assert_same_posterior

import psomh
from psomh._core.latent.family_kernel import RowDerivatives
from psomh.latent.row_averages import with_matched_curvature
from psomh.numerics.triangular_fit import linear_map
from psomh.sampling.adaptation import walker_warmup

F = psomh.GLMM.from_formula


def assert_on_grid(draws, axes, log_density):
    """Each of `draws` has the mean and variance of its axis, under a density on their product."""
    masses = np.exp(log_density - log_density.max())
    for j, (found, axis) in enumerate(zip(draws, axes, strict=True)):
        own = np.moveaxis(masses, j, 0).reshape(len(axis), -1).sum(axis=1) / masses.sum()
        assert_marginal(found, own @ axis, np.sqrt(own @ (axis - own @ axis) ** 2), what=str(j))


@pytest.mark.parametrize("method", ["auto", "whitened"])
def test_counts_with_no_excess_zeros_and_no_overdispersion(method):
    y = np.random.default_rng(0).poisson(1.5, 40)
    coef = {"Intercept": psomh.Normal(0, 2), "Intercept_zero": psomh.Normal(0, 2.5)}
    priors = psomh.Priors(coef=coef, shape=psomh.Gamma(1, 0.05))
    model = F("y ~ 1", {"y": y}, family="nbinom2", zero_inflation="~ 1", priors=priors)
    axes = np.linspace(-1, 1.6, 60), np.linspace(-12, 3, 70), np.linspace(-2, 6, 50)
    level, log_odds, log_shape = np.meshgrid(*axes, indexing="ij")
    density = stats.norm.logpdf(level, 0, 2) + stats.norm.logpdf(log_odds, 0, 2.5)
    density += log_shape - 0.05 * np.exp(log_shape)
    counts, excess = (
        stats.nbinom(np.exp(log_shape), special.expit(log_shape - level)),
        special.expit(log_odds),
    )
    for value, rows in enumerate(np.bincount(y)):
        density += rows * np.log((1 - excess) * counts.pmf(value) + excess * (value == 0))
    draws = psomh.sample(model, method=method, seed=1).draws
    found = draws["coef"][..., 0], draws["coef_zero"][..., 0], np.log(draws["shape"])
    assert_on_grid(found, axes, density)


@pytest.mark.parametrize("method", ["auto", "collapsed"])
def test_groups_whose_mean_count_lies_at_zero_under_the_identity_link(method):
    totals, size = np.array([0, 0, 1, 3, 7, 12]), 4
    data = {
        "y": np.pad(totals[:, None], [(0, 0), (0, size - 1)]).ravel(),
        "g": np.arange(6).repeat(size),
    }
    priors = psomh.Priors(coef=psomh.Normal(1, 1), sd=psomh.HalfNormal(1))
    model = F("y ~ (1|g)", data, family="poisson", link="identity", priors=priors)
    axes, means = (np.linspace(-2, 4, 90), np.linspace(-3, 1.5, 70)), np.arange(0.002, 9, 0.004)
    level, log_sd = np.meshgrid(*axes, indexing="ij")
    chances = stats.norm.pdf(means, level[..., None], np.exp(log_sd)[..., None])
    with np.errstate(divide="ignore"):
        density = np.log(chances @ stats.poisson.pmf(totals, size * means[:, None])).sum(axis=-1)
    density += stats.norm.logpdf(level, 1, 1) + log_sd - 0.5 * np.exp(2 * log_sd)
    fit = psomh.sample(model, method=method, seed=1)
    assert fit.method == method.replace("auto", "quadrature")
    assert_on_grid((fit.draws["coef"][..., 0], np.log(fit.draws["sd_g"])), axes, density)


def test_quadrature_reaches_the_wide_sds_at_which_a_chance_would_pass_one():
    successes, size = np.array([0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 3, 4]), 4
    data = {"y": (np.arange(size) < successes[:, None]).ravel(), "g": np.arange(12).repeat(size)}
    priors = psomh.Priors(coef=psomh.Normal(0, 2), sd=psomh.Exponential(1))
    model = F("y ~ (1|g)", data, family="bernoulli", link="log", priors=priors)
    axes = np.linspace(-3, 2, 70), np.linspace(-8, 1.2, 80)
    level, sd = np.meshgrid(axes[0], np.exp(axes[1]), indexing="ij")
    valid = special.ndtr(-level / sd)
    with np.errstate(all="ignore"):  # each group's effect, at its quantiles below the wall
        shares = valid[..., None] * (np.arange(200) + 0.5) / 200
        chances = np.exp(level[..., None] + sd[..., None] * special.ndtri(shares))
        means = [(chances**k * (1 - chances) ** (size - k)).mean(axis=-1) for k in range(size + 1)]
        density = np.log(valid * np.array(means))[successes].sum(axis=0)
    density += stats.norm.logpdf(level, 0, 2) + np.log(sd) - sd
    draws = psomh.sample(model, method="quadrature", draws=2500, seed=1).draws
    assert_on_grid((draws["coef"][..., 0], draws["sd_g"]), (axes[0], np.exp(axes[1])), density)


def test_decorrelated_coefficients_keep_the_posterior(monkeypatch):
    rng, g = np.random.default_rng(1), np.arange(60) % 6
    y = rng.poisson(np.exp(0.7 + rng.normal(0, 0.5, 6)[g])) * (rng.random(60) > 0.2)
    model = F("y ~ (1|g)", {"y": y, "g": g}, family="poisson", zero_inflation="~ 1")
    expected = psomh.sample(model, method="quadrature", draws=2000, seed=2)
    monkeypatch.setattr(walker_warmup, "_autocorrelation", lambda points: 0.6)
    monkeypatch.setattr(
        walker_warmup, "linear_map", lambda centre, root: linear_map(centre + 0.3, 1.2 * root)
    )
    assert_same_posterior(psomh.sample(model, method="whitened", seed=1), expected)


def half_normal_rows():
    rng, rows = np.random.default_rng(0), np.arange(80)
    x, _ = rng.normal(size=(2, 80))
    y = np.abs(0.4 * x + rng.normal(0, 0.5, 10)[rows % 10] + rng.normal(size=80))
    return F("y | trunc(lb=0) ~ x + (1|g) + (1|h)", {"y": y, "x": x, "g": rows % 10, "h": rows % 7})


def test_rounding_in_a_truncation_makes_no_mode():
    posterior = natural(half_normal_rows())
    points = np.tile(posterior.start, (200, 1))
    points[:, 0] -= np.geomspace(1, 1e6, 200)
    points[:, -1] = np.linspace(-30, -3, 200)[::-1]
    assert (
        posterior.target.log_density(points) < posterior.target.log_density(posterior.start)
    ).all()


def test_whitened_survives_a_marginal_that_rises_where_the_posterior_does_not(monkeypatch):
    # Priors as narrow as the responses are what put the anchor beside the false rise.
    monkeypatch.setattr("psomh.models.glmm.families.composite._TRUNCATION_WIDENING", 1.0)
    marginal = (fitted := natural(model := half_normal_rows()).quadratic).marginal
    assert marginal.log_density(fitted.theta - [0, 0, 4]) > marginal.log_density(fitted.theta)
    ours = psomh.sample(model, method="whitened", seed=1)
    theirs = psomh.sample(model, method="collapsed", seed=1)
    assert_same_posterior(ours, theirs)


def test_a_matched_stand_in_has_the_true_total_and_no_negative_row():
    rng = np.random.default_rng(0)
    z, units = rng.normal(0.2, 1, 500), np.array([1e4, 1])
    exact = np.array([[1 + 0 * z, 2 * z], [2 * z, 2 * z**2]]) * np.outer(units, units)[..., None]
    rough = 1.3 * exact * np.eye(2)[..., None]
    matched = with_matched_curvature(*(RowDerivatives(z, z, c) for c in (rough, exact))).curvature
    assert_allclose(matched.sum(axis=2), exact.sum(axis=2), rtol=1e-6)
    assert np.linalg.eigvalsh(matched.T / np.outer(units, units)).min() > -1e-12
