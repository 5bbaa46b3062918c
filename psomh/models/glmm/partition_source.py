"""A mixed model from a formula and a table whose rows stay in their partitions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from psomh._typing import Table
from psomh.latent.family import Family
from psomh.latent.layout import Layout
from psomh.latent.observations import RowSums
from psomh.latent.partitioned_sums import PartitionedSums
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.formula import levels
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.model_frame import ModelFrame
from psomh.models.formula.transforms import TransformState
from psomh.models.glmm.formula_source import FormulaOptions, formula_rows, learn_terms
from psomh.models.glmm.specification import RowStore, Specification, Survey, survey
from psomh.runtime.errors import NotApplicableError
from psomh.tables.partitions import Partitions, open_partitions
from psomh.tables.typed_column import Column


class _PartitionSurvey(NamedTuple):
    rows: int
    dropped: int
    survey: Survey | None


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
        raise NotApplicableError(
            "this needs the model's rows in memory, and they are partitioned. Pass a table of "
            "rows to predict, or fit a sample of the data."
        )

    def sums(self, layout: Layout) -> RowSums:
        return PartitionedSums(self._tables, self._counts, self._read, self.held, layout)


def from_partitions(
    family: Family, design: FormulaDesign, data: Table, options: FormulaOptions
) -> Specification:
    """One pass over the partitions settles the levels, and another measures the data."""
    import pandas as pd

    for name, value in {"effects": options.effects or None, **options.arguments}.items():
        if not isinstance(value, str | None):
            raise TypeError(f"with partitioned data, {name} can only come from their columns")
    tables = open_partitions(data, _needed_columns(design))
    shown = [part for part in tables.map(_rows_showing_levels, design) if len(part)]
    if not shown:
        raise ValueError("the data are empty")
    frame = design.read(pd.concat(shown, ignore_index=True))
    fixed, others = learn_terms(design, frame, options)
    empty = formula_rows(design, frame, {}).take(np.arange(0))
    parts = tables.map(_survey, design, empty, family, (fixed, *others))
    design.dropped = sum(part.dropped for part in parts)
    store = PartitionedRows(empty, parts, tables, design)
    return Specification(family, fixed, others, store, design)


@contextmanager
def _in_partition(index: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (f"in partition {index}, {error}",)
        raise


def _needed_columns(design: FormulaDesign) -> list[str]:
    formula = design.formula
    expressions = [*formula.response, *formula.factors.values(), *formula.offsets]
    named = [column for column in design.sources.values() if column is not None]
    return list(dict.fromkeys([*(c for e in expressions for c in e.columns), *named]))


def _frame(table: Table, design: FormulaDesign) -> ModelFrame | None:
    empty = table.empty or (design.missing == "drop" and table.isna().any(axis=1).all())
    return None if empty else design.read(table)


def _rows_showing_levels(index: int, table: Table, design: FormulaDesign) -> Table:
    """A few rows that between them show every level in the partition."""
    with _in_partition(index):
        if (frame := _frame(table, design)) is None:
            return table.iloc[:0]
        formula, states = design.formula, dict[str, TransformState]()
        found: dict[str, Column] = {}
        for expression in [*formula.response, *formula.factors.values(), *formula.offsets]:
            found[expression.text] = expression.evaluate(frame.columns, states)
    if learnt := [key.rpartition(" #")[0] for key, state in states.items() if state]:
        raise ValueError(
            f"{learnt[0]} learns from all the rows at once, which partitioned data do not allow. "
            "Compute it as a column, or write its constants out, as in I((x - 40) / 10)."
        )
    factors = [
        e for e in formula.factors.values() if e.categorical or found[e.text].kind != "numbers"
    ]
    factors += formula.response[:1] * (design.binary and len(formula.response) == 1)
    coded = [found[factor.text].coded() for factor in factors]
    coded += [levels.crossed([found[name] for name in bar.group]) for bar in formula.bars]
    rows = np.unique(np.concatenate([[0], *(np.unique(c.values, True)[1] for c in coded)]))
    return table.iloc[rows if frame.kept is None else frame.kept[rows]].copy()


def _rows(index: int, table: Table, design: FormulaDesign, empty: Rows) -> Rows:
    with _in_partition(index):
        frame = _frame(table, design)
        return empty if frame is None else formula_rows(design, frame, {})


def _survey(
    index: int, table: Table, design: FormulaDesign, empty: Rows, family: Family,
    terms: Sequence[Term],
) -> _PartitionSurvey:  # fmt: skip
    rows = _rows(index, table, design, empty)
    with _in_partition(index):
        found = survey(family, terms, rows, design.formula.response[0].text)
    return _PartitionSurvey(len(rows), len(table) - len(rows), found)
