"""Targets that find several gradients together for much less than they cost apart."""

import numpy as np

from psomh._core.simd cimport WIDE
from psomh._core.target cimport Target


cdef class WideTarget(Target):
    """`differentiate_wide` takes a `work` buffer of `wide_size` doubles."""

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        """`differentiate` for WIDE points, stored one per row. This default takes them in turn."""
        cdef Py_ssize_t k
        for k in range(WIDE):
            self.differentiate(points + k * self.dim, values + k, gradients + k * self.dim, work)
        return 0

    def gradients(self, points):
        """The log density less `offset`, and its gradient, for each row of a matrix."""
        count = len(points)
        if np.shape(points) != (count, self.dim):
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef Py_ssize_t first, rows = -(-count // WIDE) * WIDE
        cdef const double[:, ::1] x = np.resize(np.asarray(points, np.float64), (rows, self.dim))
        cdef double[:, ::1] out = np.empty((rows, self.dim))
        cdef double[::1] values = np.empty(rows), work = np.empty(self.wide_size + 1)
        with nogil:
            for first from 0 <= first < rows by WIDE:
                self.differentiate_wide(&x[first, 0], &values[first], &out[first, 0], &work[0])
        return np.asarray(values)[:count], np.asarray(out)[:count]
