"""The Bayesian regression behind each chained equation, with an intercept for each group."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.special import log_ndtr, ndtri_exp

from psomh._typing import Floats, Ints

_COEFFICIENT_SD = 2.5
"""Of the normal prior, for standardised columns. It keeps collinear or separating ones in hand."""
_PRIOR_NOISE = 0.01
"""The prior of the noise is one residual of this square: weak, but proper even with few rows."""
_LOG_SDS, _LOG_SD_STEP = np.linspace(np.log(1e-3), np.log(10), 256, retstep=True)
"""The cells from which the groups' sd is drawn: from negligible to overwhelming, 4% apart."""
_SWEEPS, _PROBIT_SWEEPS = 2, 5
"""Gibbs sweeps at each visit. Latent responses make a probit mix more slowly."""


class RegressionChain:
    """A Gibbs sampler for a normal or a probit regression, whose state lasts between visits.

    The groups' sds have half-Cauchy priors. `counts` are the numbers of groups in each grouping.
    """

    def __init__(self, columns: int, counts: Sequence[int], probit: bool) -> None:
        self.coefficients, self.noise, self.probit = np.zeros(columns), 1.0, probit
        self.effects = [np.zeros(count) for count in counts]

    def means(self, X: Floats, groups: Sequence[Ints]) -> Floats:
        """Under the latest draw. A group that had no rows has an effect from the population."""
        pairs = zip(self.effects, groups, strict=True)
        return sum((effects[codes] for effects, codes in pairs), X @ self.coefficients)

    def advance(
        self, X: Floats, groups: Sequence[Ints], y: Floats, rng: np.random.Generator
    ) -> None:
        """Draw the parameters again, given these rows. A probit's `y` is 0 or 1."""
        cross = X.T @ X
        sums = [
            group_sums(X, codes, len(effects))
            for effects, codes in zip(self.effects, groups, strict=True)
        ]
        for _ in range(_PROBIT_SWEEPS if self.probit else _SWEEPS):
            means = self.means(X, groups)
            z = _latent(means, 2 * y - 1, rng) if self.probit else y
            if not groups:
                self._draw_coefficients(cross, X.T @ z, rng)
            for k, codes in enumerate(groups):
                others = means - X @ self.coefficients - self.effects[k][codes]
                self._draw_grouping(k, X, cross, sums[k], codes, z - others, rng)
                means = others + X @ self.coefficients + self.effects[k][codes]
            if not self.probit:
                errors = z - self.means(X, groups)
                self.noise = (float(errors @ errors) + _PRIOR_NOISE) / rng.chisquare(len(z) + 1)

    def _draw_coefficients(self, cross: Floats, moments: Floats, rng: np.random.Generator) -> None:
        root = np.linalg.cholesky(cross + np.eye(len(cross)) * self.noise / _COEFFICIENT_SD**2)
        whitened = dtrsv(root, moments, lower=True)
        whitened += np.sqrt(self.noise) * rng.standard_normal(len(cross))
        self.coefficients = dtrsv(root.T, whitened)

    def _draw_grouping(
        self, k: int, X: Floats, cross: Floats, sums: Floats, codes: Ints, z: Floats,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        """Its sd and the coefficients with its effects integrated out, and then those effects."""
        sizes, totals = (np.bincount(codes, w, len(sums)) for w in (None, z))
        variance = _group_variance(sizes, totals - sums @ self.coefficients, self.noise, rng)
        pooling = variance / (self.noise + sizes * variance)
        self._draw_coefficients(
            cross - (sums.T * pooling) @ sums, X.T @ z - sums.T @ (pooling * totals), rng
        )
        scatter = np.sqrt(pooling * self.noise) * rng.standard_normal(len(sums))
        self.effects[k] = pooling * (totals - sums @ self.coefficients) + scatter


def group_sums(X: Floats, codes: Ints, count: int) -> Floats:
    """Of each column, with a row for each group."""
    return np.array([np.bincount(codes, x, count) for x in X.T], float).reshape(-1, count).T


def _latent(means: Floats, signs: Floats, rng: np.random.Generator) -> Floats:
    """Unit normals with these signs (Albert and Chib, 1993). Logs keep far tails exact."""
    tail = log_ndtr(signs * means) - rng.standard_exponential(len(means))
    return means - signs * ndtri_exp(tail)


def _group_variance(sizes: Ints, totals: Floats, noise: float, rng: np.random.Generator) -> float:
    """Given each group's total residual. Groups of one size enter together."""
    counts = np.bincount(sizes)
    distinct = np.flatnonzero(counts[1:]) + 1
    counts, squares = counts[distinct], np.bincount(sizes, np.square(totals))[distinct] / distinct
    variances = np.exp(2 * _LOG_SDS)
    spread = noise + np.outer(variances, distinct)
    heights = (
        _LOG_SDS - np.log1p(variances) - (np.log(spread) @ counts + (1 / spread) @ squares) / 2
    )
    cell = np.argmax(heights + rng.gumbel(size=len(heights)))
    return float(np.exp(2 * (_LOG_SDS[cell] + _LOG_SD_STEP * rng.uniform(-0.5, 0.5))))
