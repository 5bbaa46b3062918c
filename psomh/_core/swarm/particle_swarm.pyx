"""A particle swarm, and its three parts: a move, a tuner of inertia or scale, and a topology.

Equation numbers are those of Simpson, "Particle Swarm Optimization Assisted Metropolis Hastings
Algorithms". A part may hold state, so each swarm needs its own.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, exp, fabs, log, pow, sqrt
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.stream cimport below, fill_normal, uniform
from psomh._core.swarm.search_population cimport SearchPopulation

cdef enum:
    BLOCK = 256  # t variates drawn at a time, so that their arithmetic vectorises

# These limits only prevent overflow.
cdef double FASTEST = 1e300, LOG_TUNING_LIMIT = 200


cdef extern from "swarm/velocity.h" nogil:
    double clip "psomh_clip"(double x, double low, double high)
    void accelerate "psomh_accelerate"(
        Py_ssize_t dim, double inertia, double cognitive, double social, const int32_t* pulls,
        const double* own, const double* group, const double* fastest, const double* lower,
        const double* upper, double* x, double* v,
    )


cdef struct Arrays:
    # The matrices have a row for each particle.
    Py_ssize_t size
    Py_ssize_t dim
    double* positions
    double* bests  # personal bests
    double* best_costs
    Py_ssize_t* leaders  # whose personal best is each particle's group best
    const double* lower
    const double* upper


cdef class SwarmMove:
    cdef start(self, Arrays* swarm, bitgen_t* bits):
        """Set up, given the first positions."""

    cdef void step(self, Arrays* swarm, Py_ssize_t i, double tuning, bitgen_t* bits) noexcept nogil:
        """Give particle `i` its next position."""


@cython.final
cdef class Velocity(SwarmMove):
    """Equation 1, with the inertia as tuning. A particle stops at a bound and rebounds from it."""

    cdef double cognitive, social
    cdef const double[::1] max_velocity
    cdef double[:, ::1] velocities
    cdef int32_t[::1] pulls
    cdef uint64_t[4] state

    def __init__(self, double cognitive, double social, max_velocity):
        self.cognitive, self.social = cognitive, social
        self.max_velocity = np.minimum(np.atleast_1d(max_velocity), FASTEST)

    cdef start(self, Arrays* swarm, bitgen_t* bits):
        cdef Py_ssize_t i, j
        positions = np.asarray(<double[:swarm.size, :swarm.dim]> swarm.positions)
        cdef double widest = np.ptp(positions, axis=0).max()
        if len(self.max_velocity) not in (1, swarm.dim):
            raise ValueError(f"max_velocity must be one number, or {swarm.dim}")
        self.max_velocity = np.broadcast_to(self.max_velocity, swarm.dim).copy()
        self.velocities = np.empty_like(positions)
        self.pulls = np.empty(2 * swarm.dim, dtype=np.int32)
        for i in range(swarm.size):
            for j in range(swarm.dim):
                self.velocities[i, j] = (uniform(bits) - 0.5) * widest
        for j in range(4):
            self.state[j] = bits.next_uint64(bits.state)

    cdef inline void draw_pulls(self, Py_ssize_t dim) noexcept nogil:
        """Two 31-bit uniforms from each word of SFC64.

        The generator is written out to keep it in registers: a call for each word would cost as
        much as the rest of the move.
        """
        cdef uint64_t word, a = self.state[0], b = self.state[1], c = self.state[2]
        cdef uint64_t counter = self.state[3]
        cdef int32_t* pulls = &self.pulls[0]
        cdef Py_ssize_t j
        for j in range(dim):
            word = a + b + counter
            a, b, c = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word
            counter += 1
            pulls[j] = <int32_t> (word >> 33)
            pulls[dim + j] = <int32_t> (word & 0x7FFFFFFF)
        self.state[:] = [a, b, c, counter]

    cdef void step(self, Arrays* swarm, Py_ssize_t i, double tuning, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t dim = swarm.dim
        self.draw_pulls(dim)
        accelerate(
            dim, tuning, self.cognitive / 2.0 ** 31, self.social / 2.0 ** 31, &self.pulls[0],
            swarm.bests + i * dim, swarm.bests + swarm.leaders[i] * dim, &self.max_velocity[0],
            swarm.lower, swarm.upper, swarm.positions + i * dim, &self.velocities[i, 0],
        )


cdef void fill_student(bitgen_t* bits, double df, double* out) noexcept nogil:
    """BLOCK draws by Bailey's polar method, whose logarithm and exponential vectorise.

    With (u, v) uniform in the unit disc and w = u² + v², u sqrt(df (w^(-2/df) - 1) / w) is a t.
    """
    cdef double[BLOCK] radii, powers, excess
    cdef Py_ssize_t k = 0
    cdef uint64_t word
    cdef double v
    if df == INFINITY:
        fill_normal(bits, BLOCK, out)
        return
    while k < BLOCK:
        word = bits.next_uint64(bits.state)
        out[k] = (<int32_t> word + 0.5) / 2.0 ** 31
        v = (<int32_t> (word >> 32) + 0.5) / 2.0 ** 31
        radii[k] = out[k] * out[k] + v * v
        k += radii[k] < 1
    simd.log(BLOCK, radii, powers)
    for k in range(BLOCK):
        powers[k] *= -2 / df
    simd.exp_excess(BLOCK, powers, excess)
    for k in range(BLOCK):
        out[k] *= sqrt(df * (excess[k] + powers[k]) / radii[k])


cdef inline void pick_three(
    bitgen_t* bits, Py_ssize_t size, Py_ssize_t i, Py_ssize_t* out
) noexcept nogil:
    """Three distinct particles other than `i`."""
    cdef Py_ssize_t other, found = 0
    out[0] = out[1] = i
    while found < 3:
        other = below(bits, size)
        if other != i and other != out[0] and other != out[1]:
            out[found] = other
            found += 1


@cython.final
cdef class BareBones(SwarmMove):
    """Equations 2, 3 and A.1 to A.3, with the scale as tuning.

    A coordinate keeps its personal best with probability `keep`. With `mutate`, one in which the
    personal and group bests agree takes the mutation and crossover step. A coordinate that would
    cross a bound goes half way to it: landing on it would soon leave no spread to move by.
    """

    cdef double df, keep
    cdef bint mutate
    cdef double[BLOCK] draws
    cdef Py_ssize_t unused

    def __init__(self, double df, double keep, bint mutate):
        self.df, self.keep, self.mutate = df, keep, mutate

    cdef inline double student(self, bitgen_t* bits) noexcept nogil:
        if not self.unused:
            fill_student(bits, self.df, self.draws)
            self.unused = BLOCK
        self.unused -= 1
        return self.draws[self.unused]

    cdef void step(self, Arrays* swarm, Py_ssize_t i, double tuning, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t j, dim = swarm.dim
        cdef const double* own = swarm.bests + i * dim
        cdef const double* group = swarm.bests + swarm.leaders[i] * dim
        cdef const double* column
        cdef Py_ssize_t[3] trio
        cdef bint picked = False
        cdef double spread, x
        for j in range(dim):
            spread = fabs(own[j] - group[j])
            if spread == 0 and self.mutate and swarm.size > 3:
                if not picked:
                    pick_three(bits, swarm.size, i, trio)
                    picked = True
                column = swarm.bests + j
                x = column[trio[0] * dim] + 0.5 * (column[trio[1] * dim] - column[trio[2] * dim])
            elif spread == 0 or (self.keep > 0 and uniform(bits) < self.keep):
                x = own[j]
            else:
                x = 0.5 * (own[j] + group[j]) + tuning * spread * self.student(bits)
            if not swarm.lower[j] <= x <= swarm.upper[j]:
                x = 0.5 * (own[j] + clip(x, swarm.lower[j], swarm.upper[j]))
            swarm.positions[i * dim + j] = x


cdef class InertiaTuner:
    """A constant inertia or scale."""

    cdef double value

    def __init__(self, double value):
        self.value = value

    cdef void update(self, Py_ssize_t iteration, double rate) noexcept nogil:
        """Set `value` after an iteration in which a share `rate` of the particles improved."""


cdef class DecreasingTuner(InertiaTuner):
    """Equation 4: 1 / (1 + (iteration / alpha)^beta)."""

    cdef double alpha, beta

    def __init__(self, double alpha, double beta):
        self.value, self.alpha, self.beta = 1, alpha, beta

    cdef void update(self, Py_ssize_t iteration, double rate) noexcept nogil:
        self.value = 1 / (1 + pow(iteration / self.alpha, self.beta))


cdef class AdaptiveTuner(InertiaTuner):
    """Equations 3 and 5: the logarithm moves by `speed` times the rate's excess, or its sign."""

    cdef double target_rate, speed, logarithm
    cdef bint by_sign

    def __init__(self, double value, double target_rate, double speed, bint by_sign):
        self.value, self.logarithm = value, log(value)
        self.target_rate, self.speed, self.by_sign = target_rate, speed, by_sign

    cdef void update(self, Py_ssize_t iteration, double rate) noexcept nogil:
        cdef double excess = rate - self.target_rate
        if self.by_sign:
            excess = <int> (excess > 0) - <int> (excess < 0)
        self.logarithm = clip(
            self.logarithm + self.speed * excess, -LOG_TUNING_LIMIT, LOG_TUNING_LIMIT
        )
        self.value = exp(self.logarithm)


