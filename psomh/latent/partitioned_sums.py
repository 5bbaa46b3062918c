"""`RowSums`, when each sum over the rows is gathered from partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Concatenate

import numpy as np

from psomh._core.callables import DelegatedTarget
from psomh._core.latent.row_likelihood import ParameterTable, RowLikelihood
from psomh._core.latent.sparse_cholesky import CholeskyPattern
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Table
from psomh.latent.layout import Layout
from psomh.latent.observations import Arguments, Expansion, Observations, Result, RowSums
from psomh.latent.rows import Rows
from psomh.latent.sparsity import FACTOR_PASSES, pattern_without_rows
from psomh.numerics.finite_differences import taylor_terms
from psomh.runtime.seeds import idle_stream
from psomh.tables.partitions import Partitions

_FINEST_STEP, _ANGLE = 0.004, 7.0
"""The likelihood is measured where the log of a parameter has changed by step * sinh(angle).

That reaches to 2.2, with the nodes closest near zero, because many rows fix a parameter closely.
"""
_NODES, _GRID_NODES, _MOST_IN_GRID = 29, 15, 2
"""For one parameter, and for each of two: a grid's cost is the power of their number."""
_CROSS_STEP = 1e-3
"""In the logs of more parameters than that, to see how each pair interacts."""
_SPLINE_DEGREE = 5
"""High enough that second differences of the spline are smooth."""


@dataclass(frozen=True)
class _Compiler:
    """Turns a partition into `Observations`. `read(index, table)` gives its rows."""

    read: Callable[[int, Table], Rows]
    layout: Layout
    pattern: CholeskyPattern

    def whole(self, index: int, table: Table) -> Observations:
        return Observations(self.read(index, table), self.layout, self.pattern)

    def share(self, index: int, table: Table, starts: Ints, stops: Ints) -> Observations:
        rows = self.read(index, table).take(slice(max(starts[index], 0), max(stops[index], 0)))
        return Observations(rows, self.layout, self.pattern)


def _call(
    index: int, part: Observations, function: Callable[..., Result], *arguments: object
) -> Result:
    return function(part, *arguments)


def _offset(index: int, part: Observations, anchor: Floats) -> float:
    return part.by_rows(anchor).offset


def _log_density(index: int, part: Observations, anchor: Floats, points: Floats) -> Floats:
    return part.by_rows(anchor).polled(points, idle_stream())


def _gradient(
    index: int, part: Observations, anchor: Floats, point: Floats
) -> tuple[float, Floats]:
    return part.by_rows(anchor).gradient(point)


def _expand(part: Observations, point: Floats) -> Expansion:
    return replace(part.expand(point, None), by_row=None)


def _curvature_product(part: Observations, point: Floats, x: Floats) -> Floats:
    return part.curvature_product(point, part.expand(point, None), x)


@dataclass(frozen=True)
class _Total:
    """The log likelihood of all the `parts`, or of `only` some."""

    parts: Partitions
    anchor: Floats
    only: list[int] | None = None

    def target(self) -> Target:
        offset = sum(self.parts.map(_offset, self.anchor, only=self.only))
        return DelegatedTarget(self, len(self.anchor), offset)

    def log_density(self, points: Floats) -> Floats:
        each = self.parts.map(_log_density, self.anchor, points, only=self.only)
        return sum(each, np.zeros(len(points)))

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        each = self.parts.map(_gradient, self.anchor, point, only=self.only)
        return sum(value for value, _ in each), sum((slope for _, slope in each), 0 * point)


def _nodes(count: int) -> Floats:
    return _FINEST_STEP * np.sinh(np.linspace(-_ANGLE, _ANGLE, count))


class _Interpolated:
    """A likelihood as only some coordinates vary, from one pass over the data."""

    def __init__(self, likelihood: Target, anchor: Floats, varied: list[int]) -> None:
        from scipy.interpolate import NdBSpline, make_interp_spline

        count, self.varied, self.centre = len(varied), varied, anchor[varied]
        self.nodes = _nodes(_NODES if count == 1 else _GRID_NODES)
        points = np.tile(anchor, (len(self.nodes) ** count, 1))
        points[:, varied] += list(product(self.nodes, repeat=count))
        coefficients = likelihood.log_density(points).reshape([len(self.nodes)] * count)
        for _ in range(count):  # along the first axis, which then becomes the last
            line = make_interp_spline(self.nodes, coefficients, _SPLINE_DEGREE, check_finite=False)
            coefficients = np.moveaxis(line.c, 0, -1)
        self.spline = NdBSpline((line.t,) * count, coefficients, _SPLINE_DEGREE)

    def log_density(self, points: Floats) -> Floats:
        changes = points[:, self.varied] - self.centre
        inside = (np.abs(changes) <= self.nodes[-1]).all(axis=1)
        return np.where(inside, self.spline(changes), -np.inf)


