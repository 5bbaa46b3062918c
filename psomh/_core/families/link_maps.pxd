from psomh._core.families.curves cimport Curve


cdef class LinkMap:
    cdef tuple arguments

    cdef void locate(self, Py_ssize_t n, const double* eta, Curve* out) noexcept nogil
