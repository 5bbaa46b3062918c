"""Rows on either side of a predictor's value, whose difference is a slope."""

from collections.abc import Callable

import numpy as np

from psomh._typing import Floats, Ints
from psomh.latent.rows import Rows
from psomh.models.glmm.terms.structured.processes import ProcessTerm
from psomh.results.effects.averaged_predictions import WeightedRows
from psomh.results.effects.marginal_grid import MarginalGrid
from psomh.results.effects.predictor_values import number_column
from psomh.tables.typed_column import Column

_STEP = 1e-5
"""As a share of the predictor's spread. It balances a central difference's error and rounding."""
_PROCESS_STEP = 0.01
"""As a share of a Gaussian process's length scale. It is drawn afresh at new points, with a
jitter that would swamp a smaller step."""
_SHORT_LENGTH = 0.1
"""The quantile of the length scale's draws that sets that step."""
_LEAST_SCALE = 1e-3
"""Near zero, where a log or a root bends fast, the first step follows the value itself, down to
this share of the median."""
_SHORTER, _MOST_SHORTENINGS, _BEND = 8, 8, 1e-4
"""A row's step is divided by the first, up to so many times, while doing that changes the slope
of its design by over the last share."""
_JUMP_SHARE = 0.25
"""A shortened step changes a smooth design by an eighth as much. If it still keeps over this share
of the change in the end, the design jumps or is infinitely steep."""
_ROUNDING = 1e-9
"""A change in a column that is under this share of its size says nothing of its smoothness."""
_LEAST_SPACINGS = 64
"""A step spans this many neighbouring floats, so that a shorter one still moves the value."""

_RowsAt = Callable[[Ints, Floats], Rows]
"""From some rows' places in a block and their two sides, a pair of rows for each."""


class PredictorSteps:
    """A predictor that has levels, as in C(x) or a random walk, moves to the neighbouring ones."""

    def __init__(self, grid: MarginalGrid, name: str) -> None:
        self._grid, self._name, self._moved = grid, name, False
        column = (grid.at | grid.own.columns).get(name) or grid.own.column(name)
        if column.kind != "numbers" or column.values.dtype == bool:
            raise ValueError(f"{name} is not numeric, so it has no slope. Use contrast({name!r}).")
        x = column.numbers(name)
        self._ends, self._spread = (x.min(), x.max()), x.std() or abs(x[0]) or 1.0
        self._least_scale = self._spread
        if x.min() >= 0 and x.any():
            self._least_scale = _LEAST_SCALE * min(np.median(x[x > 0]), self._spread)
        self.levels = None if grid.own.levels(name, grid.fitted) is None else np.unique(x)

    def _neighbours(self, levels: Floats, x: Floats) -> Floats:
        below, above = np.searchsorted(levels, x, "left") - 1, np.searchsorted(levels, x, "right")
        sides = levels[np.column_stack([below, above]).clip(0, len(levels) - 1)]
        if (flat := sides[:, 0] == sides[:, 1]).any():
            raise ValueError(f"{self._name} has no levels on either side of {x[flat][0]:g}")
        return sides

    def _sides(self, x: Floats, steps: Floats) -> Floats:
        """(row, 2). A step does not leave the range of the data, where a transform may end."""
        low, high = self._ends
        sides = x[:, None] + np.multiply.outer(steps, [-1, 1])
        inside = (x >= low) & (x <= high) & (low < high)
        return np.where(inside[:, None], sides.clip(low, high), sides)

    def rows(
        self, which: Ints, settings: dict[str, Column], weights: Floats, cells: Ints
    ) -> WeightedRows:
        """See `RowMaker`."""
        grid, name, every = self._grid, self._name, np.arange(len(which))
        x = (settings.get(name) or grid.base.column(name).take(which)).numbers(name)

        def changed(some: Ints, sides: Floats) -> dict[str, Column]:
            others = {key: column.take(some.repeat(2)) for key, column in settings.items()}
            return others | {name: number_column(sides.ravel())}

        def at(some: Ints, sides: Floats) -> Rows:
            return grid.rows(which[some].repeat(2), changed(some, sides))

        steps = _STEP * np.clip(x, self._least_scale, self._spread)
        if self.levels is not None:
            self._moved, sides = True, self._neighbours(self.levels, x)
            rows = at(every, sides)
        elif "gp" in grid.base.calls_along(name):
            near = self._sides(x, steps)
            own = {key: column.take(which.repeat(2)) for key, column in grid.base.columns.items()}
            steps = self._process_steps(own | changed(every, near), np.diff(near)[:, 0])
            self._moved, sides = True, self._sides(x, steps)
            rows = at(every, sides)
        else:
            sides, rows = self._where_straight(x, steps, at)
        signed = np.multiply.outer(weights / (sides[:, 1] - sides[:, 0]), [-1, 1])
        return WeightedRows(rows, signed.ravel(), cells.repeat(2), together=2)

    def _process_steps(self, pairs: dict[str, Column], widths: Floats) -> Floats:
        """Each moves a process's argument, such as log(x), by a share of its length scale."""
        grid, steps = self._grid, np.full(len(widths), _PROCESS_STEP * self._spread)
        design = grid.parts.design
        assert design is not None
        for term in (each for each in grid.fitted if isinstance(each, ProcessTerm)):
            length = np.quantile(term.scales(grid.draws)[1], _SHORT_LENGTH)
            for each in design.formula.calls[term.name].arguments:
                if self._name in each.columns:
                    places = each.evaluate(pairs, design.states).numbers(each.text)
                    with np.errstate(divide="ignore"):
                        per_unit = widths / np.abs(places[1::2] - places[::2])
                    steps = np.minimum(steps, _PROCESS_STEP * length * per_unit)
        return steps

    def _where_straight(self, x: Floats, steps: Floats, at: _RowsAt) -> tuple[Floats, Rows]:
        """The sides and their rows, with each step short enough that the design does not bend."""
        least, some = _LEAST_SPACINGS * np.spacing(np.abs(x)), np.arange(len(x))
        steps = np.maximum(steps, least)
        rows = at(some, sides := self._sides(x, steps))
        design = _design(rows)
        change, noise = design[1::2] - design[::2], _ROUNDING * np.abs(design).max(axis=0)
        self._moved |= bool(change.any())
        for attempt in range(_MOST_SHORTENINGS + 1):
            design = _design(at(some, near := self._sides(x[some], steps[some] / _SHORTER)))
            closer = design[1::2] - design[::2]
            gaps = np.abs(closer * np.diff(sides[some]) / np.diff(near) - change)
            bent = gaps > _BEND * np.abs(change) + noise
            if not bent.any() or attempt == _MOST_SHORTENINGS:
                break
            some = some[bent.any(axis=1)]
            steps[some] = np.maximum(steps[some] / _SHORTER, least[some])
            sides[some] = self._sides(x[some], steps[some])
            design = _design(at(some, sides[some]))
            change = design[1::2] - design[::2]
        if (jumps := (bent & (np.abs(closer) > _JUMP_SHARE * np.abs(change))).any(axis=1)).any():
            raise ValueError(
                f"the model jumps, or is infinitely steep, at {self._name} = "
                f"{x[some][jumps][0]:g}, so it has no slope there. Choose other values with at=, "
                f"or use contrast({self._name!r})."
            )
        return sides, at(np.arange(len(x)), sides) if attempt else rows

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
