"""From terms and their rows to linear predictors, and to each row's log density."""

from collections.abc import Iterable

import numpy as np

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._typing import Floats, Ints, Values
from psomh.latent.family import Family
from psomh.latent.layout import Layout
from psomh.latent.rows import Rows
from psomh.latent.term import Term

_ROWS_AT_ONCE = 1 << 15
"""Dense columns are transformed in pieces, which keeps the temporary copies small."""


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
    eta = np.empty((len(family.predictors), draws, len(rows)))
    eta[0], eta[1:] = rows.offset, 0
    for term in terms:
        if term.variable in rows.terms:
            own = rows.terms[term.variable]
            eta[term.predictor] += term.contribution(own, values[term.variable])
    return eta


def row_log_densities(family: Family, rows: Rows, eta: Floats, values: Values) -> Floats:
    """Each row's weighted log density, (draw, row). `eta` is overwritten."""
    require_draws(values, family.variables())
    if not eta.size:
        return eta[0]
    parameters, level = family.locate(values)
    if level is not None:
        eta[0] += level[:, None]
    base = eta[:, 0].copy()
    base[0] = np.clip(base[0], -family.link.limit, family.link.limit)
    kernel = family.kernel(family.statistics(rows), base)
    constant = kernel.base_constant + family.constant(rows)
    statistic = family.parameter_statistic(rows)
    kernel.pointwise(eta, np.ascontiguousarray(parameters), statistic, constant)
    densities = eta[0]
    densities[:, rows.weights * rows.trials == 0] = 0
    if (rows.weights != 1).any():
        densities *= rows.weights
    return densities
