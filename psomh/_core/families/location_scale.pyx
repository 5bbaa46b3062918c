"""The densities of a location plus a scale times some standard noise."""

from psomh._core.families.curves cimport CURVATURES, GRADIENTS, VALUES, Curve, fill
from psomh._core.families.row_density cimport (
    AA,
    AB,
    BB,
    VALUE,
    A,
    B,
    C,
    Inputs,
    Jet,
    RowDensity,
    exponentiate_b,
)
from psomh._core.families.standard_distributions cimport Between, Standard
from psomh._core.latent.family_kernel cimport TILE


cdef class LocationScale(RowDensity):
    """y = a + exp(sign b) z. `sign` is 1 if b is the log of a scale, and -1 if of a shape."""

    cdef Standard noise
    cdef double sign

    def __init__(self, Standard noise not None, sign):
        self.noise, self.sign = noise, sign
        self.has_dispersion, self.has_further = True, noise.has_further

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef double[TILE] inverse_scale, z
        cdef Curve curve
        cdef Py_ssize_t i
        exponentiate_b(rows, -self.sign, inverse_scale)
        standardise(rows, rows.y, inverse_scale, z)
        self.noise.log_density(rows.size, z, rows.c, rows.order, &curve)
        self.chain(rows, z, inverse_scale, &curve, out)
        for i in range(rows.size):
            out.of[VALUE][i] -= self.sign * rows.b[i]
        for i in range(rows.size * (rows.order != VALUES)):
            out.of[B][i] -= self.sign

    cdef void log_interval(
        self, const Inputs* rows, const double* lower, const double* upper, Jet* out
    ) noexcept nogil:
        cdef double[TILE] inverse_scale, z, other
        cdef Between ends
        cdef double unit, low, high, cross
        cdef Py_ssize_t i
        exponentiate_b(rows, -self.sign, inverse_scale)
        standardise(rows, upper if lower == NULL else lower, inverse_scale, z)
        if lower == NULL or upper == NULL:
            fill(rows.size, 1 if upper == NULL else -1, other)
            self.noise.log_tail(rows.size, z, other, rows.c, rows.order, &ends.lower)
            self.chain(rows, z, inverse_scale, &ends.lower, out)
            return
        standardise(rows, upper, inverse_scale, other)
        self.noise.log_between(rows.size, z, other, rows.c, rows.order, &ends)
        self.chain(rows, z, inverse_scale, &ends.lower, out)
        for i in range(rows.size * (rows.order >= GRADIENTS)):
            out.of[A][i] -= ends.upper.slope[i] * inverse_scale[i]
            out.of[B][i] -= self.sign * ends.upper.slope[i] * other[i]
        for i in range(rows.size * (rows.order >= CURVATURES)):
            unit, low, high, cross = inverse_scale[i], z[i], other[i], ends.cross[i]
            out.of[AA][i] += unit * unit * (ends.upper.bend[i] + 2 * cross)
            out.of[AB][i] += self.sign * unit * (
                ends.upper.slope[i] + ends.upper.bend[i] * high + cross * (low + high)
            )
            out.of[BB][i] += high * (
                ends.upper.slope[i] + ends.upper.bend[i] * high + 2 * cross * low
            )

    cdef void chain(
        self, const Inputs* rows, const double* z, const double* inverse_scale, const Curve* curve,
        Jet* out,
    ) noexcept nogil:
        """From a function of z to one of a and b."""
        cdef double mixed, sign = self.sign
        cdef Py_ssize_t i
        for i in range(rows.size):
            out.of[VALUE][i] = curve.value[i]
        for i in range(rows.size * (rows.order >= GRADIENTS)):
            out.of[A][i] = -curve.slope[i] * inverse_scale[i]
            out.of[B][i] = -sign * curve.slope[i] * z[i]
        for i in range(rows.size * (rows.order >= GRADIENTS and self.has_further)):
            out.of[C][i] = curve.by_further[i]
        for i in range(rows.size * (rows.order >= CURVATURES)):
            mixed = curve.bend[i] * z[i] + curve.slope[i]
            out.of[AA][i] = curve.bend[i] * inverse_scale[i] * inverse_scale[i]
            out.of[AB][i], out.of[BB][i] = sign * inverse_scale[i] * mixed, z[i] * mixed


cdef inline void standardise(
    const Inputs* rows, const double* y, const double* inverse_scale, double* z
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(rows.size):
        z[i] = (y[i] - rows.a[i]) * inverse_scale[i]
