"""Precisions that are the inverse of a full covariance matrix. See `Precision`.

Each has a matrix for every entry of the lower triangle, row by row. theta begins with the log sd.
"""

import numpy as np

from cpython.pythread cimport (
    NOWAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)
from libc.math cimport NAN, exp, isfinite, isinf, log, sqrt, tanh
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtrmm

from psomh._core cimport simd
from psomh._core.latent.precisions cimport Precision
from psomh._core.linalg cimport add_gram, add_scaled, cholesky, dot, multiply

cdef enum:
    SMALL = 16  # rows, for which a call of BLAS costs more than it saves
    REMEMBERED = 32  # length scales: enough for the eight walkers of four threads
    KEY = 0  # this and the following are the start of a remembered row
    HAS_SLOPES = 1
    LOG_DET = 2
    LOG_DET_SLOPE = 3
    HEAD = 4

# Of the variance, on the diagonal. With less, rounding would show in the differences of a density.
cdef double jitter = 1e-7
cdef double STEP = 1e-6  # for central differences of autocorrelations, which are good to 1e-10
JITTER = jitter


cdef void invert_triangle(int n, double* lower, int stride, double* work) noexcept nogil:
    """In place, by halves. LAPACK's own routine is several times slower for a few hundred rows."""
    cdef int first = n // 2, second = n - first
    cdef double* below = lower + first * stride
    cdef double one = 1, minus = -1, pivot
    cdef Py_ssize_t i, j
    if n > SMALL:
        invert_triangle(first, lower, stride, work)
        invert_triangle(second, below + first, stride, work)
        dtrmm(b"L", b"U", b"N", b"N", &first, &second, &one, lower, &stride, below, &stride)
        lower = below + first
        dtrmm(b"R", b"U", b"N", b"N", &first, &second, &minus, lower, &stride, below, &stride)
        return
    for i in range(n):
        pivot = 1 / lower[i * stride + i]
        memset(work, 0, i * sizeof(double))
        for j in range(i):
            add_scaled(j + 1, -pivot * lower[i * stride + j], lower + j * stride, work)
        memcpy(lower + i * stride, work, i * sizeof(double))
        lower[i * stride + i] = pivot


cdef double invert(int n, double* matrix, double* work) noexcept nogil:
    """Replace a lower triangle by its whole inverse. Returns the log determinant of that, or NaN.

    `work` has n * n doubles.
    """
    cdef Py_ssize_t i, j
    cdef double total = 0
    if not cholesky(n, matrix):
        return NAN
    for i in range(n):
        total -= 2 * log(matrix[i * n + i])
    invert_triangle(n, matrix, n, work)
    memset(work, 0, n * n * sizeof(double))
    for i in range(n):
        memcpy(work + i * n, matrix + i * n, (i + 1) * sizeof(double))
    memset(matrix, 0, n * n * sizeof(double))
    add_gram(n, n, 1.0, work, matrix, n)
    for i in range(n):
        for j in range(i):
            matrix[j * n + i] = matrix[i * n + j]
    return total


cdef void pack(Py_ssize_t n, double scale, const double* matrix, double* out) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i + 1):
            out[j] = scale * matrix[i * n + j]
        out += i + 1


cdef void unpack(Py_ssize_t n, double off, const double* packed, double* out) noexcept nogil:
    """The symmetric matrix, with the entries off its diagonal multiplied by `off`."""
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            out[i * n + j] = out[j * n + i] = off * packed[j]
        out[i * n + i] = packed[i]
        packed += i + 1


cdef void sandwich(int n, const double* outer, double* inner, double* work) noexcept nogil:
    """inner = outer inner outer"""
    multiply(False, False, n, n, n, 1.0, outer, n, inner, n, 0.0, work, n)
    multiply(False, False, n, n, n, 1.0, work, n, outer, n, 0.0, inner, n)


cdef void correlate(
    Py_ssize_t n, double smoothness, double length, const double* distances, double* out,
    double* slopes,
) noexcept nogil:
    """Matérn's correlations for a `smoothness` of 1/2, 3/2, 5/2 or infinity, and their derivatives
    in the log of the `length`.
    """
    cdef Py_ssize_t i
    cdef bint squared = isinf(smoothness)
    cdef double r, rate = (1 if squared else sqrt(2 * smoothness)) / length
    for i in range(n):
        r = rate * distances[i]
        out[i] = -0.5 * r * r if squared else -r
    simd.exp(n, out, out)
    for i in range(n):
        r = rate * distances[i]
        slopes[i] = out[i] * r * (
            r if squared else 1 if smoothness < 1 else r if smoothness < 2 else r * (1 + r) / 3
        )
        out[i] *= 1 if squared or smoothness < 1 else 1 + r if smoothness < 2 else 1 + r + r * r / 3


