"""Checks of users' arguments. Each error names the argument, and the first bad row if any."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats


def integer(name: str, value: object, minimum: int = 1, maximum: float = math.inf) -> int:
    """A whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, not {value}")
    return int(value)


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """A number between `low` and `high`; `ends` says which are allowed, as in "(]"."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    x = float(value)
    if not (low < x < high or (x == low and ends[0] == "[") or (x == high and ends[1] == "]")):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}")
    return x


def suggestion(word: object, options: Iterable[str]) -> str:
    """A sentence offering the closest option, or nothing."""
    close = difflib.get_close_matches(str(word), list(options), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """One of `options`."""
    known = list(options)
    if not isinstance(value, str) or value not in known:
        listed = ", ".join(map(repr, known))
        raise ValueError(
            f"{name} must be one of {listed}, not {value!r}.{suggestion(value, known)}"
        )
    return value


def require(
    name: str, values: NDArray[np.generic], valid: NDArray[np.bool_], rule: str,
    columns: Sequence[str] | None = None,
) -> None:  # fmt: skip
    """Raise at the first entry of `values` that is not `valid`. `rule` follows "must"."""
    if valid.all():
        return
    index = tuple(int(i) for i in np.unravel_index(np.argmin(valid), valid.shape))
    where = f"row {index[0]}" if index else "it"
    if len(index) == 2:
        where += f", column {columns[index[1]]!r}" if columns else f", column {index[1]}"
    bad = valid.size - np.count_nonzero(valid)
    others = f" (and {bad - 1} more)" if bad > 1 else ""
    raise ValueError(f"{name} must {rule}, but {where} is {values[index]}{others}")


def float_array(
    name: str, value: object, ndim: int | None = None, rows: int | None = None,
    columns: Sequence[str] | None = None,
) -> Floats:  # fmt: skip
    """A finite, C-ordered float64 copy, so that later changes to the original cannot reach us."""
    if np.ma.is_masked(value):
        value = np.ma.filled(np.ma.asarray(value, dtype=np.float64), np.nan)
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "biufO":
            raise TypeError(f"its type is {raw.dtype}")
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional, but has shape {array.shape}")
    if rows is not None and array.shape[:1] != (rows,):
        raise ValueError(f"{name} must have {rows} rows, but has shape {array.shape}")
    if columns is not None and array.shape[1:] != (len(columns),):
        columns = None
    require(name, array, np.isfinite(array), "be finite", columns)
    return array


def label_list(
    name: str, labels: Sequence[object] | None, count: int, prefix: str = ""
) -> list[str]:
    """`count` distinct labels as strings; by default, numbers from zero."""
    if labels is None:
        return [f"{prefix}{i}" for i in range(count)]
    if isinstance(labels, str):
        raise TypeError(f"{name} must be a list of strings, not the string {labels!r}")
    strings = [str(label) for label in labels]
    if len(strings) != count:
        raise ValueError(f"{name} must have {count} entries, not {len(strings)}")
    if len(set(strings)) != count:
        ordered = sorted(strings)
        twice = next(a for a, b in zip(ordered, ordered[1:], strict=False) if a == b)
        raise ValueError(f"{name} must be distinct, but {twice!r} appears twice")
    return strings


def listing(names: Sequence[str], most: int = 3) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
