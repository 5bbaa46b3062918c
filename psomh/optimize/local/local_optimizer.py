"""What a local optimiser is given, and what it must do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from psomh._typing import Floats
from psomh.optimize.objective import Objective
from psomh.runtime import validate

Path = Iterator[Floats]
"""The best point after each iteration. It ends when the method has converged."""

LEAST_GAIN = 1e-8  # in log density; a method that restarts ends when a whole run gains no more
_LEAST_STEP, _LEAST_SCALE = 1e-11, 1e-3  # relative to a coordinate; and the scale of one near 0
_ADAPTATION = 0.5  # it does not decay, since a step must go on shrinking toward the mode


@dataclass(frozen=True)
class LocalProblem:
    objective: Objective
    start: Floats
    rng: np.random.Generator
    max_evals: int
    row_count: Callable[[], int]  # the number of observations; it raises if the model has none

    @property
    def spent(self) -> bool:
        return self.objective.evaluations >= self.max_evals


@dataclass(frozen=True, kw_only=True)
class LocalOptimizer:
    """A method's settings, all of which are positive numbers. docs/optimisation.md lists them."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is int:
                validate.integer(field.name, value)
            else:
                validate.number(field.name, value, low=0)

    def path(self, problem: LocalProblem) -> Path:
        raise NotImplementedError


def negligible(step: Floats | float, point: Floats) -> bool:
    """Whether a step is NaN, or so short that the method should end."""
    return not np.any(np.abs(step) > _LEAST_STEP * (_LEAST_SCALE + np.abs(point)))


def adapted(step: float, succeeded: bool, target_rate: float) -> float:
    """A Robbins-Monro update of a step's logarithm, which settles at `target_rate` successes."""
    return step * float(np.exp(_ADAPTATION * (succeeded - target_rate)))
