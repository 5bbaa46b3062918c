"""A metric that is diagonal but for a few directions, learnt from draws and their gradients.

The directions are the axes of the estimate in metric.py, within the span of the draws and the
gradients. Few draws in many dimensions suggest directions that are not there. So each is measured
again on later draws, and is kept only if it repays its cost.
"""

import numpy as np

from psomh._typing import Floats, Ints
from psomh.sampling.adaptation.axes import LowRankAxes

_HELD_SHARE, _LEAST_HELD = 4, 6
"""The last quarter of a window measures the directions that the rest suggests."""
_MOST_DRAWS = 160
"""More draws than this are thinned if they do not span the space, as the cost is their cube."""
_RIDGE = 1e-6
"""On covariances with a unit diagonal. It limits the stretch where only one of them has a span."""
_PRODUCT, _LEAPFROG = 0.15, 8.0
"""Nanoseconds for a multiplication and addition, and for a leapfrog's work on one coordinate."""
_EIGENPROBLEM, _CALLS = 1.0, 1e6
"""Nanoseconds for all the algebra, over the cube of the span's dimension; and for Python's part."""
_STEPS_IN_ONE_DIMENSION = 3.0
"""A trajectory lasts about half a period, in steps of about one sd."""
_IMPERFECT = 1.6
"""A metric that is learnt leaves about this many times the fewest steps."""
_WORTHWHILE = 0.7
"""Estimates of a gain are noisy, so a metric must promise at most this share of the time."""


def fewest_steps(dim: int) -> float:
    """The leapfrog steps for a draw of NUTS from a normal, under a perfect metric."""
    return _STEPS_IN_ONE_DIMENSION * dim**0.25


def step_cost(gradient_cost: float, dim: int, rank: int | Ints = 0) -> float | Floats:
    """Nanoseconds for a leapfrog step. Each direction takes four products with a vector."""
    return gradient_cost + dim * (_LEAPFROG + 4 * _PRODUCT * rank)


def fitting_cost(count: int, dim: int) -> float:
    """Nanoseconds for `low_rank_axes` on `count` draws."""
    span = min(dim, 2 * min(count, _MOST_DRAWS))
    return _CALLS + _EIGENPROBLEM * span**2 * (span + dim)


@np.errstate(all="ignore")
def low_rank_axes(
    points: Floats, gradients: Floats, scale: Floats, gradient_cost: float, diagonal_steps: float
) -> LowRankAxes | None:
    """None unless some directions make sampling quicker than the diagonal `scale` alone does.

    `diagonal_steps` are those that a draw has taken under such a scale, or 0. They show a gain that
    few draws in many dimensions understate.
    """
    count, dim = points.shape
    x, g = points / scale, gradients * scale
    held = max(count // _HELD_SHARE, _LEAST_HELD)
    if count < 2 * held or not np.isfinite([x, g]).all():
        return None
    thinning = -(-(count - held) // _MOST_DRAWS) if dim > _MOST_DRAWS else 1
    early = [_centred(each[:-held:thinning]) for each in (x, g)]
    try:
        directions, suggested = _principal_axes(*early)
    except np.linalg.LinAlgError:  # a chain that has not moved
        return None
    logs, rest = _measured(directions, _centred(x[-held:]), _centred(g[-held:]))
    bulk = np.median(np.append(logs, np.full(dim - len(logs), rest)))
    # Of a direction's two estimates, the milder counts; and neither, if they disagree.
    logs = np.median([logs - bulk, suggested - bulk, np.zeros(len(logs))], axis=0)
    if not np.isfinite(logs).all():
        return None
    kept, time = _best_directions(logs, dim, gradient_cost)
    if len(kept) and diagonal_steps:
        dearer = step_cost(gradient_cost, dim, len(kept)) / step_cost(gradient_cost, dim)
        time = min(time, float(dearer) * _IMPERFECT * fewest_steps(dim) / diagonal_steps)
    axes = LowRankAxes(scale * np.exp(bulk), directions[kept], np.exp(logs[kept]))
    return axes if time * _slowness(axes, points) < _WORTHWHILE else None


def _slowness(axes: LowRankAxes, points: Floats) -> float:
    """The most by which a coordinate's variance exceeds the metric's, beyond chance.

    That happens along a curved ridge. The short trajectories of a good metric then diffuse along
    it, and take this many times as long.
    """
    count, dim = points.shape
    implied = axes.scale**2 * (1 + (axes.stretch**2 - 1) @ axes.directions**2)
    chance = 1 + 2 * np.sqrt(np.log(2 * dim) / count)
    return max(float((points.var(axis=0) / implied).max() / chance), 1.0)


def _centred(rows: Floats) -> Floats:
    return rows - rows.mean(axis=0)


def _principal_axes(x: Floats, g: Floats) -> tuple[Floats, Floats]:
    """The eigenvectors, as rows, of the S that solves S G S = C; and the log sd along each."""
    basis = np.linalg.qr(np.vstack([x, g]).T)[0] if 2 * len(x) < x.shape[1] else None
    if basis is not None:
        x, g = x @ basis, g @ basis
    ridge = _RIDGE * np.sqrt(np.vdot(x, x) * np.vdot(g, g)) / x.shape[1] * np.eye(x.shape[1])
    factor = np.linalg.cholesky(x.T @ x + ridge)
    values, vectors = np.linalg.eigh(factor.T @ (g.T @ g + ridge) @ factor)
    half = factor @ vectors * np.maximum(values, ridge[0, 0] ** 2) ** -0.25
    variances, axes = np.linalg.eigh(half @ half.T)
    return (axes if basis is None else basis @ axes).T, np.log(np.abs(variances)) / 2


def _measured(directions: Floats, x: Floats, g: Floats) -> tuple[Floats, float]:
    """The log of the best scale along each direction, and across all of them."""
    along = [np.square(each @ directions.T).sum(axis=0) for each in (x, g)]
    across = [np.vdot(each, each) - part.sum() for each, part in zip((x, g), along, strict=True)]
    return np.log(along[0] / along[1]) / 4, float(np.log(across[0] / across[1]) / 4)


def _best_directions(logs: Floats, dim: int, gradient_cost: float) -> tuple[Ints, float]:
    """The most extreme of the log sds that are worth their cost; and the time, over that of none.

    On a normal, a trajectory's length is the widest sd, and its step is (Σ sd⁻⁴)^(-1/4).
    """
    order = np.argsort(-np.abs(logs))
    left = np.append(logs[order], 0)[::-1]
    widest = np.exp(np.maximum.accumulate(left))[::-1]
    stiffness = dim + np.cumsum(np.expm1(-4 * left))[::-1]
    times = widest * stiffness**0.25 * step_cost(gradient_cost, dim, np.arange(len(left)))
    return order[: times.argmin()], float(times.min() / times[0])
