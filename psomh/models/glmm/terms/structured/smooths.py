"""s(), te() and ti(): penalised splines whose smoothness is estimated."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial, reduce
from typing import Self

import numpy as np

from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import PenaltyPrecision
from psomh._typing import Floats, Ints, Saved
from psomh.latent.rows import TermRows
from psomh.latent.term import DenseDesign, SparseMatrix
from psomh.models.formula.levels import known_codes
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.glmm.terms.coefficient_prior import PRIOR_WIDTH
from psomh.models.glmm.terms.structured.axis import Axis
from psomh.models.glmm.terms.structured.hyperparameters import Sd
from psomh.models.glmm.terms.structured.resolution import too_coarse
from psomh.models.glmm.terms.structured.splines import KINDS, Margin
from psomh.models.glmm.terms.structured.structured_term import (
    RowFit,
    Setting,
    StructuredTerm,
    whole_numbers,
)
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.forks import cached_property

_DEFAULT_K, _MARGIN_K = (10, 30, 60), 5
"""By the number of predictors in s(), and for each of those in te(). The first two and the last
are mgcv's."""
_LEAST_K, _MOST_K, _MOST_FUNCTIONS = 3, 300, 2000
_LEAST_POINTS = 3
"""For each level of by=. A line goes through two."""
_PHASE_DIGITS = 9
"""Points of a cycle that agree to this many decimals are the same."""


