"""The densities of counts and amounts. In each, a is the log of the mean."""

from libc.math cimport NAN, exp, floor, log, log1p, sqrt

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, GRADIENTS, VALUES, Curve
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
from psomh._core.latent.family_kernel cimport TILE

cdef double[TILE] ZEROS, COUNTING
for _count in range(TILE):
    ZEROS[_count], COUNTING[_count] = 0, _count

cdef double NEGLIGIBLE_FALL = 34  # in the log of a term of Tweedie's series, from its largest
cdef double MOST_JUMPS = 1e11  # beyond this many, rounding in those logs passes 0.001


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


cdef struct Series:  # of Tweedie's terms, as a distribution of the number of jumps j
    double log_total, mean, variance
    double digamma_moment  # the mean of j digamma(j alpha)


cdef class TweedieDensity(RowDensity):
    """A Poisson number of gamma jumps, with variance exp(b) mean^p in units of exp(`log_unit`).

    c is the log odds of p - 1, and `extra` is log y where y is not zero. The density there is that
    of log y. The series is that of Dunn and Smyth (2005).
    """

    cdef double log_unit

    def __init__(self, log_unit):
        self.log_unit, self.has_dispersion, self.has_further = log_unit, True, True

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef double q = 1 / (1 + exp(-rows.c)), rest = 1 / (1 + exp(rows.c)), alpha = exp(-rows.c)
        cdef double log_q = -log1p(alpha), log_rest = -log1p(1 / alpha), a, spread, z
        cdef double[TILE] rate, ratio, peak
        cdef Curve table
        cdef Series series
        cdef double highest = 0
        cdef Py_ssize_t i, n = rows.size, tabled = 0
        for i in range(n):
            a, spread = rows.a[i] - self.log_unit, rows.extra[i] - self.log_unit
            rate[i] = rest * a - rows.b[i] - log_rest
            ratio[i] = spread - rows.b[i] - log_q - q * a
            peak[i] = rest * spread - rows.b[i] - log_rest
        simd.exp(n, rate, rate)
        simd.exp(n, ratio, ratio)
        simd.exp(n, peak, peak)
        if rows.y != NULL:
            for i in range(n):
                highest = peak[i] if rows.y[i] > 0 and peak[i] > highest else highest
            tabled = <Py_ssize_t> min(<double> TILE, last_term(highest, q))
            log_denominators(tabled, 1, 1, alpha, &table)
        for i in range(n):
            a, spread = rows.a[i] - self.log_unit, rows.extra[i] - self.log_unit - rows.b[i] - log_q
            if rows.y != NULL and rows.y[i] > 0:
                z = alpha * spread - rows.b[i] - log_rest
                series = tweedie_series(z, peak[i], q, alpha, &table, tabled)
            else:
                ratio[i], series = 0, Series(0, 0, 0, 0)
            out.of[VALUE][i] = series.log_total - rate[i] - ratio[i]
            if rows.order == VALUES:
                continue
            out.of[A][i] = q * ratio[i] - rest * rate[i]
            out.of[B][i] = rate[i] + ratio[i] - series.mean / q
            out.of[C][i] = (
                (rate[i] + ratio[i]) * a * q * rest - q * rate[i] + rest * ratio[i]
                + series.mean * (q - alpha * (spread + rest)) + alpha * series.digamma_moment
            )
            out.of[AA][i] = -rest * rest * rate[i] - q * q * ratio[i]
            out.of[AB][i] = -out.of[A][i]
            out.of[BB][i] = series.variance / (q * q) - rate[i] - ratio[i]


cdef inline double last_term(double peak, double q) noexcept nogil:
    """The terms fall as a Poisson's chances do, raised to the power 1 / q."""
    return floor(peak + sqrt(2 * NEGLIGIBLE_FALL * q * peak) + 0.5 * NEGLIGIBLE_FALL * q + 2)


cdef void log_denominators(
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


cdef Series tweedie_series(
    double z, double peak, double q, double alpha, const Curve* table, Py_ssize_t tabled
) noexcept nogil:
    """The sum over j of exp(j z) / (j! gamma(j alpha)), whose largest term is near `peak`."""
    if not peak < MOST_JUMPS:
        return Series(NAN, 0, 0, 0)
    cdef double first = max(1.0, floor(peak - sqrt(2 * NEGLIGIBLE_FALL * q * peak) - 1))
    cdef double last = last_term(peak, q), stride = 1, top, total, mean, square, moment
    cdef Py_ssize_t k, start = 0
    cdef double[TILE] terms
    cdef Curve own
    if last <= tabled:
        start = <Py_ssize_t> first - 1
    else:  # a smooth peak needs only three terms in every two standard deviations
        stride, table = max(1.0, floor(sqrt(q * peak) / 1.5)), &own
    cdef Py_ssize_t n = min(<Py_ssize_t> TILE, <Py_ssize_t> ((last - first) / stride) + 1)
    if table == &own:
        log_denominators(n, first, stride, alpha, &own)
    for k in range(n):
        terms[k] = (first + COUNTING[k] * stride) * z - table.value[start + k]
    k = min(n - 2, <Py_ssize_t> (max(peak - first, 0.0) / stride))
    top = max(terms[k], terms[k + 1])
    for k in range(n):
        terms[k] -= top
    simd.exp(n, terms, terms)
    total = mean = square = moment = 0
    for k in range(n):
        total += terms[k]
        mean += terms[k] * COUNTING[k]
        square += terms[k] * COUNTING[k] * COUNTING[k]
        moment += terms[k] * table.slope[start + k]
    mean /= total
    return Series(
        top + log(total * stride), first + stride * mean,
        stride * stride * (square / total - mean * mean), moment / total,
    )
