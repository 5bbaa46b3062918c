"""Distributions of location 0 and scale 1. They serve as noise, as links and as latent scales."""

from libc.math cimport M_PI, atan2, exp, log, log1p

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, SMOOTHED, VALUES, Curve, Order, log1mexp
from psomh._core.families.tail_areas cimport log_beta_tail
from psomh._core.latent.family_kernel cimport TILE
from psomh._core.latent.gamma_functions cimport digamma, log_rising

cdef double LARGEST_LOG_HAZARD = 300  # the square of its exponential is still finite
cdef double STEP = 1e-5  # for a difference in the log of the degrees of freedom


cdef class Standard:
    """Each method fills in values for `n` rows, and derivatives unless the order is `VALUES`.

    `further` is the coordinate of the distribution's own parameter, if it `has_further`.
    """

    def __cinit__(self, *arguments):
        self.arguments = arguments

    def __reduce__(self):
        return type(self), self.arguments

    cdef void log_density(
        self, Py_ssize_t n, const double* z, double further, Order order, Curve* out
    ) noexcept nogil:
        """Needed only by a distribution of noise."""

    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil:
        """log P(Z > z) where `side` is 1, and log P(Z <= z) where it is -1."""

    cdef void log_between(
        self, Py_ssize_t n, const double* lower, const double* upper, double further, Order order,
        Between* out,
    ) noexcept nogil:
        """The difference of two tails, on the side where they are small and so do not cancel."""
        cdef double[TILE] side, near, far, gap, log_share
        cdef Curve large, small
        cdef double ratio, both, to_large, to_small, large_bend, small_bend
        cdef Py_ssize_t i
        for i in range(n):
            side[i] = 1.0 if lower[i] + upper[i] > 0 else -1.0
            near[i] = lower[i] if side[i] > 0 else upper[i]
            far[i] = upper[i] if side[i] > 0 else lower[i]
        self.log_tail(n, near, side, further, order, &large)
        self.log_tail(n, far, side, further, order, &small)
        for i in range(n):
            gap[i] = small.value[i] - large.value[i]
        log1mexp(n, gap, log_share)
        for i in range(n):
            out.lower.value[i] = large.value[i] + log_share[i]
            gap[i] -= log_share[i]
        if order == VALUES:
            return
        simd.exp(n, gap, gap)
        for i in range(n):
            ratio = gap[i]  # of the smaller tail to the interval
            to_large, to_small = (1 + ratio) * large.slope[i], -ratio * small.slope[i]
            large_bend = (1 + ratio) * large.bend[i] - to_large * ratio * large.slope[i]
            small_bend = -ratio * small.bend[i] + to_small * (1 + ratio) * small.slope[i]
            both = -to_large * to_small
            out.lower.slope[i] = to_large if side[i] > 0 else to_small
            out.upper.slope[i] = to_small if side[i] > 0 else to_large
            out.lower.bend[i] = large_bend if side[i] > 0 else small_bend
            out.upper.bend[i] = small_bend if side[i] > 0 else large_bend
            out.cross[i] = both
        for i in range(n * self.has_further):
            out.lower.by_further[i] = (
                (1 + gap[i]) * large.by_further[i] - gap[i] * small.by_further[i]
            )


