"""The ways in which a Gibbs sweep can move the coefficients and effects."""

from libc.math cimport exp, isfinite, isinf, log1p, sqrt
from libc.string cimport memcpy, memset

from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.family_kernels cimport TILE, Derivatives
from psomh._core.latent.gibbs_sweep cimport Chain, Sweep
from psomh._core.linalg cimport add_scaled, dot, multiply, multiply_lower
from psomh._core.t_mixture cimport TMixture
from psomh._core.stream cimport Stream, fill_normal, gamma, normal

cdef enum:
    NEWTON_STEPS = 50


cdef class GlobalLaplace(Sweep):
    """x = intercept + slope @ theta + a draw from `noise`, whatever the current x."""

    cdef const double[::1] intercept
    cdef const double[:, ::1] slope
    cdef TMixture noise

    def __init__(self, prior, likelihood, gaussian, intercept, slope, TMixture noise not None):
        super().__init__(prior, likelihood, gaussian)
        self.arguments = prior, likelihood, gaussian, intercept, slope, noise
        self.intercept, self.slope, self.noise = intercept, slope, noise
        self.work_size += 3 * self.latent

    cdef double move_effects(self, Chain* chain, Stream stream) except -1 nogil:
        cdef double* centre = chain.work
        cdef double* deviation = centre + self.latent
        cdef double correction
        cdef Py_ssize_t j, scales = self.dim - self.latent
        memcpy(centre, &self.intercept[0], self.latent * sizeof(double))
        if scales:
            multiply(
                False, True, 1, self.latent, scales, 1.0, chain.point + self.latent, scales,
                &self.slope[0, 0], scales, 1.0, centre, self.latent,
            )
        for j in range(self.latent):
            deviation[j] = chain.point[j] - centre[j]
        correction = self.noise.density(deviation, deviation + self.latent)
        correction -= self.noise.draw(stream.bits, chain.trial, deviation)
        add_scaled(self.latent, 1.0, centre, chain.trial)
        return self.metropolis(chain, correction, stream.bits)


cdef class LocalLaplace(Sweep):
    """A t proposal from the Laplace approximation to x given the current theta.

    Newton's method starts from a point that depends on theta alone, as an independent proposal
    requires.
    """

    cdef ConditionalNormal conditional
    cdef double df
    cdef Py_ssize_t state

    def __init__(self, prior, likelihood, gaussian, ConditionalNormal conditional not None, df):
        super().__init__(prior, likelihood, gaussian)
        self.arguments = prior, likelihood, gaussian, conditional, df
        self.conditional, self.df = conditional, df
        columns = self.likelihood.design.columns
        self.state = self.work_size + 2 * self.latent + (TILE + columns) * columns
        self.work_size = self.state + conditional.state_size

    cdef double expand(self, const double* point, double* state, double* work) noexcept nogil:
        """Factorise the conditional whose quadratic is the Taylor expansion at `point`."""
        cdef double* score = state + self.conditional.pattern.size + self.latent
        cdef double[TILE] tile
        cdef Derivatives rows
        cdef Py_ssize_t start, size
        memset(state, 0, self.conditional.state_size * sizeof(double))
        self.likelihood.shift(point, work)
        for start from 0 <= start < self.likelihood.design.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.likelihood.design.rows - start)
            self.likelihood.design.predict(start, size, work, 1, tile)
            self.likelihood.family.derive(start, size, tile, self.likelihood.phi(point), &rows)
            self.likelihood.design.add_transposed(start, size, rows.score, score)
            self.likelihood.design.add_gram(
                start, size, rows.weight, self.conditional.pattern, state, work + self.latent
            )
        return self.conditional.finish(point + self.latent, point, state)

    cdef double log_kernel(self, double square) noexcept nogil:
        if isinf(self.df):
            return -0.5 * square
        return -0.5 * (self.df + self.latent) * log1p(square / self.df)

    cdef double move_effects(self, Chain* chain, Stream stream) except -1 nogil:
        cdef double* state = chain.work + self.state
        cdef double* mean = state + self.conditional.pattern.size
        cdef double* z = chain.work
        cdef double* step = z + self.latent
        cdef double length, correction, stretch = 1
        cdef Py_ssize_t j, taken
        memset(z, 0, self.latent * sizeof(double))
        if not isfinite(self.conditional.prepare(chain.point + self.latent, state)):
            return 0
        self.conditional.place(z, chain.trial, state)
        for taken in range(NEWTON_STEPS + 1):
            if not isfinite(self.expand(chain.trial, state, step)):
                return 0
            length = dot(self.latent, mean, mean)
            if length < 1e-4 or taken == NEWTON_STEPS:
                break
            self.conditional.colour(z, step, state)
            add_scaled(self.latent, 1 / max(1.0, sqrt(length) / 3), step, chain.trial)
            stream.poll()
        for j in range(self.latent):
            taken = self.conditional.pattern.order[j]
            z[j] = chain.point[taken] - chain.trial[taken]
        self.conditional.pattern.transposed_product(state, z)
        add_scaled(self.latent, -1.0, mean, z)
        correction = self.log_kernel(dot(self.latent, z, z))
        if not isinf(self.df):
            stretch = sqrt(0.5 * self.df / gamma(stream.bits, 0.5 * self.df))
        for j in range(self.latent):
            z[j] = stretch * normal(stream.bits)
        correction -= self.log_kernel(dot(self.latent, z, z))
        self.conditional.colour(z, step, state)
        add_scaled(self.latent, 1.0, step, chain.trial)
        return self.metropolis(chain, correction, stream.bits)


