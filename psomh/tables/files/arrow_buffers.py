"""Arrow's arrays as NumPy's and back, for arrays that have no nulls and are not slices.

pyarrow's own conversions import pandas, which takes as long as splitting a million lines.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from psomh._typing import Ints

TEXT = pa.large_string()


def as_numpy(array: pa.Array, dtype: type[np.generic]) -> NDArray[Any]:
    """Numbers, which must have that type, or Booleans."""
    content = array.buffers()[1] or b""
    if dtype is not np.bool_:
        return np.frombuffer(content, dtype, len(array))
    bits = np.frombuffer(content, np.uint8)
    return np.unpackbits(bits, count=len(array), bitorder="little").view(bool)


def as_arrow(values: NDArray[Any]) -> pa.Array:
    """Numbers or Booleans."""
    content = np.packbits(values, bitorder="little") if values.dtype == bool else values
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(content)])


def text_buffers(text: pa.Array) -> tuple[Ints, NDArray[np.uint8]]:
    """Where each cell starts and the last ends, and the bytes of them all."""
    _, bounds, content = text.buffers()
    ends = np.frombuffer(bounds, np.int64, len(text) + 1)
    return ends, np.frombuffer(content or b"", np.uint8, ends[-1])


def text_from_buffers(ends: Ints, content: object) -> pa.Array:
    return pa.Array.from_buffers(TEXT, len(ends) - 1, [None, *map(pa.py_buffer, (ends, content))])


def text_array(cells: Sequence[bytes]) -> pa.Array:
    """From UTF-8."""
    return text_from_buffers(np.cumsum([0, *map(len, cells)], dtype=np.int64), b"".join(cells))
