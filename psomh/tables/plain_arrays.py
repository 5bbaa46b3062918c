"""Typed columns as the NumPy arrays that a data frame would give."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from psomh.tables.typed_column import Column


def label_array(column: Column) -> NDArray[Any]:
    """A coded column's labels, as numbers or times if they were those."""
    for dtype in (np.int64, np.float64, "datetime64") if column.typed else ():
        with suppress(ValueError, OverflowError):
            return np.array(column.labels).astype(dtype)
    return np.array(column.labels, object)


def plain_array(column: Column) -> NDArray[Any]:
    """A copy of the values. A gap is NaN among numbers, and otherwise None or NaT."""
    values = column.values if column.kind == "numbers" else label_array(column)[column.values]
    if not column.missing.any():
        return np.array(values)
    filled = values.astype(np.float64 if values.dtype.kind in "biu" else values.dtype)
    filled[column.missing] = None
    return filled
