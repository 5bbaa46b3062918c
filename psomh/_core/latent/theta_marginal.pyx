"""The density of the hyperparameters theta, with the effects x integrated out."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, isfinite
from libc.string cimport memcmp, memcpy, memset

from psomh._core.latent.batched_normal import batched_normal

from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS
from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.linalg cimport add_scaled, dot
from psomh._core.simd cimport WIDE
from psomh._core.target cimport Target
from psomh._core.wide_target cimport WideTarget

# The marginal adds the gain from moving x to its mean to a log prior that is nearly as negative.
# Beyond this size, their sum would be mostly rounding.
cdef double LARGEST_GAIN = 1e12
# Rounding in that sum is about 1e-16 of the prior's terms without their signs, which for a smooth
# series can be 1e10 times the gain. If both pass these limits, the sum is found in another way.
cdef double SMALL_GAIN = 1e3, LARGEST_TERMS = 1e13
cdef double LOG_ROOT_TWO_PI = 0.91893853320467274178


cdef class HeldLikelihood(Target):
    """A quadratic family's likelihood with x held, as a function of its log sd alone.

    `rows` has the parameter terms, and the rest has this `value` at unit variance.
    """

    cdef RowLikelihood rows
    cdef double value

    def __init__(self, RowLikelihood rows not None, double value):
        self.rows, self.value, self.dim, self.offset = rows, value, rows.dim, rows.offset

    def __reduce__(self):
        return HeldLikelihood, (self.rows, self.value)

    cdef inline double rows_total(self, const double* point) noexcept nogil:
        if not self.rows.parameter_count:  # the sd is pinned, and is the unit
            return self.value
        return self.value * exp(-2 * self.rows.parameters(point)[0])

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(count):
            out[k] = self.rows_total(points) + self.rows.parameter_terms(points, NULL)
            points += self.dim
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double total = self.rows_total(point)
        memset(gradient, 0, self.dim * sizeof(double))
        if self.rows.parameter_count:
            gradient[self.dim - 1] = -2 * total
        value[0] = total + self.rows.parameter_terms(point, gradient)
        return 0


cdef class ThetaMarginal(WideTarget):
    """The density of theta once x is integrated out of a `ConditionalNormal`.

    `likelihood` supplies the exact log likelihood at the anchor, as the family's parameters vary.
    If it has none, that is a constant, and is left out. For a quadratic family with an exact
    factor, this is the true marginal, and with its `offset` it integrates to the evidence.
    `cost` is the nanoseconds for one value among many, roughly.
    """

    def __init__(self, ConditionalNormal conditional not None, Target likelihood not None):
        self.conditional, self.likelihood = conditional, likelihood
        self.batched = batched_normal(conditional)
        self.dim, self.needs_gil = conditional.dim - conditional.latent, likelihood.needs_gil
        self.offset = (
            likelihood.offset + conditional.prior.offset + LOG_ROOT_TWO_PI * conditional.latent
        )
        if isinstance(likelihood, HeldLikelihood) and not conditional.parameter_count:
            self.offset += likelihood.log_density(np.asarray(conditional.anchor))
        self.state_size, self.cost = conditional.state_size, conditional.pattern.cost
        if self.batched is not None:
            self.state_size = max(self.state_size, self.batched.work_size(WIDE))
            self.cost = self.batched.cost
        self.work_size = self.wide_size = (
            2 * conditional.dim + conditional.prior.work_size + likelihood.work_size
            + self.state_size + self.dim
        )
        cdef LatentPrior prior = conditional.prior
        cdef Py_ssize_t e, m, matrices = prior.matrices
        self.squares = np.zeros(2 * matrices)  # at the anchor, and then the same without signs
        prior.squares(&conditional.anchor[0], &self.squares[0])
        for m in range(matrices):
            for e in range(prior.entry_starts[m], prior.entry_starts[m + 1]):
                self.squares[matrices + m] += fabs(prior.entry_square(e, &conditional.anchor[0]))

    def __reduce__(self):
        return ThetaMarginal, (self.conditional, self.likelihood)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k, lane, latent = self.conditional.latent
        cdef Py_ssize_t own = self.conditional.parameter_count, first = self.dim - own
        cdef double* point = work
        cdef double* parameters = point + latent + first
        cdef double* spare = point + self.conditional.dim
        cdef double* scratch = spare + self.conditional.dim
        cdef double* state = scratch + self.conditional.prior.work_size + self.likelihood.work_size
        cdef double* mean = state + self.conditional.pattern.size
        cdef const double* theta
        cdef double[2 * WIDE] results
        cdef double data = 0
        memcpy(point, &self.conditional.anchor[0], self.conditional.dim * sizeof(double))
        for k in range(count):
            theta, lane = points + k * self.dim, k % WIDE
            if own and (k == 0 or memcmp(parameters, theta + first, own * sizeof(double))):
                memcpy(parameters, theta + first, own * sizeof(double))
                self.likelihood.evaluate(point, 1, &data, scratch)
            if self.batched is None:
                results[lane] = self.conditional.prepare(theta, state)
                results[WIDE + lane] = dot(latent, mean, mean)
            elif lane == 0:
                self.batched.prepare(WIDE, count - k, theta, self.dim, False, results, state)
            out[k] = with_gain(
                data + self.conditional.prior.given_squares(theta, &self.squares[0], NULL, scratch),
                results + lane,
            )
            if (
                SMALL_GAIN < results[WIDE + lane] < 2 * LARGEST_GAIN
                and rounds(self, theta, scratch)
            ):
                out[k] = data + at_mean(self.conditional, theta, spare, state, scratch)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        if self.batched is None:
            return Target.differentiate(self, point, value, gradient, work)
        return in_lanes(self, 1, point, value, gradient, work)

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        if self.batched is None:
            return WideTarget.differentiate_wide(self, points, values, gradients, work)
        return in_lanes(self, WIDE, points, values, gradients, work)


cdef bint rounds(ThetaMarginal self, const double* theta, double* work) noexcept nogil:
    """Whether the prior at the anchor is a sum of terms so large that their rounding matters."""
    cdef Py_ssize_t m, matrices = self.conditional.prior.matrices
    cdef double total = 0
    self.conditional.prior.weights(theta, work, work + matrices)
    for m in range(matrices):
        total += fabs(work[m]) * self.squares[matrices + m]
    return total > LARGEST_TERMS


cdef double at_mean(
    ConditionalNormal normal, const double* theta, double* x, double* state, double* work
) noexcept nogil:
    """The marginal less the anchor's likelihood, from the density at the mean, which is put in `x`.

    An error in that mean costs only its square, and can only lower the result.
    """
    cdef double[MOST_PARAMETERS] drifts
    cdef double scale = normal.reweigh(theta, drifts), log_det = normal.prepare(theta, state)
    cdef Py_ssize_t j, latent = normal.latent
    if not isfinite(log_det):
        return -INFINITY
    memset(x, 0, latent * sizeof(double))
    normal.colour(x, x, state)
    cdef double rows = dot(latent, &normal.score[0], x)
    for j in range(normal.parameter_count):
        rows += drifts[j] * dot(latent, &normal.drift[j, 0], x)
    rows -= 0.5 * square(normal.pattern, &normal.curvature[0], x)
    add_scaled(latent, 1.0, &normal.anchor[0], x)
    normal.prior.squares(x, work)
    return scale * rows - log_det + normal.prior.given_squares(
        theta, work, NULL, work + normal.prior.matrices
    )


cdef double square(CholeskyPattern pattern, const double* matrix, const double* x) noexcept nogil:
    """x'Mx, for a matrix that is stored as `pattern` says."""
    cdef const int* order = &pattern.order[0]
    cdef Py_ssize_t i, j, e, sparse = pattern.sparse
    cdef double column, total = 0
    for j in range(pattern.dim):
        if j < sparse:
            column = 0.5 * matrix[pattern.starts[j]] * x[order[j]]
            for e in range(pattern.starts[j] + 1, pattern.starts[j + 1]):
                column += matrix[e] * x[order[pattern.rows[e]]]
            for i in range(pattern.width):
                column += matrix[pattern.coupling + j * pattern.width + i] * x[order[sparse + i]]
        else:
            e = pattern.corner + (j - sparse) * pattern.border - sparse
            column = 0.5 * matrix[e + j] * x[order[j]]
            for i in range(sparse, j):
                column += matrix[e + i] * x[order[i]]
        total += 2 * column * x[order[j]]
    return total


