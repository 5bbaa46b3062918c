"""`psomh effects`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from psomh._typing import Table
from psomh.cli import flag_syntax, output
from psomh.models.formula import column_roles
from psomh.models.glmm.specification import Specification
from psomh.results import display
from psomh.results.effects import marginal_effects
from psomh.results.effects.marginal_grid import GridRequest
from psomh.results.effects.model_rows import mixed_parts
from psomh.results.effects.reference_rows import table_roles
from psomh.results.fit import record_of
from psomh.results.verbs import load
from psomh.tables.files.reader import read_table
from psomh.tables.level_values import TRUTH
from psomh.tables.written_values import is_float


def run(arguments: Namespace) -> int:
    record, levels = record_of(load(arguments.file)), output.quantiles(arguments)
    parts, names = mixed_parts(record, "psomh effects"), arguments.predictors
    kind = arguments.contrast
    if kind and not names and kind not in marginal_effects.CONTRASTS:  # as in --contrast arm
        names, kind = [kind], "difference"
    if (kind or arguments.slope) and len(names) != 1:
        raise ValueError("--contrast and --slope take exactly one predictor")
    if arguments.versus and not arguments.contrast:
        raise ValueError("--versus goes with --contrast")
    at = {name: _values(parts, name, texts) for name, texts in arguments.at}
    request = GridRequest(
        arguments.by, at, arguments.scale, arguments.average, arguments.times, None, arguments.draws
    )
    with _rows(arguments, parts) as data:
        request = replace(request, data=data)
        if arguments.contrast:
            pairs = arguments.versus or "first"
            found = marginal_effects.contrast(record, names[0], kind, pairs, request)
        elif arguments.slope:
            found = marginal_effects.slope(record, names[0], request)
        else:
            found = marginal_effects.effects(record, names, request)
    table = found.table(record, levels, per_draw=False)
    columns = list(table.columns)
    keys: output.Keys = {name: table[name].tolist() for name in columns[: len(found.keys)]}
    estimates = {name: table[name].to_numpy(np.float64) for name in columns[len(found.keys) :]}
    description = f"{found.statement} {found.averaging}"
    output.say(display.filled(description))
    if not keys and arguments.format == "table":
        keys = {"rows": ["all"]}
    more = {"description": description}
    output.write(record, arguments.format, keys, estimates, "effects", more)
    return output.judge(record)


def _values(parts: Specification, name: str, texts: list[str]) -> object:
    """Labels as they are written, where the model has them, and otherwise numbers or booleans."""
    labels = column_roles.known_labels(parts.design).get(name, set()) if parts.design else set()
    own = parts.store.table and parts.store.table.columns.get(name)
    numeric = own.kind == "numbers" if own else not labels.issuperset(texts)
    if numeric and all(text.casefold() in TRUTH for text in texts):
        return [TRUTH[text.casefold()] for text in texts]
    if numeric and all(map(is_float, texts)):
        return [int(text) if text.lstrip("-").isdigit() else float(text) for text in texts]
    return texts


@contextmanager
def _rows(arguments: Namespace, parts: Specification) -> Iterator[Table]:
    """The table of --data, or None."""
    if arguments.data is None:
        yield None
        return
    if (design := parts.design) is None:
        raise ValueError("--data needs a model that a formula describes")
    kind = "mean" if arguments.scale in (None, "response") and not arguments.times else "link"
    roles = table_roles(parts, design, kind, arguments.by or ())
    paths, dialect = flag_syntax.paths(arguments.data), flag_syntax.dialect(arguments)
    table = read_table(paths, roles, dialect, column_roles.known_labels(design))
    if design.missing != "drop":
        table.refuse_gaps("Fill in the gaps, or remove those rows.")
    with table.locating():
        yield table.data
