"""Local optimisers that need the likelihood of each observation."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics.finite_differences import hessian
from psomh.numerics.newton import newton
from psomh.optimize.local.local_optimizer import LocalOptimizer, LocalProblem, Path
from psomh.runtime.errors import NotApplicableError

_LEAST_SHORTFALL = 1e-10  # BHHH converges only linearly, so it stops where values drown in rounding
_PATIENCE, _STALL_GAIN = 50, 1e-5  # passes are noisy, so only a long run without gain is an end
_GROWTH = 1.2  # of the step after a gain; slower than its halving after a loss
_MOST_SLOPE = 10  # in typical sizes, so that one odd batch cannot throw the point far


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
        objective, spent = problem.objective, False
        blocks = _blocks(problem, -(-problem.row_count() // self.max_blocks))
        prior = objective.posterior.prior()

        def curvature(point: Floats) -> Floats:
            nonlocal spent
            spent = problem.spent and not np.array_equal(point, problem.start)
            scores = np.array([block.gradient(point)[1] for block in blocks])
            scores -= scores.mean(axis=0)
            objective.count(1)
            return hessian(prior.log_density, point, gradient=prior.gradient) - scores.T @ scores

        def value(point: Floats) -> float:
            return -np.inf if spent else objective.value(point)  # so that no further step is taken

        yield newton(
            objective.gradient, curvature, problem.start, value=value, max_steps=problem.max_evals,
            tolerance=_LEAST_SHORTFALL,
        ).point  # fmt: skip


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
