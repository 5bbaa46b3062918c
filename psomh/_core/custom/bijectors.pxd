cdef class Bijector:
    cdef readonly Py_ssize_t dim, size
    cdef list parameters
    cdef const Py_ssize_t[:, ::1] blocks
    cdef const double[::1] low, high, support
    cdef const double[::1] continuous  # 1 for each coordinate, or 0 if it is discrete

    cdef double constrain(self, const double* z, double* x) noexcept nogil
    cdef void pull_back(
        self, const double* z, const double* x, const double* slope, double jacobian, double* out
    ) noexcept nogil
