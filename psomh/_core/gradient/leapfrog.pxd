from psomh._core.stream cimport Stream
from psomh._core.target cimport Target


cdef struct Phase:  # a point of phase space; the three vectors are consecutive
    double* position
    double* gradient
    double* momentum
    double value


cdef struct Outcome:
    double accepted
    double energy
    Py_ssize_t steps
    bint diverging


cdef class Walker:
    cdef readonly Target target
    cdef public double step
    cdef tuple settings
    cdef Py_ssize_t dim
    cdef double[:, ::1] vectors
    cdef double[::1] work
    cdef const double[::1] scales
    cdef Phase here, there

    cdef Phase phase(self, Py_ssize_t row) noexcept nogil
    cdef void copy(self, const Phase* source, Phase* copy, Py_ssize_t vectors) noexcept nogil
    cdef double energy(self, const Phase* at) noexcept nogil
    cdef int score(self, Phase* at, Stream stream) except -1 nogil
    cdef int leapfrog(self, Phase* at, double step, Stream stream) except -1 nogil
    cdef void decide(self, double log_ratio, Stream stream, Outcome* outcome) noexcept nogil
    cdef int transition(self, Stream stream, Outcome* outcome) except -1 nogil
