"""`Grouped` and `Basis`: how a user states a random term from arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints, Saved
from psomh.latent.rows import TermRows
from psomh.latent.term import Term
from psomh.models.glmm.terms.correlated_terms import CollapsedBasisTerm, CorrelatedTerm
from psomh.models.glmm.terms.random_term import (
    IndependentTerm,
    RandomTerm,
    checked_codes,
    checked_columns,
)
from psomh.runtime import validate
from psomh.tables.row_alignment import Indexes, indexes_of, warn_if_misaligned

_COVARIANCES = ("iid", "full")
KnownCovariance = tuple[ArrayLike, float]
"""Its inverse, and the root of its mean diagonal."""


def grouped_term(
    labels: list[str], names: list[str], has_values: bool, degrees: Sequence[int],
    covariance: str = "full", precision: ArrayLike | None = None,
    known: KnownCovariance | None = None,
) -> RandomTerm:  # fmt: skip
    """The kind of term that a grouping factor's options call for."""
    if known is not None:
        from psomh.models.glmm.terms.known_covariance import KnownCovarianceTerm

        return KnownCovarianceTerm(labels, names, has_values, *known)
    if precision is not None:
        # It needs scipy.sparse, which is slow to import.
        from psomh.models.glmm.terms.known_precision import KnownPrecisionTerm

        return KnownPrecisionTerm(labels, names, has_values, covariance, precision)
    if covariance == "full" and len(names) > 1:
        return CorrelatedTerm(labels, names, degrees)
    return IndependentTerm(labels, names, has_values, covariance)


class TermArgument:
    """A term with its rows, before it has a name. Its attributes repeat its arguments."""

    def __init__(
        self,
        term: RandomTerm,
        codes: Ints | None,
        values: Floats | None,
        given: Mapping[str, object],
    ) -> None:
        """`given` has the codes and the values as the user passed them."""
        self._term, self.codes, self.values = term, codes, values
        self._index = warn_if_misaligned(indexes_of(given))
        self.labels, self.names, self.covariance = term.labels, term.names, term.covariance
        self.precision = getattr(term, "given", None)

    def __len__(self) -> int:
        return len(TermRows(self.codes, self.values))


class Grouped(TermArgument):
    """A random effect for each level of a grouping factor, for a `GLMM`'s `effects=`.

    Args:
        codes: Each row's level, from 0.
        n_levels: The number of levels, if some have no rows.
        labels: A name for each level.
        values: Columns that the effects multiply, for random slopes; by default, ones.
        names: A name for each column of `values`.
        covariance: Among a level's effects: "full" (correlated) or "iid" (one variance).
        precision: A known precision matrix among the levels, up to the variance, such as
            `icar(...)` or `random_walk(...)`. Where its rows sum to zero, so do the effects.

    Example:
        >>> psomh.Grouped([0, 0, 1, 2], labels=["north", "south", "west"])
        Grouped(3 levels x 1)
    """

    def __init__(
        self,
        codes: ArrayLike,
        n_levels: int | None = None,
        *,
        labels: Sequence[object] | None = None,
        values: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        covariance: str = "full",
        precision: ArrayLike | None = None,
    ) -> None:
        if n_levels is None and labels is not None:
            n_levels = len(labels)
        if n_levels is None and precision is not None:
            n_levels = np.shape(precision)[0]
        levels, n_levels = checked_codes(codes, n_levels)
        columns = None if values is None else checked_columns("values", values, len(levels))
        term = grouped_term(
            validate.label_list("labels", labels, n_levels),
            validate.label_list("names", names, 1 if columns is None else columns.shape[1]),
            columns is not None,
            [] if columns is None else [int(each) for each in (columns != columns[:1]).any(axis=0)],
            validate.choice("covariance", covariance, _COVARIANCES),
            precision,
        )
        super().__init__(term, levels, columns, {"codes": codes, "values": values})

    def __repr__(self) -> str:
        return f"Grouped({len(self.labels)} levels x {len(self.names)})"


