"""Moves of several walkers, which shape each other's proposals."""

import numpy as np

from libc.math cimport fabs, log, pow
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.moves.chain cimport Chain, between
from psomh._core.moves.metropolis_moves cimport MetropolisHastings
from psomh._core.stream cimport Stream, below, normal, uniform

# Differential evolution archives every tenth point, as neighbours are alike. A leap is a whole
# difference, which can reach another mode. Jitter frees a walker from the lattice of differences.
# The range of the snooker move's stretch is Ter Braak and Vrugt's.
cdef Py_ssize_t ARCHIVE_THINNING = 10
cdef double LEAP_CHANCE = 0.1, JITTER = 1e-3, LEAST_SNOOKER = 1.2, MOST_SNOOKER = 2.2


cdef class StretchMove(MetropolisHastings):
    """Each half of the ensemble stretches about walkers of the other, by 1 / `most` to `most`."""

    cdef double most

    def __init__(self, walkers, dim, most):
        super().__init__(walkers, dim)
        self.most = most

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t j, half = chain.walkers // 2
        cdef Py_ssize_t pivot = below(bits, half) + (half if k < half else 0)
        cdef double root = between(bits, 1, self.most), stretch = root * root / self.most
        for j in range(chain.dim):
            y[j] = chain.x[pivot, j] + stretch * (chain.x[k, j] - chain.x[pivot, j])
        return (chain.dim - 1) * log(stretch)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.update(chain, 0, chain.walkers // 2, stream)
        return self.update(chain, chain.walkers // 2, chain.walkers, stream)


cdef class DifferentialEvolution(MetropolisHastings):
    """Steps by differences of past points. In warm-up, new points replace the oldest in `archive`.

    `units` are the coordinates' scales, in which the snooker move measures angles.
    """

    cdef double[:, ::1] archive
    cdef const double[::1] units
    cdef double gamma, snooker

    def __init__(self, walkers, archive, units, gamma, snooker):
        super().__init__(walkers, len(units))
        self.archive, self.units, self.gamma, self.snooker = archive, units, gamma, snooker

    cdef double* past(self, bitgen_t* bits) noexcept nogil:
        return &self.archive[below(bits, self.archive.shape[0]), 0]

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        cdef double* a = self.past(bits)
        cdef double* b = self.past(bits)
        cdef Py_ssize_t j
        while b == a:
            b = self.past(bits)
        if uniform(bits) < self.snooker:
            return self.propose_snooker(&chain.x[k, 0], a, b, y, bits)
        cdef double gamma = 1 if uniform(bits) < LEAP_CHANCE else self.gamma
        for j in range(chain.dim):
            y[j] = chain.x[k, j] + gamma * (a[j] - b[j])
            y[j] += self.units[j] * between(bits, -JITTER, JITTER)
        return 0

    cdef double propose_snooker(
        self, const double* x, const double* a, const double* b, double* y, bitgen_t* bits
    ) noexcept nogil:
        """Move on the line from a past point through x, by the projection of a - b on it."""
        cdef double* anchor = self.past(bits)
        cdef double along, stretch = 1, length = 0, projection = 0
        cdef Py_ssize_t j, dim = self.units.shape[0]
        for j in range(dim):
            along = (x[j] - anchor[j]) / self.units[j]
            length += along * along
            projection += along * (a[j] - b[j]) / self.units[j]
        if length > 0:
            stretch += between(bits, LEAST_SNOOKER, MOST_SNOOKER) * projection / length
        for j in range(dim):
            y[j] = anchor[j] + stretch * (x[j] - anchor[j])
        return (dim - 1) * log(fabs(stretch))

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t k, row
        self.update(chain, 0, chain.walkers, stream)
        if chain.warm and chain.warm % ARCHIVE_THINNING == 0:
            for k in range(chain.walkers):
                row = (chain.warm // ARCHIVE_THINNING * chain.walkers + k) % self.archive.shape[0]
                memcpy(&self.archive[row, 0], &chain.x[k, 0], chain.dim * sizeof(double))
        return 0


cdef class TWalk(MetropolisHastings):
    """One of two walkers moves about the other, in `moved` coordinates on average.

    `units` are the coordinates' scales, in which the hop and the blow measure distance. `shares`
    are the chances of a walk, a traverse, a blow and a hop.
    """

    cdef const double[::1] units
    cdef Py_ssize_t[::1] chosen
    cdef Py_ssize_t size
    cdef double chance, walk_size, traverse_size, up_to_walk, up_to_traverse, up_to_blow

    def __init__(self, units, moved, walk_size, traverse_size, shares):
        super().__init__(2, len(units))
        self.up_to_walk, self.up_to_traverse, self.up_to_blow, _ = np.cumsum(shares)
        self.units, self.chance = units, moved / len(units)
        self.walk_size, self.traverse_size = walk_size, traverse_size
        self.chosen = np.empty(len(units), dtype=np.intp)

    cdef double walk(self, const double* pivot, double* y, bitgen_t* bits) noexcept nogil:
        cdef double u, a = self.walk_size
        cdef Py_ssize_t i, j
        for i in range(self.size):
            j, u = self.chosen[i], uniform(bits)
            y[j] += (y[j] - pivot[j]) * a / (1 + a) * (a * u * u + 2 * u - 1)
        return 0

    cdef double traverse(self, const double* pivot, double* y, bitgen_t* bits) noexcept nogil:
        cdef double a = self.traverse_size
        cdef double power = 1 + a if uniform(bits) < (a - 1) / (2 * a) else 1 - a
        cdef double beta = pow(1 - uniform(bits), 1 / power)
        cdef Py_ssize_t i, j
        for i in range(self.size):
            j = self.chosen[i]
            y[j] = pivot[j] + beta * (pivot[j] - y[j])
        return (self.size - 2) * log(beta)

    cdef double distance(self, const double* a, const double* b) noexcept nogil:
        cdef double largest = 0
        cdef Py_ssize_t i, j
        for i in range(self.size):
            j = self.chosen[i]
            largest = max(largest, fabs(a[j] - b[j]) / self.units[j])
        return largest

    cdef double blow_or_hop(
        self, bint blow, const double* x, const double* pivot, double* y, bitgen_t* bits
    ) noexcept nogil:
        """The blow is normal about the pivot; the hop is about x, and a third as wide."""
        cdef double z, share = 1 if blow else 1.0 / 3, log_hastings = 0
        cdef double forth = share * self.distance(x, pivot)
        cdef Py_ssize_t i, j
        for i in range(self.size):
            j, z = self.chosen[i], normal(bits)
            y[j] = (pivot[j] if blow else x[j]) + forth * self.units[j] * z
            log_hastings += 0.5 * z * z
        cdef double back = share * self.distance(y, pivot)
        for i in range(self.size):
            j = self.chosen[i]
            z = (x[j] - (pivot[j] if blow else y[j])) / (back * self.units[j])
            log_hastings -= 0.5 * z * z
        return log_hastings + self.size * log(forth / back)

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        cdef double* pivot = &chain.x[1 - k, 0]
        cdef double kind = uniform(bits)
        cdef Py_ssize_t j
        memcpy(y, &chain.x[k, 0], chain.dim * sizeof(double))
        self.size = 0
        while self.size == 0:
            for j in range(chain.dim):
                self.chosen[self.size] = j
                self.size += uniform(bits) < self.chance
        if kind < self.up_to_walk:
            return self.walk(pivot, y, bits)
        if kind < self.up_to_traverse:
            return self.traverse(pivot, y, bits)
        return self.blow_or_hop(kind < self.up_to_blow, &chain.x[k, 0], pivot, y, bits)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.update(chain, 0, 1, stream)
        return self.update(chain, 1, 2, stream)
