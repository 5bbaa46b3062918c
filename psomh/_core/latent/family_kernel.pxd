cdef enum:
    TILE = 256  # the most rows in one call: a few such arrays fit the first-level cache
    # These two size arrays on the stack. Two sets of `Derivatives` must fit in 512 kB.
    MOST_PREDICTORS = 9
    MOST_PARAMETERS = 32


cdef struct Derivatives:  # of the values of a tile of rows
    double value[TILE]
    double score[MOST_PREDICTORS][TILE]  # the first derivative in each predictor
    double curvature[MOST_PREDICTORS][MOST_PREDICTORS][TILE]  # minus the second; lower triangle
    double slope[MOST_PARAMETERS]  # the derivative of the values' sum in each parameter


cdef class FamilyKernel:
    cdef readonly object statistics, base, base_constant, settings
    cdef readonly Py_ssize_t rows, predictors
    cdef const double[::1] n, y, eta

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil
    cdef void differentiate(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil
    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil
    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil
    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil
    cdef double parameter_term(
        self, double statistic, const double* parameters, double* slope
    ) noexcept nogil
