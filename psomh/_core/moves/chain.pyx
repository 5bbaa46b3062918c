"""Where a chain stands, and the loop that applies a move to it."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from psomh._core.stream cimport Stream, log_uniform
from psomh._core.target cimport Target


cdef class Piece:
    """A part of one chain's sampler.

    All that lasts from step to step is in the arrays that it was given, by position. Python
    tunes a piece by writing to those arrays, and a copy is made from the same arguments.
    """

    def __cinit__(self, *arguments):
        self.arguments = arguments

    def __reduce__(self):
        return type(self), self.arguments


cdef class Chain(Piece):
    """A point per walker, and their log densities. Most moves have one walker.

    `warm` numbers the current iteration of warm-up from 1, and is 0 afterwards.
    """

    def __init__(self, Target target not None, points, values):
        if points.shape != (len(values), target.dim) or not points.size:
            raise ValueError("points must have a row for each value, and the target's coordinates")
        self.target = target
        self.x = self.points = points
        self.value = self.values = values
        self.walkers, self.dim = points.shape
        self.accepted, self.tried = np.zeros((2, self.walkers))
        self.work = target.workspace()

    cdef int score(
        self, const double* points, Py_ssize_t count, double* out, Stream stream
    ) except -1 nogil:
        """Log densities in one batch, with -inf for any that is not finite."""
        cdef Py_ssize_t i
        stream.poll()
        self.target.evaluate(points, count, out, &self.work[0])
        for i in range(count):
            if not out[i] < INFINITY:
                out[i] = -INFINITY
        return 0

    cdef bint count(self, Py_ssize_t walker, bint accepted) noexcept nogil:
        """Note the outcome of a proposal, and pass it on."""
        self.tried[walker] += 1
        self.accepted[walker] += accepted
        return accepted

    cdef bint accepts(self, Py_ssize_t walker, double log_ratio, Stream stream) noexcept nogil:
        """The Metropolis-Hastings test."""
        return self.count(walker, log_uniform(stream.bits) < log_ratio)

    cdef void place(self, Py_ssize_t walker, const double* point, double value) noexcept nogil:
        memcpy(&self.x[walker, 0], point, self.dim * sizeof(double))
        self.value[walker] = value

    def run(
        self, Move move not None, Py_ssize_t count, Py_ssize_t followed, Stream stream not None,
        Py_ssize_t warm=0,
    ):
        """Make `count` steps; in warm-up, `warm` is the number of the first.

        Returns the points and the share of proposals accepted, by walker and step, for the first
        `followed` walkers.
        """
        if not 0 < followed <= self.walkers:
            raise ValueError(f"cannot follow {followed} of {self.walkers} walkers")
        points, shares = np.empty((followed, count, self.dim)), np.empty((followed, count))
        cdef double[:, :, ::1] path = points
        cdef double[:, ::1] share = shares
        cdef Py_ssize_t i, k
        with nogil:
            for i in range(count):
                self.warm = warm + i if warm else 0
                move.step(self, stream)
                for k in range(followed):
                    memcpy(&path[k, i, 0], &self.x[k, 0], self.dim * sizeof(double))
                    share[k, i] = self.accepted[k] / max(self.tried[k], 1.0)
                    self.accepted[k] = self.tried[k] = 0
        return points, shares


cdef class Move(Piece):
    """A transition that leaves the target invariant. It holds buffers, so it serves one chain."""

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        with gil:
            raise NotImplementedError
