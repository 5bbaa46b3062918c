"""A mixed model from arrays."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from psomh.tables.typed_column import Column

_INTERCEPT = "Intercept"


def from_arrays(
    family: ResponseFamily, y: ArrayLike, X: ArrayLike, names: Sequence[str] | None,
    effects: Mapping[str, TermArgument] | None, arguments: Mapping[str, ArrayLike | None],
) -> Specification:  # fmt: skip
    """`arguments` are the offset, the trials and the weights. There may be no rows."""
    if names is None and hasattr(X, "columns"):
        names = [str(column) for column in X.columns]
    family = _with_categories(family, y) if family.categories else family
    response = response_values(family, y)
    if arguments["trials"] is not None:
        require_trials_taken(family)
    elif response.ndim == 2:
        arguments = {**arguments, "trials": np.abs(response).sum(axis=1).round()}
    others = given_terms(effects, family.mean_suffixes)
    columns = fixed_rows(X, len(response), names)
    labels = validate.label_list("names", names, columns.matrix.shape[1], prefix="x")
    if family.absorbs_intercept and not _has_intercept(columns.matrix):
        labels, columns = [_INTERCEPT, *labels], with_intercept(columns)
    by_variable = columns_by_variable(family, columns) | rows_by_variable(others, len(response))
    rows = Rows.checked(response, by_variable, None, **arguments)
    index = warn_if_misaligned(indexes_of({"y": y, "X": X, **arguments}) | term_indexes(effects))
    coefficients = tuple(
        coefficient_term(family, k, labels if k in family.mean_suffixes else [_INTERCEPT])
        for k in range(len(family.predictors))
    )
    store = RowStore(rows, [survey(family, [*coefficients, *others], rows, "y")])
    store.index = next(iter(index.values()), None)
    return Specification(family, coefficients, tuple(others), store)


def _has_intercept(X: Floats) -> bool:
    return bool(((X[:1] == X) & (X[:1] != 0)).all(axis=0).any())


def _with_categories(family: ResponseFamily, y: ArrayLike) -> ResponseFamily:
    from psomh.models.formula.levels import response_categories

    shape = np.shape(y)
    if not all(shape) or not 0 < len(shape) <= 1 + (family.categories == "unordered"):
        counts = ", or a count of each," * (family.categories == "unordered")
        raise ValueError(f"y must have a category{counts} in every row, not the shape {shape}")
    if len(shape) == 2:
        labels = validate.label_list("the columns of y", getattr(y, "columns", None), shape[1])
        return family.having_learnt({"labels": labels, "counted": True})
    ordered = family.categories == "ordered"
    labels = response_categories("y", _category_column(y), ordered, takes_levels=False)
    return family.having_learnt({"labels": labels})


def _category_column(y: ArrayLike) -> "Column":
    from psomh.tables.in_memory import read_column

    if (column := read_column("y", y)).missing.any():
        raise ValueError(f"y is missing in row {column.missing.argmax()}")
    return column


def response_values(family: ResponseFamily, y: ArrayLike, rows: int | None = None) -> Floats:
    """A user's `y`, checked, and with numbers for any labels."""
    categories = family.category_axis()
    if categories is None or categories.values is None:
        return validate.float_array("y", y, ndim=2 if categories else 1, rows=rows)
    from psomh.models.formula.levels import known_codes

    codes = known_codes("y", _category_column(y), categories.labels)
    return validate.float_array("y", categories.values[codes], ndim=1, rows=rows)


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
        counts = "the counts of each category, as in cbind(a, b, c)"
        hint = f". For multinomial data, give {counts}" * (family.categories == "unordered")
        raise ValueError(f"{what} is for the binomial family, not {family.name}{hint}")
