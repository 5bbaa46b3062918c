"""A mixed model's data in compiled form: its likelihood, and quadratics that stand in for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from psomh._core.latent import family_kernels as kernels
from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.row_likelihood import GramLikelihood, Likelihood
from psomh._core.latent.sparse_cholesky import CholeskyPattern
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout
from psomh.latent.pooling import cells
from psomh.latent.rows import Rows
from psomh.latent.sparsity import choose_pattern, dense_pattern
from psomh.models.glmm.families import Family

_CHUNK = 1 << 15
_HERMITE = hermegauss(5)[0], hermegauss(5)[1] / math.sqrt(2 * math.pi)
_WIDEST_SPREAD = 4.0
"""Five nodes cannot average a link's curvature over a wider range of the predictor."""
_PHI_STEP = 1e-3


def pointwise(rows: Rows, family: Family, eta: Floats, dispersion: Floats | None) -> Floats:
    """Each row's weighted log density, (draw, row). `eta` is overwritten."""
    eta = np.ascontiguousarray(eta)
    if not eta.size:
        return eta
    base = np.clip(eta[0], -500, 500) if family.link == "log" else eta[0].copy()
    kernel = family.kernel(family.statistics(rows), base)
    eta -= base
    phi = np.zeros(len(eta)) if dispersion is None else np.log(dispersion[:, 0])
    kernel.pointwise(eta, phi, np.ascontiguousarray(family.free_statistic(rows)))
    eta += kernel.level + family.constant(rows)
    eta[:, rows.weights == 0] = 0
    eta *= rows.weights
    return eta


@dataclass(frozen=True)
class Expansion:
    """The log likelihood near a point, in the terms of `Conditional`."""

    curvature: Floats
    score: Floats
    drift: Floats | None
    exponent: float
    by_row: Floats
    """The rows' weights, scores and drifts, from which those sums were made."""


