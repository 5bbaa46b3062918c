"""Reads columns from pandas, Polars and Arrow tables and from dicts, importing none of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Table
from psomh.tables.typed_column import Column, column_hint, concatenated, from_codes

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow


def column_names(data: Table) -> list[object]:
    """The names of a table's columns. A pandas index that has a name is one of them."""
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "column_names"):
        return [*data.column_names, *(saved_ranges(data.schema) if table_library(data) else ())]
    if table_library(data) and len(getattr(data, "shape", ())) == 2:
        index = data.index.names if table_library(data) == "pandas" else ()
        return [*data.columns, *(n for n in index if n is not None and n not in data.columns)]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names)
    raise TypeError(
        "data must be a pandas or Polars DataFrame, an Arrow table, a dict of arrays or a path, "
        f"not {type(data).__name__}"
    )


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
        key = keys[name][0]
        if table_library(data) == "pyarrow":
            columns[name] = _from_arrow_table(data, name)
        elif table_library(data) == "pandas" and key not in data.columns:
            columns[name] = read_column(name, data.index.get_level_values(key))
        else:
            columns[name] = read_column(name, data[key])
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


def read_column(name: str, source: ArrayLike | Sequence[object] | Column) -> Column:
    """One column, from a series, an array or a list."""
    if isinstance(source, Column):
        return source
    try:
        if len(shape := getattr(source, "shape", (0,))) != 1:
            raise TypeError(f"its shape is {shape}")
        return _READERS.get(table_library(source), _from_array)(source)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(f"{name} must hold one number or label in each row: {error}") from None


def table_library(value: object) -> str:
    """The package of the value's class, or of a table class that it extends."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in packages if name in _READERS), "")


def _from_pandas(series: "pandas.Series") -> Column:
    dtype, values = series.dtype, getattr(series, "array", series)
    if dtype.name == "category":
        known = values.categories
        # As Python's floats, single-precision ones would get other names than in an array.
        distinct = list(known.to_numpy() if known.dtype.kind == "f" else known)
        return replace(
            from_codes(values.codes, distinct, ordered=True), ranked=bool(values.ordered)
        )
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(values.__arrow_array__())
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return _from_array(series.to_numpy())
    if hasattr(dtype, "numpy_dtype") and dtype.kind in "biuf":
        filled = values.to_numpy(dtype.numpy_dtype, na_value=0)
        return _from_array(np.ma.array(filled, mask=values.isna()))
    codes, distinct = series.factorize()
    return from_codes(codes, list(distinct))


def _from_polars(series: "polars.Series") -> Column:
    import polars

    dtype = series.dtype
    numeric = dtype.is_integer() or dtype.is_float() or dtype == polars.Boolean
    if numeric and not str(dtype).endswith("128"):  # NumPy has no such integers
        filled = series.fill_null(strategy="zero").to_numpy()
        return _from_array(np.ma.array(filled, mask=series.is_null().to_numpy()))
    if isinstance(dtype, polars.Datetime) and (series.dt.nanosecond() % 1000 > 0).any():
        import pandas as pd  # Python's own datetime would drop the nanoseconds

        instants = pd.DatetimeIndex(series.to_numpy(), tz=dtype.time_zone and "UTC")
        return _from_pandas(instants.tz_convert(dtype.time_zone) if dtype.time_zone else instants)
    if dtype in (polars.String, polars.Categorical):
        text = series.cast(polars.String)
        series, ordered = text.cast(polars.Enum(text.drop_nulls().unique())), False
    elif not (ordered := dtype == polars.Enum):
        return _from_array(series.to_list())
    codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
    return from_codes(codes, cast(polars.Enum, series.dtype).categories.to_list(), ordered)


def saved_ranges(schema: "pyarrow.Schema") -> dict[str, range]:
    """The named indexes that pandas saved as a start and a step, and not as columns."""
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", ())
        if isinstance(index, dict) and index["name"] not in (None, *schema.names)
    }


def pandas_type(schema: "pyarrow.Schema", name: str) -> str | None:
    """The type that a column had in pandas, such as "categorical", if pandas wrote the table."""
    described = (schema.pandas_metadata or {}).get("columns", ())
    if not (note := next((each for each in described if each["name"] == name), None)):
        return None
    return "unicode" if note["numpy_type"] in ("str", "string") else note["pandas_type"]


def _from_arrow_table(table: "pyarrow.Table", name: str) -> Column:
    """The table's notes tell whether a user chose the order of an unordered dictionary."""
    from pyarrow import types

    schema = table.schema
    if name not in schema.names:
        if len(index := saved_ranges(schema)[name]) != len(table):
            raise ValueError(f"the saved index {name!r} does not match the table's rows")
        return _from_array(np.array(index))
    field, categorical = schema.field(name), pandas_type(schema, name) == "categorical"
    notes = b" ".join(part for pair in (field.metadata or {}).items() for part in pair)
    if b"pandas." in notes or getattr(field.type, "extension_name", "").startswith("pandas."):
        import pyarrow

        # Periods and intervals, which pandas alone can put together again.
        frame = pyarrow.table([table[name]], schema=pyarrow.schema([field], schema.metadata))
        return read_column(name, frame.to_pandas().reset_index()[name])
    if not types.is_dictionary(field.type):
        # Parquet keeps the categories of text alone.
        return replace(read_column(name, table[name]), lost_order=categorical)
    if categorical or b"_PL_ENUM" in notes or b"r" in (schema.metadata or {}):  # R's factors
        ranked = field.type.ordered or b"_PL_ENUM" in notes
        return replace(_from_dictionary(table[name], ordered=True, name=name), ranked=ranked)
    column = read_column(name, table[name])
    return replace(column, lost_order=False) if b"_PL_CATEGORICAL" in notes else column


