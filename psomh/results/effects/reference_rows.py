"""The rows that effects are averaged over, and what they become when predictors are set."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from psomh._typing import Floats, Ints, Table
from psomh.latent.rows import Rows, TermRows
from psomh.latent.term import Term
from psomh.models.formula import column_roles
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.levels import known_codes
from psomh.models.glmm.kept_table import KeptTable
from psomh.models.glmm.new_rows import rebuilt_own_rows, rows_to_predict
from psomh.models.glmm.specification import Specification
from psomh.results.effects.model_rows import own_rows
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError, warn
from psomh.runtime.notices import notices_to, notify
from psomh.tables import sources
from psomh.tables.in_memory import column_names, read_columns, row_count
from psomh.tables.typed_column import Column, Role, describe_missing

_GIVEN_OFFSET = "offset="
"""The column of an offset that was given as an array. A user calls it "offset"."""
_CURVES = ("s", "te", "ti", "gp")
"""The calls whose columns are positions, and not levels."""


class ReferenceRows:
    """Rows as named columns, each with the weight that it has in an average."""

    parts: Specification
    columns: dict[str, Column]
    weights: Floats
    """A row counts once for each observation and each trial that it stands for."""

    def column(self, name: str) -> Column:
        if name not in self.columns:
            raise ValueError(f"the data have no column {name!r}.{self._hint(name)}")
        return self.columns[name]

    def _hint(self, name: str) -> str:
        return validate.suggestion(name, self.columns)

    def as_fitted(self) -> "ReferenceRows":
        """The model's own rows if they are at hand, which show each predictor's type and range."""
        return self

    def allow_any_group(self, term: Term, others: Collection[Term]) -> None:
        """Let the data lack the columns of a term's levels, unless `others` need them."""

    def predictors(self, terms: Collection[Term]) -> list[str]:
        """The columns that a prediction with these terms, and the coefficients, depends on."""
        raise NotImplementedError

    def grouping(self, term: Term) -> list[str]:
        """The columns that say which of a term's levels a row has."""
        raise NotImplementedError

    def levels(self, name: str, terms: Collection[Term]) -> Sequence[str] | None:
        """Those that the model has for a column, in its order. None if it takes any number."""
        raise NotImplementedError

    def calls_along(self, name: str) -> set[str]:
        """The functions, such as "s" or "rw2", that place a column's values on a line."""
        return set()

    def rows(self, which: Ints, settings: Mapping[str, Column], terms: Collection[Term]) -> Rows:
        """Some rows, which may repeat, with other values in some columns and only these terms."""
        raise NotImplementedError


def reference_rows(
    parts: Specification, data: Table, kind: str, subgroups: Sequence[str], what: str
) -> ReferenceRows:
    """For predictions of this `kind`. The columns of `subgroups` need not be the model's."""
    if parts.design is None:
        return ArrayRows(parts, data, kind, what)
    return FormulaRows(parts, parts.design, data, kind, subgroups, what)


def table_roles(
    parts: Specification, design: FormulaDesign, kind: str, subgroups: Sequence[str]
) -> dict[str, Role]:
    """The columns that a file needs, to stand for a model's rows."""
    named = {k: None for k in ("trials", "weights") if design.sources.get(k, True)}
    offset = 0 if design.sources.get("offset", "") is None else None
    additions = parts.family.needs(kind) - {"trials"} | {"weights"}
    roles = column_roles.for_new_rows(
        design, design.term_names, {**named, "offset": offset}, additions
    )
    return {name: roles.get(name, "predictor") for name in [*roles, *subgroups]}


