"""The matrix A that maps coefficients and effects to the linear predictor, a tile at a time."""

import numpy as np

from libc.string cimport memset

from psomh._core.latent.family_kernels cimport TILE
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.linalg cimport multiply

cdef enum:
    PROBES = 32


cdef class DesignMatrix:
    """Dense columns for the first coordinates, and a few sparse slots per row for the others.

    `dense` is (column, row). Slot s of row i multiplies coordinate `indices[s, i]`; `values`
    holds the multipliers of the last slots, and the first ones multiply by one.
    """

    def __init__(self, dim, dense, indices, values):
        self.dense = np.ascontiguousarray(dense, dtype=np.float64)
        self.indices = np.ascontiguousarray(indices, dtype=np.intc)
        self.values = np.ascontiguousarray(values, dtype=np.float64)
        self._dense, self._indices, self._values = self.dense, self.indices, self.values
        self.dim, (self.columns, self.rows) = dim, self.dense.shape
        self.slots = len(self.indices)
        self.plain = self.slots - len(self.values)
        inside = not self.indices.size or (
            self.columns <= self.indices.min() and self.indices.max() < dim
        )
        if not (inside and self.indices.shape[1] == self.values.shape[1] == self.rows):
            raise ValueError("the slots of a design do not match its rows and coordinates")

    def __reduce__(self):
        return DesignMatrix, (self.dim, self.dense, self.indices, self.values)

    def take(self, rows):
        return DesignMatrix(self.dim, self.dense[:, rows], self.indices[:, rows], self.values[:, rows])

    cdef void predict(
        self, Py_ssize_t start, Py_ssize_t size, const double* x, Py_ssize_t count, double* out
    ) noexcept nogil:
        """out = A x for `count` vectors, each a row of x and of out (TILE apart)."""
        cdef Py_ssize_t i, slot
        cdef const int* first
        cdef const int* second
        cdef const double* value
        if self.columns:
            multiply(
                False, False, count, size, self.columns, 1.0, x, self.dim,
                &self._dense[0, start], self.rows, 0.0, out, TILE,
            )
        else:
            memset(out, 0, count * TILE * sizeof(double))
        for _ in range(count):
            for slot in range(1, self.plain, 2):  # two at once halve the passes over `out`
                first, second = &self._indices[slot - 1, start], &self._indices[slot, start]
                for i in range(size):
                    out[i] += x[first[i]] + x[second[i]]
            if self.plain % 2:
                first = &self._indices[self.plain - 1, start]
                for i in range(size):
                    out[i] += x[first[i]]
            for slot in range(self.plain, self.slots):
                first, value = &self._indices[slot, start], &self._values[slot - self.plain, start]
                for i in range(size):
                    out[i] += value[i] * x[first[i]]
            x += self.dim
            out += TILE

    cdef void add_transposed(
        self, Py_ssize_t start, Py_ssize_t size, const double* by_row, double* out
    ) noexcept nogil:
        """out += A' by_row"""
        cdef Py_ssize_t i, slot
        if self.columns:
            multiply(
                False, True, 1, self.columns, size, 1.0, by_row, size,
                &self._dense[0, start], self.rows, 1.0, out, self.columns,
            )
        for i in range(size):
            for slot in range(self.slots):
                out[self._indices[slot, start + i]] += by_row[i] * self.entry(slot, start + i)

    cdef void add_gram(
        self, Py_ssize_t start, Py_ssize_t size, const double* weight, CholeskyPattern pattern,
        double* matrix, double* work,
    ) noexcept nogil:
        """matrix += A' diag(weight) A, with `work` of (TILE + columns) * columns doubles.

        The dense coordinates must open the pattern's border, in their own order.
        """
        cdef Py_ssize_t i, j, a, b, place, row, columns = self.columns
        cdef double* square = work + TILE * columns
        cdef double scaled
        for j in range(columns):
            for i in range(size):
                work[i * columns + j] = weight[i] * self._dense[j, start + i]
        if columns:
            multiply(
                False, False, columns, columns, size, 1.0, &self._dense[0, start], self.rows,
                work, columns, 0.0, square, columns,
            )
        for i in range(columns):
            for j in range(i + 1):
                matrix[pattern.corner + i * pattern.border + j] += square[i * columns + j]
        for i in range(size):
            row = start + i
            for a in range(self.slots):
                scaled = self.entry(a, row)
                if scaled == 0:  # padding, which may repeat a coordinate
                    continue
                place = pattern.find(self._indices[a, row], 0) if columns else -1
                if place >= 0:
                    for j in range(columns):
                        matrix[place + j] += scaled * work[i * columns + j]
                for b in range(a + 1):
                    place = pattern.find(self._indices[a, row], self._indices[b, row])
                    if place >= 0:
                        matrix[place] += weight[i] * scaled * self.entry(b, row)

    def product(self, const double[::1] x):
        """A x"""
        self._check(x.shape[0], self.dim)
        result = np.empty(self.rows + TILE)
        cdef double[::1] out = result
        cdef Py_ssize_t start
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                self.predict(start, tile_size(self, start), &x[0], 1, &out[start])
        return result[:self.rows]

    def squared_products(self, const double[:, ::1] probes):
        """The sum of (A x)^2 over the rows x of `probes`."""
        self._check(probes.shape[1], self.dim)
        result = np.zeros(self.rows)
        cdef double[::1] out = result, tile = np.empty(PROBES * TILE)
        cdef Py_ssize_t i, k, start, first, count, size
        with nogil:
            for first from 0 <= first < probes.shape[0] by PROBES:
                count = min(<Py_ssize_t> PROBES, probes.shape[0] - first)
                for start from 0 <= start < self.rows by TILE:
                    size = tile_size(self, start)
                    self.predict(start, size, &probes[first, 0], count, &tile[0])
                    for k in range(count):
                        for i in range(size):
                            out[start + i] += tile[k * TILE + i] * tile[k * TILE + i]
        return result

    def transposed_product(self, const double[::1] by_row):
        """A' by_row"""
        self._check(by_row.shape[0], self.rows)
        result = np.zeros(self.dim)
        cdef double[::1] out = result
        cdef Py_ssize_t start
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                self.add_transposed(start, tile_size(self, start), &by_row[start], &out[0])
        return result

    def gram(self, const double[::1] weight, CholeskyPattern pattern not None):
        """A' diag(weight) A, stored as `pattern` says."""
        self._check(weight.shape[0], self.rows)
        self._check(pattern.dim, self.dim)
        result = np.zeros(pattern.size)
        cdef double[::1] out = result, work = np.empty((TILE + self.columns) * self.columns + 1)
        cdef Py_ssize_t start
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                self.add_gram(
                    start, tile_size(self, start), &weight[start], pattern, &out[0], &work[0]
                )
        return result

    def _check(self, given, expected):
        if given != expected:
            raise ValueError(f"expected a length of {expected}, not {given}")


cdef inline Py_ssize_t tile_size(DesignMatrix design, Py_ssize_t start) noexcept nogil:
    return min(<Py_ssize_t> TILE, design.rows - start)
