"""`psomh predict`."""

import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from psomh.cli import flag_syntax, output
from psomh.models.definition import definition_of
from psomh.models.formula import column_roles
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.glmm.glmm import GLMM, parts_of
from psomh.models.glmm.new_rows import rows_to_predict
from psomh.results.draw_matrix import blocks
from psomh.results.fit import Fit, record_of
from psomh.results.quantities import joined
from psomh.results.summary import estimates
from psomh.results.verbs import load
from psomh.runtime import validate
from psomh.runtime.errors import PsomhWarning
from psomh.runtime.notices import notices_to
from psomh.runtime.seeds import Seeds
from psomh.tables.files.reader import FileTable, read_table


def run(arguments: Namespace) -> int:
    fit, levels = load(arguments.file), output.quantiles(arguments)
    record, design = record_of(fit), _design(fit)
    terms = _terms(design, arguments.effects)
    columns = {"offset": arguments.offset}
    if arguments.kind == "response":
        columns["trials"] = arguments.trials
    table = _read(arguments, design, terms, columns)
    # The blocks below would each tell of their own unseen groups, so all rows are judged here.
    model = parts_of(cast(GLMM, fit.model))
    with table.locating(), _refusing_near_misses():
        rows_to_predict(model, table.data, arguments.kind, effects=terms, **columns)
    seeds, count = Seeds.from_user(arguments.seed), record.chains * record.length
    parts = []
    for rows in blocks(0, len(table), count):
        seed = seeds.child("rows", rows.start).generator()
        part = table.part(rows)
        with notices_to(None):
            draws = fit.predict(part.data, kind=arguments.kind, effects=terms, seed=seed, **columns)
        parts.append(estimates(draws.reshape(count, -1).T, levels))
    numbers = range(1, len(table) + 1)
    output.write(record, arguments.format, numbers, joined(parts), "row", "predictions")
    return output.judge(record)


def _design(fit: Fit) -> FormulaDesign:
    if (design := definition_of(fit.model).full_formula()) is None:
        raise ValueError(
            "the command predicts only for models that a formula describes in full. For this one, "
            "use psomh.load(FILE).predict(...) in Python."
        )
    return design


def _terms(design: FormulaDesign, names: list[str] | None) -> list[str]:
    if names is None or names == ["all"]:
        return list(design.slots)
    known = [*design.slots, "all", "none"]
    return [name for name in names if validate.choice("--effects", name, known) in design.slots]


def _read(
    arguments: Namespace, design: FormulaDesign, terms: list[str], columns: dict[str, str | None]
) -> FileTable:
    roles, known = (
        column_roles.for_new_rows(design, terms, columns),
        column_roles.known_labels(design),
    )
    table = read_table(
        flag_syntax.paths(arguments.new), roles, flag_syntax.dialect(arguments), known
    )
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
