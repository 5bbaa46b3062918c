"""Fitting a mixture of t distributions to weighted points, by EM (Cappé et al., 2008)."""

import numpy as np
from scipy.linalg import solve_triangular

from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.numerics.pareto_smoothing import importance_ess, log_sum_exp

_LEAST_SHARE = 1e-3


def fit_mixture(points: Floats, log_weights: Floats, start: TMixture, rounds: int) -> TMixture:
    """`start` after some rounds. It keeps its degrees of freedom, and may lose components.

    Weights that rest on too few points are flattened, and each component is drawn toward where
    it started as if by a few more points, so that none can collapse.
    """
    usable = np.isfinite(log_weights) & np.isfinite(points).all(axis=1)
    if usable.sum() < 2:
        return start
    points, weights = points[usable], _flattened(log_weights[usable], start)
    counts = weights / np.sum(weights**2)  # these sum to the effective sample size
    mixture, kept = start, np.arange(len(start.weights))
    for _ in range(rounds):
        parts = [_expectations(mixture, k, points) for k in range(len(kept))]
        logs = np.array([log_density for log_density, _ in parts])
        shares = counts * np.exp(logs - log_sum_exp(logs.T))
        totals = shares.sum(axis=1)
        alive = np.flatnonzero(totals >= _LEAST_SHARE * totals.max())
        if not len(alive):
            break
        fitted = [_maximised(start, kept[k], points, shares[k], parts[k][1]) for k in alive]
        means, factors = zip(*fitted, strict=True)
        kept = kept[alive]
        mixture = TMixture(totals[alive], means, factors, start.df[kept])
    return mixture


def _flattened(log_weights: Floats, start: TMixture) -> Floats:
    """Normalised weights, raised to a power that leaves enough effective points."""
    needed = min(5 * (start.dim + 1) * len(start.weights), len(log_weights) / 2)
    logs = np.maximum(log_weights - log_weights.max(), -1e12)
    while importance_ess(logs) < needed:
        logs *= 0.7
    return np.exp(logs - log_sum_exp(logs))


def _whitened(mixture: TMixture, k: int, points: Floats) -> Floats:
    """A column for each point."""
    centred = (points - mixture.means[k]).T
    return solve_triangular(mixture.factors[k], centred, lower=True, check_finite=False)


def _expectations(mixture: TMixture, k: int, points: Floats) -> tuple[Floats, Floats]:
    """Each point's weighted log density under one component, and its latent precision there."""
    one, df = slice(k, k + 1), mixture.df[k]
    component = TMixture([1], mixture.means[one], mixture.factors[one], df)
    distances = np.square(_whitened(mixture, k, points)).sum(axis=0)
    precisions = (1 + mixture.dim / df) / (1 + distances / df)
    return np.log(mixture.weights[k]) + component.log_density(points), precisions


def _maximised(
    start: TMixture, k: int, points: Floats, counts: Floats, precisions: Floats
) -> tuple[Floats, Floats]:
    """A component's location and factor, worked out where its first version is standard."""
    z, pulls, prior = _whitened(start, k, points), counts * precisions, start.dim + 1
    mean = z @ pulls / (pulls.sum() + 1)
    z -= mean[:, None]
    scatter = ((z * pulls) @ z.T + prior * np.eye(start.dim)) / (counts.sum() + prior)
    scatter[np.diag_indices(start.dim)] *= 1 + 1e-10
    factor = start.factors[k]
    return start.means[k] + factor @ mean, factor @ np.linalg.cholesky(scatter)
