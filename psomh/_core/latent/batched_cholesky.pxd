from psomh._core.latent.conditional_normal cimport ConditionalNormal


cdef Py_ssize_t lane_work_size(ConditionalNormal conditional) noexcept nogil
cdef void place_in_lanes(
    ConditionalNormal conditional, double* points, const double* z, double* log_dets, double* work
) noexcept nogil
