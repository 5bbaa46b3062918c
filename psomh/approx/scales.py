"""Fits the proposal for a mixed model's scales to their closed-form marginal."""

import math

import numpy as np

from psomh._core.glmm.scales import SCORES, ScaleProposal
from psomh._core.mixture import Mixture
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.approx.weights import Weights
from psomh.models.glmm.quadratic import Quadratic

_OFFSETS = np.array([0.7, 1.4, 2.1, 3, 4, 5.5, 7.5, 10, 14, 20])
"""Where each profile is measured, in standard deviations either side of the mode."""
_TAIL_AREAS = np.array([0.5 * math.erfc(abs(s) / 2**0.5) for s in SCORES])
_DF = 40.0
_DEFENSIVE_SHARE, _DEFENSIVE_SCALE, _DEFENSIVE_DF = 0.04, 1.6, 4.0
_GOOD_ENOUGH = 0.85
_PILOT, _REFIT_DRAWS, _REFITS, _COMPONENTS = 200, 1500, 4, 4


def fit_scales(quadratic: Quadratic, stream: Stream) -> ScaleProposal:
    """Correlated normal scores, bent to each coordinate's profile; refitted if that falls short."""
    covariance = quadratic.root @ quadratic.root.T
    sds = np.sqrt(covariance.diagonal())
    knots = [
        _quantiles(quadratic.marginal, quadratic.theta, j, covariance[j] / sds[j], stream)
        for j in range(len(sds))
    ]
    core = Mixture([1], np.zeros((1, len(sds))), [quadratic.root / sds[:, None]], _DF)
    proposal = ScaleProposal(_defended(core), np.reshape(knots, (len(sds), len(SCORES))))
    if len(sds) < 2:
        return proposal
    if (
        Weights.of(_weigh(quadratic.marginal, proposal, _PILOT, stream)[1]).efficiency
        > _GOOD_ENOUGH
    ):
        return proposal
    return _refitted(quadratic.marginal, proposal, stream)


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


def _defended(core: Mixture) -> Mixture:
    """Add a wide, heavy-tailed component, which bounds the weights where the fit is poor."""
    mean = core.weights @ core.means
    spread = core.means - mean
    covariance = np.einsum("k,kij,klj->il", core.weights, core.factors, core.factors)
    covariance += (core.weights * spread.T) @ spread
    return Mixture(
        [*((1 - _DEFENSIVE_SHARE) * core.weights), _DEFENSIVE_SHARE],
        [*core.means, mean],
        [*core.factors, _DEFENSIVE_SCALE * np.linalg.cholesky(covariance)],
        [*core.df, _DEFENSIVE_DF],
    )


def _weigh(
    marginal: Target, proposal: ScaleProposal, count: int, stream: Stream
) -> tuple[Floats, Floats]:
    """Points of the proposal's mixture, and their log weights."""
    theta, densities, scores = proposal.sample(count, stream)
    return scores, _score(marginal, theta, stream) - densities


def _refitted(marginal: Target, proposal: ScaleProposal, stream: Stream) -> ScaleProposal:
    """Population Monte Carlo, for scales that trade off along a curve. Keeps its best round."""
    from psomh.approx.mixture_fit import fit_mixture

    dim, best, best_efficiency = proposal.dim, proposal, 0.0
    components = _COMPONENTS if dim <= 8 else 1
    core = Mixture(
        np.ones(components),
        0.7 * stream.generator.standard_normal((components, dim)) * (components > 1),
        [proposal.mixture.factors[0]] * components,
        _DF / 2,
    )
    for refits in range(_REFITS + 1):
        scores, log_weights = _weigh(marginal, proposal, _REFIT_DRAWS, stream)
        efficiency = Weights.of(log_weights).efficiency
        if efficiency > best_efficiency:
            best, best_efficiency = proposal, efficiency
        if efficiency > _GOOD_ENOUGH or refits == _REFITS:
            break
        core = fit_mixture(scores, log_weights, core, 10)
        proposal = ScaleProposal(_defended(core), proposal.knots)
    return best
