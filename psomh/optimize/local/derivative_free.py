"""Local optimisers that need no derivatives."""

from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats
from psomh.numerics.newton import rounding
from psomh.optimize.local.local_optimizer import Local, LocalProblem, Path, adapted, negligible
from psomh.optimize.objective import Objective


@dataclass(frozen=True, kw_only=True)
class HitAndRunSearch(Local):
    """Steps in random directions, kept only if they gain."""

    step: float = 1.0

    def path(self, task: LocalProblem) -> Path:
        point, height, step = task.start, task.surface.value(task.start), self.step
        while not negligible(step, point):
            direction = task.rng.standard_normal(len(point))
            trial = point + step * task.rng.random() * direction / np.linalg.norm(direction)
            value = task.surface.value(trial)
            step = adapted(step, value > height, target_rate=0.234)
            if value > height:
                point, height = trial, value
            yield point


@dataclass(frozen=True, kw_only=True)
class HookeJeeves(Local):
    """Moves along each axis, and then repeats the whole of a successful round."""

    step: float = 1.0

    def path(self, task: LocalProblem) -> Path:
        point, height, step = task.start, task.surface.value(task.start), self.step
        pattern = np.zeros_like(point)
        while not negligible(step, point):
            trial, value = _explore(task.surface, point + pattern, step)
            if value > height + rounding(height):
                point, height, pattern = trial, value, trial - point
            elif pattern.any():
                pattern = np.zeros_like(point)
            else:
                step /= 2
            yield point


def _explore(surface: Objective, point: Floats, step: float) -> tuple[Floats, float]:
    height = surface.value(point)
    for axis in range(len(point)):
        for move in (step, -step):
            trial = point.copy()
            trial[axis] += move
            if (value := surface.value(trial)) > height:
                point, height = trial, value
                break
    return point, height


@dataclass(frozen=True, kw_only=True)
class Soma(Local):
    """Each individual searches the line through the leader, along a random subset of the axes."""

    individuals: int = 10
    path_length: float = 3.0
    """In multiples of the distance to the leader."""
    step: float = 0.11
    perturbation: float = 0.5
    """The chance that an axis takes part in a jump."""

    def path(self, task: LocalProblem) -> Path:
        """A population that has collapsed is scattered afresh, until that no longer gains."""
        point, height, spread = task.start, task.surface.value(task.start), 1.0
        while True:
            origin, before = point, height
            crowd = point + spread * task.rng.uniform(-1, 1, (max(self.individuals, 2), len(point)))
            crowd[0] = point
            values = np.nan_to_num(task.surface.values(crowd), nan=-np.inf)
            for _ in range(50):
                self._migrate(task, crowd, values)
                point, height = crowd[values.argmax()].copy(), values.max()
                yield point
                if np.ptp(values) < 1e-3 * (height - before) + rounding(height):
                    break
            if not height - before > 1e-8:
                return
            spread = np.abs(point - origin).max()

    def _migrate(self, task: LocalProblem, crowd: Floats, values: Floats) -> None:
        leader = values.argmax()
        jumps = np.arange(self.step, max(self.path_length, 1.5 * self.step), self.step)[:, None]
        for i in np.delete(np.arange(len(crowd)), leader):
            active = task.rng.random((len(jumps), crowd.shape[1])) < self.perturbation
            trials = crowd[i] + jumps * active * (crowd[leader] - crowd[i])
            found = np.nan_to_num(task.surface.values(trials), nan=-np.inf)
            if found.max() > values[i]:
                crowd[i], values[i] = trials[found.argmax()], found.max()
