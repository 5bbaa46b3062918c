"""A mixed model laid out for sweeps: every term in its sparsest form, and the rows interleaved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.precisions import Hyperprior
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.observations import Observations
from psomh.latent.scale_mixtures import ScaleMixtureTerm, placed_mixtures
from psomh.latent.term import DesignSlot, SparseMatrix
from psomh.runtime.forks import cached_property
from psomh.sampling.latent.collapsed.repeated_rows import kinds
from psomh.sampling.latent.collapsed.working_shrinkage import WorkingShrinkage

_LEAST_COLUMNS, _LEAST_REPEATS = 6, 4
"""One look-up costs about as much as a few dense columns, and its table must be short."""
_STREAMS = 8
"""Sums by level wait on memory when neighbouring rows share a level, as in sorted data. So rows are
dealt from this many stretches in turn, which is about the additions that a processor overlaps."""


def _interleaved(count: int) -> Ints:
    return np.argsort(np.arange(count) % max(-(-count // _STREAMS), 1), kind="stable")


@dataclass(frozen=True, eq=False)
class WorkingTerm:
    """A term's place among the working coordinates. All else counts from the start of its own."""

    placed: PlacedTerm
    x: slice
    matrices: slice
    """Its share of the prior's matrices, which are `lower_triangles`."""
    lower_triangles: list[SparseMatrix]
    slots: list[DesignSlot]
    columns: sparse.csr_array | Floats
    """Its design, (row, coordinate)."""
    basis: sparse.csr_array | None
    zero_sums: list[Ints]
    """These two are those of its `LevelForm`, if it has one."""

    @property
    def size(self) -> int:
        return self.x.stop - self.x.start

    @property
    def predictor(self) -> int:
        return self.placed.term.predictor

    @cached_property
    def symmetric_matrices(self) -> list[sparse.csr_array]:
        shape = self.size, self.size
        lower = [sparse.csr_array((v, (i, j)), shape=shape) for i, j, v in self.lower_triangles]
        return [(each + sparse.tril(each, -1).T).tocsr() for each in lower]

    def level_of_row(self) -> Ints | None:
        """Each row's level, if the levels are independent and no row involves two of them."""
        term = self.placed.term
        if term.dense or not term.independent_width or self.basis is not None:
            return None
        levels = self.slots[0].coordinates // term.columns
        in_order = len(self.slots) == term.columns and all(
            np.array_equal(slot.coordinates, levels * term.columns + j)
            for j, slot in enumerate(self.slots)
        )
        return levels.astype(np.intc) if in_order else None

    def multipliers(self) -> Floats:
        """(slot, row)"""
        ones = np.ones(self.columns.shape[0])
        return np.array([ones if s.multipliers is None else s.multipliers for s in self.slots])

    def own_design(self, predictors: int) -> DesignMatrix:
        """In a family with this many `predictors`."""
        dense = np.empty((0, self.columns.shape[0])) if self.slots else self.columns.T
        starts = len(dense) * (np.arange(predictors + 1) > self.predictor)
        return _design(self.size, dense, starts, [(0, self.predictor, s) for s in self.slots])


