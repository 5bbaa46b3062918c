"""The name of a level, and the value that a name stands for.

Models and saved fits keep their levels as names. Two names are the same level if they spell the
same number, instant or duration, so the name that `label` gives a value must lose none of it.
"""

import datetime
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral
from typing import Any

import numpy as np

from psomh._typing import Floats

TRUTH = dict.fromkeys(["true", "wahr", "vrai", "verdadero"], True)
TRUTH |= dict.fromkeys(["false", "falsch", "faux", "falso"], False)
ANSWERS = TRUTH | dict.fromkeys(["yes", "y", "t", "ja", "oui", "si", "sí", "sim"], True)
ANSWERS |= dict.fromkeys(["no", "n", "f", "nein", "nee", "nej", "non", "não"], False)
"""The words for success and failure, in lower case."""

# A code with a leading zero is not a number. The bounds on length keep arithmetic on it cheap.
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,99})(\.\d{1,400})?([eE][-+]\d{1,3})?", re.ASCII)
_INSTANT = re.compile(
    r"(?P<start>\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?)(?P<fraction>\.\d+)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(:?\d\d){0,2})?",
    re.ASCII,
)
_DURATION = re.compile(r"(?:(-?\d{1,9}) days?,? \+?)?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)", re.ASCII)
_NANOSECONDS = re.compile(r"(?<=:\d\d)(?:\.000000|(\.\d{6}))\d{3}")


def label(value: object) -> str:
    """A level's name. 3 and 3.0 get the same one, as do a date and its midnight."""
    if isinstance(value, Decimal) and isinstance(value := exact_number(value), Decimal):
        return f"{value:f}".rstrip("0")
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        import pandas as pd

        return str(pd.Timedelta(value))
    if isinstance(value, np.datetime64):
        value = _as_datetime(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _as_datetime(value: np.datetime64) -> object:
    if (coarse := value.astype("datetime64[us]")) == value:
        return coarse.item()
    import pandas as pd

    return pd.Timestamp(value)  # Python's own class has no nanoseconds


def exact_number(value: Any) -> int | float | Decimal:
    """An int if it is whole, a float if that prints the same digits, and else the Decimal."""
    if isinstance(value, Integral | np.bool_):
        return int(value)
    if not isinstance(value, Decimal) or not value.is_finite():
        return float(value)
    if value == value.to_integral_value():
        return int(value)
    return float(value) if Decimal(repr(float(value))) == value else value


def number_key(text: str) -> int | float | Decimal | None:
    """The number that a name spells, if any. True is 1, and a float32 is its widened self."""
    if (word := text.casefold()) in ("true", "false"):
        return int(TRUTH[word])
    if not _NUMBER.fullmatch(text):
        return None
    number = exact_number(Decimal(text))
    if isinstance(number, float) and float(single := np.float32(number)) == number:
        return float(str(single))
    return number


def category_values(labels: Sequence[str]) -> Floats:
    """What stands for each category of a response: the number that it spells, or else its place."""
    numbers = [float(key) for text in labels if (key := number_key(text)) is not None]
    spelt = len(set(numbers)) == len(labels) and np.isfinite(numbers).all()
    return np.array(numbers if spelt else range(len(labels)), np.float64)


def time_key(text: str) -> tuple[object, ...] | None:
    """What is equal for equal durations, or for equal instants in ISO 8601; else None."""
    if match := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = map(Decimal, match.groups("0"))
        return ("duration", ((days * 24 + hours) * 60 + minutes) * 60 + seconds)
    if not (match := _INSTANT.fullmatch(text)):
        return None
    try:
        whole = datetime.datetime.fromisoformat(
            match["start"] + (match["zone"] or "").replace("UTC", "Z")
        )
    except ValueError:
        return None
    return ("instant", whole, Decimal(match["fraction"] or 0))


def value_key(text: str) -> Any:
    """What is equal for names of equal numbers or times; None for any other name."""
    return time_key(text) or number_key(text)


def in_value_order(labels: Iterable[str]) -> list[str]:
    """Names of numbers or times in rising order, or as text if their values do not compare."""
    texts = sorted(labels)
    try:
        return sorted(texts, key=value_key)
    except TypeError:
        return texts


def rounded_label(text: str) -> str:
    """The name that release 0.1.0 may have given: as a float, or cut to microseconds."""
    if _NUMBER.fullmatch(text):
        return label(float(text))
    return _NANOSECONDS.sub(r"\1", text).removesuffix(" 00:00:00")
