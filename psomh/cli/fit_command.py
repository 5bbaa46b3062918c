"""`psomh fit`."""

import os
import time
from argparse import Namespace
from contextlib import ExitStack
from itertools import count
from typing import Any

import numpy as np

from psomh.cli import flag_syntax, output
from psomh.models.definition import definition_of
from psomh.models.formula import column_roles
from psomh.models.formula.grammar import Formula
from psomh.models.glmm.formula_source import FamilyRequest, new_design
from psomh.models.glmm.glmm import GLMM
from psomh.results.fit import Fit, record_of
from psomh.results.quantities import Quantities
from psomh.runtime.atomic import check_writable
from psomh.sampling.sample import sample
from psomh.tables.files.matrix_file import MatrixFile
from psomh.tables.files.reader import read_table
from psomh.tables.files.sheet import Dialect

_SAMPLING = (
    "draws", "chains", "warmup", "thin", "target_ess", "seed", "threads", "checkpoint", "progress",
)  # fmt: skip


def run(arguments: Namespace) -> int:
    # Whatever can be refused is refused before the time is spent on a fit.
    method = flag_syntax.parse_method(arguments.method)
    output.quantiles(arguments)
    _check_outputs(arguments, arguments.data, "the data")
    model = _model(arguments)
    _check_variables(model, arguments.variables)
    options = {k: v for k, v in vars(arguments).items() if k in _SAMPLING and v is not None}
    fit = sample(model, method=method, **options)
    record = record_of(fit)
    output.say_method(record)
    interrupted = "interrupted" in record.problem_kinds
    with ExitStack() as afterwards:  # in reverse, and each even if what came before it has failed
        afterwards.callback(output.judge, record)
        afterwards.callback(output.write_summary, record, arguments)
        if arguments.out and not _save(fit, arguments.out, interrupted):
            return output.BAD_INPUT
    return output.INTERRUPTED if interrupted else output.status(record)


def _save(fit: Fit, out: str, partial: bool) -> bool:
    """Save the fit, and say whether that worked. A partial fit never replaces anything."""
    occupied = os.path.isfile(out) and os.path.getsize(out) > 0
    path = _unused_name(out) if partial and occupied else out
    try:
        fit.save(path)
    except OSError as error:
        output.say(f"psomh: error: the fit was not saved. {error.filename}: {error.strerror}")
        return False
    output.say(f"Saved {out}." if path == out else f"Kept {out}. Saved the partial fit as {path}.")
    return True


def _unused_name(out: str) -> str:
    """For "a.psomh", the first of "a.partial.psomh", "a.partial-2.psomh"... that is free."""
    stem, suffix = os.path.splitext(out)
    names = (f"{stem}.partial{f'-{n}' if n > 1 else ''}{suffix}" for n in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _check_outputs(arguments: Namespace, source: str, called: str) -> None:
    taken = {os.path.realpath(source): called}
    for flag, path in {"--out": arguments.out, "--checkpoint": arguments.checkpoint}.items():
        if path is not None:
            if (owner := taken.setdefault(os.path.realpath(path), flag)) != flag:
                raise ValueError(f"{flag} {path} would overwrite {owner}")
            check_writable(path)


def _check_variables(model: GLMM, names: list[str] | None) -> None:
    variables = definition_of(model).variables
    blank = {name: np.empty((1, 1, *each.shape)) for name, each in variables.items()}
    Quantities.of(blank, variables).select(names)


def _matrix_files(arguments: Namespace, formula: Formula) -> dict[str, Any]:
    """`adjacency` and `covariance`, as `from_formula` takes them."""
    takers = {"adjacency": formula.areas, "covariance": [":".join(b.group) for b in formula.bars]}
    dialect = Dialect(arguments.encoding, prefix="--")
    found = {
        argument: flag_syntax.files_by_column(f"--{argument}", getattr(arguments, argument), names)
        for argument, names in takers.items()
    }
    for argument, paths in found.items():
        for path in paths.values():
            _check_outputs(arguments, path, f"the {argument}")
    return {
        k: {name: MatrixFile(path, dialect) for name, path in v.items()} for k, v in found.items()
    }


def _model(arguments: Namespace) -> GLMM:
    begun = time.perf_counter()
    priors, levels = flag_syntax.parse_priors(arguments.prior), dict(arguments.levels)
    columns = {name: getattr(arguments, name) for name in ("offset", "trials", "weights")}
    request = FamilyRequest(*(getattr(arguments, name) for name in FamilyRequest._fields))
    _, design = new_design(arguments.formula, request, arguments.missing, columns)
    matrices = _matrix_files(arguments, design.formula)
    roles = column_roles.for_fitting(design, levels)
    known, dialect = column_roles.expected_labels(design, levels), flag_syntax.dialect(arguments)
    table = read_table(flag_syntax.paths(arguments.data), roles, dialect, known)
    table = table.with_optional(design.optional_columns)
    if arguments.missing == "raise":
        table.refuse_gaps(
            "Fill in the gaps, as psomh.impute does in Python, or leave out those rows with "
            "--missing drop."
        )
    with table.locating():
        model = GLMM.from_formula(
            arguments.formula, table.data, missing=arguments.missing, levels=levels,
            **request._asdict(), **columns, **matrices,
        )  # fmt: skip
    if priors:
        model = model.with_priors(flag_syntax.priors_for(model, priors))
    output.say(f"Read {len(table):,} rows in {time.perf_counter() - begun:.2f} s.\n{model}")
    return model
