"""The densities of a mixture of r normals.

A point holds the r means, the r log variances, and log(p_j / p_r) for the first r - 1 weights.
"""

import math

import numpy as np

from libc.math cimport exp, log
from libc.string cimport memset

from psomh._core cimport simd
from psomh._core.linalg cimport add_scaled
from psomh._core.smc.label_ordering cimport Ordering
from psomh._core.target cimport Target

cdef enum:
    TILE = 72  # the length of the vector loops; rows of a power of two would clash in the cache
    FEW = 8  # with fewer points than this, the vector loops run across observations instead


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


cdef class MixturePrior(Target):
    """Independent normal means and log variances, and weights in proportion to lognormals.

    `sds` are those of a mean, a log variance and an unnormalised log weight, and `centres` are the
    means of the first two.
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
        return MixturePrior, self.settings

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


cdef void log_sum_rows(Py_ssize_t rows, Py_ssize_t size, double* terms, double* out) noexcept nogil:
    """log(sum(exp)) down each column. `terms` is overwritten.

    Each column's peak is moved to the first row. Its own term is then one, which saves an `exp`.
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
        out[i] = 1
    for k in range(1, rows):
        row = terms + k * TILE
        add_scaled(size, -1.0, terms, row)
        simd.exp(size, row, row)
        add_scaled(size, 1.0, row, out)
    simd.log(size, out, out)
    add_scaled(size, 1.0, terms, out)


cdef struct Scratch:
    # Each has a row of TILE numbers for each component, with a column for each point.
    double* means
    double* heights  # log p - log(v) / 2: the log density at the mean, less a constant
    double* curves  # 1 / (2 v), which multiplies the squared distance from the mean
    double* terms  # log densities of an observation


cdef void add_observation(
    Py_ssize_t r, Py_ssize_t count, Scratch s, double y, double* totals, double* products
) noexcept nogil:
    """Add the log density of `y` at each point, which is kept as `totals + log(products)`.

    The largest component's log density goes to `totals`, and the sum of the components relative to
    it goes to `products`. So many observations need only one logarithm.
    """
    cdef double[TILE] peaks
    cdef Py_ssize_t i, k, at
    cdef double term, peak
    for i in range(count):
        peaks[i] = s.heights[i] - s.curves[i] * (y - s.means[i]) ** 2
    for k in range(1, r):
        for i in range(count):
            at, peak = k * TILE + i, peaks[i]
            term = s.heights[at] - s.curves[at] * (y - s.means[at]) ** 2
            peaks[i], s.terms[at] = (term if term > peak else peak), (term if term < peak else peak)
    add_scaled(count, 1.0, peaks, totals)
    for k in range(1, r):
        add_scaled(count, -1.0, peaks, s.terms + k * TILE)
        simd.exp(count, s.terms + k * TILE, s.terms + k * TILE)
        if k > 1:
            add_scaled(count, 1.0, s.terms + k * TILE, s.terms + TILE)
    if r > 1:
        for i in range(count):
            products[i] *= 1 + s.terms[TILE + i]


