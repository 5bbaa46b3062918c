"""A Markov chain, the `Move` that is every kind of transition, and the loop that joins them."""

from collections import namedtuple

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from psomh._core.stream cimport log_uniform

ChainSegment = namedtuple("ChainSegment", ["points", "shares", "stats"])


cdef class PickledByArguments:
    """An object that is copied by calling its class again, with the same positional arguments.

    So all that lasts from step to step must be in the arrays among those arguments. Python tunes
    a move by writing to the same arrays.
    """

    def __cinit__(self, *arguments):
        self.arguments = arguments

    def __reduce__(self):
        return type(self), self.arguments


cdef class Chain(PickledByArguments):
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

        The segment has the `points` and the `shares` of proposals accepted, by walker and step,
        for the first `followed` walkers. Its `stats` are the move's own, by name and step.
        """
        if not 0 < followed <= self.walkers:
            raise ValueError(f"cannot follow {followed} of {self.walkers} walkers")
        points, shares = np.empty((followed, count, self.dim)), np.empty((followed, count))
        cdef double[:, :, ::1] path = points
        cdef double[:, ::1] share = shares, table = None
        cdef Py_ssize_t i, k, width = move.statistics.shape[0]
        if width:
            table = statistics = np.empty((count, width))
        with nogil:
            move.attach(self, stream)
            for i in range(count):
                self.warm = warm + i if warm else 0
                move.step(self, stream)
                for k in range(followed):
                    memcpy(&path[k, i, 0], &self.x[k, 0], self.dim * sizeof(double))
                    share[k, i] = self.accepted[k] / max(self.tried[k], 1.0)
                    self.accepted[k] = self.tried[k] = 0
                for k in range(width):
                    table[i, k] = move.statistics[k]
        return ChainSegment(points, shares, move.named_statistics(statistics) if width else {})


cdef class Move(PickledByArguments):
    """A transition that leaves the target invariant. It holds buffers, so it serves one chain.

    A move that has more to report than acceptances leaves it in `statistics` after each step.
    """

    def __cinit__(self):
        self.statistics = np.empty(0)

    cdef int attach(self, Chain chain, Stream stream) except -1 nogil:
        """Called before a run of steps, to compute what they carry along, such as a gradient."""
        return 0

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        with gil:
            raise NotImplementedError

    def named_statistics(self, table):
        """Arrays by name, from a table with the `statistics` of each step as a row."""
        raise NotImplementedError
