"""Type names shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Seed: TypeAlias = int | np.random.Generator | None
Values: TypeAlias = dict[str, NDArray[Any]]
"""Arrays by variable name, with draws along the leading axes."""
