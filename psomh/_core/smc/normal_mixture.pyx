"""The densities of a mixture of r normals.

A point holds the r means, the r log variances, and log(p_j / p_r) for the first r - 1 weights.
"""

import math

import numpy as np

from libc.math cimport exp, log
from libc.string cimport memset

from psomh._core cimport simd
from psomh._core.linalg cimport add_scaled
from psomh._core.smc.ordering cimport Ordering
from psomh._core.target cimport Target

cdef enum:
    POINTS = 64  # points unpacked together
    TILE = 256  # (point, observation) pairs scored together


cdef Py_ssize_t dimension(Py_ssize_t components) except -1:
    if components < 1:
        raise ValueError("there must be a component")
    return 3 * components - 1


cdef class ComponentOrdering(Ordering):
    """Components in order of their means, or else of their variances."""

    cdef readonly Py_ssize_t components, first

    def __init__(self, Py_ssize_t components, bint by_variance):
        self.dim = dimension(components)
        self.components, self.first = components, by_variance * components
        self.log_labellings = math.lgamma(components + 1)

    def __reduce__(self):
        return ComponentOrdering, (self.components, self.first > 0)

    cdef void swap(self, double* point, Py_ssize_t k) noexcept nogil:
        """Exchange components k and k + 1."""
        cdef Py_ssize_t j, r = self.components
        cdef double* logits = point + 2 * r
        point[k], point[k + 1] = point[k + 1], point[k]
        point[r + k], point[r + k + 1] = point[r + k + 1], point[r + k]
        if k + 2 < r:
            logits[k], logits[k + 1] = logits[k + 1], logits[k]
            return
        for j in range(k):  # component k is the new reference
            logits[j] -= logits[k]
        logits[k] = -logits[k]

    cdef void sort(self, double* point) noexcept nogil:
        cdef const double* keys = point + self.first
        cdef Py_ssize_t j, k
        for j in range(1, self.components):
            k = j
            while k > 0 and keys[k] < keys[k - 1]:
                k -= 1
                self.swap(point, k)

    cdef bint holds(self, const double* point) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.first + 1, self.first + self.components):
            if point[k] < point[k - 1]:
                return False
        return True


