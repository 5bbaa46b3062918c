"""Rows on either side of a predictor's value, whose difference is a slope."""

import numpy as np

from psomh._typing import Floats, Ints
from psomh.latent.rows import Rows
from psomh.results.effects.averaged_predictions import WeightedRows
from psomh.results.effects.marginal_grid import MarginalGrid
from psomh.results.effects.predictor_values import number_column
from psomh.tables.typed_column import Column

_STEP = 1e-5
"""As a share of the predictor's spread. It balances a central difference's error and rounding."""
_PROCESS_STEP = 0.01
"""A Gaussian process is drawn afresh at new points, with a jitter that would swamp a small step."""
_LEAST_SCALE = 1e-3
"""Near zero, where a log or a root bends fast, the step shrinks down to this share of itself."""
_SHORTER, _JUMP_SHARE = 8, 0.25
"""A step this many times shorter changes a smooth design by an eighth as much. If it keeps over
this share of the change, the design jumps or is infinitely steep."""
_ROUNDING = 1e-7
"""A change in a column that is under this share of its size says nothing of its smoothness."""


class PredictorSteps:
    """A predictor that has levels, as in C(x) or a random walk, moves to the neighbouring ones."""

    def __init__(self, grid: MarginalGrid, name: str) -> None:
        self._grid, self._name, self._moved = grid, name, False
        column = (grid.at | grid.own.columns).get(name) or grid.own.column(name)
        if column.kind != "numbers" or column.values.dtype == bool:
            raise ValueError(f"{name} is not numeric, so it has no slope. Use contrast({name!r}).")
        x = column.numbers(name)
        self._ends, self._spread = (x.min(), x.max()), x.std() or abs(x[0]) or 1.0
        self._step = _PROCESS_STEP if "gp" in grid.base.calls_along(name) else _STEP
        self.levels = None if grid.own.levels(name, grid.terms) is None else np.unique(x)

    def _sides(self, x: Floats, shrink: float) -> Floats:
        """(row, 2). A step does not leave the range of the data, where a transform may end."""
        if self.levels is not None:
            below = np.searchsorted(self.levels, x, "left") - 1
            above = np.searchsorted(self.levels, x, "right")
            sides = self.levels[np.column_stack([below, above]).clip(0, len(self.levels) - 1)]
            if (flat := sides[:, 0] == sides[:, 1]).any():
                raise ValueError(f"{self._name} has no levels on either side of {x[flat][0]:g}")
            return sides
        low, high = self._ends
        shrinks = low >= 0 and self._step == _STEP
        scale = np.clip(x, _LEAST_SCALE * self._spread, self._spread) if shrinks else self._spread
        sides = x[:, None] + np.multiply.outer(self._step * scale / shrink, [-1, 1])
        inside = (x >= low) & (x <= high) & (low < high)
        return np.where(inside[:, None], sides.clip(low, high), sides)

    def rows(
        self, which: Ints, settings: dict[str, Column], weights: Floats, cells: Ints
    ) -> WeightedRows:
        """See `RowMaker`."""
        grid, name = self._grid, self._name
        x = (settings.get(name) or grid.base.column(name).take(which)).numbers(name)
        twice = np.repeat(np.arange(len(which)), 2)
        others = {key: column.take(twice) for key, column in settings.items()}

        def at(sides: Floats) -> Rows:
            return grid.base.rows(
                which[twice], others | {name: number_column(sides.ravel())}, grid.terms
            )

        rows = at(sides := self._sides(x, 1))
        design = _design(rows)
        change = np.abs(design[1::2] - design[::2])
        self._moved |= bool(change.any()) or self.levels is not None or self._step != _STEP
        if self.levels is None and self._step == _STEP:
            closer = _design(at(self._sides(x, _SHORTER)))
            stays = np.abs(closer[1::2] - closer[::2]) > _JUMP_SHARE * change
            if (
                jumps := (stays & (change > _ROUNDING * np.abs(design).max(axis=0))).any(axis=1)
            ).any():
                raise ValueError(
                    f"the model jumps, or is infinitely steep, at {name} = {x[jumps][0]:g}, so it "
                    f"has no slope there. Choose other values with at=, or use contrast({name!r})."
                )
        signed = np.multiply.outer(weights / (sides[:, 1] - sides[:, 0]), [-1, 1])
        return WeightedRows(rows, signed.ravel(), cells[twice], together=2)

    def require_movement(self) -> None:
        """A predictor that enters only through steps, as in I(x > 3), would get a slope of zero."""
        if not self._moved and not self._grid.at:
            raise ValueError(
                f"a small change in {self._name} changes no prediction, so it has no slope to "
                f"speak of. Use contrast({self._name!r})."
            )


def _design(rows: Rows) -> Floats:
    """All the numbers that a row's prediction depends on, besides its levels."""
    terms = [each.values for each in rows.terms.values() if each.values is not None]
    bounds = [np.nan_to_num(x, posinf=0, neginf=0) for x in rows.additions.values()]
    return np.column_stack([rows.offset, *terms, *bounds])
