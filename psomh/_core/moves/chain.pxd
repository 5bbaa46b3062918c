from numpy.random cimport bitgen_t

from psomh._core.stream cimport Stream, uniform
from psomh._core.target cimport Target


cdef class PickledByArguments:
    cdef tuple arguments


cdef class Chain(PickledByArguments):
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


cdef class Move(PickledByArguments):
    cdef double[::1] statistics

    cdef int attach(self, Chain chain, Stream stream) except -1 nogil
    cdef int step(self, Chain chain, Stream stream) except -1 nogil


cdef enum:
    # A slice has shrunk to its starting point long before this, unless the density is random.
    MOST_SHRINKS = 500


cdef inline double between(bitgen_t* bits, double low, double high) noexcept nogil:
    return low + (high - low) * uniform(bits)


cdef inline void shrink(double* low, double* high, double rejected) noexcept nogil:
    """Cut a slice sampler's interval around 0 at a point that is outside the slice."""
    if rejected < 0:
        low[0] = rejected
    else:
        high[0] = rejected
