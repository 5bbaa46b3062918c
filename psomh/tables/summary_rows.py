"""Finds rows of totals, subtotals and means, which would pass for observations."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints
from psomh.tables.subtotals import unlabelled_subtotals
from psomh.tables.typed_column import Column

_SUMS = r"(?:grand |sub[- ]?)?(?:totals?|totale|totaal|sum|(?:zwischen)?summe|(?:ins)?gesamt[a-z]*)"
_OTHERS = r"means?|averages?|all|overall"
SUMMARY_WORD = rf"(?i)(?:\b|_)(?:{_SUMS}|{_OTHERS})(?:\b|_)"
"""Occurs in the label of such a row. Both Python and Arrow can search for it."""
find_summary_word = re.compile(SUMMARY_WORD).search
_SUM_WORD = re.compile(rf"\b{_SUMS}\b", re.IGNORECASE)
"""Not in a name such as fat_total, whose rows must add up to be taken for a summary."""
_NOTHING_ELSE = re.compile(rf"\W*(?:{_SUMS}|{_OTHERS})\W*", re.IGNORECASE)

_RARE = 0.1
"""A "total" in a larger share of the rows is a label, as of an operation, unless it adds up."""
_ROUNDING = 0.005
"""How far, relatively, a printed summary may be from that of the printed rows."""
_NEAR = 0.05
"""The same for that of a few rows, in their standard deviations. One in 25 is so near by chance."""
_MOSTLY = 0.7
"""The share of marked rows that must summarise their neighbours. A grand total does not."""
_UNLABELLED_ROUNDING = 1e-4
"""As `_ROUNDING`, for a row that no word marks. It is stricter, since every row is tried."""
_LEAST_SUMMANDS = 5
"""Among fewer numbers, one may well be the sum of the rest by chance."""
_MOST_LABELS_TRIED = 10  # each takes a pass over the rows

Marks = Mapping[str, Ints]
"""The rows that have a cell with a `SUMMARY_WORD`, by that cell's text."""


class SummaryRows(NamedTuple):
    rows: Ints
    text: str | None

    def message(self, first: str) -> str:
        """`first` is where the first of the rows stands."""
        sign = f"says {self.text!r}" if self.text else "is the sum of the other rows"
        more = f", as do {len(self.rows) - 1:,} more" * (len(self.rows) > 1)
        if more and not self.text:  # the search for these stops when it has enough
            sign, more = "is the sum of the rows next to it", ", as do others"
        return (
            f"{first} {sign} and looks like a total or other summary{more}. Such rows are read "
            "as observations: remove them if they are not."
        )


def find_summary_rows(columns: Mapping[str, Column], elsewhere: Marks) -> SummaryRows | None:
    """Among the rows of a model's columns. `elsewhere` may be from any column of their file."""
    if not columns:
        return None
    count, own = len(next(iter(columns.values()))), _marks(columns)
    marks = {**own, **elsewhere}
    bare = {text for text in marks if _NOTHING_ELSE.fullmatch(text)}
    for text, rows in marks.items():
        rare_sum = bool(_SUM_WORD.search(text)) and len(rows) <= max(1, _RARE * count)
        if (rare_sum and (text in bare or text in own)) or (text in bare and len(rows) == 1):
            return SummaryRows(rows, text)
    amounts = [
        np.where(column.missing, 0, column.values)
        for column in columns.values()
        if column.kind == "numbers" and column.values.dtype.kind in "iuf"
    ]
    # Subtotals may each have a label of their own, such as "North Total".
    families = [[text] for text in sorted(bare)[:_MOST_LABELS_TRIED]]
    families += [[text for text in marks if _SUM_WORD.search(text)], list(marks)]
    with np.errstate(all="ignore"):
        for texts in filter(None, families):
            rows = np.unique(np.concatenate([marks[text] for text in texts]))
            if any(_summarise_the_rest(values.astype(float), rows) for values in amounts):
                return SummaryRows(rows, min(texts, key=lambda text: marks[text][0]))
        if (subtotals := unlabelled_subtotals(amounts)) is not None:
            return SummaryRows(subtotals, None)
        return _unlabelled_total(amounts)


def _marks(columns: Mapping[str, Column]) -> Marks:
    marks: dict[str, Ints] = {}
    for column in columns.values():
        if texts := [text for text in column.labels if find_summary_word(text)]:
            codes = np.where(column.missing, -1, column.positions(texts))
            marks |= rows_by_text(texts, np.flatnonzero(codes >= 0), codes[codes >= 0])
    return marks


def rows_by_text(texts: Sequence[str], rows: Ints, codes: Ints) -> dict[str, Ints]:
    """`Marks` from rising rows, each with a code into `texts`."""
    ends = np.cumsum(np.bincount(codes, minlength=len(texts)))
    pieces = np.split(rows[np.argsort(codes, kind="stable")], ends[:-1])
    return {text: piece for text, piece in zip(texts, pieces, strict=True) if len(piece)}


def _summarise_the_rest(values: Floats, rows: Ints) -> bool:
    """Whether these rows add up to the others, or are the sums or means of their neighbours."""
    if len(rows) > (len(values) - len(rows)) / 2 + 1:  # a summary stands for two rows or more
        return False
    claimed = values[rows]
    rest = values.sum() - claimed.sum()
    # Each level of subtotals, and the grand total, counts the other rows once.
    if rest and np.isclose(claimed.sum(), rest * np.arange(1, 4), _ROUNDING, 0).any():
        return True
    if len(rows) == 1:  # it could agree with its neighbours by chance
        return False
    starts, ends = np.append(0, rows + 1), np.append(rows, len(values))
    running, squares = (np.append(0, np.cumsum(each)) for each in (values, values**2))
    sums = running[ends] - running[starts]
    means = sums / (ends - starts)
    spreads = np.sqrt((squares[ends] - squares[starts]) / (ends - starts) - means**2)
    varied = spreads > _ROUNDING * np.abs(means)  # a run of equal numbers proves nothing
    for side in (slice(None, -1), slice(1, None)):
        for summary in (sums, means):
            agree = np.abs(claimed - summary[side]) <= _NEAR * spreads[side]
            if (agree & varied[side] & (claimed != 0)).mean() > _MOSTLY:
                return True
    return False


def _unlabelled_total(amounts: Sequence[Floats]) -> SummaryRows | None:
    """A row that is the sum of all the others, in two columns or in the only one."""
    found = []
    for values in amounts:
        if (half := values.sum(dtype=float) / 2) and np.count_nonzero(values) > _LEAST_SUMMANDS:
            rows = np.flatnonzero(np.abs(values - half) <= _UNLABELLED_ROUNDING * abs(half))
            found += rows.tolist() if len(rows) == 1 else []
    agreed = [row for row in found if found.count(row) >= min(2, len(amounts))]
    return SummaryRows(np.array(agreed[:1]), None) if agreed else None
