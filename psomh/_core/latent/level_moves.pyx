"""The local move that keeps the nested proposal from sticking."""

import numpy as np

from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.independence_scan cimport LocalMove
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS, MOST_PREDICTORS, TILE
from psomh._core.latent.precisions cimport Precision
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.stream cimport below, fill_normal, log_uniform

MOST_ROWS = TILE


cdef class LevelMoves(LocalMove):
    """Redraws one weakly informed level's effects from their prior, with a Metropolis test.

    Such a level's likelihood is flat on one side where the quadratic is not, so the nested
    proposal seldom goes there and seldom leaves. This move does both, and reads only the level's
    rows.

    Each of `levels` has the index of its `term`, the coordinate of its first `effect`, the `width`
    of its effects, and at most MOST_ROWS `rows`. Those rows stand level by level in `likelihood`,
    and in `by_row`, which has their `score`, `curvature` and `drift` in the quadratic.
    """

    cdef object arguments
    cdef RowLikelihood likelihood
    cdef ConditionalNormal conditional
    cdef const double[:, ::1] score
    cdef const double[:, :, ::1] curvature, drift
    cdef const Py_ssize_t[::1] row_starts, terms, effects, widths

    def __init__(
        self, RowLikelihood likelihood not None, ConditionalNormal conditional not None, by_row,
        levels,
    ):
        self.arguments = likelihood, conditional, by_row, levels
        self.likelihood, self.conditional = likelihood, conditional
        self.score, self.curvature, self.drift = by_row.score, by_row.curvature, by_row.drift
        sizes = [len(level.rows) for level in levels]
        if max(sizes) > TILE or not sum(sizes) == self.score.shape[1] == likelihood.design.rows:
            raise ValueError("the levels do not match their rows")
        self.row_starts = np.cumsum([0, *sizes], dtype=np.intp)
        self.terms = np.array([level.term for level in levels], np.intp)
        self.effects = np.array([level.effect for level in levels], np.intp)
        self.widths = np.array([level.width for level in levels], np.intp)
        self.work_size = conditional.latent + max(self.widths) + conditional.prior.work_size

    def __reduce__(self):
        return LevelMoves, self.arguments

    cdef double level_likelihood(
        self, Py_ssize_t level, const double* shift, const double* point, double* remainder
    ) noexcept nogil:
        """The exact log likelihood of the level's rows, and what the quadratic misses of it.

        x is the anchor plus `shift`, and theta is that of `point`.
        """
        cdef Py_ssize_t i, j, k, start = self.row_starts[level]
        cdef Py_ssize_t size = self.row_starts[level + 1] - start
        cdef double[MOST_PREDICTORS * TILE] change
        cdef double[MOST_PARAMETERS] drift_weights
        cdef double scale = self.conditional.reweigh(point + self.conditional.latent, drift_weights)
        cdef double slope, exact, quadratic = 0
        self.likelihood.design.predict(start, size, shift, 1, change)
        for k in range(self.score.shape[0]):
            for i in range(size):
                slope = self.score[k, start + i]
                for j in range(self.score.shape[0]):
                    slope -= 0.5 * self.curvature[k, j, start + i] * change[j * TILE + i]
                for j in range(self.drift.shape[0]):
                    slope += drift_weights[j] * self.drift[j, k, start + i]
                quadratic += slope * change[k * TILE + i]
        exact = self.likelihood.family.total(start, size, change, self.likelihood.parameters(point))
        remainder[0] = exact - scale * quadratic
        return exact

    cdef double apply(self, double* point, bitgen_t* bits, double* work) noexcept nogil:
        cdef Py_ssize_t j, level = below(bits, self.terms.shape[0]), term = self.terms[level]
        cdef Py_ssize_t at = self.effects[level], width = self.widths[level]
        cdef double* theta = point + self.conditional.latent
        cdef double* effects = work + self.conditional.latent
        cdef double before, after, log_ratio
        self.likelihood.shift(point, work)
        log_ratio = -self.level_likelihood(level, work, point, &before)
        fill_normal(bits, width, effects)
        (<Precision> self.conditional.prior.precision(term)).colour_level(
            theta + self.conditional.prior.theta_starts[term], effects, effects + width
        )
        for j in range(width):
            work[at + j] = effects[j] - self.conditional.anchor[at + j]
        log_ratio += self.level_likelihood(level, work, point, &after)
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
        cdef double here, at_anchor
        cdef Py_ssize_t i, level
        with nogil:
            for i in range(points.shape[0]):
                self.likelihood.shift(&points[i, 0], &work[0])
                for level in range(self.terms.shape[0]):
                    self.level_likelihood(level, &work[0], &points[i, 0], &here)
                    self.level_likelihood(level, &zero[0], &points[i, 0], &at_anchor)
                    out[i] = max(out[i], here - at_anchor)
        return np.asarray(out)
