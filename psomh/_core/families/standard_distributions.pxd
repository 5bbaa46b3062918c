from psomh._core.families.curves cimport Curve, Order
from psomh._core.latent.family_kernel cimport TILE


cdef struct Between:  # the log probability of an interval, as a function of its two ends
    Curve lower  # this has the value, and its derivative in the further parameter
    Curve upper
    double cross[TILE]


cdef class Standard:
    cdef tuple arguments
    cdef readonly bint has_further

    cdef void log_density(
        self, Py_ssize_t n, const double* z, double further, Order order, Curve* out
    ) noexcept nogil
    cdef void log_tail(
        self, Py_ssize_t n, const double* z, const double* side, double further, Order order,
        Curve* out,
    ) noexcept nogil
    cdef void log_between(
        self, Py_ssize_t n, const double* lower, const double* upper, double further, Order order,
        Between* out,
    ) noexcept nogil
