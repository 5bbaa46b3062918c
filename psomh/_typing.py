"""Type names shared by the whole package."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Seed: TypeAlias = int | np.random.Generator | None
Values: TypeAlias = dict[str, NDArray[Any]]
"""Arrays by variable name, with draws along the leading axes."""
Saved: TypeAlias = Mapping[str, Any]
"""Entries of a saved fit: JSON's types and arrays. A reader must check whatever it takes."""
Table: TypeAlias = Any
"""A user's table: a pandas or Polars DataFrame, an Arrow table or a dict of arrays."""
