"""Monte Carlo errors of a single run, from which particles descend from which.

A family is the particles that share an ancestor at some earlier step. Families are nearly
independent, so the variance of a sum over particles is the sum of its squares over families (Chan
and Lai, 2013). That step must not lie too far back, or too few families would survive.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints

_LEAST_FAMILIES = 20  # a variance from fewer is too noisy


class Resampling(NamedTuple):
    """The weights before one resampling, and each new particle's parent."""

    weights: Floats
    parents: Ints


def family_count(sizes: Floats | Ints) -> float:
    """The effective number of families, from their sizes."""
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def _variance(sums: Floats, sizes: Floats | Ints) -> Floats:
    """Of a total, from each family's sum of deviations from the mean, with Bessel's correction."""
    return np.square(sums).sum(axis=-1) / max(1 - 1 / family_count(sizes), 1 / len(sizes))


def evidence_variance(ancestry: Sequence[Resampling]) -> float:
    """The variance of the log evidence; never less than if every move mixed perfectly."""
    count = len(ancestry[0].weights)
    total = ideal = 0.0
    sums, sizes = np.zeros(count), np.ones(count)
    for step in reversed(ancestry):
        merged = np.bincount(step.parents, sizes, count).astype(float)
        if family_count(merged) < _LEAST_FAMILIES:  # treat the earlier steps as independent
            total += float(_variance(sums, sizes))
            sums, merged = np.zeros(count), np.ones(count)
        excess = step.weights - 1 / count
        sums, sizes = np.bincount(step.parents, sums, count) + excess, merged
        ideal += float(excess @ excess)
    return max(total + float(_variance(sums, sizes)), ideal)


def effective_size(ancestry: Sequence[Resampling], quantities: Floats) -> float:
    """The least effective sample size of the mean of a row. Each column is a particle."""
    count, ancestors = quantities.shape[1], ancestry[-1].parents
    for step in reversed(ancestry[:-1]):
        if family_count(np.bincount(ancestors)) < _LEAST_FAMILIES:
            break
        ancestors = step.parents[ancestors]
    sizes = np.bincount(ancestors)
    centred = quantities - quantities.mean(axis=1, keepdims=True)
    spread = np.square(centred).mean(axis=1)
    if np.count_nonzero(sizes) == 1 or not spread.any():
        return 1.0
    sums = np.array([np.bincount(ancestors, row) for row in centred[spread > 0]], dtype=float)
    inflation = _variance(sums, sizes) / (count * spread[spread > 0])
    return count / max(float(inflation.max()), 1.0)
