"""Several models of the same data, ranked."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Values
from psomh.results.checks.criteria import criterion, total_error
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
    counts, responses, weights = [], [], []
    for name, record in records.items():
        with suppress(NotApplicableError):
            counts.append((name, record.definition.row_count()))
        with suppress(NotApplicableError):
            responses.append((name, record.definition.observed()))
            if (given := record.definition.weights()) is not None:
                weights.append((name, given))
    for name, count in counts[1:]:
        if count != counts[0][1]:
            raise ValueError(
                f"fits must be of the same data, but {counts[0][0]!r} has {counts[0][1]} rows "
                f"and {name!r} has {count}"
            )
    for what, columns in (("response", responses), ("weights", weights)):
        for name, column in columns[1:]:
            same = np.isclose(column, columns[0][1], rtol=1e-7, atol=0)
            rule = f"be the same data as that of {columns[0][0]!r}"
            validate.require(f"the {what} of {name!r}", column, same, rule)
    if failed := [repr(name) for name, record in records.items() if not record.ok]:
        warn(f"The ranking rests on draws that failed: {listing(failed)}.", ConvergenceWarning)


def by_criterion(records: NamedRecords, by: str) -> "DataFrame":
    scores = {name: criterion(record, by) for name, record in records.items()}
    for name, score in scores.items():
        if score.warning:
            warn(f"Model {name!r}: {score.warning}")
    best = max(scores.values(), key=lambda score: score.elpd)
    table = {k: np.array([getattr(s, k) for s in scores.values()]) for k in ("elpd", "se", "p")}
    table["elpd_diff"] = table["elpd"] - best.elpd
    given = (record.definition.weights() for record in records.values())
    weights = next((each for each in given if each is not None), None)
    table["se_diff"] = np.array(
        [total_error(s.pointwise - best.pointwise, weights) for s in scores.values()]
    )
    table["deviance"] = -2 * table["elpd"]
    table["reliable"] = np.array([records[k].ok and not s.warning for k, s in scores.items()])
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
