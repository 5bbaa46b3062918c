"""A mixed model from a formula and a table or a file that fits in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Table
from psomh.latent.family import Family
from psomh.latent.rows import Rows, TermRows
from psomh.latent.term import Term
from psomh.models.formula import column_roles
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.levels import known_codes
from psomh.models.formula.model_frame import ModelFrame
from psomh.models.formula.model_matrix import INTERCEPT
from psomh.models.glmm.array_source import require_trials_taken
from psomh.models.glmm.specification import RowStore, Specification, survey
from psomh.models.glmm.terms.fixed_term import COEF, FixedTerm, fixed_rows
from psomh.models.glmm.terms.random_term import checked_columns, effect_variable
from psomh.models.glmm.terms.term_arguments import (
    TermArgument,
    given_terms,
    grouped_term,
    rows_by_variable,
    term_indexes,
)
from psomh.runtime import validate
from psomh.tables import sources
from psomh.tables.row_alignment import warn_if_misaligned


@dataclass(frozen=True)
class FormulaOptions:
    """The arguments of `GLMM.from_formula` that a source needs besides the design and the data."""

    arguments: Mapping[str, str | ArrayLike | None]
    """The offset, the trials and the weights."""
    effects: Mapping[str, TermArgument]
    levels: Mapping[str, Sequence[object]]
    precision: Mapping[str, ArrayLike]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Mapping):
                raise TypeError(f"{name} must be a dict by name, not {type(value).__name__}")


def stays_in_partitions(design: FormulaDesign, data: Table, options: FormulaOptions) -> bool:
    """One Parquet file is read into memory only for a model that needs all its rows at once."""
    arrays = options.effects or not all(
        isinstance(v, str | None) for v in options.arguments.values()
    )
    at_once = arrays or any(expression.learns for expression in design.formula.expressions)
    return sources.is_partitioned(data) and not (at_once and sources.is_one_file(data))


def from_table(
    family: Family, design: FormulaDesign, data: Table, options: FormulaOptions
) -> Specification:
    roles = column_roles.for_fitting(design, options.levels)
    with sources.loaded(data, roles, gaps_allowed=design.missing == "drop") as table:
        frame = design.read(table, **options.arguments)
        with frame.numbering():
            fixed, others = learn_terms(design, frame, options)
            extra = given_terms(options.effects)
            warn_if_misaligned(frame.index | term_indexes(options.effects))
            rows, others = formula_rows(design, frame, extra), (*others, *extra)
            surveyed = survey(family, [fixed, *others], rows, design.formula.response[0].text)
    store = RowStore(rows, [surveyed], separate_offset(design, frame))
    return Specification(family, fixed, others, store, design)


def separate_offset(design: FormulaDesign, frame: ModelFrame) -> Floats | None:
    """The formula's own offset, if the model has an offset= that a prediction could replace."""
    return design.formula_offset(frame) if "offset" in design.sources else None


def new_design(
    formula: str, family: Family, missing: str, arguments: Mapping[str, object]
) -> FormulaDesign:
    """A design that has yet to `learn`, from all the rows or from a few that show every level."""
    columns = {
        name: value if isinstance(value, str) else None
        for name, value in arguments.items()
        if value is not None
    }
    missing = validate.choice("missing", missing, ("raise", "drop"))
    design = FormulaDesign(formula, family.binary, missing, sources=columns)
    counted = len(design.formula.response) == 2
    if counted and "trials" in columns:
        raise ValueError("give cbind(successes, failures) or trials=, not both")
    if counted or "trials" in columns:
        require_trials_taken(family, "cbind(successes, failures)" if counted else "trials=")
    return design


def learn_terms(
    design: FormulaDesign, frame: ModelFrame, options: FormulaOptions
) -> tuple[FixedTerm, tuple[Term, ...]]:
    """Let the design learn from `frame`, and make the terms that its formula describes."""
    design.learn(frame, options.levels)
    for name in options.precision:
        _require_known_order(design, frame, name, options)
    if shared := [name for name in options.effects if name in design.slots]:
        raise ValueError(f"effects= and the formula both have a term named {shared[0]!r}")
    others = [
        grouped_term(
            validate.label_list(
                "labels", design.groups[slot.group], len(design.groups[slot.group])
            ),
            slot.names,
            slot.names != [INTERCEPT],
            design.degrees(frame, slot),
            precision=options.precision.get(name),
        ).named(name)
        for name, slot in design.slots.items()
    ]
    return FixedTerm(validate.label_list("names", design.names, len(design.names))), tuple(others)


def _require_known_order(
    design: FormulaDesign, frame: ModelFrame, name: str, options: FormulaOptions
) -> None:
    """A guess at which level is which row of a precision matrix could be silently wrong."""
    if not design.slots:
        raise ValueError("precision= was given, but the formula has no random term")
    group = design.slots[validate.choice("each key of precision=", name, design.slots)].group
    column = frame.columns.get(group)
    if group not in options.levels and (column is None or column.kind != "categories"):
        raise ValueError(
            f"precision[{name!r}] needs the level of each of its rows: pass "
            f"levels={{{group!r}: [...]}}, or make {group} a categorical column in that order"
        )


def formula_rows(design: FormulaDesign, frame: ModelFrame, extra: Mapping[Term, TermRows]) -> Rows:
    """Rows with responses, whose levels must all be known. `extra` terms cover the whole table."""
    terms = {COEF: fixed_rows(design.fixed(frame), frame.count, design.names)}
    for name, (column, values) in design.random(frame, design.slots).items():
        group = design.slots[name].group
        codes = known_codes(group, column, design.groups[group]).astype(np.int32)
        columns = None if values is None else checked_columns("values", values)
        terms[effect_variable(name)] = TermRows(codes, columns)
    for variable, rows in rows_by_variable(extra, frame.count + frame.dropped).items():
        terms[variable] = rows if frame.kept is None else rows.take(frame.kept)
    return Rows.checked(
        design.response(frame), terms, offset=design.offset(frame), trials=design.trials(frame),
        weights=frame.arguments.get("weights"),
    )  # fmt: skip
