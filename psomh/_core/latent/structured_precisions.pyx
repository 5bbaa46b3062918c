"""The sparse precisions of smooths, series, maps and monotonic effects. See `Precision`."""

import numpy as np

from libc.math cimport exp, expm1, fabs, floor, isinf, lgamma, log, log1p, pi, pow, tanh
from libc.string cimport memset

from psomh._core cimport simd
from psomh._core.latent.precisions cimport Precision
from psomh._core.linalg cimport add_scaled, dot

# Of the process's variance. Each basis function keeps this much, so that its weight stays finite.
cdef double LEAST_VARIANCE = 1e-9


cdef inline double logistic(double t) noexcept nogil:
    return 1 / (1 + exp(-t))


cdef class PenaltyPrecision(Precision):
    """A matrix over each variance, and a last one of weight 1. theta holds the log sds.

    The matrices must be diagonal in one basis. There, `counts[i]` directions have the entry
    `penalties[k, i]` in matrix k, and the last matrix covers the directions that these leave.
    """

    cdef const double[:, ::1] penalties
    cdef const double[::1] counts

    def __init__(self, penalties, counts):
        self.penalties, self.counts = penalties, counts
        if not 0 < len(counts) == penalties.shape[1]:
            raise ValueError("each column of the penalties needs a count")
        self.dim, self.matrices = len(penalties), len(penalties) + 1
        self.work_size = self.matrices + 2 * len(counts)

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.dim):
            out[k] = exp(-2 * theta[k])
        out[self.dim] = 1

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef Py_ssize_t i, k, size = self.counts.shape[0]
        cdef double* totals = work + self.matrices
        cdef double* logs = totals + size
        self.weights(theta, work, NULL)
        memset(totals, 0, size * sizeof(double))
        for k in range(self.dim):
            add_scaled(size, work[k], &self.penalties[k, 0], totals)
        simd.log(size, totals, logs)
        if gradient != NULL:
            for i in range(size):
                totals[i] = self.counts[i] / totals[i]
            for k in range(self.dim):
                gradient[k] += work[k] * (squares[k] - dot(size, &self.penalties[k, 0], totals))
        return 0.5 * (dot(size, &self.counts[0], logs) - dot(self.matrices, work, squares))


cdef class SharedVariancePrecision(Precision):
    """Two matrices of complementary ranks, which split one variance between them, as in BYM2.

    theta is the log sd, and the logit of the first matrix's share.
    """

    cdef double first_rank, second_rank

    def __init__(self, first_rank, second_rank):
        self.first_rank, self.second_rank, self.work_size = first_rank, second_rank, 2
        self.dim = self.matrices = 2

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        out[0] = exp(-2 * theta[0]) * (1 + exp(-theta[1]))
        out[1] = exp(-2 * theta[0]) * (1 + exp(theta[1]))

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        self.weights(theta, work, NULL)
        cdef double first = work[0] * squares[0], second = work[1] * squares[1]
        if gradient != NULL:
            gradient[0] += first + second - self.first_rank - self.second_rank
            gradient[1] += 0.5 * (first - self.first_rank) * logistic(-theta[1])
            gradient[1] -= 0.5 * (second - self.second_rank) * logistic(theta[1])
        return 0.5 * (
            self.first_rank * log(work[0]) + self.second_rank * log(work[1]) - first - second
        )


cdef class AutoregressivePrecision(Precision):
    """Stationary Markov series with `size` values in all, of which `counts` follow the `gaps`.

    theta is the log sd, and then atanh of the correlation over a gap of 1, or, if time is
    `continuous`, the log of the length scale. The first matrix is the identity. Each gap has two
    more, for the pairs of values that it separates: their squares, and their products.
    """

    cdef double size
    cdef bint continuous
    cdef const double[::1] gaps, counts

    def __init__(self, size, gaps, counts, continuous):
        self.size, self.gaps, self.counts, self.continuous = size, gaps, counts, continuous
        if len(gaps) != len(counts):
            raise ValueError("each gap needs a count")
        self.dim, self.matrices = 2, 1 + 2 * len(gaps)

    cdef inline double decay(self, double t) noexcept nogil:
        """Minus the log of the size of the correlation over a gap of 1."""
        return exp(-t) if self.continuous else -log1p(-2 * logistic(-2 * fabs(t)))

    cdef inline double correlation(self, double t, double decay, double gap) noexcept nogil:
        cdef bint negative = t < 0 and not self.continuous and gap != 2 * floor(gap / 2)
        return -exp(-gap * decay) if negative else exp(-gap * decay)

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef double r, decay = self.decay(theta[1])
        cdef Py_ssize_t j
        out[0] = exp(-2 * theta[0])
        for j in range(self.gaps.shape[0]):
            r = self.correlation(theta[1], decay, self.gaps[j])
            out[2 + 2 * j] = out[0] * r / expm1(-2 * self.gaps[j] * decay)
            out[1 + 2 * j] = -r * out[2 + 2 * j]

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef double r, gap, fresh, by_r, rho = tanh(theta[1]), decay = self.decay(theta[1])
        cdef double weight = exp(-2 * theta[0]), form = squares[0], log_det = 0
        cdef Py_ssize_t j
        for j in range(self.gaps.shape[0]):
            gap = self.gaps[j]
            r, fresh = self.correlation(theta[1], decay, gap), -expm1(-2 * gap * decay)
            form += r * (r * squares[1] - squares[2]) / fresh
            log_det -= self.counts[j] * log(fresh)
            if gradient != NULL:
                by_r = weight * (r * squares[1] - 0.5 * (1 + r * r) * squares[2]) / fresh
                gradient[1] += (self.counts[j] * r - by_r) / fresh * gap * (
                    r * decay if self.continuous else -pow(rho, gap - 1) * expm1(-2 * decay)
                )
            squares += 2
        if gradient != NULL:
            gradient[0] += weight * form - self.size
        return 0.5 * (log_det - weight * form) - self.size * theta[0]


