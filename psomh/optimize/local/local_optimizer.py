"""What a local optimiser is given, and what it must do."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from psomh._typing import Floats
from psomh.optimize.objective import Objective
from psomh.runtime import validate

Path = Iterator[Floats]
"""The best point after each iteration. It ends when the method has converged."""


@dataclass(frozen=True)
class LocalProblem:
    surface: Objective
    start: Floats
    rng: np.random.Generator
    max_evals: int
    row_count: Callable[[], int]
    """The model's number of observations; it raises if there is no such thing."""

    @property
    def spent(self) -> bool:
        return self.surface.evaluations >= self.max_evals


@dataclass(frozen=True, kw_only=True)
class Local:
    """A method's settings, all of which are positive numbers."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is int:
                validate.integer(field.name, value)
            else:
                validate.number(field.name, value, low=0)

    def path(self, task: LocalProblem) -> Path:
        raise NotImplementedError


def negligible(step: Floats | float, point: Floats) -> bool:
    """Whether a step is so short that the method should end. So is one of NaN."""
    return not np.any(np.abs(step) > 1e-11 * (1e-3 + np.abs(point)))


def adapted(step: float, succeeded: bool, target_rate: float) -> float:
    """A Robbins-Monro update of a step's logarithm, which settles at `target_rate` successes."""
    return step * float(np.exp(0.5 * (succeeded - target_rate)))
