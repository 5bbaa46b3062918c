"""The one form that a column takes, whatever its source."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.tables.level_values import (
    exact_number,
    in_value_order,
    label,
    rounded_label,
    time_key,
    value_key,
)
from psomh.tables.written_values import is_float

Kind = Literal["numbers", "text", "dates", "categories"]
Role = Literal["identifier", "label", "position", "predictor", "outcome", "bound", "number"]
"""A model's use of a column, which settles how the cells of a text file are read.

A predictor is numbers or labels; an outcome is numbers, yes and no, or any two labels. A bound
is numbers that may be infinite. A position is a predictor that may also be dates.
An identifier is only passed on, exactly as it is written.
"""

_NUMBER = Real | Decimal | np.bool_
_TIME = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
_EXACT_IN_A_FLOAT = 2**53
_MOST_ROWS_SHOWN = 5  # in a message, so that it stays short


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `labels`. Only "categories" have an order that the user chose."""

    values: NDArray[Any]
    """Numbers that no type of NumPy's can hold exactly are Python objects."""
    missing: NDArray[np.bool_]
    kind: Kind = "numbers"
    labels: Sequence[str] = ()
    typed: bool = False
    """Whether the labels name numbers or times, so that 1.10 is 1.1."""
    lost_order: bool = False
    """Whether it was categorical, in an order that its source did not keep or vouch for."""
    named_codes: bool = False
    """Whether its numbers are codes that all have value labels, kept for a formula's arithmetic."""
    ranked: bool = True
    """False if its source says that its categories' order is no ranking, as of a plain factor."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_factor(self) -> bool:
        """Whether it has levels even where a formula does not mark it with C()."""
        return self.kind != "numbers" or self.lost_order or self.named_codes

    def take(self, rows: Ints | slice) -> "Column":
        """Some of the rows."""
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    def coded(self) -> "Column":
        """The column as codes and labels. Numbers are put in rising order."""
        if self.kind != "numbers":
            return self
        distinct, codes = np.unique(self.values, return_inverse=True)
        labels = [label(value) for value in distinct]
        return replace(self, values=codes, kind="text", labels=labels, typed=True)

    def used_labels(self) -> list[str]:
        """The labels that occur, in order."""
        counts = np.bincount(self.values[~self.missing])
        return [self.labels[code] for code in np.flatnonzero(counts).tolist()]

    def relabelled(self, labels: Sequence[str]) -> "Column":
        """The same rows as codes into `labels`, which must have all that occur."""
        return replace(self, values=np.maximum(self.positions(labels), 0), labels=labels)

    def positions(self, labels: Sequence[str]) -> Ints:
        """Where each row's label is in `labels`, or -1."""
        index = {text: i for i, text in enumerate(labels)}
        return np.array([index.get(text, -1) for text in self.labels], np.intp)[self.values]

    def spelt_as(self, levels: Collection[str], rounded: bool = False) -> "Column":
        """The coded column, with the name of one of `levels` wherever that has the same value.

        With `rounded` the levels are from release 0.1.0, which named some values inexactly.
        """
        column, known = self.coded(), set(levels)
        key = value_key if column.typed else time_key
        strangers = {text: key(text) for text in column.labels if text not in known}
        if all(value is None for value in strangers.values()):
            return column
        by_value = {key(text): text for text in levels}
        # One level that rounding would change shows that none of them was rounded.
        rounded = rounded and column.typed and all(rounded_label(text) == text for text in levels)
        names = {}
        for text, value in strangers.items():
            if value is not None and value in by_value:
                names[text] = by_value[value]
            elif rounded and rounded_label(text) in known:
                names[text] = rounded_label(text)
        return replace(column, labels=[names.get(text, text) for text in column.labels])

    def numbers(self, name: str) -> Floats:
        """The values as floats, for a column that has to be numeric."""
        if self.kind == "numbers":
            return self.values.astype(np.float64)
        words = np.array([not is_float(text) for text in self.labels])[self.values]
        row = int(words.argmax())
        raise TypeError(
            f"{name} must be numeric, but holds {self.kind}: row {row} is "
            f"{self.labels[self.values[row]]!r}"
        )


def from_codes(codes: Ints, distinct: Sequence[object], ordered: bool = False) -> Column:
    """`codes` point into `distinct`, and -1 marks a missing value. Sorted, unless `ordered`."""
    absent = np.array([*map(_is_missing, distinct), True])
    present = [value for value, gone in zip(distinct, absent, strict=False) if not gone]
    missing = absent[codes]
    codes = np.where(missing, 0, (np.cumsum(~absent) - 1)[codes])
    if not present:
        return Column(np.zeros(len(codes)), missing)
    times = all(isinstance(value, _TIME) for value in present)
    numbers = not times and all(isinstance(value, _NUMBER) for value in present)
    if numbers and not ordered:
        return Column(_exact_array(present)[codes], missing)
    texts = [label(value) for value in present]
    kind: Kind = "categories" if ordered else "dates" if times else "text"
    labels = list(dict.fromkeys(texts)) if ordered else _sorted(set(texts), times)
    return Column(codes, missing, kind, texts, typed=times or numbers).relabelled(labels)


