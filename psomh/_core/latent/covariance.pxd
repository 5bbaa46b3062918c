from numpy.random cimport bitgen_t

cdef void covariance_factor(Py_ssize_t k, const double* theta, double* factor) noexcept nogil
cdef void covariance_coordinates(Py_ssize_t k, const double* factor, double* theta) noexcept nogil
cdef void invert_lower(Py_ssize_t k, const double* factor, double* inverse) noexcept nogil
cdef bint draw_inverse_wishart(
    bitgen_t* bits, Py_ssize_t k, double df, double* scale, double* work
) noexcept nogil
