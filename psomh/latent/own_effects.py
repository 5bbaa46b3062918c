"""The directions in x that change the effects of one row, and of as few others as can be."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from psomh._typing import Floats, Ints
from psomh.latent.layout import PlacedTerm
from psomh.latent.rows import Rows

_ROUNDING = 1e-7
"""A direction that moves a row by less than this share of its largest move leaves it alone."""


class Direction(NamedTuple):
    """A change in some coordinates of x, and what it adds to one predictor of some rows."""

    coordinates: Ints
    amounts: Floats
    predictor: int
    rows: Ints
    changes: Floats


class OwnEffects:
    """For the sparse `terms`. The dense terms `fixed` may move as well, where that spares rows."""

    def __init__(
        self, terms: Sequence[PlacedTerm], fixed: Sequence[PlacedTerm], rows: Rows
    ) -> None:
        self._fitted = rows.weights * rows.trials > 0
        by_predictor = {each.term.predictor: each for each in fixed}
        self._terms = [_TermEffects(t, by_predictor.get(t.term.predictor), rows) for t in terms]

    def directions(self, row: int) -> Iterator[Direction]:
        """Each lists only `row` and the fitted rows that it moves."""
        for term in self._terms:
            for each in term.directions(row):
                own = each.rows == row
                if own.any():
                    kept = own | self._fitted[each.rows]
                    yield each._replace(rows=each.rows[kept], changes=each.changes[kept])


class _TermEffects:
    def __init__(self, placed: PlacedTerm, fixed: PlacedTerm | None, rows: Rows) -> None:
        self._placed, self._rows = placed, rows.terms[placed.term.variable]
        self._steps, slots = placed.term.level_steps(), placed.term.slots(self._rows)
        ones = np.ones(len(rows))
        entries = np.concatenate([ones if s.multipliers is None else s.multipliers for s in slots])
        columns = np.concatenate([each.coordinates for each in slots])
        places = np.tile(np.arange(len(rows)), len(slots)), columns
        self._by_row = sparse.csr_array((entries, places), shape=(len(rows), placed.term.size))
        self._by_row.eliminate_zeros()
        self._by_coordinate = self._by_row.tocsc()
        self._fixed_coordinates, self._fixed_columns = np.arange(0), np.empty((len(rows), 0))
        if self._steps and fixed:
            self._fixed_coordinates = np.arange(fixed.x.start, fixed.x.stop)
            self._fixed_columns = fixed.term.dense_design(rows.terms[fixed.term.variable]).columns.T

    def directions(self, row: int) -> Iterator[Direction]:
        first, predictor = self._placed.x.start, self._placed.term.predictor
        if self._steps is None:
            for j in _line_of(self._by_row, row)[0]:
                moved, changes = _line_of(self._by_coordinate, j)
                yield Direction(np.array([first + j]), np.ones(1), predictor, moved, changes)
            return
        for step in self._steps(int(self._rows.levels[row])):
            coordinates, changes = np.flatnonzero(step), self._by_row @ step
            coordinates, amounts = first + coordinates, step[coordinates]
            least = _ROUNDING * np.abs(changes).max()
            if (undoing := self._undoing(row, changes, least)) is not None:
                coordinates = np.concatenate([coordinates, self._fixed_coordinates])
                amounts = np.concatenate([amounts, undoing])
                changes = changes + self._fixed_columns @ undoing
            moved = np.flatnonzero(np.abs(changes) > least)
            yield Direction(coordinates, amounts, predictor, moved, changes[moved])

    def _undoing(self, row: int, changes: Floats, least: float) -> Floats | None:
        """A change in the coefficients that leaves fewer rows moved, if there is one.

        Where effects sum to zero, raising one lowers the others, which the intercept can undo. On
        a map with islands, it then moves those instead.
        """
        others, moved = self._rows.levels != self._rows.levels[row], np.abs(changes) > least
        best, fewest = None, np.count_nonzero(moved)
        if not ((moved & others).any() and self._fixed_columns.size):
            return None
        for rows in (others, others & moved)[: 1 + (not moved[others].all())]:
            undoing = -np.linalg.lstsq(self._fixed_columns[rows], changes[rows], rcond=None)[0]
            count = np.count_nonzero(np.abs(changes + self._fixed_columns @ undoing) > least)
            if count < fewest:
                best, fewest = undoing, count
        return best


def _line_of(matrix: sparse.csr_array | sparse.csc_array, index: int) -> tuple[Ints, Floats]:
    """The places and entries of one row of a CSR matrix, or one column of a CSC."""
    span = slice(matrix.indptr[index], matrix.indptr[index + 1])
    return matrix.indices[span], matrix.data[span]