def correlations(distances, double smoothness, double length):
    """Of a Gaussian process, for an array of distances."""
    cdef const double[::1] flat = np.ascontiguousarray(distances, dtype=np.float64).ravel()
    cdef double[:, ::1] out = np.empty((2, flat.shape[0]))
    if flat.shape[0]:
        with nogil:
            correlate(flat.shape[0], smoothness, length, &flat[0], &out[0, 0], &out[1, 0])
    return np.reshape(out[0], np.shape(distances))


cdef class ProcessPrecision(Precision):
    """A Gaussian process at some points. The second coordinate of theta is the log length scale.

    One gradient asks for the same inverse five times, so the latest ones are remembered. A thread
    that finds that store busy works the inverse out again, with the same result.
    """

    cdef Py_ssize_t points, oldest
    cdef double smoothness
    cdef const double[::1] distances
    cdef double[:, ::1] store
    cdef PyThread_type_lock lock

    def __init__(self, distances, smoothness):
        self.points, self.smoothness = len(distances), smoothness
        self.distances = distances[np.tril_indices(self.points)]
        self.dim, self.matrices = 2, len(self.distances)
        self.work_size = HEAD + 2 * self.matrices + 3 * self.points * self.points
        self.store = np.zeros((REMEMBERED, HEAD + 2 * self.matrices))
        self.store[:, KEY] = NAN
        self.lock = PyThread_allocate_lock()
        if self.lock == NULL:
            raise MemoryError

    def __dealloc__(self):
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    cdef Py_ssize_t find(self, double key) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(REMEMBERED):
            if self.store[row, KEY] == key:
                return row
        return -1

    cdef void fetch(self, double key, bint slopes, double* row) noexcept nogil:
        """Fill in a row: its head, the inverse correlations, and with `slopes` their slopes."""
        cdef Py_ssize_t at, size = (HEAD + (1 + slopes) * self.matrices) * sizeof(double)
        row[KEY] = NAN
        if PyThread_acquire_lock(self.lock, NOWAIT_LOCK):
            if (at := self.find(key)) >= 0:
                memcpy(row, &self.store[at, 0], size)
            PyThread_release_lock(self.lock)
        if row[KEY] == key and row[HAS_SLOPES] >= slopes:
            return
        self.compute(key, slopes, row)
        if PyThread_acquire_lock(self.lock, NOWAIT_LOCK):
            if (at := self.find(key)) < 0:
                at = self.oldest = (self.oldest + 1) % REMEMBERED
            memcpy(&self.store[at, 0], row, size)
            PyThread_release_lock(self.lock)

    cdef void compute(self, double key, bint slopes, double* row) noexcept nogil:
        """If the row has this `key` already, it lacks only the slopes."""
        cdef Py_ssize_t i, n = self.points
        cdef double* changes = row + HEAD + self.matrices
        cdef double* inverse = changes + self.matrices
        cdef double* other = inverse + n * n
        correlate(self.matrices, self.smoothness, exp(key), &self.distances[0], other, changes)
        unpack(n, 1, row + HEAD if row[KEY] == key else other, inverse)
        if row[KEY] != key:
            for i in range(n):
                inverse[i * n + i] += jitter
            row[LOG_DET] = invert(n, inverse, other)
            pack(n, 1, inverse, row + HEAD)
        row[KEY], row[HAS_SLOPES] = key, slopes
        if slopes:
            unpack(n, 1, changes, other)
            row[LOG_DET_SLOPE] = -simd.dot(n * n, inverse, other)
            sandwich(n, inverse, other, other + n * n)
            pack(n, -1, other, changes)

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef Py_ssize_t e
        self.fetch(theta[1], False, work)
        cdef double weight = exp(-2 * theta[0]) if isfinite(work[LOG_DET]) else NAN
        for e in range(self.matrices):
            out[e] = weight * work[HEAD + e]

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        self.fetch(theta[1], gradient != NULL, work)
        cdef double weight = exp(-2 * theta[0])
        cdef double form = weight * simd.dot(self.matrices, work + HEAD, squares)
        if gradient != NULL:
            gradient[0] += form - self.points
            gradient[1] += 0.5 * work[LOG_DET_SLOPE]
            gradient[1] -= 0.5 * weight * simd.dot(
                self.matrices, work + HEAD + self.matrices, squares
            )
        return 0.5 * (work[LOG_DET] - form) - self.points * theta[0]


