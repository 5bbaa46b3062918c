"""Monte Carlo errors of a single run, from which particles descend from which.

Families with different founders are nearly independent, so the variance of a sum over particles
is the sum of its squares over families (Chan and Lai, 2013). A founder must not lie too far back,
or too few families would survive to estimate anything.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints

_LEAST_FAMILIES = 20


class Generation(NamedTuple):
    """One resampling: the weights before it, and each new particle's parent."""

    weights: Floats
    parents: Ints


def family_count(sizes: Floats | Ints) -> float:
    """The effective number of families."""
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def _variance(sums: Floats, sizes: Floats | Ints) -> Floats:
    """From families' sums of deviations, allowing for the mean that was taken out of them."""
    return np.square(sums).sum(axis=-1) / max(1 - 1 / family_count(sizes), 1 / len(sizes))


def evidence_variance(generations: Sequence[Generation]) -> float:
    """The variance of the log evidence; never less than if every move mixed perfectly."""
    count = len(generations[0].weights)
    total = ideal = 0.0
    sums, sizes = np.zeros(count), np.ones(count)
    for weights, parents in reversed(generations):
        merged = np.bincount(parents, sizes, count).astype(float)
        if family_count(merged) < _LEAST_FAMILIES:
            total += float(_variance(sums, sizes))
            sums, merged = np.zeros(count), np.ones(count)
        excess = weights - 1 / count
        sums, sizes = np.bincount(parents, sums, count) + excess, merged
        ideal += float(excess @ excess)
    return max(total + float(_variance(sums, sizes)), ideal)


def effective_size(generations: Sequence[Generation], columns: Floats) -> float:
    """The least, over the rows of `columns`, of the effective sample size of a mean."""
    count = columns.shape[1]
    founders = generations[-1].parents
    for _, parents in reversed(generations[:-1]):
        if family_count(np.bincount(founders)) < _LEAST_FAMILIES:
            break
        founders = parents[founders]
    sizes = np.bincount(founders)
    centred = columns - columns.mean(axis=1, keepdims=True)
    spread = np.square(centred).mean(axis=1)
    if np.count_nonzero(sizes) == 1 or not spread.any():
        return 1.0
    sums = np.array([np.bincount(founders, row) for row in centred[spread > 0]])
    inflation = _variance(sums, sizes) / (count * spread[spread > 0])
    return count / max(float(inflation.max()), 1.0)
