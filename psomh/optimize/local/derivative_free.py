"""Local optimisers that need no derivatives."""

from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats
from psomh.numerics.newton import rounding
from psomh.optimize.local.local_optimizer import (
    LEAST_GAIN,
    LocalOptimizer,
    LocalProblem,
    Path,
    adapted,
    negligible,
)
from psomh.optimize.objective import Objective

_SUCCESS_RATE = 0.234  # the step adapts toward the best acceptance rate of a random walk
# A population is scattered afresh once its values span this share of its gain, or after so many
# rounds: it can then gain little more where it is.
_COLLAPSED, _MOST_MIGRATIONS = 1e-3, 50


@dataclass(frozen=True, kw_only=True)
class HitAndRunSearch(LocalOptimizer):
    """Steps in random directions, kept only if they gain."""

    step: float = 1.0

    def path(self, problem: LocalProblem) -> Path:
        point, height, step = problem.start, problem.objective.value(problem.start), self.step
        while not negligible(step, point):
            direction = problem.rng.standard_normal(len(point))
            trial = point + step * problem.rng.random() * direction / np.linalg.norm(direction)
            value = problem.objective.value(trial)
            step = adapted(step, value > height, _SUCCESS_RATE)
            if value > height:
                point, height = trial, value
            yield point


@dataclass(frozen=True, kw_only=True)
class HookeJeeves(LocalOptimizer):
    """Moves along each axis, and then repeats the whole of a successful round."""

    step: float = 1.0

    def path(self, problem: LocalProblem) -> Path:
        point, height, step = problem.start, problem.objective.value(problem.start), self.step
        pattern = np.zeros_like(point)
        while not negligible(step, point):
            trial, value = _explore(problem.objective, point + pattern, step)
            if value > height + rounding(height):
                point, height, pattern = trial, value, trial - point
            elif pattern.any():
                pattern = np.zeros_like(point)
            else:
                step /= 2
            yield point


def _explore(objective: Objective, point: Floats, step: float) -> tuple[Floats, float]:
    """The point and its value, after a step either way along each axis where that gains."""
    height = objective.value(point)
    for axis in range(len(point)):
        for move in (step, -step):
            trial = point.copy()
            trial[axis] += move
            if (value := objective.value(trial)) > height:
                point, height = trial, value
                break
    return point, height


@dataclass(frozen=True, kw_only=True)
class Soma(LocalOptimizer):
    """Self-organising migration: each individual moves toward the best, along random axes."""

    individuals: int = 10
    path_length: float = 3.0  # in multiples of the distance to the leader
    step: float = 0.11
    perturbation: float = 0.5  # the chance that an axis takes part in a jump

    def path(self, problem: LocalProblem) -> Path:
        """A population that has collapsed is scattered afresh, until that no longer gains."""
        point, height, spread = problem.start, problem.objective.value(problem.start), 1.0
        shape = max(self.individuals, 2), len(point)
        while True:
            origin, before = point, height
            crowd = point + spread * problem.rng.uniform(-1, 1, shape)
            crowd[0] = point
            values = np.nan_to_num(problem.objective.values(crowd), nan=-np.inf)
            for _ in range(_MOST_MIGRATIONS):
                self._migrate(problem, crowd, values)
                point, height = crowd[values.argmax()].copy(), values.max()
                yield point
                if np.ptp(values) < _COLLAPSED * (height - before) + rounding(height):
                    break
            if not height - before > LEAST_GAIN:
                return
            spread = np.abs(point - origin).max()

    def _migrate(self, problem: LocalProblem, crowd: Floats, values: Floats) -> None:
        leader = values.argmax()
        jumps = np.arange(self.step, max(self.path_length, 1.5 * self.step), self.step)[:, None]
        for i in np.delete(np.arange(len(crowd)), leader):
            active = problem.rng.random((len(jumps), crowd.shape[1])) < self.perturbation
            trials = crowd[i] + jumps * active * (crowd[leader] - crowd[i])
            found = np.nan_to_num(problem.objective.values(trials), nan=-np.inf)
            if found.max() > values[i]:
                crowd[i], values[i] = trials[found.argmax()], found.max()
