from psomh._core.target cimport Target


cdef class WideTarget(Target):
    cdef readonly Py_ssize_t wide_size

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil
