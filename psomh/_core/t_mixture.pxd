from numpy.random cimport bitgen_t

from psomh._core.target cimport Target


cdef class TMixture(Target):
    cdef readonly object weights, means, factors, df
    cdef Py_ssize_t components
    cdef const double[::1] _weights, _df, constants
    cdef const double[:, ::1] _means
    cdef const double[:, :, ::1] _factors
    cdef bint side_by_side  # whether the next two hold the components along their last axis
    cdef const double[:, ::1] means_across
    cdef const double[:, :, ::1] factors_across  # with the reciprocals of the diagonal

    cdef double component(self, Py_ssize_t k, double distance) noexcept nogil
    cdef void components_at(
        self, const double* point, Py_ssize_t first, Py_ssize_t count, double* out
    ) noexcept nogil
    cdef double density(self, const double* point, double* work) noexcept nogil
    cdef double draw(self, bitgen_t* bits, double* point, double* work) noexcept nogil
