"""A model's rows in compiled form: their likelihood, and the quadratics that stand in for it."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np

from psomh._core.latent.family_kernel import FamilyKernel, RowDerivatives
from psomh._core.latent.row_likelihood import GramLikelihood, ParameterTable, RowLikelihood
from psomh._core.latent.sparse_cholesky import CholeskyPattern
from psomh._core.latent.theta_marginal import HeldLikelihood
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.latent.design import design_matrix
from psomh.latent.layout import Layout
from psomh.latent.pooling import cells
from psomh.latent.row_averages import averaged, with_matched_curvature
from psomh.latent.rows import Rows, TermRows
from psomh.latent.sparsity import choose_pattern, dense_pattern, factor_budget
from psomh.runtime.forks import cached_property
from psomh.runtime.state_pickling import without_cache

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WIDEST_SPREAD = 4.0
"""Five Gauss-Hermite nodes can average a link's curvature over a predictor's sd of up to four."""
_NEW_SPREAD_SHARE = 0.7
"""A spread moves only this share of the way to its new value, since a full step can oscillate."""
_PARAMETER_STEP = 1e-3
"""In a parameter's logarithm, to see how the rows' quadratics change with it."""
# Nanoseconds, roughly: for a slot and a dense column in one row, a parameter term, and an entry of
# the sufficient statistics.
_SLOT_COST, _COLUMN_COST, _TABLE_COST, _ENTRY_COST = 0.5, 0.1, 100, 0.3
_PLAIN_ROW_COST = 2.0
"""Nanoseconds, as for Poisson and logit rows."""
_DENSE_SPEEDUP = 6
"""BLAS multiplies by an entry about this many times sooner than a sparse loop does."""


class RowQuadratics(NamedTuple):
    """Each row's quadratic in its predictors. The last axis of each array is the row."""

    score: Floats
    curvature: Floats
    drift: Floats
    """The change in the score with each of the family's parameters, beyond a common rescaling."""

    def take(self, rows: Ints) -> "RowQuadratics":
        return RowQuadratics(*(np.ascontiguousarray(part[..., rows]) for part in self))

    def times(self, change: Floats) -> Floats:
        """The curvature times a change in the predictors, which is (predictor, row)."""
        return (self.curvature * change).sum(axis=1)

    def gain(self, change: Floats) -> Floats:
        """What each row's quadratic gains by such a change."""
        return (change * (self.score - 0.5 * self.times(change))).sum(axis=0)


@dataclass(frozen=True)
class Expansion:
    """The log likelihood near a point, in the terms of `ConditionalNormal`."""

    value: float
    """Without the terms that do not involve x."""
    curvature: Floats
    score: Floats
    drift: Floats
    shares: Floats
    """For each of the family's parameters, the share of the rows' noise that it governs."""
    total_curvature: float
    by_row: RowQuadratics | None
    """The terms of those sums, if the rows are in memory."""


class CompressedRows(NamedTuple):
    starts: Ints
    columns: Ints
    entries: Floats


