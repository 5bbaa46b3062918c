"""The one seam between models and algorithms."""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy


cdef class Target:
    """A log density on unconstrained space.

    A target is immutable and shared between threads. Each caller passes its own `work` buffer
    of `work_size` doubles, whatever the number of points. The true log density is the returned
    value plus `offset`: keeping a huge constant apart leaves differences free of rounding. A
    point outside the support scores -inf or NaN, and callers must reject both. `needs_gil`
    says that threads cannot speed evaluation up.
    """

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        """Score `count` points, stored one per row."""
        with gil:
            raise NotImplementedError

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        """Score one point and fill its gradient.

        This default takes central differences, in the last `dim` doubles of `work`.
        """
        cdef double* moved = work + self.work_size - self.dim
        cdef double step, above, below
        cdef Py_ssize_t j
        memcpy(moved, point, self.dim * sizeof(double))
        for j in range(self.dim):
            step = 6e-6 * max(1.0, fabs(point[j]))  # the cube root of the machine epsilon
            moved[j] = point[j] + step
            self.evaluate(moved, 1, &above, work)
            moved[j] = point[j] - step
            self.evaluate(moved, 1, &below, work)
            moved[j] = point[j]
            gradient[j] = (above - below) / (2 * step)
        return self.evaluate(point, 1, value, work)

    def workspace(self):
        """A new `work` buffer; never empty, so that its address can be taken."""
        return np.empty(self.work_size + 1)

    def recentred(self, point):
        """The same density, scored most accurately near `point`. Its `offset` may differ."""
        return self

    def log_density(self, points):
        """The log density less `offset`, of one point or of each row of a matrix."""
        array = np.ascontiguousarray(points, dtype=np.float64)
        if array.ndim > 2 or array.shape[array.ndim - 1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates, not shape {array.shape}")
        cdef const double[:, ::1] rows = array.reshape(-1, self.dim)
        result = np.empty(rows.shape[0])
        cdef double[::1] out = result, work = self.workspace()
        if rows.shape[0]:
            with nogil:
                self.evaluate(&rows[0, 0], rows.shape[0], &out[0], &work[0])
        return result if array.ndim == 2 else out[0]

    def gradient(self, point):
        """The log density less `offset`, and its gradient."""
        cdef const double[::1] x = np.ascontiguousarray(point, dtype=np.float64)
        if x.shape[0] != self.dim:
            raise ValueError(f"point must have {self.dim} coordinates, not {x.shape[0]}")
        result = np.empty(self.dim)
        cdef double[::1] out = result, work = self.workspace()
        cdef double value
        with nogil:
            self.differentiate(&x[0], &value, &out[0], &work[0])
        return value, result
