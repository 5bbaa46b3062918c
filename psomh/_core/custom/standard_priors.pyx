"""The commonest univariate priors. SciPy takes tens of microseconds to score one."""

import numpy as np

from libc.math cimport copysign, fabs, log, log1p
from libc.string cimport memset

from psomh._core.target cimport Target

cpdef enum PriorFamily:
    FLAT
    NORMAL
    STUDENT
    LAPLACE
    GAMMA
    INVERSE_GAMMA
    LOG_NORMAL
    BETA


cdef inline double kernel(int family, double a, double b, double t, double* slope) noexcept nogil:
    """The log density at t less its constant, for shapes a and b, and its derivative."""
    if family == NORMAL:
        slope[0] = -t
        return -0.5 * t * t
    if family == STUDENT:
        slope[0] = -(a + 1) * t / (a + t * t)
        return -0.5 * (a + 1) * log1p(t * t / a)
    if family == LAPLACE:
        slope[0] = -copysign(1, t) if t else 0
        return -fabs(t)
    if family == GAMMA:
        slope[0] = (a - 1) / t - 1
        return (a - 1) * log(t) - t
    if family == INVERSE_GAMMA:
        slope[0] = (1 / t - a - 1) / t
        return -(a + 1) * log(t) - 1 / t
    if family == LOG_NORMAL:
        slope[0] = -(1 + log(t) / (a * a)) / t
        return -log(t) * (1 + 0.5 * log(t) / (a * a))
    if family == BETA:
        slope[0] = (a - 1) / t - (b - 1) / (1 - t)
        return (a - 1) * log(t) + (b - 1) * log1p(-t)
    slope[0] = 0
    return 0


cdef class StandardPrior(Target):
    """The log density of the elements from `first` on, in a vector of `dim`. All must be in range.

    `table` has a row for each element: its two shapes, its location and its scale.
    """

    cdef int family
    cdef Py_ssize_t first
    cdef const double[:, ::1] table
    cdef double constant

    def __init__(self, Py_ssize_t dim, int family, Py_ssize_t first, table, double constant):
        self.dim, self.family, self.first, self.constant = dim, family, first, constant
        self.table = np.ascontiguousarray(table, dtype=np.float64)
        if self.table.shape[1] != 4 or not 0 <= first <= dim - self.table.shape[0]:
            raise ValueError("table must have four columns, and a row for each element")

    def __reduce__(self):
        table = np.asarray(self.table)
        return StandardPrior, (self.dim, self.family, self.first, table, self.constant)

    cdef double score(self, const double* x, double* gradient) noexcept nogil:
        cdef double slope, total = self.constant
        cdef const double* row
        cdef Py_ssize_t j
        for j in range(self.first, self.first + self.table.shape[0]):
            row = &self.table[j - self.first, 0]
            total += kernel(self.family, row[0], row[1], (x[j] - row[2]) / row[3], &slope)
            if gradient:
                gradient[j] = slope / row[3]
        return total

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = self.score(points + i * self.dim, NULL)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        memset(gradient, 0, self.dim * sizeof(double))
        value[0] = self.score(point, gradient)
        return 0
