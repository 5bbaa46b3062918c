"""Metropolis-Hastings steps along one line."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log, log1p, sqrt
from libc.string cimport memcpy

from psomh._core.linalg cimport dot
from psomh._core.moves.chain cimport Chain, between, exponentiate, pick, total
from psomh._core.moves.line_sweeps cimport Lines, Step
from psomh._core.stream cimport Stream, normal, uniform


cdef class NormalStep(Step):
    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        return lines.attempt(chain, j, lines.scales[j] * normal(stream.bits), 0, stream)


cdef class UniformStep(Step):
    """Hit-and-run on a line: either direction, and a uniform distance."""

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        return lines.attempt(chain, j, lines.scales[j] * between(stream.bits, -1, 1), 0, stream)


cdef class Dive(Step):
    """Multiplies or divides the distance from `origin` by a number uniform on (-1, 1)."""

    cdef const double[::1] origin

    def __init__(self, origin):
        self.origin = origin

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef double factor = between(stream.bits, -1, 1)
        if uniform(stream.bits) < 0.5:
            factor = 1 / factor
        cdef double offset = (factor - 1) * (chain.x[0, j] - self.origin[j])
        return lines.attempt(chain, j, offset, log(fabs(factor)), stream)


cdef class MultipleTry(Step):
    """Picks one of `tries` normal proposals by its density, and weighs it against as many back."""

    cdef Py_ssize_t tries
    cdef double[::1] offsets, values, weights

    def __init__(self, tries):
        self.tries = tries
        self.offsets, self.values, self.weights = np.empty((3, tries))

    cdef double scatter(
        self, Chain chain, Lines lines, Py_ssize_t j, double centre, Py_ssize_t count, Stream stream
    ) except? -1 nogil:
        """Redraw the first `count` tries around `centre`; the log of the total density of all."""
        cdef Py_ssize_t i
        for i in range(count):
            self.offsets[i] = centre + lines.scales[j] * normal(stream.bits)
        lines.score(chain, j, &self.offsets[0], count, &self.values[0], stream)
        memcpy(&self.weights[0], &self.values[0], self.tries * sizeof(double))
        cdef double unit = exponentiate(self.tries, &self.weights[0])
        return unit + log(total(self.tries, &self.weights[0]))

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef double forth = self.scatter(chain, lines, j, 0, self.tries, stream)
        if forth == -INFINITY:
            return chain.count(0, False)
        cdef Py_ssize_t chosen = pick(stream.bits, self.tries, &self.weights[0])
        cdef double offset = self.offsets[chosen], value = self.values[chosen]
        self.values[self.tries - 1] = chain.value[0]
        cdef double back = self.scatter(chain, lines, j, offset, self.tries - 1, stream)
        if not chain.accepts(0, forth - back, stream):
            return False
        lines.go(chain, j, offset, value)
        return True


cdef class Griddy(Step):
    """Proposes from the density interpolated linearly on a grid around the point.

    `nodes` increase, are symmetric, and have 0 in the middle. The reverse proposal takes a second
    grid around the candidate. Returns the standard deviation of the first interpolant.
    """

    cdef const double[::1] nodes
    cdef double[::1] offsets, heights, masses
    cdef Py_ssize_t size

    def __init__(self, nodes):
        self.nodes, self.size = nodes, len(nodes)
        self.offsets, self.heights, self.masses = np.empty((3, self.size))

    cdef int survey(
        self, Chain chain, Lines lines, Py_ssize_t j, double centre, double value, Stream stream
    ) except -1 nogil:
        """Fill the heights of the nodes and the masses of the cells, about a point of `value`."""
        cdef Py_ssize_t i, middle = self.size // 2
        for i in range(self.size - 1):
            self.offsets[i] = centre + lines.scales[j] * self.nodes[i + (i >= middle)]
        lines.score(chain, j, &self.offsets[0], self.size - 1, &self.masses[0], stream)
        for i in range(self.size - 1):
            self.heights[i + (i >= middle)] = self.masses[i]
        self.heights[middle] = value
        exponentiate(self.size, &self.heights[0])
        for i in range(self.size - 1):
            self.masses[i] = (self.heights[i] + self.heights[i + 1]) * self.width(i) / 2
        return 0

    cdef inline double width(self, Py_ssize_t cell) noexcept nogil:
        return self.nodes[cell + 1] - self.nodes[cell]

    cdef double draw(self, Stream stream) noexcept nogil:
        """A trapezium is a mixture of a rising and a falling triangle."""
        cdef Py_ssize_t i = pick(stream.bits, self.size - 1, &self.masses[0])
        cdef double rising = sqrt(uniform(stream.bits))
        if uniform(stream.bits) * (self.heights[i] + self.heights[i + 1]) < self.heights[i]:
            rising = 1 - rising
        return self.nodes[i] + rising * self.width(i)

    cdef double log_density(self, double t) noexcept nogil:
        cdef Py_ssize_t i = 0
        while i < self.size - 2 and t > self.nodes[i + 1]:
            i += 1
        cdef double along = (t - self.nodes[i]) / self.width(i)
        cdef double height = (1 - along) * self.heights[i] + along * self.heights[i + 1]
        return log(height / total(self.size - 1, &self.masses[0]))

    cdef double spread(self) noexcept nogil:
        """The standard deviation, with each cell's mass at its middle."""
        cdef double t, first = 0, second = 0, mass = total(self.size - 1, &self.masses[0])
        cdef Py_ssize_t i
        for i in range(self.size - 1):
            t = self.nodes[i] + self.width(i) / 2
            first += t * self.masses[i] / mass
            second += t * t * self.masses[i] / mass
        return sqrt(max(second - first * first, 0.0))

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        self.survey(chain, lines, j, 0, chain.value[0], stream)
        cdef double value, t = self.draw(stream), offset = t * lines.scales[j]
        cdef double spread = self.spread(), log_ratio = -self.log_density(t)
        lines.score(chain, j, &offset, 1, &value, stream)
        if value > -INFINITY:
            self.survey(chain, lines, j, offset, value, stream)
            log_ratio += self.log_density(-t)
        if chain.accepts(0, log_ratio + value - chain.value[0], stream):
            lines.go(chain, j, offset, value)
        return spread * lines.scales[j]


