"""A mixed model's log likelihood, as a target."""

import numpy as np

from libc.math cimport exp
from libc.string cimport memset

from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernels cimport TILE, Derivatives, Family
from psomh._core.linalg cimport add_scaled, dot, multiply
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target


cdef class Likelihood(Target):
    """Scores a point: coefficients and effects x, then scale parameters, the last being phi.

    `family` has its base at x = `anchor`, and only the change from there goes through the
    design. The free terms are those of `free_statistics`, with weights.
    """

    def __init__(
        self, dim, DesignMatrix design not None, Family family not None, anchor, free_statistics,
        free_weights, constant,
    ):
        if design.rows != family.rows or not len(anchor) == design.dim <= dim:
            raise ValueError("the design, the family and the anchor do not match")
        self.arguments = dim, design, family, anchor, free_statistics, free_weights, constant
        self.dim, self.design, self.family, self.anchor = dim, design, family, anchor
        self.free_statistics, self.free_weights = free_statistics, free_weights
        self.dispersed = len(free_weights) > 0
        self.offset = constant + family.level.sum()
        # Points are scored in batches that share each tile of the design while it is in cache.
        self.batch = max(1, min(64, 32768 // design.dim))
        self.work_size = self.batch * (design.dim + TILE)

    def __reduce__(self):
        return type(self), self.arguments

    def take(self, rows):
        """Some of the pooled rows. Only their values are meaningful, not the total."""
        family = type(self.family)(self.family.statistics[:, rows], self.family.base[rows])
        return Likelihood(
            self.dim, self.design.take(rows), family, np.asarray(self.anchor),
            np.asarray(self.free_statistics), np.asarray(self.free_weights), 0.0,
        )

    cdef double phi(self, const double* point) noexcept nogil:
        return point[self.dim - 1] if self.dispersed else 0

    cdef double free(self, double phi, double* slope) noexcept nogil:
        cdef double one, total = 0
        cdef Py_ssize_t i
        slope[0] = 0
        for i in range(self.free_weights.shape[0]):
            total += self.free_weights[i] * self.family.free(self.free_statistics[i], phi, &one)
            slope[0] += self.free_weights[i] * one
        return total

    cdef void shift(self, const double* point, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.design.dim):
            out[j] = point[j] - self.anchor[j]

    cdef int read_rows(
        self, const double* points, Py_ssize_t count, double* out, double* work, Stream stream
    ) except -1 nogil:
        cdef double* tile = work + self.batch * self.design.dim
        cdef double slope
        cdef Py_ssize_t k, start, size, batch
        while count > 0:
            batch = min(self.batch, count)
            for k in range(batch):
                self.shift(points + k * self.dim, work + k * self.design.dim)
                out[k] = self.free(self.phi(points + k * self.dim), &slope)
            for start from 0 <= start < self.design.rows by TILE:
                size = min(<Py_ssize_t> TILE, self.design.rows - start)
                self.design.predict(start, size, work, batch, tile)
                for k in range(batch):
                    out[k] += self.family.total(
                        start, size, tile + k * TILE, self.phi(points + k * self.dim)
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
        cdef double[::1] work = np.empty(self.batch * (self.design.dim + TILE))
        if points.shape[0]:
            with nogil:
                self.read_rows(&points[0, 0], points.shape[0], &out[0], &work[0], stream)
        return np.asarray(out)

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double* tile = work + self.design.dim
        cdef double slope, phi = self.phi(point), total = self.free(phi, &slope)
        cdef Derivatives rows
        cdef Py_ssize_t i, start, size
        self.shift(point, work)
        memset(gradient, 0, self.dim * sizeof(double))
        for start from 0 <= start < self.design.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.design.rows - start)
            self.design.predict(start, size, work, 1, tile)
            self.family.derive(start, size, tile, phi, &rows)
            self.design.add_transposed(start, size, rows.score, gradient)
            slope += rows.slope
            for i in range(size):
                total += rows.value[i]
        if self.dispersed:
            gradient[self.dim - 1] = slope
        value[0] = total
        return 0


cdef class GramLikelihood(Likelihood):
    """The Gaussian likelihood from sufficient statistics, at a cost that ignores the rows.

    At unit variance, the rows' total has `value` and `score` at the anchor, and minus its
    Hessian has `entries` in compressed rows (`starts`, `columns`), with both triangles.
    """

    cdef double value
    cdef const double[::1] score, entries
    cdef const int[::1] starts, columns

    def __init__(self, Likelihood rows not None, value, score, starts, columns, entries):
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

    cdef inline double unit_total(self, const double* shift, const double* pull) noexcept nogil:
        cdef Py_ssize_t n = self.design.dim
        return self.value + dot(n, shift, &self.score[0]) - 0.5 * dot(n, shift, pull)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k, first, size, n = self.design.dim
        cdef double* pulls = work + self.batch * n
        cdef double slope, phi
        for first from 0 <= first < count by self.batch:
            size = min(self.batch, count - first)
            for k in range(size):
                self.shift(points + (first + k) * self.dim, work + k * n)
            self.pull(work, size, pulls)
            for k in range(size):
                phi = self.phi(points + (first + k) * self.dim)
                out[first + k] = self.unit_total(work + k * n, pulls + k * n) * exp(-2 * phi)
                out[first + k] += self.free(phi, &slope)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double* pull = work + self.design.dim
        cdef double slope, total, precision = exp(-2 * self.phi(point))
        cdef Py_ssize_t j
        self.shift(point, work)
        self.pull(work, 1, pull)
        memset(gradient, 0, self.dim * sizeof(double))
        for j in range(self.design.dim):
            gradient[j] = precision * (self.score[j] - pull[j])
        total = self.unit_total(work, pull) * precision
        value[0] = total + self.free(self.phi(point), &slope)
        gradient[self.dim - 1] = slope - 2 * total
        return 0


cdef class Joint(Target):
    """Prior times likelihood. `anchored(point)` gives the likelihood anchored at another point."""

    cdef readonly Target prior, likelihood
    cdef object anchored

    def __init__(self, Target prior not None, Target likelihood not None, anchored):
        if prior.dim != likelihood.dim:
            raise ValueError("the prior and the likelihood have different coordinates")
        self.prior, self.likelihood, self.anchored = prior, likelihood, anchored
        self.dim, self.offset = prior.dim, prior.offset + likelihood.offset
        self.needs_gil = likelihood.needs_gil
        self.work_size = self.dim + max(prior.work_size, likelihood.work_size)

    def __reduce__(self):
        return Joint, (self.prior, self.likelihood, self.anchored)

    def recentred(self, point):
        return Joint(self.prior, self.anchored(np.asarray(point)), self.anchored)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef double prior
        cdef Py_ssize_t k
        self.likelihood.evaluate(points, count, out, work)
        for k in range(count):
            self.prior.evaluate(points + k * self.dim, 1, &prior, work)
            out[k] += prior
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double prior
        self.likelihood.differentiate(point, value, gradient, work + self.dim)
        self.prior.differentiate(point, &prior, work, work + self.dim)
        add_scaled(self.dim, 1.0, work, gradient)
        value[0] += prior
        return 0
