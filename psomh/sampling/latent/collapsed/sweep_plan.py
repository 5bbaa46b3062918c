"""Chooses the updates of a sweep from a model's structure, and tunes them from their statistics."""

import math

import numpy as np

from psomh._core.collapsed.sweep import Sweep, Update
from psomh._core.collapsed.theta_updates import CentredUpdate, ParameterUpdate
from psomh._typing import Floats
from psomh.sampling.latent.collapsed.anchor import Anchor
from psomh.sampling.latent.collapsed.fields import Field
from psomh.sampling.latent.collapsed.independent_levels import IndependentLevels
from psomh.sampling.latent.collapsed.shrunk_coefficients import shrinkage_updates
from psomh.sampling.latent.collapsed.subspace import subspace_update
from psomh.sampling.latent.collapsed.working_model import WorkingTerm

OVERRELAXED, FAR_OVERRELAXED = -0.4, -0.85
"""Overshooting a level's mean speeds up the directions in which terms trade off. The first barely
slows the effects' squares. The second slows them six times, and suits a chain that is slower."""
_TARGET_RATE = 0.75
"""Of a Hamiltonian path. A little above the optimum, since a rejection also holds theta back."""
_FIRST_ANGLE = math.pi / 4
_MANY_COLUMNS = 3
"""Dense columns for each slot. With more, the subspace costs as much as all the other updates. It
gives nearly independent draws, so half as many are enough."""
_MOST_SLICED = 2
"""With more parameters of the family, their slice steps would cost more than all other updates."""
_CLEAR_SLOPE = 2.0
"""Standard errors. A smaller slope of a departure in theta is taken for noise."""


class SweepPlan:
    """The `sweep` for one anchor. It takes over the `angles` that an earlier plan has tuned."""

    def __init__(self, anchor: Anchor, angles: dict[int, Floats] | None = None) -> None:
        self.anchor, self.angles, model = anchor, angles or {}, anchor.model
        """By term, with -1 for the shared subspace."""
        self.climbing = np.zeros(1)
        """See `ScanUpdate`."""
        self.correlation = np.array([OVERRELAXED])
        """Between a level's old and new standardised effects."""
        self.updates: list[Update] = []
        self._columns = 0
        # What can be tuned, by the column at which its update's statistics begin.
        self._angles: dict[int, Floats] = {}
        self._tilts: dict[int, Floats] = {}
        levels, fields = [], []
        for term in model.terms:
            if (level_of_row := term.level_of_row()) is not None:
                levels.append(IndependentLevels(anchor, term, level_of_row, self.correlation))
            elif term.slots or model.theta_of(term):
                fields.append(Field(anchor, term))
        self._add_levels(sorted(levels, key=lambda each: -each.count))
        for field in fields:
            self._add_field(field)
        solvers = {each.term: each.solve for each in levels}
        solvers |= {each.term: each.solve for each in fields if each.term.slots}
        angle = self.angles.setdefault(-1, np.array([_FIRST_ANGLE]))
        self._subspace = subspace_update(anchor, solvers, angle)
        if self._subspace is not None:
            self._angles[self._add(self._subspace)] = angle
        parameters = range(model.thetas - len(model.family.parameters), model.thetas)
        if left := [j for j in parameters if not any(each.moves(j) for each in self.updates)]:
            root = anchor.parameter_root() if len(left) > _MOST_SLICED else None
            self._add(ParameterUpdate(anchor.axes(left), root))
        periods = [1] * len(self.updates)
        for own in model.shrunk:
            angle = self.angles.setdefault(own.own.placed.index, np.array([_FIRST_ANGLE]))
            self._angles[self._columns] = angle
            for update, period in shrinkage_updates(anchor, own, solvers, angle, self.climbing):
                self._add(update)
                periods.append(period)
        self._periods, quadratic = np.array(periods, np.intp), model.family.quadratic
        self.sweep = Sweep(
            model.prior, anchor.likelihood, quadratic, self.updates, self._periods, model.width
        )

    @property
    def costly_subspace(self) -> bool:
        """Whether it is most of the cost of a sweep."""
        design = self.anchor.model.tabulated
        return len(design.dense) > _MANY_COLUMNS * len(design.indices)

    def ration_subspace(self, period: int) -> None:
        """Make it only once in this many sweeps."""
        if self._subspace is not None:
            self._periods[self.updates.index(self._subspace)] = period

    def _add(self, update: Update) -> int:
        self.updates.append(update)
        self._columns += update.statistics
        return self._columns - update.statistics

    def _add_levels(self, finest_first: list[IndependentLevels]) -> None:
        model = self.anchor.model
        for place, levels in enumerate(finest_first):
            for update, tilt in levels.updates(finest_first[:place]):
                self._tilts[self._add(update)] = tilt
            if not (model.family.quadratic and all(map(update.moves, model.theta_of(levels.term)))):
                self._add_centred(levels.term)

    def _add_field(self, field: Field) -> None:
        term = field.term
        if term.slots:
            angle = self.angles.setdefault(term.placed.index, np.array([_FIRST_ANGLE]))
            self._angles[self._add(field.update(angle))] = angle
        for update in field.scalings():
            self._add(update)
        if len(self.anchor.model.theta_of(term)) > min(term.placed.log_sds, 1):
            self._add_centred(term)

    def _add_centred(self, term: WorkingTerm) -> None:
        if own := self.anchor.model.theta_of(term):
            axes = self.anchor.axes(own)
            self._add(CentredUpdate(term.placed.index, len(term.lower_triangles), axes))

    @property
    def rate_columns(self) -> list[int]:
        """Of the statistics: the chances of acceptance in the updates of the effects."""
        return [*self._tilts, *self._angles]

    def tune_angles(self, statistics: Floats, gain: float) -> None:
        for column, angle in self._angles.items():
            factor = math.exp(gain * (statistics[:, column].mean() - _TARGET_RATE))
            angle[0] = min(angle[0] * factor, math.pi / 2)

    def tune_tilts(self, statistics: Floats) -> None:
        """Regress the rows' departure from their quadratics on the proposed change in theta."""
        if self.anchor.model.family.quadratic:
            return
        for column, tilt in self._tilts.items():
            own = statistics[:, column + 2 : column + 3 + len(tilt)]
            own = own[np.isfinite(own).all(axis=1)]
            moved = np.flatnonzero((own[:, 1:] != own[:1, 1:]).any(axis=0))
            if not 0 < 2 * len(moved) < len(own):
                continue
            departures, inverse = own[:, 0], np.linalg.pinv(changes := own[:, 1:][:, moved])
            slopes = inverse @ departures
            errors = np.linalg.norm(inverse * (departures - changes @ slopes), axis=1)
            tilt[moved] = slopes if (np.abs(slopes) > _CLEAR_SLOPE * errors).any() else 0