class Basis(TermArgument):
    """A random effect for each column of a matrix, such as a `moran_basis`, for `effects=`.

    Args:
        matrix: The basis functions, one per column, at each row.
        covariance: Among the effects: "iid" (one variance) or "full" (inverse-Wishart).
        names: A name for each column.

    Example:
        >>> angle = np.linspace(0, 6, 50)
        >>> psomh.Basis(np.column_stack([np.sin(angle), np.cos(angle)]))
        Basis(rank 2, iid)
    """

    def __init__(
        self, matrix: ArrayLike, *, covariance: str = "iid", names: Sequence[str] | None = None
    ) -> None:
        values = checked_columns("the basis matrix", matrix)
        columns = validate.label_list("names", names, values.shape[1])
        full = validate.choice("covariance", covariance, _COVARIANCES) == "full"
        term = CollapsedBasisTerm(columns) if full else IndependentTerm(None, columns, True, "iid")
        super().__init__(term, None, values, {"matrix": matrix})

    def __repr__(self) -> str:
        return f"Basis(rank {len(self.names)}, {self.covariance})"


def given_terms(
    effects: Mapping[str, TermArgument] | None, suffixes: Mapping[int, str]
) -> dict[Term, TermRows]:
    """The terms of an `effects=` argument with their rows, for each predictor in `suffixes`."""
    if not isinstance(effects, Mapping | None):
        raise TypeError(f"effects must be a dict of terms by name, not {type(effects).__name__}")
    found: dict[Term, TermRows] = {}
    for name, given in (effects or {}).items():
        if not isinstance(name, str) or not isinstance(given, TermArgument):
            raise TypeError(
                f"effects must map names to Grouped or Basis terms, not {name!r} to "
                f"{type(given).__name__}"
            )
        for predictor, suffix in suffixes.items():
            term = given._term.named(name + suffix, predictor)  # noqa: SLF001
            found[term] = TermRows(given.codes, given.values)
    return found


def term_indexes(terms: Mapping[str, object] | None) -> Indexes:
    """The pandas index of each term's rows, where they came with one."""
    found: Indexes = {}
    for name, given in (terms or {}).items():
        own = given._index if isinstance(given, TermArgument) else indexes_of({name: given})  # noqa: SLF001
        found |= {f"the term {name!r}": index for index in own.values()}
    return found


def rows_by_variable(terms: Mapping[Term, TermRows], count: int) -> dict[str, TermRows]:
    """As `Rows` holds them. Each must have `count` rows."""
    for term, rows in terms.items():
        if len(rows) != count:
            raise ValueError(f"effects[{term.name!r}] must have {count} rows, but has {len(rows)}")
    return {term.variable: rows for term, rows in terms.items()}


def new_term_rows(term: Term, given: ArrayLike | TermArgument) -> TermRows:
    """A term's rows to predict for, given as a term, a basis matrix, codes or labels."""
    if not isinstance(given, TermArgument):
        return term.new_rows(given, None)
    if term.dense != (given.codes is None):
        raise TypeError(f"the new rows of {term.name!r} cannot be given as {given!r}")
    if given.codes is None:
        return term.new_rows(np.asarray(given.values), None)
    numbered = all(text == str(i) for i, text in enumerate(given.labels))
    groups = given.codes if numbered else np.array(given.labels, object)[given.codes]
    return term.new_rows(groups, given.values)


def read_term(saved: Saved) -> TermArgument:
    """The inverse of `Term.saved`, through the checks that a user's term gets."""
    options = {"names": list(saved["names"]), "covariance": saved["covariance"]}
    if validate.choice("a term's kind", saved["kind"], ("grouped", "basis")) == "basis":
        return Basis(saved["values"], **options)
    labels, precision = list(saved["labels"]), saved["precision"]
    if precision is not None:
        from scipy import sparse

        places = precision["row"], precision["column"]
        precision = sparse.coo_array((precision["value"], places), shape=(len(labels),) * 2)
    if "covariance_unit" in saved:
        plain = Grouped(saved["codes"], labels=labels, values=saved["values"], **options)
        known = precision, saved["covariance_unit"]
        term = grouped_term(labels, plain.names, plain.values is not None, [], known=known)
        return TermArgument(term, plain.codes, plain.values, {})
    given = Grouped(
        saved["codes"], labels=labels, values=saved["values"], precision=precision, **options
    )
    if isinstance(term := given._term, CorrelatedTerm) and "degrees" in saved:  # noqa: SLF001
        degrees = validate.float_array("degrees", saved["degrees"], ndim=1, rows=term.columns)
        term.degrees = [int(degree) for degree in degrees]
    return given
