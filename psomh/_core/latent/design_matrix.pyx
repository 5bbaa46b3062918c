"""The matrix A that maps the effects x to the linear predictors, a tile of rows at a time."""

import numpy as np

from libc.string cimport memcpy, memset

from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.linalg cimport multiply

cdef enum:
    PROBES_AT_ONCE = 32  # their tiles fill the first-level cache about twice


cdef class DesignMatrix:
    """Dense columns for the first coordinates of x, and a few sparse slots per row for the others.

    `dense` is (column, row); predictor k has the columns from `column_starts[k]` up to
    `column_starts[k + 1]`. In row i, slot s adds coordinate `indices[s, i]` to the predictor
    `slot_predictors[s]`. `values` holds the multipliers of the last slots. The first slots, which
    are called plain, multiply by one.
    """

    def __init__(self, dim, dense, indices, values, column_starts, slot_predictors):
        self.dense_view = self.dense = np.ascontiguousarray(dense, dtype=np.float64)
        self.index_view = self.indices = np.ascontiguousarray(indices, dtype=np.intc)
        self.value_view = self.values = np.ascontiguousarray(values, dtype=np.float64)
        self.first_column = self.column_starts = np.asarray(column_starts, dtype=np.intp)
        self.predictor_of = self.slot_predictors = np.asarray(slot_predictors, dtype=np.intp)
        self.dim, (self.columns, self.rows) = dim, self.dense.shape
        self.slots, self.predictors = len(self.indices), len(column_starts) - 1
        self.plain = self.slots - len(self.values)
        inside = not self.indices.size or (
            self.columns <= self.indices.min() and self.indices.max() < dim
            and max(slot_predictors) < self.predictors
        )
        if not (
            inside and self.indices.shape[1] == self.values.shape[1] == self.rows
            and len(slot_predictors) == self.slots and max(column_starts) == self.columns
            and self.predictors <= MOST_PREDICTORS
        ):
            raise ValueError("the parts of a design do not match its rows and coordinates")

    def __reduce__(self):
        return DesignMatrix, (
            self.dim, self.dense, self.indices, self.values, self.column_starts,
            self.slot_predictors,
        )

    def take(self, rows):
        """The design of some rows."""
        return DesignMatrix(
            self.dim, self.dense[:, rows], self.indices[:, rows], self.values[:, rows],
            self.column_starts, self.slot_predictors,
        )

    def compacted(self):
        """The same matrix in as few slots as its zeros allow. A slot may then mix terms."""
        indices, values = list(self.indices[:self.plain]), []
        predictors = list(self.slot_predictors[:self.plain])
        for k in range(self.predictors):
            own = np.flatnonzero(self.slot_predictors[self.plain:] == k)
            zeros = self.values[own] == 0
            order = own[np.argsort(zeros, axis=0, kind="stable")]
            for slots in order[:(~zeros).sum(axis=0).max(initial=0)]:
                value = self.values[slots, np.arange(self.rows)]
                at = 0 if (value == 1).all() else len(indices)  # a plain slot comes first
                indices.insert(at, self.indices[self.plain + slots, np.arange(self.rows)])
                predictors.insert(at, k)
                values += [] if (value == 1).all() else [value]
        return DesignMatrix(
            self.dim, self.dense, np.reshape(indices, (len(indices), self.rows)),
            np.reshape(values, (len(values), self.rows)), self.column_starts, predictors,
        )

    cdef void predict(
        self, Py_ssize_t start, Py_ssize_t size, const double* x, Py_ssize_t count, double* out
    ) noexcept nogil:
        """out = A x, for `count` consecutive vectors x. `out` is (vector, predictor, TILE)."""
        cdef Py_ssize_t i, k, slot, low, high, step = self.predictors * TILE
        cdef const int* first
        cdef const int* second
        cdef const double* value
        cdef double* tile
        for k in range(self.predictors):
            low, high = self.first_column[k], self.first_column[k + 1]
            if low < high:
                multiply(
                    False, False, count, size, high - low, 1.0, x + low, self.dim,
                    &self.dense_view[low, start], self.rows, 0.0, out + k * TILE, step,
                )
            else:
                for i in range(count):
                    memset(out + i * step + k * TILE, 0, TILE * sizeof(double))
        for _ in range(count):
            slot = 0
            while slot < self.slots:
                k = self.predictor_of[slot]
                first, tile = &self.index_view[slot, start], out + k * TILE
                if slot >= self.plain:
                    value = &self.value_view[slot - self.plain, start]
                    for i in range(size):
                        tile[i] += value[i] * x[first[i]]
                elif slot + 1 < self.plain and self.predictor_of[slot + 1] == k:
                    slot += 1  # two slots at once halve the passes over the tile
                    second = &self.index_view[slot, start]
                    for i in range(size):
                        tile[i] += x[first[i]] + x[second[i]]
                else:
                    for i in range(size):
                        tile[i] += x[first[i]]
                slot += 1
            x += self.dim
            out += step

    cdef void add_transposed(
        self, Py_ssize_t start, Py_ssize_t size, const double* by_row, Py_ssize_t step, double* out
    ) noexcept nogil:
        """out += A' by_row, where predictor k's numbers begin at `by_row[k * step]`."""
        cdef Py_ssize_t i, k, slot, low, high
        for k in range(self.predictors):
            low, high = self.first_column[k], self.first_column[k + 1]
            if low < high:
                multiply(
                    False, True, 1, high - low, size, 1.0, by_row + k * step, size,
                    &self.dense_view[low, start], self.rows, 1.0, out + low, high - low,
                )
        for i in range(size):
            for slot in range(self.slots):
                out[self.index_view[slot, start + i]] += (
                    by_row[self.predictor_of[slot] * step + i] * self.entry(slot, start + i)
                )

    cdef void add_gram(
        self, Py_ssize_t start, Py_ssize_t size, const double* curvature, Py_ssize_t row_step,
        Py_ssize_t column_step, CholeskyPattern pattern, double* matrix, double* work,
    ) noexcept nogil:
        """matrix += A' curvature A, with `work` of (TILE + columns) * columns doubles.

        The rows' curvatures in predictors k >= j begin at `k * row_step + j * column_step`. The
        dense coordinates must come first in the pattern's border, in their own order.
        """
        cdef Py_ssize_t i, j, k, a, b, low, high, place, row, columns = self.columns
        cdef const double* against[MOST_PREDICTORS]
        cdef double* square = work + TILE * columns
        cdef const double* weight
        cdef const double* column
        cdef double entry
        for k in range(self.predictors):
            for a in range(self.predictors):
                against[a] = curvature + max(k, a) * row_step + min(k, a) * column_step
                for j in range(self.first_column[a], self.first_column[a + 1]):
                    weight, column = against[a], &self.dense_view[j, start]
                    for i in range(size):
                        work[i * columns + j] = weight[i] * column[i]
            low, high = self.first_column[k], self.first_column[k + 1]
            if low < high:
                multiply(
                    False, False, high - low, columns, size, 1.0, &self.dense_view[low, start],
                    self.rows, work, columns, 0.0, square + low * columns, columns,
                )
            for i in range(low, high):
                for j in range(i + 1):
                    matrix[pattern.corner + i * pattern.border + j] += square[i * columns + j]
            for i in range(size):
                row = start + i
                for a in range(self.slots):
                    entry = self.entry(a, row)
                    # An entry of zero may be padding, which can repeat a coordinate.
                    if entry == 0 or self.predictor_of[a] != k:
                        continue
                    place = pattern.find(self.index_view[a, row], 0) if columns else -1
                    if place >= 0:
                        for j in range(columns):
                            matrix[place + j] += entry * work[i * columns + j]
                    for b in range(a + 1):
                        place = pattern.find(self.index_view[a, row], self.index_view[b, row])
                        if place >= 0:
                            matrix[place] += (
                                against[self.predictor_of[b]][i] * entry * self.entry(b, row)
                            )

    def product(self, const double[::1] x):
        """A x, shaped (predictor, row)."""
        check_shape(x.shape[0], self.dim)
        result = np.empty((self.predictors, self.rows))
        cdef double[:, ::1] out = result
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef Py_ssize_t k, start, size
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                size = tile_size(self, start)
                self.predict(start, size, &x[0], 1, tile)
                for k in range(self.predictors):
                    memcpy(&out[k, start], tile + k * TILE, size * sizeof(double))
        return result

    def squared_products(self, const double[:, ::1] probes):
        """The sum of (A x)^2 over the rows x of `probes`, shaped (predictor, row)."""
        check_shape(probes.shape[1], self.dim)
        result = np.zeros((self.predictors, self.rows))
        cdef double[:, ::1] out = result, tiles = np.empty((PROBES_AT_ONCE * self.predictors, TILE))
        cdef Py_ssize_t i, k, start, first, count, size
        cdef double* sums
        with nogil:
            for first from 0 <= first < probes.shape[0] by PROBES_AT_ONCE:
                count = min(<Py_ssize_t> PROBES_AT_ONCE, probes.shape[0] - first)
                for start from 0 <= start < self.rows by TILE:
                    size = tile_size(self, start)
                    self.predict(start, size, &probes[first, 0], count, &tiles[0, 0])
                    for k in range(count * self.predictors):
                        sums = &out[k % self.predictors, start]
                        for i in range(size):
                            sums[i] += tiles[k, i] * tiles[k, i]
        return result

    def transposed_product(self, const double[:, ::1] by_row):
        """A' by_row, where `by_row` is (predictor, row)."""
        check_shape((by_row.shape[0], by_row.shape[1]), (self.predictors, self.rows))
        result = np.zeros(self.dim)
        cdef double[::1] out = result
        cdef Py_ssize_t start
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                self.add_transposed(
                    start, tile_size(self, start), &by_row[0, start], self.rows, &out[0]
                )
        return result

    def gram(self, const double[:, :, ::1] curvature, CholeskyPattern pattern not None):
        """A' curvature A, stored as `pattern` says. `curvature` is (predictor, predictor, row)."""
        check_shape(
            (curvature.shape[0], curvature.shape[1], curvature.shape[2], pattern.dim),
            (self.predictors, self.predictors, self.rows, self.dim),
        )
        result = np.zeros(pattern.size)
        cdef double[::1] out = result, work = np.empty((TILE + self.columns) * self.columns + 1)
        cdef Py_ssize_t start
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                self.add_gram(
                    start, tile_size(self, start), &curvature[0, 0, start],
                    self.predictors * self.rows, self.rows, pattern, &out[0], &work[0],
                )
        return result


cdef check_shape(given, expected):
    if given != expected:
        raise ValueError(f"expected a size of {expected}, not {given}")


cdef inline Py_ssize_t tile_size(DesignMatrix design, Py_ssize_t start) noexcept nogil:
    return min(<Py_ssize_t> TILE, design.rows - start)