class WorkingModel:
    """Its points are those of the `Layout`, except that terms with a `LevelForm` are in that.

    Coefficients under scale mixtures are no part of `data`. They follow theta, with their scales.
    `whole` is the layout that has them.
    """

    def __init__(self, data: Observations, whole: Layout) -> None:
        layout, self.data, self.family = data.layout, data, data.layout.family
        order = _interleaved(data.pooled_rows)
        self.order = order[np.argsort(data.statistics[0, order], kind="stable")]
        """Of the data's pooled rows. Runs of equal weight are kept, since kernels like them."""
        dense = np.ascontiguousarray(data.design.dense[:, self.order])
        self.terms: list[WorkingTerm] = []
        self.latent = matrices = 0
        for placed in layout.placed:
            self.terms.append(term := self._term(placed, dense, matrices))
            self.latent, matrices = term.x.stop, term.matrices.stop
        slots = [(t.x.start, t.predictor, slot) for t in self.terms for slot in t.slots]
        self.design = _design(self.latent, dense, data.design.column_starts, slots)
        self.tabulated, self.table = self.design, np.empty((len(dense), 0))
        """The design with its dense columns as one slot, if their rows repeat as those of factors
        do. That slot's coordinates follow x, and hold the dense coordinates times `table`."""
        if len(dense) >= _LEAST_COLUMNS and len(self.family.predictors) == 1:
            first, kind = kinds(dense.T)
            if _LEAST_REPEATS * len(first) <= len(kind):
                self.table = dense[:, first]
                every = [(self.latent, 0, DesignSlot(kind, None)), *slots]
                self.tabulated = _design(
                    self.latent + len(first), dense[:0], np.zeros(2, int), every
                )
        self.prior = LatentPrior(
            self.latent,
            [term.placed.precision() for term in self.terms],
            [m.shifted(term.x.start) for term in self.terms for m in term.lower_triangles],
            [Hyperprior(form) for form in layout.hyperpriors],
            0.0,
        )
        self.thetas = layout.dim - layout.latent
        self.parameters = slice(self.prior.dim - len(self.family.parameters), self.prior.dim)
        self.grams: dict[tuple[WorkingTerm, WorkingTerm], sparse.csr_array] = {}
        """Those of `Anchor.gram`, for a quadratic family, where they are the same at any anchor."""
        self.whole, self.theta = whole, slice(self.latent, self.prior.dim)
        self.shrunk: list[WorkingShrinkage] = []
        self.width = self.prior.dim
        """The number of coordinates in a point."""
        for own in placed_mixtures(whole):
            columns = own.term.shrunk_columns(data.term_rows(own.term.variable).take(self.order))
            self.shrunk.append(WorkingShrinkage(own, self.width, columns))
            self.width = self.shrunk[-1].shared.stop

    def _term(self, placed: PlacedTerm, dense: Floats, first_matrix: int) -> WorkingTerm:
        term, columns = placed.term, dense[placed.x].T
        zero_sums: list[Ints] = []
        basis, slots, lower = None, [], cast(list[SparseMatrix], list(term.matrices()))
        if not term.dense:
            rows = self.data.term_rows(term.variable).take(self.order)
            if (form := term.level_form(rows)) is None:
                slots = term.slots(rows)
            else:
                basis, slots, lower, zero_sums = form
                lower = [_for_products(matrix) for matrix in lower]
        size = term.size if basis is None else basis.shape[0]
        return WorkingTerm(
            placed, slice(self.latent, self.latent + size),
            slice(first_matrix, first_matrix + len(lower)), lower, slots,
            _sparse_columns(slots, size) if slots else columns, basis, zero_sums,
        )  # fmt: skip

    @property
    def has_residual_sd(self) -> bool:
        """Whether the family is quadratic, and its sd is free. That is then the end of theta."""
        return self.family.quadratic and bool(self.family.parameters)

    def theta_of(self, term: WorkingTerm) -> list[int]:
        """The term's coordinates, counted within theta."""
        theta, latent = term.placed.theta, self.data.layout.latent
        return list(range(theta.start - latent, theta.stop - latent))

    def predictors(self, point: Floats) -> Floats:
        """Less the offsets, (predictor, row)."""
        result = self.design.product(point[: self.latent])
        for each in self.shrunk:
            result[each.term.predictor] += point[each.coefficients] @ each.columns
        return result

    def likelihood(self, anchor: Floats) -> RowLikelihood:
        x, data = anchor[: self.latent].copy(), self.data
        base = data.offset[:, self.order] + self.predictors(anchor)
        kernel = self.family.kernel(data.statistics[:, self.order], base)
        count = len(self.family.parameters)
        return RowLikelihood(self.prior.dim, self.design, kernel, x, count, data.table, 0.0)

    def coordinates(self, layout: Layout) -> "WorkingCoordinates":
        """For the `whole` layout, or for a stand-in's."""
        pieces, shrunk = [], {each.own.placed.index: each for each in self.shrunk}
        for term, placed in zip(self.terms, layout.placed, strict=True):
            if not isinstance(own := placed.term, ScaleMixtureTerm):
                theta = self.latent + np.array(self.theta_of(term), np.intp)
                pieces += [_Piece(placed.x, term.x, term.basis), _Piece(placed.theta, theta)]
                continue
            each, first = shrunk[placed.index], placed.x.start + own.normal_size
            pieces += [
                _Piece(slice(placed.x.start, first), term.x.start + np.arange(own.normal_size)),
                _Piece(slice(first, first + len(own.kept)), each.coefficients.start + own.kept),
                _Piece(placed.theta, each.shared.start + np.arange(len(own.hyperpriors()))),
            ]
        pieces.append(_Piece(layout.parameters, self.parameters))
        same = not self.shrunk and all(term.basis is None for term in self.terms)
        return WorkingCoordinates(pieces, self.width, same)

    def point_from(self, layout: Layout, point: Floats) -> Floats:
        """From one in a stand-in's `layout`, which has no scales for the shrunk coefficients."""
        result = self.coordinates(layout).from_layout(point)
        for each in self.shrunk:
            each.start_scales(result)
        return result


