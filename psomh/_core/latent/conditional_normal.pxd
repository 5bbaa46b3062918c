from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.latent.latent_prior cimport LatentPrior


cdef class ConditionalNormal:
    cdef object arguments
    cdef readonly CholeskyPattern pattern
    cdef readonly LatentPrior prior
    cdef readonly Py_ssize_t latent, dim, state_size
    cdef Py_ssize_t parameter_count
    cdef const double[::1] anchor, curvature, score, shares, powers
    cdef const double[:, ::1] drift
    cdef const Py_ssize_t[::1] places

    cdef double reweigh(self, const double* theta, double* drift_weights) noexcept nogil
    cdef double prepare(self, const double* theta, double* state) noexcept nogil
    cdef double finish(self, const double* theta, const double* x, double* state) noexcept nogil
    cdef void colour(self, const double* z, double* shift, double* state) noexcept nogil
    cdef void place(self, const double* z, double* x, double* state) noexcept nogil
