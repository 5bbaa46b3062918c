"""Generalised Pareto fits to the largest importance weights (Vehtari et al., 2024)."""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, fabs, isfinite, log, log1p, sqrt

cdef double LEAST_LOG = -708  # exp underflows below this
cdef double ROUNDING = 1e-7  # log weights this close differ only by rounding
cdef Py_ssize_t LEAST_TAIL = 5  # fewer exceedances tell nothing of a tail's shape
cdef Py_ssize_t LEAST_GRID = 30  # the grid over b has this many points, plus the root of n
cdef double PRIOR_K = 0.5, PRIOR_COUNT = 10  # a weak prior, which steadies k in a short tail


cdef double _mean_log1p(const double* x, Py_ssize_t n, double b) noexcept nogil:
    """The mean of log(1 - b x), with one logarithm for eight terms where that is accurate."""
    cdef double total = 0, product, reach = fabs(b * x[n - 1])
    cdef Py_ssize_t i, j, grouped = n // 8 if 1e-4 < reach < 1e30 else 0
    for i in range(grouped):
        product = 1
        for j in range(8 * i, 8 * i + 8):
            product *= 1 - b * x[j]
        total += log(product)
    for i in range(8 * grouped, n):
        total += log1p(-b * x[i])
    return total / n


cdef double _fit_rate(const double* x, Py_ssize_t n) noexcept nogil:
    """Zhang and Stephens's (2009) posterior mean of b = -k / sigma, from sorted exceedances."""
    cdef Py_ssize_t i, points = LEAST_GRID + <Py_ssize_t> sqrt(n)
    cdef double quartile = x[<Py_ssize_t> (n / 4.0 + 0.5) - 1]
    cdef double b, k, profile, shrink, weight, best = -INFINITY, mass = 0, moment = 0
    for i in range(points):
        b = 1 / x[n - 1] + (1 - sqrt(points / (i + 0.5))) / (3 * quartile)
        k = _mean_log1p(x, n, b)
        profile = n * (log(-b / k) - k - 1)
        if not isfinite(profile):
            continue
        if profile > best:
            shrink, best = exp(best - profile), profile
            mass, moment = mass * shrink, moment * shrink
        weight = exp(profile - best)
        mass, moment = mass + weight, moment + weight * b
    return moment / mass


cdef double _smooth(double* tail, Py_ssize_t size, double* excess) noexcept nogil:
    """One row of `smooth_tails`. `excess` is working space."""
    cdef double top = tail[size - 1], cutoff = max(tail[0] - top, LEAST_LOG)
    cdef double floor = exp(cutoff), b, k, sigma, level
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
        excess[i] = floor * expm1(tail[first + i] - top - cutoff)
    b = _fit_rate(excess, n)
    k = _mean_log1p(excess, n, b)
    sigma = -k / b
    k = (n * k + PRIOR_COUNT * PRIOR_K) / (n + PRIOR_COUNT)
    if not (isfinite(k) and sigma > 0):
        return INFINITY
    for i in range(n):
        level = -log1p(-(i + 0.5) / n)
        level = expm1(k * level) / k if k != 0 else level
        tail[first + i] = top + min(log(floor + sigma * level), 0)
    return k


def smooth_tails(double[:, ::1] tails):
    """Replace each row's log weights by fitted quantiles, and return each row's shape k.

    A row is sorted upwards and begins with the threshold, which is left as it is.
    """
    cdef double[::1] shapes = np.full(tails.shape[0], np.inf), excess = np.empty(tails.shape[1])
    cdef Py_ssize_t row
    if tails.shape[1]:
        with nogil:
            for row in range(tails.shape[0]):
                shapes[row] = _smooth(&tails[row, 0], tails.shape[1], &excess[0])
    return np.asarray(shapes)
