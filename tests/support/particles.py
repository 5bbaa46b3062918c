"""Models with known evidence, and comparisons for independent runs of particles."""

import numpy as np
from scipy import stats

import psomh
from support.montecarlo import LIMIT


class GaussianMean:
    """Rows of `y` are N(theta, I), and theta is N(0, variance I): section 5.1 of the paper."""

    def __init__(self, variance=5.0, rows=100, dim=5):
        self.variance = variance
        self.y = np.random.default_rng(51).normal(size=(rows, dim))
        self.sd = (rows + 1 / variance) ** -0.5
        self.mean = self.sd**2 * self.y.sum(axis=0)
        marginal = stats.multivariate_normal(cov=np.eye(rows) + variance)
        self.log_evidence = marginal.logpdf(self.y.T).sum()

    def model(self, rows=slice(None)):
        return psomh.Model(
            parameters={"theta": psomh.Real(self.y.shape[1])},
            prior={"theta": stats.norm(0, np.sqrt(self.variance))},
            log_likelihood=_each_row,
            data={"y": self.y[rows]},
            batch=True,
        )

    def assert_matches(self, fit):
        assert_both_evidences(fit, self.log_evidence)
        z = (fit.draws["theta"] - self.mean) / self.sd
        assert_particles(fit, z, 0)
        assert_particles(fit, z**2, 1)


def _each_row(theta, y):
    squares = (theta**2).sum(1)[:, None] - 2 * theta @ y.T + (y**2).sum(1)
    return -0.5 * (squares + y.shape[1] * np.log(2 * np.pi))


def assert_evidence(fit, expected, expected_error=0.0, largest_error=0.25):
    assert fit.log_evidence_se < largest_error, "the error is too large to test anything"
    z = (fit.log_evidence - expected) / np.hypot(fit.log_evidence_se, expected_error)
    assert abs(z) < LIMIT, f"{fit.log_evidence:.3f} is {z:.1f} errors from {expected:.3f}"


def assert_both_evidences(fit, expected, expected_error=0.0):
    """The estimate that the fit gives, and the sequential one, which it may have passed over."""
    assert_evidence(fit, expected, expected_error)
    value, error = fit.stats["sequential_evidence"]
    assert error < 0.5 and abs(value - expected) < LIMIT * np.hypot(error, expected_error)


def assert_particles(fit, values, expected):
    """`values`, shaped (run, particle, ...), average to `expected`, within the fit's own ESS."""
    assert fit.stats["ess"] > 200, "the ESS is too small to test anything"
    z = (values.mean(axis=(0, 1)) - expected) / values.std(axis=(0, 1)) * fit.stats["ess"] ** 0.5
    assert np.abs(z).max() < LIMIT, f"errors of {np.round(z, 1)}"


def two_normals(weight, means, sds, rows=100, seed=3):
    rng = np.random.default_rng(seed)
    second = (rng.random(rows) >= weight).astype(int)
    return rng.normal(np.take(means, second), np.take(sds, second))
