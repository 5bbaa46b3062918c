from psomh._core.moves.chain cimport Chain, Piece
from psomh._core.stream cimport Stream


cdef class Lines(Piece):
    cdef double[::1] scales
    cdef double[:, ::1] candidates

    cdef void shift(self, double* point, Py_ssize_t j, double offset) noexcept nogil
    cdef int score(
        self, Chain chain, Py_ssize_t j, const double* offsets, Py_ssize_t count, double* out,
        Stream stream,
    ) except -1 nogil
    cdef void go(self, Chain chain, Py_ssize_t j, double offset, double value) noexcept nogil
    cdef int attempt(
        self, Chain chain, Py_ssize_t j, double offset, double log_hastings, Stream stream
    ) except -1 nogil


cdef class Step(Piece):
    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil
