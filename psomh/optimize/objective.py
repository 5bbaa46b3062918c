"""A posterior as a search sees it: values and derivatives, counted and kept accurate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from psomh._core.swarm.search_population import SearchPopulation
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.numerics import finite_differences
from psomh.numerics.newton import Ascent, inverse_root, newton, survey
from psomh.numerics.quasi_newton import quasi_newton
from psomh.optimize.scoring import Scorer
from psomh.posterior import Posterior
from psomh.runtime.progress import Progress

_MOST_BY_VALUES = 60
"""With more coordinates than this, a Hessian is differenced from gradients, not from values."""


@dataclass(frozen=True)
class SearchStage:
    """One stage of a search."""

    name: str
    gain: float
    """The rise in log density."""
    evaluations: int
    """A value, a gradient and an analytic Hessian each count as one."""


class Objective:
    """Values leave out `target.offset`, which `recentre` changes: compare only between those."""

    def __init__(self, posterior: Posterior, scorer: Scorer, bar: Progress) -> None:
        self.posterior = posterior
        self.dim = posterior.target.dim
        self.evaluations = 0
        self.stages: list[SearchStage] = []
        self._scorer, self._bar = scorer, bar
        self._steps: Floats | None = None  # whitened by the last Hessian, if it was definite
        self._height = math.nan
        # One stage often starts where the last ended, so the latest analytic Hessian is kept.
        self._latest = posterior.start, posterior.hessian(posterior.start)

    @property
    def target(self) -> Target:
        return self._scorer.target

    @property
    def analytic(self) -> bool:
        """Whether the posterior has its own Hessian."""
        return self._latest[1] is not None

    def recentre(self, point: Floats) -> None:
        self._scorer.target = self.posterior.target.recentred(point)

    def count(self, evaluations: int) -> None:
        self.evaluations += evaluations
        self._bar.add(0)  # the bar counts stages, but should appear during a long one

    def begin(self, point: Floats) -> float:
        """Measure the first stage's gain from `point`, and return the log density there."""
        self._height = self.value(point) + self.target.offset
        return self._height

    def end_stage(self, name: str, log_density: float) -> None:
        spent = sum(stage.evaluations for stage in self.stages)
        self.stages.append(
            SearchStage(name, float(log_density - self._height), self.evaluations - spent)
        )
        self._height = log_density
        self._bar.add(1)

    def values(self, points: Floats) -> Floats:
        self.count(len(points))
        return self._scorer(points)

    def value(self, point: Floats) -> float:
        self.count(1)
        return float(self.target.log_density(point))

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        self.count(1)
        return self.target.gradient(point)

    def hessian(self, point: Floats, width: float | None = None) -> Floats:
        """`width` is the step of any differences, in standard deviations."""
        if self.analytic:
            if not np.array_equal(point, self._latest[0]):
                self.count(1)
                self._latest = point, self.posterior.hessian(point)
            return np.asarray(self._latest[1])
        by_gradients = self.gradient if self.dim > _MOST_BY_VALUES else None
        result = finite_differences.hessian(
            self.values, point, self._steps, width=width, gradient=by_gradients
        )
        root, definite = inverse_root(-result)
        width = width or finite_differences.step_width(self.value(point))
        self._steps = width * root.T if definite else None
        return result

    def _careful_gradient(self, point: Floats) -> tuple[float, Floats]:
        """The target's own gradient may be differences with steps that ignore the scale."""
        if self.analytic or self.dim > _MOST_BY_VALUES:
            return self.gradient(point)
        return finite_differences.gradient(self.values, point, self._steps)

    def survey(self, point: Floats, width: float | None = None) -> Ascent:
        """The derivatives at `point`."""
        return survey(self._careful_gradient, lambda x: self.hessian(x, width), point)

    def newton(
        self, point: Floats, tolerance: float = 1e-14, max_steps: int | None = None
    ) -> Ascent:
        self._steps = None
        return newton(
            self._careful_gradient,
            self.hessian,
            point,
            value=self.value,
            tolerance=tolerance,
            max_steps=max_steps or (200 if self.analytic else 30),
        )

    def fly(self, swarm: SearchPopulation, place: Callable[[Floats], Floats]) -> Values:
        """Run a swarm whose coordinates `place` maps to ours, and return its history."""
        while not swarm.finished:
            values = self.values(place(swarm.ask()))
            swarm.tell(np.where(values < np.inf, -values, np.inf))
        history = swarm.ledger.history(sign=-1)
        history["best"] += self.target.offset
        return history

    def variances(self, point: Floats) -> Floats:
        """A rough variance for each coordinate, from the curvature or slope along it."""
        steps = finite_differences.scaled_steps(self.values, point, width=0.1).diagonal()
        return np.minimum(10 * steps, 1e3 * (1 + np.abs(point))) ** 2

    def climb(self, point: Floats) -> tuple[Floats, Floats]:
        """A point near the closest mode, and a rough root of the covariance there."""
        if self.analytic:
            ascent = self.newton(point, tolerance=1e-4)
            return ascent.point, ascent.root
        # Curvature learnt far from the mode can stall the climb, so start afresh until none gains.
        for _ in range(8):
            guess = np.diag(self.variances(point))
            path = quasi_newton(self.value, self.gradient, point, guess)
            points, heights = zip(*islice(path, 100 + 5 * self.dim), strict=True)
            point = points[-1]
            if not heights[-1] - heights[0] > 1e-3:
                break
        return point, np.sqrt(guess)
