"""Stochastic gradient Langevin dynamics (Welling and Teh, 2011)."""

import numpy as np

from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport fmin, isfinite, llround, pow, sqrt
from libc.string cimport memcpy

from psomh._core.linalg cimport add_scaled, dot, multiply
from psomh._core.moves.chain cimport Chain, Move
from psomh._core.stream cimport Stream, below, normal
from psomh._core.target cimport Target

# The step has fallen by 2 ** decay after the steps of this many draws: a tenth of a usual run.
cdef double DECAY_DRAWS = 100
# The step falls by no more than this factor, since the cost of a draw rises by as much.
cdef double MOST_DECAY = 100


cdef class StochasticLangevin(Move):
    """x += root (epsilon root' g / 2 + sqrt(epsilon) noise), `steps` times and never rejected.

    g is the gradient of `prior`, plus len(batches) times that of a random batch, plus that
    batch's row of `corrections`, whose mean must be zero. The target is only approximately
    invariant, and the chain's value is not kept up, since that would read every row.

    After warm-up, epsilon falls as the power `decay` of the number of steps. A draw then takes
    more steps, whose sum stays the same. So draws are evenly spaced in the diffusion's time, and
    have equal weights.

    Each of those steps adds the outer product of its drift, epsilon root' g / 2, to `drifts`.
    `counted` holds the sum of their sizes, their number, and the latest size.
    """

    cdef Target prior
    cdef tuple batches
    cdef PyObject** items
    cdef const double[:, ::1] corrections, root
    cdef double[:, ::1] drifts
    cdef double[::1] ahead, work, counted
    cdef double first_epsilon, epsilon, decay
    cdef Py_ssize_t dim, steps

    def __init__(
        self, Target prior not None, batches, corrections, root, epsilon, decay, steps, drifts,
        counted,
    ):
        self.drifts, self.counted, self.decay = drifts, counted, decay
        self.prior, self.batches, self.dim = prior, tuple(batches), prior.dim
        self.first_epsilon, self.steps, self.ahead = epsilon, steps, np.empty(self.dim)
        if (
            np.shape(corrections) != (len(batches), self.dim) or np.shape(root) != (self.dim,) * 2
            or np.shape(drifts) != np.shape(root) or len(counted) != 3
            or any((<Target?> batch).dim != self.dim for batch in batches)
        ):
            raise ValueError(f"the batches and the matrices must have {self.dim} coordinates")
        self.items = PySequence_Fast_ITEMS(self.batches)
        self.corrections = np.ascontiguousarray(corrections, dtype=np.float64)
        self.root = np.ascontiguousarray(root, dtype=np.float64)
        self.work = np.empty(max([each.work_size for each in (prior, *batches)]) + 2 * self.dim + 1)

    cdef int attach(self, Chain chain, Stream stream) except -1 nogil:
        memcpy(&self.ahead[0], &chain.x[0, 0], self.dim * sizeof(double))
        return 0

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef double fall = pow(1 + self.counted[1] / (DECAY_DRAWS * self.steps), self.decay)
        cdef Py_ssize_t steps = llround(self.steps * fmin(fall, MOST_DECAY))
        self.epsilon = self.first_epsilon * (<double> self.steps / steps)
        self.counted[2] = self.epsilon
        for _ in range(steps):
            stream.poll()
            chain.count(0, self.update(&chain.x[0, 0], &self.ahead[0], not chain.warm, stream))
        return 0

    cdef int update(self, double* x, double* ahead, bint counts, Stream stream) except -1 nogil:
        """Move x to `ahead` and step `ahead` on; or, if that is outside the support, return 0."""
        cdef Py_ssize_t j, dim = self.dim, count = self.corrections.shape[0]
        cdef Py_ssize_t k = below(stream.bits, count)
        cdef double* gradient = &self.work[0]
        cdef double* move = gradient + dim
        cdef const double* root = &self.root[0, 0]
        cdef double* drifts = &self.drifts[0, 0]
        cdef double prior, likelihood, half = self.epsilon / 2
        self.prior.differentiate(ahead, &prior, gradient, move + dim)
        (<Target> self.items[k]).differentiate(ahead, &likelihood, move, move + dim)
        add_scaled(dim, count, move, gradient)
        add_scaled(dim, 1.0, &self.corrections[k, 0], gradient)
        if not isfinite(prior + likelihood + dot(dim, gradient, gradient)):
            memcpy(ahead, x, dim * sizeof(double))
            return 0
        memcpy(x, ahead, dim * sizeof(double))
        multiply(False, False, 1, dim, dim, half, gradient, dim, root, dim, 0, move, dim)
        if counts:
            multiply(False, False, dim, dim, 1, 1.0, move, 1, move, dim, 1.0, drifts, dim)
            self.counted[0] += self.epsilon
            self.counted[1] += 1
        for j in range(dim):
            move[j] += sqrt(self.epsilon) * normal(stream.bits)
        multiply(False, True, 1, dim, dim, 1.0, move, dim, root, dim, 1.0, ahead, dim)
        return 1
