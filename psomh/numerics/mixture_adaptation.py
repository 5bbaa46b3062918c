"""Fits a t mixture to weighted points by EM (Cappé et al., 2008), and so improves a proposal."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.numerics.importance_weights import WeightDiagnostics, importance_ess, log_sum_exp

Weigh = Callable[[TMixture, int], tuple[Floats, Floats]]
"""Draws a number of points from a mixture, and returns them with their log weights."""

GOOD_ENOUGH = 0.85  # an effective sample size per proposal that is not worth improving
# A defensive twin is rarely drawn, so it costs little where the fit is good.
_DEFENSIVE_SHARE, _DEFENSIVE_SCALE, _DEFENSIVE_DF = 0.04, 1.6, 4.0
# Adapting comes before the sampling that it is to speed up, so it gets a small budget.
_DRAWS, _ROUNDS, _EM_STEPS = 1500, 4, 8
# A few overlapping pieces can follow a skew, but `_DRAWS` can fit them only in low dimensions.
_PIECES, _PIECE_SPREAD, _MOST_SPLIT_DIM = 4, 0.7, 8
_LEAST_SHARE = 1e-3  # of the largest component's; a smaller one has too few points to be fitted
_POINTS_PER_DIM, _FLATTENING = 5, 0.7  # a covariance needs several effective points per dimension


def defended(core: TMixture) -> TMixture:
    """Add a wide, heavy-tailed twin of each component, which bounds the weights in the tails."""
    return TMixture(
        [*((1 - _DEFENSIVE_SHARE) * core.weights), *(_DEFENSIVE_SHARE * core.weights)],
        [*core.means, *core.means],
        [*core.factors, *(_DEFENSIVE_SCALE * core.factors)],
        [*core.df, *np.minimum(core.df, _DEFENSIVE_DF)],
    )


def adapt_mixture(weigh: Weigh, first: TMixture, core: TMixture, stream: Stream) -> TMixture:
    """The best of `first` and of a few defended refits of `core`, by population Monte Carlo."""
    if core.dim <= _MOST_SPLIT_DIM:
        each = np.repeat(np.arange(len(core.weights)), max(_PIECES // len(core.weights), 1))
        noise = stream.generator.normal(0, _PIECE_SPREAD, (len(each), core.dim, 1))
        means = core.means[each] + (core.factors[each] @ noise)[..., 0]
        core = TMixture(core.weights[each], means, core.factors[each], core.df[each])
    mixture, best, best_efficiency = first, first, 0.0
    for rounds_left in reversed(range(_ROUNDS + 1)):
        points, log_weights = weigh(mixture, _DRAWS)
        efficiency = WeightDiagnostics.of(log_weights).efficiency
        if efficiency > best_efficiency:
            best, best_efficiency = mixture, efficiency
        if efficiency > GOOD_ENOUGH or efficiency == 0 or not rounds_left:
            break
        core = fit_mixture(points, log_weights, core, _EM_STEPS)
        mixture = defended(core)
    return best


def fit_mixture(points: Floats, log_weights: Floats, start: TMixture, rounds: int) -> TMixture:
    """`start` after some rounds of EM. It keeps its degrees of freedom, and may lose components.

    Weights that rest on too few points are flattened, and each component is drawn toward where
    it started as if by a few more points, so that none can collapse.
    """
    usable = np.isfinite(log_weights) & np.isfinite(points).all(axis=1)
    if usable.sum() < 2:
        return start
    needed = _POINTS_PER_DIM * (start.dim + 1) * len(start.weights)
    points, weights = points[usable], flattened(log_weights[usable], needed)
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


def component_shares(mixture: TMixture, points: Floats) -> Floats:
    """Each component's share of the density at each point, shaped (component, point)."""
    logs = np.array([_expectations(mixture, k, points)[0] for k in range(len(mixture.weights))])
    return np.exp(logs - log_sum_exp(logs.T))


def flattened(log_weights: Floats, needed: float) -> Floats:
    """Normalised weights, raised to the power `_FLATTENING` until `needed` points count."""
    finite = np.isfinite(log_weights)
    needed = min(needed, finite.sum() / 2)
    logs = np.where(finite, np.maximum(log_weights - log_weights.max(), -1e12), -np.inf)
    while importance_ess(logs) < needed:
        logs *= _FLATTENING
    return np.exp(logs - log_sum_exp(logs))


def _whitened(mixture: TMixture, k: int, points: Floats) -> Floats:
    """The points in the standard coordinates of component `k`, as columns."""
    inverse = solve_triangular(
        mixture.factors[k], np.eye(mixture.dim), lower=True, check_finite=False
    )
    return inverse @ (points - mixture.means[k]).T


def _expectations(mixture: TMixture, k: int, points: Floats) -> tuple[Floats, Floats]:
    """Each point's weighted log density under one component, and its latent precision there."""
    one, df = slice(k, k + 1), mixture.df[k]
    component = TMixture([1], mixture.means[one], mixture.factors[one], df)
    distances = np.square(_whitened(mixture, k, points)).sum(axis=0)
    precisions = (1 + mixture.dim / df) / (1 + distances / df)
    peak = np.log(mixture.weights[k]) + component.log_density(mixture.means[k])
    drops = distances if np.isinf(df) else (df + mixture.dim) * np.log1p(distances / df)
    return peak - drops / 2, precisions


def _maximised(
    start: TMixture, k: int, points: Floats, counts: Floats, precisions: Floats
) -> tuple[Floats, Floats]:
    """A component's new location and factor, computed in coordinates whitened by `start`."""
    z, pulls, prior = _whitened(start, k, points), counts * precisions, start.dim + 1
    mean = z @ pulls / (pulls.sum() + 1)
    z -= mean[:, None]
    scatter = ((z * pulls) @ z.T + prior * np.eye(start.dim)) / (counts.sum() + prior)
    scatter[np.diag_indices(start.dim)] *= 1 + 1e-10  # keeps it definite in spite of rounding
    factor = start.factors[k]
    return start.means[k] + factor @ mean, factor @ np.linalg.cholesky(scatter)
