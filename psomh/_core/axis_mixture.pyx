"""A proposal for a target that is a standard normal, but for a long tail along some axis."""

import math

import numpy as np

from libc.math cimport log, log1p, pow, sqrt

from psomh._core.linalg cimport dot
from psomh._core.normals cimport bulk_normal
from psomh._core.stream cimport Stream, below, gamma, uniform

cdef double STRETCH = 3.5  # its draws then reach to about eight standard deviations


cdef inline double inverse_power(double x, double halves) noexcept nogil:
    """x to the power of minus so many `halves`. If they are whole, squaring is far quicker."""
    cdef unsigned int left = <unsigned int> min(halves, 1e6)
    if left != halves:
        return pow(x, -0.5 * halves)
    cdef double product = sqrt(x) if left & 1 else 1
    while left > 1:
        left >>= 1
        product *= x if left & 1 else 1
        x *= x
    return 1 / product


cdef class AxisMixture(Target):
    """A standard t with `df`, in a `share` of whose draws one coordinate is stretched.

    Fewer degrees of freedom would not do as well. They stretch every coordinate at once, and among
    several that nearly always misses the target.
    """

    def __init__(self, Py_ssize_t dim, double df, double share):
        if not (dim > 0 and df > 0 and 0 <= share <= 1):
            raise ValueError("the dimension and df must be positive, and the share from 0 to 1")
        self.dim, self.df, self.share = dim, df, share
        self.constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2)
        self.constant -= 0.5 * dim * math.log(df * math.pi)

    def __reduce__(self):
        return AxisMixture, (self.dim, self.df, self.share)

    cdef double density(self, const double* point) noexcept nogil:
        cdef double squares = dot(self.dim, point, point), power = -0.5 * (self.df + self.dim)
        cdef double shrink = (1 - 1 / (STRETCH * STRETCH)) / (self.df + squares), total = 0
        cdef Py_ssize_t j
        for j in range(self.dim):
            total += inverse_power(1 - shrink * point[j] * point[j], self.df + self.dim)
        total = 1 - self.share + self.share * total / (STRETCH * self.dim)
        return self.constant + power * log1p(squares / self.df) + log(total)

    cdef void draw(self, bitgen_t* bits, double* point) noexcept nogil:
        cdef double spread = sqrt(0.5 * self.df / gamma(bits, 0.5 * self.df))
        cdef Py_ssize_t j
        bulk_normal(bits, self.dim, point)
        for j in range(self.dim):
            point[j] *= spread
        if uniform(bits) < self.share:
            point[below(bits, self.dim)] *= STRETCH

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = self.density(points + i * self.dim)
        return 0

    def sample(self, Py_ssize_t count, Stream stream not None):
        """Points, one per row."""
        cdef double[:, ::1] points = np.empty((count, self.dim))
        cdef Py_ssize_t i
        with nogil:
            for i in range(count):
                self.draw(stream.bits, &points[i, 0])
        return np.asarray(points)
