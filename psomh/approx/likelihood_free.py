"""Approximate Bayesian computation: keep the prior draws whose simulations resemble the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.approx.approximator import ApproximationTask, Approximator, Estimate
from psomh.runtime import validate

_BATCH_NUMBERS, _ROUND_NUMBERS = 1 << 20, 1 << 16  # responses and statistics held in memory at once
_PILOT = 1000  # simulations, which measure a spread to a few percent
_SIMULATIONS_PER_DRAW = 100  # by default; keeping the nearest 1% is the usual choice
_MOST_BLUR = 0.25  # added noise with this share of the variance widens the posterior by about 12%


@dataclass(frozen=True, kw_only=True)
class Abc(Approximator):
    """Keeps the nearest of `simulations`; by default, one in a hundred.

    `summary` maps a response to the statistics to compare, and is the identity by default.
    """

    summary: Callable[[Floats], ArrayLike] | None = None
    simulations: int | None = None

    def __post_init__(self) -> None:
        if self.summary is not None and not callable(self.summary):
            raise TypeError(f"summary must be a function of the response, not {self.summary!r}")
        if self.simulations is not None:
            validate.integer("simulations", self.simulations)

    def _summaries(self, responses: Floats) -> Floats:
        rows = responses if self.summary is None else [self.summary(y) for y in responses]
        return np.array(rows, dtype=np.float64).reshape(len(responses), -1)

    def _simulate(self, task: ApproximationTask, points: Floats) -> Floats:
        """The statistics of a replicate at each point."""
        model, rng = task.definition, task.rng
        rows = slice(0, model.row_count())
        size = max(1, _BATCH_NUMBERS // model.observed().size)
        batches = (
            task.posterior.record(points[i : i + size], rng) for i in range(0, len(points), size)
        )
        return np.vstack([self._summaries(model.simulate(v, rows, rng)) for v in batches])

    def _scales(self, task: ApproximationTask, observed: Floats) -> Floats:
        """Each statistic's median absolute deviation under the prior, or 1 if that is zero."""
        pilot = self._simulate(task, task.posterior.sample_prior(_PILOT, task.rng))
        pilot = np.where(np.isfinite(pilot), pilot, observed)
        scales = np.median(np.abs(pilot - np.median(pilot, axis=0)), axis=0)
        return np.where(scales > 0, scales, 1)

    def run(self, task: ApproximationTask) -> Estimate:
        total = self.simulations or _SIMULATIONS_PER_DRAW * task.draws
        if total < task.draws:
            raise ValueError(f"simulations must be at least draws ({task.draws}), not {total}")
        task.posterior = task.posterior.natural()
        observed = self._summaries(task.definition.observed()[None].copy())[0]
        validate.require("summary of the data", observed, np.isfinite(observed), "be finite")
        scales, size = self._scales(task, observed), max(_PILOT, _ROUND_NUMBERS // len(observed))
        points, misses = np.empty((0, len(task.posterior.names))), np.empty((0, len(observed)))
        for done in range(0, total, size):
            fresh = task.posterior.sample_prior(min(size, total - done), task.rng)
            points = np.vstack([points, fresh])
            misses = np.vstack([misses, self._simulate(task, fresh) - observed])
            distances = np.linalg.norm(misses / scales, axis=1)
            nearest = np.sort(np.argsort(distances, kind="stable")[: task.draws])
            points, misses = points[nearest], misses[nearest]
        estimate, tolerance = Estimate(points), float(distances[nearest].max())
        blur = self._blur(task, points, misses)
        estimate.stats.update(tolerance=tolerance, simulations=total, blur=blur)
        if not blur < _MOST_BLUR:
            estimate.problems.append(
                f"The simulations that were kept miss the data by {blur:.2g} times the variance of "
                f"the model's own noise, and should by under {_MOST_BLUR}: use more simulations, "
                "or a summary with fewer statistics."
            )
        return estimate

    def _blur(self, task: ApproximationTask, points: Floats, misses: Floats) -> float:
        """ABC is exact for data with added noise. This is its variance over the model's own."""
        points = np.resize(points, (_PILOT, points.shape[1]))
        noise = np.square(self._simulate(task, points) - self._simulate(task, points)).mean(axis=0)
        added = np.square(misses).mean(axis=0)
        return float(np.where(added == 0, 0, 2 * added / noise).max())
