"""Groups of variables that are correlated enough to be updated together."""

from itertools import combinations

import numpy as np

from psomh._typing import Floats
from psomh.posterior import Posterior, lacks
from psomh.results.draw_matrix import Draws
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate

_MOST_DRAWS, _MOST_ELEMENTS = 4000, 500
"""Of each variable. They bound the cost of a matrix of correlations that need only be rough."""


def _is_continuous_parameter(posterior: Posterior, name: str) -> bool:
    try:
        coordinates = posterior.coordinates(name)
    except ValueError:  # a derived quantity has no coordinates
        return False
    return bool(len(coordinates)) and coordinates[0] not in posterior.discrete


def _standardised(draws: Draws, name: str) -> Floats:
    """Evenly spaced elements as centred columns of unit length, or of zeros if constant."""
    columns = draws[name].reshape(draws.count, -1)
    columns = columns[:, :: 1 + columns.shape[1] // _MOST_ELEMENTS] * 1.0
    columns -= columns.mean(axis=0)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)


def suggest_blocks(record: FitRecord, threshold: float) -> list[tuple[str, ...]]:
    validate.number("threshold", threshold, 0, 1)
    posterior = record.definition.posterior().natural()
    draws = record.pooled_draws().at_most(_MOST_DRAWS)
    names = [name for name in draws if _is_continuous_parameter(posterior, name)]
    if not names:
        lacks("stored continuous variables with coordinates of their own")
    columns = {name: _standardised(draws, name) for name in names}
    block = {name: {name} for name in names}
    for first, second in combinations(names, 2):
        if np.abs(columns[first].T @ columns[second]).max(initial=0) > threshold:
            merged = block[first] | block[second]
            block.update(dict.fromkeys(merged, merged))
    return list(dict.fromkeys(tuple(n for n in names if n in block[name]) for name in names))
