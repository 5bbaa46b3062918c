"""Local optimisers that follow the gradient of the whole posterior."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from psomh.numerics.newton import equilibrated, inverse_root, line_search, rounding
from psomh.numerics.quasi_newton import dfp_update
from psomh.optimize.local.local_optimizer import (
    LocalOptimizer,
    LocalProblem,
    Path,
    adapted,
    negligible,
)

_SUCCESS_RATE = 0.44  # the step adapts toward the best acceptance rate of a walk along one line
_RPROP_FACTORS = 1.2, 0.5  # the method's own, for a sign that is kept and one that changes
_ARMIJO = 1e-4  # the usual share of the promised gain that a step must deliver
_LEAST_DFP_GAIN, _MOST_NEWTON_STEPS = 1e-9, 500  # beyond these, a method is making no progress
# Damping falls and rises by unequal factors, so that it does not cycle; at its limit it is useless.
_RELAX, _STIFFEN, _MOST_DAMPING = 5, 4, 1e15


@dataclass(frozen=True, kw_only=True)
class AdaptiveGradient(LocalOptimizer):
    """Steps along the truncated gradient, whose size grows on success and shrinks on failure."""

    step: float = 0.01
    max_gradient: float = 1000.0

    def path(self, problem: LocalProblem) -> Path:
        point, step = problem.start, self.step
        height, slope = problem.objective.gradient(point)
        limit = self.max_gradient
        while not negligible(move := step * slope.clip(-limit, limit), point):
            succeeded = problem.objective.value(point + move) > height
            step = adapted(step, succeeded, _SUCCESS_RATE)
            if succeeded:
                point = point + move
                height, slope = problem.objective.gradient(point)
            yield point


@dataclass(frozen=True, kw_only=True)
class Rprop(LocalOptimizer):
    """Each coordinate has its own step, and uses only the sign of the gradient."""

    step: float = 0.0125
    max_step: float = 50.0

    def path(self, problem: LocalProblem) -> Path:
        point, steps = problem.start, np.full(len(problem.start), self.step)
        signs = np.sign(problem.objective.gradient(point)[1])
        while not negligible(signs * steps, point):
            value, slope = problem.objective.gradient(point + signs * steps)
            if np.isfinite(value) and np.isfinite(slope).all():
                point = point + signs * steps
                agreement, signs = signs * np.sign(slope), np.sign(slope)
                steps = steps * np.select([agreement > 0, agreement < 0], _RPROP_FACTORS, 1.0)
                steps = np.minimum(steps, self.max_step)
            else:
                steps = steps / 2
            yield point


@dataclass(frozen=True, kw_only=True)
class SpectralGradient(LocalOptimizer):
    """Barzilai-Borwein steps, which need only beat the worst of the last `memory` values.

    The coordinates are unconstrained, so the method's projection leaves them as they are.
    """

    memory: int = 10

    def path(self, problem: LocalProblem) -> Path:
        objective, point = problem.objective, problem.start
        height, slope = objective.gradient(point)
        best, incumbent, recent = height, point, deque([height], self.memory)
        length = 1 / np.abs(slope).max()
        while not negligible(move := length * slope, point):
            if not objective.value(point + move) > min(recent) + _ARMIJO * (slope @ move):
                move = move * line_search(objective.value, point, height, move, slope)[0]
                if not move.any():
                    return
            point, last_slope = point + move, slope
            height, slope = objective.gradient(point)
            recent.append(height)
            curvature = move @ (last_slope - slope)
            length = move @ move / curvature if curvature > 0 else 1 / np.abs(slope).max()
            if height >= best:
                best, incumbent = height, point
            yield incumbent


class Dfp(LocalOptimizer):
    """Davidon-Fletcher-Powell, restarted now and then because it corrects its errors slowly."""

    def path(self, problem: LocalProblem) -> Path:
        objective, point, gain = problem.objective, problem.start, np.inf
        while gain > _LEAST_DFP_GAIN:
            guess = np.diag(objective.variances(point))
            point, gain = objective.quasi_newton(point, guess, 20 + 2 * len(point), dfp_update)
            yield point


class Newton(LocalOptimizer):
    def path(self, problem: LocalProblem) -> Path:
        steps = min(problem.max_evals, _MOST_NEWTON_STEPS)
        yield problem.objective.newton(problem.start, max_steps=steps).point


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(LocalOptimizer):
    """Newton steps with a multiple of the curvature's diagonal added, more after each failure."""

    damping: float = 1.0

    def path(self, problem: LocalProblem) -> Path:
        objective, damping = problem.objective, self.damping
        here = objective.survey(problem.start)
        while damping < _MOST_DAMPING and here.shortfall > rounding(here.value):
            scaled, scale = equilibrated(here.precision)
            root, definite = inverse_root(scaled + damping * np.eye(len(scale)))
            trial = here.point + scale * (root @ (scale * here.gradient @ root))
            if definite and objective.value(trial) > here.value:
                here, damping = objective.survey(trial), max(damping / _RELAX, 1 / _MOST_DAMPING)
            else:
                damping *= _STIFFEN
            yield here.point
