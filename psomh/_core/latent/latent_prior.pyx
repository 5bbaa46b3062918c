"""A latent Gaussian model's prior: x given theta is a centred normal with precision Q(theta)."""

import numpy as np

from libc.string cimport memset

from psomh._core.latent.precisions cimport Hyperprior, Precision
from psomh._core.target cimport Target


cdef class LatentPrior(Target):
    """Scores a point: `latent` coordinates x, then theta.

    Q is a weighted sum of `matrices`, each given by the `rows`, `columns` and `values` of its lower
    triangle, or several at once with the `sizes` of each. Each term's `Precision` takes the next
    few matrices and the next few coordinates of theta. Every coordinate of theta has a
    `Hyperprior`, the family's included.
    """

    def __init__(self, latent, precisions, matrices, hyperpriors, constant):
        self.arguments = latent, precisions, matrices, hyperpriors, constant
        self.precisions = tuple([<Precision?> precision for precision in precisions])
        self.hyperpriors = tuple([<Hyperprior?> prior for prior in hyperpriors])
        self.latent, self.dim, self.offset = latent, latent + len(hyperpriors), constant
        sizes = [size for each in matrices for size in each.sizes]
        self.terms, self.matrices = len(precisions), len(sizes)
        self.theta_starts = starts([precision.dim for precision in precisions])
        self.matrix_starts = starts([precision.matrices for precision in precisions])
        self.entry_starts = starts(sizes)
        self.first = np.concatenate([matrix.rows for matrix in matrices]).astype(np.intc)
        self.second = np.concatenate([matrix.columns for matrix in matrices]).astype(np.intc)
        self.entries = np.concatenate([matrix.values for matrix in matrices])
        if (
            self.matrix_starts[self.terms] != self.matrices
            or self.theta_starts[self.terms] > len(hyperpriors)
            or self.entry_starts[self.matrices] != self.entries.shape[0]
        ):
            raise ValueError("the precisions do not match the matrices and the hyperpriors")
        self.work_size = self.matrices + max([precision.work_size for precision in precisions])

    def __reduce__(self):
        return LatentPrior, self.arguments

    cdef void squares(self, const double* x, double* out) noexcept nogil:
        """x'Mx for each matrix M. The density depends on x only through these."""
        cdef Py_ssize_t matrix, e
        cdef double total
        for matrix in range(self.matrices):
            total = 0
            for e in range(self.entry_starts[matrix], self.entry_starts[matrix + 1]):
                total += self.entry_square(e, x)
            out[matrix] = total

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        """The weight of each matrix in Q."""
        cdef Py_ssize_t term
        for term in range(self.terms):
            (<Precision> self.precision(term)).weights(
                theta + self.theta_starts[term], out + self.matrix_starts[term], work
            )

    cdef void pull(self, const double* weights, const double* x, double* out) noexcept nogil:
        """out -= Q x"""
        cdef Py_ssize_t matrix, e
        cdef double value
        for matrix in range(self.matrices):
            for e in range(self.entry_starts[matrix], self.entry_starts[matrix + 1]):
                value = weights[matrix] * self.entries[e]
                out[self.first[e]] -= value * x[self.second[e]]
                if self.first[e] != self.second[e]:
                    out[self.second[e]] -= value * x[self.first[e]]

    cdef double given_squares(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        """The log density from `squares`, and its gradient in theta unless that is NULL."""
        cdef double slope, total = 0
        cdef Py_ssize_t j, term
        for j in range(self.dim - self.latent):
            total += (<Hyperprior> self.hyperprior(j)).density(theta[j], &slope)
            if gradient != NULL:
                gradient[j] = slope
        for term in range(self.terms):
            j = self.theta_starts[term]
            total += (<Precision> self.precision(term)).log_density(
                theta + j, squares + self.matrix_starts[term],
                NULL if gradient == NULL else gradient + j, work,
            )
        return total

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(count):
            self.squares(points, work)
            out[k] = self.given_squares(points + self.latent, work, NULL, work + self.matrices)
            points += self.dim
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef const double* theta = point + self.latent
        self.squares(point, work)
        value[0] = self.given_squares(theta, work, gradient + self.latent, work + self.matrices)
        self.weights(theta, work, work + self.matrices)
        memset(gradient, 0, self.latent * sizeof(double))
        self.pull(work, point, gradient)
        return 0

    def dense_precision(self, const double[::1] point):
        """Q at a point, as the lower triangle of a full matrix."""
        if point.shape[0] != self.dim:
            raise ValueError(f"point must have {self.dim} coordinates")
        cdef double[::1] work = self.workspace()
        self.weights(&point[0] + self.latent, &work[0], &work[self.matrices])
        values = np.asarray(work)[:self.matrices].repeat(np.diff(self.entry_starts)) * self.entries
        lower = np.zeros((self.latent, self.latent))
        np.add.at(lower, (np.asarray(self.first), np.asarray(self.second)), values)
        return lower


cdef starts(list sizes):
    return np.cumsum([0, *sizes], dtype=np.intp)
