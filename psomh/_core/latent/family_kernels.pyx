"""Log likelihoods of pooled rows, as functions of the linear predictor. Link and loss are fused."""

import numpy as np

from libc.math cimport erfc, exp, expm1, fabs, log, log1p
from libc.string cimport memcpy

from psomh._core cimport simd
from psomh._core.latent.gamma_functions cimport digamma, log_gamma, log_rising, trigamma


cdef class Family:
    """Rows whose linear predictor is `base` plus a shift.

    `statistics` has a row for the total weight n, one for the weighted sum y of the responses,
    and any more that the family needs. `phi` is the logarithm of the family's own parameter.
    A row's log likelihood is its value, plus its `level` (a constant kept apart so that it adds
    no rounding), plus a `free` term that does not involve the predictor.
    """

    def __init__(self, statistics, base):
        self.statistics = np.ascontiguousarray(statistics, dtype=np.float64)
        self.base = np.ascontiguousarray(base, dtype=np.float64)
        self.rows = len(self.base)
        if self.statistics.shape[1] != self.rows:
            raise ValueError("statistics and base must have the same rows")
        self.n, self.y, self.eta = self.statistics[0], self.statistics[1], self.base
        self.level = np.broadcast_to(0.0, self.rows)
        self._prepare()

    def _prepare(self):
        """Compute whatever depends only on the statistics and the base."""

    def __reduce__(self):
        return type(self), (self.statistics, self.base)

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        """Values and derivatives of `size` rows from `start`."""

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil:
        """Overwrite each shift with the row's value."""
        cdef Derivatives out
        self.derive(start, size, shift, phi, &out)
        memcpy(shift, out.value, size * sizeof(double))

    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil:
        """The sum of the values. `shift` is destroyed."""
        cdef double result = 0
        cdef Py_ssize_t i
        self.values(start, size, shift, phi)
        for i in range(size):
            result += shift[i]
        return result

    cdef double free(self, double statistic, double phi, double* slope) noexcept nogil:
        """The free term of one observation, and its derivative in phi."""
        slope[0] = 0
        return 0

    def average(self, const double[::1] sd, const double[::1] nodes, const double[::1] masses,
                double phi):
        """Each row's value, score and weight, averaged over the shifts `sd * nodes`."""
        if sd.shape[0] != self.rows or nodes.shape[0] != masses.shape[0]:
            raise ValueError("sd must match the rows, and nodes the masses")
        result = np.zeros((3, self.rows))
        cdef double[:, ::1] sums = result
        cdef double[TILE] shift
        cdef Derivatives out
        cdef Py_ssize_t i, k, size, start
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                size = min(<Py_ssize_t> TILE, self.rows - start)
                for k in range(nodes.shape[0]):
                    for i in range(size):
                        shift[i] = sd[start + i] * nodes[k]
                    self.derive(start, size, shift, phi, &out)
                    for i in range(size):
                        sums[0, start + i] += masses[k] * out.value[i]
                        sums[1, start + i] += masses[k] * out.score[i]
                        sums[2, start + i] += masses[k] * out.weight[i]
        return result

    def at_base(self, double phi):
        """Each row's value, score and weight, with no shift."""
        return self.average(self.base, np.zeros(1), np.ones(1), phi)

    def pointwise(self, double[:, ::1] shifts, const double[::1] phi, const double[::1] statistic):
        """Overwrite shifts, (draw, row), with each row's value plus its free term."""
        if (shifts.shape[0], shifts.shape[1]) != (phi.shape[0], statistic.shape[0]) or (
            statistic.shape[0] != self.rows
        ):
            raise ValueError("shifts must have a row per phi and a column per observation")
        cdef Py_ssize_t draw, i, start
        cdef double slope
        with nogil:
            for draw in range(shifts.shape[0]):
                for start from 0 <= start < self.rows by TILE:
                    i = min(<Py_ssize_t> TILE, self.rows - start)
                    self.values(start, i, &shifts[draw, start], phi[draw])
                for i in range(self.rows):
                    shifts[draw, i] += self.free(statistic[i], phi[draw], &slope)


cdef class Poisson(Family):
    """y eta - n exp(eta), less its value at the base: both terms can be huge, their change not."""

    cdef const double[::1] mean, residual

    def _prepare(self):
        n, y = self.statistics
        with np.errstate(over="ignore"):
            mean = n * np.exp(self.base)
        self.mean, self.residual, self.level = mean, y - mean, y * self.base - mean

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double mean, excess
        simd.exp_excess(size, shift, out.value)
        for i in range(size):
            mean, excess = self.mean[start + i], out.value[i]
            out.value[i] = self.residual[start + i] * shift[i] - mean * excess
            out.score[i] = self.residual[start + i] - mean * (excess + shift[i])
            out.weight[i] = mean * (1 + (excess + shift[i]))
        out.slope = 0

    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil:
        cdef double linear = simd.dot(size, &self.residual[start], shift)
        simd.exp_excess(size, shift, shift)
        return linear - simd.dot(size, &self.mean[start], shift)


