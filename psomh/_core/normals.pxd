from numpy.random cimport bitgen_t


cdef void bulk_normal(bitgen_t* bits, Py_ssize_t n, double* out) noexcept nogil