cdef class SpectralPrecision(Precision):
    """Independent coefficients of waves, with a stationary process's spectral density as variance.

    theta is the log sd and the log length scale. The waves have these squared frequencies, and
    stand for these `volumes` of frequency. `smoothness` is Matérn's, or infinite. Each wave has
    its own matrix.
    """

    cdef const double[::1] squared_frequencies, log_constants
    cdef double dimensions, smoothness

    def __init__(self, squared_frequencies, volumes, dimensions, double smoothness):
        self.squared_frequencies, self.smoothness = squared_frequencies, smoothness
        self.dim, self.matrices, self.dimensions = 2, len(squared_frequencies), dimensions
        self.work_size = 3 * self.matrices
        cdef double half = self.dimensions / 2
        constants = np.log(np.broadcast_to(volumes, self.matrices)) - half * log(2 * pi)
        if not isinf(smoothness):
            constants += lgamma(smoothness + half) - lgamma(smoothness) - half * log(smoothness)
        self.log_constants = constants

    cdef void spectrum(self, double log_length, double* out, double* slopes) noexcept nogil:
        """The variances at an sd of 1, and the derivatives of their logs in `log_length`."""
        cdef Py_ssize_t j, size = self.matrices
        cdef double scaled, square = exp(2 * log_length)
        cdef double power = self.smoothness + self.dimensions / 2
        if isinf(self.smoothness):
            for j in range(size):
                slopes[j] = square * self.squared_frequencies[j]
                out[j] = 0.5 * slopes[j]
        else:
            for j in range(size):
                scaled = square * self.squared_frequencies[j] / (2 * self.smoothness)
                out[j], slopes[j] = 1 + scaled, 2 * power * scaled / (1 + scaled)
            simd.log(size, out, out)
            for j in range(size):
                out[j] *= power
        for j in range(size):
            out[j] = self.log_constants[j] + self.dimensions * log_length - out[j]
        simd.exp(size, out, out)
        for j in range(size):
            slopes[j] = (self.dimensions - slopes[j]) * out[j] / (out[j] + LEAST_VARIANCE)
            out[j] += LEAST_VARIANCE

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef double weight = exp(-2 * theta[0])
        cdef Py_ssize_t j
        self.spectrum(theta[1], out, work)
        for j in range(self.matrices):
            out[j] = weight / out[j]

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef Py_ssize_t j, size = self.matrices
        cdef double* slopes = work + size
        cdef double* logs = slopes + size
        cdef double scaled, total = 0
        self.weights(theta, work, slopes)
        simd.log(size, work, logs)
        for j in range(size):
            scaled = work[j] * squares[j]
            total += logs[j] - scaled
            if gradient != NULL:
                gradient[0] += scaled - 1
                gradient[1] += 0.5 * (scaled - 1) * slopes[j]
        return 0.5 * total


cdef class MonotonicPrecision(Precision):
    """Holds each of `dim` effects e at its share c of a total b, by the penalty (e - c b)^2.

    theta has the logits of the parts of what is left that each step takes. The first matrix is
    all that does not involve c, the second is b^2, and each of the others is twice an e times b.
    """

    def __init__(self, dim):
        self.dim, self.matrices, self.work_size = dim, dim + 2, dim + 2

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef double left = 1
        cdef Py_ssize_t j
        out[0], out[1] = 1, 0
        for j in range(self.dim):
            left *= logistic(-theta[j])
            out[2 + j] = left - 1
            out[1] += out[2 + j] * out[2 + j]

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef double later = 0
        cdef Py_ssize_t j
        self.weights(theta, work, NULL)
        for j in range(self.dim - 1 if gradient != NULL else -1, -1, -1):
            later += (work[2 + j] * squares[1] + 0.5 * squares[2 + j]) * (1 + work[2 + j])
            gradient[j] += later * logistic(theta[j])
        return -0.5 * dot(self.matrices, work, squares)


cdef class WithTabulatedPrior(Precision):
    """Another precision, times a prior for its `coordinate` that no `Hyperprior` can state.

    That prior's log density is the quadratic B-spline with the coefficients `heights`, which are
    `step` apart from `first` on. Beyond them it is a straight line.
    """

    cdef Precision inner
    cdef Py_ssize_t coordinate
    cdef double first, step
    cdef const double[::1] heights

    def __init__(self, Precision inner not None, coordinate, first, step, heights):
        if not (0 <= coordinate < inner.dim and len(heights) > 2 and step > 0):
            raise ValueError("the table does not match the precision")
        self.inner, self.coordinate = inner, coordinate
        self.first, self.step, self.heights = first, step, heights
        self.dim, self.matrices, self.work_size = inner.dim, inner.matrices, inner.work_size

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        self.inner.weights(theta, out, work)

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef double place = (theta[self.coordinate] - self.first) / self.step
        cdef Py_ssize_t nearest = 1
        if place > 1:
            nearest = <Py_ssize_t> min(place + 0.5, self.heights.shape[0] - 2.0)
        cdef const double* near = &self.heights[nearest - 1]
        cdef double offset = place - nearest, inside = max(-0.5, min(offset, 0.5))
        cdef double bend = near[2] - 2 * near[1] + near[0]
        cdef double slope = 0.5 * (near[2] - near[0]) + bend * inside
        if gradient != NULL:
            gradient[self.coordinate] += slope / self.step
        return (
            near[1] + bend * (0.125 - 0.5 * inside * inside) + slope * offset
            + self.inner.log_density(theta, squares, gradient, work)
        )