cdef class Logit(Family):
    """y eta - n softplus(eta). Rows sorted by n let long runs share one logarithm."""

    cdef const Py_ssize_t[::1] run_end

    def _prepare(self):
        ends = np.append(np.flatnonzero(np.diff(self.statistics[0])) + 1, self.rows)
        self.run_end = np.repeat(ends, np.diff(ends, prepend=0))

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef double[TILE] eta
        cdef Py_ssize_t i
        for i in range(size):
            eta[i] = self.eta[start + i] + shift[i]
        simd.logistic(size, eta, out.value, out.score, out.weight)
        for i in range(size):
            out.value[i] = self.y[start + i] * eta[i] - self.n[start + i] * out.value[i]
            out.score[i] = self.y[start + i] - self.n[start + i] * out.score[i]
            out.weight[i] *= self.n[start + i]
        out.slope = 0

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil:
        cdef double[TILE] softplus
        cdef Py_ssize_t i
        for i in range(size):
            shift[i] += self.eta[start + i]
        simd.softplus(size, shift, softplus)
        for i in range(size):
            shift[i] = self.y[start + i] * shift[i] - self.n[start + i] * softplus[i]

    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil:
        cdef Py_ssize_t i, run
        for i in range(size):
            shift[i] += self.eta[start + i]
        cdef double result = simd.dot(size, &self.y[start], shift)
        i = 0
        while i < size:
            run = min(self.run_end[start + i] - start, size) - i
            if run < 24:  # a product would not repay its logarithm
                break
            result -= self.n[start + i] * simd.softplus_sum(run, shift + i)
            i += run
        if i < size:
            simd.softplus(size - i, shift + i, shift + i)
            result -= simd.dot(size - i, &self.n[start + i], shift + i)
        return result


cdef inline void add_log_normal_cdf(
    double count, double sign, double eta, Py_ssize_t i, Derivatives* out
) noexcept nogil:
    """Add count * log Phi(sign * eta), and its derivatives, to row i."""
    cdef double value, ratio, tail, t, x = sign * eta
    cdef double log_density = -0.5 * x * x - 0.91893853320467274178
    if count == 0:
        return
    if x < -35:  # erfc underflows: use the asymptotic series for Phi / phi
        t = 1 / (x * x)
        ratio = -x / (1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t * (1 - 9 * t)))))
        value = log_density - log(ratio)
    else:
        tail = 0.5 * erfc(fabs(x) * 0.70710678118654752440)
        value = log(tail) if x < 0 else log1p(-tail)
        ratio = exp(log_density - value)
    out.value[i] += count * value
    out.score[i] += count * sign * ratio
    out.weight[i] += count * ratio * (ratio + x)


cdef class Probit(Family):
    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double eta
        for i in range(size):
            eta = self.eta[start + i] + shift[i]
            out.value[i] = out.score[i] = out.weight[i] = 0
            add_log_normal_cdf(self.y[start + i], 1, eta, i, out)
            add_log_normal_cdf(self.n[start + i] - self.y[start + i], -1, eta, i, out)
        out.slope = 0


cdef class Cloglog(Family):
    """y log(1 - exp(-h)) - (n - y) h, with the hazard h = exp(eta)."""

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double eta, hazard, chance, ratio, y
        for i in range(size):
            eta, y = self.eta[start + i] + shift[i], self.y[start + i]
            hazard = exp(690 if eta > 690 else eta)
            out.weight[i] = (self.n[start + i] - y) * hazard
            out.value[i] = out.score[i] = -out.weight[i]
            if y > 0 and eta < -36:
                out.value[i] += y * eta
                out.score[i] += y
            elif y > 0:
                chance = -expm1(-hazard)
                ratio = exp(eta - hazard) / chance
                out.value[i] += y * log(chance)
                out.score[i] += y * ratio
                out.weight[i] += y * ratio * (ratio + hazard - 1)
        out.slope = 0