class _AlongAxes:
    """The same for many coordinates: a curve along each, and a product for each pair."""

    def __init__(self, likelihood: Target, anchor: Floats, varied: list[int]) -> None:
        from scipy.interpolate import make_interp_spline

        axes, self.nodes = np.eye(len(anchor))[varied], _nodes(_NODES)
        self.height, _, local = taylor_terms(likelihood.log_density, anchor, _CROSS_STEP * axes)
        points = (anchor + self.nodes[:, None, None] * axes).reshape(-1, len(anchor))
        gains = likelihood.log_density(points).reshape(_NODES, -1) - self.height
        self.curves = make_interp_spline(self.nodes, gains, _SPLINE_DEGREE, check_finite=False)
        self.crossed = np.triu(local, 1) / _CROSS_STEP**2
        self.varied, self.centre = varied, anchor[varied]

    def log_density(self, points: Floats) -> Floats:
        changes = points[:, self.varied] - self.centre
        # Bounded changes keep the products from outgrowing the curves far from the anchor.
        bounded = np.tanh(changes)
        gains = np.einsum("ijj->i", self.curves(changes))
        gains += (bounded @ self.crossed * bounded).sum(axis=1)
        return np.where(np.abs(changes).max(axis=1) <= self.nodes[-1], self.height + gains, -np.inf)


class PartitionedSums(RowSums):
    """Rows are expanded at the anchor itself: with so many, their predictors barely spread.

    Args:
        tables: The partitions, which have `counts` rows.
        read: `read(index, table)` gives a partition's rows. It must pickle.
        empty: No rows, with every term.
    """

    def __init__(
        self, tables: Partitions, counts: list[int], read: Callable[[int, Table], Rows],
        empty: Rows, layout: Layout,
    ) -> None:  # fmt: skip
        self.layout, self.remote = layout, tables.remote
        self.pattern = pattern_without_rows(layout, FACTOR_PASSES * sum(counts))
        self._compiler = _Compiler(read, layout, self.pattern)
        self._tables, self._ends = tables, np.cumsum(counts)
        self._parts = tables.derived(self._compiler.whole)
        totals = self.each(attrgetter("cost", "pooled_rows", "constant", "table"))
        costs, rows, constants, tables_of_parts = zip(*totals, strict=True)
        self.cost, self.pooled_rows, self.constant = sum(costs), sum(rows), sum(constants)
        self.table = ParameterTable(*map(np.concatenate, zip(*tables_of_parts, strict=True)))
        self._empty = Observations(empty, layout, self.pattern)
        self._empty.table, self._empty.constant = self.table, self.constant

    def each(
        self, function: Callable[Concatenate[Observations, Arguments], Result],
        *arguments: Arguments.args, **keywords: Arguments.kwargs,
    ) -> list[Result]:  # fmt: skip
        return self._parts.map(_call, partial(function, **keywords), *arguments)

    def by_rows(self, anchor: Floats) -> Target:
        return _Total(self._parts, anchor).target()

    def of_rows(self, rows: slice, anchor: Floats) -> Target:
        """Each partition compiles its share of the rows once, and keeps it if there is room."""
        start, stop, _ = rows.indices(int(self._ends[-1]))
        begins = np.concatenate([[0], self._ends[:-1]])
        only = np.flatnonzero((begins < stop) & (self._ends > start)).tolist()
        shares = self._tables.derived(self._compiler.share, start - begins, stop - begins)
        return _Total(shares, anchor, only).target()

    def template(self, anchor: Floats) -> RowLikelihood:
        return self._empty.by_rows(anchor)

    def with_x_held(self, likelihood: Target, anchor: Floats) -> Target:
        count = len(self.layout.family.parameters)
        if not count or self.layout.family.quadratic:
            return super().with_x_held(likelihood, anchor)
        kind = _Interpolated if count <= _MOST_IN_GRID else _AlongAxes
        varied = list(range(len(anchor) - count, len(anchor)))
        return DelegatedTarget(kind(likelihood, anchor, varied), len(anchor), 0)

    def spread(self, point: Floats, deviations: Floats, previous: Floats | None) -> Floats:
        return np.zeros(0)

    def expand(self, point: Floats, spread: Floats | None) -> Expansion:
        parts = self.each(_expand, point)
        totals = np.array([part.total_curvature for part in parts])
        shares = totals @ [part.shares for part in parts] / (totals.sum() or 1)
        # Where a part's own rescaling differs from the common one, the difference is drift.
        powers = self.layout.family.noise_powers
        drifts = [p.drift + np.outer((shares - p.shares) * powers, p.score) for p in parts]
        return Expansion(
            sum(part.value for part in parts),
            np.sum([part.curvature for part in parts], axis=0),
            np.sum([part.score for part in parts], axis=0),
            np.sum(drifts, axis=0),
            shares,
            totals.sum(),
            None,
        )

    def curvature_product(self, point: Floats, expansion: Expansion, x: Floats) -> Floats:
        return np.sum(self.each(_curvature_product, point, x), axis=0)
