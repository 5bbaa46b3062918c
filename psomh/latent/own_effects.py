"""The directions in x that change one row's predictors: by its own effects, or by all of them."""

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
        self._steps, self._by_row = placed.term.level_steps(), _sparse_design(placed, rows)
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


class SharedEffects:
    """The direction of each predictor's covariance with x, under a normal approximation.

    It has the prior `precision`, and the rows' `curvatures`, which are (predictor, row).
    """

    def __init__(
        self, terms: Sequence[PlacedTerm], rows: Rows, curvatures: Floats, precision: Floats
    ) -> None:
        self._parts = []
        for predictor, curvature in enumerate(curvatures):
            if not (own := [each for each in terms if each.term.predictor == predictor]):
                continue
            coordinates = np.concatenate([np.arange(each.x.start, each.x.stop) for each in own])
            design = sparse.csr_array(sparse.hstack([_sparse_design(each, rows) for each in own]))
            whole = (design.T @ (design * curvature[:, None])).toarray()
            whole += precision[np.ix_(coordinates, coordinates)]
            scales = whole.diagonal() ** -0.5
            inverse = scales * np.linalg.pinv(scales * whole * scales[:, None], hermitian=True)
            self._parts.append((predictor, coordinates, design, inverse * scales[:, None]))

    def directions(self, row: int, moved: Ints) -> Iterator[Direction]:
        """Each lists the rows `moved`."""
        for predictor, coordinates, design, covariance in self._parts:
            used, multipliers = _line_of(design, row)
            if (amounts := covariance[:, used] @ multipliers).any():
                yield Direction(coordinates, amounts, predictor, moved, (design @ amounts)[moved])


def _sparse_design(placed: PlacedTerm, rows: Rows) -> sparse.csr_array:
    """(row, coordinate of the term)"""
    term, own = placed.term, rows.terms[placed.term.variable]
    if term.dense:
        return sparse.csr_array(term.dense_design(own).columns.T)
    slots, ones = term.slots(own), np.ones(len(rows))
    entries = np.concatenate([ones if s.multipliers is None else s.multipliers for s in slots])
    columns = np.concatenate([each.coordinates for each in slots])
    places = np.tile(np.arange(len(rows)), len(slots)), columns
    design = sparse.csr_array((entries, places), shape=(len(rows), term.size))
    design.eliminate_zeros()
    return design


def _line_of(matrix: sparse.csr_array | sparse.csc_array, index: int) -> tuple[Ints, Floats]:
    """The places and entries of one row of a CSR matrix, or one column of a CSC."""
    span = slice(matrix.indptr[index], matrix.indptr[index + 1])
    return matrix.indices[span], matrix.data[span]
