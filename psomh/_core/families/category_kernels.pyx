"""The kernels of responses that fall into categories."""

import numpy as np

from libc.math cimport exp
from libc.string cimport memset

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, GRADIENTS, VALUES, Curve, Order, fill
from psomh._core.families.graded_kernel cimport GradedKernel
from psomh._core.families.standard_distributions cimport Between, Standard
from psomh._core.latent.clipped_curvature cimport clip_curvature
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS, MOST_PREDICTORS, TILE, Derivatives

cdef double FAR = 1e100  # stands for the infinite cutpoint at either end; its square is finite


cdef class ThresholdKernel(GradedKernel):
    """y successes in n trials, whose chance is the distribution function of `noise` at eta."""

    cdef Standard noise
    cdef const double[::1] side, majority, minority
    cdef bint mixed

    def _prepare(self, Standard noise not None):
        successes, failures = self.statistics[1], self.statistics[0] - self.statistics[1]
        self.noise, self.side = noise, np.where(failures > successes, 1.0, -1.0)
        self.majority, self.minority = np.fmax(successes, failures), np.fmin(successes, failures)
        self.mixed = np.any(self.minority)

    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        cdef const double* count = &self.majority[start]
        cdef double[TILE] eta, side
        cdef Curve tail
        cdef Py_ssize_t i
        for i in range(size):
            eta[i], side[i] = self.eta[start + i] + shift[i], self.side[start + i]
            out.value[i] = out.score[0][i] = out.curvature[0][0][i] = 0
        for _ in range(1 + self.mixed):
            self.noise.log_tail(size, eta, side, 0, order, &tail)
            for i in range(size):
                out.value[i] += count[i] * tail.value[i]
                side[i] = -side[i]
            for i in range(size * (order != VALUES)):
                out.score[0][i] += count[i] * tail.slope[i]
                out.curvature[0][0][i] -= count[i] * tail.bend[i]
            count = &self.minority[start]

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """A heavy tail has a negative curvature, and is given none."""
        clip_curvature(size, out)


cdef class OrdinalKernel(GradedKernel):
    """y counts the cutpoints that eta plus `noise` passes.

    The parameters are the logs of the gaps between cutpoints. Of each gap, the share in `below`
    lies under zero.
    """

    cdef Standard noise
    cdef const double[::1] below
    cdef const Py_ssize_t[::1] category

    def _prepare(self, Standard noise not None, below):
        self.noise, self.below, self.category = noise, below, self.statistics[1].astype(np.intp)
        highest = len(below) + 1
        if len(below) > MOST_PARAMETERS or (np.clip(self.category, 0, highest) != self.y).any():
            raise ValueError("the categories must match the gaps")

    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        cdef const Py_ssize_t* category = &self.category[start]
        cdef const double* n = &self.n[start]
        cdef double[MOST_PARAMETERS + 3] cutpoints, pulls
        cdef double[MOST_PARAMETERS] gaps
        cdef double[TILE] lower, upper
        cdef Between ends
        cdef double eta, total = 0, above = 0
        cdef Py_ssize_t i, j, count = self.below.shape[0]
        cutpoints[0], cutpoints[1], cutpoints[count + 2] = -FAR, 0, FAR
        for j in range(count):
            gaps[j] = exp(parameters[j])
            cutpoints[1] -= self.below[j] * gaps[j]
        for j in range(count):
            cutpoints[j + 2] = cutpoints[j + 1] + gaps[j]
        for i in range(size):
            eta = self.eta[start + i] + shift[i]
            lower[i], upper[i] = cutpoints[category[i]] - eta, cutpoints[category[i] + 1] - eta
        self.noise.log_between(size, lower, upper, 0, order, &ends)
        for i in range(size):
            out.value[i] = n[i] * ends.lower.value[i]
        if order == VALUES:
            return
        memset(pulls, 0, sizeof(pulls))
        for i in range(size):
            out.score[0][i] = -n[i] * (ends.lower.slope[i] + ends.upper.slope[i])
            pulls[category[i]] += n[i] * ends.lower.slope[i]
            pulls[category[i] + 1] += n[i] * ends.upper.slope[i]
        for j in range(1, count + 2):
            total += pulls[j]
        for j in range(count - 1, -1, -1):
            above += pulls[j + 2]
            out.slope[j] = gaps[j] * (above - self.below[j] * total)
        for i in range(size * (order >= CURVATURES)):
            out.curvature[0][0][i] = -n[i] * (
                ends.lower.bend[i] + 2 * ends.cross[i] + ends.upper.bend[i]
            )

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """The curvature of a narrow category can round to less than zero."""
        clip_curvature(size, out)


cdef class MultinomialKernel(GradedKernel):
    """Each predictor is one category's log odds against the first.

    The statistics are the trials, and then the count of each category but the first.
    """

    cdef const double[:, ::1] counts, predictor

    def _prepare(self):
        self.counts, self.predictor = self.statistics[1:], self.base
        if len(self.statistics) != self.predictors + 1:
            raise ValueError("each predictor needs a count")

    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        cdef const double* n = &self.n[start]
        cdef double[MOST_PREDICTORS][TILE] chance
        cdef double[TILE] top, total, log_total
        cdef Py_ssize_t i, j, k
        fill(size, 0, top)
        fill(size, 0, out.value)
        for k in range(self.predictors):
            for i in range(size):
                chance[k][i] = self.predictor[k, start + i] + shift[k * TILE + i]
                out.value[i] += self.counts[k, start + i] * chance[k][i]
                top[i] = chance[k][i] if chance[k][i] > top[i] else top[i]
        for i in range(size):
            total[i] = -top[i]
        simd.exp(size, total, total)
        for k in range(self.predictors):
            for i in range(size):
                chance[k][i] -= top[i]
            simd.exp(size, chance[k], chance[k])
            for i in range(size):
                total[i] += chance[k][i]
        simd.log(size, total, log_total)
        for i in range(size):
            out.value[i] -= n[i] * (top[i] + log_total[i])
            total[i] = 1 / total[i]
        for k in range(self.predictors * (order >= GRADIENTS)):
            for i in range(size):
                chance[k][i] *= total[i]
                out.score[k][i] = self.counts[k, start + i] - n[i] * chance[k][i]
            for j in range((k + 1) * (order >= CURVATURES)):
                for i in range(size):
                    out.curvature[k][j][i] = n[i] * chance[k][i] * ((j == k) - chance[j][i])
