"""What every source of a mixed model gives: a family, some terms, and a store of rows."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from psomh._typing import Floats, Saved
from psomh.latent.data_scales import ColumnMoments
from psomh.latent.family import Summary
from psomh.latent.family_parameters import RESIDUAL
from psomh.latent.layout import Layout
from psomh.latent.observations import Observations, RowSums
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.glmm.families.response_family import ResponseFamily
from psomh.models.glmm.terms.fixed_term import COEF, FixedTerm, SlopesTerm
from psomh.runtime.errors import NotApplicableError

if TYPE_CHECKING:
    from psomh.models.formula.formula_design import FormulaDesign
    from psomh.models.glmm.kept_table import KeptTable

MOST_COLUMNS = 5000
"""Coefficients and basis functions together. Work per draw grows with the cube of this."""


@dataclass(frozen=True)
class Survey:
    """What default priors need to know of one part of the rows."""

    weight: float
    response: Summary
    moments: dict[str, ColumnMoments]
    """By each term's variable."""


def survey(
    family: ResponseFamily, terms: Sequence[Term], rows: Rows, response: str
) -> Survey | None:
    """Check some rows and measure them. None if they carry no weight."""
    _check_terms(terms)
    family.check(rows, response)
    if not (counts := rows.weights * rows.trials).any():
        return None
    if not counts.all():
        rows, counts = rows.take(np.flatnonzero(counts)), counts[counts > 0]
    shares = counts / counts.sum()
    moments = {term.variable: term.measure(rows.terms[term.variable], shares) for term in terms}
    return Survey(counts.sum(), family.summary(rows), moments)


def coefficient_term(family: ResponseFamily, predictor: int, names: list[str]) -> FixedTerm:
    kind = SlopesTerm if family.absorbs_intercept and not predictor else FixedTerm
    return kind(names, COEF + family.suffix(predictor), predictor)


def _check_terms(terms: Sequence[Term]) -> None:
    if any(term.name == RESIDUAL for term in terms):
        raise ValueError(f"a term cannot be named {RESIDUAL!r}, which is kept for the noise")
    variables = Counter(term.variable for term in terms)
    if name := next((name for name, count in variables.items() if count > 1), None):
        raise ValueError(f"two terms would both be called {name!r}: rename a column")
    if (dense := sum(term.size for term in terms if term.dense)) > MOST_COLUMNS:
        raise ValueError(
            f"the model has {dense} fixed and basis columns, above the limit of {MOST_COLUMNS}. "
            "Make factors with many levels grouped terms."
        )
    if not any(term.size for term in terms):
        raise ValueError("the model has no coefficients and no random terms")


class RowStore:
    """Where a model's rows are. This base class holds them in memory."""

    description: str | None = None
    """What `print(model)` shows, if it cannot be worked out without the rows."""
    index: object = None
    """The pandas index of the arrays that the rows were made from, if they had one."""

    def __init__(
        self, held: Rows, surveys: Sequence[Survey | None] = (),
        formula_offset: Floats | None = None, table: "KeptTable | None" = None,
    ) -> None:  # fmt: skip
        self.table = table
        """What the rows were made from, in a formula model that holds them."""
        self.formula_offset = formula_offset
        """The share of offset(...) in the rows' offset, where offset= was given as well."""
        self.held = held
        """The rows in memory. Other stores hold none, but keep the shapes of the arrays."""
        self.surveys = [each for each in surveys if each is not None]

    def count(self) -> int:
        return len(self.held)

    def moments(self, term: Term) -> ColumnMoments:
        """Of a term's columns, over all the `surveys`."""
        weights = np.array([each.weight for each in self.surveys])
        return ColumnMoments.merged(weights, [each.moments[term.variable] for each in self.surveys])

    def rows(self) -> Rows:
        """All the rows, or `NotApplicableError` with the reason why they are not at hand."""
        return self.held

    def total(self, measure: Callable[[Rows], Floats]) -> Floats:
        """The sum of `measure`, which must pickle, over the parts of the rows."""
        return measure(self.rows())

    def sums(self, layout: Layout) -> RowSums:
        return Observations(self.rows(), layout)


class UnsavedRows(RowStore):
    """The rows of a saved model that stayed in their partitions."""

    def __init__(self, held: Rows, description: str) -> None:
        super().__init__(held)
        self.description = description

    def rows(self) -> NoReturn:
        raise NotApplicableError(
            "this needs the model's rows, which a saved fit does not hold. Build the model again "
            "and pass it: psomh.load(path, model=model)."
        )

    count = rows


@dataclass(frozen=True)
class Specification:
    """A mixed model's parts. Its terms have no priors until it goes through `build_model`."""

    family: ResponseFamily
    coefficients: tuple[FixedTerm, ...]
    """Those of each predictor."""
    others: tuple[Term, ...]
    """Every other term, in the user's order."""
    store: RowStore
    design: "FormulaDesign | None" = None
    """What turns a table into rows, in a formula model."""
    stated: Saved = field(default_factory=dict)
    """The "levels" that the user declared and, in a model read from a file, their "priors"."""

    @property
    def fixed(self) -> FixedTerm:
        return self.coefficients[0]

    @property
    def terms(self) -> tuple[Term, ...]:
        return *self.coefficients, *self.others

    @property
    def others_by_name(self) -> dict[str, Term]:
        return {term.name: term for term in self.others}