cdef class NegativeBinomial(Family):
    """-y softplus(-t) - n r softplus(t), with the shape r = exp(phi) and t = eta - phi."""

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef double[TILE] folded
        cdef double t, y, r, above, small, shape = exp(phi), slope = 0
        cdef Py_ssize_t i
        for i in range(size):  # at -|t| neither tail cancels, however large y or r is
            folded[i] = -fabs(self.eta[start + i] + shift[i] - phi)
        simd.logistic(size, folded, out.value, out.score, out.weight)
        for i in range(size):
            t = self.eta[start + i] + shift[i] - phi
            y, r, small = self.y[start + i], shape * self.n[start + i], out.score[i]
            above = out.value[i] + max(t, 0.0)
            out.value[i] = -y * (out.value[i] + max(-t, 0.0)) - r * above
            out.score[i] = (y + r) * small - r if t > 0 else y - (y + r) * small
            out.weight[i] *= y + r
            slope -= out.score[i] + r * above
        out.slope = slope

    cdef double free(self, double y, double phi, double* slope) noexcept nogil:
        cdef double shape = exp(phi)
        slope[0] = shape * (digamma(y + shape) - digamma(shape))
        if y > max(shape, 10.0):
            return log_rising(y + 1, shape - 1) - log_gamma(shape)
        return log_rising(shape, y) - log_gamma(y + 1)


cdef class Gaussian(Family):
    """-n (mean of y - eta)^2 / (2 sd^2), with sd = exp(phi)."""

    cdef const double[::1] residual

    def _prepare(self):
        self.residual = self.statistics[1] / self.statistics[0] - self.base

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef double[TILE] residual
        cdef double precision = exp(-2 * phi)
        cdef Py_ssize_t i
        for i in range(size):
            residual[i] = self.residual[start + i] - shift[i]
            out.weight[i] = precision * self.n[start + i]
            out.score[i] = out.weight[i] * residual[i]
            out.value[i] = -0.5 * out.score[i] * residual[i]
        out.slope = simd.dot(size, out.score, residual)

    cdef double free(self, double within, double phi, double* slope) noexcept nogil:
        """`within` is the mean square about the means of pooled rows."""
        slope[0] = within * exp(-2 * phi) - 1
        return -phi - 0.5 * (slope[0] + 1)


cdef class Gamma(Family):
    """-shape (n eta + y exp(-eta)), with shape = exp(phi)."""

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef double shape = exp(phi), slope = 0
        cdef Py_ssize_t i
        for i in range(size):
            out.value[i] = -self.eta[start + i] - shift[i]
        simd.exp(size, out.value, out.weight)
        for i in range(size):
            out.weight[i] *= shape * self.y[start + i]
            out.score[i] = out.weight[i] - shape * self.n[start + i]
            out.value[i] = shape * self.n[start + i] * out.value[i] - out.weight[i]
            slope += out.value[i]
        out.slope = slope

    cdef double free(self, double log_y, double phi, double* slope) noexcept nogil:
        cdef double shape = exp(phi)
        slope[0] = shape * (phi + 1 - digamma(shape) + log_y)
        return shape * phi - log_gamma(shape) + (shape - 1) * log_y


cdef class Beta(Family):
    """Beta(a, b) with a + b = exp(phi) and a / b = exp(eta). Statistics: log y and log(1 - y)."""

    cdef const double[::1] rest

    def _prepare(self):
        self.rest = self.statistics[2]

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil:
        cdef double odds, a, b, n, by_a, by_b, spread, shape = exp(phi)
        cdef Py_ssize_t i, row
        out.slope = 0
        for i in range(size):
            row = start + i
            odds, n = exp(self.eta[row] + shift[i]), self.n[row]
            a, b = shape / (1 + 1 / odds), shape / (1 + odds)
            by_a, by_b = self.y[row] - n * digamma(a), self.rest[row] - n * digamma(b)
            spread = a * b / shape  # the derivative of a in eta
            out.value[i] = a * self.y[row] + b * self.rest[row] - n * (log_gamma(a) + log_gamma(b))
            out.score[i] = spread * (by_a - by_b)
            out.weight[i] = (
                n * spread * spread * (trigamma(a) + trigamma(b)) - out.score[i] * (b - a) / shape
            )
            out.slope += a * by_a + b * by_b

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil:
        cdef double odds, a, b, shape = exp(phi)
        cdef Py_ssize_t i, row
        for i in range(size):
            row = start + i
            odds = exp(self.eta[row] + shift[i])
            a, b = shape / (1 + 1 / odds), shape / (1 + odds)
            shift[i] = (
                a * self.y[row] + b * self.rest[row] - self.n[row] * (log_gamma(a) + log_gamma(b))
            )

    cdef double free(self, double statistic, double phi, double* slope) noexcept nogil:
        slope[0] = exp(phi) * digamma(exp(phi))
        return log_gamma(exp(phi))
