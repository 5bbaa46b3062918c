"""Local optimisers that follow the gradient of the whole posterior."""

from collections import deque
from dataclasses import dataclass
from itertools import islice

import numpy as np

from psomh.numerics.newton import equilibrated, inverse_root, line_search, rounding
from psomh.numerics.quasi_newton import dfp_update, quasi_newton
from psomh.optimize.local.local_optimizer import Local, LocalProblem, Path, adapted, negligible


@dataclass(frozen=True, kw_only=True)
class AdaptiveGradient(Local):
    """Steps along the truncated gradient, whose size grows on success and shrinks on failure."""

    step: float = 0.01
    max_gradient: float = 1000.0

    def path(self, task: LocalProblem) -> Path:
        point, step = task.start, self.step
        height, slope = task.surface.gradient(point)
        while not negligible(
            move := step * slope.clip(-self.max_gradient, self.max_gradient), point
        ):
            succeeded = task.surface.value(point + move) > height
            step = adapted(step, succeeded, target_rate=0.44)
            if succeeded:
                point = point + move
                height, slope = task.surface.gradient(point)
            yield point


@dataclass(frozen=True, kw_only=True)
class Rprop(Local):
    """Each coordinate has its own step, and uses only the sign of the gradient."""

    step: float = 0.0125
    max_step: float = 50.0

    def path(self, task: LocalProblem) -> Path:
        point, steps = task.start, np.full(len(task.start), self.step)
        signs = np.sign(task.surface.gradient(point)[1])
        while not negligible(signs * steps, point):
            value, slope = task.surface.gradient(point + signs * steps)
            if np.isfinite(value) and np.isfinite(slope).all():
                point = point + signs * steps
                agreement, signs = signs * np.sign(slope), np.sign(slope)
                steps = steps * np.select([agreement > 0, agreement < 0], [1.2, 0.5], 1.0)
                steps = np.minimum(steps, self.max_step)
            else:
                steps = steps / 2
            yield point


@dataclass(frozen=True, kw_only=True)
class SpectralGradient(Local):
    """Barzilai-Borwein steps, which need only beat the worst of the last `memory` values.

    The coordinates are unconstrained, so the method's projection leaves them as they are.
    """

    memory: int = 10

    def path(self, task: LocalProblem) -> Path:
        surface, point = task.surface, task.start
        height, slope = surface.gradient(point)
        best, incumbent, recent = height, point, deque([height], self.memory)
        length = 1 / np.abs(slope).max()
        while not negligible(move := length * slope, point):
            if not surface.value(point + move) > min(recent) + 1e-4 * (slope @ move):
                move = move * line_search(surface.value, point, height, move, slope)[0]
                if not move.any():
                    return
            point, last_slope = point + move, slope
            height, slope = surface.gradient(point)
            recent.append(height)
            curvature = move @ (last_slope - slope)
            length = move @ move / curvature if curvature > 0 else 1 / np.abs(slope).max()
            if height >= best:
                best, incumbent = height, point
            yield incumbent


class Dfp(Local):
    """Davidon-Fletcher-Powell, restarted now and then because it corrects its errors slowly."""

    def path(self, task: LocalProblem) -> Path:
        surface, point, gain = task.surface, task.start, np.inf
        while gain > 1e-9:
            guess = np.diag(surface.variances(point))
            steps = quasi_newton(surface.value, surface.gradient, point, guess, dfp_update)
            points, heights = zip(*islice(steps, 20 + 2 * len(point)), strict=True)
            point, gain = points[-1], heights[-1] - heights[0]
            yield point


class Newton(Local):
    def path(self, task: LocalProblem) -> Path:
        yield task.surface.newton(task.start, max_steps=min(task.max_evals, 500)).point


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Local):
    """Newton steps with a multiple of the curvature's diagonal added, more after each failure."""

    damping: float = 1.0

    def path(self, task: LocalProblem) -> Path:
        surface, damping = task.surface, self.damping
        here = surface.survey(task.start)
        while damping < 1e15 and here.shortfall > rounding(here.value):
            scaled, scale = equilibrated(here.precision)
            root, definite = inverse_root(scaled + damping * np.eye(len(scale)))
            trial = here.point + scale * (root @ (scale * here.gradient @ root))
            if definite and surface.value(trial) > here.value:
                here, damping = surface.survey(trial), max(damping / 5, 1e-15)
            else:
                damping *= 4
            yield here.point
