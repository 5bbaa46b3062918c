from numpy.random cimport bitgen_t


cdef class Hyperprior:
    cdef object form
    cdef bint heavy, inverse_gamma
    cdef double a, b, c, d, lower

    cdef double log_value(self, double t) noexcept nogil
    cdef double density(self, double t, double* slope) noexcept nogil
    cdef double draw_log_sd(self, double count, double squares, bitgen_t* bits) noexcept nogil


cdef class Precision:
    cdef tuple arguments
    cdef readonly Py_ssize_t dim, matrices, work_size

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil
    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil
    cdef bint draw_theta(
        self, double* theta, const double* squares, Hyperprior first, bitgen_t* bits, double* work
    ) noexcept nogil
    cdef void colour_level(self, const double* theta, double* z, double* work) noexcept nogil
