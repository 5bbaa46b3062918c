"""Finds combinations of the predictors along which the likelihood rises for ever.

Such a combination is zero on every row whose likelihood has a peak, and on the other rows it
points the way that their likelihood rises. By Stiemke's lemma there is none exactly when those
other rows, turned to point that way, sum to zero under some positive weights. Newton's method on
the sum of exp(-margin) finds either the weights or the combination.
"""

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.latent.rows import Rows
from psomh.models.glmm.families.response_family import ResponseFamily
from psomh.models.glmm.terms.fixed_term import FixedTerm

_MOST_STEPS = 60
"""A separated row's weight falls by a factor of e or more in each step, so few are ever needed."""
_LONGEST_STEP = 3.0
"""No row's weight may grow by more than the exponential of this in one step."""
_POSITIVE = 0.9
"""Weights times (1 - margin) sum the rows to zero. They are positive if no margin reaches 1."""
_SETTLED = 1e-9
"""The step is a separating direction once no margin is below minus this share of the largest."""
_TIED = 1e-6
"""A margin or a singular value below this share of the largest is zero but for rounding."""
_FIRST_ROWS, _MORE_ROWS = 2000, 10
"""If some rows are not separated, neither are all. So a few are tried, and then ten times more."""


def unbounded_coefficients(family: ResponseFamily, rows: Rows, terms: list[FixedTerm]) -> list[str]:
    """The names of those that only the prior bounds. The `terms` have the same columns."""
    fixed, basis = terms[0], terms[0].space.orthonormal
    if not (counted := rows.weights * rows.trials > 0).all():
        rows = rows.take(np.flatnonzero(counted))
    margins = family.margins(rows, [term.predictor for term in terms]) if len(rows) else None
    if margins is None or not fixed.size:
        return []
    telling = np.flatnonzero(~np.isnan(margins.sides))
    size, width = max(_FIRST_ROWS, 4 * fixed.size * len(terms)), basis.shape[1]
    while True:
        some = telling[:: max(len(telling) // size, 1)]
        own = fixed.centred_columns(rows.terms[fixed.variable].matrix[margins.rows[some]]) @ basis
        columns = [weights[:, None] * own for weights in margins.weights[some].T]
        directions = separating_directions(
            np.hstack([*columns, margins.own[some]]), margins.sides[some]
        )
        if not directions.shape[1] or len(some) == len(telling):
            break
        size *= _MORE_ROWS
    names = []
    for k, term in enumerate(terms):
        part = directions[k * width : (k + 1) * width]
        names += term.involved_in(basis @ part[:, np.linalg.norm(part, axis=0) > _TIED])
    return names


def separating_directions(columns: Floats, sides: Floats) -> Floats:
    """A basis, in columns, for the combinations that these rows leave unbounded.

    Args:
        columns: Predictors of about unit size, (row, column).
        sides: 1 for a row whose likelihood rises with its predictor, -1 if it falls, else 0.
    """
    free = _null_space(columns[sides == 0])
    if not free.shape[1]:
        return free
    rows = (columns[sides != 0] @ free) * sides[sides != 0, None]
    return free @ _null_space(rows[~_separated_rows(rows)])


def _separated_rows(rows: Floats) -> NDArray[np.bool_]:
    log_weights = np.zeros(len(rows))
    for _ in range(_MOST_STEPS):
        weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
        gram = rows.T @ (rows * weights[:, None])
        margins = rows @ np.linalg.lstsq(gram, weights @ rows)[0]
        if (widest := margins.max(initial=0)) < _POSITIVE:
            break
        if margins.min() > -_SETTLED * widest:
            return margins > _TIED * widest
        log_weights -= margins / max(1, -margins.min() / _LONGEST_STEP)
    return np.zeros(len(rows), bool)


def _null_space(rows: Floats) -> Floats:
    squares, axes = np.linalg.eigh(rows.T @ rows)
    return axes[:, squares <= _TIED**2 * max(squares.max(initial=0), 1)]
