"""Numbers, dates or ordered labels as positions on a line, and the even grid that they lie on."""

import datetime
import math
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
NEAR = 0.05
"""Of a step. It covers years written with two decimals for months, and days of 23 or 25 hours."""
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
        kinds = {key and key[0] for key in map(time_key, texts)}
        if kinds == {"duration"}:
            return cls("durations")
        if kinds != {"instant"}:
            odd = next((t for t in texts if not (time_key(t) or number_key(t))), texts[0])
            raise TypeError(
                f"{name} must hold numbers or dates such as 2020-01-31, but has {odd!r}"
            )
        dates = [_instant(text) for text in texts]
        days = {min(date.day, _SHORTEST_MONTH) for date in dates}
        monthly = len(days) == 1 and len({(d.year, d.month) for d in dates}) == len(dates)
        return cls("months" if calendar and monthly else "days")

    @classmethod
    def of_times(
        cls, name: str, column: Column, declared: list[str] | None, calendar: bool, any_order: bool
    ) -> Self:
        """As `of`, or else labels that have an order, unless `any_order` will do."""
        try:
            return cls.of(name, column, calendar)
        except TypeError as error:
            if not (declared or any_order or column.kind == "categories"):
                raise TypeError(f"{error}. Or list its labels in order, with levels=.") from None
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
        key = time_key(text)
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


def _instant(text: str) -> datetime.datetime:
    date = cast(tuple[str, datetime.datetime], time_key(text))[1]
    return date if date.tzinfo else date.replace(tzinfo=datetime.UTC)


class EvenSteps(NamedTuple):
    origin: float
    step: float

    def steps(self, positions: Floats) -> Floats:
        """From the origin. Those that are nearly whole are made so."""
        steps = (positions - self.origin) / self.step
        return np.where(np.abs(steps - steps.round()) <= NEAR, steps.round(), steps)


def even_grid(distinct: Floats) -> EvenSteps | None:
    """The coarsest that holds two or more rising positions, if there is one."""
    gaps, extent = np.diff(distinct), float(np.ptp(distinct))
    step = float(np.median(gaps[gaps < (1 + 4 * NEAR) * gaps.min()]))
    tolerance = NEAR
    while step * _MOST_STEPS >= extent or tolerance == NEAR:
        counts = np.round(gaps / step)
        grid = EvenSteps(float(distinct[0]), extent / counts.sum())
        misses = np.abs((distinct[1:] - grid.origin) / grid.step - counts.cumsum())
        if misses.max() <= tolerance and counts.min() > 0:
            return grid
        # Euclid's algorithm: a common step also divides what each gap leaves over.
        left = np.abs(gaps - step * counts)
        if not (left := left[left > _EXACT * extent]).size:
            break
        step = float(left.min())
        tolerance = _EXACT * extent / step
    return None
