cdef class BatchedCholesky:
    cdef object arrays
    cdef void* plan
    cdef int level
    cdef readonly Py_ssize_t dim, matrices, size, scratch_size
    cdef readonly double cost

    cdef Py_ssize_t work_size(self, Py_ssize_t lanes) noexcept nogil
    cdef void factorise(
        self, Py_ssize_t lanes, const double* weights, bint keep, double* results, double* work
    ) noexcept nogil
    cdef void forward(self, Py_ssize_t lanes, double* x, double* work) noexcept nogil
    cdef void backward(self, Py_ssize_t lanes, double* x, double* work) noexcept nogil
    cdef void reverse(
        self, Py_ssize_t lanes, const double* x, const double* pull, double* slopes, double* work
    ) noexcept nogil
