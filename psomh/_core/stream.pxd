from libc.stdint cimport uint64_t
from numpy.random cimport bitgen_t
from numpy.random.c_distributions cimport (
    random_interval,
    random_standard_exponential,
    random_standard_gamma,
    random_standard_normal,
    random_standard_normal_fill,
)


cdef class Stream:
    cdef readonly object generator
    cdef object stop
    cdef bitgen_t* bits
    cdef double next_poll

    cdef int poll(self) except -1 nogil


cdef inline double uniform(bitgen_t* bits) noexcept nogil:
    """Uniform on [0, 1)."""
    return bits.next_double(bits.state)


cdef inline double log_uniform(bitgen_t* bits) noexcept nogil:
    """Accept when `log_uniform(bits) < log_ratio`: a NaN ratio then rejects."""
    return -random_standard_exponential(bits)


cdef inline Py_ssize_t below(bitgen_t* bits, Py_ssize_t n) noexcept nogil:
    """Uniform on 0, ..., n - 1."""
    return <Py_ssize_t> random_interval(bits, <uint64_t> (n - 1))


cdef inline double normal(bitgen_t* bits) noexcept nogil:
    return random_standard_normal(bits)


cdef inline void fill_normal(bitgen_t* bits, Py_ssize_t n, double* out) noexcept nogil:
    random_standard_normal_fill(bits, n, out)


cdef inline double gamma(bitgen_t* bits, double shape) noexcept nogil:
    """Gamma with unit scale."""
    return random_standard_gamma(bits, shape)
