"""A mixed model's log likelihood, as a target."""

from collections import namedtuple

import numpy as np

from libc.math cimport exp
from libc.string cimport memset

from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS, TILE, Derivatives, FamilyKernel
from psomh._core.linalg cimport add_scaled, dot, multiply
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target

ParameterTable = namedtuple("ParameterTable", "statistics weights", module=__name__)
NO_TABLE = ParameterTable(np.empty(0), np.empty(0))

cdef enum:
    # A batch of points shares each tile of the design while that is in the cache. The points'
    # coordinates should fit the second-level cache too.
    LARGEST_BATCH = 64
    BATCH_NUMBERS = 32768


cdef class RowLikelihood(Target):
    """Scores a point (x, theta), whose last `parameter_count` coordinates are the family's.

    `family` has its base at x = `anchor`, and only the change from there goes through the design.
    `table` has the `statistics` and the `weights` of the family's parameter terms.
    """

    def __init__(
        self, dim, DesignMatrix design not None, FamilyKernel family not None, anchor,
        parameter_count, table, constant,
    ):
        if (design.predictors, design.rows) != (family.predictors, family.rows) or not (
            len(anchor) == design.dim <= dim - parameter_count
            and parameter_count <= MOST_PARAMETERS and len(table.statistics) == len(table.weights)
        ):
            raise ValueError("the design, the family and the anchor do not match")
        self.arguments = dim, design, family, anchor, parameter_count, table, constant
        self.dim, self.design, self.family, self.anchor = dim, design, family, anchor
        self.parameter_count = parameter_count
        self.table_statistics, self.table_weights = table.statistics, table.weights
        self.offset = constant + family.base_constant.sum()
        self.batch = max(1, min(<Py_ssize_t> LARGEST_BATCH, BATCH_NUMBERS // design.dim))
        self.tile_size = design.predictors * TILE
        self.work_size = self.batch * (design.dim + self.tile_size)

    def __reduce__(self):
        return type(self), self.arguments

    def take(self, rows):
        """The values of some of the pooled rows, without parameter terms or constants."""
        family = self.family.for_rows(self.family.statistics[:, rows], self.family.base[:, rows])
        return RowLikelihood(
            self.dim, self.design.take(rows), family, np.asarray(self.anchor),
            self.parameter_count, NO_TABLE, 0.0,
        )

    def compacted(self):
        """The same values by rows, from a `compacted` design."""
        dim, design, *others = self.arguments
        return RowLikelihood(dim, design.compacted(), *others)

    def shifts(self, point):
        """The change in the rows' predictors from their base, shaped (predictor, row)."""
        return self.design.product(point[:self.design.dim] - np.asarray(self.anchor))

    cdef double parameter_terms(self, const double* point, double* gradient) noexcept nogil:
        """Their total. Unless `gradient` is NULL, their derivatives are added to it."""
        cdef double[MOST_PARAMETERS] slope
        cdef double total = 0
        cdef Py_ssize_t i, first = self.dim - self.parameter_count
        for i in range(self.table_weights.shape[0]):
            memset(slope, 0, self.parameter_count * sizeof(double))
            total += self.table_weights[i] * self.family.parameter_term(
                self.table_statistics[i], point + first, slope
            )
            if gradient != NULL:
                add_scaled(self.parameter_count, self.table_weights[i], slope, gradient + first)
        return total

    cdef void shift(self, const double* point, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.design.dim):
            out[j] = point[j] - self.anchor[j]

    cdef int read_rows(
        self, const double* points, Py_ssize_t count, double* out, double* work, Stream stream
    ) except -1 nogil:
        cdef double* tile = work + self.batch * self.design.dim
        cdef Py_ssize_t k, start, size, batch
        while count > 0:
            batch = min(self.batch, count)
            for k in range(batch):
                self.shift(points + k * self.dim, work + k * self.design.dim)
                out[k] = self.parameter_terms(points + k * self.dim, NULL)
            for start from 0 <= start < self.design.rows by TILE:
                size = min(<Py_ssize_t> TILE, self.design.rows - start)
                self.design.predict(start, size, work, batch, tile)
                for k in range(batch):
                    out[k] += self.family.total(
                        start, size, tile + k * self.tile_size,
                        self.parameters(points + k * self.dim),
                    )
                if stream is not None:
                    stream.poll()
            points += batch * self.dim
            out += batch
            count -= batch
        return 0

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        return self.read_rows(points, count, out, work, None)

    def polled(self, const double[:, ::1] points, Stream stream not None):
        """`log_density` by rows, which Ctrl-C can stop however many points and rows there are."""
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[::1] out = np.empty(points.shape[0])
        cdef double[::1] work = np.empty(self.batch * (self.design.dim + self.tile_size))
        if points.shape[0]:
            with nogil:
                self.read_rows(&points[0, 0], points.shape[0], &out[0], &work[0], stream)
        return np.asarray(out)

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double* tile = work + self.design.dim
        cdef Py_ssize_t i, start, size, first = self.dim - self.parameter_count
        cdef Derivatives rows
        self.shift(point, work)
        memset(gradient, 0, self.dim * sizeof(double))
        cdef double total = self.parameter_terms(point, gradient)
        for start from 0 <= start < self.design.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.design.rows - start)
            self.design.predict(start, size, work, 1, tile)
            self.family.differentiate(start, size, tile, point + first, &rows)
            self.design.add_transposed(start, size, rows.score[0], TILE, gradient)
            add_scaled(self.parameter_count, 1.0, rows.slope, gradient + first)
            for i in range(size):
                total += rows.value[i]
        value[0] = total
        return 0


cdef class GramLikelihood(RowLikelihood):
    """A quadratic family's likelihood from sufficient statistics, with no pass over the rows.

    At unit variance, the rows' total has `value` and `score` at the anchor, and minus its
    Hessian has `entries` in compressed rows (`starts`, `columns`), with both triangles.
    """

    cdef double value
    cdef const double[::1] score, entries
    cdef const int[::1] starts, columns

    def __init__(self, RowLikelihood rows not None, value, score, starts, columns, entries):
        super().__init__(*rows.arguments)
        self.arguments = rows, value, score, starts, columns, entries
        self.value, self.score = value, score
        self.starts, self.columns, self.entries = starts, columns, entries
        self.work_size = 2 * self.batch * self.design.dim

    cdef void pull(self, const double* shifts, Py_ssize_t count, double* out) noexcept nogil:
        """The matrix times each row of `shifts`."""
        cdef Py_ssize_t j, k, entry, n = self.design.dim
        cdef double total
        if self.entries.shape[0] == n * n:
            multiply(False, False, count, n, n, 1.0, shifts, n, &self.entries[0], n, 0.0, out, n)
            return
        for k in range(count):
            for j in range(n):
                total = 0
                for entry in range(self.starts[j], self.starts[j + 1]):
                    total += self.entries[entry] * shifts[k * n + self.columns[entry]]
                out[k * n + j] = total

    cdef inline double noise_precision(self, const double* point) noexcept nogil:
        """A pinned sd is the unit."""
        return exp(-2 * self.parameters(point)[0]) if self.parameter_count else 1

    cdef inline double unit_total(self, const double* shift, const double* pull) noexcept nogil:
        cdef Py_ssize_t n = self.design.dim
        return self.value + dot(n, shift, &self.score[0]) - 0.5 * dot(n, shift, pull)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k, first, size, n = self.design.dim
        cdef double* pulls = work + self.batch * n
        cdef const double* point
        for first from 0 <= first < count by self.batch:
            size = min(self.batch, count - first)
            for k in range(size):
                self.shift(points + (first + k) * self.dim, work + k * n)
            self.pull(work, size, pulls)
            for k in range(size):
                point = points + (first + k) * self.dim
                out[first + k] = self.unit_total(work + k * n, pulls + k * n)
                out[first + k] *= self.noise_precision(point)
                out[first + k] += self.parameter_terms(point, NULL)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double* pull = work + self.design.dim
        cdef double total, precision = self.noise_precision(point)
        cdef Py_ssize_t j
        self.shift(point, work)
        self.pull(work, 1, pull)
        memset(gradient, 0, self.dim * sizeof(double))
        for j in range(self.design.dim):
            gradient[j] = precision * (self.score[j] - pull[j])
        total = self.unit_total(work, pull) * precision
        value[0] = total + self.parameter_terms(point, gradient)
        if self.parameter_count:
            gradient[self.dim - 1] -= 2 * total
        return 0
