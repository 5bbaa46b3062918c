"""`Fit.save` and `load`. The format is described in docs/files.md, and may only be added to."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psomh._typing import Saved, Values
from psomh.models.definition import BaseModel, definition_of
from psomh.posterior import Variable
from psomh.results.fit import Fit
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.results.storage import archive, saved_models
from psomh.runtime import validate
from psomh.runtime.atomic import FilePath
from psomh.runtime.threads import thread_count


def save(fit: Fit, path: FilePath) -> None:
    report = fit._report
    evidence = vars(fit).get("_evidence", (report.log_evidence, report.log_evidence_se))
    document = {
        "model": saved_models.model_entries(fit.model),
        "variables": {name: _variable_entries(v) for name, v in fit._variables.items()},
        "draws": fit.draws,
        "sample_stats": fit.sample_stats,
        "method": fit.method,
        "markov": report.markov,
        "acceptance_rate": fit.acceptance_rate,
        "stats": fit.stats,
        "settings": fit.settings,
        "problems": _problem_entries(fit._problems),
        "sampler_problems": _problem_entries(report.problems),
        "log_evidence": evidence[0],
        "log_evidence_se": evidence[1],
    }
    archive.write(_checked(path), document)


def load(path: FilePath, *, model: BaseModel | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is ever run.

    Args:
        model: The model that was fitted, where the file cannot hold all of it: a `Model`, whose
            functions are code, or a mixed model over partitions. Without it, such a fit has its
            draws, summary and verdict.
    """
    document = archive.read(_checked(path))
    with archive.blaming(path):
        variables = {name: _read_variable(v) for name, v in document["variables"].items()}
        _check_draws(document["draws"], document["sample_stats"], variables)
        saved = saved_models.read_model(document["model"], variables)
        _require_variables(saved, variables)
        fit = _read_fit(document, saved)
    if model is not None:
        _require_variables(model, variables)
        saved_models.require_same(model, saved)
        fit.model = model
    return fit


def _checked(path: Any) -> str:
    """`open` would take a number for a file descriptor."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")
    return os.fspath(path)


def _variable_entries(variable: Variable) -> Saved:
    axes = {name: list(labels) for name, labels in variable.axes.items()}
    return {"axes": axes, "minor": variable.minor, "symmetric": variable.symmetric}


def _read_variable(entries: Saved) -> Variable:
    axes = {name: list(map(str, labels)) for name, labels in entries["axes"].items()}
    return Variable(axes, bool(entries["minor"]), bool(entries["symmetric"]))


def _problem_entries(problems: Sequence[Problem]) -> list[Saved]:
    return [
        {"kind": p.kind, "message": p.message, "parameters": list(p.parameters)} for p in problems
    ]


def _read_problems(entries: Sequence[Saved]) -> list[Problem]:
    return [Problem(str(p["kind"]), str(p["message"]), tuple(p["parameters"])) for p in entries]


def _check_draws(draws: Values, sample_stats: Values, variables: Mapping[str, Variable]) -> None:
    if draws.keys() != variables.keys() or not any(array.size for array in draws.values()):
        raise ValueError("the draws do not match the variables")
    chains, length = next(iter(draws.values())).shape[:2]
    for name, array in draws.items():
        shape = (chains, length, *variables[name].shape)
        if array.shape != shape or array.dtype.kind == "U":
            raise ValueError(f"the draws of {name} should be numbers shaped {shape}")
    for name, array in sample_stats.items():
        if np.ndim(array) < 2 or array.shape[0] != chains:
            raise ValueError(f"the statistic {name} should have a row for each chain")


def _require_variables(model: BaseModel, variables: Mapping[str, Variable]) -> None:
    known = definition_of(model).variables
    for name, variable in variables.items():
        if name not in known or known[name].shape != variable.shape:
            raise ValueError(f"model has no variable {name!r} of shape {variable.shape}")


def _read_fit(document: Saved, model: BaseModel) -> Fit:
    evidence = document["log_evidence"], document["log_evidence_se"]
    value, error = (None if number is None else float(number) for number in evidence)
    report = SamplerReport(
        acceptance_rate=float(document["acceptance_rate"]),
        stats=dict(document["stats"]),
        problems=_read_problems(document["sampler_problems"]),
        log_evidence=value,
        log_evidence_se=error,
        markov=bool(document["markov"]),
    )
    validate.integer("thin", document["settings"].get("thin", 1))
    fit = Fit(
        model,
        document["draws"],
        method=str(document["method"]),
        report=report,
        sample_stats=document["sample_stats"],
        settings=document["settings"],
        threads=thread_count(None),
    )
    # The draws alone do not show all that was found, such as sticking before they were thinned.
    fit._problems = _read_problems(document["problems"])
    return fit
