"""Comparisons whose tolerance is the Monte Carlo error, as ArviZ measures it."""

import arviz as az
import numpy as np

LIMIT = 4.5
"""Standard errors allowed. A right sampler exceeds it once in 150,000 comparisons."""


def assert_expectation(values, expected, expected_error=0.0, what=""):
    """`values`, shaped (chain, draw), average to `expected`."""
    values = np.asarray(values, dtype=float)
    error = np.hypot(np.asarray(az.mcse(values, method="mean")).item(), expected_error)
    z = (values.mean() - expected) / error
    assert abs(z) < LIMIT, f"{what}: {values.mean():.6g} is {z:.1f} errors from {expected:.6g}"


def assert_marginal(draws, mean, sd, q05=None, q95=None, mcse=0.0, what="", least_ess=200):
    """Mean, variance and both tails. `mcse` is the error of the reference's own mean."""
    ess = np.asarray(az.ess(np.asarray(draws, dtype=float))).item()
    assert ess > least_ess, f"{what}: an ESS of {ess:.0f} is too small to test anything"
    z = (draws - mean) / sd
    share = mcse / sd  # one over the root of the reference's effective sample size
    assert_expectation(z, 0, share, f"{what} mean")
    # A reference from NUTS knows squares and tails about half as well as it knows means.
    assert_expectation(z**2, 1, share * np.sqrt(2 * np.var(z**2)), f"{what} variance")
    for quantile, level in ((q05, 0.05), (q95, 0.95)):
        if quantile is not None:
            error = share * np.sqrt(2 * level * (1 - level))
            assert_expectation(draws <= quantile, level, error, f"{what} {level} quantile")


def assert_distribution(draws, frozen, what="", least_ess=200):
    """The same, against a frozen SciPy distribution."""
    q05, q95 = frozen.ppf([0.05, 0.95])
    assert_marginal(draws, frozen.mean(), frozen.std(), q05, q95, what=what, least_ess=least_ess)


def assert_same_posterior(fit, other, least_ess=200):
    """Every parameter of `fit` has the mean, variance and tails that it has in `other`."""
    for name, draws in fit.draws.items():
        ours, theirs = (d.reshape(*d.shape[:2], -1) for d in (draws, other.draws[name]))
        for j in np.flatnonzero(np.ptp(theirs, axis=(0, 1)) > 1e-14):
            given = theirs[..., j]
            mcse = np.asarray(az.mcse(given)).item()
            q05, q95 = np.quantile(given, [0.05, 0.95])
            moments = given.mean(), given.std(), q05, q95, mcse
            assert_marginal(ours[..., j], *moments, what=f"{name}[{j}]", least_ess=least_ess)
