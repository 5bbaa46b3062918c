"""Stochastic gradient Langevin dynamics (Welling and Teh, 2011)."""

import numpy as np

from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy

from psomh._core.linalg cimport add_scaled, dot, multiply
from psomh._core.stream cimport Stream, below, normal
from psomh._core.target cimport Target


cdef class StochasticLangevin:
    """x += root (step root' g / 2 + sqrt(step) noise), with no Metropolis correction.

    g is the gradient of `prior`, plus len(batches) times that of a random batch, plus that
    batch's row of `corrections`, whose mean must be zero.
    """

    cdef Target prior
    cdef tuple batches
    cdef PyObject** items
    cdef const double[:, ::1] corrections, root
    cdef double step
    cdef Py_ssize_t dim, steps, work_size

    def __init__(self, Target prior not None, batches, corrections, root, step, steps):
        self.prior, self.batches, self.dim = prior, tuple(batches), prior.dim
        self.step, self.steps = step, steps
        if (
            np.shape(corrections) != (len(batches), self.dim) or np.shape(root) != (self.dim,) * 2
            or any((<Target?> batch).dim != self.dim for batch in batches)
        ):
            raise ValueError(f"batches, corrections and root must have {self.dim} coordinates")
        self.items = PySequence_Fast_ITEMS(self.batches)
        self.corrections = np.ascontiguousarray(corrections, dtype=np.float64)
        self.root = np.ascontiguousarray(root, dtype=np.float64)
        self.work_size = max([target.work_size for target in (prior, *batches)]) + 3 * self.dim

    def __reduce__(self):
        arrays = np.asarray(self.corrections), np.asarray(self.root)
        return StochasticLangevin, (self.prior, self.batches, *arrays, self.step, self.steps)

    cdef int update(self, double* x, double* work, Stream stream) except -1 nogil:
        """One step. From a point outside the support, return 0 and go back to the one before."""
        cdef Py_ssize_t j, dim = self.dim, count = self.corrections.shape[0]
        cdef Py_ssize_t k = below(stream.bits, count)
        cdef double* previous = work
        cdef double* gradient = work + dim
        cdef double* move = work + 2 * dim
        cdef const double* root = &self.root[0, 0]
        cdef double prior, likelihood
        self.prior.differentiate(x, &prior, gradient, work + 3 * dim)
        (<Target> self.items[k]).differentiate(x, &likelihood, move, work + 3 * dim)
        add_scaled(dim, count, move, gradient)
        add_scaled(dim, 1.0, &self.corrections[k, 0], gradient)
        if not isfinite(prior + likelihood + dot(dim, gradient, gradient)):
            memcpy(x, previous, dim * sizeof(double))
            return 0
        memcpy(previous, x, dim * sizeof(double))
        multiply(False, False, 1, dim, dim, self.step / 2, gradient, dim, root, dim, 0, move, dim)
        for j in range(dim):
            move[j] += sqrt(self.step) * normal(stream.bits)
        multiply(False, True, 1, dim, dim, 1.0, move, dim, root, dim, 1.0, x, dim)
        return 1

    def run(self, point, Py_ssize_t count, Stream stream not None):
        """`count` points, `steps` apart, and the share of those steps that kept to the support."""
        if np.shape(point) != (self.dim,):
            raise ValueError(f"point must have {self.dim} coordinates")
        points, shares = np.empty((count, self.dim)), np.zeros(count)
        cdef double[::1] x = np.array(point, dtype=np.float64), kept = shares
        cdef double[::1] work = np.resize(x, self.work_size)
        cdef double[:, ::1] out = points
        cdef Py_ssize_t i
        with nogil:
            for i in range(count):
                for _ in range(self.steps):
                    stream.poll()
                    kept[i] += self.update(&x[0], &work[0], stream)
                memcpy(&out[i, 0], &work[0], self.dim * sizeof(double))  # the last one checked
        return points, shares / self.steps
