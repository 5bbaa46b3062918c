"""Moves of some coordinates while the others stay fixed, and moves made of other moves."""

import numpy as np

from psomh._core.affine import Affine

from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport INFINITY
from libc.string cimport memcmp, memcpy

from psomh._core.linalg cimport dot, solve_lower
from psomh._core.moves.chain cimport Chain, Move
from psomh._core.moves.metropolis_moves cimport displace
from psomh._core.stream cimport Stream, below
from psomh._core.target cimport Target

cdef enum:
    BATCH = 16  # the most points scored in one call, which bounds the buffer that holds them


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


cdef class Reparameterised(Move):
    """Applies `move` to the chain's point in other coordinates, whose density is `target`."""

    cdef Move move
    cdef Chain inner
    cdef double[::1] before

    def __init__(self, Move move not None, Target target not None):
        self.move, self.before = move, np.empty(target.dim)
        self.inner = Chain(target, np.zeros((1, target.dim)), np.zeros(1))

    cdef void to_inner(self, const double* x, double* z) noexcept nogil:
        pass

    cdef void from_inner(self, const double* z, double* x) noexcept nogil:
        pass

    cdef double share(self) noexcept nogil:
        """Of the proposals in the last step, those that were accepted."""
        return self.inner.accepted[0] / max(self.inner.tried[0], 1.0)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.to_inner(&chain.x[0, 0], &self.before[0])
        self.inner.place(0, &self.before[0], chain.value[0])
        self.inner.warm = chain.warm
        self.inner.accepted[0] = self.inner.tried[0] = 0
        self.move.attach(self.inner, stream)
        self.move.step(self.inner, stream)
        if memcmp(&self.before[0], &self.inner.x[0, 0], self.inner.dim * sizeof(double)):
            self.from_inner(&self.inner.x[0, 0], &chain.x[0, 0])
            chain.value[0] = self.inner.value[0]
        chain.accepted[0] += self.share()
        chain.tried[0] += 1
        return 0


cdef class BlockMove(Reparameterised):
    """Applies `move` to the coordinates of `view`, less `regression` @ (x - `centre`).

    `regression` is 0 in the block's own columns. It takes out the part of the conditional mean
    that follows the other coordinates, so that `move` sees a target that stays in one place.
    The two cells of `counts` add up the share of proposals accepted in each step, and the steps.
    """

    cdef ConditionalTarget view
    cdef const double[:, ::1] regression
    cdef const double[::1] intercept
    cdef double[::1] counts

    def __init__(self, move, ConditionalTarget view, regression, centre, counts):
        super().__init__(move, view)
        self.view, self.counts = view, counts
        self.regression, self.intercept = regression, -regression @ centre

    cdef void to_inner(self, const double* x, double* z) noexcept nogil:
        cdef Py_ssize_t j, dim = self.view.inner.dim
        cdef double shift
        memcpy(&self.view.base[0], x, dim * sizeof(double))
        for j in range(self.view.dim):
            shift = self.intercept[j] + dot(dim, &self.regression[j, 0], x)
            self.view.base[self.view.coordinates[j]] = shift
            z[j] = x[self.view.coordinates[j]] - shift

    cdef void from_inner(self, const double* z, double* x) noexcept nogil:
        self.view.complete(z, x)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        Reparameterised.step(self, chain, stream)
        self.counts[0] += self.share()
        self.counts[1] += 1
        return 0


cdef class WhitenedMove(Reparameterised):
    """Applies `move` to z, where x = centre + factor @ z and `factor` is lower triangular."""

    cdef const double[::1] centre
    cdef const double[:, ::1] factor

    def __init__(self, move, target, centre, factor):
        super().__init__(move, Affine(target, centre, factor))
        self.centre, self.factor = centre, factor

    cdef void to_inner(self, const double* x, double* z) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.inner.dim):
            z[j] = x[j] - self.centre[j]
        solve_lower(False, self.inner.dim, &self.factor[0, 0], z)

    cdef void from_inner(self, const double* z, double* x) noexcept nogil:
        displace(self.inner.dim, &self.centre[0], 1, &self.factor[0, 0], z, x)


cdef class MoveCycle(Move):
    """Each of some moves in turn."""

    cdef PyObject** moves
    cdef Py_ssize_t count

    def __init__(self, *moves):
        self.count = len([<Move?> move for move in moves])  # the cast checks each type
        self.moves = PySequence_Fast_ITEMS(self.arguments)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            (<Move> self.moves[k]).attach(chain, stream)
            (<Move> self.moves[k]).step(chain, stream)
        return 0


cdef class PythonMove(Move):
    """`function(chain, stream)` makes a move that is always accepted."""

    cdef object function

    def __init__(self, function):
        self.function = function

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        stream.poll()
        with gil:
            self.function(chain, stream)
        return chain.count(0, True)


cdef class ProposeFromDraws(Move):
    """Proposes a row of `draws` for some `coordinates`, as an independent draw.

    `densities` are the draws' log densities under the distribution that they came from.
    `held[0]` is the row in use: -1 at first, when any row with a density is accepted. `visits`
    counts the steps after warm-up that ended on each row.
    """

    cdef const Py_ssize_t[::1] coordinates
    cdef const double[:, ::1] draws
    cdef const double[::1] densities
    cdef Py_ssize_t[::1] held
    cdef double[::1] visits, y

    def __init__(self, dim, coordinates, draws, densities, held, visits):
        self.coordinates, self.draws, self.densities = coordinates, draws, densities
        self.held, self.visits, self.y = held, visits, np.empty(dim)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t j, row = below(stream.bits, self.draws.shape[0])
        cdef double value, back = INFINITY if self.held[0] < 0 else self.densities[self.held[0]]
        memcpy(&self.y[0], &chain.x[0, 0], chain.dim * sizeof(double))
        for j in range(self.coordinates.shape[0]):
            self.y[self.coordinates[j]] = self.draws[row, j]
        chain.score(&self.y[0], 1, &value, stream)
        if chain.accepts(0, value - chain.value[0] + back - self.densities[row], stream):
            chain.place(0, &self.y[0], value)
            self.held[0] = row
        if self.held[0] >= 0 and not chain.warm:
            self.visits[self.held[0]] += 1
        return 0