class RowSums:
    """The sums over a model's rows that fitting needs, wherever those rows are."""

    layout: Layout
    pattern: CholeskyPattern
    pooled_rows: int
    constant: float
    table: ParameterTable
    cost: float
    """Nanoseconds for one pass over the rows, roughly."""
    remote = False
    """Whether other processes hold the rows and do the work."""

    def each(
        self, function: Callable[Concatenate["Observations", Arguments], Result],
        *arguments: Arguments.args, **keywords: Arguments.kwargs,
    ) -> list[Result]:  # fmt: skip
        """`function(part, *arguments)` for each part of the rows."""
        raise NotImplementedError

    def in_memory(self) -> "Observations | None":
        """The rows themselves, unless they are in partitions."""
        return None

    def factorised(self) -> "RowSums | None":
        """The same rows with an exact `pattern`, unless that is too costly to be of any use."""
        return self if self.pattern.exact else None

    def by_rows(self, anchor: Floats) -> Target:
        """The likelihood, evaluated row by row and most accurately near `anchor`."""
        raise NotImplementedError

    def of_rows(self, rows: slice, anchor: Floats) -> Target:
        """The same for some of the observations, as they were before pooling."""
        raise NotImplementedError

    def template(self, anchor: Floats) -> RowLikelihood:
        """A likelihood with the right parameter terms and constant. Its rows do not matter."""
        raise NotImplementedError

    def spread(self, point: Floats, deviations: Floats, previous: Floats | None) -> Floats:
        """The sd of each row's predictors, where x has covariance D'D for D = `deviations`."""
        raise NotImplementedError

    def expand(self, point: Floats, spread: Floats | None) -> Expansion:
        """The quadratic whose rows have their scores and curvatures averaged over `spread`."""
        raise NotImplementedError

    def curvature_product(self, point: Floats, expansion: Expansion, x: Floats) -> Floats:
        """The curvature times x, with none of the entries dropped that `pattern` may drop."""
        raise NotImplementedError

    def with_x_held(self, likelihood: Target, anchor: Floats) -> Target:
        """A cheap approximation to `likelihood`, for points whose x is that of `anchor`."""
        if not self.layout.family.quadratic:
            return likelihood
        values = [value for value, _ in self.each(_at_unit_variance, anchor)]
        return HeldLikelihood(self.template(anchor), sum(values))

    def value(self, point: Floats, spread: Floats | None) -> float:
        """The `value` of `expand`, alone."""
        return sum(self.each(_value, point, spread))

    def reach(self, point: Floats, step: Floats) -> float:
        """The most that a step in x moves any row's predictors, in the family's `units`."""
        return max(self.each(_reach, point, step))

    def hessian(self, point: Floats) -> Floats:
        """The lower triangle of the log likelihood's Hessian in x."""
        return np.sum(self.each(_hessian, point), axis=0)

    def likelihood(self, anchor: Floats) -> Target:
        """From sufficient statistics, where they exist and are smaller than the rows."""
        if self._sufficient is None:
            return self.by_rows(anchor)
        values, scores = zip(*self.each(_at_unit_variance, anchor), strict=True)
        score = np.sum(scores, axis=0)
        return GramLikelihood(self.template(anchor), sum(values), score, *self._sufficient)

    @property
    def likelihood_cost(self) -> float:
        matrix = self._sufficient
        return self.cost if matrix is None else _ENTRY_COST * len(matrix.entries)

    @cached_property
    def _sufficient(self) -> CompressedRows | None:
        """A quadratic family's curvature at unit variance, if it is worth using."""
        fewer_rows = self.pooled_rows < self.layout.latent
        if not self.layout.family.quadratic or fewer_rows or not self.pattern.exact:
            return None
        curvature = np.sum(self.each(attrgetter("unit_curvature")), axis=0)
        first, second = self.pattern.entries()
        stored = np.flatnonzero(curvature)
        mirrored = stored[first[stored] != second[stored]]
        if (len(stored) + len(mirrored)) / 2 > self.cost:  # at half a nanosecond for each
            return None
        rows = np.concatenate([first[stored], second[mirrored]])
        columns = np.concatenate([second[stored], first[mirrored]])
        entries = curvature[np.concatenate([stored, mirrored])]
        return _compressed(rows, columns, entries, self.layout.latent)