cdef class BirthOrDeath(Step):
    """Reversible jump. A coordinate that is exactly 0 is out of the model.

    `log_odds[j]` is what the log density lacks when coordinate j enters, and inf if it is always
    in. At most `most` of the others are in at once. A new value is logistic, about the peak on line
    j of a normal at `centre`: row j of `precision` is the line's direction times the normal's
    precision. Coordinates that are in get `within` too; for the others the feedback is `idle`,
    which should leave their scales alone.
    """

    cdef Step within
    cdef const double[::1] log_odds, centre, pull
    cdef const double[:, ::1] precision
    cdef Py_ssize_t most
    cdef double idle

    def __init__(self, Step within not None, idle, log_odds, most, centre, precision):
        self.within, self.idle, self.log_odds, self.most = within, idle, log_odds, most
        self.centre, self.precision, self.pull = centre, precision, precision @ centre

    cdef bint has_room(self, Chain chain) noexcept nogil:
        cdef Py_ssize_t j, size = 0
        for j in range(chain.dim):
            size += self.log_odds[j] < INFINITY and chain.x[0, j] != 0
        return size < self.most

    cdef int jump(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef double u, x = chain.x[0, j], curvature = self.precision[j, j]
        cdef double slope = self.pull[j] - dot(chain.dim, &self.precision[j, 0], &chain.x[0, 0])
        cdef double mean = x + slope / curvature, scale = 0.7 / sqrt(curvature), sign = -1
        if x == 0:
            if not self.has_room(chain):
                return chain.count(0, False)
            u = uniform(stream.bits)
            x, sign = mean + scale * log(u / (1 - u)), 1
        u = fabs(x - mean) / scale
        cdef double log_proposal = -u - 2 * log1p(exp(-u)) - log(scale)
        return lines.attempt(chain, j, sign * x, sign * (self.log_odds[j] - log_proposal), stream)

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        if self.log_odds[j] < INFINITY:
            self.jump(chain, lines, j, stream)
            if chain.x[0, j] == 0:
                return self.idle
        return self.within.update(chain, lines, j, stream)
