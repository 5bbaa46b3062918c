"""The normal that approximates the effects x, given the hyperparameters theta."""

import numpy as np

from libc.math cimport exp, isfinite, tanh

from psomh._core.latent.precisions cimport Hyperprior
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS
from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.linalg cimport add_scaled, dot


cdef class ConditionalNormal:
    """The exact prior times a quadratic in d = x - anchor that stands in for the log likelihood:

        s ((score + tanh(e)' drift) d - d' curvature d / 2),

    where e is the change in the logarithms of the family's parameters from the anchor, and `drift`
    has a row for each. The precision is P = s curvature + Q(theta) = L L', so x is the mean plus
    inverse(L') z for a standard normal z.

    Each parameter governs a share of the rows' noise, which goes as the parameter to a power. So it
    contributes a factor 1 / (1 - share + share exp(power e)) to s. That is exact for the normal and
    the gamma, whose share is 1. Where there is other noise, as in a negative binomial, the
    factor levels off as the curvature does. A power law would give theta false modes.

    A caller's `state` holds L, then L'(mean - anchor), then scratch.
    """

    def __init__(
        self, CholeskyPattern pattern not None, LatentPrior prior not None, anchor, curvature,
        score, drift, shares, powers,
    ):
        self.arguments = pattern, prior, anchor, curvature, score, drift, shares, powers
        self.pattern, self.prior, self.latent, self.dim = pattern, prior, prior.latent, prior.dim
        self.anchor, self.curvature, self.score = anchor, curvature, score
        self.drift, self.shares, self.powers = drift, shares, powers
        self.parameter_count = len(powers)
        sizes = pattern.dim, len(anchor), len(curvature), len(score), *drift.shape
        expected = self.latent, self.dim, pattern.size, self.latent, len(shares), self.latent
        if sizes != expected or not len(shares) == len(powers) <= MOST_PARAMETERS:
            raise ValueError("the quadratic does not match its pattern and prior")
        self.places = pattern.places(prior.first, prior.second)
        if pattern.exact and (np.asarray(self.places) < 0).any():
            raise ValueError("a term that declares independent levels has a prior that links them")
        self.state_size = pattern.size + 2 * self.latent + prior.work_size

    def __reduce__(self):
        return ConditionalNormal, self.arguments

    cdef double reweigh(self, const double* theta, double* drift_weights) noexcept nogil:
        """Return s, and fill in tanh(e)."""
        cdef Py_ssize_t j, at, first = self.dim - self.latent - self.parameter_count
        cdef const double* anchor = &self.anchor[0] + self.latent
        cdef double change, scale = 1
        for j in range(self.parameter_count):
            at = first + j
            change = (<Hyperprior> self.prior.hyperprior(at)).log_value(theta[at])
            change -= (<Hyperprior> self.prior.hyperprior(at)).log_value(anchor[at])
            scale /= (1 - self.shares[j]) + self.shares[j] * exp(self.powers[j] * change)
            drift_weights[j] = tanh(change)
        return scale

    cdef double prepare(self, const double* theta, double* state) noexcept nogil:
        """Factorise for one theta. Returns log det L, which is not finite on failure."""
        cdef double* score = state + self.pattern.size + self.latent
        cdef double[MOST_PARAMETERS] drift_weights
        cdef double scale = self.reweigh(theta, drift_weights)
        cdef Py_ssize_t j
        for j in range(self.pattern.size):
            state[j] = scale * self.curvature[j]
        for j in range(self.latent):
            score[j] = scale * self.score[j]
        for j in range(self.parameter_count):
            add_scaled(self.latent, scale * drift_weights[j], &self.drift[j, 0], score)
        return self.finish(theta, &self.anchor[0], state)

    cdef double finish(self, const double* theta, const double* x, double* state) noexcept nogil:
        """The rest of `prepare`, given a curvature in the state and the score at x in scratch."""
        cdef double* mean = state + self.pattern.size
        cdef double* score = mean + self.latent
        cdef double* weights = score + self.latent
        cdef Py_ssize_t j, matrix
        self.prior.weights(theta, weights, weights + self.prior.matrices)
        for matrix in range(self.prior.matrices):
            for j in range(self.prior.entry_starts[matrix], self.prior.entry_starts[matrix + 1]):
                if self.places[j] >= 0:
                    state[self.places[j]] += weights[matrix] * self.prior.entries[j]
        self.prior.pull(weights, x, score)
        for j in range(self.latent):
            mean[j] = score[self.pattern.order[j]]
        cdef double log_det = self.pattern.factorise(state, score)
        if isfinite(log_det):
            self.pattern.forward(state, mean)
        return log_det

    cdef void colour(self, const double* z, double* shift, double* state) noexcept nogil:
        """x - anchor for a standard normal z, which is in the order of elimination."""
        cdef double* mean = state + self.pattern.size
        cdef double* ordered = mean + self.latent
        cdef Py_ssize_t j
        for j in range(self.latent):
            ordered[j] = mean[j] + z[j]
        self.pattern.backward(state, ordered)
        for j in range(self.latent):
            shift[self.pattern.order[j]] = ordered[j]

    cdef void place(self, const double* z, double* x, double* state) noexcept nogil:
        self.colour(z, x, state)
        add_scaled(self.latent, 1.0, &self.anchor[0], x)

    def _prepared(self, const double[::1] theta):
        cdef double[::1] state = np.empty(self.state_size)
        cdef double log_det
        if theta.shape[0] != self.dim - self.latent:
            raise ValueError("theta does not match the prior")
        with nogil:
            log_det = self.prepare(&theta[0] if theta.shape[0] else NULL, &state[0])
        if not isfinite(log_det):
            raise np.linalg.LinAlgError("the conditional precision is not positive definite")
        return state

    def step(self, theta):
        """mean - anchor, and its squared length in standard deviations."""
        cdef double[::1] state = self._prepared(theta), shift = np.zeros(self.latent)
        cdef double* mean = &state[self.pattern.size]
        self.colour(&shift[0], &shift[0], &state[0])
        return np.asarray(shift), dot(self.latent, mean, mean)

    def factor(self, theta):
        """L, as the pattern stores it, and mean - anchor."""
        cdef double[::1] state = self._prepared(theta), shift = np.zeros(self.latent)
        self.colour(&shift[0], &shift[0], &state[0])
        return np.asarray(state)[:self.pattern.size], np.asarray(shift)

    def log_densities(self, const double[:, ::1] points):
        """Of x given theta for each whole point, without the powers of 2 pi."""
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[::1] state = np.empty(self.state_size), z = np.empty(self.latent)
        cdef double[::1] out = np.empty(points.shape[0])
        cdef Py_ssize_t j, k
        with nogil:
            for k in range(points.shape[0]):
                out[k] = self.prepare(&points[k, 0] + self.latent, &state[0])
                for j in range(self.latent):
                    z[j] = points[k, self.pattern.order[j]] - self.anchor[self.pattern.order[j]]
                self.pattern.transposed_product(&state[0], &z[0])
                add_scaled(self.latent, -1.0, &state[self.pattern.size], &z[0])
                out[k] -= 0.5 * dot(self.latent, &z[0], &z[0])
        return np.asarray(out)

    def deviations(self, theta, const double[:, ::1] z):
        """inverse(L') z for each row z."""
        cdef double[::1] state = self._prepared(theta)
        cdef double[:, ::1] out = np.empty((z.shape[0], self.latent))
        cdef Py_ssize_t k
        if z.shape[1] != self.latent:
            raise ValueError("z does not match the prior")
        state[self.pattern.size:self.pattern.size + self.latent] = 0
        with nogil:
            for k in range(z.shape[0]):
                self.colour(&z[k, 0], &out[k, 0], &state[0])
        return np.asarray(out)

    def solver(self, theta):
        """The function that multiplies a vector by inverse(P)."""
        cdef double[::1] state = self._prepared(theta)
        order, position = np.asarray(self.pattern.order), np.asarray(self.pattern.position)

        def solve(vector):
            cdef double[::1] x = vector[order]
            self.pattern.forward(&state[0], &x[0])
            self.pattern.backward(&state[0], &x[0])
            return np.asarray(x)[position]

        return solve