cdef void autocorrelate(
    Py_ssize_t given, const double* partial, Py_ssize_t lags, double* out, double* work
) noexcept nogil:
    """From lag 0, by Durbin and Levinson's recursion. Later `partial` autocorrelations are zero.

    `work` has 2 * `lags` doubles.
    """
    cdef double* slopes = work
    cdef double* before = work + lags
    cdef double own, unexplained = 1
    cdef Py_ssize_t j, lag
    out[0] = 1
    for lag in range(1, lags):
        own = partial[lag - 1] if lag <= given else 0
        out[lag] = own * unexplained
        memcpy(before, slopes, lag * sizeof(double))
        for j in range(1, lag):
            out[lag] += before[j] * out[lag - j]
            slopes[j] -= own * before[lag - j]
        slopes[lag], unexplained = own, unexplained * (1 - own * own)


def autocorrelations(const double[:, ::1] partial, Py_ssize_t lags):
    """At lags from 0, for each row of partial autocorrelations from lag 1."""
    if lags < 1 or not partial.shape[1]:
        raise ValueError("there must be at least one lag")
    cdef double[:, ::1] out = np.empty((partial.shape[0], lags))
    cdef double[::1] work = np.empty(2 * lags)
    cdef Py_ssize_t i
    with nogil:
        for i in range(partial.shape[0]):
            autocorrelate(partial.shape[1], &partial[i, 0], lags, &out[i, 0], &work[0])
    return np.asarray(out)


cdef class ToeplitzPrecision(Precision):
    """Independent `groups` of `times` values, whose correlations depend on the lag alone.

    After the log sd, theta has atanh of each partial autocorrelation. If the values are
    `exchangeable` there is one correlation, and tanh is stretched over its possible range.
    """

    cdef Py_ssize_t times
    cdef double groups
    cdef bint exchangeable

    def __init__(self, times, groups, exchangeable):
        if times < 2:
            raise ValueError("there must be at least two times")
        self.times, self.groups, self.exchangeable = times, groups, exchangeable
        self.dim, self.matrices = 2 if exchangeable else times, times * (times + 1) // 2
        self.work_size = 3 * times * times + 8 * times

    cdef void by_lag(self, const double* angles, double* out, double* work) noexcept nogil:
        cdef Py_ssize_t j, n = self.times
        for j in range(self.dim - 1):
            work[j] = tanh(angles[j])
        if not self.exchangeable:
            autocorrelate(n - 1, work, n, out, work + n)
            return
        for j in range(n):
            out[j] = 1 - 0.5 * n / (n - 1.0) * (1 - work[0]) if j else 1

    cdef double inverse(self, const double* theta, double* work) noexcept nogil:
        """`invert` for the correlation matrix, at the start of `work`."""
        cdef Py_ssize_t i, j, n = self.times
        cdef double* lags = work + n * n
        self.by_lag(theta + 1, lags, lags + n)
        for i in range(n):
            for j in range(i + 1):
                work[i * n + j] = lags[i - j]
        return invert(n, work, lags)

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef bint definite = isfinite(self.inverse(theta, work))
        pack(self.times, exp(-2 * theta[0]) if definite else NAN, work, out)

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef Py_ssize_t i, j, n = self.times
        cdef double log_det = self.inverse(theta, work), weight = exp(-2 * theta[0])
        cdef double* scatter = work + n * n
        cdef double* slopes = scatter + 2 * n * n
        unpack(n, 0.5, squares, scatter)  # a square off the diagonal counts both of its entries
        cdef double form = weight * dot(n * n, work, scatter)
        if gradient != NULL:
            gradient[0] += form - self.groups * n
            sandwich(n, work, scatter, scatter + n * n)
            memset(slopes, 0, n * sizeof(double))
            for i in range(n):
                for j in range(i):
                    slopes[i - j] += weight * scatter[i * n + j] - self.groups * work[i * n + j]
            self.carry(slopes, theta + 1, gradient + 1, slopes + n)
        return 0.5 * (self.groups * log_det - form) - self.groups * n * theta[0]

    cdef void carry(
        self, const double* slopes, const double* angles, double* gradient, double* work
    ) noexcept nogil:
        """Add the derivatives in the angles, given the `slopes` in the autocorrelations."""
        cdef Py_ssize_t j, side, n = self.times
        memcpy(work, angles, (self.dim - 1) * sizeof(double))
        for j in range(self.dim - 1):
            for side in range(-1, 2, 2):
                work[j] = angles[j] + side * STEP
                self.by_lag(work, work + n, work + 2 * n)
                gradient[j] += side * dot(n, slopes, work + n) / (2 * STEP)
            work[j] = angles[j]
