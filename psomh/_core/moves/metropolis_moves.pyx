"""Metropolis-Hastings moves of all coordinates at once. Each `factor` is lower triangular."""

import numpy as np

from libc.math cimport INFINITY, copysign, exp, expm1, fabs, isinf, log, log1p, pow, sqrt
from libc.string cimport memcpy

from psomh._core.stream cimport fill_normal, gamma, log_uniform, uniform
from psomh._core.t_mixture cimport TMixture


cdef class MetropolisHastings(Move):
    """A subclass writes `propose`. Walker k's target is raised to `powers[k]`, by default 1."""

    def __init__(self, walkers, dim):
        self.y = np.empty((walkers, dim))
        self.values, self.log_hastings, self.powers = np.ones((3, walkers))

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        """Fill `y` for walker `k`, and return the log of the Hastings factor."""
        return 0

    cdef int update(
        self, Chain chain, Py_ssize_t first, Py_ssize_t end, Stream stream
    ) except -1 nogil:
        """Propose for a range of walkers, score the proposals in one batch, and test each."""
        cdef Py_ssize_t k
        cdef double gain
        for k in range(first, end):
            self.log_hastings[k] = self.propose(chain, k, &self.y[k, 0], stream.bits)
        chain.score(&self.y[first, 0], end - first, &self.values[first], stream)
        for k in range(first, end):
            gain = self.powers[k] * (self.values[k] - chain.value[k])
            if chain.accepts(k, gain + self.log_hastings[k], stream):
                chain.place(k, &self.y[k, 0], self.values[k])
        return 0

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        """For one walker, where the loops of `update` would slow a cheap step down."""
        cdef double* y = &self.y[0, 0]
        cdef double value, log_hastings = self.propose(chain, 0, y, stream.bits)
        chain.score(y, 1, &value, stream)
        self.log_ratio = value - chain.value[0] + log_hastings
        if chain.accepts(0, self.log_ratio, stream):
            chain.place(0, y, value)
        return 0


cdef class Independence(MetropolisHastings):
    cdef TMixture proposal
    cdef double[::1] work

    def __init__(self, TMixture proposal not None):
        super().__init__(1, proposal.dim)
        self.proposal, self.work = proposal, proposal.workspace()

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        cdef double back = self.proposal.density(&chain.x[k, 0], &self.work[0])
        return back - self.proposal.draw(bits, y, &self.work[0])


cdef class Metropolis(MetropolisHastings):
    """Walker k proposes x + scales[k] * factor @ z, with z standard normal."""

    cdef double[:, ::1] factor
    cdef double[::1] scales, z

    def __init__(self, factor, scales):
        super().__init__(len(scales), len(factor))
        self.factor, self.scales, self.z = factor, scales, np.empty(len(factor))

    cdef double stretch(self, bitgen_t* bits) noexcept nogil:
        """What to multiply the `z` just drawn by."""
        return 1

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        fill_normal(bits, chain.dim, &self.z[0])
        cdef double scale = self.scales[k] * self.stretch(bits)
        displace(chain.dim, &chain.x[k, 0], scale, &self.factor[0, 0], &self.z[0], y)
        return 0


cdef class HitAndRun(Metropolis):
    """z has a uniform direction, and a length uniform on (0, 1)."""

    cdef double stretch(self, bitgen_t* bits) noexcept nogil:
        return uniform(bits) / sqrt(dot(self.z.shape[0], &self.z[0], &self.z[0]))


cdef class MixedMetropolis(Metropolis):
    """With chance `weight`, `other` proposes instead."""

    cdef Metropolis other
    cdef double weight

    def __init__(self, factor, scales, Metropolis other not None, weight):
        super().__init__(factor, scales)
        self.other, self.weight = other, weight

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        if uniform(bits) < self.weight:
            return self.other.propose(chain, k, y, bits)
        return Metropolis.propose(self, chain, k, y, bits)


cdef class RobustMetropolis(Metropolis):
    """z is multivariate t. In warm-up, each step with a chance alpha of acceptance turns L L'
    into L (I + gain * (alpha - target_rate) u u') L', where L is `factor` and u = z / |z|.
    """

    cdef double df, target_rate, decay
    cdef double[::1] origin

    def __init__(self, factor, scales, df, target_rate, decay):
        super().__init__(factor, scales)
        self.df, self.target_rate, self.decay = df, target_rate, decay
        self.origin = np.zeros(len(factor))

    cdef double stretch(self, bitgen_t* bits) noexcept nogil:
        return 1 if isinf(self.df) else sqrt(0.5 * self.df / gamma(bits, 0.5 * self.df))

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        Metropolis.step(self, chain, stream)
        if not chain.warm:
            return 0
        cdef double* z = &self.z[0]
        cdef double* factor = &self.factor[0, 0]
        cdef double gain = min(1.0, chain.dim * pow(chain.warm, -self.decay))
        cdef double change = gain * (exp(min(self.log_ratio, 0.0)) - self.target_rate)
        cdef double length = sqrt(fabs(change) / dot(chain.dim, z, z))
        displace(chain.dim, &self.origin[0], length, factor, z, &self.y[0, 0])
        add_rank_one(chain.dim, factor, copysign(1, change), &self.y[0, 0])
        return 0


