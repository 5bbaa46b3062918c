"""The rough climb toward a mode, which notices a funnel and does not crawl down it.

In a funnel, one parameter sets the spread of others, and the density rises as that spread shrinks.
BFGS follows one at great cost, since the curvature that it has learnt is always out of date.
"""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.numerics.finite_differences import both_ways, scaled_steps
from psomh.numerics.newton import DenseQuadratic, rounding
from psomh.numerics.quasi_newton import quasi_newton
from psomh.optimize.mode.mode_checks import ModeCandidate, leading_names
from psomh.optimize.objective import ROUGH_GAIN, Objective

_ROUGH_SHORTFALL = 1e-4  # as `ROUGH_GAIN`, for the gain that a Newton step promises
_MOST_RESTARTS = 8  # of BFGS, whose curvature from far away can stall it near the mode
_STEPS, _STEPS_PER_DIM = 100, 5  # BFGS needs a few for each coordinate to learn the curvature
_CHECK_STEPS = 20  # measuring the spreads costs about one step, and most climbs end before this
_SUSPECT = 100  # a spread that has shrunk by this factor may be that of a funnel
_NARROWED = 3  # a smaller factor is within the error of a measured spread
_MOST_TURNS, _TURN_STEPS = 30, 30  # of a dive; a normal funnel needs a few of each
_DIFFERENCE = 0.1  # standard deviations; long enough to stay above rounding far down a funnel
# A funnel has no bottom once a spread is a few roundings of its coordinate. Rounding sets no limit
# around zero, so there it must be far below any quantity in the units of any science.
_ROUNDING, _VANISHED = 1e-14, 1e-45


@dataclass(frozen=True)
class Climb:
    """Where a climb ended. If it met a funnel with no bottom, that is at the funnel's mouth."""

    point: Floats
    root: Floats  # a rough root of the covariance there
    funnel: ModeCandidate | None = None


def climb(objective: Objective, point: Floats, origin: Floats | None = None) -> Climb:
    """Come near the closest mode. `origin` is the start of any steps that led to `point`."""
    if objective.analytic:
        ascent = objective.newton(point, tolerance=_ROUGH_SHORTFALL)
        return Climb(ascent.point, ascent.root)
    widest = np.zeros(objective.dim) if origin is None else np.sqrt(objective.variances(origin))
    for _ in range(_MOST_RESTARTS):
        sds = np.sqrt(objective.variances(point))
        widest = np.maximum(widest, sds)
        path = quasi_newton(objective.value, objective.gradient, point, np.diag(sds**2))
        heights = []
        for point, height in islice(path, _STEPS + _STEPS_PER_DIM * objective.dim):
            heights.append(height)
            # Far down a cliff, the values are too coarsely rounded to measure a spread.
            if len(heights) % _CHECK_STEPS or rounding(height) > ROUGH_GAIN:
                continue
            here = np.sqrt(objective.variances(point))
            if (widest > _SUSPECT * here).any():
                end = _dive(objective, point, here, widest)
                if end.funnel is not None:
                    return end
                point, widest = end.point, end.root.diagonal()
                break
        if not heights[-1] - heights[0] > ROUGH_GAIN:
            break
    return Climb(point, np.diag(sds))


def _dive(objective: Objective, mouth: Floats, mouth_sds: Floats, widest: Floats) -> Climb:
    """Climb in the coordinates that have narrowed and in the others by turns, while they narrow.

    Neither half has a funnel while the other is fixed, so each turn descends a long way.
    """
    shrinkage = widest / mouth_sds
    narrow = shrinkage > math.sqrt(shrinkage.max())
    point, sds = mouth, mouth_sds
    for _ in range(_MOST_TURNS):
        if narrow.all() or not narrow.any():
            break
        point = _climb_in(objective, point, sds, narrow)
        before = point
        point = _climb_in(objective, point, sds, ~narrow)
        last, sds = sds, scaled_steps(objective.values, point, np.diag(sds), 1.0).diagonal()
        if (sds < _ROUNDING * np.abs(point) + _VANISHED)[narrow].any():
            names = leading_names(objective, np.abs(point - before) / last)
            return _funnel(objective, mouth, mouth_sds, names)
        narrow = last > _NARROWED * sds
    return Climb(point, np.diag(sds))


def _funnel(objective: Objective, mouth: Floats, sds: Floats, names: str) -> Climb:
    """A climb that ends at the `mouth` of a funnel, whose width the coordinates `names` set."""
    ascent = DenseQuadratic(
        mouth, objective.value(mouth), gradient=np.zeros(len(mouth)), definite=False,
        shortfall=math.inf, precision=np.diag(sds**-2), root=np.diag(sds),
    )  # fmt: skip
    fault = f"the density rises without end down a funnel in {names}"
    return Climb(mouth, ascent.root, ModeCandidate(ascent, objective.target, fault, endless=True))


def _climb_in(objective: Objective, point: Floats, sds: Floats, free: NDArray[np.bool_]) -> Floats:
    """BFGS in the `free` coordinates, each measured in its `sds` from `point`."""
    axes = np.diag(sds)[free]

    def values(z: Floats) -> Floats:
        return objective.values(point + z @ axes)

    def value(z: Floats) -> float:
        return objective.value(point + z @ axes)

    def gradient(z: Floats) -> tuple[float, Floats]:
        above, below = both_ways(values, z, _DIFFERENCE * np.eye(len(z)))
        return value(z), (above - below) / (2 * _DIFFERENCE)

    *_, (z, _) = islice(
        quasi_newton(value, gradient, np.zeros(len(axes)), np.eye(len(axes))), _TURN_STEPS
    )
    return point + z @ axes
