"""A user's table with some columns replaced, as a table of the same kind."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Ints, Table
from psomh.tables.in_memory import column_names, table_library
from psomh.tables.plain_arrays import label_array, plain_array
from psomh.tables.typed_column import Column


class Filling(NamedTuple):
    """A column's new `numbers`, or else the `rows` of it to take, which keeps its type."""

    numbers: NDArray[Any] | None = None
    rows: Ints | None = None


def as_frame(columns: Mapping[str, Column]) -> Table:
    """A pandas DataFrame, for columns that came from a file."""
    import pandas as pd

    def converted(column: Column) -> Any:
        if column.kind != "categories":
            return plain_array(column)
        codes = np.where(column.missing, -1, column.values)
        return pd.Categorical.from_codes(codes, label_array(column), column.ranked)

    return pd.DataFrame({name: converted(column) for name, column in columns.items()})


def filled(data: Table, fillings: Mapping[str, Filling]) -> Table:
    """`data` is left as it is."""
    library, keys = table_library(data), {str(key): key for key in column_names(data)}
    if library == "pandas":
        table = data.copy()
    else:
        table = data if library else {key: data[key] for key in keys.values()}
    for name, filling in fillings.items():
        key = keys[name]
        if library == "pandas" and key not in data.columns:
            raise ValueError(f"the index {name!r} has gaps. Make it a column, with reset_index().")
        new = _filled_column(data[key], filling)
        if library == "polars":
            table = table.with_columns(new)
        elif library == "pyarrow":
            place = table.schema.get_field_index(key)
            field = table.schema.field(place)  # its notes may hold the order of its levels
            table = table.set_column(place, key if filling.rows is None else field, new)
        else:
            table[key] = new
    return table


def _filled_column(old: Any, filling: Filling) -> Any:
    library, (numbers, rows) = table_library(old), filling
    if library == "pandas":
        values = old.array.take(rows) if numbers is None else numbers
        return type(old)(values, index=old.index, name=old.name)
    if library == "polars":
        return old.gather(rows) if numbers is None else type(old)(old.name, numbers)
    if library == "pyarrow":
        import pyarrow

        return old.take(rows) if numbers is None else pyarrow.array(numbers)
    if rows is None:
        return numbers
    if hasattr(old, "dtype"):
        return np.ma.getdata(old)[rows] if np.ma.isMaskedArray(old) else old[rows]
    return [old[row] for row in rows.tolist()]
