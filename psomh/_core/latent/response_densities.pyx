"""The kernel of each family and link. `FamilyKernel` explains the methods and their arguments."""

import numpy as np

from libc.math cimport M_PI, erfc, exp, expm1, fabs, log, log1p, tanh

from psomh._core cimport simd
from psomh._core.latent.family_kernel cimport TILE, Derivatives, FamilyKernel
from psomh._core.latent.gamma_functions cimport digamma, log_gamma, log_rising, trigamma


cdef enum:
    SHORTEST_RUN = 24  # for fewer rows, a product of terms would not repay its one logarithm


cdef class PoissonKernel(FamilyKernel):
    """y eta - n exp(eta). Both terms can be huge, so the value is the change from the base."""

    cdef const double[::1] mean, residual

    def _prepare(self):
        n, y = self.statistics
        with np.errstate(over="ignore"):
            mean = n * np.exp(self.base[0])
        self.mean, self.residual = mean, y - mean
        self.base_constant = y * self.base[0] - mean

    def third_derivative_ratio(self):
        return np.full(self.rows, -1.0)

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double mean, excess
        simd.exp_excess(size, shift, out.value)
        for i in range(size):
            mean, excess = self.mean[start + i], out.value[i]
            out.value[i] = self.residual[start + i] * shift[i] - mean * excess
            out.score[0][i] = self.residual[start + i] - mean * (excess + shift[i])
            out.curvature[0][0][i] = mean * (1 + (excess + shift[i]))

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef double[TILE] excess
        cdef Py_ssize_t i
        simd.exp_excess(size, shift, excess)
        for i in range(size):
            shift[i] = self.residual[start + i] * shift[i] - self.mean[start + i] * excess[i]

    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef double linear = simd.dot(size, &self.residual[start], shift)
        simd.exp_excess(size, shift, shift)
        return linear - simd.dot(size, &self.mean[start], shift)


cdef class LogitKernel(FamilyKernel):
    """y eta - n softplus(eta). Rows sorted by n let long runs share one logarithm."""

    cdef const Py_ssize_t[::1] run_end

    def _prepare(self):
        ends = np.append(np.flatnonzero(np.diff(self.statistics[0])) + 1, self.rows)
        self.run_end = np.repeat(ends, np.diff(ends, prepend=0))

    def third_derivative_ratio(self):
        return np.tanh(self.base[0] / 2)

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double[TILE] eta
        cdef Py_ssize_t i
        for i in range(size):
            eta[i] = self.eta[start + i] + shift[i]
        simd.logistic(size, eta, out.value, out.score[0], out.curvature[0][0])
        for i in range(size):
            out.value[i] = self.y[start + i] * eta[i] - self.n[start + i] * out.value[i]
            out.score[0][i] = self.y[start + i] - self.n[start + i] * out.score[0][i]
            out.curvature[0][0][i] *= self.n[start + i]

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef double[TILE] softplus
        cdef Py_ssize_t i
        for i in range(size):
            shift[i] += self.eta[start + i]
        simd.softplus(size, shift, softplus)
        for i in range(size):
            shift[i] = self.y[start + i] * shift[i] - self.n[start + i] * softplus[i]

    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef Py_ssize_t i, run
        for i in range(size):
            shift[i] += self.eta[start + i]
        cdef double result = simd.dot(size, &self.y[start], shift)
        i = 0
        while i < size:
            run = min(self.run_end[start + i] - start, size) - i
            if run < SHORTEST_RUN:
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
    out.score[0][i] += count * sign * ratio
    out.curvature[0][0][i] += count * ratio * (ratio + x)


cdef class ProbitKernel(FamilyKernel):
    """y log Phi(eta) + (n - y) log Phi(-eta)."""

    row_cost = 60.0

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double eta
        for i in range(size):
            eta = self.eta[start + i] + shift[i]
            out.value[i] = out.score[0][i] = out.curvature[0][0][i] = 0
            add_log_normal_cdf(self.y[start + i], 1, eta, i, out)
            add_log_normal_cdf(self.n[start + i] - self.y[start + i], -1, eta, i, out)


