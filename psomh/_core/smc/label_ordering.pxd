cdef class Ordering:
    cdef readonly Py_ssize_t dim
    cdef readonly double log_labellings

    cdef void sort(self, double* point) noexcept nogil
    cdef bint holds(self, const double* point) noexcept nogil
