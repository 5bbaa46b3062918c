"""Coordinates in which a mixed model's posterior has no funnel."""

import numpy as np

from libc.math cimport INFINITY, NAN, isfinite
from libc.string cimport memcpy, memset

from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.linalg cimport add_scaled, dot
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target

cdef double STEP = 1e-6  # for the forward difference, in standard deviations of theta


cdef class Whitened(Target):
    """The density of (z, v), where theta = centre + root @ v and `conditional` maps z to x.

    The density is exact. The part of the gradient in v that comes through the map is a forward
    difference, which costs one factorisation per hyperparameter and no pass over the data; its
    error does not bias a Hamiltonian sampler.
    """

    cdef Target joint
    cdef ConditionalNormal conditional
    cdef const double[::1] centre
    cdef const double[:, ::1] root
    cdef Py_ssize_t latent, thetas, batch

    def __init__(self, Target joint not None, ConditionalNormal conditional not None, centre, root):
        self.joint, self.conditional, self.centre = joint, conditional, centre
        self.root = np.ascontiguousarray(root)
        self.dim, self.latent, self.thetas = joint.dim, conditional.latent, len(centre)
        if conditional.dim != self.dim or root.shape != (self.dim - self.latent, self.thetas):
            raise ValueError("the map does not match the target")
        self.offset = joint.offset + np.linalg.slogdet(root)[1]
        self.needs_gil = joint.needs_gil
        self.batch = max(3, min(64, 32768 // self.dim))
        self.work_size = conditional.state_size + self.batch * (self.dim + 1) + joint.work_size

    def __reduce__(self):
        return Whitened, (
            self.joint, self.conditional, np.asarray(self.centre), np.asarray(self.root)
        )

    cdef double shift(self, const double* point, double* out, double* state) noexcept nogil:
        """Fill (x - anchor, theta). Returns log det L; if that is not finite, x is the anchor."""
        cdef double* theta = out + self.latent
        cdef Py_ssize_t j
        for j in range(self.thetas):
            theta[j] = self.centre[j] + dot(self.thetas, &self.root[j, 0], point + self.latent)
        cdef double log_det = self.conditional.prepare(theta, state)
        if not isfinite(log_det):
            memset(out, 0, self.latent * sizeof(double))
            return INFINITY
        self.conditional.colour(point, out, state)
        return log_det

    cdef double place(self, const double* point, double* out, double* state) noexcept nogil:
        cdef double log_det = self.shift(point, out, state)
        add_scaled(self.latent, 1.0, &self.conditional.anchor[0], out)
        return log_det

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef double* placed = work + self.conditional.state_size
        cdef double* log_dets = placed + self.batch * self.dim
        cdef Py_ssize_t k, size
        while count > 0:
            size = min(self.batch, count)
            for k in range(size):
                log_dets[k] = self.place(points + k * self.dim, placed + k * self.dim, work)
            self.joint.evaluate(placed, size, out, log_dets + self.batch)
            add_scaled(size, -1.0, log_dets, out)
            points += size * self.dim
            out += size
            count -= size
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double* shift = work + self.conditional.state_size
        cdef double* moved = shift + self.dim
        cdef double* slope = moved + self.dim
        cdef double* theta = moved + self.latent
        cdef double change, log_det = self.shift(point, shift, work)
        cdef Py_ssize_t i, j
        if not isfinite(log_det):
            value[0] = -INFINITY
            memset(gradient, 0, self.dim * sizeof(double))
            return 0
        memcpy(moved, shift, self.dim * sizeof(double))
        add_scaled(self.latent, 1.0, &self.conditional.anchor[0], moved)
        self.joint.differentiate(moved, value, slope, shift + self.batch * (self.dim + 1))
        value[0] -= log_det
        for j in range(self.latent):
            gradient[j] = slope[self.conditional.pattern.order[j]]
        self.conditional.pattern.forward(work, gradient)
        for j in range(self.thetas):
            gradient[self.latent + j] = 0
            for i in range(self.thetas):
                theta[i] = shift[self.latent + i] + STEP * self.root[i, j]
                gradient[self.latent + j] += slope[self.latent + i] * self.root[i, j]
            change = log_det - self.conditional.prepare(theta, work)
            self.conditional.colour(point, moved, work)
            add_scaled(self.latent, -1.0, shift, moved)
            gradient[self.latent + j] += (change + dot(self.latent, slope, moved)) / STEP
        return 0

    def to_natural(self, const double[:, ::1] points, Stream stream not None):
        """(x, theta) for each row (z, v)."""
        result = self._like(points)
        cdef double[:, ::1] out = result
        cdef double[::1] state = np.empty(self.conditional.state_size)
        cdef Py_ssize_t k
        with nogil:
            for k in range(points.shape[0]):
                if not isfinite(self.place(&points[k, 0], &out[k, 0], &state[0])):
                    out[k, 0] = NAN
                stream.poll()
        return result

    def from_natural(self, const double[:, ::1] points, Stream stream not None):
        """The inverse of `to_natural`."""
        result = self._like(points)
        cdef double[:, ::1] out = result
        cdef double[::1] state = np.empty(self.conditional.state_size)
        cdef Py_ssize_t j, k, coordinate
        with nogil:
            for k in range(points.shape[0]):
                self.conditional.prepare(&points[k, 0] + self.latent, &state[0])
                for j in range(self.latent):
                    coordinate = self.conditional.pattern.order[j]
                    out[k, j] = points[k, coordinate] - self.conditional.anchor[coordinate]
                self.conditional.pattern.transposed_product(&state[0], &out[k, 0])
                add_scaled(self.latent, -1.0, &state[self.conditional.pattern.size], &out[k, 0])
                stream.poll()
        deviations = np.asarray(points)[:, self.latent:] - self.centre
        result[:, self.latent:] = np.linalg.solve(self.root, deviations.T).T
        return result

    def _like(self, const double[:, ::1] points):
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        return np.empty((points.shape[0], self.dim))
