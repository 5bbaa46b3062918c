from psomh._core.moves.chain cimport Chain, Move
from psomh._core.stream cimport Stream


cdef struct Phase:  # a point of phase space; the three vectors are consecutive
    double* position
    double* gradient
    double* momentum
    double value


cdef enum:  # the cells of `statistics`
    ENERGY, STEPS, DIVERGING


cdef class TrajectoryMove(Move):
    cdef readonly object scale, step_size
    cdef double[::1] scales, epsilon
    cdef double[:, ::1] vectors
    cdef Py_ssize_t dim
    cdef Phase here, there
    cdef double acceptance

    cdef Phase phase(self, Py_ssize_t row) noexcept nogil
    cdef void copy(self, const Phase* source, Phase* copy, Py_ssize_t vectors) noexcept nogil
    cdef double energy(self, const Phase* at) noexcept nogil
    cdef int leapfrog(self, Phase* at, double step, Chain chain, Stream stream) except -1 nogil
    cdef int transition(self, Chain chain, Stream stream) except -1 nogil