class Observations(RowSums):
    """Rows in memory, pooled if the family allows, with the design that leads to them from x.

    A part of a larger whole is given that whole's `pattern`, and does not keep `rows`.
    """

    def __init__(self, rows: Rows, layout: Layout, pattern: CholeskyPattern | None = None) -> None:
        self.layout, self._rows, family = layout, None if pattern else rows, layout.family
        informative = (rows.weights > 0) & (rows.trials > 0)
        if not informative.all():
            rows = rows.take(np.flatnonzero(informative))
        statistics = family.statistics(rows)
        if family.pools:
            first, cell = cells(rows)
            sums = np.array([np.bincount(cell, rows.weights * each) for each in statistics])
        else:
            apart = (np.arange(len(rows)),) * 2  # the search for outliers counts every row
            first, cell = cells(rows, statistics[1:]) if family.one_mode else apart
            weights = np.bincount(cell, rows.weights * statistics[0])
            sums = np.array([weights, *(each[first] for each in statistics[1:])])
        self.table = family.parameter_table(rows, cell)
        self.constant = float(family.constant(rows) @ rows.weights)
        order = family.row_order(sums.astype(np.float64, copy=False))
        self.statistics = np.ascontiguousarray(sums[:, order], dtype=np.float64)
        self.design, self.offset = design_matrix(rows, first[order], layout)
        self._chosen = None if pattern else np.flatnonzero(informative)[first[order]]
        self.pooled_rows = self.design.rows
        per_row = family.kernel.row_cost + _SLOT_COST * len(self.design.indices)
        per_row += _COLUMN_COST * layout.dense_size
        self.cost = per_row * self.pooled_rows + _TABLE_COST * len(self.table.weights)
        # A costly family slows the trajectories that use a factor as much as it slows the sweeps.
        plain = self.cost - max(family.kernel.row_cost - _PLAIN_ROW_COST, 0) * self.pooled_rows
        budget = factor_budget(layout, plain, required=False)
        self.pattern = pattern or choose_pattern(layout, self.design.indices, budget)

    @property
    def nbytes(self) -> int:
        arrays = self.design.dense, self.design.indices, self.design.values, self.statistics
        return sum(array.nbytes for array in arrays) + self.offset.nbytes

    def each(
        self, function: Callable[Concatenate["Observations", Arguments], Result],
        *arguments: Arguments.args, **keywords: Arguments.kwargs,
    ) -> list[Result]:  # fmt: skip
        return [function(self, *arguments, **keywords)]

    def in_memory(self) -> "Observations":
        return self

    def factorised(self) -> "Observations | None":
        if self.pattern.exact:
            return self
        budget, other = factor_budget(self.layout, self.cost, required=True), copy.copy(self)
        other.__dict__ = without_cache(self)
        other.pattern = choose_pattern(self.layout, self.design.indices, budget)
        return other if other.pattern.exact else None

    def term_rows(self, variable: str) -> TermRows:
        """One term's data for the pooled rows, unless these are a part of a larger whole."""
        assert self._rows is not None and self._chosen is not None
        return self._rows.terms[variable].take(self._chosen)

    def kernel_at(self, point: Floats) -> FamilyKernel:
        """The family's kernel, with its base at `point`."""
        base = self.offset + self.design.product(point[: self.layout.latent])
        return self.layout.family.kernel(self.statistics, base)

    def by_rows(self, anchor: Floats) -> RowLikelihood:
        layout = self.layout
        return RowLikelihood(
            layout.dim, self.design, self.kernel_at(anchor), anchor[: layout.latent].copy(),
            len(layout.family.parameters), self.table, self.constant,
        )  # fmt: skip

    template = by_rows

    def of_rows(self, rows: slice, anchor: Floats) -> Target:
        assert self._rows is not None
        return Observations(self._rows.take(rows), self.layout, self.pattern).by_rows(anchor)

    @cached_property
    def unit_curvature(self) -> Floats:
        """Of a quadratic family with unit variance."""
        rows = self.layout.family.kernel(self.statistics, self.offset).at_base(np.zeros(1))
        return self.design.gram(rows.curvature, self.pattern)

    def spread(self, point: Floats, deviations: Floats, previous: Floats | None) -> Floats:
        if self.layout.family.link.bounded:  # a node could then lie where the likelihood is zero
            return np.zeros(0)
        widest = _WIDEST_SPREAD * self.layout.family.units(point[self.layout.parameters])
        sd = np.minimum(np.sqrt(self.design.squared_products(deviations)), widest)
        return sd if previous is None else previous + _NEW_SPREAD_SHARE * (sd - previous)

    def expand(self, point: Floats, spread: Floats | None) -> Expansion:
        kernel, parameters = self.kernel_at(point), point[self.layout.parameters]
        here = averaged(kernel, parameters, spread)
        total = _total_curvature(here)
        if self.layout.family.rough_curvature and not self.layout.family.link.bounded:
            here = with_matched_curvature(here, averaged(kernel, parameters, spread, False))
        drift, shares = np.zeros((len(parameters), *here.score.shape)), np.zeros(len(parameters))
        if self.layout.family.quadratic:
            curvature, shares[:] = self.unit_curvature * math.exp(-2 * parameters.sum()), 1
        else:
            curvature = self.design.gram(here.curvature, self.pattern)
            for j, parameter in enumerate(self.layout.family.parameters if total else ()):
                larger = parameters.copy()
                larger[j] = parameter.multiplied(parameters[j], math.exp(_PARAMETER_STEP))
                moved = averaged(kernel, larger, spread)
                if own_noise := math.expm1(parameter.noise_power * _PARAMETER_STEP):
                    noise = total / _total_curvature(moved) - 1
                    shares[j] = min(max(noise / own_noise, 0), 1)
                rescaled = here.score / (1 + shares[j] * own_noise)
                drift[j] = (moved.score - rescaled) / _PARAMETER_STEP
        drifts = [self.design.transposed_product(each) for each in drift]
        return Expansion(
            float(here.value.sum() + kernel.base_constant.sum()),
            curvature,
            self.design.transposed_product(here.score),
            np.reshape(drifts, (len(drifts), self.layout.latent)),
            shares,
            total,
            RowQuadratics(here.score, here.curvature, drift),
        )

    def curvature_product(self, point: Floats, expansion: Expansion, x: Floats) -> Floats:
        assert expansion.by_row is not None
        return self.design.transposed_product(expansion.by_row.times(self.design.product(x)))