cdef class MixtureLikelihood(Target):
    """The log likelihood of observations that were divided by `exp(log_unit)` to give `y`.

    The vector loops run across points if there are many, and across observations if not.
    """

    cdef Py_ssize_t components, rows_per_log
    cdef const double[::1] y
    cdef double log_unit

    def __init__(self, Py_ssize_t components, const double[::1] y not None, double log_unit):
        self.dim, self.components = dimension(components), components
        self.y, self.log_unit = y, log_unit
        # Each row multiplies a product by at most r, and exp(700) is still finite.
        self.rows_per_log = <Py_ssize_t> (700 / log(components + 1))
        self.offset = -y.shape[0] * (0.5 * log(2 * math.pi) + log_unit)
        self.work_size = 4 * components * TILE

    def __reduce__(self):
        return MixtureLikelihood, (self.components, np.asarray(self.y), self.log_unit)

    cdef Scratch unpack(self, const double* points, Py_ssize_t count, double* work) noexcept nogil:
        cdef Py_ssize_t i, k, at, r = self.components
        cdef Scratch s = Scratch(work, work + r * TILE, work + 2 * r * TILE, work + 3 * r * TILE)
        cdef double[TILE] normalisers
        cdef double log_variance
        for k in range(r):
            for i in range(count):
                at, log_variance = k * TILE + i, points[i * self.dim + r + k]
                s.terms[at] = points[i * self.dim + 2 * r + k] if k < r - 1 else 0
                s.means[at], s.curves[at] = points[i * self.dim + k], -log(2) - log_variance
                s.heights[at] = s.terms[at] - 0.5 * log_variance
            simd.exp(count, s.curves + k * TILE, s.curves + k * TILE)
        log_sum_rows(r, count, s.terms, normalisers)
        for k in range(r):
            add_scaled(count, -1.0, normalisers, s.heights + k * TILE)
        return s

    cdef void fill_terms(self, Py_ssize_t begin, Py_ssize_t size, Scratch s) noexcept nogil:
        """Each component's log density at some observations, for the first unpacked point."""
        cdef const double* y = &self.y[begin]
        cdef Py_ssize_t j, k
        cdef double mean, height, curve
        for k in range(self.components):
            mean, height, curve = s.means[k * TILE], s.heights[k * TILE], s.curves[k * TILE]
            for j in range(size):
                s.terms[k * TILE + j] = height - curve * (y[j] - mean) ** 2

    cdef Py_ssize_t score_tile(self, Py_ssize_t begin, double* out, Scratch s) noexcept nogil:
        """Score the observations from `begin` on that fit in a tile, and return their number."""
        cdef Py_ssize_t size = min(<Py_ssize_t> TILE, self.y.shape[0] - begin)
        self.fill_terms(begin, size, s)
        log_sum_rows(self.components, size, s.terms, out)
        return size

    cdef double score_one(self, const double* point, double* work) noexcept nogil:
        cdef Scratch s = self.unpack(point, 1, work)
        cdef double[TILE] scores
        cdef double total = 0
        cdef Py_ssize_t j, size, begin = 0
        while begin < self.y.shape[0]:
            size = self.score_tile(begin, scores, s)
            for j in range(size):
                total += scores[j]
            begin += size
        return total

    cdef void score_many(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) noexcept nogil:
        cdef Scratch s = self.unpack(points, count, work)
        cdef double[TILE] products
        cdef Py_ssize_t i, j, begin = 0
        memset(out, 0, count * sizeof(double))
        while begin < self.y.shape[0]:
            for i in range(count):
                products[i] = 1
            for j in range(begin, min(begin + self.rows_per_log, self.y.shape[0])):
                add_observation(self.components, count, s, self.y[j], out, products)
            simd.log(count, products, products)
            add_scaled(count, 1.0, products, out)
            begin += self.rows_per_log

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i, size, done = 0
        while count - done >= FEW:
            size = min(<Py_ssize_t> TILE, count - done)
            self.score_many(points + done * self.dim, size, out + done, work)
            done += size
        for i in range(done, count):
            out[i] = self.score_one(points + i * self.dim, work)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef Scratch s = self.unpack(point, 1, work)
        cdef Py_ssize_t j, k, size, begin = 0, r = self.components, n = self.y.shape[0]
        cdef double[TILE] scores
        cdef double* shares  # of each observation in component k
        cdef double gap
        value[0] = 0
        memset(gradient, 0, self.dim * sizeof(double))
        while begin < n:
            size = self.score_tile(begin, scores, s)
            for j in range(size):
                value[0] += scores[j]
            self.fill_terms(begin, size, s)
            for k in range(r):
                shares = s.terms + k * TILE
                add_scaled(size, -1.0, scores, shares)
                simd.exp(size, shares, shares)
                for j in range(size):
                    gap = self.y[begin + j] - point[k]
                    gradient[k] += 2 * shares[j] * gap * s.curves[k * TILE]
                    gradient[r + k] += shares[j] * (gap * gap * s.curves[k * TILE] - 0.5)
                    if k < r - 1:
                        gradient[2 * r + k] += shares[j]
            begin += size
        for k in range(r - 1):
            gradient[2 * r + k] -= n * exp(s.heights[k * TILE] + 0.5 * point[r + k])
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
                    begin += self.score_tile(begin, &out[i, begin], s)
        result -= 0.5 * log(2 * math.pi) + self.log_unit
        return result
