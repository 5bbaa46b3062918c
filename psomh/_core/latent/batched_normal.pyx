"""A `ConditionalNormal` for several values of theta at once, with its derivatives in theta."""

import numpy as np

from libc.math cimport exp

from psomh._core.latent.batched_cholesky cimport BatchedCholesky
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS
from psomh._core.latent.precisions cimport Hyperprior
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern

cdef enum:
    WIDEST_BORDER = 400  # beyond this, the factors overflow the cache, and LAPACK is quicker
    MOST_FILL = 40  # nanoseconds for each entry: a factor with more fill has too long a plan
    HYPERPARAMETER_COST = 150  # nanoseconds of its prior and its weights, roughly


def batched_normal(ConditionalNormal conditional not None):
    """Its `BatchedNormal`, or None if the factor is better left to LAPACK."""
    cdef CholeskyPattern pattern = conditional.pattern
    suits = pattern.border <= WIDEST_BORDER and pattern.cost <= MOST_FILL * pattern.size
    return BatchedNormal(conditional) if suits and conditional.dim > pattern.dim > 0 else None


cdef class BatchedNormal:
    """The weights of its `BatchedCholesky` are s, then s tanh(e), and then those of the prior.

    That factor leaves out the zeros within the pattern, so it is often far sparser. Its vectors are
    in the order of elimination. `work` holds the weights, their slopes, scratch and the factor.
    """

    def __init__(self, ConditionalNormal conditional not None):
        self.conditional = conditional
        count = 1 + conditional.parameter_count + conditional.prior.matrices
        self.cholesky = BatchedCholesky(conditional.latent, count, *entries(conditional))
        thetas = conditional.dim - conditional.latent
        self.cost = self.cholesky.cost + HYPERPARAMETER_COST * thetas

    def __reduce__(self):
        return BatchedNormal, (self.conditional,)

    cdef Py_ssize_t work_size(self, Py_ssize_t lanes) noexcept nogil:
        return factor_start(self, lanes) + self.cholesky.work_size(lanes)

    cdef void prepare(
        self, Py_ssize_t lanes, Py_ssize_t count, const double* thetas, Py_ssize_t step, bint keep,
        double* results, double* work,
    ) noexcept nogil:
        """`BatchedCholesky.factorise`, for `count` thetas that are `step` apart.

        Spare lanes repeat the last.
        """
        cdef Py_ssize_t k, lane, own = self.conditional.parameter_count
        cdef Py_ssize_t matrices = self.cholesky.matrices
        cdef double* one = work + 2 * lanes * matrices
        for lane in range(lanes):
            if lane < count:
                one[0] = self.conditional.reweigh(thetas + lane * step, one + 1)
                for k in range(own):
                    one[1 + k] *= one[0]
                self.conditional.prior.weights(thetas + lane * step, one + 1 + own, one + matrices)
            for k in range(matrices):
                work[k * lanes + lane] = one[k]
        self.cholesky.factorise(lanes, work, keep, results, work + factor_start(self, lanes))

    cdef void place(
        self, Py_ssize_t lanes, Py_ssize_t count, double* z, double* points, double* work
    ) noexcept nogil:
        """Turn standard normals `z` into x - anchor, and fill in x for `count` whole points."""
        cdef Py_ssize_t j, lane, at, dim = self.conditional.dim
        cdef const int* order = &self.conditional.pattern.order[0]
        cdef const double* anchor = &self.conditional.anchor[0]
        self.cholesky.backward(lanes, z, work + factor_start(self, lanes))
        for j in range(self.conditional.latent):
            at = order[j]
            for lane in range(count):
                points[lane * dim + at] = anchor[at] + z[j * lanes + lane]

    cdef void forward(self, Py_ssize_t lanes, double* x, double* work) noexcept nogil:
        self.cholesky.forward(lanes, x, work + factor_start(self, lanes))

    cdef void reverse(
        self, Py_ssize_t lanes, const double* x, const double* pull, double* work
    ) noexcept nogil:
        """`BatchedCholesky.reverse`. `add_slopes` then carries each lane's result to theta."""
        cdef double* slopes = work + lanes * self.cholesky.matrices
        self.cholesky.reverse(lanes, x, pull, slopes, work + factor_start(self, lanes))

    cdef double add_slopes(
        self, Py_ssize_t lanes, Py_ssize_t lane, const double* theta, const double* squares,
        double* gradient, double* work,
    ) noexcept nogil:
        """`LatentPrior.given_squares`, with a gradient that includes the result of `reverse`.

        The prior is linear in the squares, with minus half the weights as its slopes. So a change
        in the squares adds any multiples of the weights' gradients.
        """
        cdef Py_ssize_t k, own = self.conditional.parameter_count
        cdef Py_ssize_t first = self.conditional.dim - self.conditional.latent - own
        cdef Py_ssize_t matrices = self.conditional.prior.matrices
        cdef const double* weights = work + lane
        cdef const double* slopes = weights + lanes * self.cholesky.matrices
        cdef double* changed = work + 2 * lanes * self.cholesky.matrices
        cdef double[MOST_PARAMETERS] drifts
        cdef double value = 0, by_log_scale = 0, logarithm, noise, share
        for k in range(matrices):
            changed[k] = squares[k] - 2 * slopes[(1 + own + k) * lanes]
            value -= slopes[(1 + own + k) * lanes] * weights[(1 + own + k) * lanes]
        value += self.conditional.prior.given_squares(theta, changed, gradient, changed + matrices)
        for k in range(1 + own):
            by_log_scale += slopes[k * lanes] * weights[k * lanes]
        for k in range(own):
            drifts[k] = weights[(1 + k) * lanes] / weights[0]
            logarithm = log_parameter(self.conditional, first + k, theta)
            share = self.conditional.shares[k]
            noise = share * exp(self.conditional.powers[k] * (logarithm - log_parameter(
                self.conditional, first + k, &self.conditional.anchor[self.conditional.latent]
            )))
            gradient[first + k] += exp(theta[first + k] - logarithm) * (
                slopes[(1 + k) * lanes] * weights[0] * (1 - drifts[k] * drifts[k])
                - by_log_scale * self.conditional.powers[k] * noise / (1 - share + noise)
            )
        return value