cdef class CloglogKernel(FamilyKernel):
    """y log(1 - exp(-h)) - (n - y) h, with the hazard h = exp(eta)."""

    row_cost = 60.0

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double eta, hazard, chance, ratio, y
        for i in range(size):
            eta, y = self.eta[start + i] + shift[i], self.y[start + i]
            hazard = exp(690 if eta > 690 else eta)  # so that its multiples stay finite
            out.curvature[0][0][i] = (self.n[start + i] - y) * hazard
            out.value[i] = out.score[0][i] = -out.curvature[0][0][i]
            if y > 0 and eta < -36:  # 1 - exp(-h) is h, to rounding
                out.value[i] += y * eta
                out.score[0][i] += y
            elif y > 0:
                chance = -expm1(-hazard)
                ratio = exp(eta - hazard) / chance
                out.value[i] += y * log(chance)
                out.score[0][i] += y * ratio
                out.curvature[0][0][i] += y * ratio * (ratio + hazard - 1)


cdef class NegativeBinomialKernel(FamilyKernel):
    """-y softplus(-t) - n r softplus(t), with the shape r and t = eta - log r."""

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double[TILE] folded
        cdef double log_shape = parameters[0], shape = exp(log_shape), slope = 0
        cdef double t, y, r, above, small
        cdef Py_ssize_t i
        for i in range(size):  # at -|t| neither tail cancels, however large y or r is
            folded[i] = -fabs(self.eta[start + i] + shift[i] - log_shape)
        simd.logistic(size, folded, out.value, out.score[0], out.curvature[0][0])
        for i in range(size):
            t = self.eta[start + i] + shift[i] - log_shape
            y, r, small = self.y[start + i], shape * self.n[start + i], out.score[0][i]
            above = out.value[i] + max(t, 0.0)
            out.value[i] = -y * (out.value[i] + max(-t, 0.0)) - r * above
            out.score[0][i] = (y + r) * small - r if t > 0 else y - (y + r) * small
            out.curvature[0][0][i] *= y + r
            slope -= out.score[0][i] + r * above
        out.slope[0] = slope

    cdef double parameter_term(
        self, double y, const double* parameters, double* slope
    ) noexcept nogil:
        cdef double shape = exp(parameters[0])
        slope[0] = shape * (digamma(y + shape) - digamma(shape))
        if y > max(shape, 10.0):
            return log_rising(y + 1, shape - 1) - log_gamma(shape)
        return log_rising(shape, y) - log_gamma(y + 1)


cdef class GaussianKernel(FamilyKernel):
    """-n (mean of y - eta)^2 / (2 sd^2). The parameter is log sd."""

    cdef const double[::1] residual

    def _prepare(self):
        self.residual = self.statistics[1] / self.statistics[0] - self.base[0]

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double[TILE] residual
        cdef double precision = exp(-2 * parameters[0])
        cdef Py_ssize_t i
        for i in range(size):
            residual[i] = self.residual[start + i] - shift[i]
            out.curvature[0][0][i] = precision * self.n[start + i]
            out.score[0][i] = out.curvature[0][0][i] * residual[i]
            out.value[i] = -0.5 * out.score[0][i] * residual[i]
        out.slope[0] = simd.dot(size, out.score[0], residual)

    cdef double parameter_term(
        self, double within, const double* parameters, double* slope
    ) noexcept nogil:
        """`within` is the mean square about the means of pooled rows."""
        slope[0] = within * exp(-2 * parameters[0]) - 1
        return -parameters[0] - 0.5 * (slope[0] + 1)


cdef class GammaKernel(FamilyKernel):
    """-shape (n eta + y exp(-eta)). The parameter is log shape."""

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double shape = exp(parameters[0]), slope = 0
        cdef Py_ssize_t i
        for i in range(size):
            out.value[i] = -self.eta[start + i] - shift[i]
        simd.exp(size, out.value, out.curvature[0][0])
        for i in range(size):
            out.curvature[0][0][i] *= shape * self.y[start + i]
            out.score[0][i] = out.curvature[0][0][i] - shape * self.n[start + i]
            out.value[i] = shape * self.n[start + i] * out.value[i] - out.curvature[0][0][i]
            slope += out.value[i]
        out.slope[0] = slope

    cdef double parameter_term(
        self, double log_y, const double* parameters, double* slope
    ) noexcept nogil:
        cdef double log_shape = parameters[0], shape = exp(log_shape)
        slope[0] = shape * (log_shape + 1 - digamma(shape) + log_y)
        return shape * log_shape - log_gamma(shape) + (shape - 1) * log_y


