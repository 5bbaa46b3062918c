"""Local optimisers that follow the gradient: of the posterior, or of each observation's part."""

from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics.finite_differences import hessian
from psomh.numerics.newton import equilibrated, inverse_root, line_search, newton, rounding
from psomh.numerics.quasi_newton import dfp_update
from psomh.optimize.local.local_optimizer import (
    LocalOptimizer,
    LocalProblem,
    Path,
    adapted,
    negligible,
)
from psomh.runtime.errors import NotApplicableError

_SUCCESS_RATE = 0.44  # the step adapts toward the best acceptance rate of a walk along one line
_RPROP_FACTORS = 1.2, 0.5  # the method's own, for a sign that is kept and one that changes
_ARMIJO = 1e-4  # the usual share of the promised gain that a step must deliver
_LEAST_DFP_GAIN, _MOST_NEWTON_STEPS = 1e-9, 500  # beyond these, a method is making no progress
# Damping falls and rises by unequal factors, so that it does not cycle; at its limit it is useless.
_RELAX, _STIFFEN, _MOST_DAMPING = 5, 4, 1e15
_LEAST_SHORTFALL = 1e-10  # BHHH converges only linearly, so it stops where values drown in rounding
_PATIENCE, _STALL_GAIN = 50, 1e-5  # SGD's passes are noisy, so only a long stall is an end
_GROWTH = 1.2  # of SGD's step after a gain; slower than its halving after a loss
_MOST_SLOPE = 10  # in typical sizes, so that one odd batch cannot throw SGD far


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
        steps = 20 + 2 * len(point)  # a quadratic takes one for each coordinate; allow it twice
        while gain > _LEAST_DFP_GAIN:
            guess = np.diag(objective.variances(point))
            point, gain = objective.quasi_newton(point, guess, steps, dfp_update)
            yield point


class Newton(LocalOptimizer):
    def path(self, problem: LocalProblem) -> Path:
        yield problem.objective.newton(
            problem.start, max_steps=_MOST_NEWTON_STEPS, spent=lambda: problem.spent
        ).point


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(LocalOptimizer):
    """Newton steps with a multiple of the curvature's diagonal added, more after each failure."""

    damping: float = 1.0

    def path(self, problem: LocalProblem) -> Path:
        objective, damping = problem.objective, self.damping
        here = objective.derivatives_at(problem.start)
        while damping < _MOST_DAMPING and here.shortfall > rounding(here.value):
            scaled, scale = equilibrated(here.precision)
            root, definite = inverse_root(scaled + damping * np.eye(len(scale)))
            trial = here.point + scale * (root @ (scale * here.gradient @ root))
            if definite and objective.value(trial) > here.value:
                here, damping = (
                    objective.derivatives_at(trial),
                    max(damping / _RELAX, 1 / _MOST_DAMPING),
                )
            else:
                damping *= _STIFFEN
            yield here.point


class _BudgetSpent(Exception):
    """Ends a Newton climb early, at the point that is its argument."""


def _blocks(problem: LocalProblem, rows: int) -> list[Target]:
    """The likelihoods of consecutive runs of `rows` observations."""
    if problem.objective.posterior.whitened:
        raise NotApplicableError(
            "this method needs a likelihood for each observation, but under these priors the mode "
            "is sought in standardised coordinates, which mix the observations. Use the default."
        )
    likelihood, total = problem.objective.posterior.likelihood, problem.row_count()
    return [likelihood(slice(begin, min(begin + rows, total))) for begin in range(0, total, rows)]


@dataclass(frozen=True, kw_only=True)
class Bhhh(LocalOptimizer):
    """Newton steps in which the scores' outer products stand for the likelihood's curvature.

    Longer data are scored in `max_blocks` runs of rows; scores are additive, so that estimates the
    same information. Centring them keeps the steps long while the mode is far away.
    """

    max_blocks: int = 1000

    def path(self, problem: LocalProblem) -> Path:
        objective, start = problem.objective, problem.start
        blocks = _blocks(problem, -(-problem.row_count() // self.max_blocks))
        prior = objective.posterior.prior()

        def curvature(point: Floats) -> Floats:
            if problem.spent and not np.array_equal(point, start):
                raise _BudgetSpent(point)
            scores = np.array([block.gradient(point)[1] for block in blocks])
            scores -= scores.mean(axis=0)
            objective.count(1)
            return hessian(prior.log_density, point, gradient=prior.gradient) - scores.T @ scores

        climb = partial(newton, objective.gradient, curvature, value=objective.value)
        try:
            yield climb(start, tolerance=_LEAST_SHORTFALL, max_steps=problem.max_evals).point
        except _BudgetSpent as reached:
            yield reached.args[0]


@dataclass(frozen=True, kw_only=True)
class StochasticGradient(LocalOptimizer):
    """Batches in random order, each coordinate's step divided by its gradient's typical size.

    A pass over the data that loses is undone, and halves the step.
    """

    batch_size: int = 32
    step: float = 0.05

    def path(self, problem: LocalProblem) -> Path:
        objective, best, step = problem.objective, problem.start, self.step
        blocks, prior = _blocks(problem, self.batch_size), objective.posterior.prior()
        heights = deque([objective.value(best)], _PATIENCE)
        # Sizes come from before the pass, because a step's own gradient would bias it.
        _, sizes = _one_pass(blocks, prior, best, 0.0, np.ones_like(best))
        while heights[-1] - heights[0] > _STALL_GAIN or len(heights) < _PATIENCE:
            shuffled = [blocks[index] for index in problem.rng.permutation(len(blocks))]
            point, new_sizes = _one_pass(shuffled, prior, best, step, sizes)
            objective.count(1)
            if (value := objective.value(point)) > heights[-1]:
                best, sizes, step = point, new_sizes, _GROWTH * step
            else:
                value, step = heights[-1], step / 2
            heights.append(value)
            yield best


def _one_pass(
    blocks: list[Target], prior: Target, point: Floats, step: float, sizes: Floats
) -> tuple[Floats, Floats]:
    """The point after a step for each block, and the root mean square of the gradients."""
    squares = np.zeros_like(point)
    for block in blocks:
        slope = block.gradient(point)[1] + prior.gradient(point)[1] / len(blocks)
        point = point + step * np.clip(slope / sizes, -_MOST_SLOPE, _MOST_SLOPE)
        squares += slope**2
    return point, np.sqrt(squares / len(blocks)) + 1e-300
