"""A target seen through a linear change of coordinates."""

import numpy as np

from libc.string cimport memcpy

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


cdef class LowRankAffine(Target):
    """The density of z, where x = scale * (I + U' diag(stretch - 1) U) z follows `inner`.

    The rows of U, the `directions`, are orthonormal.
    """

    cdef Target inner
    cdef const double[::1] scale, stretch
    cdef const double[:, ::1] directions

    def __init__(self, Target inner not None, scale, directions, stretch):
        if len(scale) != inner.dim or np.shape(directions) != (len(stretch) or -1, inner.dim):
            raise ValueError(f"scale and some directions must match the {inner.dim} coordinates")
        self.inner, self.scale, self.stretch = inner, scale, stretch
        self.directions = np.ascontiguousarray(directions)
        self.dim, self.needs_gil = inner.dim, inner.needs_gil
        self.work_size = inner.work_size + inner.dim + len(stretch)
        self.offset = inner.offset + np.log(scale).sum() + np.log(stretch).sum()

    def __reduce__(self):
        arrays = map(np.asarray, (self.scale, self.directions, self.stretch))
        return LowRankAffine, (self.inner, *arrays)

    cdef void stretch_in_place(self, double* vector, double* along) noexcept nogil:
        cdef Py_ssize_t k, rank = self.stretch.shape[0], dim = self.dim
        cdef const double* rows = &self.directions[0, 0]
        multiply(False, True, 1, rank, dim, 1.0, vector, dim, rows, dim, 0.0, along, rank)
        for k in range(rank):
            along[k] *= self.stretch[k] - 1
        multiply(False, False, 1, dim, rank, 1.0, along, rank, rows, dim, 1.0, vector, dim)

    cdef void rescale(self, double* vector) noexcept nogil:
        cdef const double* scale = &self.scale[0]
        cdef Py_ssize_t j
        for j in range(self.dim):
            vector[j] *= scale[j]

    cdef double* place(self, const double* z, double* work) noexcept nogil:
        """Put x at the start of `work`, and return the part that is left for `inner`."""
        memcpy(work, z, self.dim * sizeof(double))
        self.stretch_in_place(work, work + self.dim)
        self.rescale(work)
        return work + self.dim + self.stretch.shape[0]

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            self.inner.evaluate(work, 1, out + i, self.place(points + i * self.dim, work))
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        self.inner.differentiate(work, value, gradient, self.place(point, work))
        self.rescale(gradient)
        self.stretch_in_place(gradient, work)
        return 0
