"""A Gibbs sweep for a latent Gaussian model: theta given the effects x, then x given theta."""

import numpy as np

from libc.math cimport exp
from libc.string cimport memcpy

from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.latent.precisions cimport Hyperprior, Precision
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.moves.chain cimport MOST_SHRINKS, Chain, Move
from psomh._core.stream cimport Stream, below, log_uniform, uniform

cdef enum:
    SLICE_STEPS = 32  # each of length 1, and theta's coordinates are logarithms


cdef class GibbsSweep(Move):
    """Subclasses say how x moves. The chain's target must be `prior` times `likelihood`.

    A term with a conjugate prior draws its own part of theta, and so does the residual sd of a
    `quadratic` family. Every other coordinate of theta takes a slice-sampling step.
    """

    def __init__(self, LatentPrior prior not None, RowLikelihood likelihood not None, quadratic):
        self.prior, self.likelihood, self.quadratic = prior, likelihood, quadratic
        self.latent, self.dim, self.uses_value = prior.latent, prior.dim, True
        self.trial, self.squares = np.empty(self.dim), np.empty(prior.matrices)
        self.scratch = np.empty(prior.work_size + likelihood.work_size + self.dim)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.update_theta(chain, stream)
        memcpy(&self.trial[0], &chain.x[0, 0], self.dim * sizeof(double))
        self.update_effects(chain, stream)
        return stream.poll()

    cdef int update_effects(self, Chain chain, Stream stream) except -1 nogil:
        """Update x. `trial` starts as a copy of the point, and `work` is the subclass's own.

        A subclass that sets the chain's value without reading it may clear `uses_value`.
        """
        return 0

    cdef bint metropolis(self, Chain chain, double correction, Stream stream) except -1 nogil:
        """Accept `trial`, or not. `correction` is log q(point) - log q(trial)."""
        cdef double value
        chain.score(&self.trial[0], 1, &value, stream)
        if not chain.accepts(0, correction + (value - chain.value[0]), stream):
            return False
        chain.place(0, &self.trial[0], value)
        return True

    cdef int update_theta(self, Chain chain, Stream stream) except -1 nogil:
        cdef double* point = &chain.x[0, 0]
        cdef double* theta = point + self.latent
        cdef double* squares = &self.squares[0]
        cdef double* scratch = &self.scratch[0]
        cdef Py_ssize_t term, at, low, high
        self.prior.squares(point, squares)
        chain.value[0] -= self.prior.given_squares(theta, squares, NULL, scratch)
        for term in range(self.prior.terms):
            low, high = self.prior.theta_starts[term], self.prior.theta_starts[term + 1]
            if low < high and not (<Precision> self.prior.precision(term)).draw_theta(
                theta + low, squares + self.prior.matrix_starts[term],
                <Hyperprior> self.prior.hyperprior(low), stream.bits, scratch,
            ):
                for at in range(low, high):
                    self.slice_theta(point, at, stream)
        for at in range(self.prior.theta_starts[self.prior.terms], self.dim - self.latent):
            if self.quadratic and (<Hyperprior> self.prior.hyperprior(at)).inverse_gamma:
                self.draw_residual_sd(point, stream)
            else:
                self.slice_theta(point, at, stream)
        if self.likelihood.parameter_count and self.uses_value:
            self.likelihood.evaluate(point, 1, &chain.value[0], scratch)
        chain.value[0] += self.prior.given_squares(theta, squares, NULL, scratch)
        return 0

    cdef int draw_residual_sd(self, double* point, Stream stream) except -1 nogil:
        cdef double* gradient = &self.scratch[0]
        cdef double value, squares, count = 0
        cdef Py_ssize_t i, last = self.dim - 1
        for i in range(self.likelihood.table_weights.shape[0]):
            count += self.likelihood.table_weights[i]
        # The derivative in log sd is the sum of squares over the variance, less the count.
        self.likelihood.differentiate(point, &value, gradient, gradient + self.dim)
        squares = (gradient[last] + count) * exp(2 * point[last])
        point[last] = (<Hyperprior> self.prior.hyperprior(last - self.latent)).draw_log_sd(
            count, squares, stream.bits
        )
        return 0

    cdef double theta_density(self, double* point, Py_ssize_t at, double value) except? -1 nogil:
        """Set coordinate `at` of theta, and return the parts of the log density that involve it."""
        cdef double likelihood = 0
        point[self.latent + at] = value
        if at >= self.prior.theta_starts[self.prior.terms]:
            self.likelihood.evaluate(point, 1, &likelihood, &self.scratch[0])
        return likelihood + self.prior.given_squares(
            point + self.latent, &self.squares[0], NULL, &self.scratch[0]
        )

    cdef int slice_theta(self, double* point, Py_ssize_t at, Stream stream) except -1 nogil:
        """Neal's (2003) stepping out and shrinking, in one coordinate."""
        cdef double value, start = point[self.latent + at]
        cdef double height = self.theta_density(point, at, start) + log_uniform(stream.bits)
        cdef double low = start - uniform(stream.bits), high = low + 1
        cdef Py_ssize_t left = below(stream.bits, SLICE_STEPS), right = SLICE_STEPS - 1 - left
        while left > 0 and self.theta_density(point, at, low) > height:
            low, left = low - 1, left - 1
        while right > 0 and self.theta_density(point, at, high) > height:
            high, right = high + 1, right - 1
        for _ in range(MOST_SHRINKS):
            value = low + (high - low) * uniform(stream.bits)
            if self.theta_density(point, at, value) > height:
                return 0
            low, high = (value, high) if value < start else (low, value)
        point[self.latent + at] = start
        return 0
