from numpy.random cimport bitgen_t


cdef class LocalMove:
    cdef readonly Py_ssize_t work_size

    cdef double apply(self, double* point, bitgen_t* bits, double* work) noexcept nogil
