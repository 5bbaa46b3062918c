"""The default method on a user's own model."""

import numpy as np
import pytest
from scipy import special, stats
from support.montecarlo import assert_distribution, assert_expectation

import psomh
from psomh.approx.gradient_normal import gradient_normal
from psomh.models.definition import definition_of
from psomh.runtime.seeds import Seeds


def small_regression():
    """Under a flat prior on beta and log sigma, the variance is inverse gamma."""
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(24, 8)), rng.normal(size=24)

    def log_density(beta, sigma):
        return -np.sum((y - beta @ X.T) ** 2, axis=1) / (2 * sigma**2) - 25 * np.log(sigma)

    parameters = {"beta": psomh.Real(8), "sigma": psomh.Positive()}
    variance = stats.invgamma((24 - 8) / 2, scale=np.linalg.lstsq(X, y)[1][0] / 2)
    return psomh.Model(log_density, parameters, batch=True), variance


def test_a_middling_proposal_is_thinned_from_the_start():
    model, variance = small_regression()
    fit = psomh.sample(model, seed=1)
    assert fit.method == "imh" and fit.stats["iterations_per_draw"] > 1
    assert fit.draws["sigma"].shape == fit.sample_stats["accepted"].shape == (4, 1000)
    assert_distribution(fit.draws["sigma"] ** 2, variance)
    assert fit.extend(100).draws["sigma"].shape == (4, 1100)


def counted(log_density, dim):
    """A model with a gradient, and a list with an entry for each call."""
    calls = []

    def both(x):
        calls.append(1)
        return log_density(x)

    return psomh.Model(both, {"x": psomh.Real(dim)}, gradient=True), calls


@pytest.mark.parametrize("dim", [190, 210])
def test_with_a_gradient_a_wide_normal_is_proposed_at_little_cost(dim):
    scales = np.geomspace(0.1, 10, dim)
    precision = (np.eye(dim) + 0.5) / np.outer(scales, scales)
    model, calls = counted(lambda x: (x @ (slope := -precision @ x) / 2, slope), dim)
    fit = psomh.sample(model, seed=1)
    assert fit.ok and fit.method == "imh" and len(calls) < 15_000
    assert_expectation(np.vecdot(fit.draws["x"] @ precision, fit.draws["x"]), dim)


def test_climbs_by_gradient_find_a_second_mode():
    def two_modes(x):
        logs = -np.square([x, x - 9]).sum(axis=1) / 2 + np.log([0.7, 0.3])
        return np.logaddexp(*logs), 9 * special.softmax(logs)[1] - x

    fit = psomh.sample(counted(two_modes, 3)[0], seed=1)
    assert fit.ok and fit.stats["modes"] == 2
    assert_expectation(1.0 * (fit.draws["x"][..., 0] > 4.5), 0.3)


def test_the_normal_from_gradients_moves_to_the_mean_of_a_skewed_posterior():
    """Each coordinate is the log of a gamma variable, whose mode is 0.16 sds above its mean."""
    posterior = definition_of(
        counted(lambda x: ((10 * x - np.exp(x)).sum(), 10 - np.exp(x)), 30)[0]
    )
    normal = gradient_normal(posterior.posterior(), True, Seeds(1), 1)
    assert normal.converged and not normal.other_peaks
    np.testing.assert_allclose(normal.peak, np.log(10), atol=1e-3)
    np.testing.assert_allclose(normal.mean, special.digamma(10), atol=0.005)


def test_a_start_at_a_saddle_does_not_hide_the_modes():
    def mirrored(x):
        slope = np.append(6 * np.tanh(6 * x[0]), 0 * x[1:]) - x
        return np.logaddexp(6 * x[0], -6 * x[0]) - x @ x / 2, slope

    posterior = definition_of(counted(mirrored, 20)[0]).posterior()
    assert all(gradient_normal(posterior, True, Seeds(k), 1).other_peaks for k in range(20))
