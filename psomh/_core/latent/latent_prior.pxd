from cpython.object cimport PyObject

from psomh._core.target cimport Target


cdef extern from "Python.h" nogil:
    PyObject* PyTuple_GET_ITEM(PyObject* items, Py_ssize_t index)  # it changes no reference count


cdef class LatentPrior(Target):
    cdef tuple arguments, precisions, hyperpriors
    cdef readonly Py_ssize_t latent
    cdef Py_ssize_t terms, matrices
    cdef const Py_ssize_t[::1] theta_starts, matrix_starts, entry_starts
    cdef const int[::1] first, second
    cdef const double[::1] entries

    cdef inline PyObject* precision(self, Py_ssize_t term) noexcept nogil:
        """Cast it to `Precision`. A typed result would need the GIL."""
        return PyTuple_GET_ITEM(<PyObject*> self.precisions, term)

    cdef inline PyObject* hyperprior(self, Py_ssize_t coordinate) noexcept nogil:
        """Of a coordinate of theta. Cast it to `Hyperprior`."""
        return PyTuple_GET_ITEM(<PyObject*> self.hyperpriors, coordinate)

    cdef inline double entry_square(self, Py_ssize_t e, const double* x) noexcept nogil:
        """An entry's share of x'Mx, with that of its mirror image."""
        cdef double term = self.entries[e] * x[self.first[e]] * x[self.second[e]]
        return term if self.first[e] == self.second[e] else 2 * term

    cdef void squares(self, const double* x, double* out) noexcept nogil
    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil
    cdef void pull(self, const double* weights, const double* x, double* out) noexcept nogil
    cdef double given_squares(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil
