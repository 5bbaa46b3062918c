from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernels cimport Family
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target


cdef class Likelihood(Target):
    cdef object arguments
    cdef readonly DesignMatrix design
    cdef readonly Family family
    cdef readonly bint dispersed
    cdef Py_ssize_t batch
    cdef const double[::1] anchor, free_statistics, free_weights

    cdef double phi(self, const double* point) noexcept nogil
    cdef double free(self, double phi, double* slope) noexcept nogil
    cdef void shift(self, const double* point, double* out) noexcept nogil
    cdef int read_rows(
        self, const double* points, Py_ssize_t count, double* out, double* work, Stream stream
    ) except -1 nogil
