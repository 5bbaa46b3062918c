from numpy.random cimport bitgen_t

from psomh._core.latent.row_likelihood cimport Likelihood
from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.stream cimport Stream


cdef struct Chain:
    double* point
    double* trial  # a proposal, whose theta is kept equal to the point's
    double* tuning
    double gain  # of the adaptation; zero after warm-up
    double log_likelihood
    double log_prior
    double* work


cdef class Sweep:
    cdef object arguments
    cdef LatentPrior prior
    cdef Likelihood likelihood
    cdef Py_ssize_t latent, dim, work_size
    cdef bint gaussian

    cdef double move_effects(self, Chain* chain, Stream stream) except -1 nogil
    cdef double metropolis(self, Chain* chain, double correction, bitgen_t* bits) except -1 nogil
    cdef int move_scales(self, Chain* chain, bitgen_t* bits) except -1 nogil
    cdef bint conjugate(self, Py_ssize_t at) noexcept nogil
    cdef void draw_variance(
        self, Chain* chain, Py_ssize_t at, double count, double squares, bitgen_t* bits
    ) noexcept nogil
    cdef int slice_scale(self, Chain* chain, Py_ssize_t at, bitgen_t* bits) except -1 nogil
    cdef double scale_density(self, Chain* chain, Py_ssize_t at, double value) except? -1 nogil
