# What the densities, links and tail areas have in common. Each works on a tile of rows.

from psomh._core cimport simd
from psomh._core.latent.family_kernel cimport TILE


cdef enum Order:  # how much is wanted; each includes those before it
    VALUES
    GRADIENTS
    CURVATURES
    SMOOTHED  # with any kink rounded off, for proposals


cdef struct Curve:  # a function of one variable in each row
    double value[TILE]
    double slope[TILE]
    double bend[TILE]
    double by_further[TILE]  # the derivative in the distribution's further parameter, if any


cdef inline void log1mexp(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    """log(1 - exp(x)), accurate near x = 0. `out` may be `x`."""
    cdef double[TILE] clipped
    cdef Py_ssize_t i
    for i in range(n):
        clipped[i] = -40 if x[i] < -40 else x[i]
    simd.exp_excess(n, clipped, out)
    for i in range(n):
        out[i] = -(clipped[i] + out[i])
    simd.log(n, out, out)


cdef inline void fill(Py_ssize_t n, double value, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = value
