"""The diagonal of a sparse matrix's inverse, for about the price of its factor."""

import numpy as np


def inverse_diagonal(
    const int[::1] starts, const int[::1] rows, const double[::1] entries, const double[::1] pivots
):
    """Of the matrix L D L', by Takahashi's recursion from the last column to the first.

    Column j of the unit triangle L has `entries` in `rows`, from `starts[j]` up to
    `starts[j + 1]`, without its diagonal. No entry of the fill may be left out.
    """
    cdef Py_ssize_t e, f, j, k, at, size = pivots.shape[0]
    if not (
        starts.shape[0] == size + 1 and starts[size] == rows.shape[0] == entries.shape[0]
        and np.all(np.diff(starts, prepend=0) >= 0) and np.max(rows, initial=-1) < size
        and np.min(rows, initial=0) >= 0
    ):
        raise ValueError("the columns do not match the pivots")
    cdef double[::1] inverse = np.zeros(entries.shape[0]), diagonal = np.empty(size)
    cdef Py_ssize_t[::1] place = np.full(size, -1, np.intp)
    with nogil:
        for j in range(size - 1, -1, -1):
            for e in range(starts[j], starts[j + 1]):
                place[rows[e]] = e
            for e in range(starts[j], starts[j + 1]):
                k = rows[e]
                inverse[e] -= diagonal[k] * entries[e]
                for f in range(starts[k], starts[k + 1]):
                    at = place[rows[f]]
                    if at >= 0:
                        inverse[at] -= inverse[f] * entries[e]
                        inverse[e] -= inverse[f] * entries[at]
            diagonal[j] = 1 / pivots[j]
            for e in range(starts[j], starts[j + 1]):
                diagonal[j] -= entries[e] * inverse[e]
                place[rows[e]] = -1
    return np.asarray(diagonal)
