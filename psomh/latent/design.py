"""From terms and their rows to linear predictors, and to each row's log density."""

from collections.abc import Iterable, Sequence

import numpy as np

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.family_kernel import FamilyKernel
from psomh._typing import Floats, Ints, Values
from psomh.latent.family import Family
from psomh.latent.layout import Layout
from psomh.latent.rows import Rows
from psomh.latent.term import Term

_ROWS_AT_ONCE = 1 << 15
"""Dense columns are transformed in pieces, which keeps the temporary copies small."""
_CACHED_NUMBERS, _CACHE_LINE = 1 << 16, 8
"""Rows are scored at a few draws at a time: whole cache lines of them, but so few that
the predictors and a temporary copy stay in the second-level cache."""


def design_matrix(rows: Rows, chosen: Ints, layout: Layout) -> tuple[DesignMatrix, Floats]:
    """The design of the `chosen` rows, and their offsets, which are (predictor, row)."""
    predictors = len(layout.family.predictors)
    dense, offset = np.empty((layout.dense_size, len(chosen))), np.zeros((predictors, len(chosen)))
    offset[0] = rows.offset[chosen]
    widths = np.zeros(predictors + 1, np.intp)
    for each in layout.dense:
        widths[each.term.predictor + 1] += each.term.size
        for start in range(0, len(chosen), _ROWS_AT_ONCE):
            piece = slice(start, start + _ROWS_AT_ONCE)
            design = each.term.dense_design(rows.terms[each.term.variable].take(chosen[piece]))
            dense[each.x, piece] = design.columns
            offset[each.term.predictor, piece] += design.offset
    slots = [
        (each, slot)
        for each in layout.sparse
        for slot in each.term.slots(rows.terms[each.term.variable].take(chosen))
    ]
    slots.sort(key=lambda pair: pair[1].multipliers is not None)
    indices = [each.x.start + slot.coordinates for each, slot in slots]
    values = [slot.multipliers for _, slot in slots if slot.multipliers is not None]
    matrix = DesignMatrix(
        layout.latent,
        dense,
        np.reshape(indices, (len(indices), len(chosen))),
        np.reshape(values, (len(values), len(chosen))),
        widths.cumsum(),
        [each.term.predictor for each, _ in slots],
    )
    return matrix, offset


def require_draws(values: Values, names: Iterable[str]) -> None:
    if missing := [name for name in names if name not in values]:
        raise ValueError(f"this needs draws of {', '.join(missing)}, which keep= left out")


def linear_predictors(family: Family, terms: Iterable[Term], rows: Rows, values: Values) -> Floats:
    """(predictor, draw, row), from draws of the effects of those terms that `rows` has."""
    require_draws(values, rows.terms)
    draws = len(values[next(iter(rows.terms))])
    sums: dict[int, Floats] = {}
    for term in terms:
        if term.variable in rows.terms:
            part = term.contribution(rows.terms[term.variable], values[term.variable])
            if term.predictor in sums:
                sums[term.predictor] += part
            else:  # a contribution is a new array, so the first can hold the sum
                sums[term.predictor] = np.require(part, np.float64, ["C", "W", "O"])
    every = [
        sums[k] if k in sums else np.zeros((draws, len(rows)))
        for k in range(len(family.predictors))
    ]
    if rows.offset.any():
        every[0] += rows.offset
    return every[0][None] if len(every) == 1 else np.array(every)


def kernel_predictors(
    family: Family, terms: Iterable[Term], rows: Rows, values: Values
) -> tuple[Floats, Floats]:
    """What the family's kernel takes: `linear_predictors` with any absorbed intercept, and the
    family's parameters as (draw, coordinate)."""
    eta = linear_predictors(family, terms, rows, values)
    return eta, _add_level(family, eta, values)


def _add_level(family: Family, eta: Floats, values: Values) -> Floats:
    """Add any intercept that the family absorbs to `eta`, and return the family's parameters."""
    require_draws(values, family.variables())
    parameters, level = family.locate(values)
    if level is not None:
        eta[0] += level[:, None]
    return np.ascontiguousarray(parameters)


def anchored_kernel(family: Family, rows: Rows, eta: Floats) -> FamilyKernel:
    """The kernel of rows at unit weight, most accurate near `eta`, which is (predictor, row)."""
    base = eta.copy()
    base[0] = np.clip(base[0], -family.link.limit, family.link.limit)
    return family.kernel(family.statistics(rows), base)


class RowDensities:
    """The log densities of rows at unit weight, most accurate near the predictors `anchor`."""

    def __init__(self, family: Family, rows: Rows, anchor: Floats) -> None:
        self._kernel = kernel = anchored_kernel(family, rows, anchor)
        self._constant = kernel.base_constant + family.constant(rows)
        self._statistics = np.unique(family.parameter_statistic(rows), return_inverse=True)

    def fill(self, out: Floats, eta: Floats, parameters: Floats, offset: int = 0) -> None:
        """`out` is (row, draw), filled from the draw `offset`. See `kernel_predictors` too."""
        self._kernel.pointwise(eta, parameters, *self._statistics, self._constant, out, offset)


def row_log_likelihoods(
    family: Family, terms: Sequence[Term], rows: Rows, values: Values
) -> Floats:
    """Each row's weighted log density, (draw, row). In memory, each row's draws lie together."""
    require_draws(values, [*rows.terms, *family.variables()])
    by_row = _aligned_matrix(len(rows), len(values[next(iter(rows.terms))]))
    if not by_row.size:
        return by_row.T
    parameters, level = family.locate(values)
    step, densities = _CACHE_LINE * max(_CACHED_NUMBERS // (_CACHE_LINE * len(rows)), 1), None
    for start in range(0, by_row.shape[1], step):
        some = slice(start, start + step)
        eta = linear_predictors(family, terms, rows, {k: v[some] for k, v in values.items()})
        if level is not None:
            eta[0] += level[some, None]
        densities = densities or RowDensities(family, rows, eta[:, 0])
        densities.fill(by_row, eta, np.ascontiguousarray(parameters[some]), start)
        del eta  # the next draws then reuse its memory, which is in the cache
    return _weighted(by_row, rows).T


def row_log_densities(family: Family, rows: Rows, eta: Floats, values: Values) -> Floats:
    """`row_log_likelihoods` at the given `linear_predictors`, which are overwritten."""
    by_row = np.empty(eta.shape[:0:-1])
    if by_row.size:
        parameters = _add_level(family, eta, values)
        RowDensities(family, rows, eta[:, 0]).fill(by_row, eta, parameters)
    return _weighted(by_row, rows).T


def _aligned_matrix(rows: int, draws: int) -> Floats:
    """It starts on a cache line, which lets `RowDensities.fill` write without reading."""
    spare = np.empty(rows * draws + _CACHE_LINE)
    first = -spare.ctypes.data // spare.itemsize % _CACHE_LINE
    return spare[first : first + rows * draws].reshape(rows, draws)


def _weighted(by_row: Floats, rows: Rows) -> Floats:
    by_row[rows.weights * rows.trials == 0] = 0
    if (rows.weights != 1).any():
        by_row *= rows.weights[:, None]
    return by_row
