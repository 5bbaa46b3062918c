"""Moves of some coordinates while the others stay fixed, and moves made of other moves."""

import numpy as np

from libc.string cimport memcmp, memcpy

from psomh._core.linalg cimport dot
from psomh._core.moves.chain cimport Chain, Move
from psomh._core.stream cimport Stream, below
from psomh._core.target cimport Target

cdef enum:
    BATCH = 16


cdef class ConditionalTarget(Target):
    """`inner` as a function of an offset from `base` in some `coordinates`.

    Unlike other targets it changes, as `base` does, so it belongs to one chain.
    """

    cdef Target inner
    cdef const Py_ssize_t[::1] coordinates
    cdef double[::1] base

    def __init__(self, Target inner not None, coordinates, base):
        self.inner = inner
        self.coordinates = np.ascontiguousarray(coordinates, dtype=np.intp)
        self.base = np.array(base, dtype=np.float64)
        self.dim = len(coordinates)
        self.work_size = inner.work_size + BATCH * inner.dim
        self.offset, self.needs_gil = inner.offset, inner.needs_gil

    def __reduce__(self):
        return ConditionalTarget, (self.inner, np.asarray(self.coordinates), np.asarray(self.base))

    cdef void complete(self, const double* part, double* whole) noexcept nogil:
        cdef Py_ssize_t j
        memcpy(whole, &self.base[0], self.inner.dim * sizeof(double))
        for j in range(self.dim):
            whole[self.coordinates[j]] += part[j]

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i, size, done = 0, full = self.inner.dim
        while done < count:
            size = min(<Py_ssize_t> BATCH, count - done)
            for i in range(size):
                self.complete(points + (done + i) * self.dim, work + i * full)
            self.inner.evaluate(work, size, out + done, work + BATCH * full)
            done += size
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef Py_ssize_t j, full = self.inner.dim
        self.complete(point, work)
        self.inner.differentiate(work, value, work + full, work + BATCH * full)
        for j in range(self.dim):
            gradient[j] = work[full + self.coordinates[j]]
        return 0


cdef class BlockMove(Move):
    """Applies `move` to the coordinates of `view`, less `regression` @ (x - `centre`).

    `regression` is 0 in the block's own columns. It takes out the part of the conditional mean
    that follows the other coordinates, so that `move` sees a target that stays in one place.
    The two cells of `counts` add up the share of proposals accepted in each step, and the steps.
    """

    cdef Move move
    cdef ConditionalTarget view
    cdef Chain part
    cdef const double[:, ::1] regression
    cdef const double[::1] intercept
    cdef double[::1] before, counts

    def __init__(
        self, Move move not None, ConditionalTarget view not None, regression, centre, counts
    ):
        self.move, self.view, self.counts = move, view, counts
        self.regression, self.intercept = regression, -regression @ centre
        self.part = Chain(view, np.zeros((1, view.dim)), np.zeros(1))
        self.before = np.empty(view.dim)

    cdef void enter(self, Chain chain) noexcept nogil:
        cdef Py_ssize_t j
        cdef double shift
        memcpy(&self.view.base[0], &chain.x[0, 0], chain.dim * sizeof(double))
        for j in range(self.view.dim):
            shift = self.intercept[j] + dot(chain.dim, &self.regression[j, 0], &chain.x[0, 0])
            self.view.base[self.view.coordinates[j]] = shift
            self.before[j] = chain.x[0, self.view.coordinates[j]] - shift
        self.part.place(0, &self.before[0], chain.value[0])
        self.part.warm = chain.warm
        self.part.accepted[0] = self.part.tried[0] = 0

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.enter(chain)
        self.move.step(self.part, stream)
        if memcmp(&self.before[0], &self.part.x[0, 0], self.view.dim * sizeof(double)):
            self.view.complete(&self.part.x[0, 0], &chain.x[0, 0])
            chain.value[0] = self.part.value[0]
        cdef double share = self.part.accepted[0] / max(self.part.tried[0], 1.0)
        self.counts[0] += share
        self.counts[1] += 1
        chain.accepted[0] += share
        chain.tried[0] += 1
        return 0


cdef class Both(Move):
    cdef Move first, second

    def __init__(self, Move first not None, Move second not None):
        self.first, self.second = first, second

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.first.step(chain, stream)
        return self.second.step(chain, stream)


cdef class Callback(Move):
    """`function(chain, stream, warm)` moves the chain, and returns the share that it accepted."""

    cdef object function

    def __init__(self, function):
        self.function = function

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        stream.poll()
        with gil:
            chain.accepted[0] += self.function(chain, stream, chain.warm)
        chain.tried[0] += 1
        return 0


cdef class Recycle(Move):
    """Proposes a row of `draws` for some `coordinates`, as an independent draw.

    `densities` are the draws' log densities under the distribution that they came from.
    `held[0]` is that of the draw in use: inf at first, so that any other replaces it.
    """

    cdef const Py_ssize_t[::1] coordinates
    cdef const double[:, ::1] draws
    cdef const double[::1] densities
    cdef double[::1] held, y

    def __init__(self, dim, coordinates, draws, densities, held):
        self.coordinates, self.draws, self.densities = coordinates, draws, densities
        self.held, self.y = held, np.empty(dim)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t j, row = below(stream.bits, self.draws.shape[0])
        cdef double value
        memcpy(&self.y[0], &chain.x[0, 0], chain.dim * sizeof(double))
        for j in range(self.coordinates.shape[0]):
            self.y[self.coordinates[j]] = self.draws[row, j]
        chain.score(&self.y[0], 1, &value, stream)
        if chain.accepts(0, value - chain.value[0] + self.held[0] - self.densities[row], stream):
            chain.place(0, &self.y[0], value)
            self.held[0] = self.densities[row]
        return 0
