"""The densities of normal scale mixtures, with the local scales integrated out."""

import numpy as np

from libc.math cimport M_PI, copysign, exp, expm1, fabs, isfinite, lgamma, log, log1p, sqrt
from libc.string cimport memset

from psomh._core.latent.precisions cimport Precision
from psomh._core.target cimport Target

# The horseshoe's integral over a log local scale is a sum with this spacing, or less if its peak
# is narrow, which makes it right to about 1e-7. It starts where the normal has vanished, and ends
# where its terms are geometric.
cdef double SPACING = 0.25, BELOW = 2.5, ABOVE = 7
cdef double LEAST_SIZE = 1e-150  # the horseshoe's density is infinite at zero


cdef class HeldPrecision(Precision):
    """One matrix of weight 1, beside `dim` coordinates of theta that it does not depend on."""

    def __init__(self, dim):
        self.dim = dim


cdef inline double t_constant(double df) noexcept nogil:
    return lgamma((df + 1) / 2) - lgamma(df / 2) - 0.5 * log(M_PI * df)


cdef inline double heavy(double df, double b, double* slope) noexcept nogil:
    """The log of Student's density less its constant, or of Laplace's if `df` is zero."""
    if df:
        slope[0] = -(df + 1) * b / (df + b * b)
        return -0.5 * (df + 1) * log1p(b * b / df)
    slope[0] = -copysign(1, b) if b else 0
    return -fabs(b)


cdef double horseshoe(double df, double b, double log_global, double log_slab) noexcept nogil:
    """The regularised horseshoe's log density, less the constants of a half-t and a normal."""
    cdef double size = max(fabs(b), LEAST_SIZE), slab = exp(-2 * log_slab), term = 0, total = 0
    cdef double u = log(size) - log_global, square = (size * exp(-log_global)) ** 2
    cdef double last = max(u, log_slab - log_global, 0.5 * log1p(df)) + ABOVE
    cdef double spacing = SPACING * min(1.0, 2 / sqrt(df))
    cdef double local, slab_share = exp(2 * (log_global - log_slab))
    if not (isfinite(u) and isfinite(square) and isfinite(slab_share) and last - u < 1000):
        return log(0.0)
    u = min(u, 0.0) - BELOW
    while u < last:
        local = exp(2 * u)  # the square of the local scale
        term = exp(-0.5 * ((df + 1) * log1p(local / df) + square / local))
        term *= sqrt(1 + slab_share * local)
        total, u = total + term, u + spacing
    total += term / expm1(df * spacing)
    return log(spacing * total) - log_global - 0.5 * slab * b * b


cdef class MixtureCorrection(Target):
    """What turns independent centred normals of some `variances` into scale mixtures.

    They are the coordinates from `first` on. The first `pooled` have a horseshoe, whose log global
    and slab scales are the coordinates from `scales` on. The others have Student's t with their
    `dfs`, or Laplace's distribution where that is zero.
    """

    cdef tuple arguments
    cdef Py_ssize_t first, pooled, scales
    cdef const double[::1] dfs, variances

    def __init__(self, dim, first, pooled, scales, dfs, variances):
        if not pooled <= len(dfs) == len(variances) <= dim - first or pooled and scales + 2 > dim:
            raise ValueError("the mixtures do not match the coordinates")
        self.arguments = dim, first, pooled, scales, dfs, variances
        self.dim, self.first, self.pooled, self.scales = dim, first, pooled, scales
        self.dfs, self.variances, self.work_size = dfs, variances, dim
        self.offset = 0.5 * np.log(2 * M_PI * variances).sum() + 0.5 * pooled * log(2 / M_PI)
        self.offset += sum([t_constant(df) if df else -log(2) for df in dfs])

    def __reduce__(self):
        return MixtureCorrection, self.arguments

    cdef double total(self, const double* point, double* gradient) noexcept nogil:
        """The value. It sets the derivatives in all mixtures but the horseshoe."""
        cdef double b, result = 0
        cdef Py_ssize_t j
        for j in range(self.dfs.shape[0]):
            b = point[self.first + j]
            result += 0.5 * b * b / self.variances[j]
            if j < self.pooled:
                result += horseshoe(self.dfs[j], b, point[self.scales], point[self.scales + 1])
            else:
                result += heavy(self.dfs[j], b, gradient + self.first + j)
                gradient[self.first + j] += b / self.variances[j]
        return result

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(count):
            out[k] = self.total(points + k * self.dim, work)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        if self.pooled:
            raise NotImplementedError("the horseshoe's density has a pole, and so no gradient")
        memset(gradient, 0, self.dim * sizeof(double))
        value[0] = self.total(point, gradient)
        return 0


def heavy_log_density(double df, const double[::1] values):
    """Of Student's t, or of Laplace's distribution if `df` is zero, up to a constant."""
    cdef double[::1] out = np.empty(values.shape[0])
    cdef double slope
    cdef Py_ssize_t i
    for i in range(values.shape[0]):
        out[i] = heavy(df, values[i], &slope)
    return np.asarray(out)
