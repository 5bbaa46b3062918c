"""Label switching: picking one of the labellings that a symmetric posterior cannot tell apart."""

import numpy as np


cdef class Ordering:
    """A rule that sorts labels. This base class is for a posterior with no labels to exchange.

    Relabelling must keep volumes and leave the prior and every likelihood unchanged.
    `log_labellings` is the log of the number of labellings of a point.
    """

    def __init__(self, Py_ssize_t dim):
        self.dim = dim

    def __reduce__(self):
        return Ordering, (self.dim,)

    cdef void sort(self, double* point) noexcept nogil:
        """Relabel `point` so that the rule holds."""

    cdef bint holds(self, const double* point) noexcept nogil:
        return True

    def sorted(self, points, const double[::1] origin=None):
        """A relabelled copy of each row, less `origin`."""
        result = np.array(points, dtype=np.float64, order="C")
        cdef double[:, ::1] rows = result
        cdef Py_ssize_t i, j
        if origin is None:
            origin = np.zeros(self.dim)
        if not rows.shape[1] == origin.shape[0] == self.dim:
            raise ValueError(f"points and origin must have {self.dim} coordinates")
        with nogil:
            for i in range(rows.shape[0]):
                self.sort(&rows[i, 0])
                for j in range(self.dim):
                    rows[i, j] -= origin[j]
        return result