cdef class Prior(Target):
    """Independent normal means and log variances, and weights in proportion to lognormals.

    `centres` and `sds` describe a mean, a log variance and an unnormalised log weight.
    """

    cdef Py_ssize_t components
    cdef tuple settings
    cdef double[2] centres
    cdef double[3] precisions

    def __init__(self, Py_ssize_t components, centres, sds):
        self.dim, self.components = dimension(components), components
        self.settings = (components, centres, sds)
        self.centres = centres[:2]
        self.precisions = [sd**-2 for sd in sds]
        # The log ratios have covariance sd^2 (I + 11'), whose determinant has the factor r.
        self.offset = (
            -components * (log(sds[0]) + log(sds[1])) - (components - 1) * log(sds[2])
            - 0.5 * log(components) - 0.5 * self.dim * log(2 * math.pi)
        )

    def __reduce__(self):
        return Prior, self.settings

    cdef inline double density(self, const double* point) noexcept nogil:
        cdef Py_ssize_t k, r = self.components
        cdef double means = 0, variances = 0, logits = 0, total = 0
        for k in range(r):
            means += (point[k] - self.centres[0]) ** 2
            variances += (point[r + k] - self.centres[1]) ** 2
        for k in range(2 * r, self.dim):
            logits += point[k] ** 2
            total += point[k]
        return -0.5 * (
            self.precisions[0] * means + self.precisions[1] * variances
            + self.precisions[2] * (logits - total * total / r)
        )

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = self.density(points + i * self.dim)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k, r = self.components
        cdef double total = 0
        for k in range(2 * r):
            gradient[k] = self.precisions[k // r] * (self.centres[k // r] - point[k])
        for k in range(2 * r, self.dim):
            total += point[k]
        for k in range(2 * r, self.dim):
            gradient[k] = self.precisions[2] * (total / r - point[k])
        value[0] = self.density(point)
        return 0


cdef void sum_exponentials(
    Py_ssize_t rows, Py_ssize_t size, double* terms, double* sums
) noexcept nogil:
    """Leave each column's peak in the first row of `terms`, and sum(exp(term - peak)) in `sums`.

    The peak's own term is one, which saves an `exp`.
    """
    cdef Py_ssize_t i, k
    cdef double* row
    cdef double a, b
    for k in range(1, rows):
        row = terms + k * TILE
        for i in range(size):
            a, b = terms[i], row[i]
            terms[i], row[i] = (b if b > a else a), (b if b < a else a)
    for i in range(size):
        sums[i] = 1
    for k in range(1, rows):
        row = terms + k * TILE
        for i in range(size):
            row[i] -= terms[i]
        simd.exp(size, row, row)
        for i in range(size):
            sums[i] += row[i]


cdef void log_sum_rows(Py_ssize_t rows, Py_ssize_t size, double* terms, double* out) noexcept nogil:
    """log(sum(exp)) down each column. `terms` is overwritten."""
    sum_exponentials(rows, size, terms, out)
    simd.log(size, out, out)
    add_scaled(size, 1.0, terms, out)


cdef inline double fold(
    Py_ssize_t n, const double* peaks, const double* sums, double* product
) noexcept nogil:
    """The total of `peaks`, and the product of `sums`: one logarithm then serves them all."""
    cdef double even = 0, odd = 0, left = 1, right = 1
    cdef Py_ssize_t i
    for i in range(n // 2):
        even, odd = even + peaks[2 * i], odd + peaks[2 * i + 1]
        left, right = left * sums[2 * i], right * sums[2 * i + 1]
    if n % 2:
        even, left = even + peaks[n - 1], left * sums[n - 1]
    product[0] = left * right
    return even + odd


cdef struct Scratch:
    double* heights  # (component, point): log p - log(v) / 2
    double* precisions  # (component, point)
    double* terms  # (component, pair)
    double* sums  # (pair)
    double* products  # (point)


cdef class Likelihood(Target):
    """The log likelihood of `y`, with `log_unit` taken off for each observation.

    Tiles mix points and observations, so the vector loops are full whether there is one
    observation and a population of points, or the reverse.
    """

    cdef Py_ssize_t components, stretch
    cdef const double[::1] y
    cdef double log_unit

    def __init__(self, Py_ssize_t components, const double[::1] y not None, double log_unit):
        self.dim, self.components = dimension(components), components
        self.y, self.log_unit = y, log_unit
        # Observations taken together. The product of their sums, each at most r, must be finite.
        self.stretch = min(<Py_ssize_t> TILE, <Py_ssize_t> (700 / log(components + 1)))
        self.offset = -y.shape[0] * (0.5 * log(2 * math.pi) + log_unit)
        self.work_size = (2 * components + 1) * POINTS + (components + 1) * TILE

    def __reduce__(self):
        return Likelihood, (self.components, np.asarray(self.y), self.log_unit)

    cdef Scratch unpack(self, const double* points, Py_ssize_t count, double* work) noexcept nogil:
        cdef Py_ssize_t i, k, r = self.components
        cdef double logit, log_variance
        cdef Scratch s
        s.heights, s.precisions, s.terms = work, work + r * POINTS, work + 2 * r * POINTS
        s.sums, s.products = s.terms + r * TILE, s.terms + (r + 1) * TILE
        for k in range(r):
            for i in range(count):
                logit = points[i * self.dim + 2 * r + k] if k < r - 1 else 0
                log_variance = points[i * self.dim + r + k]
                s.terms[k * TILE + i], s.precisions[k * POINTS + i] = logit, -log_variance
                s.heights[k * POINTS + i] = logit - 0.5 * log_variance
            simd.exp(count, s.precisions + k * POINTS, s.precisions + k * POINTS)
        log_sum_rows(r, count, s.terms, s.sums)
        for k in range(r):
            add_scaled(count, -1.0, s.sums, s.heights + k * POINTS)
        return s

    cdef void fill_terms(
        self, const double* points, Py_ssize_t first, Py_ssize_t count, const double* y,
        Py_ssize_t size, Scratch* s,
    ) noexcept nogil:
        """Each component's log density, for `count` unpacked points and `size` observations."""
        cdef Py_ssize_t i, j, k
        cdef double mean, height, half_precision
        cdef double* row
        for k in range(self.components):
            row = s.terms + k * TILE
            for i in range(first, first + count):
                mean, height = points[i * self.dim + k], s.heights[k * POINTS + i]
                half_precision = 0.5 * s.precisions[k * POINTS + i]
                for j in range(size):
                    row[j] = height - half_precision * (y[j] - mean) * (y[j] - mean)
                row += size

    cdef void add_totals(
        self, const double* points, Py_ssize_t count, const double* y, Py_ssize_t size,
        double* out, Scratch* s,
    ) noexcept nogil:
        cdef Py_ssize_t i, group, first = 0
        while first < count:
            group = min(TILE // size, count - first)
            self.fill_terms(points, first, group, y, size, s)
            sum_exponentials(self.components, group * size, s.terms, s.sums)
            for i in range(group):
                out[first + i] += fold(
                    size, s.terms + i * size, s.sums + i * size, s.products + first + i
                )
            first += group
        simd.log(count, s.products, s.products)
        add_scaled(count, 1.0, s.products, out)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t group, size, begin, done = 0
        cdef Scratch s
        memset(out, 0, count * sizeof(double))
        while done < count:
            group, begin = min(<Py_ssize_t> POINTS, count - done), 0
            s = self.unpack(points, group, work)
            while begin < self.y.shape[0]:
                size = min(self.stretch, self.y.shape[0] - begin)
                self.add_totals(points, group, &self.y[begin], size, out + done, &s)
                begin += size
            points += group * self.dim
            done += group
        return 0

    cdef Py_ssize_t score_tile(
        self, const double* point, Py_ssize_t begin, double* out, Scratch* s
    ) noexcept nogil:
        """Score the observations from `begin` on that fit in a tile, and return their number."""
        cdef Py_ssize_t size = min(<Py_ssize_t> TILE, self.y.shape[0] - begin)
        self.fill_terms(point, 0, 1, &self.y[begin], size, s)
        log_sum_rows(self.components, size, s.terms, out)
        return size

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef Scratch s = self.unpack(point, 1, work)
        cdef Py_ssize_t j, k, size, begin = 0, r = self.components, n = self.y.shape[0]
        cdef double* shares  # of each observation in component k
        cdef double gap
        value[0] = 0
        memset(gradient, 0, self.dim * sizeof(double))
        while begin < n:
            size = self.score_tile(point, begin, s.sums, &s)
            for j in range(size):
                value[0] += s.sums[j]
            self.fill_terms(point, 0, 1, &self.y[begin], size, &s)
            for k in range(r):
                shares = s.terms + k * TILE
                add_scaled(size, -1.0, s.sums, shares)
                simd.exp(size, shares, shares)
                for j in range(size):
                    gap = self.y[begin + j] - point[k]
                    gradient[k] += shares[j] * gap * s.precisions[k * POINTS]
                    gradient[r + k] += 0.5 * shares[j] * (gap * gap * s.precisions[k * POINTS] - 1)
                    if k < r - 1:
                        gradient[2 * r + k] += shares[j]
            begin += size
        for k in range(r - 1):
            gradient[2 * r + k] -= n * exp(s.heights[k * POINTS] + 0.5 * point[r + k])
        return 0

    def pointwise(self, const double[:, ::1] points not None):
        """The log density of each observation, constants included, shaped (point, row)."""
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates, not {points.shape[1]}")
        result = np.empty((points.shape[0], self.y.shape[0]))
        cdef double[:, ::1] out = result
        cdef double[::1] work = self.workspace()
        cdef Py_ssize_t i, begin
        cdef Scratch s
        with nogil:
            for i in range(points.shape[0]):
                s, begin = self.unpack(&points[i, 0], 1, &work[0]), 0
                while begin < self.y.shape[0]:
                    begin += self.score_tile(&points[i, 0], begin, &out[i, begin], &s)
        result -= 0.5 * log(2 * math.pi) + self.log_unit
        return result
