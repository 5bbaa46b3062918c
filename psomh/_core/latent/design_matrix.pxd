from psomh._core.latent.sparse_cholesky cimport CholeskyPattern


cdef class DesignMatrix:
    cdef readonly object dense, indices, values, column_starts, slot_predictors
    cdef readonly Py_ssize_t dim, rows, predictors
    cdef Py_ssize_t columns, slots, plain
    cdef const double[:, ::1] dense_view, value_view
    cdef const int[:, ::1] index_view
    cdef const Py_ssize_t[::1] first_column, predictor_of

    cdef inline double entry(self, Py_ssize_t slot, Py_ssize_t row) noexcept nogil:
        return 1 if slot < self.plain else self.value_view[slot - self.plain, row]

    cdef void predict(
        self, Py_ssize_t start, Py_ssize_t size, const double* x, Py_ssize_t count, double* out
    ) noexcept nogil
    cdef void add_transposed(
        self, Py_ssize_t start, Py_ssize_t size, const double* by_row, Py_ssize_t step, double* out
    ) noexcept nogil
    cdef void add_gram(
        self, Py_ssize_t start, Py_ssize_t size, const double* curvature, Py_ssize_t row_step,
        Py_ssize_t column_step, CholeskyPattern pattern, double* matrix, double* work,
    ) noexcept nogil
