"""The densities of counts and amounts. In each, a is the log of the mean."""

from libc.math cimport exp, log1p

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, GRADIENTS, Curve
from psomh._core.families.row_density cimport (
    AA,
    AB,
    BB,
    VALUE,
    A,
    B,
    C,
    Inputs,
    Jet,
    RowDensity,
    exponentiate_b,
)
from psomh._core.families.tail_areas cimport log_beta_tail, log_gamma_tail
from psomh._core.families.tweedie_series cimport Sums, tweedie_series
from psomh._core.latent.family_kernel cimport TILE

cdef double[TILE] ZEROS, COUNTING
for _count in range(TILE):
    ZEROS[_count], COUNTING[_count] = 0, _count


cdef class PoissonDensity(RowDensity):
    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef const double* y = rows.y if rows.y != NULL else &ZEROS[0]
        cdef double* mean = out.of[AA]
        cdef Py_ssize_t i
        simd.exp(rows.size, rows.a, mean)
        for i in range(rows.size):
            out.of[VALUE][i], out.of[A][i] = y[i] * rows.a[i] - mean[i], y[i] - mean[i]
            mean[i] = -mean[i]

    cdef double log_tail(
        self, double y, double extra, double a, double b, bint upper
    ) noexcept nogil:
        return log_gamma_tail(y + 1, exp(a), not upper)


cdef class NegativeBinomialDensity(RowDensity):
    """b is the log of the shape."""

    def __init__(self):
        self.has_dispersion = True

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef const double* y = rows.y if rows.y != NULL else &ZEROS[0]
        cdef double[TILE] shape, log_odds
        cdef Curve rising, odds
        cdef double r
        cdef Py_ssize_t i, n = rows.size
        exponentiate_b(rows, 1, shape)
        rising_factorials(rows, y, shape, &rising)
        for i in range(n):
            log_odds[i] = rows.a[i] - rows.b[i]
        simd.logistic(n, log_odds, odds.value, odds.slope, odds.bend)
        for i in range(n):
            out.of[VALUE][i] = (
                rising.value[i] + y[i] * (log_odds[i] - odds.value[i]) - shape[i] * odds.value[i]
            )
        for i in range(n * (rows.order >= GRADIENTS)):
            out.of[A][i] = y[i] - (y[i] + shape[i]) * odds.slope[i]
            out.of[B][i] = shape[i] * (rising.slope[i] - odds.value[i]) - out.of[A][i]
        for i in range(n * (rows.order >= CURVATURES)):
            r = shape[i]
            out.of[AA][i] = -(y[i] + r) * odds.bend[i]
            out.of[AB][i] = -out.of[AA][i] - r * odds.slope[i]
            out.of[BB][i] = out.of[AA][i] + r * (
                rising.slope[i] + r * rising.bend[i] - odds.value[i] + 2 * odds.slope[i]
            )

    cdef double log_tail(
        self, double y, double extra, double a, double b, bint upper
    ) noexcept nogil:
        return log_beta_tail(exp(b), y + 1, 1 / (1 + exp(a - b)), 1 / (1 + exp(b - a)), upper)


cdef void rising_factorials(
    const Inputs* rows, const double* y, const double* shape, Curve* out
) noexcept nogil:
    """log gamma(shape + y) - log gamma(shape). With one shape, small counts are looked up."""
    cdef double largest = 0
    cdef Curve table
    cdef Py_ssize_t i, count
    for i in range(rows.size):
        largest = y[i] if y[i] > largest else largest
    if largest > 0 and (not rows.same_b or 2 * largest >= rows.size):
        simd.log_rising(
            rows.size, shape, y, out.value, &out.slope[0] if rows.order else NULL, out.bend
        )
        return
    simd.log_rising(
        <Py_ssize_t> largest + 1, shape, COUNTING, table.value, table.slope, table.bend
    )
    table.value[0] = table.slope[0] = table.bend[0] = 0
    for i in range(rows.size):
        count = <Py_ssize_t> y[i]
        out.value[i], out.slope[i] = table.value[count], table.slope[count]
        out.bend[i] = table.bend[count]