class FormulaRows(ReferenceRows):
    def __init__(
        self, parts: Specification, design: FormulaDesign, data: Table, kind: str,
        subgroups: Sequence[str], what: str,
    ) -> None:  # fmt: skip
        self.parts, self._design, self._kind, self._given = parts, design, kind, data is not None
        self._own: Rows | None = None
        """The model's own rows, if these are they."""
        if data is None:
            self._own = own_rows(parts, what)
            table = _kept_table(parts, what)
            others: dict[str, Role] = {k: "predictor" for k in subgroups if k not in table.columns}
            self.columns = dict(table.with_columns(others).columns)
        else:
            self._choose_rows(self._read(data, subgroups), subgroups)
        if _GIVEN_OFFSET in self.columns and "offset" not in self.columns:
            self.columns["offset"] = self.columns.pop(_GIVEN_OFFSET)
        own = self._own
        self.weights = self._weights() if own is None else own.weights * own.trials

    def _read(self, data: Table, subgroups: Sequence[str]) -> dict[str, Column]:
        """A table in memory may lack columns that are set, or whose terms are left out."""
        design = self._design
        roles = table_roles(self.parts, design, self._kind, subgroups)
        known, drops = column_roles.known_labels(design), design.missing == "drop"
        with sources.loaded(data, roles, known, gaps_allowed=drops) as table:
            present = set(map(str, column_names(table)))
            arrays = [name for name, column in design.sources.items() if column is None]
            response = [name for part in design.formula.response for name in part.columns] * drops
            names = [name for name in [*roles, *arrays, *response] if name in present]
            if not (columns := read_columns(table, names)):
                columns = {"": Column(*np.zeros((2, row_count(table, {})), bool))}
            if not row_count(table, columns):
                raise ValueError("the data are empty")
        return columns

    def _choose_rows(self, columns: dict[str, Column], subgroups: Sequence[str]) -> None:
        """A gap in the response drops a row only if that leaves the model's own rows."""
        design, count = self._design, len(next(iter(columns.values())))
        known = column_roles.known_labels(design)
        with_response = {k: v for k, v in columns.items() if k not in subgroups or k in known}
        unused = {name for part in design.formula.response for name in part.columns}
        unused -= table_roles(self.parts, design, self._kind, ()).keys()
        needed = {k: v for k, v in with_response.items() if k not in unused}
        for used in with_response, needed:
            gaps = np.any([np.zeros(count, bool), *(each.missing for each in used.values())], 0)
            self.columns = {k: v.take(np.flatnonzero(~gaps)) for k, v in columns.items()}
            if (own := self._recognised()) is not None:
                self._own = own
                break
        if where := describe_missing(used):
            if design.missing != "drop" or gaps.all():
                raise ValueError(f"values are missing in {where}. Fill them in or drop those rows.")
            warn(
                f"dropped {gaps.sum():,} of the {count:,} rows of data= from the average, since "
                f"values are missing in {where}."
            )

    def _recognised(self) -> Rows | None:
        """If the user passed the model's own table, what was given beside it as arrays applies."""
        held, design = self.parts.store.held, self._design
        arrays = None in design.sources.values() or len(design.term_names) < len(self.parts.others)
        needed = set(self.predictors(self.parts.others)) - {"offset"}
        if not arrays or not 0 < len(held) == self._count or not needed <= self.columns.keys():
            return None
        if (rows := rebuilt_own_rows(self.parts, self.columns, held)) is None:
            return None
        if design.sources.get("offset", "") is None:
            self.columns[_GIVEN_OFFSET] = Column(
                held.offset - rows.offset, np.zeros(len(held), bool)
            )
        return held

    @property
    def _count(self) -> int:
        return len(next(iter(self.columns.values())))

    def _weights(self) -> Floats:
        design, weights = self._design, np.ones(self._count)
        stated = {"trials": design.trial_parts, "weights": design.addition_parts(["weights"])}
        for name, expressions in stated.items():
            column = design.sources.get(name) or name if name in design.sources else None
            needed = [column] if column else [c for each in expressions for c in each.columns]
            if not set(needed) <= self.columns.keys():
                notify(f"the data lack the model's {name}, so those play no part in the average.")
            elif needed:
                found = [each.evaluate(self.columns, design.states) for each in expressions]
                numbers = np.sum(
                    [each.numbers(name) for each in found or [self.columns[needed[0]]]], 0
                )
                validate.require(name, numbers, numbers >= 0, "be zero or more")
                weights *= numbers
        return weights

    def as_fitted(self) -> ReferenceRows:
        if not self._given or self.parts.store.table is None:
            return self
        return FormulaRows(self.parts, self._design, None, self._kind, (), "")

    def allow_any_group(self, term: Term, others: Collection[Term]) -> None:
        fitted, first = self.as_fitted().columns, np.zeros(self._count, np.intp)
        for name in set(self.grouping(term)) - {*self.columns, *self.predictors(others)}:
            unnamed = Column(first, first.astype(bool), "text", ["any"])
            self.columns[name] = fitted[name].take(first) if name in fitted else unnamed

    def _stated(self, terms: Collection[Term]) -> list[str]:
        return [term.name for term in terms if term.name in self._design.term_names]

    def predictors(self, terms: Collection[Term]) -> list[str]:
        additions = self.parts.family.needs(self._kind) - {"trials"}
        arguments = {"offset": None}
        return [*column_roles.for_new_rows(self._design, self._stated(terms), arguments, additions)]

    def grouping(self, term: Term) -> list[str]:
        formula = self._design.formula
        if (call := formula.calls.get(term.name)) and call.function not in _CURVES:
            return [name for each in (*call.arguments, *call.group) for name in each.columns]
        if (slot := self._design.slots.get(term.name)) is None:
            return []
        return [c for name in formula.bars[slot.bar].group for c in formula.factors[name].columns]

    def levels(self, name: str, terms: Collection[Term]) -> Sequence[str] | None:
        design = self._design
        for text, levels in [*design.predictors.items(), *design.call_labels.items()]:
            if levels and design.formula.factors[text].subject == name:
                return levels
        groups = any(name in self.grouping(term) for term in terms)
        if groups and name in design.groups:
            return design.groups[name]
        if (column := self.columns.get(name)) is None or not (groups or column.kind != "numbers"):
            return None
        return column.coded().used_labels()

    def calls_along(self, name: str) -> set[str]:
        design = self._design
        return {
            call.function
            for call in design.formula.calls.values()
            for each in call.arguments
            if name in each.columns and each.text not in design.call_labels
        }

    def rows(self, which: Ints, settings: Mapping[str, Column], terms: Collection[Term]) -> Rows:
        design, own = self._design, self._own
        table = {name: column.take(which) for name, column in self.columns.items()} | dict(settings)
        given: dict[str, Any] = {}
        if _GIVEN_OFFSET in table:  # the table has another column that is called "offset"
            given["offset"] = table[_GIVEN_OFFSET].numbers("offset")
        if own is not None and self.parts.family.takes_trials:
            given["trials"] = own.trials[which]
        with notices_to(None):
            rows = rows_to_predict(
                self.parts, table, self._kind, effects=self._stated(terms), **given
            )
        for term in terms:
            if term.name not in design.term_names:
                if own is None:
                    raise NotApplicableError(
                        f"the term {term.name!r} was given with effects=, so it has only the "
                        "model's own rows. Leave out data=, or use average='typical'."
                    )
                rows.terms[term.variable] = own.terms[term.variable].take(which)
        return rows


