"""Credible intervals. Each rule takes one quantity's sorted draws, and gives their ends."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats
from psomh.results.fit_record import FitRecord
from psomh.results.posterior_loss import Loss, losses_for, lowest_loss
from psomh.results.quantities import Names, frame
from psomh.runtime import validate

if TYPE_CHECKING:
    from pandas import DataFrame

Ends = list[tuple[float, float]]
_DRAWS_PER_COUNT = 20
"""Whole numbers that repeat this often on average are counts, with frequencies of their own."""


def _equal_tailed(draws: Floats, prob: float) -> Ends:
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])
    return [(lower, upper)]


def _shortest(draws: Floats, prob: float) -> Ends:
    span = min(int(prob * len(draws) + 1e-9), len(draws) - 1)
    start = np.argmin(draws[span:] - draws[: len(draws) - span])
    return [(draws[start], draws[start + span])]


def _likeliest_counts(draws: Floats, prob: float) -> Ends:
    values, counts = np.unique(draws, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    enough = np.searchsorted(np.cumsum(counts[order]), prob * len(draws)) + 1
    chosen = np.sort(values[order[:enough]])
    return [(run[0], run[-1]) for run in np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)]


def _disjoint(draws: Floats, prob: float) -> Ends:
    """Where the density is highest, as judged by the spacing of the draws around each."""
    size, distinct = len(draws), 1 + np.count_nonzero(np.diff(draws))
    if distinct < size / _DRAWS_PER_COUNT and (draws == np.round(draws)).all():
        return _likeliest_counts(draws, prob)
    # The neighbours on each side: few beside the draws left out, but enough to average over.
    reach = max(int(size * min((1 - prob) / 5, 0.02)), 5)
    places = np.arange(size)
    left, right = np.maximum(places - reach, 0), np.minimum(places + reach, size - 1)
    spacing = (draws[right] - draws[left]) / np.maximum(right - left, 1)
    level = np.quantile(spacing, prob)
    inside = np.flatnonzero(spacing <= level)
    # Only a valley too deep for the noise in the spacings separates two modes.
    noise = math.sqrt(size / (distinct * reach))
    valleys = np.cumsum(spacing > level * max(2, math.exp(min(6 * noise, 20))))
    modes = np.split(inside, np.flatnonzero(np.diff(valleys[inside])) + 1)
    modes = [mode for mode in modes if len(mode) > reach / 2]
    if len(modes) < 2:
        return _shortest(draws, prob)
    return [(draws[mode[0]], draws[mode[-1]]) for mode in modes]


_RULES = {"equal-tailed": _equal_tailed, "hdi": _shortest, "disjoint": _disjoint}


def credible_intervals(
    record: FitRecord, variables: Names, prob: float, kind: str, loss: str | Loss | None = None
) -> "DataFrame":
    """A row for each interval, with the share of the draws that it holds."""
    columns = record.quantities.select(variables)
    kind = validate.choice("kind", kind, [*_RULES, "lpl"])
    prob = validate.number("prob", prob, 0, 1)
    if loss is not None and kind != "lpl":
        raise ValueError(f"loss goes with kind='lpl', not {kind!r}")

    def measure(
        draws: Floats, rule: Callable[[Floats, float], Ends]
    ) -> list[tuple[float, float, float]]:
        if np.isnan(draws[-1]):
            return [(np.nan, np.nan, np.nan)]
        return [(a, b, float(np.mean((a <= draws) & (draws <= b)))) for a, b in rule(draws, prob)]

    def block(series: Floats) -> list[list[tuple[float, float, float]]]:
        ordered = np.sort(series.reshape(len(series), -1), axis=1)
        return [measure(row, _RULES[kind]) for row in ordered]

    losses = losses_for(record, columns, loss) if kind == "lpl" else []
    if losses:  # on one thread, since a loss may be the user's own
        pairs = zip(columns.series(), losses, strict=True)
        found = [measure(np.sort(x, axis=None), partial(lowest_loss, loss=own)) for x, own in pairs]
    else:
        found = [rows for result in columns.map(block, record.threads) for rows in result]
    owners = [j for j, rows in enumerate(found) for _ in rows]
    ends = dict(zip(("lower", "upper", "prob"), np.concatenate(found).T, strict=True))
    table = frame(ends, np.take(columns.names, owners).tolist())
    if losses and loss is None:
        table["loss"] = [losses[j] for j in owners]
    return table
