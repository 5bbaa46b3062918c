"""Warm-up for `Walkers` that follow Hamiltonian paths. They learn together, so it is short."""

import math
from typing import NamedTuple

import numpy as np

from psomh._core.gradient.walkers import Moves, Walkers
from psomh._core.stream import Stream
from psomh._core.transport import Transported
from psomh._typing import Floats
from psomh.numerics.triangular_fit import linear_map
from psomh.sampling.adaptation.metric import dense_root, diagonal_scale

QUARTER_TURN = math.pi / 2
"""The angle of a path that makes draws of a standard normal independent."""
_FIRST_STEP, _MOST_STEPS = 0.7, 32
"""A target that needs more steps than this is too far from normal for paths of one length."""
_REJECTED = 0.2
"""The share of paths to be rejected. With more, walkers linger in the tails."""
_DIVERGENCE_COST = 10
"""A divergence counts as this many rejections, since it marks a part that paths cannot enter."""
_WINDOW = 3
"""Iterations between changes of the step. With all the walkers, that is two dozen paths."""
_SHARPEST_CUT = 0.5
"""Of the step in one window, since a few divergences can ask for any cut."""
PILOT_ITERATIONS = 15
"""In one stage of a pilot. With all the walkers, that finds an autocorrelation to about 0.1."""
_LEAST_STEPS = 2
"""With no jumps beside it, a path of one step is too short to cross a tail, or else too coarse."""
_CAUTION = 0.7
"""Where the map is rough, steps are this share of those that suit its centre."""
_LONGEST_ANGLE = 1.9
"""A little over a quarter turn makes up for rejections. Much more would slow a normal's tails."""
_SLOW, _LONGER, _MOST_PATHS = 0.55, 1.6, 6
"""With this autocorrelation, under a third of the draws are effective. The slowest direction is
then wider than a standard normal, so paths are made longer, and if need be there are several."""


class Paths(NamedTuple):
    """The end of a warm-up. The points are (walker, iteration, coordinate)."""

    step: float
    points: Floats


def steps_for(angle: float, step: float) -> int:
    return min(max(round(angle / step), 1), _MOST_STEPS)


def tune_paths(
    target: Transported, start: Floats, iterations: int, stream: Stream, step: float = _FIRST_STEP
) -> Paths:
    """Walk from `start`, and steer the step. The share of rejections goes as its square."""
    walkers, points = Walkers(target, start.copy(), stream), []
    for window in range(math.ceil(iterations / _WINDOW)):
        steps = steps_for(QUARTER_TURN, step)
        moves = Moves(0, None, steps, steps * step)
        visited, stats = walkers.run(moves, _WINDOW)
        rejected = 1 - stats["accepted"].mean() + (_DIVERGENCE_COST - 1) * stats["diverging"].mean()
        # Linear in the rejections, so that it is their mean that settles at the target.
        change = 0.5 * (1 - rejected / _REJECTED) / (1 + window / 2)
        step = min(step * max(math.exp(change), _SHARPEST_CUT), QUARTER_TURN)
        points.append(visited)
    return Paths(float(step), np.concatenate(points, axis=1))


def _restandardised(target: Transported, paths: Paths) -> tuple[Transported, Floats]:
    """The target with each coordinate centred and scaled anew, and the walkers' last points there.

    With the gradients' help, both are exact for a normal whatever the draws, so few are needed.
    """
    points = paths.points[:, paths.points.shape[1] // 4 :].reshape(-1, target.dim)
    gradients = target.gradients(points)[1]
    scale = diagonal_scale(points, gradients, np.ones(target.dim))
    centre = points.mean(axis=0) + np.square(scale) * gradients.mean(axis=0)
    moved = Transported(
        target.inner, target.bend, target.centre + target.scale * centre, target.scale * scale
    )
    return moved, (paths.points[:, -1] - centre) / scale


def _decorrelated(target: Transported, points: Floats, count: int) -> tuple[Transported, Floats]:
    """The target with its last `count` coordinates whitened, and the walkers' last points."""
    draws = points[:, points.shape[1] // 4 :].reshape(-1, target.dim)
    own, gradients = draws[:, -count:], target.gradients(draws)[1][:, -count:]
    root = dense_root(own, gradients, np.ones(count))
    bend = linear_map(own.mean(axis=0), np.linalg.cholesky(root @ root.T).astype(np.float64))
    last = points[:, -1].copy()
    last[:, -count:] = bend.inverse(last[:, -count:].copy())[0]
    return Transported(target, bend, np.zeros(target.dim), np.ones(target.dim)), last


def tuned_moves(
    target: Transported, start: Floats, rough: bool, scales: int, watched: int, stream: Stream
) -> tuple[Transported, Moves, Floats]:
    """The target standardised anew, moves that mix in it, and the walkers' draws by those moves.

    Args:
        rough: Whether the map of `target` is known to fit poorly.
        scales: The number of coordinates of theta, which come last.
        watched: The number of coordinates at the end that may mix slowly.
    """
    paths = tune_paths(target, start, PILOT_ITERATIONS, stream)
    target, start = _restandardised(target, paths)
    paths = tune_paths(target, start, PILOT_ITERATIONS, stream, paths.step)
    step, points = paths.step * (_CAUTION if rough else 1), paths.points
    steps = max(steps_for(QUARTER_TURN, step), _LEAST_STEPS)
    moves = Moves(0, None, steps, min(steps * step, _LONGEST_ANGLE))
    if _autocorrelation(points[..., -watched:]) > _SLOW:  # perhaps by chance, so look for longer
        points = Walkers(target, points[:, -1].copy(), stream).run(moves, 2 * PILOT_ITERATIONS)[0]
    if _autocorrelation(points[..., -watched:]) <= _SLOW:
        return target, moves, points
    if watched > scales:
        points = Walkers(target, points[:, -1].copy(), stream).run(
            _longer(paths.step), 6 * PILOT_ITERATIONS
        )[0]
        target, start = _decorrelated(target, points, watched)
        paths = tune_paths(target, start, PILOT_ITERATIONS, stream, paths.step)
        start = paths.points[:, -1].copy()
    else:
        paths = tune_paths(target, points[:, -1], 3 * PILOT_ITERATIONS, stream, paths.step)
        target, start = _restandardised(target, paths)
    moves = _longer(paths.step)
    points = Walkers(target, start, stream).run(moves, 3 * PILOT_ITERATIONS)[0]
    left = max(_autocorrelation(points[..., -watched:]), _SLOW**2)
    needed = math.log(_SLOW**2) / math.log(left) if left < 1 else _MOST_PATHS
    return target, moves._replace(paths=min(round(needed), _MOST_PATHS)), points


def _longer(step: float) -> Moves:
    steps = max(steps_for(_LONGER * QUARTER_TURN, _CAUTION * step), _LEAST_STEPS)
    return Moves(0, None, steps, steps * _CAUTION * step)


def _autocorrelation(points: Floats) -> float:
    """The largest among the coordinates, at a lag of one. Walkers that stay apart raise it."""
    changes = np.square(np.diff(points, axis=1)).mean(axis=(0, 1))
    return float(np.max(1 - changes / (2 * points.var(axis=(0, 1)))))
