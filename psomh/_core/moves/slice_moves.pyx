"""Slice moves of all coordinates. Each draws a level under the density, then a point above it."""

import numpy as np

from libc.math cimport INFINITY, M_PI, cos, sin
from libc.string cimport memcpy

from psomh._core.linalg cimport add_scaled, dot, multiply_lower, solve_lower
from psomh._core.moves.chain cimport MOST_SHRINKS, Chain, Move, between, shrink
from psomh._core.moves.metropolis_moves cimport displace
from psomh._core.stream cimport Stream, fill_normal, log_uniform, uniform


cdef class Hyperrectangle(Move):
    """Shrinks a box whose edges are `width` times the rows of `directions`."""

    cdef double[:, ::1] directions
    cdef double[::1] low, high, offsets, y
    cdef double width

    def __init__(self, directions, width):
        self.directions, self.width = directions, width
        self.low, self.high, self.offsets, self.y = np.empty((4, len(directions)))

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef double value, level = chain.value[0] + log_uniform(stream.bits)
        cdef Py_ssize_t j
        for j in range(chain.dim):
            self.low[j] = -self.width * uniform(stream.bits)
            self.high[j] = self.low[j] + self.width
        for _ in range(MOST_SHRINKS):
            memcpy(&self.y[0], &chain.x[0, 0], chain.dim * sizeof(double))
            for j in range(chain.dim):
                self.offsets[j] = between(stream.bits, self.low[j], self.high[j])
                add_scaled(chain.dim, self.offsets[j], &self.directions[j, 0], &self.y[0])
            chain.score(&self.y[0], 1, &value, stream)
            if value >= level:
                chain.place(0, &self.y[0], value)
                return chain.count(0, True)
            for j in range(chain.dim):
                shrink(&self.low[j], &self.high[j], self.offsets[j])
        return chain.count(0, False)


cdef class Elliptical(Move):
    """Treats N(centre, factor factor') as the prior, and the target over it as the likelihood."""

    cdef const double[::1] centre
    cdef const double[:, ::1] factor
    cdef double[::1] here, other, z, y

    def __init__(self, centre, factor):
        self.centre, self.factor = centre, factor
        self.here, self.other, self.z, self.y = np.empty((4, len(centre)))

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t j, dim = chain.dim
        for j in range(dim):
            self.here[j] = chain.x[0, j] - self.centre[j]
        solve_lower(False, dim, &self.factor[0, 0], &self.here[0])
        fill_normal(stream.bits, dim, &self.other[0])
        cdef double level = chain.value[0] + 0.5 * dot(dim, &self.here[0], &self.here[0])
        level += log_uniform(stream.bits)
        cdef double value, cosine, sine, angle = 2 * M_PI * uniform(stream.bits)
        cdef double low = angle - 2 * M_PI, high = angle
        for _ in range(MOST_SHRINKS):
            cosine, sine = cos(angle), sin(angle)
            for j in range(dim):
                self.z[j] = cosine * self.here[j] + sine * self.other[j]
            displace(dim, &self.centre[0], 1, &self.factor[0, 0], &self.z[0], &self.y[0])
            chain.score(&self.y[0], 1, &value, stream)
            if value + 0.5 * dot(dim, &self.z[0], &self.z[0]) >= level:
                chain.place(0, &self.y[0], value)
                return chain.count(0, True)
            shrink(&low, &high, angle)
            angle = between(stream.bits, low, high)
        return chain.count(0, False)


cdef class Reflective(Move):
    """Takes `steps` straight steps, reflecting at each point outside the slice.

    The path is reversible only if it ends inside, so it is rejected otherwise.
    """

    cdef const double[:, ::1] factor
    cdef double[::1] momentum, gradient, y
    cdef double step_size
    cdef Py_ssize_t steps

    def __init__(self, factor, step_size, steps):
        self.factor, self.step_size, self.steps = factor, step_size, steps
        self.momentum, self.gradient, self.y = np.empty((3, len(factor)))

    cdef int reflect(self, Chain chain, double value) except -1 nogil:
        """Bounce off the contour at `y`, or turn straight back where there is none."""
        cdef double* p = &self.momentum[0]
        cdef double* g = &self.gradient[0]
        cdef double length = 0
        if value > -INFINITY:
            chain.target.differentiate(&self.y[0], &value, g, &chain.work[0])
            multiply_lower(True, chain.dim, &self.factor[0, 0], g)
            length = dot(chain.dim, g, g)
        if 0 < length < INFINITY:
            add_scaled(chain.dim, -2 * dot(chain.dim, p, g) / length, g, p)
        else:
            add_scaled(chain.dim, -2, p, p)
        return 0

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef double value = chain.value[0], level = value + log_uniform(stream.bits)
        # With a fixed size, the path could return to its start every time.
        cdef double size = self.step_size * between(stream.bits, 0.5, 1.5)
        fill_normal(stream.bits, chain.dim, &self.momentum[0])
        memcpy(&self.y[0], &chain.x[0, 0], chain.dim * sizeof(double))
        for _ in range(self.steps):
            if value < level:
                self.reflect(chain, value)
            displace(chain.dim, &self.y[0], size, &self.factor[0, 0], &self.momentum[0], &self.y[0])
            chain.score(&self.y[0], 1, &value, stream)
        if chain.count(0, value >= level):
            chain.place(0, &self.y[0], value)
        return 0
