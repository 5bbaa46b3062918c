"""A mixed model from a formula and a table whose rows stay in their partitions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from psomh._typing import Floats, Table
from psomh.latent.layout import Layout
from psomh.latent.observations import RowSums
from psomh.latent.partitioned_sums import PartitionedSums
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.formula import column_roles, levels
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.model_frame import ModelFrame
from psomh.models.glmm.families.response_family import ResponseFamily
from psomh.models.glmm.formula_source import FormulaOptions, formula_rows, learn_terms
from psomh.models.glmm.specification import RowStore, Specification, Survey, survey
from psomh.runtime.errors import warn
from psomh.tables.in_memory import read_columns, row_count
from psomh.tables.partitions import Partitions, in_partition, refuse_whole_table
from psomh.tables.sources import MarkSearch, open_partitions
from psomh.tables.summary_rows import find_summary_rows
from psomh.tables.typed_column import Column, concatenated


class _PartitionSurvey(NamedTuple):
    rows: int
    dropped: int
    survey: Survey | None
    doubt: str | None
    """A warning, which a Dask worker could not give to the user."""


class PartitionedRows(RowStore):
    """Rows that are read a partition at a time."""

    def __init__(
        self, empty: Rows, parts: list[_PartitionSurvey], tables: Partitions, design: FormulaDesign
    ) -> None:
        super().__init__(empty, [part.survey for part in parts])
        self._counts, self._tables = [part.rows for part in parts], tables
        self._read = partial(_rows, design=design, empty=empty)

    def count(self) -> int:
        return sum(self._counts)

    def rows(self) -> NoReturn:
        refuse_whole_table()

    def total(self, measure: Callable[[Rows], Floats]) -> Floats:
        return np.sum(self._tables.map(_measured, self._read, measure), axis=0)

    def sums(self, layout: Layout) -> RowSums:
        return PartitionedSums(self._tables, self._counts, self._read, self.held, layout)


def from_partitions(
    family: ResponseFamily, design: FormulaDesign, data: Table, options: FormulaOptions
) -> Specification:
    """One pass over the partitions settles the levels, and another measures the data."""
    for name, value in {"effects": options.effects or None, **options.arguments}.items():
        if not isinstance(value, str | None):
            raise TypeError(f"with partitioned data, {name} can only come from their columns")
    for name in design.formula.calls:
        raise ValueError(
            f"{name} learns from all the rows at once, which partitioned data do not allow. Read "
            "the table into memory, or aggregate its rows."
        )
    for expression in design.formula.expressions:
        if expression.learns:
            raise ValueError(
                f"{expression.text} learns from all the rows at once, which partitioned data do "
                "not allow. Compute it as a column, or write its constants out, as in "
                "I((x - 40) / 10)."
            )
    tables, search = open_partitions(data, names := _needed_columns(design))
    if not (shown := [part for part in tables.map(_rows_showing_levels, design) if part]):
        raise ValueError("the data are empty")
    frame = design.read(
        {name: concatenated(name, [part[name] for part in shown]) for name in names}
    )
    family, coefficients, others = learn_terms(family, design, frame, options)
    empty = formula_rows(design, frame).take(np.arange(0))
    parts = tables.map(_survey, design, empty, family, (*coefficients, *others), search)
    if doubt := next((part.doubt for part in parts if part.doubt), None):
        warn(doubt)
    design.dropped = sum(part.dropped for part in parts)
    store = PartitionedRows(empty, parts, tables, design)
    return Specification(family, coefficients, others, store, design)


def _needed_columns(design: FormulaDesign) -> list[str]:
    return list(column_roles.for_fitting(design, ()))


def _frame(table: Table, design: FormulaDesign) -> ModelFrame | None:
    """None if the partition has no row to use."""
    columns = read_columns(table, _needed_columns(design))
    optional = design.optional_columns
    gaps = np.any([column.missing for name, column in columns.items() if name not in optional], 0)
    return (
        None if not gaps.size or (design.missing == "drop" and gaps.all()) else design.read(columns)
    )


def _rows_showing_levels(index: int, table: Table, design: FormulaDesign) -> dict[str, Column]:
    """A few rows that between them show every level in the partition."""
    formula = design.formula
    with in_partition(index):
        if (frame := _frame(table, design)) is None:
            return {}
        found = {
            expression.text: expression.evaluate(frame.columns, expression.comparisons_met())
            for expression in formula.expressions
            if set(expression.columns) <= frame.columns.keys()  # unlike z in x + z - z
        }
    factors = [e for e in formula.factors.values() if e.text in found]
    factors = [e for e in factors if e.categorical or found[e.text].is_factor]
    factors += formula.response[:1] * (
        (design.binary or bool(design.categories)) and not design.counted
    )
    coded = [found[factor.text].coded() for factor in factors]
    coded += [levels.crossed([found[name] for name in bar.group]) for bar in formula.bars]
    compared = {name for expression in formula.expressions for name, _ in expression.compared}
    coded += [frame.columns[name].coded() for name in compared & frame.columns.keys()]
    rows = np.unique(np.concatenate([[0], *(np.unique(c.values, True)[1] for c in coded)]))
    return {name: column.take(rows) for name, column in frame.columns.items()}


def _rows(index: int, table: Table, design: FormulaDesign, empty: Rows) -> Rows:
    with in_partition(index):
        frame = _frame(table, design)
        return empty if frame is None else formula_rows(design, frame)


def _measured(
    index: int, table: Table, read: Callable[[int, Table], Rows], measure: Callable[[Rows], Floats]
) -> Floats:
    return measure(read(index, table))


def _survey(
    index: int, table: Table, design: FormulaDesign, empty: Rows, family: ResponseFamily,
    terms: Sequence[Term], search: MarkSearch | None,
) -> _PartitionSurvey:  # fmt: skip
    columns = read_columns(table, _needed_columns(design))
    rows = _rows(index, columns, design, empty)
    with in_partition(index):
        found = survey(family, terms, rows, design.response_name)
    summary = find_summary_rows(columns, search(index) if search else {})
    doubt = summary and summary.message(f"row {summary.rows[0]} of partition {index}")
    return _PartitionSurvey(len(rows), row_count(columns, columns) - len(rows), found, doubt)
