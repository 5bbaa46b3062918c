from psomh._core.latent.batched_cholesky cimport BatchedCholesky
from psomh._core.latent.conditional_normal cimport ConditionalNormal


cdef class BatchedNormal:
    cdef readonly ConditionalNormal conditional
    cdef readonly BatchedCholesky cholesky
    cdef readonly double cost

    cdef Py_ssize_t work_size(self, Py_ssize_t lanes) noexcept nogil
    cdef void prepare(
        self, Py_ssize_t lanes, Py_ssize_t count, const double* thetas, Py_ssize_t step, bint keep,
        double* results, double* work,
    ) noexcept nogil
    cdef void place(
        self, Py_ssize_t lanes, Py_ssize_t count, double* z, double* points, double* work
    ) noexcept nogil
    cdef void forward(self, Py_ssize_t lanes, double* x, double* work) noexcept nogil
    cdef void reverse(
        self, Py_ssize_t lanes, const double* x, const double* pull, double* work
    ) noexcept nogil
    cdef double add_slopes(
        self, Py_ssize_t lanes, Py_ssize_t lane, const double* theta, const double* squares,
        double* gradient, double* work,
    ) noexcept nogil
