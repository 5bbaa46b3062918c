"""Searches on the marginal density of a mixed model's scales theta.

Its coordinates are logarithms, so one step for differences and one longest move suit all data.
"""

from collections.abc import Callable

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.numerics.finite_differences import expansion

Score = Callable[[Floats], Floats]

_STEP, _RIDGE_STEP = 2e-3, 1e-2
_LEAST_CURVATURE = 0.1
_LONGEST_MOVE = 2.0
_PIECE = 16
_DISTANCES = np.array([1, 2, 3, 4, 5, 6.5, 9])


def scorer(marginal: Target) -> Score:
    """Scores rows a few at a time, since each can take a pass over the data and Ctrl-C waits."""

    def score(theta: Floats) -> Floats:
        pieces = (theta[start : start + _PIECE] for start in range(0, len(theta), _PIECE))
        return np.concatenate([np.zeros(0), *map(marginal.log_density, pieces)])

    return score


def climb(score: Score, start: Floats) -> tuple[Floats, Floats, float]:
    """A few Newton steps: theta, the root of its covariance, and how many sds it moved."""
    theta, covariance = start, np.eye(len(start))
    for _ in range(3 if len(start) else 0):
        value, gradient, hessian = expansion(score, theta, _STEP * np.eye(len(theta)))
        gradient, hessian = gradient / _STEP, hessian / _STEP**2
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(-hessian)
        covariance = axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
        step = covariance @ gradient
        if step @ gradient < 1e-4:
            break
        step *= min(1.0, _LONGEST_MOVE / np.abs(step).max())
        halved = (theta + step / 2**k for k in range(12))
        theta = next((trial for trial in halved if score(trial[None])[0] > value), theta)
        if np.abs(theta - start).max() >= _LONGEST_MOVE:
            break
    root = np.linalg.cholesky(covariance).astype(np.float64)
    return theta, root, float(np.linalg.norm(np.linalg.solve(root, theta - start)))


@np.errstate(all="ignore")
def ridge(
    score: Score, theta: Floats, fixed: Ints, free: list[int], sweeps: int
) -> tuple[Floats, Floats, Floats]:
    """Move each row uphill along each `free` coordinate in turn, except its own `fixed` one.

    Returns the rows, their heights, and the log of the product of their widths along those axes.
    """
    theta, heights, log_widths = theta.copy(), score(theta), np.zeros_like(theta)
    for j in free * sweeps:
        rows, axis = np.flatnonzero((fixed != j) & np.isfinite(heights)), np.eye(theta.shape[1])[j]
        above, below = (score(theta[rows] + step * axis) for step in (_RIDGE_STEP, -_RIDGE_STEP))
        curvature = np.fmax((2 * heights[rows] - above - below) / _RIDGE_STEP**2, 1.0)
        log_widths[rows, j] = np.nan_to_num(-0.5 * np.log(curvature), neginf=0)
        move = np.nan_to_num((above - below) / (2 * _RIDGE_STEP * curvature))
        # Downwards, this is the exact step for the -n t - a exp(-2 t) of a log sd.
        move = np.clip(np.where(move < 0, -0.5 * np.log1p(-2 * move), move), -_LONGEST_MOVE, 1)
        for _ in range(2):
            moved = theta[rows] + move[:, None] * axis
            reached = score(moved)
            better = reached > heights[rows]
            theta[rows[better]], heights[rows[better]] = moved[better], reached[better]
            overshot = ~better & (np.abs(move) > _RIDGE_STEP)
            rows, move = rows[overshot], move[overshot] / 3
    return theta, heights, log_widths.sum(axis=1)


def other_summits(score: Score, mode: Floats, root: Floats, scales: list[int]) -> list[Floats]:
    """Other local modes, found by following the ridge far out along each of `scales`."""
    offsets = np.tile([_DISTANCES, -_DISTANCES], (len(scales), 1))
    fixed = np.repeat(scales, 2 * len(_DISTANCES)).astype(np.intp)
    outwards = np.sign(offsets).reshape(-1, 1) * np.eye(len(mode))[fixed]
    grid, heights, _ = ridge(score, mode + abs(offsets).reshape(-1, 1) * outwards, fixed, scales, 2)
    rising = (score(grid + _RIDGE_STEP * outwards) > heights).reshape(offsets.shape)
    lines = heights.reshape(offsets.shape)
    rising[:, 1:] |= lines[:, 1:] > lines[:, :-1]
    rising[:, :-1] &= ~rising[:, 1:]  # one start for each stretch that leads away from the mode
    known = [(mode, root)]
    for theta in grid[rising.ravel()]:
        for _ in range(8):
            theta, spread, distance = climb(score, theta)
            if distance < 0.1:
                break
        if not any(is_near(theta, *summit) for summit in known):
            known.append((theta, spread))
    return [theta for theta, _ in known[1:]]


def is_near(theta: Floats, mode: Floats, root: Floats) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(root, theta - mode)) < 1)
