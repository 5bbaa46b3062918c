"""Rubin's (1981) Bayesian bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np

from psomh._typing import Floats, Seed
from psomh.results.draw_matrix import blocks
from psomh.runtime import validate
from psomh.runtime.seeds import Seeds


def bayesian_bootstrap(
    data: Any, statistic: Callable[[Any, Floats], Any] | None = None, *, draws: int = 1000,
    seed: Seed = None,
) -> Floats:  # fmt: skip
    """Posterior draws of a statistic, with no model for the data's distribution.

    Args:
        data: An array or a table, with an observation in each row.
        statistic: `statistic(data, weights)`, for weights that sum to one. By default, the mean.
    """
    if not (statistic is None or callable(statistic)):
        raise TypeError(f"statistic must be a function of (data, weights), not {statistic!r}")
    if statistic is None:
        data = validate.float_array("data", data)
    shape = np.shape(data)
    if not shape or not shape[0]:
        raise ValueError("data must be an array or a table with at least one row")
    rng, results = Seeds.from_user(seed).child("bootstrap").generator(), []
    for block in blocks(0, validate.integer("draws", draws), shape[0]):
        weights = rng.standard_exponential((block.stop - block.start, shape[0]))
        weights /= weights.sum(axis=1, keepdims=True)
        if statistic is None:
            results.append(np.tensordot(weights, data, 1))
        else:
            results.append(np.array([statistic(data, row) for row in weights], dtype=np.float64))
    return np.concatenate(results)
