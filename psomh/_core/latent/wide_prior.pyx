"""A `LatentPrior` for several points in one pass over its matrices."""

from libc.string cimport memset

from psomh._core import simd

from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.simd cimport WIDE
from psomh._core.wide_target cimport WideTarget


cdef extern from "latent/wide_prior_loops.h" nogil:
    void pull_lanes "psomh_pull_lanes_at" (
        int level, Py_ssize_t count, const int* first, const int* second, const double* entries,
        const double* weight, const double* x, double* gradient, double* square,
    )

cdef enum:
    LEAST_ENTRIES = 3  # for each coordinate and each matrix: fewer do not repay the transposing


def wide_prior(LatentPrior prior not None):
    """Its `WidePrior`, if that is quicker, or else itself."""
    pays = prior.entries.shape[0] >= LEAST_ENTRIES * max(prior.latent, prior.matrices)
    return WidePrior(prior) if pays else prior


cdef class WidePrior(WideTarget):
    cdef LatentPrior prior
    cdef int level

    def __init__(self, LatentPrior prior not None):
        self.prior, self.level, self.dim, self.offset = prior, simd.level(), prior.dim, prior.offset
        self.work_size = prior.work_size + WIDE * (2 * prior.latent + prior.matrices)
        self.wide_size = self.work_size

    def __reduce__(self):
        return WidePrior, (self.prior,)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t first, whole = count - count % WIDE
        for first from 0 <= first < whole by WIDE:
            self.differentiate_wide(points + first * self.dim, out + first, NULL, work)
        return self.prior.evaluate(points + whole * self.dim, count - whole, out + whole, work)

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        return self.prior.differentiate(point, value, gradient, work)

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        """`gradients` may be NULL."""
        cdef Py_ssize_t j, lane, first, latent = self.prior.latent, matrices = self.prior.matrices
        cdef double* x = work + self.prior.work_size
        cdef double* pulls = x + WIDE * latent
        cdef double* by_matrix = pulls + WIDE * latent  # its weights, and then its squares
        for j in range(latent):
            for lane in range(WIDE):
                x[j * WIDE + lane] = points[lane * self.dim + j]
        if gradients != NULL:
            memset(pulls, 0, WIDE * latent * sizeof(double))
            for lane in range(WIDE):
                self.prior.weights(points + lane * self.dim + latent, work, work + matrices)
                for j in range(matrices):
                    by_matrix[j * WIDE + lane] = work[j]
        for j in range(matrices):
            first = self.prior.entry_starts[j]
            pull_lanes(
                self.level, self.prior.entry_starts[j + 1] - first, &self.prior.first[0] + first,
                &self.prior.second[0] + first, &self.prior.entries[0] + first, by_matrix + j * WIDE,
                x, NULL if gradients == NULL else pulls, by_matrix + j * WIDE,
            )
        for lane in range(WIDE):
            for j in range(matrices):
                work[j] = by_matrix[j * WIDE + lane]
            first = lane * self.dim + latent
            values[lane] = self.prior.given_squares(
                points + first, work, NULL if gradients == NULL else gradients + first,
                work + matrices,
            )
        for j in range(0 if gradients == NULL else latent):
            for lane in range(WIDE):
                gradients[lane * self.dim + j] = pulls[j * WIDE + lane]
        return 0
