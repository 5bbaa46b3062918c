"""Warm-up for `Walkers` that follow Hamiltonian paths. They learn together, so it is short."""

import math
from typing import NamedTuple

import numpy as np

from psomh._core.gradient.walkers import Moves, Walkers
from psomh._core.stream import Stream
from psomh._core.transport import Transported
from psomh._typing import Floats
from psomh.sampling.adaptation.metric import diagonal_scale

QUARTER_TURN = math.pi / 2
"""The angle of a path that makes draws of a standard normal independent."""
_FIRST_STEP, _MOST_STEPS = 0.5, 32
"""A target that needs more steps than this is too far from normal for paths of one length."""
_REJECTED = 0.2
"""The share of paths to be rejected. With more, walkers linger in the tails."""
_DIVERGENCE_COST = 10
"""A divergence counts as this many rejections, since it marks a part that paths cannot enter."""
_WINDOW = 3
"""Iterations between changes of the step. With all the walkers, that is two dozen paths."""
_SHARPEST_CUT = 0.5
"""Of the step in one window, since a few divergences can ask for any cut."""


class Paths(NamedTuple):
    """The end of a warm-up. The arrays are (walker, iteration, coordinate)."""

    step: float
    points: Floats
    gradients: Floats


def steps_for(angle: float, step: float) -> int:
    return min(max(round(angle / step), 1), _MOST_STEPS)


def tune_paths(
    target: Transported, start: Floats, iterations: int, stream: Stream, step: float = _FIRST_STEP
) -> Paths:
    """Walk from `start`, and steer the step. The share of rejections goes as its square."""
    walkers, points, gradients = Walkers(target, start.copy(), stream), [], []
    for window in range(math.ceil(iterations / _WINDOW)):
        steps = steps_for(QUARTER_TURN, step)
        moves = Moves(0, None, steps, steps * step)
        visited, stats = walkers.run(moves, _WINDOW, with_gradients=True)
        rejected = 1 - stats["accepted"].mean() + (_DIVERGENCE_COST - 1) * stats["diverging"].mean()
        # Linear in the rejections, so that it is their mean that settles at the target.
        change = 0.5 * (1 - rejected / _REJECTED) / (1 + window / 2)
        step = min(step * max(math.exp(change), _SHARPEST_CUT), QUARTER_TURN)
        points.append(visited)
        gradients.append(stats["gradient"])
    return Paths(float(step), np.concatenate(points, axis=1), np.concatenate(gradients, axis=1))


def restandardised(target: Transported, paths: Paths) -> tuple[Transported, Floats]:
    """The target with each coordinate centred and scaled anew, and the walkers' last points there.

    With the gradients' help, both are exact for a normal whatever the draws, so few are needed.
    """
    points, gradients = (a[:, a.shape[1] // 4 :].reshape(-1, target.dim) for a in paths[1:])
    scale = diagonal_scale(points, gradients, np.ones(target.dim))
    centre = points.mean(axis=0) + np.square(scale) * gradients.mean(axis=0)
    moved = Transported(
        target.inner, target.bend, target.centre + target.scale * centre, target.scale * scale
    )
    return moved, (paths.points[:, -1] - centre) / scale
