"""Fits the proposal for a mixed model's scales to their closed-form marginal."""

import math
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


def fit_scales(quadratic: Quadratic, stream: Stream) -> ScaleProposal:
    """Correlated normal scores, bent to each coordinate's profile; refitted if that falls short."""
    covariance = quadratic.root @ quadratic.root.T
    sds = np.sqrt(covariance.diagonal())
    knots = np.empty((len(sds), len(SCORES)))
    for j, sd in enumerate(sds):
        knots[j] = _quantiles(quadratic.marginal, quadratic.theta, j, covariance[j] / sd, stream)
    core = Mixture([1], np.zeros((1, len(sds))), [quadratic.root / sds[:, None]], _DF)
    mixture, weigh = defended(core), partial(_weigh, quadratic.marginal, knots, stream)
    if len(sds) > 1 and Weights.of(weigh(mixture, _PILOT)[1]).efficiency < GOOD_ENOUGH:
        mixture = adapt_mixture(weigh, mixture, core, stream)  # the scales trade off along a curve
    return ScaleProposal(mixture, knots)


def _score(marginal: Target, theta: Floats, stream: Stream) -> Floats:
    """In pieces, since each point can take a pass over the data."""
    pieces = []
    for start in range(0, len(theta), 16):
        pieces.append(marginal.log_density(theta[start : start + 16]))
        stream.check()
    return np.concatenate(pieces)


def _quantiles(marginal: Target, mode: Floats, j: int, slope: Floats, stream: Stream) -> Floats:
    """Coordinate j at the probabilities of `SCORES`, from the profile along `slope`."""
    offsets = np.concatenate([-_OFFSETS[::-1], [0], _OFFSETS]) * min(1.0, 1.5 / slope[j])
    theta = mode + np.clip(offsets, -2, 2)[:, None] * slope  # far out, the regression is not linear
    theta[:, j] = mode[j] + offsets * slope[j]
    heights = _score(marginal, theta, stream)
    # The signed root of the deficit is close to linear, so it interpolates well.
    roots = np.sqrt(2 * np.minimum(heights.max() - heights, 100))
    roots[: heights.argmax()] *= -1
    fine = np.linspace(0, len(offsets) - 1, 16 * len(offsets))
    grid, root = (np.interp(fine, np.arange(len(offsets)), v) for v in (theta[:, j], roots))
    density = np.exp(-0.5 * root**2)
    masses = (density[1:] + density[:-1]) * np.diff(grid)
    below = np.concatenate([[0], np.cumsum(masses)]) / masses.sum()
    return np.interp(np.where(SCORES < 0, _TAIL_AREAS, 1 - _TAIL_AREAS), below, grid)


def _weigh(
    marginal: Target, knots: Floats, stream: Stream, mixture: Mixture, count: int
) -> tuple[Floats, Floats]:
    """Points of the mixture, and the log weights of the scales that they are bent to."""
    theta, densities, scores = ScaleProposal(mixture, knots).sample(count, stream)
    return scores, _score(marginal, theta, stream) - densities
