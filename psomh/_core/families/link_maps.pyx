"""The maps from a linear predictor to a density's location, for links other than its own."""

from libc.math cimport NAN

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, Curve, fill, log1mexp
from psomh._core.families.standard_distributions cimport Standard
from psomh._core.latent.family_kernel cimport TILE


cdef class LinkMap:
    def __cinit__(self, *arguments):
        self.arguments = arguments

    def __reduce__(self):
        return type(self), self.arguments

    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil:
        """The location and its derivatives. It is NaN where the predictor gives no valid mean."""


cdef class MeanFromLog(LinkMap):
    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil:
        cdef Py_ssize_t i
        simd.exp(n, eta, out.value)
        for i in range(n):
            out.slope[i] = out.bend[i] = out.value[i]


cdef class MeanFromInverse(LinkMap):
    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil:
        cdef double mean
        cdef Py_ssize_t i
        for i in range(n):
            out.value[i] = mean = 1 / eta[i]
            out.slope[i], out.bend[i] = -mean * mean, 2 * mean * mean * mean


cdef class LogMeanFromPower(LinkMap):
    """The predictor is the mean to this `power`, and must be positive."""

    cdef double exponent

    def __init__(self, power):
        self.exponent = 1 / power

    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil:
        cdef double inverse
        cdef Py_ssize_t i
        simd.log(n, eta, out.value)
        for i in range(n):
            inverse = 1 / eta[i]
            out.value[i] = self.exponent * out.value[i] if eta[i] > 0 else NAN
            out.slope[i] = self.exponent * inverse
            out.bend[i] = -out.slope[i] * inverse


cdef class LogOddsFromMean(LinkMap):
    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            out.value[i] = eta[i] / (1 - eta[i]) if 0 < eta[i] < 1 else NAN
            out.slope[i] = 1 / (eta[i] * (1 - eta[i]))
            out.bend[i] = (2 * eta[i] - 1) * out.slope[i] * out.slope[i]
        simd.log(n, out.value, out.value)


cdef class LogOddsFromLog(LinkMap):
    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil:
        cdef Py_ssize_t i
        log1mexp(n, eta, out.value)
        for i in range(n):
            out.slope[i] = -out.value[i]
            out.value[i] = eta[i] - out.value[i] if eta[i] < 0 else NAN
        simd.exp(n, out.slope, out.slope)
        for i in range(n):
            out.bend[i] = out.slope[i] * (out.slope[i] - 1)


cdef class LogOddsFromQuantile(LinkMap):
    """The mean is the distribution function of `noise` at the predictor."""

    cdef Standard noise

    def __init__(self, Standard noise not None):
        self.noise = noise

    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil:
        cdef double[TILE] side
        cdef Curve above
        cdef Py_ssize_t i
        fill(n, -1, side)
        self.noise.log_tail(n, eta, side, 0, CURVATURES, out)
        fill(n, 1, side)
        self.noise.log_tail(n, eta, side, 0, CURVATURES, &above)
        for i in range(n):
            out.value[i] -= above.value[i]
            out.slope[i] -= above.slope[i]
            out.bend[i] -= above.bend[i]
