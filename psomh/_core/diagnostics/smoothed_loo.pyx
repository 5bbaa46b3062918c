"""Pareto-smoothed leave-one-out densities, from a matrix of log likelihoods.

An importance weight is a likelihood's reciprocal, so the weights' tail is the lowest likelihoods.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, isfinite, log

from psomh._core import simd as vector_math

from psomh._core cimport simd
from psomh._core.diagnostics.pareto_tail cimport smooth_tail, work_size


cdef extern from "smoothed_loo_loops.h" nogil:
    enum:
        BATCH "PSOMH_BATCH"
    ctypedef struct Sums "psomh_sums":
        double factor, origin, floor, total, count, reciprocals
        const double* ahead
    void (**sort_columns "psomh_sort_columns_by_level")(Py_ssize_t n, double* x) noexcept nogil
    void (**set_minima "psomh_set_minima_by_level")(
        Py_ssize_t n, const double* x, Py_ssize_t sets, double* out
    ) noexcept nogil
    void (**pick_below "psomh_pick_below_by_level")(
        Py_ssize_t n, const double* x, double ceiling, double* column, Py_ssize_t* count
    ) noexcept nogil
    void (**add_exponentials "psomh_add_exponentials_by_level")(
        Py_ssize_t n, const double* x, Sums* sums
    ) noexcept nogil

# With this many sets for each draw of the tail, 1.65 times the tail lies below the ceiling. More
# sets make the first sort longer, and fewer make the second.
cdef double SETS_PER_TAIL = 1.5
cdef double UNCLIPPED = 1e300  # a sum below this has no term that `add_exponentials` cut down


cdef bint _all_finite(const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    if not isfinite(simd.dot(n, x, x)):
        for i in range(n):
            if not isfinite(x[i]):
                return False
    return True


cdef double _highest(const double* x, Py_ssize_t n) noexcept nogil:
    cdef double high = x[0]
    cdef Py_ssize_t i
    for i in range(n):
        high = max(high, x[i])
    return high


cdef class _RowScorer:
    """Working space for a batch of rows."""

    cdef Py_ssize_t draws, tail, sets
    cdef int level
    cdef double[:, ::1] columns
    cdef double[::1] minima, lowest, weights, work

    def __init__(self, draws, tail):
        self.draws, self.tail, self.level = draws, tail, vector_math.level()
        self.sets = min(int(SETS_PER_TAIL * tail), draws)
        spare = np.zeros((draws + 1) * BATCH)
        first = -spare.ctypes.data // spare.itemsize % BATCH  # each line then fills a cache line
        self.columns = spare[first : first + draws * BATCH].reshape(draws, BATCH)
        self.minima, self.work = np.empty(self.sets), np.empty(work_size(tail))
        self.lowest, self.weights = np.empty((2, tail))

    cdef Sums add(
        self, const double* x, Py_ssize_t size, double factor, double origin, double floor,
        const double* ahead,
    ) noexcept nogil:
        cdef Sums sums = Sums(factor, origin, floor, 0, 0, 0, ahead)
        add_exponentials[self.level](size, x, &sums)
        return sums

    cdef double log_sum_exp(self, const double* x, Py_ssize_t size) noexcept nogil:
        cdef double top = _highest(x, size)
        return top + log(self.add(x, size, 1, top, -INFINITY, x).total)

    cdef void sort_tails(self, const double* x, Py_ssize_t rows) noexcept nogil:
        """Start a column with each row's tail and its threshold, in order.

        The draws are dealt into sets. Among the sets' minima, the one whose rank is the tail's
        length is a ceiling on the tail, so only the few draws below it need be sorted.
        """
        cdef double* columns = &self.columns[0, 0]
        cdef double[BATCH] ceilings
        cdef Py_ssize_t[BATCH] counts
        cdef Py_ssize_t i, row, n = self.draws, longest = self.tail
        for row in range(rows):
            set_minima[self.level](n, x + row * n, self.sets, &self.minima[0])
            for i in range(self.sets):
                columns[i * BATCH + row] = self.minima[i]
        sort_columns[self.level](self.sets, columns)
        for row in range(rows):
            ceilings[row] = columns[(self.tail - 1) * BATCH + row]
            pick_below[self.level](n, x + row * n, ceilings[row], columns + row, &counts[row])
            longest = max(longest, counts[row])
        for row in range(rows):
            for i in range(counts[row], longest):
                columns[i * BATCH + row] = ceilings[row]
        sort_columns[self.level](longest, columns)

    cdef void score_batch(
        self, const double* x, Py_ssize_t left, const double* shares, double* out
    ) noexcept nogil:
        """Up to `BATCH` lines of `smoothed_loo`, of the `left` that remain."""
        cdef Py_ssize_t i, row, n = self.draws, rows = min(<Py_ssize_t> BATCH, left)
        self.sort_tails(x, rows)
        for row in range(rows):
            for i in range(self.tail):
                self.lowest[i] = self.columns[i, row]
            self.score(x + row * n, shares[row], out + 3 * row, x + min(row + BATCH, left - 1) * n)

    cdef void score(
        self, const double* x, double share, double* out, const double* ahead
    ) noexcept nogil:
        """From the row's `lowest`. Likelihoods and weights are relative to the threshold's."""
        cdef Py_ssize_t i, n = self.draws, tail = self.tail
        cdef double* weights = &self.weights[0]
        cdef double threshold, ties, total, weighted
        cdef Sums body
        if not _all_finite(x, n):
            out[0] = out[1] = out[2] = NAN
            return
        threshold = self.lowest[tail - 1]
        for i in range(tail):
            weights[i] = share * (threshold - self.lowest[tail - 1 - i])
        out[2] = smooth_tail(weights, tail, &self.work[0], self.level)
        body = self.add(x, n, -share, threshold, threshold, ahead)
        if share == 1 and body.reciprocals < UNCLIPPED:
            out[1] = threshold + log(body.reciprocals / n)
        else:
            out[1] = self.log_sum_exp(x, n) - log(n)
        ties = n - tail - body.count
        total = _log_add(log(body.total + ties), self.log_sum_exp(weights, tail))
        for i in range(tail):
            weights[i] += self.lowest[tail - 1 - i] - threshold
        weighted = self.log_body(x, share, threshold, ties)
        weighted = _log_add(weighted, self.log_sum_exp(weights, tail))
        out[0] = threshold + weighted - total

    cdef double log_body(
        self, const double* x, double share, double threshold, double ties
    ) noexcept nogil:
        """The log of the sum of weight times likelihood outside the tail."""
        if share == 1:
            return log(self.draws - self.tail)
        cdef double top = _highest(x, self.draws)
        cdef double above = log(self.add(x, self.draws, 1 - share, top, threshold, x).total)
        return _log_add(log(ties), above + (1 - share) * (top - threshold))


cdef double _log_add(double a, double b) noexcept nogil:
    cdef double top = max(a, b)
    return top + log(exp(a - top) + exp(b - top)) if isfinite(top) else top


def smoothed_loo(const double[:, ::1] log_likelihood, const double[::1] shares, Py_ssize_t tail):
    """For each row: its log density when left out, the same when kept in, and Pareto k.

    `log_likelihood` is (row, draw), for one observation. `shares` say how much of an observation
    is left out, from 0 to 1. `tail` counts the weights to smooth, with their threshold. A row whose
    log likelihood is not finite at every draw gets NaN.
    """
    cdef Py_ssize_t row, rows = log_likelihood.shape[0], draws = log_likelihood.shape[1]
    if shares.shape[0] != rows or not 0 < tail <= draws:
        raise ValueError("shares must match the rows, and the tail must fit among the draws")
    cdef _RowScorer scorer = _RowScorer(draws, tail)
    cdef double[:, ::1] out = np.empty((rows, 3))
    with nogil:
        for row from 0 <= row < rows by BATCH:
            scorer.score_batch(&log_likelihood[row, 0], rows - row, &shares[row], &out[row, 0])
    return np.asarray(out)