class Sums:
    """The sums over a model's rows that fitting needs, wherever those rows are."""

    family: Family
    layout: Layout
    pattern: CholeskyPattern
    pooled_rows: int
    constant: float
    free_table: tuple[Floats, Floats]
    cost: float
    """Nanoseconds for one pass over the rows, roughly."""
    remote = False
    """Whether other processes hold the rows and do the work."""

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(part, *arguments)` for each part of the rows, an `Observations`."""
        raise NotImplementedError

    def by_rows(self, anchor: Floats) -> Target:
        """The likelihood, evaluated row by row and most accurately near `anchor`."""
        raise NotImplementedError

    def of_rows(self, rows: slice, anchor: Floats) -> Target:
        """The same for some of the observations, as they were before pooling."""
        raise NotImplementedError

    def _unscored(self, anchor: Floats) -> Likelihood:
        """A likelihood with the right free terms and constant, whatever its rows."""
        raise NotImplementedError

    def spread(self, deviations: Floats, previous: Floats | None) -> Floats:
        """The sd of each row's predictor, where x has the covariance deviations' deviations."""
        raise NotImplementedError

    def expand(self, point: Floats, spread: Floats | None) -> Expansion:
        """The quadratic whose rows have their scores and weights averaged over `spread`."""
        raise NotImplementedError

    def curvature_product(self, point: Floats, expansion: Expansion, x: Floats) -> Floats:
        """The curvature times x, with none of the entries dropped that `pattern` may drop."""
        raise NotImplementedError

    def reach(self, step: Floats) -> float:
        """The most that a step in x moves any row's predictor."""
        raise NotImplementedError

    def hessian(self, point: Floats) -> Floats:
        """The lower triangle of the log likelihood's Hessian in x."""
        raise NotImplementedError

    def in_phi(self, likelihood: Target, anchor: Floats) -> Target:
        """A likelihood that need be right only where x is the anchor's, and only nearly."""
        return likelihood

    def likelihood(self, anchor: Floats) -> Target:
        """From sufficient statistics, where they exist and are smaller than the rows."""
        if self._sufficient is None:
            return self.by_rows(anchor)
        values, scores = zip(*self.each(Observations.unit_score, anchor), strict=True)
        return GramLikelihood(self._unscored(anchor), sum(values), sum(scores), *self._sufficient)

    @property
    def likelihood_cost(self) -> float:
        return self.cost if self._sufficient is None else 0.3 * len(self._sufficient[2])

    @cached_property
    def _sufficient(self) -> tuple[Ints, Ints, Floats] | None:
        """A Gaussian's curvature at unit variance, in compressed rows, if it is worth using."""
        fewer_rows = self.pooled_rows < self.layout.latent
        if not self.family.quadratic or fewer_rows or not self.pattern.exact:
            return None
        curvature = sum(self.each(attrgetter("unit_curvature")))
        first, second = self.pattern.entries()
        stored = np.flatnonzero(curvature)
        mirrored = stored[first[stored] != second[stored]]
        if len(stored) + len(mirrored) > 2 * self.cost:
            return None
        rows = np.concatenate([first[stored], second[mirrored]])
        columns = np.concatenate([second[stored], first[mirrored]])
        entries = curvature[np.concatenate([stored, mirrored])]
        return _compressed(rows, columns, entries, self.layout.latent)


class Observations(Sums):
    """Pooled rows in memory, with the design that leads to them from a layout's coordinates.

    A part of a larger whole is given that whole's `pattern`, and does not keep `rows`.
    """

    def __init__(
        self, rows: Rows, family: Family, layout: Layout, pattern: CholeskyPattern | None = None
    ) -> None:
        self.family, self.layout, self._rows = family, layout, None if pattern else rows
        informative = (rows.weights > 0) & (rows.trials > 0)
        if not informative.all():
            rows = rows.take(np.flatnonzero(informative))
        first, cell = cells(rows)
        sums = np.array([np.bincount(cell, rows.weights * s) for s in family.statistics(rows)])
        self.free_table = family.free_table(rows, cell)
        self.constant = float(family.constant(rows) @ rows.weights)
        order = np.argsort(sums[0], kind="stable")  # the logit kernel wants runs of equal weight
        self.statistics = np.ascontiguousarray(sums[:, order], dtype=np.float64)
        self.design, self.offset = _design(rows, np.arange(len(rows))[first][order], layout)
        self.pooled_rows = self.design.rows
        slow = family.kernel in (kernels.Probit, kernels.Cloglog, kernels.Beta)
        per_row = (60 if slow else 2) + 0.5 * len(self.design.indices) + 0.1 * layout.dense
        self.cost = per_row * self.pooled_rows + 100 * len(self.free_table[0])
        # An exact factor saves tens of gradients per draw; for Gaussian data it saves them all.
        budget = (300 if family.quadratic else 30) * self.cost
        self.pattern = pattern or choose_pattern(layout, self.design.indices, budget)

    @property
    def nbytes(self) -> int:
        arrays = self.design.dense, self.design.indices, self.design.values, self.statistics
        return sum(array.nbytes for array in arrays) + self.offset.nbytes

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(self, *arguments)]

    def _kernel(self, point: Floats) -> kernels.Family:
        base = self.offset + self.design.product(point[: self.layout.latent])
        return self.family.kernel(self.statistics, base)

    def _phi(self, point: Floats) -> float:
        return float(point[-1]) if self.family.dispersion else 0.0

    def by_rows(self, anchor: Floats) -> Likelihood:
        x = anchor[: self.layout.latent].copy()
        return Likelihood(
            self.layout.dim, self.design, self._kernel(anchor), x, *self.free_table, self.constant
        )

    _unscored = by_rows

    def of_rows(self, rows: slice, anchor: Floats) -> Target:
        assert self._rows is not None
        part = Observations(self._rows.take(rows), self.family, self.layout, self.pattern)
        return part.by_rows(anchor)

    def unit_score(self, point: Floats) -> tuple[float, Floats]:
        """The rows' total and its gradient in x, at phi = 0."""
        value, score, _ = self._kernel(point).at_base(0.0)
        return float(value.sum()), self.design.transposed_product(score)

    @cached_property
    def unit_curvature(self) -> Floats:
        """Of a Gaussian likelihood with unit variance."""
        return self.design.gram(self.statistics[0], self.pattern)

    def spread(self, deviations: Floats, previous: Floats | None) -> Floats:
        """It goes most of the way from `previous`, since a full step can oscillate."""
        sd = np.minimum(np.sqrt(self.design.squared_products(deviations)), _WIDEST_SPREAD)
        return sd if previous is None else 0.7 * sd + 0.3 * previous

    def expand(self, point: Floats, spread: Floats | None) -> Expansion:
        kernel, phi = self._kernel(point), self._phi(point)

        def averaged(phi: float) -> tuple[Floats, Floats]:
            _, score, weight = (
                kernel.at_base(phi) if spread is None else kernel.average(spread, *_HERMITE, phi)
            )
            return score, np.abs(self.family.information(kernel.base, score, weight))

        score, weight = averaged(phi)
        drift, exponent = np.zeros_like(score), 0.0
        if self.family.quadratic:
            curvature, exponent = self.unit_curvature * math.exp(-2 * phi), -2.0
        else:
            curvature = self.design.gram(weight, self.pattern)
            if self.family.dispersion and weight.any():
                moved_score, moved_weight = averaged(phi + _PHI_STEP)
                exponent = math.log(moved_weight.sum() / weight.sum()) / _PHI_STEP
                drift = (moved_score - score * math.exp(exponent * _PHI_STEP)) / _PHI_STEP
        return Expansion(
            curvature,
            self.design.transposed_product(score),
            self.design.transposed_product(drift) if self.family.dispersion else None,
            exponent,
            np.array([weight, score, drift]),
        )

    def curvature_product(self, point: Floats, expansion: Expansion, x: Floats) -> Floats:
        return self.design.transposed_product(expansion.by_row[0] * self.design.product(x))

    def reach(self, step: Floats) -> float:
        return float(np.abs(self.design.product(step)).max(initial=0))

    def hessian(self, point: Floats) -> Floats:
        weight, latent = self._kernel(point).at_base(self._phi(point))[2], self.layout.latent
        return -self.design.gram(weight, dense_pattern(latent)).reshape(latent, latent)


def _compressed(rows: Ints, columns: Ints, entries: Floats, size: int) -> tuple[Ints, Ints, Floats]:
    """A matrix in compressed rows. One that is fairly full keeps its zeros, which lets BLAS in."""
    if 6 * len(entries) > size**2:
        full = np.zeros((size, size))
        full[rows, columns] = entries
        (rows, columns), entries = np.indices(full.shape).reshape(2, -1), full.ravel()
    order = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(size + 1))
    return starts.astype(np.intc), columns[order].astype(np.intc), entries[order]


def _design(rows: Rows, chosen: Ints, layout: Layout) -> tuple[DesignMatrix, Floats]:
    """The design and the offset of some rows. Chunks keep the temporary copies small."""
    dense, offset = np.empty((layout.dense, len(chosen))), rows.offset[chosen]
    for start in range(0, len(chosen), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        columns, shift = layout.coefficients.design(rows.X[chosen[chunk]])
        dense[: len(columns), chunk] = columns
        offset[chunk] += shift
        for block in layout.bases:
            dense[block.x, chunk] = block.dense(rows.terms[block.name]._take(chosen[chunk]))
    slots = [s for b in layout.grouped for s in b.slots(rows.terms[b.name]._take(chosen))]
    slots.sort(key=lambda slot: slot[1] is not None)
    indices = np.array([index for index, _ in slots], np.intc).reshape(len(slots), len(chosen))
    values = [value for _, value in slots if value is not None]
    design = DesignMatrix(
        layout.latent, dense, indices, np.reshape(values, (len(values), len(chosen)))
    )
    return design, offset
