"""Standard normals in bulk.

A few come from Marsaglia and Tsang's ziggurat. NumPy's has a branch on each draw's sign, which
makes it about three times as slow. Many come from a vector loop, whose generators the stream seeds.
"""

import numpy as np

from libc.math cimport copysign, erfc, exp, fabs, log, pi, sqrt
from libc.stdint cimport int64_t, uint64_t
from numpy.random cimport bitgen_t

from psomh._core import simd

from psomh._core.stream cimport Stream, log_uniform, uniform


cdef extern from "normals_loops.h" nogil:
    enum:
        GENERATORS "PSOMH_GENERATORS"

    void box_muller "psomh_box_muller_at" (int level, const uint64_t*, Py_ssize_t, double*)

cdef enum:
    MANY = 200  # normals: fewer do not repay the seeding of the vector loop
    LAYERS = 256  # so that the lowest byte of a random word picks the layer

cdef double TAIL = 3.6541528853610088  # where the tail begins, if the layers are to end at the peak
cdef double[LAYERS + 1] edges, heights
cdef int widest_level = simd.level()


cdef void stack_layers() noexcept:
    """Boxes of equal area under exp(-x^2 / 2). The lowest has the tail's area too."""
    cdef double area = TAIL * exp(-0.5 * TAIL * TAIL) + sqrt(pi / 2) * erfc(TAIL / sqrt(2))
    cdef Py_ssize_t i
    edges[1], heights[1] = TAIL, exp(-0.5 * TAIL * TAIL)
    edges[0], edges[LAYERS], heights[LAYERS] = area / heights[1], 0, 1
    for i in range(2, LAYERS):
        heights[i] = heights[i - 1] + area / edges[i - 1]
        edges[i] = sqrt(-2 * log(heights[i]))


stack_layers()


cdef double beyond_tail(bitgen_t* bits) noexcept nogil:
    cdef double excess
    while True:
        excess = -log_uniform(bits) / TAIL
        if -2 * log_uniform(bits) > excess * excess:
            return TAIL + excess


cdef void bulk_normal(bitgen_t* bits, Py_ssize_t n, double* out) noexcept nogil:
    at_level(widest_level, bits, n, out)


cdef void at_level(int level, bitgen_t* bits, Py_ssize_t n, double* out) noexcept nogil:
    cdef uint64_t[3 * GENERATORS] seeds
    cdef Py_ssize_t i
    if n < MANY:
        ziggurat(bits, n, out)
        return
    for i in range(3 * GENERATORS):
        seeds[i] = bits.next_uint64(bits.state)
    box_muller(level, seeds, n, out)


cdef void ziggurat(bitgen_t* bits, Py_ssize_t n, double* out) noexcept nogil:
    cdef Py_ssize_t layer, i = 0
    cdef uint64_t word
    cdef double x
    while i < n:
        word = bits.next_uint64(bits.state)
        layer = word & (LAYERS - 1)
        # The top 53 bits, with their sign and over 2^52, are uniform on (-1, 1).
        x = (((<int64_t> word) >> 11) + 0.5) * (1 / 4503599627370496.0) * edges[layer]
        if fabs(x) >= edges[layer + 1]:
            if layer == 0:
                x = copysign(beyond_tail(bits), x)
            elif (
                heights[layer] + uniform(bits) * (heights[layer + 1] - heights[layer])
                >= exp(-0.5 * x * x)
            ):
                continue
        out[i] = x
        i += 1


def fill(double[::1] out, Stream stream not None):
    """Fill `out` with standard normals. For tests and benchmarks."""
    if out.shape[0]:
        at_level(simd.level(), stream.bits, out.shape[0], &out[0])
    return np.asarray(out)