class SmoothTerm(StructuredTerm):
    """A sum of products of the `margins`' functions, for each level of a factor `by`.

    Each product is centred over its level's training rows. A row's values are its positions, and
    last its level, or else the number that multiplies the smooth.

    Args:
        axes, margins: As `asdict` gives them.
        names: Of the margins.
        levels: Those of `by`, if it is a factor.
        multiplier: The root mean square of `by`, if it is a number.
        kept: The functions that the term has, among those of all the levels in turn.
        means: Of those functions.
    """

    kind, dense, population, checks_itself = "smooth", True, True, True

    def __init__(
        self, axes: list[Saved], margins: list[Saved], names: list[str], levels: list[str] | None,
        multiplier: float, kept: Ints, means: Floats,
    ) -> None:  # fmt: skip
        super().__init__(
            axes=axes, margins=margins, names=names, levels=levels, multiplier=multiplier,
            kept=kept, means=means,
        )  # fmt: skip
        self.axes, self.margins = [Axis(**a) for a in axes], [Margin(**m) for m in margins]
        self.by, self.multiplier = levels, validate.number("by's size", multiplier, low=0)
        penalties = _product_penalties(self.margins)
        self.level, self.function = np.divmod(
            whole_numbers("kept", kept, len(levels or [""]) * penalties.shape[1]),
            penalties.shape[1],
        )
        self.size, self.inputs = len(self.level), len(axes) + 1
        self.means = validate.float_array("means", means, 1, self.size)
        owners = self.level == np.arange(len(levels or [""]))[:, None, None]
        self.penalties = (owners * penalties[:, self.function]).reshape(-1, self.size)
        """(sd, coordinate)"""
        if (np.diff(kept) <= 0).any() or not self.penalties.any():
            raise ValueError("a smooth's functions must be distinct, and some must have a penalty")
        sds = [
            ":".join(filter(None, (level, name * (len(names) > 1))))
            for level in levels or [""]
            for name in validate.label_list("names", names, len(margins))
        ]
        self.hyperparameters = [Sd(sds if len(sds) > 1 else (), heavy=True)]
        prefixes = [f"{level}:" for level in levels] if levels else [""]
        self.labels = [f"{prefixes[j]}{i}" for j, i in zip(self.level, self.function, strict=True)]

    @classmethod
    def learn(cls, call: TermCall, columns: CallColumns, setting: Setting) -> Self:
        if call.options.get("bs") in ("re", "fs"):
            raise ValueError("write (1|group) for random effects, and s(x, by=group) for curves")
        axes = [Axis.of(name, column) for name, column in columns.arguments]
        levels = setting.predictors[call.by.text] if call.by else None
        values = _values(axes, levels, columns)
        margins, names = _margins(call, values[:, :-1])
        penalties, by = _product_penalties(margins), values[:, -1]
        wanted = np.arange(penalties.shape[1]) > 0
        if call.function == "ti":
            wanted = np.indices([len(m.penalties) for m in margins]).all(axis=0).ravel()
        if len(levels or [""]) * wanted.sum() > _MOST_FUNCTIONS:
            raise ValueError(f"it would have over {_MOST_FUNCTIONS:,} functions: lower k")
        multiplier = 1.0 if levels else float(np.sqrt(np.mean(by**2))) or 1.0
        kept, means = [], []
        # The first level comes last, so that a slope among the coefficients is that level's.
        for j, level in reversed(list(enumerate(levels or [""]))):
            own = by == j if levels else np.ones(len(by), bool)
            if own.any() and len(np.unique(values[own, :-1], axis=0)) < _LEAST_POINTS:
                raise ValueError(
                    f"the level {level!r} has fewer than {_LEAST_POINTS} distinct points"
                )
            functions = _products(margins, values[own, :-1])
            mean = functions.sum(axis=0) / max(len(functions), 1)
            for i in np.flatnonzero(wanted):
                if own.any() and not penalties[:, i].any():
                    column = np.zeros(len(by))
                    column[own] = (functions[:, i] - mean[i]) * (1 if levels else by)
                    if not setting.span.admits(column):
                        continue
                kept.append(j * len(wanted) + i)
                means.append(mean[i])
        return cls(
            [asdict(each) for each in axes], [asdict(each) for each in margins], names, levels,
            multiplier, np.sort(kept), np.array(means)[np.argsort(kept)],
        )  # fmt: skip

    def rows_of(self, columns: CallColumns) -> TermRows:
        return TermRows(values=_values(self.axes, self.by, columns))

    def describe(self) -> str:
        return f"{self.size} spline functions"

    def basis(self, values: Floats) -> Floats:
        """(row, coordinate)"""
        centred = _products(self.margins, values[:, :-1])[:, self.function] - self.means
        by = values[:, -1:]
        return centred * (by == self.level if self.by else by / self.multiplier)

    def dense_design(self, rows: TermRows) -> DenseDesign:
        return DenseDesign(self.basis(rows.matrix).T)

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        return effects @ self.basis(rows.matrix).T

    @cached_property
    def kernel(self) -> Precision:
        penalised = np.ascontiguousarray(self.penalties[:, self.penalties.any(axis=0)])
        return PenaltyPrecision(penalised, np.ones(penalised.shape[1]))

    def matrices(self) -> Iterator[SparseMatrix]:
        straight = ~self.penalties.any(axis=0) / (PRIOR_WIDTH * self.response.scale) ** 2
        for diagonal in (*self.penalties, straight):
            at = np.flatnonzero(diagonal)
            yield SparseMatrix(at, at, diagonal[at])

    def log_constant(self) -> float:
        straight = np.count_nonzero(~self.penalties.any(axis=0))
        return -straight * math.log(PRIOR_WIDTH * self.response.scale)

    def cautions(self, fit: RowFit) -> Iterator[str]:
        values = fit.rows.matrix
        for j, level in enumerate(self.by or [""]):
            own = values[:, -1] == j if self.by else np.ones(len(values), bool)
            scores = fit.scores[own] * (1 if self.by else values[:, -1])
            basis = partial(self._every_function, values[own])
            points = values[own, :-1]
            if self.margins[0].knots.shape[1] == 1:  # by rank, to look closest where rows are dense
                points = np.column_stack([np.unique(x, False, True)[1] * 1.0 for x in points.T])
            if own.any() and too_coarse(points, scores, basis):
                yield (
                    f"The basis of {self.name} is too coarse{f' for {level!r}' * bool(self.by)}: "
                    "the residuals have a pattern that it cannot follow. Raise k."
                )
                return

    def _every_function(self, values: Floats, rows: Ints) -> Floats:
        """With the straight lines too, which the coefficients may have taken over."""
        return _products(self.margins, values[rows, :-1])


