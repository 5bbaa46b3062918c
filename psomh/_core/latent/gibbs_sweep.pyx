"""Gibbs sweeps for a mixed model: the scales given the effects, then the reverse."""

import numpy as np

from libc.math cimport exp, log
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.latent.covariance cimport covariance_coordinates, draw_inverse_wishart
from psomh._core.latent.row_likelihood cimport Likelihood
from psomh._core.latent.latent_prior cimport EXPONENTIAL, LEVELS, SLOT, THETA, WIDTH, LatentPrior
from psomh._core.stream cimport Stream, below, gamma, log_uniform, uniform

cdef enum:
    SLICE_STEPS = 32


cdef class Sweep:
    """Subclasses say how x moves.

    Inverse-gamma variances and inverse-Wishart covariances are drawn from their conjugate full
    conditionals. Every other scale takes a slice-sampling step.
    """

    def __init__(self, LatentPrior prior not None, Likelihood likelihood not None, bint gaussian):
        self.prior, self.likelihood, self.gaussian = prior, likelihood, gaussian
        self.latent, self.dim = prior.latent, prior.dim
        self.work_size = prior.work_size + likelihood.work_size + self.dim

    def __reduce__(self):
        return type(self), self.arguments

    cdef double move_effects(self, Chain* chain, Stream stream) except -1 nogil:
        """Update x, and return the share of its proposals that were accepted."""
        return 0

    cdef double metropolis(self, Chain* chain, double correction, bitgen_t* bits) except -1 nogil:
        """Accept the trial, or not. `correction` is log q(point) - log q(trial)."""
        cdef double prior, likelihood
        self.prior.evaluate(chain.trial, 1, &prior, chain.work)
        self.likelihood.evaluate(chain.trial, 1, &likelihood, chain.work)
        correction += (prior - chain.log_prior) + (likelihood - chain.log_likelihood)
        if not log_uniform(bits) < correction:
            return 0
        memcpy(chain.point, chain.trial, self.latent * sizeof(double))
        chain.log_prior, chain.log_likelihood = prior, likelihood
        return 1

    cdef bint conjugate(self, Py_ssize_t at) noexcept nogil:
        return <int> self.prior.forms[at, 0] == EXPONENTIAL and self.prior.forms[at, 3] == -2

    cdef void draw_variance(
        self, Chain* chain, Py_ssize_t at, double count, double squares, bitgen_t* bits
    ) noexcept nogil:
        cdef const double* form = &self.prior.forms[at, 0]
        cdef double scale = form[2] * exp(form[4]) + 0.5 * squares
        chain.point[self.latent + at] = 0.5 * log(scale / gamma(bits, 0.5 * (count - form[1])))

    cdef double scale_density(self, Chain* chain, Py_ssize_t at, double value) except? -1 nogil:
        """Set one coordinate of theta, and score it. `work` opens with the sums of squares."""
        cdef double* rest = chain.work + self.prior.slots
        cdef double likelihood = 0
        chain.point[self.latent + at] = value
        if self.likelihood.dispersed and self.latent + at == self.dim - 1:
            self.likelihood.evaluate(chain.point, 1, &likelihood, rest)
        return likelihood + self.prior.given_sums(chain.point + self.latent, chain.work, NULL, rest)

    cdef int slice_scale(self, Chain* chain, Py_ssize_t at, bitgen_t* bits) except -1 nogil:
        cdef double value, start = chain.point[self.latent + at]
        cdef double height = self.scale_density(chain, at, start) + log_uniform(bits)
        cdef double low = start - uniform(bits), high = low + 1
        cdef Py_ssize_t left = below(bits, SLICE_STEPS), right = SLICE_STEPS - 1 - left
        while left > 0 and self.scale_density(chain, at, low) > height:
            low, left = low - 1, left - 1
        while right > 0 and self.scale_density(chain, at, high) > height:
            high, right = high + 1, right - 1
        for _ in range(100):
            value = low + (high - low) * uniform(bits)
            if self.scale_density(chain, at, value) > height:
                return 0
            low, high = (value, high) if value < start else (low, value)
        chain.point[self.latent + at] = start
        return 0

    cdef int move_scales(self, Chain* chain, bitgen_t* bits) except -1 nogil:
        cdef double* rest = chain.work + self.prior.slots
        cdef const double* sums
        cdef double levels, value, count
        cdef Py_ssize_t block, at, i, j, k, last = self.dim - self.latent - 1
        self.prior.scatter(chain.point, chain.work)
        for block in range(self.prior.blocks.shape[0]):
            at, k = self.prior.blocks[block, THETA], self.prior.blocks[block, WIDTH]
            levels = self.prior.blocks[block, LEVELS]
            sums = chain.work + self.prior.blocks[block, SLOT]
            if self.prior.forms[at, 2] == 0:  # an inverse-Wishart, whose scale is in the sums
                for i in range(k):
                    for j in range(i + 1):
                        rest[i * k + j] = sums[i * (i + 1) // 2 + j] * (1 if i == j else 0.5)
                count = levels - self.prior.forms[at, 1]
                if draw_inverse_wishart(bits, k, count, rest, rest + k * k):
                    covariance_coordinates(k, rest, chain.point + self.latent + at)
            elif k == 1 and self.conjugate(at):
                self.draw_variance(chain, at, levels, sums[0], bits)
            else:
                for j in range(k * (k + 1) // 2):
                    self.slice_scale(chain, at + j, bits)
        if self.gaussian and self.conjugate(last):
            # The derivative in phi is the sum of squares over the variance, less the count.
            self.likelihood.differentiate(chain.point, &value, rest, rest + self.dim)
            count = self.likelihood.free_weights[0]
            value = (rest[self.dim - 1] + count) * exp(2 * chain.point[self.dim - 1])
            self.draw_variance(chain, last, count, value, bits)
        elif self.likelihood.dispersed:
            self.slice_scale(chain, last, bits)
        if self.likelihood.dispersed:
            self.likelihood.evaluate(chain.point, 1, &chain.log_likelihood, rest)
        chain.log_prior = self.prior.given_sums(chain.point + self.latent, chain.work, NULL, rest)
        return 0

    def run(
        self, double[::1] point, double[::1] tuning, const double[::1] gains, Stream stream not None
    ):
        """One sweep per gain, updating `point` and `tuning`. Returns points and acceptance."""
        if point.shape[0] != self.dim or tuning.shape[0] != self.latent:
            raise ValueError("the state does not match the model")
        cdef double[:, ::1] points = np.empty((gains.shape[0], self.dim))
        cdef double[::1] accepted = np.empty(gains.shape[0])
        cdef double[::1] trial = np.empty(self.dim), work = np.empty(self.work_size)
        cdef Chain chain = Chain(&point[0], &trial[0], &tuning[0], 0, 0, 0, &work[0])
        cdef Py_ssize_t i
        with nogil:
            self.likelihood.evaluate(chain.point, 1, &chain.log_likelihood, chain.work)
            for i in range(gains.shape[0]):
                chain.gain = gains[i]
                self.move_scales(&chain, stream.bits)
                memcpy(chain.trial, chain.point, self.dim * sizeof(double))
                accepted[i] = self.move_effects(&chain, stream)
                memcpy(&points[i, 0], chain.point, self.dim * sizeof(double))
                stream.poll()
        return np.asarray(points), np.asarray(accepted)