cdef inline Py_ssize_t factor_start(BatchedNormal normal, Py_ssize_t lanes) noexcept nogil:
    return (2 * lanes + 1) * normal.cholesky.matrices + normal.conditional.prior.work_size


cdef inline double log_parameter(
    ConditionalNormal conditional, Py_ssize_t j, const double* theta
) noexcept nogil:
    return (<Hyperprior> conditional.prior.hyperprior(j)).log_value(theta[j])


cdef class EntryList:
    cdef int[:, ::1] indices
    cdef double[::1] values
    cdef Py_ssize_t count

    cdef inline void add(
        self, Py_ssize_t first, Py_ssize_t second, Py_ssize_t matrix, double value
    ) noexcept:
        if value != 0:
            self.indices[0, self.count] = max(first, second)
            self.indices[1, self.count] = min(first, second)
            self.indices[2, self.count], self.values[self.count] = matrix, value
            self.count += 1


cdef tuple entries(ConditionalNormal conditional):
    """Those of the precision P and of P (mean - anchor), as `BatchedCholesky` takes them."""
    cdef CholeskyPattern pattern = conditional.pattern
    cdef Py_ssize_t i, j, k, e, latent = conditional.latent, own = conditional.parameter_count
    cdef const double* curvature = &conditional.curvature[0]
    cdef double value
    cdef EntryList found = EntryList()
    size = pattern.size + (1 + own) * latent + 3 * len(conditional.places)
    found.indices, found.values = np.empty((3, size), np.intc), np.empty(size)
    for j in range(pattern.sparse):
        for e in range(pattern.starts[j], pattern.starts[j + 1]):
            found.add(pattern.rows[e], j, 0, curvature[e])
        for i in range(pattern.width):
            found.add(pattern.sparse + i, j, 0, curvature[pattern.coupling + j * pattern.width + i])
    for i in range(pattern.border):
        for j in range(i + 1):
            value = curvature[pattern.corner + i * pattern.border + j]
            found.add(pattern.sparse + i, pattern.sparse + j, 0, value)
    for j in range(latent):
        found.add(latent, j, 0, conditional.score[pattern.order[j]])
        for k in range(own):
            found.add(latent, j, 1 + k, conditional.drift[k, pattern.order[j]])
    for k in range(conditional.prior.matrices):
        for e in range(conditional.prior.entry_starts[k], conditional.prior.entry_starts[k + 1]):
            i, j = conditional.prior.first[e], conditional.prior.second[e]
            value = conditional.prior.entries[e]
            if conditional.places[e] >= 0:
                found.add(pattern.position[i], pattern.position[j], 1 + own + k, value)
            found.add(latent, pattern.position[i], 1 + own + k, -value * conditional.anchor[j])
            if i != j:
                found.add(latent, pattern.position[j], 1 + own + k, -value * conditional.anchor[i])
    e = found.count
    return found.indices[0, :e], found.indices[1, :e], found.indices[2, :e], found.values[:e]
