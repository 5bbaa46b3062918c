"""A target whose values are gathered from elsewhere, a whole batch in one request."""

import numpy as np

from libc.string cimport memcpy

from psomh._core.target cimport Target


cdef class DelegatedTarget(Target):
    """`source` has `log_density` and `gradient`, like a target, and frees the GIL as it waits."""

    cdef object source

    def __init__(self, source, dim, offset):
        self.source, self.dim, self.offset = source, dim, offset

    def __reduce__(self):
        return DelegatedTarget, (self.source, self.dim, self.offset)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        with gil:
            if count:
                batch = as_array(points, count * self.dim).reshape(count, self.dim)
                copy_out(self.source.log_density(batch), count, out)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        with gil:
            value[0], slope = self.source.gradient(as_array(point, self.dim))
            copy_out(slope, self.dim, gradient)
        return 0


cdef object as_array(const double* values, Py_ssize_t size):
    cdef double[::1] array = np.empty(size)
    memcpy(&array[0], values, size * sizeof(double))
    return np.asarray(array)


cdef int copy_out(const double[::1] array, Py_ssize_t size, double* out) except -1:
    if array.shape[0] != size:
        raise ValueError(f"expected {size} values, not {array.shape[0]}")
    memcpy(out, &array[0], size * sizeof(double))
    return 0
