"""Several models of the same data, ranked."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.definition import Categories, ModelDefinition
from psomh.results.checks.criteria import CriterionOptions, CriterionScorer
from psomh.results.checks.criterion_result import INTEGRATED, REFIT, total_error
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import frame
from psomh.runtime import validate
from psomh.runtime.errors import ConvergenceWarning, NotApplicableError, warn
from psomh.runtime.validate import listing

if TYPE_CHECKING:
    from pandas import DataFrame

NamedRecords = Mapping[object, FitRecord]


def check_comparable(records: NamedRecords) -> None:
    """Refuse fits of different data, as far as their models can tell, and warn of failed ones."""
    if len(records) < 2:
        raise ValueError("fits must hold at least two fits")
    counts, masses = [], []
    columns: dict[str, list[tuple[object, Floats]]] = {}
    first = next(iter(records.values())).definition.categories
    for name, record in records.items():
        model = record.definition
        with suppress(NotApplicableError):
            counts.append((name, model.row_count()))
        with suppress(NotApplicableError):
            data = {"response": _coded_like(model, first), "weights": model.weights()}
            for what, column in (data | model.censoring()).items():
                columns.setdefault(what, []).extend([] if column is None else [(name, column)])
            masses += [] if (rows := model.point_masses()) is None else [rows]
    for name, count in counts[1:]:
        if count != counts[0][1]:
            raise ValueError(
                f"fits must be of the same data, but {counts[0][0]!r} has {counts[0][1]} rows "
                f"and {name!r} has {count}"
            )
    for what, listed in columns.items():
        for (before, expected), (name, column) in product(listed[:1], listed[1:]):
            subject, rule = f"the {what} of {name!r}", f"be the same data as that of {before!r}"
            if column.shape != expected.shape:
                raise ValueError(f"{subject} must {rule}, but its shape is {column.shape}")
            validate.require(subject, column, np.isclose(column, expected, 1e-7, 0), rule)
    if any((rows != masses[0]).any() for rows in masses):
        warn(
            "Some of these models give a zero a probability, and others give it a density. The "
            "ranking then depends on the units of the response, and means nothing."
        )
    if failed := [repr(name) for name, record in records.items() if not record.ok]:
        warn(f"The ranking rests on draws that failed: {listing(failed)}.", ConvergenceWarning)


def _coded_like(model: ModelDefinition, other: Categories | None) -> Floats:
    """The response, with its categories coded as the `other`'s are, if they are the same ones."""
    y, own = model.observed(), model.categories
    if own is None or other is None or (own.values is None) != (other.values is None):
        return y
    if {*own.labels} != {*other.labels}:
        return y
    counts = own.counts(y)[:, [own.labels.index(label) for label in other.labels]]
    return counts if other.values is None else counts @ other.values


def by_criterion(records: NamedRecords, by: str, options: CriterionOptions) -> "DataFrame":
    scorer = CriterionScorer(list(records.values()), by, options)
    scores = {name: scorer(record) for name, record in records.items()}
    for name, score in scores.items():
        if score.warning:
            warn(f"Model {name!r}: {score.warning}")
    best = max(scores.values(), key=lambda score: score.elpd)
    table = {k: np.array([getattr(s, k) for s in scores.values()]) for k in ("elpd", "se", "p")}
    table["elpd_diff"] = table["elpd"] - best.elpd
    given = (record.definition.weights() for record in records.values())
    weights = next((each for each in given if each is not None), None)
    groups = scorer.folds.groups if scorer.folds else None
    table["se_diff"] = np.array(
        [total_error(s.pointwise - best.pointwise, weights, groups) for s in scores.values()]
    )
    table["deviance"] = -2 * table["elpd"]
    table["reliable"] = np.array([records[k].ok and not s.warning for k, s in scores.items()])
    for how in (INTEGRATED, REFIT) if by == "loo" else ():
        table[how] = np.array([np.count_nonzero(s.treatment == how) for s in scores.values()])
    return _ranked(records, table)


def by_evidence(
    records: NamedRecords, log_evidences: Sequence[float], errors: Sequence[float]
) -> "DataFrame":
    value, error = np.array(log_evidences), np.array(errors)
    best = value.argmax()
    log_factor = value - value[best]
    table = {
        "log_evidence": value,
        "se": error,
        "log_bayes_factor": log_factor,
        "se_diff": np.where(np.arange(len(value)) == best, 0, np.hypot(error, error[best])),
        "bayes_factor": np.exp(log_factor),
        "probability": np.exp(log_factor) / np.exp(log_factor).sum(),
        "reliable": np.array([record.ok for record in records.values()]),
    }
    return _ranked(records, table)


def _ranked(records: NamedRecords, table: Values) -> "DataFrame":
    """The table in falling order of its first column."""
    ranked = frame(table, list(records), "model")
    ranked = ranked.sort_values(ranked.columns[0], ascending=False, kind="stable")
    ranked.insert(0, "rank", range(1, len(ranked) + 1))
    return ranked
