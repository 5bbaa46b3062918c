from psomh._core.target cimport Target

cdef enum Form:  # of a coordinate t of theta: a t - b f(c t + d), or a log(1 - tanh(t)^2)
    EXPONENTIAL = 0
    SOFTPLUS = 1
    ANGLE = 2

cdef enum:  # the columns of `LatentPrior.blocks`
    THETA = 0
    WIDTH = 1
    LEVELS = 2
    SLOT = 3


cdef class LatentPrior(Target):
    cdef object arguments
    cdef readonly Py_ssize_t latent, slots
    cdef Py_ssize_t scratch
    cdef const Py_ssize_t[:, ::1] blocks
    cdef const double[:, ::1] forms
    cdef const Py_ssize_t[::1] slot_starts
    cdef const int[::1] first, second
    cdef const double[::1] entries, added

    cdef inline double entry_square(self, Py_ssize_t e, const double* x) noexcept nogil:
        """An entry's share of x'Qx, with its mirror image, per unit of precision."""
        cdef double term = self.entries[e] * x[self.first[e]] * x[self.second[e]]
        return term if self.first[e] == self.second[e] else 2 * term

    cdef void scatter(self, const double* x, double* sums) noexcept nogil
    cdef void precisions(self, const double* theta, double* out, double* work) noexcept nogil
    cdef void pull(self, const double* precisions, const double* x, double* out) noexcept nogil
    cdef double given_sums(
        self, const double* theta, const double* sums, double* gradient, double* work
    ) noexcept nogil
