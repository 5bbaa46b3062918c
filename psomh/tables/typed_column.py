"""Reads columns from pandas, Polars and Arrow tables and from dicts, importing none of them."""

import datetime
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psomh._typing import Floats, Ints, Table
from psomh.runtime import validate

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

Kind = Literal["numbers", "text", "dates", "categories"]
_NUMBER = Real | Decimal | np.bool_
_MOST_ROWS_SHOWN = 5  # in a message, so that it stays short


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `labels`. Only "categories" have an order that the user chose."""

    values: NDArray[Any]
    missing: NDArray[np.bool_]
    kind: Kind = "numbers"
    labels: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints) -> "Column":
        """Some of the rows."""
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    def coded(self) -> "Column":
        """The column as codes and labels. Numbers are put in rising order."""
        if self.kind != "numbers":
            return self
        distinct, codes = np.unique(self.values, return_inverse=True)
        return Column(codes, self.missing, "text", [label(value) for value in distinct])

    def used_labels(self) -> list[str]:
        """The labels that occur, in order."""
        return [self.labels[code] for code in np.flatnonzero(np.bincount(self.values)).tolist()]

    def positions(self, labels: Sequence[str]) -> Ints:
        """Where each row's label is in `labels`, or -1."""
        index = {text: i for i, text in enumerate(labels)}
        return np.array([index.get(text, -1) for text in self.labels], np.intp)[self.values]

    def numbers(self, name: str) -> Floats:
        """The values as floats, for a column that has to be numeric."""
        if self.kind == "numbers":
            return self.values.astype(np.float64)
        words = np.array([not is_number(text) for text in self.labels])[self.values]
        row = int(words.argmax())
        raise TypeError(
            f"{name} must be numeric, but holds {self.kind}: row {row} is "
            f"{self.labels[self.values[row]]!r}"
        )


def label(value: object) -> str:
    """A level's name. 3 and 3.0 get the same one, as do a date and its midnight."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def is_number(text: str) -> bool:
    """Whether the text spells a number."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def column_names(data: Table) -> list[object]:
    """The names of a table's columns."""
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "column_names"):
        return list(data.column_names)
    if _library(data) and len(getattr(data, "shape", ())) == 2:
        return list(data.columns)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    raise TypeError(
        "data must be a pandas or Polars DataFrame, an Arrow table or a dict of arrays, not "
        f"{type(data).__name__}"
    )


def column_hint(name: str, known: Collection[str]) -> str:
    """A sentence offering the closest name, or nothing. Case and outer spaces are tried first."""
    alike = [text for text in known if text.strip().casefold() == name.casefold()]
    return f" Did you mean {alike[0]!r}?" if alike else validate.suggestion(name, known)


def read_columns(data: Table, names: Iterable[str]) -> dict[str, Column]:
    """The named columns. No other is looked at."""
    keys: dict[str, list[object]] = {}
    for key in column_names(data):
        keys.setdefault(str(key), []).append(key)
    columns = {}
    for name in names:
        if name not in keys:
            raise ValueError(f"the data have no column {name!r}.{column_hint(name, keys)}")
        if len(keys[name]) > 1:
            raise ValueError(f"the data have {len(keys[name])} columns named {name!r}")
        columns[name] = read_column(name, data[keys[name][0]])
    return columns


def row_count(data: Table, columns: Mapping[str, Column]) -> int:
    """The number of rows, which all of `columns` must have."""
    if not isinstance(data, Mapping):
        count = len(data)
    else:
        first = next(iter((columns or data).values()), ())
        count = len(first) if hasattr(first, "__len__") else 1
    for name, column in columns.items():
        if len(column) != count:
            raise ValueError(f"{name} must have {count} rows, but has {len(column)}")
    return count


def describe_missing(columns: Mapping[str, Column]) -> str:
    """Which columns have missing values, and in which rows."""
    parts = []
    for name, column in columns.items():
        if len(rows := np.flatnonzero(column.missing)):
            shown = ", ".join(map(str, rows[:_MOST_ROWS_SHOWN]))
            more = f" and {extra} more" if (extra := len(rows) - _MOST_ROWS_SHOWN) > 0 else ""
            parts.append(f"{name!r} (row{'s' * (len(rows) > 1)} {shown}{more})")
    return ", ".join(parts)


