"""Finds the rows of a matrix that are equal but for rounding, so that each is worked on once."""

import numpy as np

from psomh._typing import Floats, Ints

_KIND_BITS = 44
"""Sums of the same numbers in another order agree in this many bits of their 53."""


def kinds(rows: Floats) -> tuple[Ints, Ints]:
    """One row of each kind, and the kind of every row."""
    sizes = np.abs(rows).max(axis=0, initial=0)
    mixing = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1)
    fractions, exponents = np.frexp(rows @ mixing)
    keys = np.ldexp(np.round(np.ldexp(fractions, _KIND_BITS)), exponents)
    order = np.argsort(keys, kind="stable")
    later, earlier = rows[order[1:]], rows[order[:-1]]
    new = np.r_[True, keys[order[1:]] != keys[order[:-1]]]
    # A key can be shared by chance, or because a row's small entries are lost in it.
    new[1:] |= (np.abs(later - earlier) > np.ldexp(np.abs(later), -_KIND_BITS)).any(axis=1)
    return order[new], (np.cumsum(new) - 1)[np.argsort(order)]
