"""Particle weights: their effective size, the next temperature, and resampling."""

import numpy as np

from libc.math cimport INFINITY, floor, log, sqrt
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.stream cimport Stream, log_uniform, uniform

SCHEMES = ("systematic", "stratified", "residual", "multinomial")

cdef enum:
    SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL

cdef double LEAST_STEP = 1e-300  # near the smallest double, since gains may be of any size
cdef double STEP_TOLERANCE = 1.001  # a ratio: the ESS need only come close to its aim


cdef double largest(Py_ssize_t n, const double* x) noexcept nogil:
    # Two running results, here and below, so that the processor can work on both at once.
    cdef double even = x[n - 1], odd = x[n - 1]
    cdef Py_ssize_t i
    for i in range(n // 2):
        even, odd = max(even, x[2 * i]), max(odd, x[2 * i + 1])
    return max(even, odd)


cdef double exponentiate(Py_ssize_t n, double* values, double* log_total) noexcept nogil:
    """Turn log weights into weights that sum to one. Returns their ESS; 0 if all are zero."""
    cdef double peak = largest(n, values), even = 0, odd = 0
    cdef Py_ssize_t i
    if peak == -INFINITY:
        log_total[0] = peak
        return 0
    for i in range(n):
        values[i] -= peak
    simd.exp(n, values, values)
    for i in range(n // 2):
        even, odd = even + values[2 * i], odd + values[2 * i + 1]
    cdef double scale = 1 / (even + odd + n % 2 * values[n - 1])
    log_total[0] = peak - log(scale)
    for i in range(n):
        values[i] *= scale
    return 1 / simd.dot(n, values, values)


cdef struct Reweighting:
    Py_ssize_t count
    const double* log_weights
    const double* gains
    double peak  # the largest gain, subtracted so that huge gains do not swamp the old weights
    double* weights
    double log_total


cdef double ess_after(Reweighting* w, double step) noexcept nogil:
    cdef double peak = w.peak
    cdef Py_ssize_t i
    for i in range(w.count):
        w.weights[i] = w.log_weights[i] + step * (w.gains[i] - peak)
    return exponentiate(w.count, w.weights, &w.log_total)


cdef double shorter_step(Reweighting* w, double limit, double aim) noexcept nogil:
    """The step at which the ESS falls to `aim`.

    Particles whose gain is -inf are lost at any step, so `aim` shrinks in proportion.
    """
    cdef double middle, low = LEAST_STEP, high = limit
    memcpy(w.weights, w.log_weights, w.count * sizeof(double))
    cdef double before = exponentiate(w.count, w.weights, &w.log_total)
    aim *= min(1.0, ess_after(w, low) / before)
    while high > STEP_TOLERANCE * low:  # bisection on the log scale
        middle = sqrt(low) * sqrt(high)
        if ess_after(w, middle) >= aim:
            low = middle
        else:
            high = middle
    return high


def reweight(
    double[::1] log_weights, const double[::1] gains, double limit, double least, double aim
):
    """Add `step * gains` to `log_weights`, and normalise them, in place.

    The step is `limit` if that leaves an ESS of `least` or more, or else the one that leaves `aim`.
    Returns it, the weights, the log of their sum before normalising, and their ESS, which is 0 if
    all are zero.
    """
    cdef Py_ssize_t i, count = gains.shape[0]
    if count != log_weights.shape[0] or count == 0:
        raise ValueError("log_weights and gains do not match")
    result = np.empty(count)
    cdef double[::1] weights = result
    cdef Reweighting w = Reweighting(
        count, &log_weights[0], &gains[0], largest(count, &gains[0]), &weights[0], -INFINITY
    )
    cdef double step = limit, ess = 0
    if w.peak > -INFINITY:
        with nogil:
            ess = ess_after(&w, step)
            if 0 < ess < least:
                step = shorter_step(&w, limit, aim)
                ess = ess_after(&w, step)
            for i in range(count):
                log_weights[i] += step * (gains[i] - w.peak) - w.log_total
    return step, result, w.log_total + step * w.peak, ess


cdef void place_marks(int scheme, Py_ssize_t count, bitgen_t* bits, double* marks) noexcept nogil:
    """The increasing points of [0, 1] at which a scheme picks particles."""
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
    """As many sorted indices as there are `weights`, each drawn in proportion to its weight."""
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
