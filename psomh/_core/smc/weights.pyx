"""Particle weights: their effective size, the next temperature, and resampling."""

import numpy as np

from libc.math cimport INFINITY, floor, log, sqrt
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.stream cimport Stream, log_uniform, uniform

SCHEMES = ("systematic", "stratified", "residual", "multinomial")

cdef enum:
    SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL


cdef double exponentiate(Py_ssize_t n, double* values, double* log_total) noexcept nogil:
    """Turn log weights into weights that sum to one. Returns their ESS; 0 if all are zero."""
    cdef double peak = -INFINITY, total = 0
    cdef Py_ssize_t i
    for i in range(n):
        peak = max(peak, values[i])
    if peak == -INFINITY:
        log_total[0] = peak
        return 0
    for i in range(n):
        values[i] -= peak
    simd.exp(n, values, values)
    for i in range(n):
        total += values[i]
    log_total[0] = peak + log(total)
    total = 1 / total
    for i in range(n):
        values[i] *= total
    return 1 / simd.dot(n, values, values)


def normalise(log_weights):
    """Weights that sum to one, the log of their former sum, and their effective sample size."""
    weights = np.array(log_weights, dtype=np.float64)
    cdef double[::1] values = weights
    cdef double log_total = -INFINITY, ess = 0
    if values.shape[0]:
        with nogil:
            ess = exponentiate(values.shape[0], &values[0], &log_total)
    return weights, log_total, ess


cdef double ess_after(
    const double[::1] log_weights, const double[::1] gains, double step, double[::1] work
) noexcept nogil:
    cdef double log_total
    cdef Py_ssize_t i
    for i in range(work.shape[0]):
        work[i] = log_weights[i] + step * gains[i]
    return exponentiate(work.shape[0], &work[0], &log_total)


def longest_step(
    const double[::1] log_weights, const double[::1] gains, double limit, double least_ess
):
    """The step, at most `limit`, at which `log_weights + step * gains` falls to `least_ess`.

    Particles whose gain is -inf are lost at any step, so `least_ess` shrinks in proportion.
    """
    if gains.shape[0] != log_weights.shape[0] or gains.shape[0] == 0:
        raise ValueError("log_weights and gains do not match")
    cdef double[::1] work = np.empty(gains.shape[0])
    cdef double middle, low = 1e-300, high = limit
    if ess_after(log_weights, gains, limit, work) >= least_ess:
        return limit
    least_ess *= min(1.0, ess_after(log_weights, gains, low, work) / normalise(log_weights)[2])
    if ess_after(log_weights, gains, limit, work) >= least_ess:
        return limit
    with nogil:
        while high > 1.001 * low:  # on the log scale, since gains may be of any size
            middle = sqrt(low) * sqrt(high)
            if ess_after(log_weights, gains, middle, work) >= least_ess:
                low = middle
            else:
                high = middle
    return high


cdef void place_marks(int scheme, Py_ssize_t count, bitgen_t* bits, double* marks) noexcept nogil:
    """Increasing points of [0, 1]."""
    cdef double shift = uniform(bits), total = 0
    cdef Py_ssize_t i
    if scheme == SYSTEMATIC or scheme == STRATIFIED:
        for i in range(count):
            marks[i] = (i + (shift if scheme == SYSTEMATIC else uniform(bits))) / count
        return
    # Normalised sums of exponentials are sorted uniforms.
    for i in range(count):
        total -= log_uniform(bits)
        marks[i] = total
    total -= log_uniform(bits)
    for i in range(count):
        marks[i] /= total


cdef void count_marks(
    const double[::1] weights, const double* marks, Py_ssize_t count, Py_ssize_t[::1] copies
) noexcept nogil:
    """Add a copy for each mark that falls in a particle's share of [0, 1]."""
    cdef Py_ssize_t i, j, last = 0
    cdef double total = 0, reached = weights[0]
    for j in range(weights.shape[0]):
        total += weights[j]
        if weights[j] > 0:
            last = j
    j = 0
    for i in range(count):
        while j < last and reached <= marks[i] * total:
            j += 1
            reached += weights[j]
        copies[j] += 1


def resample(weights, str scheme, Stream stream not None):
    """As many indices as `weights`, in order, each expected in proportion to its weight."""
    cdef int which = SCHEMES.index(scheme)
    total = np.sum(weights)
    if not (0 < total < INFINITY and np.min(weights) >= 0):
        raise ValueError("weights must be finite, not negative and not all zero")
    cdef double[::1] shares = np.divide(weights, total)
    cdef Py_ssize_t j, size = shares.shape[0], left = size
    cdef double[::1] marks = np.empty(size)
    counts = np.zeros(size, dtype=np.intp)
    cdef Py_ssize_t[::1] copies = counts
    with nogil:
        if which == RESIDUAL:
            for j in range(size):
                copies[j] = <Py_ssize_t> floor(size * shares[j])
                shares[j] = size * shares[j] - copies[j]
                left -= copies[j]
        place_marks(which, left, stream.bits, &marks[0])
        count_marks(shares, &marks[0], left, copies)
    return np.repeat(np.arange(size), counts)
