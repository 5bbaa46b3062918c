from numpy.random cimport bitgen_t

from psomh._core.linalg cimport dot
from psomh._core.moves.chain cimport Chain, Move
from psomh._core.stream cimport Stream


cdef class MetropolisHastings(Move):
    cdef double[:, ::1] y
    cdef double[::1] values, log_hastings, powers
    cdef double log_ratio

    cdef double propose(self, Chain chain, Py_ssize_t k, double* y, bitgen_t* bits) noexcept nogil
    cdef int update(
        self, Chain chain, Py_ssize_t first, Py_ssize_t end, Stream stream
    ) except -1 nogil


cdef inline void displace(
    Py_ssize_t dim, const double* x, double scale, const double* factor, const double* z, double* y
) noexcept nogil:
    """y = x + scale * L z. At the sizes that suit a random walk, this is quicker than BLAS."""
    cdef Py_ssize_t i
    for i in range(dim):
        y[i] = x[i] + scale * dot(i + 1, factor + i * dim, z)
