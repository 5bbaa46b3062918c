"""Rubin's (1981) Bayesian bootstrap."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Seed, Table
from psomh.results.draw_matrix import blocks
from psomh.runtime import validate
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import with_serial_blas


@with_serial_blas
def bayesian_bootstrap(
    data: Table, statistic: Callable[[Table, Floats], ArrayLike] | None = None, *,
    draws: int = 1000, seed: Seed = None,
) -> Floats:  # fmt: skip
    """Posterior draws of a statistic, with no model for the data's distribution.

    Args:
        data: An array or a table, with an observation in each row.
        statistic: `statistic(data, weights)`, for weights that sum to one. By default, the mean.
        draws: The number of draws.
        seed: For the weights.

    Returns:
        The statistic's draws, along the first axis.

    Example:
        >>> psomh.bayesian_bootstrap([1.2, 0.4, 2.0], seed=1).shape
        (1000,)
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
