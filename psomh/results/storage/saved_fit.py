"""A fit's entries in a file. The format is described in docs/files.md, and may only be added to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NoReturn

import numpy as np

from psomh._typing import Floats, Saved, Values
from psomh.models.definition import BaseModel, ModelDefinition, definition_of, wrapped
from psomh.models.glmm.glmm import read_glmm
from psomh.models.mixture.normal_mixture import NormalMixture
from psomh.models.pooled_model import one_model
from psomh.posterior import Variable
from psomh.priors import Normal, read_distribution
from psomh.results.checks.evidence import Evidence
from psomh.results.fit_record import FitRecord
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.results.storage import archive
from psomh.results.table_pooling import pooled
from psomh.runtime import validate
from psomh.runtime.atomic import FilePath
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.threads import thread_count


def write_fit(path: FilePath, record: FitRecord, evidence: Evidence | None) -> None:
    """`evidence` is saved in place of the sampler's own, so that it need not be found again."""
    tables = [_document(table, None) for table in record.by_table()]
    archive.write(
        _checked_path(path), {"tables": tables} if tables else _document(record, evidence)
    )


def _document(record: FitRecord, evidence: Evidence | None) -> Saved:
    report = record.report
    return {
        "model": {"description": repr(record.model), **record.definition.saved()},
        "variables": {name: _variable_entries(v) for name, v in record.variables.items()},
        "draws": record.draws,
        "sample_stats": record.sample_stats,
        "method": record.method,
        "markov": report.markov,
        "acceptance_rate": report.acceptance_rate,
        "stats": report.stats,
        "settings": record.settings,
        "problems": _problem_entries(record.problems),
        "sampler_problems": _problem_entries(report.problems),
        "cautions": record.cautions,
        "log_evidence": evidence.log_value if evidence else report.log_evidence,
        "log_evidence_se": evidence.se if evidence else report.log_evidence_se,
    }


def read_fit(path: FilePath, model: BaseModel | Sequence[BaseModel] | None = None) -> FitRecord:
    """The saved fit, with `model` in place of the saved one if it is given."""
    document = archive.read(_checked_path(path))
    model = None if model is None else one_model(model)
    given = () if model is None else definition_of(model).tables
    with archive.reporting_damage(path):
        tables = list(document.get("tables", ()))
    if model is not None and len(given) != len(tables):
        wanted = f"a list of {len(tables)}, one for each imputed table" if tables else "one model"
        raise ValueError(f"model must be {wanted}, as was fitted")
    if not tables:
        return _read_fit(path, document, model)
    records = [_read_fit(path, *pair) for pair in zip_longest(tables, given)]
    with archive.reporting_damage(path):
        return pooled(records)


def _read_fit(path: FilePath, document: Saved, model: BaseModel | None) -> FitRecord:
    with archive.reporting_damage(path):
        variables = {name: _read_variable(v) for name, v in document["variables"].items()}
        _check_draws(document["draws"], document["sample_stats"], variables)
        saved = _read_model(document["model"], variables)
        _require_variables(saved, variables)
        record = _read_record(document, saved)
    if model is None:
        return record
    _require_variables(model, variables)
    if repr(model) != repr(saved):  # default priors may have changed since the fit was made
        restored = definition_of(model).with_saved_priors(document["model"])
        model = model if restored is None else wrapped(type(model), restored)
    _require_same(model, saved)
    return replace(record, model=model)


def _checked_path(path: object) -> str:
    """Refuse a number, which `open` would take for a file descriptor."""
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
    return [vars(problem) | {"parameters": list(problem.parameters)} for problem in problems]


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


def _read_record(document: Saved, model: BaseModel) -> FitRecord:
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
    return FitRecord(
        model, document["draws"], document["sample_stats"], str(document["method"]),
        document["settings"], report, thread_count(None),
        # Not found afresh: the draws do not show all, such as sticking before they were thinned.
        problems=_read_problems(document["problems"]),
        cautions=list(map(str, document.get("cautions", []))),
    )  # fmt: skip


def _read_model(entries: Saved, variables: dict[str, Variable]) -> BaseModel:
    kind = validate.choice("the model's kind", entries["kind"], ("glmm", "mixture", "other"))
    if kind == "glmm":
        return read_glmm(entries)
    if kind == "other":
        y = None if entries["y"] is None else validate.float_array("y", entries["y"])
        return BaseModel(PlaceholderModel(str(entries["description"]), variables, y))
    if any(variable.shape != (entries["components"],) for variable in variables.values()):
        raise ValueError("the draws do not match the number of components")
    priors = {name: read_distribution(prior, Normal) for name, prior in entries["priors"].items()}
    return NormalMixture(entries["y"], entries["components"], priors=priors, order=entries["order"])


def _require_variables(model: BaseModel, variables: Mapping[str, Variable]) -> None:
    known = definition_of(model).variables
    for name, variable in variables.items():
        if name not in known or known[name].shape != variable.shape:
            raise ValueError(f"model has no variable {name!r} of shape {variable.shape}")


def _require_same(model: BaseModel, saved: BaseModel) -> None:
    """Refuse a `model=` that differs from the saved one in any way that the file can show."""
    ours, theirs = (definition_of(each).observed_or_none() for each in (model, saved))
    if ours is not None and theirs is not None:
        own, other = (definition_of(each).censoring() for each in (model, saved))
        pairs = [(ours, theirs), *((own[name], other[name]) for name in own.keys() & other.keys())]
        if not all(np.array_equal(*pair) for pair in pairs):
            raise ValueError("model has other data than the model that was fitted")
    if not isinstance(definition_of(saved), PlaceholderModel) and repr(model) != repr(saved):
        raise ValueError(f"model differs from the model that was fitted, which is:\n{saved}")


@dataclass(eq=False, repr=False)
class PlaceholderModel(ModelDefinition):
    """A stand-in for a user's own model, whose functions a file cannot hold."""

    description: str
    variables: dict[str, Variable]
    response: Floats | None

    def __repr__(self) -> str:
        return self.description

    def observed(self) -> Floats:
        return _refuse("data") if self.response is None else self.response

    def _needs_functions(self, *arguments: object, **options: object) -> NoReturn:
        _refuse("functions")

    posterior = log_likelihood = simulate = log_prior = predict = with_rows = _needs_functions
    total_log_likelihood = _needs_functions


def _refuse(what: str) -> NoReturn:
    raise NotApplicableError(
        f"this needs the model's {what}, which a saved fit does not hold. Build the model again "
        "and pass it: psomh.load(path, model=model)."
    )
