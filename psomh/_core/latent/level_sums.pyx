"""Each row's share of a predictor from its level's effects, at many draws."""

import numpy as np


cdef inline void _gather(
    Py_ssize_t rows, const double* effects, Py_ssize_t stride, const Py_ssize_t* level, double* out
) noexcept nogil:
    cdef Py_ssize_t i, j, done = 0
    if stride == sizeof(double):  # the usual case, in runs that the compiler unrolls
        done = rows - rows % 8
        for i from 0 <= i < done by 8:
            for j in range(8):
                out[i + j] = effects[level[i + j]]
    for i in range(done, rows):
        out[i] = (<const double*> (<const char*> effects + level[i] * stride))[0]


def level_sums(const double[:, :, :] effects, codes, values):
    """(draw, row), from `effects` shaped (draw, level, column).

    Rows have the levels `codes`, and multiply the columns by `values`, which is None for ones.
    """
    cdef const Py_ssize_t[::1] level = np.ascontiguousarray(codes, np.intp)
    cdef Py_ssize_t draw, i, j, rows = level.shape[0]
    cdef bint plain = values is None
    cdef const double[:, :] by_row = np.ones((1, 1)) if plain else np.asarray(values, np.float64)
    if by_row.shape[1] != effects.shape[2] or not (plain or by_row.shape[0] == rows):
        raise ValueError("values must match the rows and the effects' columns")
    for i in range(rows):
        if not 0 <= level[i] < effects.shape[1]:
            raise IndexError(f"level {level[i]} is not among the {effects.shape[1]} with draws")
    result = np.empty((effects.shape[0], rows))
    cdef double[:, ::1] out = result
    with nogil:
        for draw in range(effects.shape[0]):
            if rows:
                _gather(rows, &effects[draw, 0, 0], effects.strides[1], &level[0], &out[draw, 0])
            if not plain:
                for i in range(rows):
                    out[draw, i] *= by_row[i, 0]
                    for j in range(1, effects.shape[2]):
                        out[draw, i] += effects[draw, level[i], j] * by_row[i, j]
    return result