cdef class BetaKernel(FamilyKernel):
    """Beta(a, b) with a + b = shape and a / b = exp(eta). Statistics: n, log y, log(1 - y)."""

    row_cost = 60.0

    cdef const double[::1] rest

    def _prepare(self):
        self.rest = self.statistics[2]

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double odds, a, b, n, by_a, by_b, spread, shape = exp(parameters[0])
        cdef Py_ssize_t i, row
        out.slope[0] = 0
        for i in range(size):
            row = start + i
            odds, n = exp(self.eta[row] + shift[i]), self.n[row]
            a, b = shape / (1 + 1 / odds), shape / (1 + odds)
            by_a, by_b = self.y[row] - n * digamma(a), self.rest[row] - n * digamma(b)
            spread = a * b / shape  # the derivative of a in eta
            out.value[i] = a * self.y[row] + b * self.rest[row] - n * (log_gamma(a) + log_gamma(b))
            out.score[0][i] = spread * (by_a - by_b)
            out.curvature[0][0][i] = n * spread * spread * (trigamma(a) + trigamma(b))
            out.curvature[0][0][i] -= out.score[0][i] * (b - a) / shape
            out.slope[0] += a * by_a + b * by_b

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """Fisher's information, which leaves out the part that involves the response."""
        cdef Py_ssize_t i
        for i in range(size):
            out.curvature[0][0][i] -= out.score[0][i] * tanh((self.eta[start + i] + shift[i]) / 2)

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef double odds, a, b, shape = exp(parameters[0])
        cdef Py_ssize_t i, row
        for i in range(size):
            row = start + i
            odds = exp(self.eta[row] + shift[i])
            a, b = shape / (1 + 1 / odds), shape / (1 + odds)
            shift[i] = (
                a * self.y[row] + b * self.rest[row] - self.n[row] * (log_gamma(a) + log_gamma(b))
            )

    cdef double parameter_term(
        self, double statistic, const double* parameters, double* slope
    ) noexcept nogil:
        cdef double shape = exp(parameters[0])
        slope[0] = shape * digamma(shape)
        return log_gamma(shape)


cdef class StudentKernel(FamilyKernel):
    """-n (df + 1) log(1 + q) / 2, with q = (y - eta)^2 / (df scale^2).

    The parameters are log scale and log(df - 1).
    """

    row_cost = 4.0

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double df = 1 + exp(parameters[1]), unit = exp(-2 * parameters[0]) / df
        cdef double residual, q, weight, squares = 0, total = 0
        cdef Py_ssize_t i
        for i in range(size):
            out.value[i] = shift[i]
        self.values(start, size, out.value, parameters)
        for i in range(size):
            residual = self.y[start + i] - self.eta[start + i] - shift[i]
            q = unit * residual * residual
            weight = self.n[start + i] * (df + 1) / (1 + q)
            out.score[0][i] = weight * unit * residual
            out.curvature[0][0][i] = weight * unit * (1 - q) / (1 + q)
            squares += weight * q
            total += out.value[i]
        out.slope[0] = squares
        out.slope[1] = (df - 1) * (total / (df + 1) + squares / (2 * df))

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """A row in the tails has a negative curvature, and is given none."""
        cdef Py_ssize_t i
        for i in range(size):
            out.curvature[0][0][i] = max(out.curvature[0][0][i], 0.0)

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef double df = 1 + exp(parameters[1]), unit = exp(-2 * parameters[0]) / df
        cdef double[TILE] logs
        cdef double residual, lost
        cdef Py_ssize_t i
        for i in range(size):
            residual = self.y[start + i] - self.eta[start + i] - shift[i]
            shift[i] = unit * residual * residual
            logs[i] = 1 + shift[i]
        simd.log(size, logs, logs)
        for i in range(size):
            # A large df makes q tiny, so what 1 + q lost to rounding is put back.
            lost = (shift[i] - ((1 + shift[i]) - 1)) / (1 + shift[i])
            shift[i] = -0.5 * (df + 1) * self.n[start + i] * (logs[i] + lost)

    cdef double parameter_term(
        self, double statistic, const double* parameters, double* slope
    ) noexcept nogil:
        cdef double df = 1 + exp(parameters[1])
        slope[0] = -1
        slope[1] = 0.5 * (df - 1) * (digamma((df + 1) / 2) - digamma(df / 2) - 1 / df)
        return log_rising(df / 2, 0.5) - 0.5 * log(M_PI * df) - parameters[0]
