"""The memory that a run will need."""

import math
from collections.abc import Sequence

from psomh.models.definition import BaseModel, definition_of
from psomh.runtime import validate

_BYTES_PER_NUMBER = 8
_STATISTICS_BYTES = 64
"""What a method records of one iteration: at most about eight numbers."""


def estimate_memory(
    model: BaseModel, *, draws: int = 1000, chains: int = 4, thin: int = 1,
    keep: Sequence[str] | None = None,
) -> int:  # fmt: skip
    """The bytes that the result of `sample` will hold, given the same arguments.

    The model's own data and the method's working space are not counted.
    """
    variables = definition_of(model).variables
    names = variables if keep is None else [keep] if isinstance(keep, str) else dict.fromkeys(keep)
    numbers = sum(math.prod(variables[validate.choice("keep", n, variables)].shape) for n in names)
    per_draw = _BYTES_PER_NUMBER * numbers + _STATISTICS_BYTES * validate.integer("thin", thin)
    return validate.integer("chains", chains) * validate.integer("draws", draws) * per_draw
