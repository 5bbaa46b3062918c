from numpy.random cimport bitgen_t

from psomh._core.target cimport Target


cdef class AxisMixture(Target):
    cdef readonly double df, share
    cdef double constant

    cdef double density(self, const double* point) noexcept nogil
    cdef void draw(self, bitgen_t* bits, double* point) noexcept nogil
