"""Finds subtotals that no word marks: a column falls into runs, each next to its exact sum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints

_EXACT = 1e-6
"""The error allowed in a sum, as a share of the largest number. Single precision is within it."""
_MOST_RUNS_TRIED = 30  # each may take a pass over the rows, and this many are proof enough
_ONLY_PAIRS = [2, 4, 6, 8]
"""Runs that end here are of one row each: a value of a group repeats, so the search ends."""
_LEAST_ODDS = 1e4
"""Against so many sums agreeing by chance. Two of three digits are enough, but not 1 + 2 = 3."""


class _Runs(NamedTuple):
    sums: Ints
    """The rows that are sums."""
    longest: int
    """The most numbers that one of them adds up."""


def unlabelled_subtotals(amounts: Sequence[Floats]) -> Ints | None:
    """The rows of some of the subtotals, if one of these columns is divided so from end to end."""
    found = [runs for values in amounts if (runs := _runs(values.astype(float)))]
    firsts = [runs.sums[0] for runs in found]
    for runs in found:
        # Doses of w, 2w and 3w look like sums of two, so those need a second column, if any.
        if runs.longest > 2 or firsts.count(runs.sums[0]) >= min(2, len(amounts)):
            return runs.sums
    return None


def _runs(column: Floats) -> _Runs | None:
    """The sums may all follow their runs, or all come before them."""
    if not len(rows := np.flatnonzero(column)):
        return None
    values = column[rows]
    error, signed = _EXACT * np.abs(values).max(), values.min() < 0
    for kept, end in ((slice(None, -1), -1), (slice(1, None), 0)):
        if abs(3 * values[end] - values.sum()) <= 3 * error:  # a grand total as well
            rows, values = rows[kept], values[kept]
            break
    for way in (1, -1) if len(values) else ():
        ends = _ends_of_runs(values[::way], error, signed)
        lengths = np.diff(ends, prepend=0) - 1
        # A run of one proves nothing, and nor does a sum that repeats.
        if len(sums := np.unique(values[::way][ends[lengths > 1] - 1])) < 2:
            continue
        step = max(np.diff(np.unique(values[::way][: ends[-1]])).min(), 2 * error)
        # A running sum of both signs has a chance to agree at every later row.
        chances = len(values) if signed else 1
        if np.log(np.abs(sums) / (step * chances)).sum() >= np.log(_LEAST_ODDS):
            return _Runs(np.sort(rows[::way][ends - 1]), int(lengths.max()))
    return None


def _ends_of_runs(values: Floats, error: float, signed: bool) -> Ints:
    """The position after each sum, up to the last row or the limit on tries; else none.

    A number within a run may equal the sum so far by chance, so each such end is tried.
    """
    before = np.cumsum(values) - values
    before_run, largest = before - values, values.max()  # if that row is the sum of a run
    untried: list[list[int]] = [[]]
    for _ in range(_MOST_RUNS_TRIED):
        if not untried or (ends := untried.pop()) == _ONLY_PAIRS:
            return np.zeros(0, np.intp)
        if (start := ends[-1] if ends else 0) == len(values):
            break
        stop = None if signed else before.searchsorted(before[start] + largest + 2 * error)
        sums = np.flatnonzero(np.abs(before_run[start + 1 : stop] - before[start]) <= error)
        untried += [[*ends, start + place + 2] for place in sums[:_MOST_RUNS_TRIED].tolist()]
    return np.array(ends, np.intp)
