"""Local optimisers that need the likelihood of each observation."""

from dataclasses import dataclass

import numpy as np

from psomh._core.target import Target
from psomh.optimize import differences
from psomh.optimize.local.base import Local, Path, Task, negligible
from psomh.optimize.newton import inverse_root, line_search, rounding


def _blocks(task: Task, rows: int) -> list[Target]:
    """The likelihoods of consecutive runs of `rows` observations."""
    likelihood, total = task.surface.posterior.likelihood, task.row_count()
    return [likelihood(slice(begin, min(begin + rows, total))) for begin in range(0, total, rows)]


@dataclass(frozen=True, kw_only=True)
class Bhhh(Local):
    """Newton steps in which the scores' outer products stand for the likelihood's curvature.

    Longer data are scored in `max_blocks` runs of rows; scores are additive, so that estimates the
    same information. Centring them keeps the steps long while the mode is far away.
    """

    max_blocks: int = 1000

    def path(self, task: Task) -> Path:
        surface, point = task.surface, task.start
        blocks = _blocks(task, -(-task.row_count() // self.max_blocks))
        prior = surface.posterior.prior()
        while True:
            height, slope = surface.gradient(point)
            scores = np.array([block.gradient(point)[1] for block in blocks])
            scores -= scores.mean(axis=0)
            surface.count(1)
            curvature = differences.hessian(prior.log_density, point, gradient=prior.gradient)
            root, _ = inverse_root(scores.T @ scores - curvature)
            direction = root @ (slope @ root)
            size, value = line_search(surface.value, point, height, direction, slope)
            if not value - height > rounding(height):
                return
            point = point + size * direction
            yield point


@dataclass(frozen=True, kw_only=True)
class StochasticGradient(Local):
    """Batches in random order, each coordinate's step divided by its gradient's running size.

    A pass over the data that loses is undone, and halves the step.
    """

    batch_size: int = 32
    step: float = 0.05

    def path(self, task: Task) -> Path:
        surface, best, step = task.surface, task.start, self.step
        blocks, prior = _blocks(task, self.batch_size), surface.posterior.prior()
        height, squares = surface.value(best), None
        while not negligible(step, best):
            point, moments = best, np.zeros_like(best)
            for index in task.rng.permutation(len(blocks)):
                slope = blocks[index].gradient(point)[1] + prior.gradient(point)[1] / len(blocks)
                # Scaling by the previous pass keeps each step unbiased.
                size = np.abs(slope) if squares is None else np.sqrt(squares)
                point = point + step * np.clip(slope / (size + 1e-300), -10, 10)
                moments += slope**2 / len(blocks)
            surface.count(1)
            if (value := surface.value(point)) > height:
                best, height, squares, step = point, value, moments, 1.2 * step
            else:
                squares, step = moments if squares is None else squares, step / 2
                squares = squares if np.isfinite(squares).all() else None
            yield best


METHODS = {"bhhh": Bhhh, "sgd": StochasticGradient}
ALIASES = {"stochastic-gradient": "sgd"}
