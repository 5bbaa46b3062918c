from psomh._core.glmm.conditional cimport Conditional


cdef Py_ssize_t lane_work_size(Conditional conditional) noexcept nogil
cdef void place_in_lanes(
    Conditional conditional, double* points, const double* z, double* log_dets, double* work
) noexcept nogil
