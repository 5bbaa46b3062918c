"""The verb `compare`: several models of the same data, ranked."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Values
from psomh.models.definition import definition_of
from psomh.results.checks.criteria import CRITERIA, criterion, total_error
from psomh.results.fit import Fit
from psomh.results.quantities import frame, listing
from psomh.runtime import validate
from psomh.runtime.errors import ConvergenceWarning, NotApplicableError, warn

if TYPE_CHECKING:
    from pandas import DataFrame


def compare(*fits: Fit | Mapping[str, Fit] | Sequence[Fit], by: str = "loo") -> "DataFrame":
    """Rank fits of the same data, best first.

    Args:
        fits: A dict of fits by name, a list of them, or the fits themselves.
        by: "loo", "waic", "dic" or "bpic" for predictive accuracy, or "evidence" for Bayes
            factors and the models' posterior probabilities under equal prior odds.
    """
    validate.choice("by", by, (*CRITERIA, "evidence"))
    named = _named(fits)
    _require_same_data(named)
    if failed := [repr(name) for name, fit in named.items() if not fit.ok]:
        warn(f"The ranking rests on draws that failed: {listing(failed)}.", ConvergenceWarning)
    table = _by_evidence(list(named.values())) if by == "evidence" else _by_criterion(named, by)
    ranked = frame(table, list(named), "model")
    ranked = ranked.sort_values(ranked.columns[0], ascending=False, kind="stable")
    ranked.insert(0, "rank", range(1, len(ranked) + 1))
    return ranked


def _named(fits: Any) -> dict[Any, Fit]:
    if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple):
        fits = fits[0]
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    for name, fit in named.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"fits must hold psomh.Fit objects, but {name!r} is {type(fit)}")
    if len(named) < 2:
        raise ValueError("fits must hold at least two fits")
    return named


def _known(named: dict[Any, Fit], ask: Callable[[Any], Any]) -> list[tuple[Any, Any]]:
    """The answers of the models that have one."""
    answers = []
    for name, fit in named.items():
        try:
            answers.append((name, ask(definition_of(fit.model))))
        except NotApplicableError:
            continue
    return answers


def _require_same_data(named: dict[Any, Fit]) -> None:
    counts = _known(named, lambda model: model.row_count())
    for name, count in counts[1:]:
        if count != counts[0][1]:
            raise ValueError(
                f"fits must be of the same data, but {counts[0][0]!r} has {counts[0][1]} rows "
                f"and {name!r} has {count}"
            )
    responses = _known(named, lambda model: model.observed())
    for name, y in responses[1:]:
        same = np.isclose(y, responses[0][1], rtol=1e-7, atol=0)
        rule = f"be the same data as that of {responses[0][0]!r}"
        validate.require(f"the response of {name!r}", y, same, rule)


def _by_criterion(named: dict[Any, Fit], by: str) -> Values:
    fits = named.values()
    scores = [criterion(fit, by) for fit in fits]
    for name, score in zip(named, scores, strict=True):
        if score.warning:
            warn(f"Model {name!r}: {score.warning}")
    best = max(scores, key=lambda score: score.elpd)
    table = {key: np.array([getattr(s, key) for s in scores]) for key in ("elpd", "se", "p")}
    return table | {
        "elpd_diff": table["elpd"] - best.elpd,
        "se_diff": np.array([total_error(s.pointwise - best.pointwise) for s in scores]),
        "deviance": -2 * table["elpd"],
        "reliable": np.array([f.ok and not s.warning for f, s in zip(fits, scores, strict=True)]),
    }


def _by_evidence(fits: list[Fit]) -> Values:
    value, error = np.array([(fit.log_evidence, fit.log_evidence_se) for fit in fits]).T
    best = value.argmax()
    log_factor = value - value[best]
    return {
        "log_evidence": value,
        "se": error,
        "log_bayes_factor": log_factor,
        "se_diff": np.where(np.arange(len(fits)) == best, 0, np.hypot(error, error[best])),
        "bayes_factor": np.exp(log_factor),
        "probability": np.exp(log_factor) / np.exp(log_factor).sum(),
        "reliable": np.array([fit.ok for fit in fits]),
    }
