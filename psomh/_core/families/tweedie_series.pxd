# The sum over j of exp(j z) / (j! gamma(j alpha)) in Tweedie's density (Dunn and Smyth, 2005).
# Its terms are the chances of j jumps, up to a factor. q is 1 / (1 + alpha).

from libc.math cimport NAN, exp, floor, log, sqrt

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, VALUES, Curve, Order, fill
from psomh._core.latent.family_kernel cimport TILE


cdef enum:
    NEGLIGIBLE_FALL = 34  # in the log of a term, from the largest
    # Within these limits on alpha and on the log of the sum, nothing in Horner's rule overflows.
    LARGEST_ALPHA = 30
    LARGEST_LOG_SUM = 500
    MOST_JUMPS = 2000000000  # beyond this, rounding in the terms' logs nears 1e-5


cdef struct Sums:
    double log_total[TILE]
    double mean[TILE]  # of j
    double variance[TILE]
    double digamma_moment[TILE]  # the mean of j digamma(j alpha)


cdef inline void tweedie_series(
    Py_ssize_t n, const double* z, const double* peak, double log_odds, Order order, Sums* out
) noexcept nogil:
    """`peak` is near each row's largest term. A row where it is negative gets only zeros."""
    cdef double alpha = exp(-log_odds), q = 1 / (1 + alpha), highest = -1
    cdef Py_ssize_t i
    for i in range(n):
        highest = peak[i] if peak[i] > highest else highest
    cdef double last = _last_term(max(highest, 0.0), q)
    cdef bint together = last < TILE and alpha < LARGEST_ALPHA and highest < q * LARGEST_LOG_SUM
    if together and highest >= 0:
        _by_horner(n, z, <Py_ssize_t> last, alpha, order, out)
    for i in range(n):
        if peak[i] < 0:
            out.log_total[i] = out.mean[i] = out.variance[i] = out.digamma_moment[i] = 0
        elif not (together and peak[i] <= highest):
            _around_peak(z[i], peak[i], alpha, i, out)


cdef inline double _last_term(double peak, double q) noexcept nogil:
    """The terms fall as a Poisson's chances do, raised to the power 1 / q."""
    return floor(peak + sqrt(2 * NEGLIGIBLE_FALL * q * peak) + 0.5 * NEGLIGIBLE_FALL * q + 2)


cdef inline void _log_denominators(
    Py_ssize_t n, double first, double stride, double alpha, Curve* out
) noexcept nogil:
    """log(j! gamma(j alpha)) for n values of j. The slope is j digamma(j alpha)."""
    cdef double[TILE] arguments, factorials
    cdef Py_ssize_t k
    for k in range(n):
        arguments[k] = first + k * stride + 1
    simd.log_gamma(n, arguments, factorials, NULL, NULL)
    for k in range(n):
        arguments[k] = (first + k * stride) * alpha
    simd.log_gamma(n, arguments, out.value, out.slope, out.bend)
    for k in range(n):
        out.value[k] += factorials[k]
        out.slope[k] *= first + k * stride


cdef inline void _by_horner(
    Py_ssize_t n, const double* z, Py_ssize_t last, double alpha, Order order, Sums* out
) noexcept nogil:
    """For all the rows at once, from the `last` term back, each as a multiple of the one before."""
    cdef double[TILE] x, total, ratios
    cdef Curve table
    cdef double step, ratio, moment, j
    cdef Py_ssize_t i, k
    _log_denominators(last + 1, 1, 1, alpha, &table)
    for k in range(last):
        ratios[k] = table.value[k] - table.value[k + 1]
    simd.exp(last, ratios, ratios)
    simd.exp(n, z, x)
    fill(n, 0, total)
    fill(n, 0, out.mean)
    fill(n, 0, out.variance)
    fill(n, 0, out.digamma_moment)
    for k in range(last - 1, -1, -1):
        ratio, moment, j = ratios[k], table.slope[k], k + 1
        for i in range(n):
            total[i] = 1 + ratio * x[i] * total[i]
        for i in range(n * (order != VALUES)):
            step = ratio * x[i]
            out.mean[i] = j + step * out.mean[i]
            out.digamma_moment[i] = moment + step * out.digamma_moment[i]
        for i in range(n * (order >= CURVATURES)):
            out.variance[i] = j * j + ratio * x[i] * out.variance[i]
    simd.log(n, total, out.log_total)
    for i in range(n):
        out.log_total[i] += z[i] - table.value[0]
    for i in range(n * (order != VALUES)):
        step = 1 / total[i]
        out.mean[i] *= step
        out.digamma_moment[i] *= step
        out.variance[i] = out.variance[i] * step - out.mean[i] * out.mean[i]


cdef inline void _around_peak(
    double z, double peak, double alpha, Py_ssize_t i, Sums* out
) noexcept nogil:
    """For one row. A smooth peak needs only three terms in every two standard deviations."""
    if not peak < MOST_JUMPS:
        out.log_total[i] = out.mean[i] = out.variance[i] = out.digamma_moment[i] = NAN
        return
    cdef double q = 1 / (1 + alpha), total = 0, mean = 0, square = 0, moment = 0
    cdef double first = max(1.0, floor(peak - sqrt(2 * NEGLIGIBLE_FALL * q * peak) - 1))
    cdef double stride = max(1.0, floor(sqrt(q * peak) / 1.5))
    cdef double count = (_last_term(peak, q) - first) / stride + 1
    cdef Py_ssize_t k, n = <Py_ssize_t> min(<double> TILE, count)
    cdef double[TILE] terms
    cdef Curve table
    _log_denominators(n, first, stride, alpha, &table)
    for k in range(n):
        terms[k] = (first + k * stride) * z - table.value[k]
    k = min(n - 2, <Py_ssize_t> (max(peak - first, 0.0) / stride))
    cdef double top = max(terms[k], terms[k + 1])
    for k in range(n):
        terms[k] -= top
    simd.exp(n, terms, terms)
    for k in range(n):
        total += terms[k]
        mean += terms[k] * k
        square += terms[k] * k * k
        moment += terms[k] * table.slope[k]
    mean /= total
    out.log_total[i], out.mean[i] = top + log(total * stride), first + stride * mean
    out.variance[i] = stride * stride * (square / total - mean * mean)
    out.digamma_moment[i] = moment / total
