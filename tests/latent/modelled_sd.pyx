"""A kernel with two predictors, which test_predictors.py compiles."""

from libc.math cimport exp

from psomh._core.latent.family_kernel cimport TILE, Derivatives, FamilyKernel


cdef class ModelledSdKernel(FamilyKernel):
    """A normal whose mean is the first predictor, and whose log sd is the second."""

    cdef const double[::1] log_sd

    def _prepare(self):
        self.log_sd = self.base[1]

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double n, log_sd, sd, z
        cdef Py_ssize_t i
        for i in range(size):
            n, log_sd = self.n[start + i], self.log_sd[start + i] + shift[TILE + i]
            sd = exp(log_sd)
            z = (self.y[start + i] - self.eta[start + i] - shift[i]) / sd
            out.value[i] = -n * (log_sd + 0.5 * z * z)
            out.score[0][i], out.score[1][i] = n * z / sd, n * (z * z - 1)
            out.curvature[0][0][i] = n / (sd * sd)
            out.curvature[1][0][i], out.curvature[1][1][i] = 2 * n * z / sd, 2 * n * z * z

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(size):
            out.curvature[1][0][i], out.curvature[1][1][i] = 0, 2 * self.n[start + i]
