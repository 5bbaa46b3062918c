from numpy.random cimport bitgen_t

from psomh._core.t_mixture cimport TMixture


cdef class ThetaProposal:
    cdef readonly TMixture mixture
    cdef readonly object knots
    cdef readonly Py_ssize_t dim
    cdef const double[:, ::1] values, log_slopes

    cdef double draw(self, bitgen_t* bits, double* theta, double* work) noexcept nogil
