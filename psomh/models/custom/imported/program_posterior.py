"""A `Program` as the algorithms see it."""

import numpy as np

from psomh._core.custom.constrained_target import ConstrainedTarget, NanCounter
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.models.custom.custom_posterior import OwnPosterior
from psomh.models.custom.imported.program_layout import ProgramLayout
from psomh.models.custom.user_functions import DensityTerm
from psomh.posterior import lacks
from psomh.runtime import validate

_SCATTER = 2.0
"""The half-width of a box around the start, where there is no prior to draw from. It is Stan's."""


class ProgramPosterior(OwnPosterior):
    """`weights` are those of `Program.likelihood`, if some rows are left out."""

    def __init__(self, layout: ProgramLayout, weights: Floats | None = None) -> None:
        self.layout, self.program, self.weights = layout, layout.program, weights
        self.nans, self.start, self.discrete = NanCounter(), layout.start, layout.space.discrete
        self.improper = next(iter(self.program.flat_priors), "")
        self.proper = layout.known_prior
        self.take_costs(density := self.program.density)
        if weights is None:
            self.target = self._target(density)
        else:
            self.target = self._target(self.program.prior(), self.program.likelihood(weights))

    def _target(self, *terms: DensityTerm) -> Target:
        return ConstrainedTarget(self.layout.space.bijector, list(terms), False, self.nans)

    @property
    def names(self) -> list[str]:
        return self.layout.coordinate_names

    def coordinates(self, name: str) -> Ints:
        spans = self.layout.coordinates
        return np.arange(len(self.start))[spans[validate.choice("a parameter's name", name, spans)]]

    def parameters_at(self, point: Floats) -> Values:
        return self.layout.parameters_at(point)

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        return self.layout.record(points)

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.layout.locate(values)

    def prior(self) -> Target:
        return self._target(self.program.prior())

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        if self.layout.prior_points is None or (points := self.layout.draw(count, rng)) is None:
            lacks("a prior that can be sampled (not flat, and not cut down by a transform)")
        return points

    def scattered(self, count: int, rng: np.random.Generator) -> Floats:
        """Fresh draws would take longer than most fits, so the layout's are used again."""
        if (pool := self.layout.prior_points) is None:
            return self.start + rng.uniform(-_SCATTER, _SCATTER, (count, len(self.start)))
        return pool[rng.choice(len(pool), count, replace=count > len(pool))]

    def likelihood(self, rows: slice) -> Target:
        """The potentials go with the first row, so that they count once among all the rows."""
        chosen = np.zeros(self.layout.row_count + 1)
        chosen[:-1][rows], chosen[-1] = 1, not rows.start
        weights = chosen if self.weights is None else chosen * self.weights
        return self._target(self.program.likelihood(weights))
