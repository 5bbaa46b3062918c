"""The mean and covariance of particles, shrunk towards those of a standard normal."""

import numpy as np

from libc.math cimport exp, isfinite, log, sqrt

from psomh._core.linalg cimport add_gram, cholesky, dot

cdef double LEAST_SIZE = 3  # fewer effective particles say nothing about spread


cdef inline double signal_share(double squares, double noise) noexcept nogil:
    """The James-Stein factor for a sum of `squares`, which chance alone would make `noise`."""
    return 1 - noise / squares if squares > noise else 0


cdef void centre(double[:, ::1] points, double[::1] mean) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(points.shape[0]):
        for j in range(points.shape[1]):
            mean[j] += points[i, j]
    for j in range(points.shape[1]):
        mean[j] /= points.shape[0]
    for i in range(points.shape[0]):
        for j in range(points.shape[1]):
            points[i, j] -= mean[j]


cdef void shrink_correlations(double[:, ::1] lower, double[::1] sds, double size) noexcept nogil:
    """Turn a covariance's lower triangle into correlations, shrunk towards zero."""
    cdef Py_ssize_t j, k, dim = sds.shape[0]
    cdef double share, squares = 0
    for j in range(dim):
        for k in range(j):
            lower[j, k] /= sds[j] * sds[k]
        squares += dot(j, &lower[j, 0], &lower[j, 0])
        lower[j, j] = 1
    share = signal_share(squares, 0.5 * dim * (dim - 1) / (size - 1))
    for j in range(dim):
        for k in range(j):
            lower[j, k] *= share


cdef void shrink_mean(double[::1] mean, double[::1] sds, double size) noexcept nogil:
    cdef Py_ssize_t j, dim = sds.shape[0]
    cdef double squares = 0
    for j in range(dim):
        squares += (mean[j] / sds[j]) ** 2
    for j in range(dim):
        mean[j] *= signal_share(squares, dim / size)


cdef void shrink_sds(double[::1] sds, double size) noexcept nogil:
    """Shrink the sds towards each other, on the log scale."""
    cdef Py_ssize_t j, dim = sds.shape[0]
    cdef double share, middle = 0, squares = 0
    for j in range(dim):
        sds[j] = log(sds[j])
        middle += sds[j] / dim
    for j in range(dim):
        squares += (sds[j] - middle) ** 2
    share = signal_share(squares, 0.5 * (dim - 1) / size)
    for j in range(dim):
        sds[j] = exp(middle + share * (sds[j] - middle))


def shrunk_moments(double[:, ::1] points not None, double size):
    """The mean and Cholesky factor of the particles, or None if they have collapsed.

    `points` has a particle per row, and is overwritten. They are worth `size` independent ones.
    """
    cdef Py_ssize_t j, k, dim = points.shape[1]
    if size < LEAST_SIZE or points.shape[0] == 0 or dim == 0:
        return None
    result = np.zeros(dim), np.zeros((dim, dim))
    cdef double[::1] mean = result[0], sds = np.empty(dim)
    cdef double[:, ::1] root = result[1]
    cdef bint sound = True
    with nogil:
        centre(points, mean)
        add_gram(points.shape[0], dim, 1.0 / points.shape[0], &points[0, 0], &root[0, 0], dim)
        for j in range(dim):
            sds[j] = sqrt(root[j, j])
            sound = sound and isfinite(sds[j]) and sds[j] > 0
        if sound:
            shrink_mean(mean, sds, size)
            shrink_correlations(root, sds, size)
            shrink_sds(sds, size)
            sound = cholesky(dim, &root[0, 0])
        for j in range(dim):
            for k in range(j + 1):
                root[j, k] *= sds[j]
    return result if sound else None
