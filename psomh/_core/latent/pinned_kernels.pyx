"""Kernels that show the engine only their free coordinates, and fill in the pinned ones.

Each wraps an `inner` kernel. `values` has an entry for every coordinate of that one, and `free`
lists those that a point supplies instead.
"""

from libc.string cimport memcpy, memset

from psomh._core.latent.family_kernel cimport MOST_PARAMETERS, Derivatives, FamilyKernel
from psomh._core.latent.precisions cimport Precision


cdef class _Pins:
    cdef const double[::1] values
    cdef const Py_ssize_t[::1] free

    def __init__(self, values, free):
        if not len(values) or not all([0 <= j < len(values) for j in free]):
            raise ValueError("the free coordinates do not match the values")
        self.values, self.free = values, free

    cdef double* filled(self, const double* given, double* whole) noexcept nogil:
        cdef Py_ssize_t j
        memcpy(whole, &self.values[0], self.values.shape[0] * sizeof(double))
        for j in range(self.free.shape[0]):
            whole[self.free[j]] = given[j]
        return whole

    cdef void take_free(self, const double* whole, double* out) noexcept nogil:
        """`out` may be `whole` itself, since `free` is in order."""
        cdef Py_ssize_t j
        for j in range(self.free.shape[0]):
            out[j] = whole[self.free[j]]


cdef class PinnedPrecision(Precision):
    """Its work space begins with the whole theta, and the gradient in that."""

    cdef Precision inner
    cdef _Pins pins

    def __init__(self, Precision inner not None, values, free):
        if len(values) != inner.dim:
            raise ValueError("the values do not match the precision")
        self.inner, self.pins = inner, _Pins(values, free)
        self.dim, self.matrices = len(free), inner.matrices
        self.work_size = 2 * inner.dim + inner.work_size

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        self.inner.weights(self.pins.filled(theta, work), out, work + self.inner.dim)

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef double* slopes = work + self.inner.dim
        cdef Py_ssize_t j
        memset(slopes, 0, self.inner.dim * sizeof(double))
        cdef double total = self.inner.log_density(
            self.pins.filled(theta, work), squares, NULL if gradient == NULL else slopes,
            slopes + self.inner.dim,
        )
        for j in range(0 if gradient == NULL else self.dim):
            gradient[j] += slopes[self.pins.free[j]]
        return total

    cdef void colour_level(self, const double* theta, double* z, double* work) noexcept nogil:
        self.inner.colour_level(self.pins.filled(theta, work), z, work + self.inner.dim)


cdef class PinnedKernel(FamilyKernel):
    """Its settings are the inner kernel's recipe, `values` and `free`."""

    cdef FamilyKernel inner
    cdef _Pins pins

    def _prepare(self, recipe, values, free):
        if len(values) > MOST_PARAMETERS:
            raise ValueError("there are too many parameters")
        self.inner, self.pins = recipe(self.statistics, self.base), _Pins(values, free)
        self.base_constant = self.inner.base_constant

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double[MOST_PARAMETERS] whole
        self.inner.derive(start, size, shift, self.pins.filled(parameters, whole), out)
        self.pins.take_free(out.slope, out.slope)

    cdef void differentiate(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double[MOST_PARAMETERS] whole
        self.inner.differentiate(start, size, shift, self.pins.filled(parameters, whole), out)
        self.pins.take_free(out.slope, out.slope)

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        cdef double[MOST_PARAMETERS] whole
        self.inner.make_definite(start, size, shift, self.pins.filled(parameters, whole), out)

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef double[MOST_PARAMETERS] whole
        self.inner.values(start, size, shift, self.pins.filled(parameters, whole))

    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        cdef double[MOST_PARAMETERS] whole
        return self.inner.total(start, size, shift, self.pins.filled(parameters, whole))

    cdef double parameter_term(
        self, double statistic, const double* parameters, double* slope
    ) noexcept nogil:
        cdef double[MOST_PARAMETERS] whole, slopes
        memset(slopes, 0, self.pins.values.shape[0] * sizeof(double))
        cdef double term = self.inner.parameter_term(
            statistic, self.pins.filled(parameters, whole), slopes
        )
        if slope != NULL:
            self.pins.take_free(slopes, slope)
        return term
