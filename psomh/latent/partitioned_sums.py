"""`Observations`, when each sum over the rows is gathered from partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psomh._core.delegated_target import DelegatedTarget
from psomh._core.latent.sparse_cholesky import CholeskyPattern
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.latent.layout import Layout
from psomh.latent.observations import Expansion, Observations, Sums
from psomh.latent.rows import Rows
from psomh.latent.sparsity import pattern_without_rows
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.glmm.families import Family
from psomh.models.glmm.partition_survey import rows_of
from psomh.runtime.seeds import idle_stream
from psomh.tables.partitions import Partitions

_PHI_NODES = 0.004 * np.sinh(np.linspace(-7, 7, 29))
"""Offsets at which the likelihood is measured in phi, closest where tall data leave it."""


def _compile(
    index: int,
    table: Any,
    design: FormulaDesign,
    family: Family,
    layout: Layout,
    pattern: CholeskyPattern,
    empty: Rows,
) -> Observations:
    rows = rows_of(index, table, design)
    return Observations(empty if rows is None else rows, family, layout, pattern)


def _call(index: int, data: Observations, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(data, *arguments)


def _totals(data: Observations) -> tuple[float, int, float, tuple[Floats, Floats]]:
    return data.cost, data.pooled_rows, data.constant, data.free_table


def _offset(data: Observations, anchor: Floats) -> float:
    return data.by_rows(anchor).offset


def _log_density(data: Observations, anchor: Floats, points: Floats) -> Floats:
    return data.by_rows(anchor).polled(points, idle_stream())


def _gradient(data: Observations, anchor: Floats, point: Floats) -> tuple[float, Floats]:
    return data.by_rows(anchor).gradient(point)


def _expand(data: Observations, point: Floats) -> tuple[float, Expansion]:
    expansion = data.expand(point, None)
    return float(expansion.by_row[0].sum()), replace(expansion, by_row=np.empty((3, 0)))


def _curvature_product(data: Observations, point: Floats, x: Floats) -> Floats:
    return data.curvature_product(point, data.expand(point, None), x)


@dataclass(frozen=True)
class _Total:
    """Sums over partitions. `values` and `gradients` are each a function and its arguments."""

    partitions: Partitions
    values: tuple[Any, ...]
    gradients: tuple[Any, ...]
    only: list[int] | None = None

    def log_density(self, points: Floats) -> Floats:
        return sum(self.partitions.map(*self.values, points, only=self.only), np.zeros(len(points)))

    def gradient(self, point: Floats) -> tuple[float, Floats]:
        parts = self.partitions.map(*self.gradients, point, only=self.only)
        return sum(part[0] for part in parts), sum((part[1] for part in parts), 0 * point)


@dataclass(frozen=True)
class _Interpolated:
    """The likelihood at the anchor as phi varies, from one pass over the data."""

    phi: Floats
    heights: Floats

    def log_density(self, points: Floats) -> Floats:
        from scipy.interpolate import make_interp_spline

        inside = (self.phi[0] <= points[:, -1]) & (points[:, -1] <= self.phi[-1])
        spline = make_interp_spline(self.phi, self.heights, k=5, check_finite=False)
        return np.where(inside, spline(points[:, -1]), -np.inf)


class PartitionedSums(Sums):
    """Rows are expanded at the anchor itself: with so many, their predictors barely spread."""

    def __init__(
        self,
        tables: Partitions,
        counts: list[int],
        design: FormulaDesign,
        empty: Rows,
        family: Family,
        layout: Layout,
    ) -> None:
        self.family, self.layout, self.remote = family, layout, tables.remote
        self.pattern = pattern_without_rows(layout, 30.0 * sum(counts))
        self._compiling = design, family, layout, self.pattern, empty
        self._tables, self._ends = tables, np.cumsum(counts)
        self._parts = tables.derived(_compile, *self._compiling)
        self._none = Observations(empty, family, layout, self.pattern)
        costs, rows, constants, free = zip(*self.each(_totals), strict=True)
        self.cost, self.pooled_rows, self.constant = sum(costs), sum(rows), sum(constants)
        self.free_table = family.merged_free_table(free)

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._parts.map(_call, function, *arguments)

    def by_rows(self, anchor: Floats) -> Target:
        total = _Total(self._parts, (_call, _log_density, anchor), (_call, _gradient, anchor))
        return DelegatedTarget(total, self.layout.dim, sum(self.each(_offset, anchor)))

    def _unscored(self, anchor: Floats) -> Any:
        self._none.free_table, self._none.constant = self.free_table, self.constant
        return self._none.by_rows(anchor)

    def in_phi(self, likelihood: Target, anchor: Floats) -> Target:
        if not isinstance(likelihood, DelegatedTarget) or not self.family.dispersion:
            return likelihood
        points = np.tile(anchor, (len(_PHI_NODES), 1))
        points[:, -1] += _PHI_NODES
        return DelegatedTarget(
            _Interpolated(points[:, -1], likelihood.log_density(points)), len(anchor), 0
        )

    def spread(self, deviations: Floats, previous: Floats | None) -> Floats:
        return np.zeros(0)

    def expand(self, point: Floats, spread: Floats | None) -> Expansion:
        weights, parts = zip(*self.each(_expand, point), strict=True)
        exponent = float(np.dot(weights, [part.exponent for part in parts]) / (sum(weights) or 1))
        drifts = [p.drift + (p.exponent - exponent) * p.score for p in parts if p.drift is not None]
        return Expansion(
            sum(part.curvature for part in parts),
            sum(part.score for part in parts),
            np.sum(drifts, axis=0) if drifts else None,
            exponent,
            parts[0].by_row,
        )

    def curvature_product(self, point: Floats, expansion: Expansion, x: Floats) -> Floats:
        return np.sum(self.each(_curvature_product, point, x), axis=0)

    def reach(self, step: Floats) -> float:
        return max(self.each(Observations.reach, step))

    def hessian(self, point: Floats) -> Floats:
        return np.sum(self.each(Observations.hessian, point), axis=0)

    def of_rows(self, rows: slice, anchor: Floats) -> Target:
        """Each partition compiles its share of the rows once, and keeps it if there is room."""
        start, stop, _ = rows.indices(int(self._ends[-1]))
        begins = np.concatenate([[0], self._ends[:-1]])
        only = np.flatnonzero((begins < stop) & (self._ends > start)).tolist()
        shares = self._tables.derived(_share, start - begins, stop - begins, *self._compiling)
        total = _Total(shares, (_call, _log_density, anchor), (_call, _gradient, anchor), only)
        return DelegatedTarget(
            total, self.layout.dim, sum(shares.map(_call, _offset, anchor, only=only))
        )


def _share(
    index: int,
    table: Any,
    starts: Any,
    stops: Any,
    design: FormulaDesign,
    family: Family,
    layout: Layout,
    pattern: CholeskyPattern,
    empty: Rows,
) -> Observations:
    rows = rows_of(index, table, design) or empty
    share = rows.take(slice(max(starts[index], 0), max(stops[index], 0)))
    return Observations(share, family, layout, pattern)
