"""A posterior as a search sees it: values and derivatives, counted and kept accurate."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from psomh._core.swarm.search_population import SearchPopulation
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.numerics import finite_differences
from psomh.numerics.newton import DenseQuadratic, derivatives_at, inverse_root, newton
from psomh.numerics.quasi_newton import Update, bfgs_update, quasi_newton
from psomh.optimize.scoring import Scorer
from psomh.posterior import Posterior
from psomh.runtime.progress import Progress

_MOST_BY_VALUES = 60  # coordinates; beyond, dim² values cost more than a Hessian from gradients
_NEWTON_STEPS, _DIFFERENCED_STEPS = 200, 30  # fewer where each Hessian is costly
ROUGH_GAIN = 1e-3  # in log density; a rough search leaves smaller gains to Newton's method


@dataclass(frozen=True)
class SearchStage:
    """One stage of the search for a mode.

    Attributes:
        name: The method or the step, such as "newton", "swarm" or "polish".
        gain: The rise in log density.
        evaluations: A value, a gradient and an analytic Hessian each count as one.
    """

    name: str
    gain: float
    evaluations: int


class Objective:
    """Values leave out `target.offset`, so those before and after `recentre` do not compare."""

    def __init__(self, posterior: Posterior, start: Floats, scorer: Scorer, bar: Progress) -> None:
        self.posterior = posterior
        self.dim = posterior.target.dim
        self.evaluations = 0
        self.stages: list[SearchStage] = []
        self.history: Values | None = None  # of the last swarm
        self._scorer, self._bar = scorer, bar
        self._steps: Floats | None = None  # whitened by the last Hessian, if it was definite
        # The target's own differences take steps that are too short for a noisy density.
        self._rough_differences = bool(posterior.noise(1.0)) and not posterior.has_gradient
        self._axis_steps: Floats | None = None
        # One stage often starts where the last ended, so the latest analytic Hessian is kept.
        self._latest = posterior.start, posterior.hessian(posterior.start)
        self.height = self.value(start) + self.target.offset  # where the last stage ended

    @property
    def target(self) -> Target:
        return self._scorer.target

    @property
    def analytic(self) -> bool:
        """Whether the posterior has its own Hessian."""
        return self._latest[1] is not None

    @property
    def _trusts_gradient(self) -> bool:
        """Whether `gradient` is exact, or else is the cheaper road to a Hessian."""
        return self.analytic or self.posterior.has_gradient or self.dim > _MOST_BY_VALUES

    def recentre(self, point: Floats) -> None:
        self._scorer.target = self.posterior.target.recentred(point)

    def count(self, evaluations: int) -> None:
        self.evaluations += evaluations
        self._bar.add(0)  # the bar counts stages, but should appear during a long one

    def end_stage(self, name: str, log_density: float) -> None:
        spent = sum(stage.evaluations for stage in self.stages)
        self.stages.append(
            SearchStage(name, float(log_density - self.height), self.evaluations - spent)
        )
        self.height = log_density
        self._bar.add(1)

    def end_climb(self, name: str, point: Floats) -> None:
        """End a stage that may have moved far, and so score accurately around its end."""
        self.recentre(point)
        self.end_stage(name, self.value(point) + self.target.offset)

    def values(self, points: Floats) -> Floats:
        self.count(len(points))
        return self._scorer(points)

    def value(self, point: Floats) -> float:
        self.count(1)
        return float(self.target.log_density(point))

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        if self._rough_differences:
            width = self.step_width(self.value(point))
            self._axis_steps = finite_differences.scaled_steps(
                self.values, point, self._axis_steps, width
            )
            return finite_differences.gradient(self.values, point, self._axis_steps)
        self.count(1)
        return self.target.gradient(point)

    def step_width(self, value: float) -> float:
        return finite_differences.step_width(value, self.posterior.noise(value))

    def hessian(self, point: Floats, width: float | None = None) -> Floats:
        """`width` is the step of any differences, in standard deviations."""
        if self.analytic:
            if not np.array_equal(point, self._latest[0]):
                self.count(1)
                self._latest = point, self.posterior.hessian(point)
            return np.asarray(self._latest[1])
        by_gradients = self.gradient if self._trusts_gradient else None
        width = width or self.step_width(self.value(point))
        result = finite_differences.hessian(
            self.values, point, self._steps, width=width, gradient=by_gradients
        )
        root, definite = inverse_root(-result)
        self._steps = width * root.T if definite else None
        return result

    def _careful_gradient(self, point: Floats) -> tuple[float, Floats]:
        """Differences of our own, since the target's may use steps that ignore the scale."""
        if self._trusts_gradient or (self._rough_differences and self._steps is None):
            return self.gradient(point)
        return finite_differences.gradient(self.values, point, self._steps)

    def derivatives_at(self, point: Floats, width: float | None = None) -> DenseQuadratic:
        """The derivatives at `point`."""
        return derivatives_at(self._careful_gradient, lambda x: self.hessian(x, width), point)

    def newton(
        self, point: Floats, tolerance: float = 1e-14, max_steps: int | None = None,
        spent: Callable[[], bool] | None = None,
    ) -> DenseQuadratic:  # fmt: skip
        self._steps = None
        return newton(
            self._careful_gradient,
            self.hessian,
            point,
            value=self.value,
            tolerance=tolerance,
            max_steps=max_steps or (_NEWTON_STEPS if self.analytic else _DIFFERENCED_STEPS),
            spent=spent,
        )

    def run_swarm(self, swarm: SearchPopulation, place: Callable[[Floats], Floats]) -> None:
        """Run a swarm whose coordinates `place` maps to ours, and keep its history."""
        while not swarm.finished:
            values = self.values(place(swarm.ask()))
            swarm.tell(np.where(values < np.inf, -values, np.inf))
        self.history = swarm.record.history(sign=-1)
        self.history["best"] += self.target.offset

    def variances(self, point: Floats) -> Floats:
        """A rough variance for each coordinate, capped for one along which the density is flat."""
        width = max(0.1, self.step_width(self.height)) if self.posterior.noise(1.0) else 0.1
        steps = finite_differences.scaled_steps(self.values, point, width=width).diagonal()
        return np.minimum(steps / width, 1e3 * (1 + np.abs(point))) ** 2

    def quasi_newton(
        self, point: Floats, inverse: Floats, steps: int, update: Update = bfgs_update
    ) -> tuple[Floats, float]:
        """The point after at most `steps`, and the gain. `inverse` guesses the covariance."""
        path = quasi_newton(self.value, self.gradient, point, inverse, update)
        points, heights = zip(*islice(path, steps), strict=True)
        return points[-1], heights[-1] - heights[0]
