"""Moves along one line at a time: a set of lines, a step along one, and an order to take them."""

import numpy as np

from libc.string cimport memcpy

from psomh._core.linalg cimport add_scaled
from psomh._core.moves.chain cimport Chain, Move, Piece, exponentiate, pick
from psomh._core.stream cimport Stream, below

cdef enum:
    BATCH = 32


cdef class Lines(Piece):
    """The coordinate axes through the chain's point, each with a scale for steps along it."""

    def __init__(self, scales):
        self.scales = scales
        self.candidates = np.empty((BATCH, len(scales)))

    cdef void shift(self, double* point, Py_ssize_t j, double offset) noexcept nogil:
        point[j] += offset

    cdef int score(
        self, Chain chain, Py_ssize_t j, const double* offsets, Py_ssize_t count, double* out,
        Stream stream,
    ) except -1 nogil:
        """The log density at some offsets along line `j`."""
        cdef Py_ssize_t i, size, done = 0
        while done < count:
            size = min(<Py_ssize_t> BATCH, count - done)
            for i in range(size):
                memcpy(&self.candidates[i, 0], &chain.x[0, 0], chain.dim * sizeof(double))
                self.shift(&self.candidates[i, 0], j, offsets[done + i])
            chain.score(&self.candidates[0, 0], size, out + done, stream)
            done += size
        return 0

    cdef void go(self, Chain chain, Py_ssize_t j, double offset, double value) noexcept nogil:
        self.shift(&chain.x[0, 0], j, offset)
        chain.value[0] = value

    cdef int attempt(
        self, Chain chain, Py_ssize_t j, double offset, double log_hastings, Stream stream
    ) except -1 nogil:
        """Propose `offset`, and say whether it was accepted."""
        cdef double value
        self.score(chain, j, &offset, 1, &value, stream)
        if not chain.accepts(0, value - chain.value[0] + log_hastings, stream):
            return False
        self.go(chain, j, offset, value)
        return True


cdef class ObliqueLines(Lines):
    """Lines along the rows of `directions`."""

    cdef double[:, ::1] directions

    def __init__(self, scales, directions):
        Lines.__init__(self, scales)
        self.directions = directions

    cdef void shift(self, double* point, Py_ssize_t j, double offset) noexcept nogil:
        add_scaled(self.directions.shape[1], offset, &self.directions[j, 0], point)


cdef class Step(Piece):
    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        """Move along line `j`. Returns what tunes its scale: usually, whether the chain moved."""
        with gil:
            raise NotImplementedError


cdef class Enumeration(Step):
    """An exact draw for each coordinate that `discrete` gives values; `step` for the others."""

    cdef Step step
    cdef Py_ssize_t[::1] starts
    cdef double[::1] choices, offsets, values, weights

    def __init__(self, Step step not None, discrete, dim):
        self.step = step
        choices = [np.asarray(discrete.get(j, ()), dtype=np.float64) for j in range(dim)]
        sizes = [len(values) for values in choices]
        self.starts = np.cumsum([0, *sizes], dtype=np.intp)
        self.choices = np.concatenate(choices)
        self.offsets, self.values, self.weights = np.empty((3, max(sizes) + 1))

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef Py_ssize_t i, others = 0
        if self.starts[j] == self.starts[j + 1]:
            return self.step.update(chain, lines, j, stream)
        for i in range(self.starts[j], self.starts[j + 1]):
            if self.choices[i] != chain.x[0, j]:
                self.offsets[others] = self.choices[i] - chain.x[0, j]
                others += 1
        lines.score(chain, j, &self.offsets[0], others, &self.values[0], stream)
        self.offsets[others], self.values[others] = 0, chain.value[0]
        memcpy(&self.weights[0], &self.values[0], (others + 1) * sizeof(double))
        exponentiate(others + 1, &self.weights[0])
        i = pick(stream.bits, others + 1, &self.weights[0])
        lines.go(chain, j, self.offsets[i], self.values[i])
        return chain.count(0, True)


cdef class LineSweep(Move):
    """A step along each line in `order`, shuffled within the groups that stop at `ends`.

    What the steps return is added up in `feedback`, by line.
    """

    cdef Step each
    cdef Lines lines
    cdef Py_ssize_t[::1] order, ends
    cdef double[::1] feedback

    def __init__(self, Step each not None, Lines lines not None, order, ends, feedback):
        self.each, self.lines = each, lines
        self.order, self.ends, self.feedback = order, ends, feedback

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t group, other, j, i = 0
        for group in range(self.ends.shape[0]):
            while i < self.ends[group]:
                other = i + below(stream.bits, self.ends[group] - i)
                j = self.order[other]
                self.order[other], self.order[i] = self.order[i], j
                self.feedback[j] += self.each.update(chain, self.lines, j, stream)
                i += 1
        return 0
