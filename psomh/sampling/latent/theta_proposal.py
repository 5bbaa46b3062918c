"""Fits the proposal for the hyperparameters theta to their closed-form marginal."""

import math
from functools import partial

import numpy as np

from psomh._core.latent.theta_climbs import ridge, scores
from psomh._core.latent.theta_draws import SCORES, ThetaProposal
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.latent.quadratic import Quadratic
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.numerics.mixture_adaptation import GOOD_ENOUGH, adapt_mixture, defended

_OFFSETS = np.array([0.7, 1.4, 2.1, 3, 4, 5.5, 7.5, 10, 14, 20])
"""Where each profile is measured, in standard deviations either side of the mode."""
_WIDEST_UNIT = 1.5
"""In a logarithm, a profile can turn sharply within this distance, so offsets use no larger sd."""
_TAIL_AREAS = np.array([0.5 * math.erfc(abs(s) / 2**0.5) for s in SCORES])
_DF, _MODES_DF = 40.0, 6.0
"""The knots give the core its tails, so it is nearly normal. Several modes get no knots."""
_PILOT = 200
"""Enough weights to tell a good proposal from one that is worth refitting."""
_CORRELATED = 0.25
"""Coordinates that are this correlated at the mode may trade off along a curve far from it."""
_RIDGE_SWEEPS = 3
"""Passes over the other coordinates. A profile need not lie exactly on the ridge."""
_LEAST_MODE_SHARE = 0.05
"""Laplace's method can underrate a mode, so each gets this much of the largest one's share."""
_LINEAR_SDS = 2
"""Further out than this, the other coordinates no longer follow one in a straight line."""
_SUBDIVISIONS = 16
"""Of each interval of a profile, for the trapezium rule."""
_NEGLIGIBLE_FALL, _GROWTH, _MOST_GROWTHS = 20.0, 1.15, 30
"""A profile is followed outwards, by this factor at a time, until it has fallen this far."""
_LEAST_SLOPE, _LEAST_END_SLOPE = 1e-3, 0.1
"""Of the knots, in sds per score. The map must increase, and it carries on at its end slopes."""


def fit_theta_proposal(quadratic: Quadratic, stream: Stream, refits: bool = True) -> ThetaProposal:
    """Correlated normal scores, bent to each coordinate's profile. It `refits` any that is poor."""
    marginal, covariance = quadratic.marginal, quadratic.root @ quadratic.root.T
    if quadratic.theta_modes:
        return _over_modes(marginal, [quadratic, *quadratic.theta_modes], stream)
    sds = np.sqrt(covariance.diagonal())
    core = TMixture([1], np.zeros((1, len(sds))), [quadratic.root / sds[:, None]], _DF)
    curved = np.abs(np.tril(covariance / sds / sds[:, None], -1)).max(initial=0) > _CORRELATED
    knots, mixture = _knots(marginal, quadratic.theta, covariance, curved), defended(core)
    if refits and len(sds) > 1:
        pilot = _weigh(marginal, knots, stream, mixture, _PILOT)[1]
        if WeightDiagnostics.of(pilot).efficiency < GOOD_ENOUGH:
            knots = knots if curved else _knots(marginal, quadratic.theta, covariance, True)
            mixture = adapt_mixture(partial(_weigh, marginal, knots, stream), mixture, core, stream)
    return ThetaProposal(mixture, knots)


def _over_modes(marginal: Target, modes: list[Quadratic], stream: Stream) -> ThetaProposal:
    """A t at each mode, refitted, with no bending."""
    masses = np.array([mode.log_mass for mode in modes])
    shares = np.exp(masses - masses.max()) + _LEAST_MODE_SHARE
    core = TMixture(shares, [m.theta for m in modes], [m.root for m in modes], _MODES_DF)
    knots = np.tile(SCORES, (core.dim, 1))
    weigh = partial(_weigh, marginal, knots, stream)
    return ThetaProposal(adapt_mixture(weigh, defended(core), core, stream), knots)


def _knots(marginal: Target, mode: Floats, covariance: Floats, curved: bool) -> Floats:
    """Each coordinate's quantiles, from its profile: along a line, or else along the ridge."""
    knots = np.empty((len(mode), len(SCORES)))
    for j, sd in enumerate(np.sqrt(covariance.diagonal())):
        profile = partial(_profile, marginal, mode, j, covariance[j] / sd, curved)
        offsets = np.concatenate([-_OFFSETS[::-1], [0], _OFFSETS]) * min(1.0, _WIDEST_UNIT / sd)
        heights = profile(offsets)
        for _ in range(_MOST_GROWTHS):
            unfinished = heights[[0, -1]] > heights.max() - _NEGLIGIBLE_FALL
            if not unfinished.any():
                break
            further = _GROWTH * offsets[[0, -1]][unfinished]
            order = np.argsort(offsets := np.concatenate([offsets, further]))
            offsets, heights = offsets[order], np.concatenate([heights, profile(further)])[order]
        knots[j] = _quantiles(mode[j] + offsets * sd, heights)
        floor = _LEAST_SLOPE * sd * SCORES
        knots[j] = floor + np.maximum.accumulate(knots[j] - floor)
        least = _LEAST_END_SLOPE * sd * (SCORES[1] - SCORES[0])
        knots[j, 0] = min(knots[j, 0], knots[j, 1] - least)
        knots[j, -1] = max(knots[j, -1], knots[j, -2] + least)
    return knots


def _profile(
    marginal: Target, mode: Floats, j: int, slope: Floats, curved: bool, offsets: Floats
) -> Floats:
    """The log marginal of coordinate j, at offsets in its standard deviations."""
    theta = mode + np.clip(offsets, -_LINEAR_SDS, _LINEAR_SDS)[:, None] * slope
    theta[:, j] = mode[j] + offsets * slope[j]
    if not curved:
        return scores(marginal, theta)
    fixed, free = np.full(len(theta), j), list(range(len(mode)))
    _, heights, log_widths = ridge(marginal, theta, fixed, free, _RIDGE_SWEEPS)
    return heights + log_widths


def _quantiles(grid: Floats, heights: Floats) -> Floats:
    """The values at the probabilities of `SCORES`, from a log density on a grid."""
    # The signed root of the deficit is close to linear, so it interpolates well.
    roots = np.sqrt(2 * np.minimum(heights.max() - heights, 100))
    roots[: heights.argmax()] *= -1
    fine = np.linspace(0, len(grid) - 1, _SUBDIVISIONS * len(grid))
    grid, root = (np.interp(fine, np.arange(len(roots)), values) for values in (grid, roots))
    density = np.exp(-0.5 * root**2)
    masses = (density[1:] + density[:-1]) * np.diff(grid)
    below = np.concatenate([[0], np.cumsum(masses)]) / masses.sum()
    return np.interp(np.where(SCORES < 0, _TAIL_AREAS, 1 - _TAIL_AREAS), below, grid)


def _weigh(
    marginal: Target, knots: Floats, stream: Stream, mixture: TMixture, count: int
) -> tuple[Floats, Floats]:
    """Points of the mixture, and the log weights of the thetas that they are bent to."""
    theta, densities, points = ThetaProposal(mixture, knots).sample(count, stream)
    return points, scores(marginal, theta) - densities
