from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.moves.chain cimport Chain, Move
from psomh._core.stream cimport Stream


cdef class GibbsSweep(Move):
    cdef LatentPrior prior
    cdef RowLikelihood likelihood
    cdef Py_ssize_t latent, dim
    cdef bint quadratic, uses_value
    cdef double[::1] trial, squares, scratch, work

    cdef int update_effects(self, Chain chain, Stream stream) except -1 nogil
    cdef bint metropolis(self, Chain chain, double correction, Stream stream) except -1 nogil
    cdef int update_theta(self, Chain chain, Stream stream) except -1 nogil
    cdef int draw_residual_sd(self, double* point, Stream stream) except -1 nogil
    cdef int slice_theta(self, double* point, Py_ssize_t at, Stream stream) except -1 nogil
    cdef double theta_density(self, double* point, Py_ssize_t at, double value) except? -1 nogil
