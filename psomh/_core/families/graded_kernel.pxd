from psomh._core.families.curves cimport Order
from psomh._core.latent.family_kernel cimport Derivatives, FamilyKernel


cdef class GradedKernel(FamilyKernel):
    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil
