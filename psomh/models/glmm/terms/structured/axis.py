"""Numbers, dates or ordered labels as positions on a line, and the even grid that they lie on."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np

from psomh._typing import Floats
from psomh.models.formula.levels import known_codes
from psomh.runtime import validate
from psomh.tables.level_values import label, number_key, time_key
from psomh.tables.typed_column import Column

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = 86_400
_SHORTEST_MONTH = 28
_EXACT, _MOST_STEPS = 1e-9, 1e6
"""Gaps are whole multiples of a step to within the first share of the range. With more steps than
the second, any numbers would be."""
_NEAR = 0.1
"""Of a step. It covers years written with two decimals for months, and days of 23 or 25 hours."""
_MONTHLY_SPREAD = 7
"""Days. A month's last working day and its first Monday stay within this of one another."""
_PERIOD = re.compile(r"(\d{4})(?:-(0[1-9]|1[0-2])| ?-?Q([1-4]))", re.ASCII)
_UNITS = {"numbers": "", "days": " days", "durations": " days", "months": " months", "order": ""}


@dataclass(frozen=True)
class Axis:
    """`kind` is "numbers", "days" or "months" for dates, "durations" in days, or "order"."""

    kind: str = "numbers"
    labels: Sequence[str] = ()
    """Those that have the positions 0, 1, 2... in an "order"."""

    def __post_init__(self) -> None:
        validate.choice("an axis", self.kind, _UNITS)

    @classmethod
    def of(cls, name: str, column: Column, calendar: bool = False) -> Self:
        """For numbers, dates or durations. With `calendar`, monthly dates count in months."""
        if column.kind == "numbers":
            return cls()
        texts = column.used_labels()
        if all(number_key(text) is not None for text in texts):
            return cls()
        kinds = {key and key[0] for key in map(_key, texts)}
        if kinds == {"duration"}:
            return cls("durations")
        if kinds != {"instant"}:
            odd = next((t for t in texts if not (_key(t) or number_key(t))), texts[0])
            raise TypeError(
                f"{name} must hold numbers or dates such as 2020-01-31, but has {odd!r}"
            )
        dates = [_instant(text) for text in texts]
        days = [min(date.day, _SHORTEST_MONTH) for date in dates]
        apart = len({(date.year, date.month) for date in dates}) == len(dates)
        monthly = apart and max(days) - min(days) <= _MONTHLY_SPREAD
        return cls("months" if calendar and monthly else "days")

    @classmethod
    def of_times(
        cls, name: str, column: Column, declared: list[str] | None, calendar: bool, any_order: bool
    ) -> Self:
        """As `of`, or else labels that have an order, unless `any_order` will do."""
        try:
            return cls.of(name, column, calendar)
        except TypeError as error:
            if not (declared or any_order or is_ordered(column)):
                raise TypeError(
                    f"{error}. Or list its labels in order with levels=, or use ordered categories."
                ) from None
        return cls("order", declared or list(column.labels))

    def positions(self, name: str, column: Column) -> Floats:
        if column.values.ndim > 1:
            raise ValueError(f"{name} has several columns, where one is needed")
        if self.kind == "order":
            return known_codes(name, column, self.labels).astype(np.float64)
        if self.kind == column.kind == "numbers":
            return column.numbers(name)
        coded = column.coded()
        values = np.array([self._position(text) for text in coded.labels])[coded.values]
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            wanted = "dates" if self.kind in ("days", "months") else self.kind
            raise TypeError(
                f"{name} must hold {wanted}, as it did in the fit, but row {row} is "
                f"{coded.labels[coded.values[row]]!r}"
            )
        return values

    def _position(self, text: str) -> float:
        if self.kind == "numbers":
            return math.nan if (number := number_key(text)) is None else float(number)
        key = _key(text)
        if key is None or (key[0] == "duration") != (self.kind == "durations"):
            return math.nan
        seconds = float(cast(float, key[-1]))
        if self.kind == "durations":
            return seconds / _DAY
        date = _instant(text)
        if self.kind == "months":
            return 12.0 * date.year + date.month - 1
        return ((date - _EPOCH).total_seconds() + seconds) / _DAY

    def label(self, position: float) -> str:
        if self.kind == "order":
            return self.labels[round(position)]
        if self.kind == "months":
            return f"{round(position) // 12:04}-{round(position) % 12 + 1:02}"
        if self.kind == "days":
            since = datetime.timedelta(milliseconds=round(1000 * _DAY * position))
            return label((_EPOCH + since).replace(tzinfo=None))
        return f"{position:.15g}"

    def length(self, size: float) -> str:
        """A distance along it, in words."""
        return f"{size:.4g}{_UNITS[self.kind].removesuffix('s' if size == 1 else '')}"


def is_ordered(column: Column) -> bool:
    return column.kind == "categories" and column.ranked and not column.lost_order


def _key(text: str) -> tuple[object, ...] | None:
    """`time_key`, with a month or a quarter taken for its first day."""
    if match := _PERIOD.fullmatch(text):
        text = f"{match[1]}-{int(match[2] or 3 * int(match[3]) - 2):02}-01"
    return time_key(text)


def _instant(text: str) -> datetime.datetime:
    date = cast(tuple[str, datetime.datetime], _key(text))[1]
    return date if date.tzinfo else date.replace(tzinfo=datetime.UTC)


class EvenSteps(NamedTuple):
    origin: float
    step: float
    slack: float = _EXACT * _MOST_STEPS
    """Of a step: how far from the grid a time may be written."""

    def steps(self, positions: Floats) -> Floats:
        """From the origin. Those that are nearly whole are made so."""
        steps = (positions - self.origin) / self.step
        return np.where(np.abs(steps - steps.round()) <= self.slack, steps.round(), steps)


def even_grid(distinct: Floats) -> EvenSteps | None:
    """The coarsest that holds two or more rising positions, if there is one."""
    gaps, extent = np.diff(distinct), float(np.ptp(distinct))
    step = float(np.median(gaps[gaps < (1 + 4 * _NEAR) * gaps.min()]))
    tolerance = _NEAR
    while step * _MOST_STEPS >= extent or tolerance == _NEAR:
        counts = np.round(gaps / step)
        for size in (step, extent / counts.sum()) if counts.min() > 0 else ():
            miss = np.abs((distinct[1:] - distinct[0]) / size - counts.cumsum()).max()
            if miss <= tolerance:
                grid = EvenSteps(float(distinct[0]), float(size))
                return grid._replace(slack=max(grid.slack, 2 * float(miss)))
        # Euclid's algorithm: a common step also divides what each gap leaves over.
        step = float(gaps.min()) if tolerance == _NEAR else step  # a median may be between gaps
        left = np.abs(gaps - step * np.round(gaps / step))
        if not (left := left[left > _EXACT * extent]).size:
            break
        step = float(left.min())
        tolerance = _EXACT * extent / step
    return None