cdef class ExactNormal(Sweep):
    """For Gaussian data, `conditional` is the full conditional itself."""

    cdef ConditionalNormal conditional

    def __init__(self, prior, likelihood, gaussian, ConditionalNormal conditional not None):
        super().__init__(prior, likelihood, gaussian)
        self.arguments = prior, likelihood, gaussian, conditional
        self.conditional = conditional
        self.work_size += conditional.state_size

    cdef double move_effects(self, Chain* chain, Stream stream) except -1 nogil:
        if not isfinite(self.conditional.prepare(chain.point + self.latent, chain.work)):
            return 0
        fill_normal(stream.bits, self.latent, chain.trial)
        self.conditional.place(chain.trial, chain.point, chain.work)
        return 1


cdef class SingleWalk(Sweep):
    """A random walk in each coordinate in turn; `tuning` holds the steps' log sizes."""

    cdef double rate

    def __init__(self, prior, likelihood, gaussian, rate):
        super().__init__(prior, likelihood, gaussian)
        self.arguments = prior, likelihood, gaussian, rate
        self.rate = rate

    cdef double move_effects(self, Chain* chain, Stream stream) except -1 nogil:
        cdef double accepted, total = 0
        cdef Py_ssize_t j
        for j in range(self.latent):
            chain.trial[j] += exp(chain.tuning[j]) * normal(stream.bits)
            accepted = self.metropolis(chain, 0, stream.bits)
            chain.trial[j] = chain.point[j]
            chain.tuning[j] += chain.gain * (accepted - self.rate)
            total += accepted
            stream.poll()
        return total / self.latent


cdef class BlockWalk(Sweep):
    """One random walk with the lower triangular `root`, times exp(tuning[0])."""

    cdef const double[:, ::1] root
    cdef double rate

    def __init__(self, prior, likelihood, gaussian, root, rate):
        super().__init__(prior, likelihood, gaussian)
        self.arguments = prior, likelihood, gaussian, root, rate
        self.root, self.rate = root, rate

    cdef double move_effects(self, Chain* chain, Stream stream) except -1 nogil:
        fill_normal(stream.bits, self.latent, chain.work)
        multiply_lower(False, self.latent, &self.root[0, 0], chain.work)
        add_scaled(self.latent, exp(chain.tuning[0]), chain.work, chain.trial)
        cdef double accepted = self.metropolis(chain, 0, stream.bits)
        chain.tuning[0] += chain.gain * (accepted - self.rate)
        return accepted
