from psomh._core.families.curves cimport Order
from psomh._core.latent.family_kernel cimport TILE


cdef enum:  # the parts of a `Jet`: a value, and its derivatives in a, b and c
    VALUE, A, B, C, AA, AB, BB

cdef struct Jet:
    double of[7][TILE]


cdef struct Inputs:
    Py_ssize_t size
    Order order
    const double* y  # NULL for zeros, which only a density with mass at zero is asked for
    const double* extra  # a second statistic, such as the trials
    const double* a  # the location, such as the log of the mean
    const double* b  # the log of the dispersion or of the shape
    bint same_b  # in every row
    double c  # the coordinate of a further parameter


cdef inline Py_ssize_t parts_for(Order order) noexcept nogil:
    return 1 if order == Order.VALUES else AA if order == Order.GRADIENTS else BB + 1


cdef class RowDensity:
    cdef tuple arguments
    cdef readonly bint has_dispersion, has_further

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil
    cdef void log_interval(
        self, const Inputs* rows, const double* lower, const double* upper, Jet* out
    ) noexcept nogil
    cdef double log_tail(
        self, double y, double extra, double a, double b, bint upper
    ) noexcept nogil


cdef void exponentiate_b(const Inputs* rows, double power, double* out) noexcept nogil
cdef void clear(const Inputs* rows, Jet* out) noexcept nogil