cdef class StandardNormal(Standard):
    cdef void log_density(
        self, Py_ssize_t n, const double* z, double further, Order order, Curve* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            out.value[i] = -0.5 * z[i] * z[i] - 0.91893853320467274178
            out.slope[i], out.bend[i] = -z[i], -1

    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil:
        cdef double[TILE] mirrored
        cdef Py_ssize_t i
        for i in range(n):
            mirrored[i] = -side[i] * z[i]
        simd.log_normal_cdf(n, mirrored, out.value, &out.slope[0] if order else NULL, out.bend)
        for i in range(n * (order != VALUES)):
            out.slope[i] *= -side[i]


cdef class StandardLogistic(Standard):
    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil:
        cdef double[TILE] mirrored
        cdef Py_ssize_t i
        for i in range(n):
            mirrored[i] = side[i] * z[i]
        simd.logistic(n, mirrored, out.value, out.slope, out.bend)
        for i in range(n):
            out.value[i], out.bend[i] = -out.value[i], -out.bend[i]
            out.slope[i] *= -side[i]


cdef class StandardExtremeValue(Standard):
    """The logarithm of an exponential variate: P(Z > z) = exp(-exp(z))."""

    cdef void log_density(
        self, Py_ssize_t n, const double* z, double further, Order order, Curve* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        simd.exp(n, z, out.bend)
        for i in range(n):
            out.value[i], out.slope[i] = z[i] - out.bend[i], 1 - out.bend[i]
            out.bend[i] = -out.bend[i]

    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil:
        cdef double[TILE] held, log_above, below, ratio
        cdef Py_ssize_t i, lower_rows = 0
        for i in range(n):
            held[i] = LARGEST_LOG_HAZARD if z[i] > LARGEST_LOG_HAZARD else z[i]
            lower_rows += side[i] < 0
        simd.exp(n, held, log_above)
        for i in range(n):
            log_above[i] = out.value[i] = out.slope[i] = out.bend[i] = -log_above[i]
        if not lower_rows:
            return
        log1mexp(n, log_above, below)
        for i in range(n):
            below[i] = held[i] if held[i] < -36 else below[i]  # 1 - exp(-h) is then h
            out.value[i] = out.value[i] if side[i] > 0 else below[i]
            ratio[i] = held[i] - below[i] + log_above[i]
        if order == VALUES:
            return
        simd.exp(n, ratio, ratio)
        for i in range(n):
            out.slope[i] = out.slope[i] if side[i] > 0 else ratio[i]
            out.bend[i] = out.bend[i] if side[i] > 0 else ratio[i] * (1 + log_above[i] - ratio[i])


cdef class StandardCauchy(Standard):
    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil:
        cdef double angle, spread
        cdef Py_ssize_t i
        for i in range(n):
            angle, spread = atan2(1, side[i] * z[i]), 1 + z[i] * z[i]
            out.value[i], out.slope[i] = angle / M_PI, -side[i] / (angle * spread)
            out.bend[i] = -out.slope[i] * (2 * z[i] / spread + out.slope[i])
        simd.log(n, out.value, out.value)


cdef class StandardStudent(Standard):
    """The further coordinate is log(df - 1)."""

    def __init__(self):
        self.has_further = True

    cdef void log_density(
        self, Py_ssize_t n, const double* z, double further, Order order, Curve* out
    ) noexcept nogil:
        cdef double df = 1 + exp(further), unit = 1 / df, q, inverse, log_sum
        cdef double constant = log_rising(df / 2, 0.5) - 0.5 * log(M_PI * df)
        cdef double by_df = 0.5 * (digamma((df + 1) / 2) - digamma(df / 2) - unit)
        cdef Py_ssize_t i
        for i in range(n):
            out.value[i] = 1 + unit * z[i] * z[i]
        simd.log(n, out.value, out.value)
        for i in range(n):
            q = unit * z[i] * z[i]
            inverse = 1 / (1 + q)
            # A large df makes q tiny, so what 1 + q lost to rounding is put back.
            log_sum = out.value[i] + (q - ((1 + q) - 1)) * inverse
            out.value[i] = constant - 0.5 * (df + 1) * log_sum
            out.slope[i] = -(1 + unit) * z[i] * inverse
            out.bend[i] = -(1 + unit) * (1 - q) * inverse * inverse
            out.by_further[i] = (df - 1) * (by_df - 0.5 * log_sum + 0.5 * (1 + unit) * q * inverse)

    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil:
        cdef double df = 1 + exp(further), more = 1 + exp(further + STEP)
        cdef double area
        cdef Py_ssize_t i
        if order != VALUES:
            self.log_density(n, z, further, order, out)
        for i in range(n):
            area = student_tail(side[i] * z[i], df)
            if order != VALUES:
                from_density(i, area, side[i], out)
                out.by_further[i] = (student_tail(side[i] * z[i], more) - area) / STEP
            out.value[i] = area


cdef double student_tail(double z, double df) noexcept nogil:
    cdef double total = df + z * z
    cdef double outer = log_beta_tail(df / 2, 0.5, df / total, z * z / total, False) - log(2.0)
    return outer if z > 0 else log1p(-exp(outer))


cdef inline void from_density(Py_ssize_t i, double area, double side, Curve* out) noexcept nogil:
    """Turn a log density's slope into the derivatives of the log tail, which is `area`."""
    cdef double slope = -side * exp(out.value[i] - area)
    out.slope[i], out.bend[i] = slope, slope * (out.slope[i] - slope)


cdef class StandardAsymmetricLaplace(Standard):
    """Zero is its `quantile`. The kink there has the curvature of a softplus of this `width`."""

    cdef double quantile, width

    def __init__(self, quantile, width):
        self.quantile, self.width = quantile, width

    cdef void log_density(
        self, Py_ssize_t n, const double* z, double further, Order order, Curve* out
    ) noexcept nogil:
        cdef double[TILE] scaled
        cdef double constant = log(self.quantile * (1 - self.quantile)), sharp = 1 / self.width
        cdef Py_ssize_t i
        if order >= CURVATURES:
            for i in range(n):
                scaled[i] = -z[i] * sharp
            simd.logistic(n, scaled, out.value, out.slope, out.bend)
            for i in range(n):
                out.value[i] = constant - self.quantile * z[i] - self.width * out.value[i]
                out.slope[i] -= self.quantile
                out.bend[i] *= -sharp
        for i in range(n * (order != SMOOTHED)):
            out.slope[i] = 1 - self.quantile if z[i] < 0 else -self.quantile
            out.value[i] = constant + z[i] * out.slope[i]

    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil:
        cdef double area
        cdef Py_ssize_t i
        self.log_density(n, z, further, VALUES, out)
        for i in range(n):
            area = out.value[i] - log(1 - self.quantile if z[i] < 0 else self.quantile)
            if (z[i] < 0) == (side[i] > 0):
                area = log1p(-exp(area))
            from_density(i, area, side[i], out)
            out.value[i] = area
