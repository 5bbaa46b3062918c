"""A family's kernel that is written as one method, which computes as much as it is asked for."""

from libc.string cimport memcpy

from psomh._core.families.curves cimport CURVATURES, GRADIENTS, VALUES, Order
from psomh._core.latent.family_kernel cimport Derivatives, FamilyKernel


cdef class GradedKernel(FamilyKernel):
    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        """Fill in the values, and as many derivatives as `order` says."""

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        self.compute(start, size, shift, parameters, CURVATURES, out)

    cdef void differentiate(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        self.compute(start, size, shift, parameters, GRADIENTS, out)

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef Derivatives out
        self.compute(start, size, shift, parameters, VALUES, &out)
        memcpy(shift, out.value, size * sizeof(double))
