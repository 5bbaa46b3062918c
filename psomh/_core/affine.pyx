"""A target seen through a linear change of coordinates."""

import numpy as np

from psomh._core.linalg cimport multiply
from psomh._core.target cimport Target

cdef enum:
    BATCH = 64  # points transformed at a time, so that `work` has a fixed size


cdef class Affine(Target):
    """The density of z, where x = centre + root @ z follows `inner`."""

    cdef Target inner
    cdef const double[::1] centre
    cdef const double[:, ::1] root

    def __init__(self, Target inner not None, centre, root):
        if np.shape(centre) != (inner.dim,) or np.shape(root) != (inner.dim, inner.dim):
            raise ValueError(f"centre and root must match the target's {inner.dim} coordinates")
        self.inner = inner
        self.centre = np.ascontiguousarray(centre, dtype=np.float64)
        self.root = np.ascontiguousarray(root, dtype=np.float64)
        self.dim = inner.dim
        self.work_size = inner.work_size + BATCH * inner.dim
        self.offset = inner.offset + np.linalg.slogdet(root)[1]
        self.needs_gil = inner.needs_gil

    def __reduce__(self):
        return Affine, (self.inner, np.asarray(self.centre), np.asarray(self.root))

    cdef void place(self, const double* z, Py_ssize_t count, double* x) noexcept nogil:
        cdef Py_ssize_t i, j, dim = self.dim
        multiply(False, True, count, dim, dim, 1.0, z, dim, &self.root[0, 0], dim, 0.0, x, dim)
        for i in range(count):
            for j in range(dim):
                x[i * dim + j] += self.centre[j]

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t size, done = 0
        while done < count:
            size = min(<Py_ssize_t> BATCH, count - done)
            self.place(points + done * self.dim, size, work)
            self.inner.evaluate(work, size, out + done, work + BATCH * self.dim)
            done += size
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef Py_ssize_t dim = self.dim
        self.place(point, 1, work)
        self.inner.differentiate(work, value, work + dim, work + BATCH * dim)
        multiply(
            False, False, 1, dim, dim, 1.0, work + dim, dim, &self.root[0, 0], dim, 0.0,
            gradient, dim,
        )
        return 0
