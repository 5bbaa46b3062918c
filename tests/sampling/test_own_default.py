"""On a user's model, the default lengthens an independence run before it tries NUTS."""

import numpy as np
from scipy import stats
from support.montecarlo import assert_distribution

import psomh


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
