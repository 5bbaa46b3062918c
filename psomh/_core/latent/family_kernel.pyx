"""The compiled half of a family: what every response distribution must compute."""

from collections import namedtuple

import numpy as np

from libc.string cimport memcpy

RowDerivatives = namedtuple("RowDerivatives", "value score curvature", module=__name__)
PREDICTOR_LIMIT, PARAMETER_LIMIT = MOST_PREDICTORS, MOST_PARAMETERS


cdef extern from * nogil:
    """
    #if defined(__SSE2__) || defined(_M_X64)
    #include <emmintrin.h>
    static inline void psomh_stream_line(const double *line, double *out)
    {
        if ((size_t)out % 64) memcpy(out, line, 64);
        else for (int j = 0; j < 8; j += 2) _mm_stream_pd(out + j, _mm_loadu_pd(line + j));
    }
    #define psomh_end_streams _mm_sfence
    #else
    #define psomh_stream_line(line, out) memcpy(out, line, 64)
    #define psomh_end_streams()
    #endif
    """
    # Copies LINE numbers. If they fill one cache line of `out`, it is not fetched first, nor kept.
    void stream_line "psomh_stream_line" (const double* line, double* out)
    void end_streams "psomh_end_streams" ()  # other threads may then read them


cdef enum:
    LINE = 8  # the numbers in a cache line, which `pointwise` writes together


