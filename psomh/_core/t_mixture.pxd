from numpy.random cimport bitgen_t

from psomh._core.target cimport Target


cdef class TMixture(Target):
    cdef readonly object weights, means, factors, df
    cdef Py_ssize_t components
    cdef const double[::1] _weights, _df, constants
    cdef const double[:, ::1] _means
    cdef const double[:, :, ::1] _factors

    cdef double component(self, Py_ssize_t k, double distance) noexcept nogil
    cdef double density(self, const double* point, double* work) noexcept nogil
    cdef double draw(self, bitgen_t* bits, double* point, double* work) noexcept nogil
