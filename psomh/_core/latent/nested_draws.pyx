"""The nested proposal, and the local move that keeps it from sticking."""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, tanh
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.covariance cimport covariance_factor
from psomh._core.latent.family_kernels cimport TILE
from psomh._core.latent.batched_cholesky cimport lane_work_size, place_in_lanes
from psomh._core.latent.row_likelihood cimport Likelihood
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.latent.theta_draws cimport ScaleProposal
from psomh._core.independence_scan cimport LocalMove
from psomh._core.linalg cimport dot, multiply_lower
from psomh._core.normals cimport bulk_normal
from psomh._core.simd cimport WIDE
from psomh._core.stream cimport Stream, below, fill_normal, log_uniform

cdef enum:  # the columns of `LevelMoves.levels`
    FIRST_ROW = 0
    ROWS = 1
    EFFECT = 2
    WIDTH = 3
    THETA = 4


def propose(
    ScaleProposal scales not None, ConditionalNormal conditional not None, Py_ssize_t count,
    Stream stream not None, lanes=None,
):
    """Points with theta from `scales` and x from `conditional`, and their log densities.

    Where the factorisation fails, the point is the anchor and its density is infinite. `lanes`
    says whether to factorise several at once; by default, if they are small.
    """
    cdef Py_ssize_t i, j, first, latent = conditional.latent, dim = conditional.dim
    if scales.dim != dim - latent or not conditional.pattern.exact:
        raise ValueError("the scales do not match the conditional, or its factor is not exact")
    cdef CholeskyPattern pattern = conditional.pattern
    if lanes is None:
        lanes = scales.dim > 0 and pattern.border <= 64 and pattern.size <= 100_000
    lanes = lanes and pattern.width == pattern.border
    cdef Py_ssize_t wide = WIDE if lanes else 1
    points, densities = np.empty((count + wide, dim)), np.empty(count + wide)
    cdef double[:, ::1] x = points
    cdef double[::1] out = densities, z = np.empty(wide * latent + 2 * scales.dim)
    cdef Py_ssize_t size = lane_work_size(conditional) if lanes else conditional.state_size
    cdef double[::1] state = np.empty(size)
    cdef double[WIDE] log_dets, squares
    with nogil:
        for first from 0 <= first < count by wide:
            for i in range(wide):
                out[first + i] = scales.draw(stream.bits, &x[first + i, 0] + latent, &z[0])
                squares[i] = 0
            bulk_normal(stream.bits, wide * latent, &z[0])
            if wide > 1:
                place_in_lanes(conditional, &x[first, 0], &z[0], log_dets, &state[0])
                for j in range(latent):
                    for i in range(WIDE):
                        squares[i] += z[j * WIDE + i] * z[j * WIDE + i]
            else:
                if scales.dim or first == 0:
                    log_dets[0] = conditional.prepare(&x[first, 0] + latent, &state[0])
                conditional.place(&z[0], &x[first, 0], &state[0])
                squares[0] = dot(latent, &z[0], &z[0])
            for i in range(wide):
                out[first + i] += log_dets[i] - 0.5 * squares[i] - 0.91893853320467274178 * latent
                if not isfinite(log_dets[i]):
                    memcpy(&x[first + i, 0], &conditional.anchor[0], dim * sizeof(double))
                    out[first + i] = INFINITY
            stream.poll()
    return points[:count], densities[:count]


cdef class LevelMoves(LocalMove):
    """Redraws one weakly informed level's effects from their prior, with a Metropolis test.

    Such a level's likelihood is flat on one side where the quadratic is not, so the nested
    proposal seldom goes there and seldom leaves. This move does both, and reads only the level's
    rows. Those stand together in `likelihood`, at most TILE for each row of `levels`; `by_row`
    holds their weights, scores and drifts in the quadratic.
    """

    cdef object arguments
    cdef Likelihood likelihood
    cdef ConditionalNormal conditional
    cdef const double[:, ::1] by_row
    cdef const Py_ssize_t[:, ::1] levels

    def __init__(
        self, Likelihood likelihood not None, ConditionalNormal conditional not None, by_row, levels
    ):
        self.arguments = likelihood, conditional, by_row, levels
        self.likelihood, self.conditional = likelihood, conditional
        self.by_row, self.levels = by_row, levels
        if levels[:, ROWS].max() > TILE or not by_row.shape[1] == likelihood.design.rows:
            raise ValueError("the levels do not match their rows")
        self.work_size = conditional.latent + int(levels[:, WIDTH].max() + 1) ** 2

    def __reduce__(self):
        return LevelMoves, self.arguments

    cdef double score(
        self, Py_ssize_t level, const double* shift, double phi, double* remainder
    ) noexcept nogil:
        """The level's exact log likelihood, and what the quadratic misses of it."""
        cdef Py_ssize_t i, start = self.levels[level, FIRST_ROW], size = self.levels[level, ROWS]
        cdef double[TILE] change
        cdef double quadratic = 0, drift = 0, exact
        cdef double moved = phi - self.likelihood.phi(&self.conditional.anchor[0])
        self.likelihood.design.predict(start, size, shift, 1, change)
        for i in range(size):
            quadratic += change[i] * (
                self.by_row[1, start + i] - 0.5 * self.by_row[0, start + i] * change[i]
            )
            drift += change[i] * self.by_row[2, start + i]
        exact = self.likelihood.family.total(start, size, change, phi)
        remainder[0] = exact - (quadratic + tanh(moved) * drift) * exp(
            self.conditional.exponent * moved
        )
        return exact

    cdef double apply(self, double* point, bitgen_t* bits, double* work) noexcept nogil:
        cdef Py_ssize_t j, level = below(bits, self.levels.shape[0])
        cdef Py_ssize_t at = self.levels[level, EFFECT], width = self.levels[level, WIDTH]
        cdef double* effects = work + self.conditional.latent
        cdef double before, after, log_ratio, phi = self.likelihood.phi(point)
        self.likelihood.shift(point, work)
        log_ratio = -self.score(level, work, phi, &before)
        fill_normal(bits, width, effects)
        covariance_factor(width, point + self.levels[level, THETA], effects + width)
        multiply_lower(False, width, effects + width, effects)
        for j in range(width):
            work[at + j] = effects[j] - self.conditional.anchor[at + j]
        log_ratio += self.score(level, work, phi, &after)
        if not log_uniform(bits) < log_ratio:
            return 0
        memcpy(point + at, effects, width * sizeof(double))
        return after - before  # the prior is the same in the posterior and in the proposal

    def excess(self, const double[:, ::1] points):
        """How much of each point's log weight comes from levels that this move can release."""
        if points.shape[1] != self.conditional.dim:
            raise ValueError("the points do not match the model")
        cdef double[::1] out = np.zeros(points.shape[0]), work = np.empty(self.work_size)
        cdef double[::1] zero = np.zeros(self.work_size)
        cdef double here, there, phi
        cdef Py_ssize_t i, level
        with nogil:
            for i in range(points.shape[0]):
                self.likelihood.shift(&points[i, 0], &work[0])
                phi = self.likelihood.phi(&points[i, 0])
                for level in range(self.levels.shape[0]):
                    self.score(level, &work[0], phi, &here)
                    self.score(level, &zero[0], phi, &there)
                    out[i] = max(out[i], here - there)
        return np.asarray(out)
