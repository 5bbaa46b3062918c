cdef class Target:
    cdef readonly Py_ssize_t dim
    cdef readonly Py_ssize_t work_size
    cdef readonly double offset
    cdef readonly bint needs_gil

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil
    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil
