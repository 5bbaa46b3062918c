"""A mixed model from arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.latent.rows import Rows, TermRows
from psomh.models.glmm.families.response_family import ResponseFamily
from psomh.models.glmm.specification import RowStore, Specification, coefficient_term, survey
from psomh.models.glmm.terms.fixed_term import COEF, fixed_rows
from psomh.models.glmm.terms.term_arguments import (
    TermArgument,
    given_terms,
    rows_by_variable,
    term_indexes,
)
from psomh.runtime import validate
from psomh.tables.row_alignment import indexes_of, warn_if_misaligned

_INTERCEPT = "Intercept"


def from_arrays(
    family: ResponseFamily, y: ArrayLike, X: ArrayLike, names: Sequence[str] | None,
    effects: Mapping[str, TermArgument] | None, arguments: Mapping[str, ArrayLike | None],
) -> Specification:  # fmt: skip
    """`arguments` are the offset, the trials and the weights. There may be no rows."""
    if names is None and hasattr(X, "columns"):
        names = [str(column) for column in X.columns]
    response = validate.float_array("y", y, ndim=None if family.categories == "unordered" else 1)
    if family.categories:
        family = _with_categories(family, response, getattr(y, "columns", None))
    if arguments["trials"] is not None:
        require_trials_taken(family)
    elif response.ndim == 2:
        arguments = {**arguments, "trials": np.abs(response).sum(axis=1).round()}
    others, columns = (
        given_terms(effects, family.mean_suffixes),
        fixed_rows(X, len(response), names),
    )
    labels = validate.label_list("names", names, columns.matrix.shape[1], prefix="x")
    first = columns.matrix[:1]
    if (
        family.absorbs_intercept
        and not ((columns.matrix == first) & (first != 0)).all(axis=0).any()
    ):
        labels, columns = [_INTERCEPT, *labels], with_intercept(columns)
    by_variable = columns_by_variable(family, columns) | rows_by_variable(others, len(response))
    rows = Rows.checked(response, by_variable, None, **arguments)
    warn_if_misaligned(indexes_of({"y": y, "X": X, **arguments}) | term_indexes(effects))
    coefficients = tuple(
        coefficient_term(family, k, labels if k in family.mean_suffixes else [_INTERCEPT])
        for k in range(len(family.predictors))
    )
    store = RowStore(rows, [survey(family, [*coefficients, *others], rows, "y")])
    return Specification(family, coefficients, tuple(others), store)


def _with_categories(
    family: ResponseFamily, y: Floats, columns: Sequence[object] | None
) -> ResponseFamily:
    from psomh.tables.level_values import label

    if y.ndim not in (1, 2) or not y.size:
        raise ValueError(f"y must have a category or a count of each in every row, not {y.shape}")
    if y.ndim == 1:
        return family.having_learnt({"labels": [label(value) for value in np.unique(y)]})
    labels = validate.label_list("the columns of y", columns, y.shape[1])
    return family.having_learnt({"labels": labels, "counted": True})


def with_intercept(columns: TermRows) -> TermRows:
    return TermRows(values=np.pad(columns.matrix, [(0, 0), (1, 0)], constant_values=1))


def columns_by_variable(family: ResponseFamily, columns: TermRows) -> dict[str, TermRows]:
    """Without a formula, a predictor that is not the mean's has only an intercept."""
    ones = TermRows(values=np.ones((len(columns), 1)))
    return {
        COEF + family.suffix(k): columns if k in family.mean_suffixes else ones
        for k in range(len(family.predictors))
    }


def require_trials_taken(family: ResponseFamily, what: str = "trials=") -> None:
    if not family.takes_trials:
        raise ValueError(f"{what} is for the binomial family, not {family.name}")
