from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernel cimport FamilyKernel
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target


cdef class RowLikelihood(Target):
    cdef object arguments
    cdef readonly DesignMatrix design
    cdef readonly FamilyKernel family
    cdef readonly Py_ssize_t parameter_count
    cdef Py_ssize_t batch, tile_size
    cdef const double[::1] anchor, table_statistics, table_weights

    cdef inline const double* parameters(self, const double* point) noexcept nogil:
        return point + self.dim - self.parameter_count

    cdef double parameter_terms(self, const double* point, double* gradient) noexcept nogil
    cdef void shift(self, const double* point, double* out) noexcept nogil
    cdef int read_rows(
        self, const double* points, Py_ssize_t count, double* out, double* work, Stream stream
    ) except -1 nogil
