cdef class CholeskyPattern:
    cdef object arguments
    cdef readonly Py_ssize_t dim, sparse, border, width, size
    cdef readonly bint exact
    cdef readonly double cost
    cdef Py_ssize_t coupling, corner
    cdef const int[::1] order, position, starts, rows, row_starts, row_columns, row_entries
    cdef const unsigned char[::1] coupled

    cdef Py_ssize_t find(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil
    cdef double factorise(self, double* matrix, double* work) noexcept nogil
    cdef void update_tail(self, double* matrix) noexcept nogil
    cdef void forward(self, const double* factor, double* x) noexcept nogil
    cdef void backward(self, const double* factor, double* x) noexcept nogil
    cdef void transposed_product(self, const double* factor, double* x) noexcept nogil
