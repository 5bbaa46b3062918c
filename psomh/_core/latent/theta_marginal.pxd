from psomh._core.latent.batched_normal cimport BatchedNormal
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.target cimport Target
from psomh._core.wide_target cimport WideTarget


cdef class ThetaMarginal(WideTarget):
    cdef readonly ConditionalNormal conditional
    cdef readonly BatchedNormal batched
    cdef readonly Target likelihood
    cdef readonly double cost
    cdef double[::1] squares
    cdef Py_ssize_t state_size
