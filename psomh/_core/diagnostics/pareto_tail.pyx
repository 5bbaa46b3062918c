"""Generalised Pareto fits to the largest importance weights (Vehtari et al., 2024)."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, isfinite, log1p, sqrt

from psomh._core import simd as vector_math

from psomh._core cimport simd


cdef extern from "simd_levels.h" nogil:
    """
    enum { PSOMH_RATES = 48 }; /* a grid for up to 360 exceedances, which stays in registers */
    static void psomh_products(Py_ssize_t n, const double *x, const double *rates, double *out)
    {
        double products[PSOMH_RATES];
        for (int j = 0; j < PSOMH_RATES; j++) products[j] = 1;
        for (Py_ssize_t i = 0; i < n; i++)
            for (int j = 0; j < PSOMH_RATES; j++) products[j] *= 1 - rates[j] * x[i];
        memcpy(out, products, sizeof products);
    }
    PSOMH_AT_EACH_LEVEL(
        psomh_products, (Py_ssize_t n, const double *x, const double *rates, double *out),
        (n, x, rates, out))
    """
    enum:
        RATES "PSOMH_RATES"
    # For each of RATES rates b, the product of 1 - b x.
    void (**products "psomh_products_by_level")(
        Py_ssize_t n, const double* x, const double* rates, double* out
    ) noexcept nogil

cdef double LEAST_LOG = -708  # exp underflows below this
cdef double ROUNDING = 1e-7  # log weights this close differ only by rounding
cdef double LEAST_REACH = 1e-4  # with b x below this, 1 - b x loses too many of its digits
cdef Py_ssize_t LEAST_TAIL = 5  # fewer exceedances tell nothing of a tail's shape
cdef Py_ssize_t LEAST_GRID = 30  # the grid over b has this many points, plus the root of n
cdef double PRIOR_K = 0.5, PRIOR_COUNT = 10  # a weak prior, which steadies k in a short tail


cdef void _mean_log1p(
    const double* x, Py_ssize_t n, const double* rates, Py_ssize_t count, double* out, int level
) noexcept nogil:
    """The mean of log(1 - b x) for `count` <= RATES rising rates b, and sorted x.

    One logarithm serves for as many terms as can be multiplied without overflow.
    """
    cdef double[RATES] padded
    cdef double[RATES] logs
    cdef double top = x[n - 1]
    cdef double widest = max(fabs(log1p(-rates[0] * top)), fabs(log1p(-rates[count - 1] * top)))
    cdef Py_ssize_t i, j, run = 1
    if widest < -LEAST_LOG:
        run = <Py_ssize_t> min(<double> n, -LEAST_LOG / widest)
    for j in range(RATES):
        padded[j] = rates[j] if j < count else 0
    for j in range(count):
        out[j] = 0
    for i from 0 <= i < n by run:
        products[level](min(run, n - i), x + i, padded, logs)
        simd.log(RATES, logs, logs)
        for j in range(count):
            out[j] += logs[j]
    for j in range(count):
        if fabs(rates[j] * top) < LEAST_REACH:
            out[j] = 0
            for i in range(n):
                out[j] += log1p(-rates[j] * x[i])
        out[j] /= n


cdef void _expm1(Py_ssize_t n, double* x, double* work) noexcept nogil:
    cdef Py_ssize_t i
    simd.exp_excess(n, x, work)
    for i in range(n):
        x[i] += work[i]


cdef inline Py_ssize_t _grid_size(Py_ssize_t n) noexcept nogil:
    return LEAST_GRID + <Py_ssize_t> sqrt(n)


cdef Py_ssize_t work_size(Py_ssize_t size) noexcept nogil:
    return 2 * size + 3 * _grid_size(size)


cdef double _fit_rate(const double* x, Py_ssize_t n, double* work, int level) noexcept nogil:
    """Zhang and Stephens's (2009) posterior mean of b = -k / sigma, from sorted exceedances."""
    cdef Py_ssize_t i, points = _grid_size(n)
    cdef double* b = work
    cdef double* k = work + points
    cdef double* profile = work + 2 * points
    cdef double quartile = x[<Py_ssize_t> (n / 4.0 + 0.5) - 1]
    cdef double best = -INFINITY, mass = 0, moment = 0
    for i in range(points):
        b[i] = 1 / x[n - 1] + (1 - sqrt(points / (i + 0.5))) / (3 * quartile)
    for i from 0 <= i < points by RATES:
        _mean_log1p(x, n, b + i, min(<Py_ssize_t> RATES, points - i), k + i, level)
    for i in range(points):
        profile[i] = -b[i] / k[i]
    simd.log(points, profile, profile)
    for i in range(points):
        profile[i] = n * (profile[i] - k[i] - 1)
        if not isfinite(profile[i]):
            profile[i], b[i] = -INFINITY, 0
        best = max(best, profile[i])
    for i in range(points):
        profile[i] -= best
    simd.exp(points, profile, profile)
    for i in range(points):
        mass, moment = mass + profile[i], moment + profile[i] * b[i]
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


cdef double smooth_tail(double* tail, Py_ssize_t size, double* work, int level) noexcept nogil:
    cdef double* excess = work + work_size(size) - size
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
    b = _fit_rate(excess, n, work, level)
    _mean_log1p(excess, n, &b, 1, &k, level)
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
    cdef double[::1] shapes = np.full(tails.shape[0], np.inf)
    cdef double[::1] work = np.empty(work_size(tails.shape[1]))
    cdef int level = vector_math.level()
    cdef Py_ssize_t row
    if tails.shape[1]:
        with nogil:
            for row in range(tails.shape[0]):
                shapes[row] = smooth_tail(&tails[row, 0], tails.shape[1], &work[0], level)
    return np.asarray(shapes)