def _kept_table(parts: Specification, what: str) -> KeptTable:
    if parts.store.table is None:
        raise NotApplicableError(
            f"{what} needs the columns of the model's table, which a fit saved by release 0.1.0 "
            "does not hold. Pass the table with data=."
        )
    return parts.store.table


class ArrayRows(ReferenceRows):
    """The columns are those of X, the groups of each `Grouped` term, and the offset.

    A random slope's column follows the column of X that it equals. Nothing says which columns are
    products or functions of others, so each is set by itself.
    """

    def __init__(self, parts: Specification, data: Table, kind: str, what: str) -> None:
        self.parts = parts
        rows = own_rows(parts, what) if data is None else rows_to_predict(parts, data, kind)
        self._rows, self.weights = rows, rows.weights * rows.trials
        complete, self._X = np.zeros(len(rows), bool), rows.terms[parts.fixed.variable].matrix
        self._groups = {
            term: term.name.removesuffix(parts.family.suffix(term.predictor))
            for term in parts.others
            if not term.dense
        }
        self.columns = {"offset": Column(rows.offset, complete)}
        for term, name in self._groups.items():
            labels = list(next(iter(term.variables()[term.variable].axes.values())))
            labels += [f"unseen {i}" for i in range(term.unseen_levels(rows.terms[term.variable]))]
            self.columns[name] = Column(rows.terms[term.variable].levels, complete, "text", labels)
        self.columns |= {
            k: Column(x, complete) for k, x in zip(parts.fixed.names, self._X.T, strict=True)
        }

    def _hint(self, name: str) -> str:
        return f" A model from arrays has {validate.listing([*map(repr, self.columns)], 10)}."

    def predictors(self, terms: Collection[Term]) -> list[str]:
        intercept = self.parts.fixed.moments.intercept
        names = [name for j, name in enumerate(self.parts.fixed.names) if j != intercept]
        offset = ["offset"] * (self.parts.family.categories != "unordered")
        return [*names, *(name for term in terms for name in self.grouping(term)), *offset]

    def grouping(self, term: Term) -> list[str]:
        name = self._groups.get(term)
        return [] if name is None or name in self.parts.fixed.names else [name]

    def levels(self, name: str, terms: Collection[Term]) -> Sequence[str] | None:
        return self.columns[name].labels or None

    def rows(self, which: Ints, settings: Mapping[str, Column], terms: Collection[Term]) -> Rows:
        rows, names = self._rows.take(which), self.parts.fixed.names
        found = {}
        for term in (*self.parts.coefficients, *terms):
            own = rows.terms[term.variable]
            codes, values = own.codes, own.values
            for name, column in settings.items():
                if name in self.grouping(term):
                    codes = known_codes(name, column, self.columns[name].labels)
                elif name in names and values is not None:
                    values[:, self._places(term, names.index(name))] = column.numbers(name)[:, None]
            found[term.variable] = TermRows(codes, values)
        if "offset" in settings and "offset" not in names:
            rows = replace(rows, offset=settings["offset"].numbers("offset"))
        return replace(rows, terms=found)

    def _places(self, term: Term, column: int) -> list[int]:
        """Where a term has a column of X."""
        if term in self.parts.coefficients:
            return [column] * (term.predictor in self.parts.family.mean_suffixes)
        own = self._rows.terms[term.variable].matrix.T
        return [j for j, each in enumerate(own) if np.array_equal(each, self._X[:, column])]
