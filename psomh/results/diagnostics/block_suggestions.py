"""Groups of variables that are correlated enough to be updated together."""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats
from psomh.models.definition import definition_of
from psomh.posterior import Posterior, lacks
from psomh.results.draw_matrix import Draws
from psomh.runtime import validate

if TYPE_CHECKING:
    from psomh.results.fit import Fit

_MOST_DRAWS = 4000
_MOST_ELEMENTS = 500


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


def suggest_blocks(fit: "Fit", threshold: float) -> list[tuple[str, ...]]:
    validate.number("threshold", threshold, 0, 1)
    posterior, draws = (
        definition_of(fit.model).posterior().natural(),
        fit._values().at_most(_MOST_DRAWS),
    )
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
