"""The ways in which a Gibbs sweep can move the effects x, given theta."""

import numpy as np

from libc.math cimport exp, isfinite, isinf, log1p, sqrt
from libc.string cimport memcpy, memset

from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, Derivatives
from psomh._core.latent.gibbs_sweep cimport GibbsSweep
from psomh._core.linalg cimport add_scaled, dot, multiply, multiply_lower
from psomh._core.moves.chain cimport Chain
from psomh._core.stream cimport Stream, fill_normal, gamma, normal
from psomh._core.t_mixture cimport TMixture

cdef enum:
    NEWTON_STEPS = 50  # from the conditional normal's mean, two or three are usual

# Lengths of a Newton step, in standard deviations: the one to stop at, and the longest to trust.
cdef double SHORTEST_STEP = 0.01, LONGEST_STEP = 3
cdef double GAIN_DECAY = 0.6  # tuning converges for powers in (0.5, 1], and low ones are quick


cdef class GlobalLaplace(GibbsSweep):
    """Proposes x = intercept + slope @ theta + a draw from `noise`, whatever the current x."""

    cdef const double[::1] intercept
    cdef const double[:, ::1] slope
    cdef TMixture noise

    def __init__(self, prior, likelihood, quadratic, intercept, slope, TMixture noise not None):
        super().__init__(prior, likelihood, quadratic)
        self.intercept, self.slope, self.noise = intercept, slope, noise
        self.work = np.empty(2 * self.latent + noise.work_size)

    cdef int update_effects(self, Chain chain, Stream stream) except -1 nogil:
        cdef double* centre = &self.work[0]
        cdef double* deviation = centre + self.latent
        cdef double correction
        cdef Py_ssize_t j, thetas = self.dim - self.latent
        memcpy(centre, &self.intercept[0], self.latent * sizeof(double))
        if thetas:
            multiply(
                False, True, 1, self.latent, thetas, 1.0, &self.trial[self.latent], thetas,
                &self.slope[0, 0], thetas, 1.0, centre, self.latent,
            )
        for j in range(self.latent):
            deviation[j] = chain.x[0, j] - centre[j]
        correction = self.noise.density(deviation, deviation + self.latent)
        correction -= self.noise.draw(stream.bits, &self.trial[0], deviation)
        add_scaled(self.latent, 1.0, centre, &self.trial[0])
        return self.metropolis(chain, correction, stream)


cdef class ExactNormal(GibbsSweep):
    """For a quadratic family, whose `conditional` is the full conditional itself."""

    cdef ConditionalNormal conditional

    def __init__(self, prior, likelihood, quadratic, ConditionalNormal conditional not None):
        super().__init__(prior, likelihood, quadratic)
        self.conditional, self.uses_value = conditional, False
        self.work = np.empty(conditional.state_size)

    cdef int update_effects(self, Chain chain, Stream stream) except -1 nogil:
        cdef double* point = &chain.x[0, 0]
        if chain.count(0, isfinite(self.conditional.prepare(point + self.latent, &self.work[0]))):
            fill_normal(stream.bits, self.latent, &self.trial[0])
            self.conditional.place(&self.trial[0], point, &self.work[0])
        return chain.score(point, 1, &chain.value[0], stream)


