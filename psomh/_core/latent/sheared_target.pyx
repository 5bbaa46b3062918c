"""A change of coordinates that lets a few of them carry all the others along."""

import numpy as np

from libc.string cimport memcpy

from psomh._core.linalg cimport multiply
from psomh._core.simd cimport WIDE
from psomh._core.wide_target cimport WideTarget


cdef class Sheared(WideTarget):
    """`inner` at point + (point - anchor)[leaders] @ slopes.

    `slopes` has a row for each leader, and is zero in the leaders' columns, so volumes are kept.
    """

    cdef WideTarget inner
    cdef const double[::1] anchor
    cdef const Py_ssize_t[::1] leaders
    cdef const double[:, ::1] slopes
    cdef Py_ssize_t own

    def __init__(self, WideTarget inner not None, anchor, leaders, slopes):
        if slopes.shape != (len(leaders), inner.dim) or len(anchor) != inner.dim:
            raise ValueError("the shear does not match the target")
        if not len(leaders) or min(leaders) < 0 or slopes[:, leaders].any():
            raise ValueError("there must be leaders, which the shear does not move")
        self.inner, self.anchor, self.leaders, self.slopes = inner, anchor, leaders, slopes
        self.dim, self.offset, self.needs_gil = inner.dim, inner.offset, inner.needs_gil
        self.own = WIDE * (self.dim + len(leaders))
        self.work_size, self.wide_size = self.own + inner.work_size, self.own + inner.wide_size

    def __reduce__(self):
        return Sheared, (self.inner, *map(np.asarray, (self.anchor, self.leaders, self.slopes)))

    cdef void shear(self, const double* points, Py_ssize_t count, double* work) noexcept nogil:
        """Put up to WIDE of the inner points at the start of `work`."""
        cdef Py_ssize_t j, k, at, dim = self.dim, width = self.leaders.shape[0]
        cdef double* leads = work + WIDE * dim
        memcpy(work, points, count * dim * sizeof(double))
        for k in range(count):
            for j in range(width):
                at = self.leaders[j]
                leads[k * width + j] = points[k * dim + at] - self.anchor[at]
        multiply(
            False, False, count, dim, width, 1.0, leads, width, &self.slopes[0, 0], dim, 1.0, work,
            dim,
        )

    cdef void pull(self, double* gradients, Py_ssize_t count, double* work) noexcept nogil:
        cdef Py_ssize_t j, k, dim = self.dim, width = self.leaders.shape[0]
        multiply(
            False, True, count, width, dim, 1.0, gradients, dim, &self.slopes[0, 0], dim, 0.0, work,
            width,
        )
        for k in range(count):
            for j in range(width):
                gradients[k * dim + self.leaders[j]] += work[k * width + j]

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t first, size
        for first from 0 <= first < count by WIDE:
            size = min(<Py_ssize_t> WIDE, count - first)
            self.shear(points + first * self.dim, size, work)
            self.inner.evaluate(work, size, out + first, work + self.own)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        self.shear(point, 1, work)
        self.inner.differentiate(work, value, gradient, work + self.own)
        self.pull(gradient, 1, work)
        return 0

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        self.shear(points, WIDE, work)
        self.inner.differentiate_wide(work, values, gradients, work + self.own)
        self.pull(gradients, WIDE, work)
        return 0

    def to_inner(self, points):
        """The point of `inner` for each row."""
        return points + (points - self.anchor)[:, np.asarray(self.leaders)] @ self.slopes
