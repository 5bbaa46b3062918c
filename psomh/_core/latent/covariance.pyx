"""Small covariance matrices: their unconstrained coordinates, and inverse-Wishart draws.

The coordinates theta of a k by k matrix are its k log standard deviations and then, row by row
below the diagonal, the inverse tanh of its partial correlations. Its factor F is lower
triangular, with covariance F F'.
"""

import numpy as np

from libc.math cimport asinh, copysign, exp, fabs, hypot, log, sqrt
from numpy.random cimport bitgen_t

from psomh._core.linalg cimport cholesky, dot
from psomh._core.stream cimport Stream, gamma, normal


cdef void covariance_factor(Py_ssize_t k, const double* theta, double* factor) noexcept nogil:
    cdef const double* angle = theta + k
    cdef double left, decay, share
    cdef Py_ssize_t i, j
    for i in range(k):
        left = exp(theta[i])
        for j in range(i):
            decay = exp(-fabs(angle[j]))  # it gives both tanh and 1 / cosh
            share = left / (1 + decay * decay)
            factor[i * k + j] = copysign(share * (1 - decay * decay), angle[j])
            factor[j * k + i] = 0
            left = 2 * decay * share
        factor[i * k + i] = left
        angle += i


cdef void covariance_coordinates(Py_ssize_t k, const double* factor, double* theta) noexcept nogil:
    cdef double* angle = theta + k
    cdef double left
    cdef Py_ssize_t i, j
    for i in range(k):
        left = factor[i * k + i]
        for j in range(i - 1, -1, -1):
            angle[j] = asinh(factor[i * k + j] / left)
            left = hypot(left, factor[i * k + j])
        theta[i] = log(left)
        angle += i


cdef void invert_lower(Py_ssize_t k, const double* factor, double* inverse) noexcept nogil:
    cdef double total
    cdef Py_ssize_t i, j, m
    for i in range(k):
        inverse[i * k + i] = 1 / factor[i * k + i]
        for j in range(i):
            total = 0
            for m in range(j, i):
                total -= factor[i * k + m] * inverse[m * k + j]
            inverse[i * k + j] = total * inverse[i * k + i]
            inverse[j * k + i] = 0


cdef bint draw_inverse_wishart(
    bitgen_t* bits, Py_ssize_t k, double df, double* scale, double* work
) noexcept nogil:
    """Overwrite the lower triangle of `scale` with the factor of a draw; `work` is k by k.

    With Bartlett's triangle A laid out so that A'A is a standard Wishart, the factor is
    chol(scale) inverse(A).
    """
    cdef Py_ssize_t i, j, m
    if not cholesky(k, scale):
        return False
    for i in range(k):
        work[i * k + i] = sqrt(2 * gamma(bits, 0.5 * (df - (k - 1 - i))))
        for j in range(i):
            work[i * k + j] = normal(bits)
    for i in range(k):
        for j in range(i, -1, -1):
            scale[i * k + j] /= work[j * k + j]
            for m in range(j):
                scale[i * k + m] -= scale[i * k + j] * work[j * k + m]
    return True


def factors(const double[:, ::1] theta, Py_ssize_t k):
    """The factor for each row of coordinates."""
    if 2 * theta.shape[1] != k * (k + 1):
        raise ValueError(f"a covariance of size {k} does not have {theta.shape[1]} coordinates")
    result = np.empty((theta.shape[0], k, k))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t draw
    with nogil:
        for draw in range(theta.shape[0]):
            covariance_factor(k, &theta[draw, 0], &out[draw, 0, 0])
    return result


def coordinates(const double[:, :, ::1] factor):
    """The inverse of `factors`."""
    cdef Py_ssize_t draw, k = factor.shape[1]
    result = np.empty((factor.shape[0], k * (k + 1) // 2))
    cdef double[:, ::1] out = result
    with nogil:
        for draw in range(factor.shape[0]):
            covariance_coordinates(k, &factor[draw, 0, 0], &out[draw, 0])
    return result


cdef inline void transform_levels(
    Py_ssize_t k, Py_ssize_t size, const double* matrix, const double* x, double* out
) noexcept nogil:
    cdef Py_ssize_t first, i
    for first from 0 <= first < size by k:
        for i in range(k):
            out[first + i] = dot(k, matrix + i * k, x + first)


def transformed_levels(const double[:, :] x, const double[:, ::1] matrix):
    """The matrix times each run of as many coordinates in a row of x. BLAS is slow at this."""
    cdef Py_ssize_t draw, k = matrix.shape[0]
    if matrix.shape[1] != k or x.shape[1] % k:
        raise ValueError("the matrix does not match the levels")
    result = np.empty((x.shape[0], x.shape[1]))
    cdef double[:, ::1] out = result
    if x.shape[1] > 1 and x.strides[1] != sizeof(double):
        x = np.ascontiguousarray(x)
    with nogil:
        for draw in range(x.shape[0]):
            if k == 2:  # a literal width lets the compiler unroll the usual case
                transform_levels(2, x.shape[1], &matrix[0, 0], &x[draw, 0], &out[draw, 0])
            else:
                transform_levels(k, x.shape[1], &matrix[0, 0], &x[draw, 0], &out[draw, 0])
    return result


def inverse_wishart(double df, scales, Stream stream not None):
    """The factor of one draw for each scale matrix; NaN where that is not positive definite."""
    result = np.ascontiguousarray(np.tril(scales), dtype=np.float64)
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t draw, k = out.shape[1]
    cdef double[::1] work = np.empty(k * k)
    cdef double nan = np.nan
    with nogil:
        for draw in range(out.shape[0]):
            if not draw_inverse_wishart(stream.bits, k, df, &out[draw, 0, 0], &work[0]):
                out[draw, 0, 0] = nan
            stream.poll()
    return result
