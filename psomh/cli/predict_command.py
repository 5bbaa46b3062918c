"""`psomh predict`."""

import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from psomh.cli import flag_syntax, output
from psomh.models.definition import Categories, definition_of
from psomh.models.formula import column_roles
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.glmm.new_rows import included_terms, rows_to_predict, term_names
from psomh.models.glmm.specification import Specification
from psomh.results.draw_matrix import blocks
from psomh.results.effects.model_rows import mixed_parts
from psomh.results.fit import Fit, record_of
from psomh.results.quantities import joined
from psomh.results.summary import estimates
from psomh.results.verbs import load
from psomh.runtime import validate
from psomh.runtime.errors import PsomhWarning
from psomh.runtime.notices import notices_to
from psomh.runtime.seeds import Seeds
from psomh.runtime.shown_names import unused_name
from psomh.tables.files.reader import FileTable, read_table
from psomh.tables.level_values import label
from psomh.tables.typed_column import Column


def run(arguments: Namespace) -> int:
    fit, levels = load(arguments.file), output.quantiles(arguments)
    record, design = record_of(fit), _design(fit)
    model, kind = mixed_parts(record, "psomh predict"), arguments.kind
    validate.choice("kind", kind, ("link", "mean", "response", *record.definition.more_kinds))
    terms, needs = _terms(model, arguments.effects), model.family.needs(kind)
    columns = {"offset": arguments.offset}
    if "trials" in needs:
        columns["trials"] = arguments.trials
    table = _read(arguments, design, terms, columns, needs - {"trials"})
    # The blocks below would each tell of their own unseen groups, so all rows are judged here.
    with table.locating(), _refusing_near_misses():
        rows_to_predict(model, table.data, kind, effects=terms, **columns)
    seeds, count = Seeds.from_user(arguments.seed), record.chains * record.length
    categories = record.definition.categories
    axis, labels = (
        ("time", arguments.times)
        if arguments.times
        else ("category", _category_labels(categories, kind))
    )
    parts = []
    for rows in blocks(0, len(table), count * max(len(labels), 1)):
        seed = seeds.child("rows", rows.start).generator()
        with notices_to(None):
            draws = fit.predict(
                table.part(rows).data,
                kind=kind,
                effects=terms,
                seed=seed,
                times=arguments.times,
                **columns,
            )
        if categories and kind == "response":
            draws = categories.counts(draws)
        parts.append(estimates(draws.reshape(count, -1).T, levels))
    lines, found = np.repeat(np.arange(len(table)), len(labels) or 1), joined(parts)
    keys: output.Keys = {"row": (lines + 1).tolist()}
    for name in dict.fromkeys(arguments.id):
        heading = unused_name(name, [*keys, *found, *[axis] * bool(labels)])
        keys[heading] = _identifiers(table.columns[name].take(lines))
    if labels:
        keys[axis] = labels * len(table)
    output.write(record, arguments.format, keys, found, "predictions")
    return output.judge(record)


def _identifiers(column: Column) -> list[object]:
    """Numbers or text, and None for a gap."""
    values = column.values.tolist()
    if column.kind != "numbers":
        values = [column.labels[code] for code in values]
    plain = [
        x if isinstance(x, int | str) or (isinstance(x, float) and np.isfinite(x)) else label(x)
        for x in values
    ]
    return [None if gap else value for value, gap in zip(plain, column.missing, strict=True)]


def _design(fit: Fit) -> FormulaDesign:
    if (design := definition_of(fit.model).full_formula()) is None:
        raise ValueError(
            "the command predicts only for models that a formula describes in full. For this one, "
            "use psomh.load(FILE).predict(...) in Python."
        )
    return design


def _category_labels(categories: Categories | None, kind: str) -> list[str]:
    """Each gets a line in each row. An ordinal model has only one linear predictor."""
    if categories is None or (kind == "link" and categories.ordered):
        return []
    return categories.labels[kind == "link" :]


def _terms(model: Specification, names: list[str] | None) -> list[str]:
    if names is None or names == ["all"]:
        return list(model.others_by_name)
    words = [word for word in ("all", "none") if word not in model.others_by_name]
    for name in names:
        validate.choice("--effects", name, [*term_names(model), *words])
    return [term.name for term in included_terms(model, set(names).difference(words))]


def _read(
    arguments: Namespace, design: FormulaDesign, terms: list[str], columns: dict[str, str | None],
    additions: set[str],
) -> FileTable:  # fmt: skip
    roles = column_roles.for_new_rows(design, terms, columns, additions)
    known, passed_on = (
        column_roles.known_labels(design),
        [k for k in arguments.id if k not in roles],
    )
    roles |= dict.fromkeys(passed_on, "identifier")
    table = read_table(
        flag_syntax.paths(arguments.new), roles, flag_syntax.dialect(arguments), known
    ).with_optional(passed_on)
    table.refuse_gaps("Fill in the gaps, or remove those rows.")
    if not len(table):
        raise ValueError(f"{table.name} has no rows")
    return table


@contextmanager
def _refusing_near_misses() -> Iterator[None]:
    """Refuse a new group like 7 where the fit has 007: in a script, a warning would go unread."""
    with warnings.catch_warnings():  # noqa: TID251
        warnings.filterwarnings("error", ".* is treated as a new group, although", PsomhWarning)
        try:
            yield
        except PsomhWarning as doubt:
            text = re.sub(r"\. [\d,]+ of .*", "", str(doubt)).replace("is treated as", "would be")
            raise ValueError(f"{text}. Spell it as the fit did, or give it another name.") from None
