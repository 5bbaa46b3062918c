"""Independent proposals that are accepted group by group."""

from collections import namedtuple

import numpy as np

from libc.math cimport INFINITY, isfinite, log
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.latent.theta_draws cimport ThetaProposal
from psomh._core.linalg cimport add_scaled
from psomh._core.normals cimport bulk_normal
from psomh._core.stream cimport Stream, log_uniform, uniform
from psomh._core.target cimport Target

# A few proposals are widened, so that the tails are reached. In k dimensions their sd is
# 1 + WIDENING / sqrt(k), which moves the typical radius by the same amount whatever k.
cdef double WIDE_SHARE = 0.06, WIDENING = 1.5

GroupwiseRun = namedtuple(
    "GroupwiseRun", "points accepted group_shares log_ratios changes", module=__name__
)


cdef struct Side:  # the current state or a proposal; the two swap roles on acceptance
    double* point
    double* z
    double* factor
    double* scores  # of each group: its log likelihood and log prior
    double rest  # the remaining log density, over that of the shared proposal


cdef class Groupwise:
    """A chain in (theta, z), where `conditional` maps z to x. Each iteration has two steps.

    The shared step proposes theta and the border's z, and keeps every group's z. The groups'
    effects follow along, so their approximation errors nearly cancel in the ratio however many
    they are. Given those, groups are independent: the second step proposes a z for each, and
    accepts each alone. Every z is proposed from a normal that is sometimes widened, for the
    tails. The border's is centred on `centre`. Any `correction` multiplies the prior, and must
    involve no group.
    """

    cdef object arguments
    cdef RowLikelihood likelihood
    cdef ConditionalNormal conditional
    cdef LatentPrior prior
    cdef ThetaProposal thetas
    cdef Target correction
    cdef Py_ssize_t groups, latent, sparse, dim
    cdef const int[::1] group_at, row_group, entry_group
    cdef const double[::1] centre, widths, log_odds, narrowing

    def __init__(
        self, RowLikelihood likelihood not None, ConditionalNormal conditional not None,
        ThetaProposal thetas not None, centre, Target correction=None,
    ):
        self.arguments = likelihood, conditional, thetas, centre, correction
        self.correction = correction
        self.likelihood, self.conditional, self.thetas = likelihood, conditional, thetas
        self.prior, self.dim, self.latent = conditional.prior, conditional.dim, conditional.latent
        self.sparse, self.centre = conditional.pattern.sparse, centre
        if not conditional.pattern.exact or len(centre) != self.latent - self.sparse:
            raise ValueError("groupwise updates need an exact factor and a centre for its border")
        group = conditional.pattern.groups()
        self.groups = group.max() + 1
        self.row_group = group[likelihood.design.indices].max(axis=0)
        self.entry_group = group[np.asarray(conditional.prior.first)]
        group = np.where(group < 0, self.groups, group)  # the border counts as one more group
        self.group_at = group[conditional.pattern.elimination_order()].astype(np.intc)
        sizes = np.bincount(group, minlength=self.groups + 1)
        self.widths = 1 + WIDENING / np.sqrt(np.maximum(sizes, 1))
        self.log_odds = log(WIDE_SHARE / (1 - WIDE_SHARE)) - sizes * np.log(self.widths)
        self.narrowing = 0.5 - 0.5 / np.square(self.widths)

    def __reduce__(self):
        return Groupwise, self.arguments

    cdef void log_proposals(
        self, Py_ssize_t first, Py_ssize_t count, const double* squares, double* out
    ) noexcept nogil:
        """The log densities of some groups' z, up to a constant, from their squared lengths."""
        cdef Py_ssize_t j
        for j in range(count):  # the log odds that the proposal was a wide one
            out[j] = self.log_odds[first + j] + squares[j] * self.narrowing[first + j]
        simd.softplus(count, out, out)
        add_scaled(count, -0.5, squares, out)

    cdef inline double stretch(self, Py_ssize_t group, bitgen_t* bits) noexcept nogil:
        return self.widths[group] if uniform(bits) < WIDE_SHARE else 1

    cdef void score(self, Side* side, double* work) noexcept nogil:
        """Place x, and fill the groups' scores. `work` is left with the border's prior squares."""
        cdef double* weights = work + self.prior.matrices
        cdef double* shift = work + 2 * self.prior.work_size
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double term
        cdef Py_ssize_t i, j, matrix, start, size
        self.conditional.colour(side.z, shift, side.factor)
        for j in range(self.latent):
            side.point[j] = self.conditional.anchor[j] + shift[j]
        memset(side.scores, 0, self.groups * sizeof(double))
        for start from 0 <= start < self.likelihood.design.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.likelihood.design.rows - start)
            self.likelihood.design.predict(start, size, shift, 1, tile)
            self.likelihood.family.values(start, size, tile, self.likelihood.parameters(side.point))
            for i in range(size):
                side.scores[self.row_group[start + i]] += tile[i]
        self.prior.weights(side.point + self.latent, weights, weights + self.prior.matrices)
        for matrix in range(self.prior.matrices):
            work[matrix] = 0
            for j in range(self.prior.entry_starts[matrix], self.prior.entry_starts[matrix + 1]):
                term = self.prior.entry_square(j, side.point)
                if self.entry_group[j] < 0:
                    work[matrix] += term
                else:
                    side.scores[self.entry_group[j]] -= 0.5 * weights[matrix] * term

    cdef void settle(self, Side* side, double log_proposal, double* work) noexcept nogil:
        """Score a side whose theta and z are given."""
        cdef double* theta = side.point + self.latent
        cdef double log_det = self.conditional.prepare(theta, side.factor)
        if not isfinite(log_det):
            side.rest = -INFINITY
            memset(side.scores, 0, self.groups * sizeof(double))
            return
        self.score(side, work)
        side.rest = (
            self.prior.given_squares(theta, work, NULL, work + self.prior.matrices)
            + self.likelihood.parameter_terms(side.point, NULL) - log_det - log_proposal
        )
        if self.correction is not None:
            self.correction.evaluate(side.point, 1, work, work + 1)
            side.rest += work[0]

    cdef double propose_shared(self, Side* side, bitgen_t* bits, double* work) noexcept nogil:
        """Draw theta and the border's z, and return their log density."""
        cdef double density = self.thetas.draw(bits, side.point + self.latent, work)
        cdef double square = 0, stretch = self.stretch(self.groups, bits)
        cdef Py_ssize_t j
        bulk_normal(bits, self.latent - self.sparse, side.z + self.sparse)
        for j in range(self.sparse, self.latent):
            square += (stretch * side.z[j]) ** 2
            side.z[j] = self.centre[j - self.sparse] + stretch * side.z[j]
        self.log_proposals(self.groups, 1, &square, work)
        return density + work[0]

    cdef Py_ssize_t update_groups(
        self, Side* now, Side* new, double* densities, bitgen_t* bits, double* work
    ) noexcept nogil:
        """`densities` holds each group's current log proposal density, then 3 scratch rows."""
        cdef double* stretches = densities + self.groups
        cdef double* squares = stretches + self.groups
        cdef double* proposed = squares + self.groups
        cdef Side trial = new[0]
        cdef double log_ratio
        cdef Py_ssize_t j, group, accepted = 0
        for group in range(self.groups):
            stretches[group], squares[group] = self.stretch(group, bits), 0
        bulk_normal(bits, self.sparse, trial.z)
        for j in range(self.sparse):
            trial.z[j] *= stretches[self.group_at[j]]
            squares[self.group_at[j]] += trial.z[j] * trial.z[j]
        for j in range(self.sparse, self.latent):
            trial.z[j] = now.z[j]
        for j in range(self.latent, self.dim):
            trial.point[j] = now.point[j]
        trial.factor = now.factor
        self.score(&trial, work)
        self.log_proposals(0, self.groups, squares, proposed)
        for group in range(self.groups):
            log_ratio = trial.scores[group] - proposed[group] - now.scores[group] + densities[group]
            if log_ratio >= 0 or log_uniform(bits) < log_ratio:
                now.scores[group], densities[group] = trial.scores[group], proposed[group]
                accepted += 1
            else:
                stretches[group] = 0
        for j in range(self.sparse):
            if stretches[self.group_at[j]]:
                now.z[j] = trial.z[j]
                now.point[self.conditional.pattern.order[j]] = trial.point[
                    self.conditional.pattern.order[j]
                ]
        return accepted

    def start(self, Stream stream not None):
        """A chain's state: z, theta, and the log density of the shared proposal."""
        cdef double[::1] state = np.empty(self.dim + 1), work = np.empty(2 * self.dim)
        cdef Side side
        side.z = side.point = &state[0]
        bulk_normal(stream.bits, self.sparse, side.z)
        state[self.dim] = self.propose_shared(&side, stream.bits, &work[0])
        return np.asarray(state)

    def run(self, double[::1] state, Py_ssize_t count, Stream stream not None):
        """Advance `state`. Returns a `GroupwiseRun` of arrays with a row for each iteration.

        `accepted`, `log_ratios` and `changes` describe the shared step; the changes are those that
        it proposed in the border's z and in theta. `group_shares` are the groups' acceptance rates.
        """
        if state.shape[0] != self.dim + 1:
            raise ValueError("the state does not match the model")
        cdef Py_ssize_t i, j, size = self.conditional.state_size
        cdef double[:, ::1] points = np.empty((count, self.dim))
        cdef double[:, ::1] changes = np.empty((count, self.dim - self.sparse))
        cdef double[::1] accepted, group_shares, log_ratios
        accepted, group_shares, log_ratios = np.empty((3, count))
        cdef double[:, ::1] sides = np.zeros((2, 2 * self.dim + self.groups + size))
        cdef Py_ssize_t more = 0 if self.correction is None else self.correction.work_size
        cdef double[::1] work = np.empty(2 * (self.prior.work_size + self.dim) + more)
        cdef double[::1] densities = np.zeros(4 * self.groups)
        cdef Side now = self.side(&sides[0, 0]), new = self.side(&sides[1, 0])
        cdef double density, log_ratio
        with nogil:
            memcpy(now.z, &state[0], self.dim * sizeof(double))
            memcpy(now.point, &state[0], self.dim * sizeof(double))
            self.settle(&now, state[self.dim], &work[0])
            for j in range(self.sparse):
                densities[self.groups + self.group_at[j]] += now.z[j] * now.z[j]
            self.log_proposals(0, self.groups, &densities[self.groups], &densities[0])
            for i in range(count):
                memcpy(new.z, now.z, self.sparse * sizeof(double))
                density = self.propose_shared(&new, stream.bits, &work[0])
                self.settle(&new, density, &work[0])
                log_ratio = new.rest - now.rest
                for j in range(self.groups):
                    log_ratio += new.scores[j] - now.scores[j]
                for j in range(self.sparse, self.dim):
                    changes[i, j - self.sparse] = (
                        new.z[j] - now.z[j] if j < self.latent else new.point[j] - now.point[j]
                    )
                accepted[i], log_ratios[i] = log_uniform(stream.bits) < log_ratio, log_ratio
                if accepted[i]:
                    now, new, state[self.dim] = new, now, density
                group_shares[i] = self.update_groups(
                    &now, &new, &densities[0], stream.bits, &work[0]
                ) / <double> self.groups
                memcpy(&points[i, 0], now.point, self.dim * sizeof(double))
                stream.poll()
            memcpy(&state[0], now.point, self.dim * sizeof(double))
            memcpy(&state[0], now.z, self.latent * sizeof(double))
        arrays = [points, accepted, group_shares, log_ratios, changes]
        return GroupwiseRun(*map(np.asarray, arrays))

    cdef Side side(self, double* memory) noexcept nogil:
        cdef Side side
        side.point, side.z, side.scores = memory, memory + self.dim, memory + 2 * self.dim
        side.factor, side.rest = side.scores + self.groups, 0
        return side
