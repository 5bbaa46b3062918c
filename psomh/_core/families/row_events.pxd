from psomh._core.families.curves cimport Order
from psomh._core.families.row_density cimport Inputs, Jet, RowDensity


cdef class RowEvents:
    cdef const double[::1] kinds, lower, upper
    cdef int kinds_present

    cdef void add(
        self, RowDensity density, Py_ssize_t start, const Inputs* rows, double sign, Jet* out
    ) noexcept nogil


cdef void compose(
    Order order, Py_ssize_t first, Py_ssize_t end, const double* slope, const double* bend, Jet* jet
) noexcept nogil
