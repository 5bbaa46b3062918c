from psomh._core.stream cimport Stream


cdef class SearchRecord:
    cdef readonly Py_ssize_t evaluations, batches, max_evals, max_iter
    cdef readonly double cost
    cdef Py_ssize_t stall, idle  # `idle` counts the iterations since the last real gain
    cdef double target, tol, cost_to_beat, deadline
    cdef int reason
    cdef double[::1] best
    cdef double[:, ::1] rows

    cdef int add(
        self, const double* points, const double* costs, Py_ssize_t count, double rate,
        double tuning,
    ) except -1 nogil
    cdef int stopping_rule(self) noexcept nogil


cdef class SearchPopulation:
    cdef readonly Py_ssize_t size, dim
    cdef readonly SearchRecord record
    cdef Stream stream
    cdef double[:, ::1] positions
    cdef double[::1] costs
    cdef const double[::1] lower, upper
    cdef double rate, tuning
    cdef bint converged

    cdef void propose(self) noexcept nogil
    cdef void absorb(self) noexcept nogil
    cdef int settle(self, Py_ssize_t count, SearchRecord overall) except -1 nogil