def _from_arrow(array: "pyarrow.Array | pyarrow.ChunkedArray") -> Column:
    from pyarrow import types

    if types.is_dictionary(array.type):
        return _from_dictionary(array, array.type.ordered)
    if hasattr(array, "combine_chunks"):
        array = array.combine_chunks()
    if types.is_floating(array.type):
        return _from_array(array.to_numpy(zero_copy_only=False))
    if (boolean := types.is_boolean(array.type)) or types.is_integer(array.type):
        filled = array.fill_null(False if boolean else 0).to_numpy(zero_copy_only=False)
        return Column(filled, array.is_null().to_numpy(zero_copy_only=False))
    try:
        encoded = array.dictionary_encode()
    except NotImplementedError:
        return _from_array(array.to_pylist())
    return replace(_from_dictionary(encoded, ordered=False), lost_order=False)


def _from_dictionary(
    array: "pyarrow.Array | pyarrow.ChunkedArray", ordered: bool, name: str = "a column"
) -> Column:
    """Unless it is `ordered` its levels are sorted: its own order may be that of appearance."""
    from pyarrow import types

    chunks = getattr(array, "chunks", [array])
    if ordered and any(not chunk.dictionary.equals(chunks[0].dictionary) for chunk in chunks):
        return concatenated(name, [_from_dictionary(chunk, ordered) for chunk in chunks])
    if hasattr(array, "combine_chunks"):
        array = array.combine_chunks()
    codes, known = array.indices.cast("int64").fill_null(-1).to_numpy(), array.dictionary
    if types.is_floating(known.type):
        distinct = list(known.to_numpy(zero_copy_only=False))
    elif getattr(known.type, "extension_name", "").startswith("pandas."):  # as from pandas.cut
        distinct = list(known.to_pandas())
    else:
        distinct = known.to_pylist()
    column = from_codes(codes, distinct, ordered)
    resorted = column.kind == "text" and list(column.labels) != distinct
    return replace(column, lost_order=resorted)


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
    if values.dtype.kind in "mM":
        distinct, codes = np.unique(values, return_inverse=True)
        return from_codes(np.where(missing, -1, codes), list(distinct))
    index: dict[object, int] = {}
    codes = np.fromiter((index.setdefault(v, len(index)) for v in values.tolist()), np.intp)
    return from_codes(np.where(missing, -1, codes), list(index))