class _Piece(NamedTuple):
    """A place in the layout, a place in the working model, and any basis between them."""

    at: slice
    working: slice | Ints
    basis: sparse.csr_array | None = None


@dataclass(frozen=True)
class WorkingCoordinates:
    """Carries points between a layout and its working model, without holding on to either."""

    pieces: list[_Piece]
    width: int
    same: bool
    """Whether the points are the same in both."""

    def from_layout(self, point: Floats) -> Floats:
        """With zeros for what the layout lacks."""
        result = np.zeros(self.width)
        for at, working, basis in self.pieces:
            result[working] = point[at] if basis is None else basis @ point[at]
        return result

    def to_layout(self, points: Floats) -> Floats:
        """A point in each row."""
        if self.same:
            return points
        result = np.empty((len(points), self.pieces[-1].at.stop))
        for at, working, basis in self.pieces:
            result[:, at] = points[:, working] if basis is None else points[:, working] @ basis
        return result


def _for_products(matrix: SparseMatrix) -> SparseMatrix:
    """Its entries interleaved, and the diagonal first so that a test for it is predictable."""
    order = _interleaved(len(matrix.values))
    order = order[np.argsort((matrix.rows != matrix.columns)[order], kind="stable")]
    return SparseMatrix(matrix.rows[order], matrix.columns[order], matrix.values[order])


def _sparse_columns(slots: list[DesignSlot], size: int) -> sparse.csr_array:
    rows = len(slots[0].coordinates)
    values = [np.ones(rows) if slot.multipliers is None else slot.multipliers for slot in slots]
    coordinates = np.column_stack([slot.coordinates for slot in slots])
    starts = len(slots) * np.arange(rows + 1)
    return sparse.csr_array(
        (np.column_stack(values).ravel(), coordinates.ravel(), starts), shape=(rows, size)
    )


def _design(
    dim: int, dense: Floats, column_starts: Ints, slots: Sequence[tuple[int, int, DesignSlot]]
) -> DesignMatrix:
    """Each of the `slots` comes with its term's first coordinate, and its predictor."""
    slots, rows = sorted(slots, key=lambda each: each[2].multipliers is not None), dense.shape[1]
    indices = [first + slot.coordinates for first, _, slot in slots]
    values = [slot.multipliers for *_, slot in slots if slot.multipliers is not None]
    return DesignMatrix(
        dim, dense, np.reshape(indices, (len(indices), rows)),
        np.reshape(values, (len(values), rows)), column_starts, [k for _, k, _ in slots],
    )  # fmt: skip
