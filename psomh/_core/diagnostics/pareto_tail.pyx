"""Generalised Pareto fits to the largest importance weights (Vehtari et al., 2024)."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, isfinite, log, log1p, sqrt

from psomh._core cimport simd

cdef double LEAST_LOG = -708  # exp underflows below this
cdef double ROUNDING = 1e-7  # log weights this close differ only by rounding
cdef Py_ssize_t LEAST_TAIL = 5  # fewer exceedances tell nothing of a tail's shape
cdef Py_ssize_t LEAST_GRID = 30  # the grid over b has this many points, plus the root of n
cdef double PRIOR_K = 0.5, PRIOR_COUNT = 10  # a weak prior, which steadies k in a short tail


cdef double _mean_log1p(const double* x, Py_ssize_t n, double b, double* work) noexcept nogil:
    """The mean of log(1 - b x), with one logarithm for eight terms where that is accurate."""
    cdef double total = 0, product, reach = fabs(b * x[n - 1])
    cdef Py_ssize_t i, j, grouped = n // 8
    if not (1e-4 < reach < 1e30 and b * x[n - 1] < 1):
        for i in range(n):
            total += log1p(-b * x[i])
        return total / n
    for i in range(grouped):
        product = 1
        for j in range(8):
            product *= 1 - b * x[j * grouped + i]
        work[i] = product
    work[grouped] = 1
    for i in range(8 * grouped, n):
        work[grouped] *= 1 - b * x[i]
    simd.log(grouped + 1, work, work)
    for i in range(grouped + 1):
        total += work[i]
    return total / n


cdef void _expm1(Py_ssize_t n, double* x, double* work) noexcept nogil:
    cdef Py_ssize_t i
    simd.exp_excess(n, x, work)
    for i in range(n):
        x[i] += work[i]


cdef double _fit_rate(const double* x, Py_ssize_t n, double* work) noexcept nogil:
    """Zhang and Stephens's (2009) posterior mean of b = -k / sigma, from sorted exceedances."""
    cdef Py_ssize_t i, points = LEAST_GRID + <Py_ssize_t> sqrt(n)
    cdef double quartile = x[<Py_ssize_t> (n / 4.0 + 0.5) - 1]
    cdef double b, k, profile, shrink, weight, best = -INFINITY, mass = 0, moment = 0
    for i in range(points):
        b = 1 / x[n - 1] + (1 - sqrt(points / (i + 0.5))) / (3 * quartile)
        k = _mean_log1p(x, n, b, work)
        profile = n * (log(-b / k) - k - 1)
        if not isfinite(profile):
            continue
        if profile > best:
            shrink, best = exp(best - profile), profile
            mass, moment = mass * shrink, moment * shrink
        weight = exp(profile - best)
        mass, moment = mass + weight, moment + weight * b
    return moment / mass


cdef void _quantiles(Py_ssize_t n, double k, double* out, double* work) noexcept nogil:
    """n evenly spaced quantiles of the generalised Pareto distribution with unit scale."""
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = (n - 0.5 - i) / n
    simd.log(n, out, out)
    for i in range(n):
        out[i] *= -k if k != 0 else -1
    if k != 0:
        _expm1(n, out, work)
        for i in range(n):
            out[i] /= k


cdef double smooth_tail(double* tail, Py_ssize_t size, double* work) noexcept nogil:
    cdef double* excess = work + size
    cdef double top = tail[size - 1], cutoff = max(tail[0] - top, LEAST_LOG)
    cdef double floor = exp(cutoff), b, k, sigma
    cdef Py_ssize_t i, first = 1
    if size <= LEAST_TAIL or not isfinite(top):
        return INFINITY
    while first < size and tail[first] - top <= cutoff:
        first += 1
    cdef Py_ssize_t n = size - first
    if n < LEAST_TAIL or cutoff > -ROUNDING:
        # Nothing to fit. Nearly equal weights are harmless; a few far above the rest are not.
        return 0 if floor > 0.5 else INFINITY
    for i in range(n):
        excess[i] = tail[first + i] - top - cutoff
    _expm1(n, excess, work)
    for i in range(n):
        excess[i] *= floor
    b = _fit_rate(excess, n, work)
    k = _mean_log1p(excess, n, b, work)
    sigma = -k / b
    k = (n * k + PRIOR_COUNT * PRIOR_K) / (n + PRIOR_COUNT)
    if not (isfinite(k) and sigma > 0):
        return INFINITY
    _quantiles(n, k, excess, work)
    for i in range(n):
        excess[i] = min(floor + sigma * excess[i], 1.0)
    simd.log(n, excess, excess)
    for i in range(n):
        tail[first + i] = top + min(excess[i], 0.0)
    return k


def smooth_tails(double[:, ::1] tails):
    """Replace each row's log weights by fitted quantiles, and return each row's shape k.

    A row is sorted upwards and begins with the threshold, which is left as it is.
    """
    cdef double[::1] shapes = np.full(tails.shape[0], np.inf), work = np.empty(2 * tails.shape[1])
    cdef Py_ssize_t row
    if tails.shape[1]:
        with nogil:
            for row in range(tails.shape[0]):
                shapes[row] = smooth_tail(&tails[row, 0], tails.shape[1], &work[0])
    return np.asarray(shapes)