cdef class Topology:
    """The global neighbourhood."""

    cdef void find_leaders(self, Arrays* swarm, bint gained, bitgen_t* bits) noexcept nogil:
        """Fill `leaders`. `gained` says whether the swarm's best has just improved."""
        cdef Py_ssize_t i, best = 0
        for i in range(swarm.size):
            if swarm.best_costs[i] < swarm.best_costs[best]:
                best = i
        for i in range(swarm.size):
            swarm.leaders[i] = best


cdef class Ring(Topology):
    """Each particle sees itself and `reach` particles on either side."""

    cdef Py_ssize_t reach

    def __init__(self, Py_ssize_t reach):
        self.reach = reach

    cdef void find_leaders(self, Arrays* swarm, bint gained, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t i, _, other, best, size = swarm.size, reach = min(self.reach, size // 2)
        cdef double cost, least
        for i in range(size):
            best, least = i, swarm.best_costs[i]
            other = i - reach if i >= reach else i - reach + size
            for _ in range(2 * reach + 1):
                cost = swarm.best_costs[other]
                best = other if cost < least else best
                least = cost if cost < least else least
                other = other + 1 if other + 1 < size else 0
            swarm.leaders[i] = best


cdef class RandomInformants(Topology):
    """SPSO 2007: each particle informs itself and `count` others, redrawn when the swarm fails."""

    cdef Py_ssize_t[:, ::1] informed
    cdef bint drawn

    def __init__(self, Py_ssize_t size, Py_ssize_t count):
        self.informed = np.zeros((size, count), dtype=np.intp)

    cdef void find_leaders(self, Arrays* swarm, bint gained, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t i, k, other
        for i in range(swarm.size):
            swarm.leaders[i] = i
        for i in range(min(swarm.size, self.informed.shape[0])):
            for k in range(self.informed.shape[1]):
                if not (gained and self.drawn):
                    self.informed[i, k] = below(bits, swarm.size)
                other = self.informed[i, k]
                if swarm.best_costs[i] < swarm.best_costs[swarm.leaders[other]]:
                    swarm.leaders[other] = i
        self.drawn = True


cdef class Swarm(SearchPopulation):
    """Particles that all move, and then all learn. The first batch is `start` itself."""

    cdef SwarmMove move
    cdef InertiaTuner tuner
    cdef Topology topology
    cdef Arrays arrays
    cdef double[:, ::1] bests
    cdef double[::1] best_costs
    cdef Py_ssize_t[::1] leaders

    def __init__(
        self, start, lower, upper, SwarmMove move not None, InertiaTuner tuner not None,
        Topology topology not None, record, stream,
    ):
        SearchPopulation.__init__(self, len(start), lower, upper, record, stream)
        np.clip(start, self.lower, self.upper, out=np.asarray(self.positions))
        self.move, self.tuner, self.topology = move, tuner, topology
        self.bests = np.array(self.positions)
        self.best_costs = np.full(self.size, INFINITY)
        self.leaders = np.zeros(self.size, dtype=np.intp)
        self.arrays = Arrays(
            self.size, self.dim, &self.positions[0, 0], &self.bests[0, 0], &self.best_costs[0],
            &self.leaders[0], &self.lower[0], &self.upper[0],
        )
        move.start(&self.arrays, self.stream.bits)

    def personal_bests(self):
        """Each particle's best point, and its cost."""
        return np.array(self.bests), np.array(self.best_costs)

    cdef void propose(self) noexcept nogil:
        cdef Py_ssize_t i
        if self.record.batches:
            for i in range(self.size):
                self.move.step(&self.arrays, i, self.tuner.value, self.stream.bits)

    cdef void absorb(self) noexcept nogil:
        cdef Py_ssize_t i, improved = 0
        cdef bint gained = False
        for i in range(self.size):
            if self.costs[i] < self.best_costs[i]:
                self.best_costs[i] = self.costs[i]
                memcpy(&self.bests[i, 0], &self.positions[i, 0], self.dim * sizeof(double))
                improved += 1
                gained |= self.costs[i] < self.record.cost
        if self.record.batches:
            self.rate = <double> improved / self.size
            self.tuner.update(self.record.batches, self.rate)
        self.tuning = self.tuner.value
        self.topology.find_leaders(&self.arrays, gained, self.stream.bits)
