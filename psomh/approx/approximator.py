"""The contract between `approximate` and an approximation."""

import math
from dataclasses import dataclass, field

import numpy as np

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.approx.inference_task import InferenceTask
from psomh.results.quantities import Quantities
from psomh.runtime.forks import cached_property
from psomh.runtime.threads import parallel_map

_PIECE_ROWS = 256  # fixed, so that rounding does not depend on the number of threads


@dataclass(frozen=True)
class Moments:
    """A mean, and the covariance sum of weights[i] * outer(deviations[i], deviations[i])."""

    mean: Floats
    deviations: Floats
    weights: Floats

    @classmethod
    def of(cls, rows: Floats, weights: Floats | None = None) -> "Moments":
        """Of rows whose weights sum to 1, and are equal by default."""
        weights = np.full(len(rows), 1 / len(rows)) if weights is None else weights
        typical = rows[weights.argmax()]  # sums are taken from here, so a constant stays exact
        mean = typical + weights @ (rows - typical)
        return cls(mean, rows - mean, weights)

    @property
    def covariance(self) -> Floats:
        return (self.deviations.T * self.weights) @ self.deviations

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.maximum(self.weights @ np.square(self.deviations), 0))


@dataclass
class Estimate:
    """What a method found. Without `moments`, those of the draws are used."""

    points: Floats  # the draws, in the posterior's coordinates
    moments: Moments | None = None
    log_evidence: float = math.nan
    log_evidence_se: float = math.nan
    stats: dict[str, object] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


class ApproximationTask(InferenceTask):
    """One call of `approximate`."""

    @cached_property
    def stream(self) -> Stream:
        return self.seeds.child("approximate").stream()

    @property
    def rng(self) -> np.random.Generator:
        return self.stream.generator

    @cached_property
    def target(self) -> Target:
        """That of `posterior`, most accurate near the mode, unless a method sets another."""
        return self.mode.target

    def score(self, points: Floats) -> Floats:
        """The log density of each row, with every constant; -inf outside the support."""
        target = self.target
        pieces = [points[i : i + _PIECE_ROWS] for i in range(0, len(points), _PIECE_ROWS)]
        threads = 1 if target.needs_gil else self.threads
        scores = parallel_map(lambda piece, _: target.log_density(piece), pieces, threads)
        return np.fmax(np.concatenate(scores), -np.inf) + target.offset

    def weigh(self, proposal: TMixture, count: int) -> tuple[Floats, Floats]:
        """Points from `proposal`, and their log importance weights."""
        points, densities = proposal.sample(count, self.stream)
        return points, self.score(points) - densities

    def columns(self, values: Values) -> Quantities:
        """The scalar quantities of some draws, as one chain."""
        variables = self.definition.variables
        return Quantities.of({name: values[name][None] for name in variables}, variables)

    def table(self, points: Floats, rng: np.random.Generator | None) -> Floats:
        """The scalar quantities on the user's scale, a row for each point."""
        return self.columns(self.posterior.record(points, rng)).series()[:, 0].T

    def moments(self, points: Floats, weights: Floats | None = None) -> Moments:
        """On the user's scale, of points whose weights sum to 1."""
        if weights is not None:
            points, weights = points[weights != 0], weights[weights != 0]
        return Moments.of(self.table(points, self.rng), weights)


class Approximator:
    """A method's settings, as a frozen dataclass."""

    def run(self, task: ApproximationTask) -> Estimate:
        raise NotImplementedError
