"""Targets made from other targets."""

from libc.math cimport exp, lgamma
from libc.string cimport memcpy

from psomh._core.linalg cimport add_scaled
from psomh._core.target cimport Target

cdef enum:
    BATCH = 64  # points at a time: enough for vector loops, and `work` stays small


cdef class ProductTarget(Target):
    """The product of two densities."""

    cdef Target first, second
    cdef Py_ssize_t own  # the doubles at the start of `work` that hold the second's results

    def __init__(self, Target first not None, Target second not None):
        if first.dim != second.dim:
            raise ValueError("the two targets must have the same coordinates")
        self.first, self.second, self.dim = first, second, first.dim
        self.own = max(<Py_ssize_t> BATCH, self.dim)
        self.work_size = self.own + max(first.work_size, second.work_size)
        self.offset = first.offset + second.offset
        self.needs_gil = first.needs_gil or second.needs_gil

    def __reduce__(self):
        return ProductTarget, (self.first, self.second)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t size, done = 0
        self.first.evaluate(points, count, out, work + self.own)
        while done < count:
            size = min(<Py_ssize_t> BATCH, count - done)
            self.second.evaluate(points + done * self.dim, size, work, work + self.own)
            add_scaled(size, 1.0, work, out + done)
            done += size
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double second
        self.first.differentiate(point, value, gradient, work + self.own)
        self.second.differentiate(point, &second, work, work + self.own)
        add_scaled(self.dim, 1.0, work, gradient)
        value[0] += second
        return 0


cdef class IncreasingTarget(Target):
    """`inner`, with `size` coordinates from `first` on held in increasing order.

    They are given as the least and the logs of the gaps. A `density` is multiplied by the Jacobian
    and by the size! orders in which they could lie. A likelihood is multiplied by neither.
    """

    cdef Target inner
    cdef Py_ssize_t first, size
    cdef bint density

    def __init__(self, Target inner not None, Py_ssize_t first, Py_ssize_t size, bint density):
        if not 0 <= first < first + size <= inner.dim:
            raise ValueError(f"the ordered coordinates must be among the target's {inner.dim}")
        self.inner, self.first, self.size, self.density = inner, first, size, density
        self.dim, self.needs_gil = inner.dim, inner.needs_gil
        self.work_size = inner.work_size + BATCH * inner.dim
        self.offset = inner.offset + (lgamma(size + 1) if density else 0)

    def __reduce__(self):
        return IncreasingTarget, (self.inner, self.first, self.size, self.density)

    cdef double place(self, const double* point, double* out) noexcept nogil:
        """Fill `out` with the inner point, and return the log Jacobian, or 0 for a likelihood."""
        cdef double jacobian = 0
        cdef Py_ssize_t k
        memcpy(out, point, self.dim * sizeof(double))
        for k in range(self.first + 1, self.first + self.size):
            out[k] = out[k - 1] + exp(point[k])
            jacobian += point[k]
        return jacobian if self.density else 0

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef double[BATCH] jacobians
        cdef Py_ssize_t i, size, done = 0
        while done < count:
            size = min(<Py_ssize_t> BATCH, count - done)
            for i in range(size):
                jacobians[i] = self.place(points + (done + i) * self.dim, work + i * self.dim)
            self.inner.evaluate(work, size, out + done, work + BATCH * self.dim)
            add_scaled(size, 1.0, jacobians, out + done)
            done += size
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double jacobian = self.place(point, work)
        cdef Py_ssize_t k
        self.inner.differentiate(work, value, gradient, work + BATCH * self.dim)
        value[0] += jacobian
        for k in range(self.first + self.size - 1, self.first, -1):
            gradient[k - 1] += gradient[k]
            gradient[k] = gradient[k] * exp(point[k]) + self.density
        return 0