def _total_curvature(rows: RowDerivatives) -> np.float64:
    """In the first predictor, which is the one that the family's noise and units belong to."""
    return np.float64(rows.curvature[0, 0].sum())


def _at_unit_variance(part: Observations, point: Floats) -> tuple[float, Floats]:
    """The total of a quadratic family's values, and its gradient in x."""
    rows = part.kernel_at(point).at_base(np.zeros(1))
    return float(rows.value.sum()), part.design.transposed_product(rows.score)


def _value(part: Observations, point: Floats, spread: Floats | None) -> float:
    kernel = part.kernel_at(point)
    rows = averaged(kernel, point[part.layout.parameters], spread)
    return float(rows.value.sum() + kernel.base_constant.sum())


def _reach(part: Observations, point: Floats, step: Floats) -> float:
    units = part.layout.family.units(point[part.layout.parameters])
    return float((np.abs(part.design.product(step)).max(axis=1, initial=0) / units[:, 0]).max())


def _hessian(part: Observations, point: Floats) -> Floats:
    latent, rows = part.layout.latent, part.kernel_at(point).at_base(point[part.layout.parameters])
    return -part.design.gram(rows.curvature, dense_pattern(latent)).reshape(latent, latent)


def _compressed(rows: Ints, columns: Ints, entries: Floats, size: int) -> CompressedRows:
    """A matrix that is fairly full keeps its zeros, so that BLAS can multiply by it."""
    if _DENSE_SPEEDUP * len(entries) > size**2:
        full = np.zeros((size, size))
        full[rows, columns] = entries
        (rows, columns), entries = np.indices(full.shape).reshape(2, -1), full.ravel()
    order = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(size + 1))
    return CompressedRows(starts.astype(np.intc), columns[order].astype(np.intc), entries[order])
