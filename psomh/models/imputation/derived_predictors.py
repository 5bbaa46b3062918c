"""Functions of the columns that join the equations, so that those suit the model to be fitted.

A predictor is about linear in a response on the scale of its link, and not on its own scale.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.formula.expressions import Expression
from psomh.models.formula.grammar import Formula
from psomh.tables.typed_column import Column


class DerivedPredictor(NamedTuple):
    """It joins the equation of every column but its own `columns`."""

    columns: Sequence[str]
    compute: Callable[[Values], Floats]
    of_link: bool = False
    """Whether it stands for a link's scale, on which some rows tell far more than others."""


def derived_predictors(formula: Formula, numbers: Mapping[str, Floats]) -> list[DerivedPredictor]:
    """The formula's transforms, and logs of its response. `numbers` are the numeric columns."""
    usable = [e for e in formula.expressions if not e.learns and {*e.columns} <= {*numbers}]
    found = [
        DerivedPredictor(each.columns, partial(_evaluated, each))
        for each in usable
        if each.subject not in numbers
    ]
    for part in formula.response:
        if part in usable and (y := _evaluated(part, numbers)).min() >= 0:
            found.append(DerivedPredictor(part.columns, partial(_log_of_rest, None, part), True))
            total = formula.additions.get("trials", 1.0 if y.max() <= 1 else None)
            if isinstance(total, int | float) or (total is not None and total in usable):
                columns = [*part.columns, *getattr(total, "columns", ())]
                found.append(DerivedPredictor(columns, partial(_log_of_rest, total, part), True))
    return found


def _evaluated(expression: Expression, numbers: Mapping[str, Floats]) -> Floats:
    columns = {k: Column(numbers[k], np.zeros(len(numbers[k]), bool)) for k in expression.columns}
    return np.asarray(expression.evaluate(columns, {}).values, dtype=np.float64)


def _log_of_rest(total: Expression | float | None, part: Expression, numbers: Values) -> Floats:
    """The log of the response, or of what it leaves of a `total`. Zeros get half the least step."""
    y = _evaluated(part, numbers)
    if total is not None:
        y = np.maximum(
            (_evaluated(total, numbers) if isinstance(total, Expression) else total) - y, 0
        )
    return np.log(y + (0 if y.min() > 0 else y[y > 0].min(initial=y.max() or 1) / 2))
