from libc.math cimport exp
from numpy.random cimport bitgen_t

from psomh._core.latent.family_kernel cimport FamilyKernel
from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.moves.chain cimport PickledByArguments
from psomh._core.stream cimport Stream


cdef class SweepState:
    cdef LatentPrior prior
    cdef RowLikelihood likelihood
    cdef FamilyKernel family
    cdef Py_ssize_t latent, dim, rows, predictors
    cdef bint quadratic, has_values
    cdef list arrays
    cdef double* point
    cdef double* trial
    cdef double* shift
    cdef double* trial_shift
    cdef double* values
    cdef double* trial_values
    cdef double* weights
    cdef double* prior_work
    cdef double* work
    cdef double* statistics

    cdef double* _allocate(self, Py_ssize_t size) except NULL
    cdef double noise_scale(self) noexcept nogil
    cdef void need_values(self) noexcept nogil
    cdef void keep_trial_rows(self, bint with_values) noexcept nogil
    cdef void keep_trial_theta(self) noexcept nogil
    cdef double trial_hyperpriors(self) noexcept nogil
    cdef double trial_term_prior(self, Py_ssize_t term, const double* squares) noexcept nogil


cdef class Update(PickledByArguments):
    cdef readonly Py_ssize_t work_size, statistics
    cdef const double[:, ::1] axes

    cdef void begin(self, SweepState state) noexcept nogil
    cdef int apply(self, SweepState state, Stream stream) except -1 nogil
    cdef double theta_density(self, SweepState state) noexcept nogil
    cdef void slice_theta(self, SweepState state, double density, bitgen_t* bits) noexcept nogil


cdef inline double acceptance_chance(double log_ratio) noexcept nogil:
    return 1 if log_ratio >= 0 else exp(log_ratio) if log_ratio < 0 else 0
