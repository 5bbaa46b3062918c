"""The quick kernels of the commonest families and links. `FamilyKernel` explains the methods."""

import numpy as np

from libc.math cimport M_PI, exp, fabs, log

from psomh._core cimport simd
from psomh._core.latent.clipped_curvature cimport clip_curvature
from psomh._core.latent.family_kernel cimport TILE, Derivatives, FamilyKernel
from psomh._core.latent.gamma_functions cimport digamma, log_gamma, log_rising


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

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef const double* n = &self.n[start]
        cdef const double* y = &self.y[start]
        cdef const double* eta = &self.eta[start]
        cdef double[TILE] small
        cdef double log_shape = parameters[0], shape = exp(log_shape), t
        cdef Py_ssize_t i
        for i in range(size):
            shift[i] = eta[i] + shift[i] - log_shape
            small[i] = -fabs(shift[i])
        simd.softplus(size, small, small)
        for i in range(size):
            t = shift[i]
            shift[i] = -y[i] * (small[i] + max(-t, 0.0)) - shape * n[i] * (small[i] + max(t, 0.0))

    cdef double parameter_term(
        self, double y, const double* parameters, double* slope
    ) noexcept nogil:
        cdef double shape = exp(parameters[0])
        if slope != NULL:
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

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef const double* n = &self.n[start]
        cdef const double* at_base = &self.residual[start]
        cdef double residual, precision = exp(-2 * parameters[0])
        cdef Py_ssize_t i
        for i in range(size):
            residual = at_base[i] - shift[i]
            shift[i] = -0.5 * (precision * n[i] * residual) * residual

    cdef double parameter_term(
        self, double within, const double* parameters, double* slope
    ) noexcept nogil:
        """`within` is the mean square about the means of pooled rows."""
        cdef double ratio = within * exp(-2 * parameters[0])
        if slope != NULL:
            slope[0] = ratio - 1
        return -parameters[0] - 0.5 * ratio


cdef class GammaKernel(FamilyKernel):
    """-shape (n eta + y exp(-eta)). The parameter is log shape."""

    linear_parameter_term = True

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

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef const double* n = &self.n[start]
        cdef const double* y = &self.y[start]
        cdef const double* eta = &self.eta[start]
        cdef double[TILE] rates
        cdef double shape = exp(parameters[0])
        cdef Py_ssize_t i
        for i in range(size):
            shift[i] = -eta[i] - shift[i]
        simd.exp(size, shift, rates)
        for i in range(size):
            shift[i] = shape * n[i] * shift[i] - rates[i] * (shape * y[i])

    cdef double parameter_term(
        self, double log_y, const double* parameters, double* slope
    ) noexcept nogil:
        cdef double log_shape = parameters[0], shape = exp(log_shape)
        if slope != NULL:
            slope[0] = shape * (log_shape + 1 - digamma(shape) + log_y)
        return shape * log_shape - log_gamma(shape) + (shape - 1) * log_y


cdef class StudentKernel(FamilyKernel):
    """-n (df + 1) log(1 + q) / 2, with q = (y - eta)^2 / (df scale^2).

    The parameters are log scale and log(df - 1).
    """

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
        clip_curvature(size, out)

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
        if slope != NULL:
            slope[0] = -1
            slope[1] = 0.5 * (df - 1) * (digamma((df + 1) / 2) - digamma(df / 2) - 1 / df)
        return log_rising(df / 2, 0.5) - 0.5 * log(M_PI * df) - parameters[0]
