from libc.math cimport INFINITY, exp
from numpy.random cimport bitgen_t

from psomh._core.stream cimport Stream, uniform
from psomh._core.target cimport Target


cdef class Piece:
    cdef tuple arguments


cdef class Chain(Piece):
    cdef readonly Target target
    cdef readonly object points, values
    cdef Py_ssize_t dim, walkers, warm
    cdef double[:, ::1] x
    cdef double[::1] value, accepted, tried, work

    cdef int score(
        self, const double* points, Py_ssize_t count, double* out, Stream stream
    ) except -1 nogil
    cdef bint count(self, Py_ssize_t walker, bint accepted) noexcept nogil
    cdef bint accepts(self, Py_ssize_t walker, double log_ratio, Stream stream) noexcept nogil
    cdef void place(self, Py_ssize_t walker, const double* point, double value) noexcept nogil


cdef class Move(Piece):
    cdef int step(self, Chain chain, Stream stream) except -1 nogil


cdef enum:
    # A slice has shrunk to its starting point long before this, unless the density is random.
    MOST_SHRINKS = 500


cdef inline double between(bitgen_t* bits, double low, double high) noexcept nogil:
    return low + (high - low) * uniform(bits)


cdef inline double exponentiate(Py_ssize_t n, double* logs) noexcept nogil:
    """Replace logarithms by weights of at most 1, and return the logarithm of their unit."""
    cdef double top = -INFINITY
    cdef Py_ssize_t i
    for i in range(n):
        top = max(top, logs[i])
    for i in range(n):
        logs[i] = exp(logs[i] - top) if top > -INFINITY else 0
    return top


cdef inline double total(Py_ssize_t n, const double* weights) noexcept nogil:
    cdef double result = 0
    cdef Py_ssize_t i
    for i in range(n):
        result += weights[i]
    return result


cdef inline Py_ssize_t pick(bitgen_t* bits, Py_ssize_t n, const double* weights) noexcept nogil:
    """An index with chance in proportion to its weight, and never one of weight zero."""
    cdef double left = uniform(bits) * total(n, weights)
    cdef Py_ssize_t i, chosen = 0
    for i in range(n):
        if weights[i] > 0 and left >= 0:
            chosen = i
            left -= weights[i]
    return chosen
