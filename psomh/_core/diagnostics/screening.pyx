"""One pass over stored draws that tells which quantities deserve the exact diagnostics."""

import numpy as np

from libc.math cimport INFINITY

from psomh._core import simd


cdef extern from "diagnostics/screening_loops.h" nogil:
    enum:
        TILE "PSOMH_COLUMNS"

    ctypedef struct Tile "psomh_tile":
        double[TILE] low, high, centre, unit, last, run, longest, repeats, steps
        double[TILE] first, second, third, fourth

    void add_draws "psomh_add_draws_at" (
        int level, Tile*, const double* rows, Py_ssize_t count, Py_ssize_t step, Py_ssize_t width
    )

cdef enum:
    PILOT = 32  # draws that set a column's clipping bounds

FIELDS = ("variation", "batch_share", "half_share", "chain_share", "longest", "repeats")
"""The rows of the result of `screen`.

`variation` is the mean absolute step between draws, and is finite only if they all are. Each share
is the variance of the means of batches, half chains or chains over the variance of one draw: the
larger of that for the draws and that for their squared deviations. `longest` is the longest run of
equal draws in a chain, and `repeats` counts the draws that equal the one before.
"""


cdef void _set_clipping(
    Tile* tile, const double[:, :, :] draws, Py_ssize_t start, Py_ssize_t width
) noexcept nogil:
    """Clip near the 6% and 94% points, so that a heavy tail cannot hide what the bulk does."""
    cdef Py_ssize_t length = draws.shape[1], total = draws.shape[0] * length, i, j, place
    cdef const double* rows[PILOT]
    cdef double least, low, high, most, x
    for i in range(PILOT):
        place = (2 * i + 1) * total // (2 * PILOT)
        rows[i] = &draws[place // length, place % length, start]
    for j in range(width):
        least = low = INFINITY
        most = high = -INFINITY
        for i in range(PILOT):
            x = rows[i][j]
            low, least = min(low, max(least, x)), min(least, x)
            high, most = max(high, min(most, x)), max(most, x)
        tile.centre[j] = low / 2 + high / 2
        tile.unit[j] = 1 / (high - low) if high > low else 1
        tile.low[j] = low if high > low else -INFINITY
        tile.high[j] = high if high > low else INFINITY
        tile.longest[j] = tile.repeats[j] = tile.steps[j] = tile.third[j] = tile.fourth[j] = 0


cdef double _group_variance(const double* means, Py_ssize_t count, Py_ssize_t group) noexcept nogil:
    """The variance of the averages of consecutive groups of centred batch means."""
    cdef Py_ssize_t groups = count // group, g, i
    cdef double total, squares = 0
    for g in range(groups):
        total = 0
        for i in range(group):
            total += means[g * group + i]
        squares += total * total
    return squares / (group * group * max(groups - 1, 1))


cdef void _shares(
    double* first, double* second, Py_ssize_t count, double third, double fourth,
    Py_ssize_t per_half, double[:] out,
) noexcept nogil:
    """The three shares, from a column's batch means of u and u² and its means of u³ and u⁴."""
    cdef double mean = 0, square = 0, variance, scatter
    cdef Py_ssize_t i
    cdef Py_ssize_t[3] groups = [1, per_half, 2 * per_half]
    for i in range(count):
        mean += first[i] / count
        square += second[i] / count
    variance = square - mean * mean
    scatter = fourth - 4 * mean * third + 6 * mean * mean * square - 3 * mean**4 - variance**2
    for i in range(count):
        second[i] += mean * mean - 2 * mean * first[i] - variance
        first[i] -= mean
    for i in range(3):
        out[i] = _group_variance(first, count, groups[i]) / variance if variance > 0 else 0
        if scatter > 1e-6 * variance * variance:
            out[i] = max(out[i], _group_variance(second, count, groups[i]) / scatter)


cdef void _scan(
    Tile* tile, const double[:, :, :] draws, Py_ssize_t start, Py_ssize_t width,
    Py_ssize_t per_chain, double[:, :, ::1] means, int level,
) noexcept nogil:
    cdef Py_ssize_t step = draws.strides[1] // <Py_ssize_t> sizeof(double)
    cdef Py_ssize_t length = draws.shape[1], chain, batch, begin, end, j
    for chain in range(draws.shape[0]):
        for j in range(width):
            tile.last[j], tile.run[j] = draws[chain, 0, start + j], 0
            tile.repeats[j] -= 1  # the first draw will equal itself
        for batch in range(per_chain):
            begin, end = batch * length // per_chain, (batch + 1) * length // per_chain
            for j in range(width):
                tile.first[j] = tile.second[j] = 0
            add_draws(level, tile, &draws[chain, begin, start], end - begin, step, width)
            for j in range(width):
                means[0, j, chain * per_chain + batch] = tile.first[j] / (end - begin)
                means[1, j, chain * per_chain + batch] = tile.second[j] / (end - begin)


def screen(const double[:, :, :] draws, Py_ssize_t per_half):
    """`FIELDS` for each column of (chain, draw, column), from `per_half` batches a half chain."""
    cdef Py_ssize_t columns = draws.shape[2], count = 2 * per_half * draws.shape[0]
    if count < 1 or draws.shape[1] < 2 * per_half:
        raise ValueError("each batch needs a draw")
    if (columns > 1 and draws.strides[2] != sizeof(double)) or draws.strides[1] % sizeof(double):
        raise ValueError("the columns must be adjacent in memory")
    cdef double total = draws.shape[0] * draws.shape[1]
    cdef double[:, ::1] out = np.empty((len(FIELDS), columns))
    cdef double[:, :, ::1] means = np.empty((2, min(<Py_ssize_t> TILE, columns), count))
    cdef int level = simd.level()
    cdef Tile tile
    cdef Py_ssize_t start = 0, width, j
    with nogil:
        while start < columns:
            width = min(<Py_ssize_t> TILE, columns - start)
            _set_clipping(&tile, draws, start, width)
            _scan(&tile, draws, start, width, 2 * per_half, means, level)
            for j in range(width):
                _shares(
                    &means[0, j, 0], &means[1, j, 0], count, tile.third[j] / total,
                    tile.fourth[j] / total, per_half, out[1:4, start + j],
                )
                out[0, start + j] = tile.steps[j] / total
                out[4, start + j], out[5, start + j] = tile.longest[j], tile.repeats[j]
            start += width
    return np.asarray(out)
