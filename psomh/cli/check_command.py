"""`psomh check`."""

from argparse import Namespace

import numpy as np

from psomh.cli import flag_syntax, output
from psomh.models.formula import column_roles
from psomh.results.checks.discrepancies import BUILT_IN
from psomh.results.checks.predictive import PredictiveCheck
from psomh.results.fit import Fit, record_of
from psomh.results.quantities import frame
from psomh.results.verbs import load
from psomh.runtime import validate
from psomh.tables.files.reader import read_table

_USUAL = ("mean", "sd", "min", "max")


def run(arguments: Namespace) -> int:
    record = record_of(fit := load(arguments.file))
    names = [validate.choice("--discrepancies", x, BUILT_IN) for x in arguments.discrepancies or ()]
    categories = record.definition.categories
    if arguments.discrepancies is None and (categories is None or categories.ordered):
        names = [*_USUAL, *["zeros"] * record.definition.discrete_response()]
    check = _check(fit, arguments, names)
    measures = {k: getattr(check, k) for k in ("concordance", "chi_square", "l_criterion")}
    if "log_density" in check.table:
        measures["log_density"] = check.table["log_density"].sum()
    measures |= check.statistics.to_dict()
    tables = {
        "discrepancies": check.discrepancies,
        "statistics": frame({"value": np.array([*measures.values()])}, [*measures], "statistic"),
    }
    if arguments.rows:  # counted from 1, as `predict` counts them
        tables = {"rows": check.table.rename(index=lambda row: row + 1, level=0)}
    output.write_frames(arguments.format, output.verdict_entries(record), tables)
    return output.judge(record)


def _check(fit: Fit, arguments: Namespace, names: list[str]) -> PredictiveCheck:
    options = {name: getattr(arguments, name) for name in ("prob", "draws", "seed")}
    if arguments.new is None:
        return fit.check(discrepancies=names, **options)
    if (design := record_of(fit).definition.full_formula()) is None:
        raise ValueError(
            "the command checks new rows only for models that a formula describes in full. For "
            "this one, use psomh.load(FILE).check(...) in Python."
        )
    given = dict.fromkeys(("offset", "trials", "weights"))
    roles = column_roles.for_new_rows(design, design.term_names, given, (), True)
    table = read_table(
        flag_syntax.paths(arguments.new), roles, flag_syntax.dialect(arguments),
        column_roles.known_labels(design),
    )  # fmt: skip
    with table.locating():
        return fit.check(table.data, discrepancies=names, **options)
