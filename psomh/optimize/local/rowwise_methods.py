"""Local optimisers that need the likelihood of each observation."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics import finite_differences
from psomh.numerics.newton import inverse_root, line_search, rounding
from psomh.optimize.local.local_optimizer import Local, LocalProblem, Path
from psomh.runtime.errors import NotApplicableError

_PATIENCE = 50
_STALL_GAIN = 1e-5


def _blocks(task: LocalProblem, rows: int) -> list[Target]:
    """The likelihoods of consecutive runs of `rows` observations."""
    if task.surface.posterior.whitened:
        raise NotApplicableError(
            "this method needs a likelihood for each observation, but under these priors the mode "
            "is sought in standardised coordinates, which mix the observations. Use the default."
        )
    likelihood, total = task.surface.posterior.likelihood, task.row_count()
    return [likelihood(slice(begin, min(begin + rows, total))) for begin in range(0, total, rows)]


@dataclass(frozen=True, kw_only=True)
class Bhhh(Local):
    """Newton steps in which the scores' outer products stand for the likelihood's curvature.

    Longer data are scored in `max_blocks` runs of rows; scores are additive, so that estimates the
    same information. Centring them keeps the steps long while the mode is far away.
    """

    max_blocks: int = 1000

    def path(self, task: LocalProblem) -> Path:
        surface, point = task.surface, task.start
        blocks = _blocks(task, -(-task.row_count() // self.max_blocks))
        prior = surface.posterior.prior()
        while True:
            height, slope = surface.gradient(point)
            scores = np.array([block.gradient(point)[1] for block in blocks])
            scores -= scores.mean(axis=0)
            surface.count(1)
            curvature = finite_differences.hessian(
                prior.log_density, point, gradient=prior.gradient
            )
            root, _ = inverse_root(scores.T @ scores - curvature)
            direction = root @ (slope @ root)
            size, value = line_search(surface.value, point, height, direction, slope)
            if not value - height > rounding(height):
                return
            point = point + size * direction
            yield point


@dataclass(frozen=True, kw_only=True)
class StochasticGradient(Local):
    """Batches in random order, each coordinate's step divided by its gradient's typical size.

    A pass over the data that loses is undone, and halves the step.
    """

    batch_size: int = 32
    step: float = 0.05

    def path(self, task: LocalProblem) -> Path:
        surface, best, step = task.surface, task.start, self.step
        blocks, prior = _blocks(task, self.batch_size), surface.posterior.prior()
        heights = deque([surface.value(best)], _PATIENCE)
        # Sizes come from before the pass, because a step's own gradient would bias it.
        _, sizes = _one_pass(blocks, prior, best, 0.0, np.ones_like(best))
        while heights[-1] - heights[0] > _STALL_GAIN or len(heights) < _PATIENCE:
            shuffled = [blocks[index] for index in task.rng.permutation(len(blocks))]
            point, new_sizes = _one_pass(shuffled, prior, best, step, sizes)
            surface.count(1)
            if (value := surface.value(point)) > heights[-1]:
                best, sizes, step = point, new_sizes, 1.2 * step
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
        point = point + step * np.clip(slope / sizes, -10, 10)
        squares += slope**2
    return point, np.sqrt(squares / len(blocks)) + 1e-300