def _is_missing(value: object) -> bool:
    """None, pandas.NA, or anything that differs from itself as NaN and NaT do."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _exact_array(numbers: Sequence[object]) -> NDArray[Any]:
    """An array in which no two different numbers have become one."""
    types = set(map(type, numbers))
    if types <= {bool, np.bool_} or types in ({float}, {np.float32}, {np.float64}):
        return np.array(numbers)
    exact = [exact_number(number) for number in numbers]
    if all(isinstance(number, int) and abs(number) < 2**63 for number in exact):
        return np.array(exact, np.int64)
    floats = all(
        isinstance(number, float) or (isinstance(number, int) and abs(number) <= _EXACT_IN_A_FLOAT)
        for number in exact
    )
    return np.array(exact, float if floats else object)


def _sorted(labels: Collection[str], typed: bool) -> list[str]:
    return in_value_order(labels) if typed else sorted(labels)


def concatenated(name: str, parts: Sequence[Column]) -> Column:
    """The rows of one part after another's, with the levels that one table of them all has."""
    if len(parts) == 1:
        return parts[0]
    missing = np.concatenate([part.missing for part in parts])
    lost_order = any(part.lost_order for part in parts)
    telling = [part for part in parts if part.kind != "numbers" or not part.missing.all()]
    if all(part.kind == "numbers" for part in telling):
        dtype = _common_type([part.values for part in telling])
        values = np.concatenate([np.where(p.missing, False, p.values).astype(dtype) for p in parts])
        return Column(values, missing, lost_order=lost_order)
    seen: dict[str, None] = {}
    coded = []
    for part in parts:
        if part.kind == "numbers" and part.missing.all():
            coded.append(replace(part, values=np.zeros(len(part), np.intp), labels=[""]))
        else:
            coded.append(part.spelt_as(seen) if part.typed else part.coded())
            seen |= dict.fromkeys(coded[-1].labels)
    typed = all(part.typed or part.kind == "numbers" for part in telling)
    labels, kinds = _sorted(seen, typed), {part.kind for part in telling}
    if orders := [part.labels for part in coded if part.kind == "categories"]:
        labels = _common_order(name, orders, labels, list(seen))
    kind: Kind = "categories" if orders else "dates" if kinds == {"dates"} else "text"
    codes = np.concatenate([part.relabelled(labels).values for part in coded])
    return Column(
        codes, missing, kind, labels, typed, lost_order, ranked=all(p.ranked for p in parts)
    )


def _common_type(arrays: Sequence[NDArray[Any]]) -> np.dtype[Any]:
    """NumPy's choice, unless that is a float which would round some integers."""
    dtype = np.result_type(*arrays) if arrays else np.dtype(float)
    whole = (array for array in arrays if array.dtype.kind in "iu")
    if dtype.kind == "f" and any((np.abs(array) > _EXACT_IN_A_FLOAT).any() for array in whole):
        return np.dtype(object)
    return dtype


def _common_order(
    name: str, orders: Sequence[Sequence[str]], by_value: list[str], as_met: list[str]
) -> list[str]:
    """An order of all the labels that agrees with the categories of every part."""
    for candidate in (by_value, list(dict.fromkeys([*max(orders, key=len), *as_met])), as_met):
        place = {text: i for i, text in enumerate(candidate)}
        if all((np.diff([place[text] for text in order]) > 0).all() for order in orders):
            return candidate
    warn(
        f"the parts of the data order the categories of {name!r} differently, so they are sorted. "
        "Choose an order with levels=."
    )
    return by_value


def column_hint(name: str, known: Collection[str]) -> str:
    """A sentence offering the closest name, or nothing. Case and outer spaces are tried first."""
    alike = [text for text in known if text.strip().casefold() == name.casefold()]
    return f" Did you mean {alike[0]!r}?" if alike else validate.suggestion(name, known)


def describe_missing(columns: Mapping[str, Column]) -> str:
    """Which columns have missing values, and in which rows."""
    parts = []
    for name, column in columns.items():
        if len(rows := np.flatnonzero(column.missing)):
            shown = ", ".join(map(str, rows[:_MOST_ROWS_SHOWN]))
            more = f" and {extra} more" if (extra := len(rows) - _MOST_ROWS_SHOWN) > 0 else ""
            parts.append(f"{name!r} (row{'s' * (len(rows) > 1)} {shown}{more})")
    return ", ".join(parts)