cdef class FamilyKernel:
    """The log likelihood of rows whose linear predictors are `base` plus a shift.

    A row's log likelihood has three parts. Its *value* depends on the predictors. Its
    `parameter_term` depends only on the family's parameters. Its `base_constant` depends on
    neither, and is kept apart because a large constant would add rounding to the other two.

    `base` is (predictor, row). `statistics` is (statistic, row): the first is the row's weight
    `n`, and the second is `y`. `eta` is the first predictor's base. The compiled methods work on
    `size` rows from `start`, where the shift of predictor k in row i is `shift[k * TILE + i]`.
    `parameters` are the family's parameters as unconstrained coordinates. `settings` go to
    `_prepare`.
    """

    # A kernel with one predictor and no parameters, whose higher derivatives are all at most its
    # second in size, may define this method to let `taylor_envelope` bound it. It returns each
    # row's third derivative over its curvature, at the base.
    third_derivative_ratio = None
    # Whether `parameter_term` is linear in its statistic, which makes `pointwise` quicker.
    linear_parameter_term = False

    def __init__(self, statistics, base, *settings):
        self.statistics = np.ascontiguousarray(statistics, dtype=np.float64)
        self.base = np.ascontiguousarray(base, dtype=np.float64)
        self.predictors, self.rows = self.base.shape
        if self.statistics.shape[1] != self.rows or self.predictors > MOST_PREDICTORS:
            raise ValueError("statistics and base must have the same rows, and few predictors")
        self.n, self.y, self.eta = self.statistics[0], self.statistics[1], self.base[0]
        self.base_constant = np.ndarray(self.rows, buffer=bytes(8), strides=(0,))  # all zeros
        self.settings = settings
        self._prepare(*settings)

    def _prepare(self):
        """Compute whatever depends only on the statistics, the base and the settings."""

    def __reduce__(self):
        return type(self), (self.statistics, self.base, *self.settings)

    def for_rows(self, statistics, base):
        """The same kernel for other rows."""
        return type(self)(statistics, base, *self.settings)

    cdef void derive(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """Fill in the exact values and derivatives. Every kernel must override this."""

    cdef void differentiate(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """`derive`, where the curvature is not needed. Override this for speed."""
        self.derive(start, size, shift, parameters, out)

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """Replace the curvature from `derive` by a stand-in that is never negative.

        Only proposals use the stand-in. A log-concave likelihood needs none. One with a kink may
        replace its values and scores too, by smooth ones.
        """

    cdef void values(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        """Overwrite `shift[i]` with the value of row i. Override this for speed."""
        cdef Derivatives out
        self.derive(start, size, shift, parameters, &out)
        memcpy(shift, out.value, size * sizeof(double))

    cdef double total(
        self, Py_ssize_t start, Py_ssize_t size, double* shift, const double* parameters
    ) noexcept nogil:
        """The sum of the values; `shift` is destroyed. Override this for speed."""
        cdef double result = 0
        cdef Py_ssize_t i
        self.values(start, size, shift, parameters)
        for i in range(size):
            result += shift[i]
        return result

    cdef double parameter_term(
        self, double statistic, const double* parameters, double* slope
    ) noexcept nogil:
        """One observation's term. Set its derivatives that are not zero in `slope`, unless NULL."""
        return 0

    def averaged(
        self, const double[::1] parameters, const double[:, ::1] sd, const double[:, ::1] nodes,
        const double[::1] masses, bint definite=False,
    ):
        """Each row's value, score and curvature, averaged over the shifts `sd * node`.

        `sd` is (predictor, row) and `nodes` is (node, predictor). The score is (predictor, row),
        and the curvature (predictor, predictor, row); if `definite`, it is the stand-in.
        """
        cdef Py_ssize_t i, j, k, node, size, start, count = self.predictors
        found = sd.shape[0], sd.shape[1], nodes.shape[0], nodes.shape[1]
        if found != (count, self.rows, masses.shape[0], count):
            raise ValueError("sd must match the base, and nodes the masses")
        value, score = np.zeros(self.rows), np.zeros((count, self.rows))
        curvature = np.zeros((count, count, self.rows))
        cdef double[::1] values = value
        cdef double[:, ::1] scores = score
        cdef double[:, :, ::1] curvatures = curvature
        cdef const double* given = &parameters[0] if parameters.shape[0] else NULL
        cdef double[MOST_PREDICTORS * TILE] shift
        cdef Derivatives out
        with nogil:
            for start from 0 <= start < self.rows by TILE:
                size = min(<Py_ssize_t> TILE, self.rows - start)
                for node in range(nodes.shape[0]):
                    for k in range(count):
                        for i in range(size):
                            shift[k * TILE + i] = sd[k, start + i] * nodes[node, k]
                    self.derive(start, size, shift, given, &out)
                    if definite:
                        self.make_definite(start, size, shift, given, &out)
                    for i in range(size):
                        values[start + i] += masses[node] * out.value[i]
                    for k in range(count):
                        for i in range(size):
                            scores[k, start + i] += masses[node] * out.score[k][i]
                        for j in range(k + 1):
                            for i in range(size):
                                curvatures[k, j, start + i] += masses[node] * out.curvature[k][j][i]
        for k in range(1, count):
            curvature[:k, k] = curvature[k, :k]
        return RowDerivatives(value, score, curvature)

    def at_base(self, parameters, bint definite=False):
        """`averaged`, with no shift."""
        no_shift = np.zeros((1, self.predictors))
        return self.averaged(parameters, self.base, no_shift, np.ones(1), definite)

    def pointwise(
        self, const double[:, :, ::1] eta, const double[:, ::1] parameters,
        const double[::1] statistics, const Py_ssize_t[::1] place, const double[::1] constant,
        double[:, ::1] out, Py_ssize_t offset=0,
    ):
        """Fill `out`, (row, draw), with each row's value, parameter term and `constant`, summed.

        `eta` is (predictor, draw, row), and `parameters` is (draw, parameter). `statistics` are
        the distinct ones of the parameter term, among which each row has a `place`. The draws
        go to the columns of `out` from `offset` on.
        """
        cdef Py_ssize_t draws = parameters.shape[0], rows = self.rows
        found = eta.shape[0], eta.shape[1], eta.shape[2], out.shape[0]
        if found != (self.predictors, draws, rows, rows) or not (
            place.shape[0] == constant.shape[0] == rows and 0 <= offset <= out.shape[1] - draws
        ):
            raise ValueError("the arrays must match the predictors, the parameters and the rows")
        cdef bint linear = self.linear_parameter_term
        cdef const double[:, ::1] base = self.base
        cdef double[:, ::1] terms = np.zeros((statistics.shape[0], LINE))
        # Each draw's tile may spill into the next one's, which is filled after it.
        cdef double[(LINE + MOST_PREDICTORS) * TILE] tiles
        cdef double* tile
        cdef const double* own
        cdef const double* anchor
        cdef Py_ssize_t first, count, i, j, k, start, size
        with nogil:
            for first from 0 <= first < draws by LINE:
                count = min(<Py_ssize_t> LINE, draws - first)
                if parameters.shape[1]:
                    _fill_terms(self, linear, statistics, parameters, first, count, &terms[0, 0])
                for start from 0 <= start < rows by TILE:
                    size = min(<Py_ssize_t> TILE, rows - start)
                    for j in range(count):
                        tile = tiles + j * TILE
                        for k in range(self.predictors):
                            own, anchor = &eta[k, first + j, start], &base[k, start]
                            for i in range(size):
                                tile[k * TILE + i] = own[i] - anchor[i]
                        self.values(
                            start, size, tile,
                            &parameters[first + j, 0] if parameters.shape[1] else NULL,
                        )
                    for i in range(start, start + size):
                        _add_line(
                            count, tiles + i - start, &terms[place[i], 0], constant[i],
                            &out[i, offset + first],
                        )
            end_streams()


cdef inline void _add_line(
    Py_ssize_t count, const double* values, const double* terms, double constant, double* out
) noexcept nogil:
    """One row's results at `count` draws, whose `values` are a tile apart."""
    cdef double[LINE] sums
    cdef Py_ssize_t j
    if count < LINE:
        for j in range(count):
            out[j] = values[j * TILE] + terms[j] + constant
        return
    for j in range(LINE):  # with a constant count and no overlap, this is vectorised
        sums[j] = values[j * TILE] + terms[j] + constant
    stream_line(sums, out)


cdef void _fill_terms(
    FamilyKernel kernel, bint linear, const double[::1] statistics,
    const double[:, ::1] parameters, Py_ssize_t first, Py_ssize_t count, double* out,
) noexcept nogil:
    """A line for each of the statistics, with the parameter term at `count` draws from `first`."""
    cdef double[LINE] at_zero
    cdef double[LINE] rise
    cdef double statistic
    cdef const double* own
    cdef Py_ssize_t i, j
    if linear:
        for j in range(LINE):
            own = &parameters[first + min(j, count - 1), 0]
            at_zero[j] = kernel.parameter_term(0, own, NULL)
            rise[j] = kernel.parameter_term(1, own, NULL) - at_zero[j]
        for i in range(statistics.shape[0]):
            statistic = statistics[i]
            for j in range(LINE):
                out[i * LINE + j] = at_zero[j] + rise[j] * statistic
        return
    for j in range(count):
        own = &parameters[first + j, 0]
        for i in range(statistics.shape[0]):
            out[i * LINE + j] = kernel.parameter_term(statistics[i], own, NULL)
