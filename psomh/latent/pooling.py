"""Finds the rows that share a linear predictor, so that their likelihood is computed once."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints
from psomh.latent.rows import Rows

_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio, which spreads nearby keys evenly."""


def _keys(rows: Rows) -> list[NDArray[np.generic]]:
    keys: list[NDArray[np.generic]] = [rows.offset]
    for _, term in sorted(rows.terms.items()):
        keys += [] if term.codes is None else list(np.atleast_2d(term.codes.T))
        keys += [] if term.values is None else list(term.values.T)
    return keys


def _hash(keys: list[NDArray[np.generic]], rows: slice | Ints) -> NDArray[np.uint64]:
    mixed = np.zeros(len(keys[0][rows]), dtype=np.uint64)
    for key in keys:
        mixed ^= np.add(key[rows], 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
        mixed ^= mixed >> np.uint64(31)
        mixed *= _HASH_MULTIPLIER
    return mixed


def cells(rows: Rows, statistics: Sequence[Floats] = ()) -> tuple[Ints, Ints]:
    """One row from each cell of identical predictors and `statistics`, and every row's cell."""
    return equal_keys([*_keys(rows), *statistics])


def equal_keys(keys: list[NDArray[np.generic]]) -> tuple[Ints, Ints]:
    """`cells` for any columns. Rows that seldom repeat may all be left apart."""
    count = len(keys[0])
    separate = np.arange(count), np.arange(count)
    # If rows repeat often enough to matter, this many of them almost surely hold a pair.
    size = min(count, int(8 * math.sqrt(count)))
    sample = np.random.default_rng(0).choice(count, size, replace=False)
    if len(np.unique(_hash(keys, sample))) == size:
        return separate
    _, first, cell = np.unique(_hash(keys, slice(None)), return_index=True, return_inverse=True)
    twin = first[cell]
    return (first, cell) if all((key == key[twin]).all() for key in keys) else separate