cdef class LinearNegativeBinomialDensity(NegativeBinomialDensity):
    """The variance is the mean times 1 + exp(b), so the log of the shape is a - b."""

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef double[TILE] log_shape
        cdef Inputs inner = rows[0]
        cdef Py_ssize_t i
        for i in range(rows.size):
            log_shape[i] = rows.a[i] - rows.b[i]
        inner.b, inner.same_b = log_shape, False
        NegativeBinomialDensity.log_density(self, &inner, out)
        for i in range(rows.size * (rows.order >= GRADIENTS)):
            out.of[A][i] += out.of[B][i]
            out.of[B][i] = -out.of[B][i]
        for i in range(rows.size * (rows.order >= CURVATURES)):
            out.of[AA][i] += 2 * out.of[AB][i] + out.of[BB][i]
            out.of[AB][i] = -out.of[AB][i] - out.of[BB][i]

    cdef double log_tail(
        self, double y, double extra, double a, double b, bint upper
    ) noexcept nogil:
        return NegativeBinomialDensity.log_tail(self, y, extra, a, a - b, upper)


cdef class GammaDensity(RowDensity):
    """y is the log of the response, whose density this is. b is the log of the shape."""

    def __init__(self):
        self.has_dispersion = True

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef double[TILE] shape, log_ratio, excess
        cdef Curve gamma
        cdef Py_ssize_t i, at, n = rows.size, step = not rows.same_b
        exponentiate_b(rows, 1, shape)
        simd.log_gamma(n if step else 1, shape, gamma.value, gamma.slope, gamma.bend)
        for i in range(n):
            log_ratio[i] = rows.y[i] - rows.a[i]
        simd.exp_excess(n, log_ratio, excess)
        for i in range(n):
            out.of[VALUE][i] = shape[i] * (rows.b[i] - 1 - excess[i]) - gamma.value[i * step]
        for i in range(n * (rows.order >= GRADIENTS)):
            at = i * step
            out.of[A][i] = out.of[AB][i] = shape[i] * (excess[i] + log_ratio[i])
            out.of[AA][i] = -shape[i] - out.of[A][i]
            out.of[B][i] = shape[i] * (rows.b[i] - gamma.slope[at] - excess[i])
            out.of[BB][i] = out.of[B][i] + shape[i] * (1 - shape[i] * gamma.bend[at])

    cdef double log_tail(
        self, double y, double extra, double a, double b, bint upper
    ) noexcept nogil:
        return log_gamma_tail(exp(b), exp(b + y - a), upper)


cdef class TweedieDensity(RowDensity):
    """A Poisson number of gamma jumps, with variance exp(b) mean^p in units of exp(`log_unit`).

    c is the log odds of p - 1, and `extra` is log y where y is not zero. The density there is that
    of log y.
    """

    cdef double log_unit

    def __init__(self, log_unit):
        self.log_unit, self.has_dispersion, self.has_further = log_unit, True, True

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef double q = 1 / (1 + exp(-rows.c)), rest = 1 / (1 + exp(rows.c)), alpha = exp(-rows.c)
        cdef double log_q = -log1p(alpha), log_rest = -log1p(1 / alpha), a
        cdef const double* y = rows.y if rows.y != NULL else &ZEROS[0]
        cdef double[TILE] rate, ratio, peak, z, spread
        cdef Sums sums
        cdef Py_ssize_t i, n = rows.size
        for i in range(n):
            a = rows.a[i] - self.log_unit
            spread[i] = rows.extra[i] - self.log_unit - rows.b[i] - log_q
            rate[i], ratio[i] = rest * a - rows.b[i] - log_rest, spread[i] - q * a
            z[i] = alpha * spread[i] - rows.b[i] - log_rest
            peak[i] = q * z[i] + rest * rows.c
        simd.exp(n, rate, rate)
        simd.exp(n, ratio, ratio)
        simd.exp(n, peak, peak)
        for i in range(n):
            ratio[i], peak[i] = ratio[i] if y[i] > 0 else 0, peak[i] if y[i] > 0 else -1
        tweedie_series(n, z, peak, rows.c, rows.order, &sums)
        for i in range(n):
            out.of[VALUE][i] = sums.log_total[i] - rate[i] - ratio[i]
        for i in range(n * (rows.order >= GRADIENTS)):
            a = rows.a[i] - self.log_unit
            out.of[A][i] = q * ratio[i] - rest * rate[i]
            out.of[B][i] = rate[i] + ratio[i] - sums.mean[i] / q
            out.of[C][i] = (
                (rate[i] + ratio[i]) * a * q * rest - q * rate[i] + rest * ratio[i]
                + sums.mean[i] * (q - alpha * (spread[i] + rest)) + alpha * sums.digamma_moment[i]
            )
        for i in range(n * (rows.order >= CURVATURES)):
            out.of[AA][i] = -rest * rest * rate[i] - q * q * ratio[i]
            out.of[AB][i] = -out.of[A][i]
            out.of[BB][i] = sums.variance[i] / (q * q) - rate[i] - ratio[i]
