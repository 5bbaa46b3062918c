cdef enum:
    TILE = 256  # the most rows in one call: a few such arrays fit the first-level cache


cdef struct Derivatives:
    double value[TILE]
    double score[TILE]  # the first derivative in the linear predictor
    double weight[TILE]  # minus the second
    double slope  # the derivative of the values' sum in phi


cdef class Family:
    cdef readonly object statistics, base, level
    cdef readonly Py_ssize_t rows
    cdef const double[::1] n, y, eta

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, double phi, Derivatives* out
    ) noexcept nogil
    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil
    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, double phi
    ) noexcept nogil
    cdef double free(self, double statistic, double phi, double* slope) noexcept nogil