def _values(axes: Sequence[Axis], levels: list[str] | None, columns: CallColumns) -> Floats:
    found = [axis.positions(*each) for axis, each in zip(axes, columns.arguments, strict=True)]
    if columns.by is None:
        return np.column_stack([*found, np.ones(len(found[0]))])
    name, column = columns.by
    by = known_codes(name, column, levels) if levels else Axis().positions(name, column)
    return np.column_stack([*found, by])


def _products(margins: Sequence[Margin], positions: Floats) -> Floats:
    """Each of one margin's functions times each of the others', with the last varying fastest."""
    parts = np.split(positions, len(margins), axis=1)
    values = [margin(part) for margin, part in zip(margins, parts, strict=True)]
    return reduce(lambda a, b: np.repeat(a, b.shape[1], 1) * np.tile(b, a.shape[1]), values)


def _product_penalties(margins: Sequence[Margin]) -> Floats:
    """(margin, product)"""
    grids = np.meshgrid(*(margin.penalties for margin in margins), indexing="ij")
    return np.reshape(grids, (len(margins), -1))


def _margins(call: TermCall, positions: Floats) -> tuple[list[Margin], list[str]]:
    texts = [each.text for each in call.arguments]
    together = call.function == "s"
    names = [", ".join(texts)] if together else texts
    default_kind = "tp" if together and len(texts) > 1 else "cr"
    default_k = _DEFAULT_K[len(texts) - 1] if together else _MARGIN_K
    options = (
        call.each("k", len(names), default_k), call.each("bs", len(names), default_kind),
        call.each("period", len(names), None),
    )  # fmt: skip
    parts = np.split(positions, len(names), axis=1)
    margins = [_margin(*each) for each in zip(names, parts, *options, strict=True)]
    if "period" in call.options and all(each.kind != "cc" for each in margins):
        raise ValueError("period is for a cyclic spline, with bs='cc'")
    return margins, names


def _margin(name: str, positions: Floats, k: object, kind: object, period: object) -> Margin:
    dimensions, distinct = positions.shape[1], np.unique(positions, axis=0)
    kind = validate.choice("bs", kind, KINDS if dimensions == 1 else ["tp"])
    least = max(_LEAST_K + (kind == "cc"), dimensions + 2)
    k = validate.integer("k", k, least, _MOST_K)
    cycle = None if kind != "cc" or period is None else validate.number("period", period, low=0)
    if cycle is not None:
        phases = np.round((distinct - distinct[0]) / cycle % 1, _PHASE_DIGITS) % 1
        distinct = distinct[0] + cycle * np.unique(phases)[:, None]
    if (count := len(distinct) + (cycle is not None)) < k:
        remedy = f"Pass k={count}, or less." if count >= least else "Make it a factor or a slope."
        raise ValueError(f"{name} has {len(distinct)} distinct values, too few for k={k}. {remedy}")
    if np.linalg.matrix_rank(distinct - distinct.mean(axis=0)) < dimensions:
        raise ValueError(f"the points of {name} lie on a line or a plane: leave one predictor out")
    if kind == "cc" and cycle is None and (np.diff(distinct[:, 0]) == 1).all():
        low, high = distinct[[0, -1], 0]
        warn(
            f"the cyclic spline in {name} takes {low:g} and {high:g} for the same point. Write "
            f"period={high - low + 1:g} if they are a step apart, or period={high - low:g} if not."
        )
    try:
        return Margin.of(kind, distinct, k, cycle)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"the values of {name} are too unevenly spread for bs={kind!r} and k={k}. Transform "
            "them, as by log(), or lower k."
        ) from None
