"""Mixtures of multivariate t distributions: the independent proposals."""

import math

import numpy as np

from libc.math cimport INFINITY, exp, isinf, log, log1p, sqrt
from libc.string cimport memset

from psomh._core cimport simd
from psomh._core.linalg cimport add_scaled, add_up, dot, multiply_lower, solve_lower
from psomh._core.stream cimport Stream, fill_normal, gamma, uniform

cdef enum:
    # Many components are scored side by side, in runs whose standard coordinates fit the stack.
    LEAST_ACROSS = 6
    RUN = 64
    MOST_ACROSS = 24  # coordinates; with more, BLAS is as quick for one component at a time

cdef double NEGLIGIBLE = -700  # a log share of the density; below it, exp is slow to underflow


def _log_normaliser(df, dim):
    if math.isinf(df):
        return -0.5 * dim * math.log(2 * math.pi)
    return math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - 0.5 * dim * math.log(df * math.pi)


cdef double draw_standard(bitgen_t* bits, Py_ssize_t dim, double df, double* z) noexcept nogil:
    """Fill z from a standard multivariate t, and return its squared length."""
    cdef double stretch
    cdef Py_ssize_t j
    fill_normal(bits, dim, z)
    if not isinf(df):  # one scale for all coordinates, or it is not a multivariate t
        stretch = sqrt(0.5 * df / gamma(bits, 0.5 * df))
        for j in range(dim):
            z[j] *= stretch
    return dot(dim, z, z)


cdef class TMixture(Target):
    """A normalised density that can be sampled.

    Component k has location `means[k]`, scale matrix L L' with L = `factors[k]` lower
    triangular, and `df[k]` degrees of freedom; infinity gives a normal.
    """

    def __init__(self, weights, means, factors, df):
        self.weights = np.asarray(weights, dtype=np.float64) / np.sum(weights)
        self.means = np.ascontiguousarray(means, dtype=np.float64)
        self.factors = np.ascontiguousarray(factors, dtype=np.float64)
        self.components, self.dim = self.means.shape
        shape = (self.components, self.dim, self.dim)
        if self.factors.shape != shape or np.shape(weights) != shape[:1]:
            raise ValueError("weights, means and factors must describe the same components")
        # Beyond 1e8 the t's normaliser loses more to rounding than it differs from the normal's.
        self.df = np.where(np.broadcast_to(df, shape[:1]) > 1e8, np.inf, df)
        self._weights, self._means = self.weights, self.means
        self._factors, self._df = self.factors, self.df
        self.constants = (
            np.log(self.weights)
            - np.log(np.abs(np.diagonal(self.factors, axis1=1, axis2=2))).sum(axis=1)
            + [_log_normaliser(degrees, self.dim) for degrees in self.df]
        )
        self.work_size = 2 * self.dim
        self.side_by_side = self.components >= LEAST_ACROSS and self.dim <= MOST_ACROSS
        if self.side_by_side:
            across, diagonal = self.factors.transpose(1, 2, 0).copy(), np.diag_indices(self.dim)
            across[diagonal] = 1 / across[diagonal]
            self.means_across, self.factors_across = self.means.T.copy(), across

    def __reduce__(self):
        return TMixture, (self.weights, self.means, self.factors, self.df)

    cdef double component(self, Py_ssize_t k, double distance) noexcept nogil:
        """Log weight plus log density, at a squared Mahalanobis distance."""
        if isinf(self._df[k]):
            return self.constants[k] - 0.5 * distance
        return self.constants[k] - 0.5 * (self._df[k] + self.dim) * log1p(distance / self._df[k])

    cdef void components_at(
        self, const double* point, Py_ssize_t first, Py_ssize_t count, double* out
    ) noexcept nogil:
        """`component` at a point, for up to RUN components side by side."""
        cdef double[MOST_ACROSS][RUN] z
        cdef double[RUN] distances
        cdef const double* entries
        cdef const double* df = &self._df[first]
        cdef double coordinate, fall
        cdef Py_ssize_t i, j, k
        memset(distances, 0, count * sizeof(double))
        for i in range(self.dim):
            coordinate, entries = point[i], &self.means_across[i, first]
            for k in range(count):
                z[i][k] = coordinate - entries[k]
            for j in range(i):
                entries = &self.factors_across[i, j, first]
                for k in range(count):
                    z[i][k] -= entries[k] * z[j][k]
            entries = &self.factors_across[i, i, first]
            for k in range(count):
                z[i][k] *= entries[k]
                distances[k] += z[i][k] * z[i][k]
        for k in range(count):
            out[k] = 1 + distances[k] / df[k]
        simd.log(count, out, out)
        for k in range(count):
            fall = distances[k] if df[k] == INFINITY else (df[k] + self.dim) * out[k]
            out[k] = self.constants[first + k] - 0.5 * fall

    cdef double density(self, const double* point, double* work) noexcept nogil:
        cdef double[RUN] terms
        cdef double top, total = -INFINITY
        cdef Py_ssize_t j, k, first, count
        for first from 0 <= first < self.components by RUN:
            count = min(<Py_ssize_t> RUN, self.components - first)
            if self.side_by_side:
                self.components_at(point, first, count, terms)
            else:
                for k in range(first, first + count):
                    for j in range(self.dim):
                        work[j] = point[j] - self._means[k, j]
                    solve_lower(False, self.dim, &self._factors[k, 0, 0], work)
                    terms[k - first] = self.component(k, dot(self.dim, work, work))
            if self.components == 1:
                return terms[0]
            top = total
            for k in range(count):
                top = top if terms[k] <= top else terms[k]
            if top != -INFINITY:
                for k in range(count):
                    terms[k] = max(terms[k] - top, NEGLIGIBLE)
                simd.exp(count, terms, terms)
                total = top + log(add_up(count, terms) + (exp(total - top) if first else 0))
        return total

    cdef double draw(self, bitgen_t* bits, double* point, double* work) noexcept nogil:
        """Fill `point`, and return its log density."""
        cdef Py_ssize_t k = 0
        cdef double left, distance
        if self.components > 1:
            left = uniform(bits)
            while k < self.components - 1 and left >= self._weights[k]:
                left -= self._weights[k]
                k += 1
        distance = draw_standard(bits, self.dim, self._df[k], point)
        multiply_lower(False, self.dim, &self._factors[k, 0, 0], point)
        add_scaled(self.dim, 1.0, &self._means[k, 0], point)
        return self.component(0, distance) if self.components == 1 else self.density(point, work)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = self.density(points + i * self.dim, work)
        return 0

    def sample(self, Py_ssize_t count, Stream stream not None):
        """Points, one per row, and their log densities."""
        points, densities = np.empty((count, self.dim)), np.empty(count)
        cdef double[:, ::1] x = points
        cdef double[::1] out = densities, work = self.workspace()
        cdef Py_ssize_t i
        cdef bint together = self.components == 1 and self.dim > MOST_ACROSS
        with nogil:
            for i in range(count):
                if together:
                    out[i] = draw_standard(stream.bits, self.dim, self._df[0], &x[i, 0])
                    out[i] = self.component(0, out[i])
                else:
                    out[i] = self.draw(stream.bits, &x[i, 0], &work[0])
        if together and count:  # one product of matrices is quicker than many with vectors
            points = points @ np.tril(self.factors[0]).T
            points += self.means[0]
        return points, densities
