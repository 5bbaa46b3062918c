from psomh._core.latent.sparse_cholesky cimport CholeskyPattern


cdef class DesignMatrix:
    cdef readonly object dense, indices, values
    cdef readonly Py_ssize_t dim, rows
    cdef Py_ssize_t columns, slots, plain
    cdef const double[:, ::1] _dense, _values
    cdef const int[:, ::1] _indices

    cdef inline double entry(self, Py_ssize_t slot, Py_ssize_t row) noexcept nogil:
        return 1 if slot < self.plain else self._values[slot - self.plain, row]

    cdef void predict(
        self, Py_ssize_t start, Py_ssize_t size, const double* x, Py_ssize_t count, double* out
    ) noexcept nogil
    cdef void add_transposed(
        self, Py_ssize_t start, Py_ssize_t size, const double* by_row, double* out
    ) noexcept nogil
    cdef void add_gram(
        self, Py_ssize_t start, Py_ssize_t size, const double* weight, CholeskyPattern pattern,
        double* matrix, double* work,
    ) noexcept nogil