cdef class LocalLaplace(GibbsSweep):
    """A t proposal with `df` degrees of freedom, from the Laplace approximation to x given theta.

    Newton's method runs in every sweep, so it is written out here, free of the GIL. It starts from
    a point that depends on theta alone, as an independent proposal requires.
    """

    cdef ConditionalNormal conditional
    cdef double df
    cdef double[::1] state

    def __init__(self, prior, likelihood, quadratic, ConditionalNormal conditional not None, df):
        super().__init__(prior, likelihood, quadratic)
        self.conditional, self.df = conditional, df
        columns = self.likelihood.design.columns
        self.work = np.empty(3 * self.latent + (TILE + columns) * columns)
        self.state = np.empty(conditional.state_size)

    cdef double expand(self, const double* point, double* work) noexcept nogil:
        """Factorise the conditional whose quadratic is the Taylor expansion at `point`."""
        cdef double* state = &self.state[0]
        cdef double* score = state + self.conditional.pattern.size + self.latent
        cdef const double* parameters = self.likelihood.parameters(point)
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef Derivatives rows
        cdef Py_ssize_t start, size
        memset(state, 0, self.conditional.state_size * sizeof(double))
        self.likelihood.shift(point, work)
        for start from 0 <= start < self.likelihood.design.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.likelihood.design.rows - start)
            self.likelihood.design.predict(start, size, work, 1, tile)
            self.likelihood.family.derive(start, size, tile, parameters, &rows)
            self.likelihood.family.make_definite(start, size, tile, parameters, &rows)
            self.likelihood.design.add_transposed(start, size, rows.score[0], TILE, score)
            self.likelihood.design.add_gram(
                start, size, rows.curvature[0][0], MOST_PREDICTORS * TILE, TILE,
                self.conditional.pattern, state, work + self.latent,
            )
        return self.conditional.finish(point + self.latent, point, state)

    cdef double log_kernel(self, double square) noexcept nogil:
        if isinf(self.df):
            return -0.5 * square
        return -0.5 * (self.df + self.latent) * log1p(square / self.df)

    cdef int update_effects(self, Chain chain, Stream stream) except -1 nogil:
        cdef double* state = &self.state[0]
        cdef double* mean = state + self.conditional.pattern.size
        cdef double* trial = &self.trial[0]
        cdef double* z = &self.work[0]
        cdef double* step = z + self.latent
        cdef double length, correction, stretch = 1
        cdef Py_ssize_t j, at, taken
        memset(z, 0, self.latent * sizeof(double))
        if not isfinite(self.conditional.prepare(trial + self.latent, state)):
            return chain.count(0, False)
        self.conditional.place(z, trial, state)
        for taken in range(NEWTON_STEPS + 1):
            if not isfinite(self.expand(trial, step)):
                return chain.count(0, False)
            length = sqrt(dot(self.latent, mean, mean))
            if length < SHORTEST_STEP or taken == NEWTON_STEPS:
                break
            self.conditional.colour(z, step, state)
            add_scaled(self.latent, 1 / max(1.0, length / LONGEST_STEP), step, trial)
            stream.poll()
        for j in range(self.latent):
            at = self.conditional.pattern.order[j]
            z[j] = chain.x[0, at] - trial[at]
        self.conditional.pattern.transposed_product(state, z)
        add_scaled(self.latent, -1.0, mean, z)
        correction = self.log_kernel(dot(self.latent, z, z))
        if not isinf(self.df):
            stretch = sqrt(0.5 * self.df / gamma(stream.bits, 0.5 * self.df))
        for j in range(self.latent):
            z[j] = stretch * normal(stream.bits)
        correction -= self.log_kernel(dot(self.latent, z, z))
        self.conditional.colour(z, step, state)
        add_scaled(self.latent, 1.0, step, trial)
        return self.metropolis(chain, correction, stream)


cdef inline double gain(Chain chain) noexcept nogil:
    """Of the Robbins-Monro rule that tunes a walk's log step in warm-up, and zero afterwards."""
    return (<double> chain.warm) ** -GAIN_DECAY if chain.warm else 0


cdef class SingleWalk(GibbsSweep):
    """A random walk in each coordinate in turn. Warm-up tunes `log_steps` to accept at `rate`."""

    cdef double[::1] log_steps
    cdef double rate

    def __init__(self, prior, likelihood, quadratic, rate, log_steps):
        super().__init__(prior, likelihood, quadratic)
        self.rate, self.log_steps = rate, log_steps

    cdef int update_effects(self, Chain chain, Stream stream) except -1 nogil:
        cdef double tuning = gain(chain)
        cdef Py_ssize_t j
        for j in range(self.latent):
            self.trial[j] += exp(self.log_steps[j]) * normal(stream.bits)
            self.log_steps[j] += tuning * (self.metropolis(chain, 0, stream) - self.rate)
            self.trial[j] = chain.x[0, j]
        return 0


cdef class BlockWalk(GibbsSweep):
    """One random walk with the lower triangular `root`, times exp(log_step[0])."""

    cdef const double[:, ::1] root
    cdef double[::1] log_step
    cdef double rate

    def __init__(self, prior, likelihood, quadratic, rate, root, log_step):
        super().__init__(prior, likelihood, quadratic)
        self.rate, self.root, self.log_step = rate, root, log_step
        self.work = np.empty(self.latent)

    cdef int update_effects(self, Chain chain, Stream stream) except -1 nogil:
        fill_normal(stream.bits, self.latent, &self.work[0])
        multiply_lower(False, self.latent, &self.root[0, 0], &self.work[0])
        add_scaled(self.latent, exp(self.log_step[0]), &self.work[0], &self.trial[0])
        self.log_step[0] += gain(chain) * (self.metropolis(chain, 0, stream) - self.rate)
        return 0
