"""A mixed model from arrays."""

from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from psomh.latent.family import Family
from psomh.latent.rows import Rows
from psomh.models.glmm.specification import RowStore, Specification, survey
from psomh.models.glmm.terms.fixed_term import COEF, FixedTerm, fixed_rows
from psomh.models.glmm.terms.term_arguments import (
    TermArgument,
    given_terms,
    rows_by_variable,
    term_indexes,
)
from psomh.runtime import validate
from psomh.tables.row_alignment import indexes_of, warn_if_misaligned


def from_arrays(
    family: Family, y: ArrayLike, X: ArrayLike, names: Sequence[str] | None,
    effects: Mapping[str, TermArgument] | None, arguments: Mapping[str, ArrayLike | None],
) -> Specification:  # fmt: skip
    """`arguments` are the offset, the trials and the weights. There may be no rows."""
    if names is None and hasattr(X, "columns"):
        names = [str(column) for column in X.columns]
    response = validate.float_array("y", y, ndim=1)
    others, columns = given_terms(effects), fixed_rows(X, len(response), names)
    by_variable = {COEF: columns} | rows_by_variable(others, len(response))
    rows = Rows.checked(response, by_variable, **arguments)
    warn_if_misaligned(indexes_of({"y": y, "X": X, **arguments}) | term_indexes(effects))
    fixed = FixedTerm(validate.label_list("names", names, columns.matrix.shape[1], prefix="x"))
    store = RowStore(rows, [survey(family, [fixed, *others], rows, "y")])
    return Specification(family, fixed, tuple(others), store)


def require_trials_taken(family: Family, what: str = "trials=") -> None:
    if not family.takes_trials:
        raise ValueError(f"{what} is for the binomial family, not {family.name}")