def read_column(name: str, source: ArrayLike) -> Column:
    """One column, from a series, an array or a list."""
    try:
        if len(shape := getattr(source, "shape", (0,))) != 1:
            raise TypeError(f"its shape is {shape}")
        return _READERS.get(_library(source), _from_array)(source)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(f"{name} must hold one number or label in each row: {error}") from None


def _library(value: object) -> str:
    """The package of the value's class, or of a table class that it extends."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in packages if name in _READERS), "")


def _from_pandas(series: "pandas.Series") -> Column:
    if series.dtype.name == "category":
        values = getattr(series, "array", series)
        return _from_codes(values.codes, list(values.categories), ordered=True)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return _from_array(series.to_numpy())
    codes, distinct = series.factorize()
    return _from_codes(codes, list(distinct))


def _from_polars(series: "polars.Series") -> Column:
    import polars

    if series.dtype.is_integer() or series.dtype.is_float() or series.dtype == polars.Boolean:
        filled = series.fill_null(strategy="zero").to_numpy()
        return _from_array(np.ma.array(filled, mask=series.is_null().to_numpy()))
    if series.dtype in (polars.String, polars.Categorical):
        text = series.cast(polars.String)
        series, ordered = text.cast(polars.Enum(text.drop_nulls().unique())), False
    elif not (ordered := series.dtype == polars.Enum):
        return _from_array(series.to_list())
    codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
    return _from_codes(codes, cast(polars.Enum, series.dtype).categories.to_list(), ordered)


def _from_arrow(array: "pyarrow.Array | pyarrow.ChunkedArray") -> Column:
    from pyarrow import types

    if hasattr(array, "combine_chunks"):
        array = array.combine_chunks()
    if (types.is_integer(array.type) or types.is_floating(array.type)) and not array.null_count:
        return _from_array(array.to_numpy())
    if not types.is_dictionary(array.type):
        array = array.dictionary_encode()
    codes = array.indices.cast("int64").fill_null(-1).to_numpy()
    # The order of an unordered dictionary means nothing: it may be that of first appearance.
    return _from_codes(codes, array.dictionary.to_pylist(), array.type.ordered)


_READERS: dict[str, Callable[..., Column]] = {
    "pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow,
}  # fmt: skip


def _from_array(source: Any) -> Column:
    if isinstance(source, str | bytes | Mapping | set) or not hasattr(source, "__len__"):
        raise TypeError(f"it is a {type(source).__name__}")
    # NumPy would turn a NaN among strings into the text "nan".
    array = np.asanyarray(source) if hasattr(source, "dtype") else np.fromiter(source, object)
    values, missing = np.ma.getdata(array), np.ma.getmaskarray(array)
    if values.dtype.kind in "biuf":
        return Column(values, missing | np.isnan(values))
    if values.dtype.kind == "c":
        raise TypeError("it is complex")
    index: dict[object, int] = {}
    if values.dtype.kind == "M":
        values = values.astype("datetime64[us]")
    codes = np.fromiter((index.setdefault(v, len(index)) for v in values.tolist()), np.intp)
    return _from_codes(np.where(missing, -1, codes), list(index))


def _from_codes(codes: Ints, distinct: Sequence[object], ordered: bool = False) -> Column:
    """`codes` point into `distinct`, and -1 marks a missing value."""
    absent = np.array([*map(_is_missing, distinct), True])
    present = [value for value, gone in zip(distinct, absent, strict=False) if not gone]
    missing = absent[codes]
    codes = np.where(missing, 0, (np.cumsum(~absent) - 1)[codes])
    if not present:
        return Column(np.zeros(len(codes)), missing)
    if not ordered and all(isinstance(value, _NUMBER) for value in present):
        numbers = np.array(present)
        return Column(
            (numbers.astype(float) if numbers.dtype == object else numbers)[codes], missing
        )
    texts = [label(value) for value in present]
    dates = isinstance(present[0], datetime.date | datetime.timedelta)
    labels = list(dict.fromkeys(texts)) if ordered else sorted(set(texts))
    kind: Kind = "categories" if ordered else "dates" if dates else "text"
    return Column(Column(codes, missing, kind, texts).positions(labels), missing, kind, labels)


def _is_missing(value: object) -> bool:
    """None, pandas.NA, or anything that differs from itself as NaN and NaT do."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)