cdef void add_rank_one(Py_ssize_t dim, double* factor, double sign, double* v) noexcept nogil:
    """Make `factor` the Cholesky factor of L L' + sign * v v'. Overwrites `v`."""
    cdef Py_ssize_t i, j
    cdef double slope, growth
    for j in range(dim):
        slope = v[j] / factor[j * dim + j]
        growth = sqrt(1 + sign * slope * slope)
        factor[j * dim + j] *= growth
        for i in range(j + 1, dim):
            factor[i * dim + j] = (factor[i * dim + j] + sign * slope * v[i]) / growth
            v[i] = growth * v[i] - slope * factor[i * dim + j]


cdef class DelayedRejection(Metropolis):
    """After a rejection, a second normal proposal whose steps are `shrink` times as long."""

    cdef double shrink
    cdef double[::1] second_z

    def __init__(self, factor, scales, shrink):
        super().__init__(factor, scales)
        self.shrink, self.second_z = shrink, np.empty(len(factor))

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef double first, second, cross, log_ratio = -INFINITY, here = chain.value[0]
        cdef double* y = &self.y[0, 0]
        cdef double* z = &self.second_z[0]
        self.propose(chain, 0, y, stream.bits)
        chain.score(y, 1, &first, stream)
        if log_uniform(stream.bits) < first - here:
            chain.place(0, y, first)
            return chain.count(0, True)
        fill_normal(stream.bits, chain.dim, z)
        displace(chain.dim, &chain.x[0, 0], self.shrink * self.scales[0], &self.factor[0, 0], z, y)
        chain.score(y, 1, &second, stream)
        if second > first:  # or else the reverse path would have stopped at the first proposal
            cross = dot(chain.dim, &self.z[0], z) - 0.5 * self.shrink * dot(chain.dim, z, z)
            log_ratio = second - here + self.shrink * cross  # with log q(y1 | y2) - log q(y1 | x)
            log_ratio += log(expm1(first - second) / expm1(first - here))
        if chain.accepts(0, log_ratio, stream):
            chain.place(0, y, second)
        return 0


cdef class TemperingMove(Metropolis):
    """Each walker makes a random walk on its own density; then neighbours try to swap.

    That of walker k is the target to `powers[k]`, times a reference to 1 - `powers[k]`. The
    reference is (1 + |(x - centre) / widths|^2) to the power of -`decay`.
    The rows of `swaps` count, for each pair of neighbours, the swaps made and those tried.
    """

    cdef double[:, ::1] swaps
    cdef const double[::1] centre, widths
    cdef double decay

    def __init__(self, factor, scales, powers, swaps, centre, widths, decay):
        super().__init__(factor, scales)
        self.powers, self.swaps = powers, swaps
        self.centre, self.widths, self.decay = centre, widths, decay

    cdef double log_reference(self, const double* x) noexcept nogil:
        cdef double offset, square = 0
        cdef Py_ssize_t j
        for j in range(self.centre.shape[0]):
            offset = (x[j] - self.centre[j]) / self.widths[j]
            square += offset * offset
        return -self.decay * log1p(square)

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil:
        """The walk is symmetric, so the reference's ratio stands in for a Hastings factor."""
        Metropolis.propose(self, chain, k, y, bits)
        return (1 - self.powers[k]) * (self.log_reference(y) - self.log_reference(&chain.x[k, 0]))

    cdef void swap(self, Chain chain, Py_ssize_t k, bitgen_t* bits) noexcept nogil:
        cdef double cold = chain.value[k], hot = chain.value[k + 1]
        cdef double tilt = self.log_reference(&chain.x[k + 1, 0])
        tilt -= self.log_reference(&chain.x[k, 0])
        self.swaps[1, k] += 1
        if log_uniform(bits) < (self.powers[k] - self.powers[k + 1]) * (hot - cold - tilt):
            self.swaps[0, k] += 1
            memcpy(&self.z[0], &chain.x[k, 0], chain.dim * sizeof(double))
            chain.place(k, &chain.x[k + 1, 0], hot)
            chain.place(k + 1, &self.z[0], cold)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t parity, k
        self.update(chain, 0, chain.walkers, stream)
        for parity in range(2):  # even pairs, then odd, so that a point can keep rising or falling
            for k in range(parity, chain.walkers - 1, 2):
                self.swap(chain, k, stream.bits)
        return 0
