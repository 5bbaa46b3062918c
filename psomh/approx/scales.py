"""Fits the proposal for a mixed model's scales to their closed-form marginal."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from psomh._core.glmm.scales import SCORES, ScaleProposal
from psomh._core.mixture import Mixture
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.approx.adaptive import GOOD_ENOUGH, adapt_mixture, defended
from psomh.approx.weights import Weights
from psomh.models.glmm.quadratic import Quadratic

_OFFSETS = np.array([0.7, 1.4, 2.1, 3, 4, 5.5, 7.5, 10, 14, 20])
"""Where each profile is measured, in standard deviations either side of the mode."""
_TAIL_AREAS = np.array([0.5 * math.erfc(abs(s) / 2**0.5) for s in SCORES])
_DF = 40.0
_PILOT = 200
_CORRELATED = 0.25
_RIDGE_SWEEPS, _RIDGE_STEP, _LEAST_CURVATURE = 3, 0.01, 1.0
_Score = Callable[[Floats], Floats]


def fit_scales(quadratic: Quadratic, stream: Stream) -> ScaleProposal:
    """Correlated normal scores, bent to each coordinate's profile; refitted if that falls short."""
    covariance = quadratic.root @ quadratic.root.T
    sds = np.sqrt(covariance.diagonal())
    core = Mixture([1], np.zeros((1, len(sds))), [quadratic.root / sds[:, None]], _DF)
    score, mixture = partial(_score, quadratic.marginal, stream), defended(core)
    # Scales that are correlated at the mode may trade off along a curve far from it.
    curved = np.abs(np.tril(covariance / sds / sds[:, None], -1)).max(initial=0) > _CORRELATED
    knots = _knots(score, quadratic.theta, covariance, curved)
    if len(sds) > 1:
        pilot = _weigh(score, knots, stream, mixture, _PILOT)[1]
        if Weights.of(pilot).efficiency < GOOD_ENOUGH:
            knots = knots if curved else _knots(score, quadratic.theta, covariance, True)
            mixture = adapt_mixture(partial(_weigh, score, knots, stream), mixture, core, stream)
    return ScaleProposal(mixture, knots)


def _score(marginal: Target, stream: Stream, theta: Floats) -> Floats:
    """In pieces, since each point can take a pass over the data."""
    pieces = []
    for start in range(0, len(theta), 16):
        pieces.append(marginal.log_density(theta[start : start + 16]))
        stream.check()
    return np.concatenate(pieces)


def _knots(score: _Score, mode: Floats, covariance: Floats, curved: bool) -> Floats:
    """Each coordinate's quantiles, from its profile: along a line, or else along the ridge."""
    knots = np.empty((len(mode), len(SCORES)))
    for j, sd in enumerate(np.sqrt(covariance.diagonal())):
        offsets = np.concatenate([-_OFFSETS[::-1], [0], _OFFSETS]) * min(1.0, 1.5 / sd)
        theta = mode + np.clip(offsets, -2, 2)[:, None] * covariance[j] / sd
        theta[:, j] = mode[j] + offsets * sd
        knots[j] = _quantiles(theta[:, j], _ridge(score, theta, j) if curved else score(theta))
    return knots


@np.errstate(all="ignore")
def _ridge(score: _Score, theta: Floats, fixed: int) -> Floats:
    """The log marginal of one coordinate, by Laplace's method along each of the others in turn."""
    heights, log_widths = score(theta), np.zeros_like(theta)
    others = [j for j in range(theta.shape[1]) if j != fixed]
    for j in others * _RIDGE_SWEEPS:
        step = _RIDGE_STEP * np.eye(theta.shape[1])[j]
        above, below = score(theta + step), score(theta - step)
        curvature = np.fmax((2 * heights - above - below) / _RIDGE_STEP**2, _LEAST_CURVATURE)
        log_widths[:, j] = np.nan_to_num(-0.5 * np.log(curvature), neginf=0)
        move = np.nan_to_num((above - below) / (2 * _RIDGE_STEP * curvature))
        moved = theta + np.clip(move, -1, 1)[:, None] * step / _RIDGE_STEP
        reached = score(moved)
        theta = np.where((reached > heights)[:, None], moved, theta)
        heights = np.fmax(reached, heights)
    return heights + log_widths.sum(axis=1)


def _quantiles(grid: Floats, heights: Floats) -> Floats:
    """The values at the probabilities of `SCORES`, from a log density on a grid."""
    # The signed root of the deficit is close to linear, so it interpolates well.
    roots = np.sqrt(2 * np.minimum(heights.max() - heights, 100))
    roots[: heights.argmax()] *= -1
    fine = np.linspace(0, len(grid) - 1, 16 * len(grid))
    grid, root = (np.interp(fine, np.arange(len(roots)), values) for values in (grid, roots))
    density = np.exp(-0.5 * root**2)
    masses = (density[1:] + density[:-1]) * np.diff(grid)
    below = np.concatenate([[0], np.cumsum(masses)]) / masses.sum()
    return np.interp(np.where(SCORES < 0, _TAIL_AREAS, 1 - _TAIL_AREAS), below, grid)


def _weigh(
    score: _Score, knots: Floats, stream: Stream, mixture: Mixture, count: int
) -> tuple[Floats, Floats]:
    """Points of the mixture, and the log weights of the scales that they are bent to."""
    theta, densities, scores = ScaleProposal(mixture, knots).sample(count, stream)
    return scores, score(theta) - densities
