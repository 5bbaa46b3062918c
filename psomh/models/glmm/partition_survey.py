"""The passes over partitions that settle a model's levels and the size of its data."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh.latent.rows import Rows
from psomh.models.formula import levels
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.model_frame import ModelFrame
from psomh.models.glmm.data_scales import DataScales
from psomh.models.glmm.families import Family
from psomh.tables.typed_column import Column


@contextmanager
def _in_partition(index: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        error.args = (f"in partition {index}, {error}",)
        raise


def needed_columns(design: FormulaDesign) -> list[str]:
    formula = design.formula
    expressions = [*formula.response, *formula.factors.values(), *formula.offsets]
    named = [column for column in design.sources.values() if column is not None]
    return list(dict.fromkeys([*(c for e in expressions for c in e.columns), *named]))


def _frame(table: Any, design: FormulaDesign) -> ModelFrame | None:
    empty = table.empty or (design.missing == "drop" and table.isna().any(axis=1).all())
    return None if empty else design.read(table)


def witnesses(index: int, table: Any, design: FormulaDesign) -> Any:
    """A few rows that between them show every level in the partition."""
    with _in_partition(index):
        if (frame := _frame(table, design)) is None:
            return table.iloc[:0]
        formula, states = design.formula, dict[str, Any]()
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


def rows_of(index: int, table: Any, design: FormulaDesign) -> Rows | None:
    """The partition's rows, or None if it has none."""
    with _in_partition(index):
        return None if (frame := _frame(table, design)) is None else design.rows(frame)


@dataclass(frozen=True)
class Summary:
    """One partition's size."""

    rows: int
    dropped: int
    weight: float = 0.0
    columns: DataScales | None = None
    response: tuple[float, float, float] | None = None


def summarise(index: int, table: Any, design: FormulaDesign, family: Family) -> Summary:
    if (rows := rows_of(index, table, design)) is None:
        return Summary(0, len(table))
    counts, weight = (len(rows), len(table) - len(rows)), float(rows.weights @ rows.trials)
    with _in_partition(index):
        family.check(rows, design.formula.response[0].text)
        if not weight:
            return Summary(*counts)
        return Summary(*counts, weight, DataScales.of(rows, family), family.summary(rows))