cdef inline double with_gain(double at_anchor, const double* results) noexcept nogil:
    """The marginal, from the joint density at the anchor and one lane's results of its factor."""
    cdef double gain = 0.5 * results[WIDE], total = at_anchor + gain - results[0]
    return total if isfinite(total) and gain < LARGEST_GAIN else -INFINITY


cdef int in_lanes(
    ThetaMarginal self, Py_ssize_t count, const double* thetas, double* values, double* gradients,
    double* work,
) except -1 nogil:
    cdef Py_ssize_t lane, dim = self.conditional.dim, own = self.conditional.parameter_count
    cdef double* point = work
    cdef double* slope = point + dim
    cdef double* scratch = slope + dim
    cdef double* state = scratch + self.conditional.prior.work_size + self.likelihood.work_size
    cdef double[2 * WIDE] results
    cdef double data = 0
    memcpy(point, &self.conditional.anchor[0], dim * sizeof(double))
    self.batched.prepare(WIDE, count, thetas, self.dim, True, results, state)
    self.batched.reverse(WIDE, NULL, NULL, state)
    for lane in range(count):
        values[lane] = self.batched.add_slopes(
            WIDE, lane, thetas, &self.squares[0], gradients, state
        )
        thetas += self.dim
        gradients += self.dim
        if own:
            memcpy(point + dim - own, thetas - own, own * sizeof(double))
            self.likelihood.differentiate(point, &data, slope, scratch)
            add_scaled(own, 1.0, slope + dim - own, gradients - own)
        values[lane] = with_gain(values[lane] + data, results + lane)
    return 0
