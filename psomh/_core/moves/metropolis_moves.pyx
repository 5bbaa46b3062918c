"""Metropolis-Hastings moves of all coordinates at once. Each `factor` is lower triangular."""

import numpy as np

from libc.math cimport INFINITY, copysign, exp, expm1, fabs, isinf, log, pow, sqrt
from numpy.random cimport bitgen_t

from psomh._core.moves.chain cimport Chain, Move, PickledByArguments
from psomh._core.stream cimport Stream, fill_normal, gamma, log_uniform, uniform
from psomh._core.t_mixture cimport TMixture


cdef class Jump(PickledByArguments):
    """A symmetric proposal: x + scale[0] * factor @ z, with z standard normal."""

    cdef double[:, ::1] factor
    cdef double[::1] scale, z
    cdef Py_ssize_t dim

    def __init__(self, factor, scale):
        self.factor, self.scale = factor, scale
        self.dim = len(factor)
        self.z = np.empty(self.dim)

    cdef double stretch(self, bitgen_t* bits) noexcept nogil:
        """What to multiply the `z` just drawn by."""
        return 1

    cdef void draw(self, bitgen_t* bits, const double* x, double* y) noexcept nogil:
        fill_normal(bits, self.dim, &self.z[0])
        displace(self.dim, x, self.scale[0] * self.stretch(bits), &self.factor[0, 0], &self.z[0], y)


cdef class StudentJump(Jump):
    """z is multivariate t."""

    cdef double df

    def __init__(self, factor, scale, df):
        Jump.__init__(self, factor, scale)
        self.df = df

    cdef double stretch(self, bitgen_t* bits) noexcept nogil:
        return 1 if isinf(self.df) else sqrt(0.5 * self.df / gamma(bits, 0.5 * self.df))


cdef class HitAndRunJump(Jump):
    """z has a uniform direction, and a length uniform on (0, 1)."""

    cdef double stretch(self, bitgen_t* bits) noexcept nogil:
        return uniform(bits) / sqrt(dot(self.dim, &self.z[0], &self.z[0]))


cdef class MixedJump(Jump):
    """With chance `weight`, `other` proposes instead."""

    cdef Jump other
    cdef double weight

    def __init__(self, factor, scale, Jump other not None, weight):
        Jump.__init__(self, factor, scale)
        self.other, self.weight = other, weight

    cdef void draw(self, bitgen_t* bits, const double* x, double* y) noexcept nogil:
        if uniform(bits) < self.weight:
            self.other.draw(bits, x, y)
        else:
            Jump.draw(self, bits, x, y)


cdef class Metropolis(Move):
    cdef Jump jump
    cdef double[::1] y
    cdef double log_ratio

    def __init__(self, Jump jump not None):
        self.jump = jump
        self.y = np.empty(jump.dim)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef double value
        self.jump.draw(stream.bits, &chain.x[0, 0], &self.y[0])
        chain.score(&self.y[0], 1, &value, stream)
        self.log_ratio = value - chain.value[0]
        if chain.accepts(0, self.log_ratio, stream):
            chain.place(0, &self.y[0], value)
        return 0


cdef class RobustMetropolis(Metropolis):
    """In warm-up, L L' becomes L (I + gain * (alpha - target_rate) u u') L', with u = z / |z|."""

    cdef double target_rate, decay
    cdef double[::1] origin

    def __init__(self, jump, target_rate, decay):
        Metropolis.__init__(self, jump)
        self.target_rate, self.decay = target_rate, decay
        self.origin = np.zeros(self.jump.dim)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        Metropolis.step(self, chain, stream)
        if not chain.warm:
            return 0
        cdef double* z = &self.jump.z[0]
        cdef double* factor = &self.jump.factor[0, 0]
        cdef double gain = min(1.0, chain.dim * pow(chain.warm, -self.decay))
        cdef double change = gain * (exp(min(self.log_ratio, 0.0)) - self.target_rate)
        cdef double length = sqrt(fabs(change) / dot(chain.dim, z, z))
        displace(chain.dim, &self.origin[0], length, factor, z, &self.y[0])
        add_rank_one(chain.dim, factor, copysign(1, change), &self.y[0])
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


cdef class DelayedRejection(Move):
    """After a rejection, a second normal proposal whose steps are `shrink` times as long."""

    cdef Jump jump
    cdef double shrink
    cdef double[::1] y, z

    def __init__(self, Jump jump not None, shrink):
        self.jump, self.shrink = jump, shrink
        self.y, self.z = np.empty((2, jump.dim))

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef double first, second, log_ratio = -INFINITY, here = chain.value[0]
        self.jump.draw(stream.bits, &chain.x[0, 0], &self.y[0])
        chain.score(&self.y[0], 1, &first, stream)
        if log_uniform(stream.bits) < first - here:
            chain.count(0, True)
            chain.place(0, &self.y[0], first)
            return 0
        fill_normal(stream.bits, chain.dim, &self.z[0])
        displace(
            chain.dim, &chain.x[0, 0], self.shrink * self.jump.scale[0], &self.jump.factor[0, 0],
            &self.z[0], &self.y[0],
        )
        chain.score(&self.y[0], 1, &second, stream)
        if second > first:  # or else the reverse path would have stopped at the first proposal
            log_ratio = second - here + self.first_proposal_ratio()
            log_ratio += log(expm1(first - second) / expm1(first - here))
        if chain.accepts(0, log_ratio, stream):
            chain.place(0, &self.y[0], second)
        return 0

    cdef double first_proposal_ratio(self) noexcept nogil:
        """log q(y1 | y2) - log q(y1 | x)"""
        cdef double* z = &self.z[0]
        cdef double cross = dot(self.jump.dim, &self.jump.z[0], z)
        return self.shrink * (cross - 0.5 * self.shrink * dot(self.jump.dim, z, z))


cdef class Independence(Move):
    cdef TMixture proposal
    cdef double[::1] y, work

    def __init__(self, TMixture proposal not None):
        self.proposal = proposal
        self.y, self.work = np.empty(proposal.dim), proposal.workspace()

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef double value, back = self.proposal.density(&chain.x[0, 0], &self.work[0])
        cdef double forth = self.proposal.draw(stream.bits, &self.y[0], &self.work[0])
        chain.score(&self.y[0], 1, &value, stream)
        if chain.accepts(0, value - chain.value[0] + back - forth, stream):
            chain.place(0, &self.y[0], value)
        return 0
