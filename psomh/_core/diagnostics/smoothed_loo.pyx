"""Pareto-smoothed leave-one-out densities, from a matrix of log likelihoods.

An importance weight is a likelihood's reciprocal, so the weights' tail is the lowest likelihoods.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, isfinite, log, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memset

from psomh._core import simd as vector_math

from psomh._core cimport simd
from psomh._core.diagnostics.pareto_tail cimport smooth_tail


cdef extern from "simd_levels.h" nogil:
    """
    static void psomh_add_exponentials(void *);
    PSOMH_AT_EACH_LEVEL(psomh_add_exponentials, (void *sums), (sums))
    """
    void (**by_level "psomh_add_exponentials_by_level")(void* sums) noexcept nogil
    double vector_exp "psomh_exp" (double x)


cdef enum:
    LANES = 64  # separate sums, which the compiler can vectorise without reordering any
    STRIDE = 8  # one draw in this many is sorted to guess where the tail begins
    CROWDED = 48  # a bucket with more numbers is too slow to sort by insertion

cdef double SPARE_SDS = 3  # the guess is this generous, so it is short in about one row in 500


cdef struct Sums:  # of e = exp(factor (x - origin))
    const double* x
    Py_ssize_t size
    double factor, origin, floor
    double total, count  # where x is above the floor
    double reciprocals  # of every e


cdef void add_exponentials "psomh_add_exponentials" (void* argument) noexcept nogil:
    cdef Sums* sums = <Sums*> argument
    cdef double[LANES] terms
    cdef double[LANES] totals
    cdef double[LANES] counts
    cdef double[LANES] reciprocals
    cdef double factor = sums.factor, origin = sums.origin, floor = sums.floor
    cdef const double* x
    cdef Py_ssize_t i, size, start
    for i in range(LANES):
        totals[i] = counts[i] = reciprocals[i] = 0
    for start from 0 <= start < sums.size by LANES:
        x, size = sums.x + start, min(<Py_ssize_t> LANES, sums.size - start)
        for i in range(size):
            terms[i] = vector_exp(factor * (x[i] - origin))
        for i in range(size):
            reciprocals[i] += 1 / terms[i]
            totals[i] += terms[i] if x[i] > floor else 0.0
            counts[i] += 1.0 if x[i] > floor else 0.0
    sums.total = sums.count = sums.reciprocals = 0
    for i in range(LANES):
        sums.total += totals[i]
        sums.count += counts[i]
        sums.reciprocals += reciprocals[i]


cdef int _ascending(const void* a, const void* b) noexcept nogil:
    cdef double x = (<const double*> a)[0], y = (<const double*> b)[0]
    return (x > y) - (x < y)


cdef double _highest(const double* x, Py_ssize_t n) noexcept nogil:
    cdef double high = x[0]
    cdef Py_ssize_t i
    for i in range(n):
        high = max(high, x[i])
    return high


cdef class _RowScorer:
    """Working space for one row at a time."""

    cdef Py_ssize_t draws, tail
    cdef int level
    cdef double[::1] picked, lowest, weights, work
    cdef int[::1] bucket, places

    def __init__(self, draws, tail):
        self.draws, self.tail, self.level = draws, tail, vector_math.level()
        self.picked, self.lowest = np.empty((2, draws + 1))
        self.weights, self.work = np.empty(tail), np.empty(2 * tail)
        self.bucket, self.places = np.empty((2, 2 * draws), np.intc)

    cdef Sums add(
        self, const double* x, Py_ssize_t size, double factor, double origin, double floor
    ) noexcept nogil:
        cdef Sums sums = Sums(x, size, factor, origin, floor, 0, 0, 0)
        by_level[self.level](&sums)
        return sums

    cdef double log_sum_exp(self, const double* x, Py_ssize_t size) noexcept nogil:
        cdef double top = _highest(x, size)
        return top + log(self.add(x, size, 1, top, -INFINITY).total)

    cdef void sort_picked(self, Py_ssize_t n, Py_ssize_t wanted) noexcept nogil:
        """Start `lowest` with the `wanted` lowest of n `picked`, in order, by a bucket sort."""
        cdef const double* x = &self.picked[0]
        cdef double* out = &self.lowest[0]
        cdef int* bucket = &self.bucket[0]
        cdef int* places = &self.places[0]
        cdef double value, low = x[0], high = x[0]
        cdef Py_ssize_t i, j, size, used = 0, end = 0
        for i in range(n):
            low, high = min(low, x[i]), max(high, x[i])
        cdef double scale = (2 * n - 1) / (high - low)
        if not 0 < scale < INFINITY:
            low = scale = 0
        memset(places, 0, 2 * n * sizeof(int))
        for i in range(n):
            bucket[i] = <int> ((x[i] - low) * scale)
            places[bucket[i]] += 1
        while end < wanted:
            size, places[used] = places[used], <int> end
            end, used = end + size, used + 1
        for i in range(n):
            if bucket[i] < used:
                out[places[bucket[i]]] = x[i]
                places[bucket[i]] += 1
        i = 0
        for j in range(used):  # each place is now the end of its bucket
            if places[j] - i > CROWDED:
                qsort(out + i, places[j] - i, sizeof(double), _ascending)
            i = places[j]
        for i in range(1, end):
            value, j = out[i], i
            while j and out[j - 1] > value:
                out[j] = out[j - 1]
                j -= 1
            out[j] = value

    cdef Py_ssize_t pick(self, const double* x, double ceiling) noexcept nogil:
        cdef double* picked = &self.picked[0]
        cdef Py_ssize_t i, count = 0
        for i in range(self.draws):
            picked[count] = x[i]
            count += x[i] <= ceiling
        return count

    cdef void sort_tail(self, const double* x) noexcept nogil:
        """Start `lowest` with the tail and its threshold."""
        cdef double expected = self.tail / <double> STRIDE
        cdef Py_ssize_t i, count = 0, few = self.draws // STRIDE
        cdef Py_ssize_t rank = <Py_ssize_t> (expected + SPARE_SDS * sqrt(expected))
        if rank < few:
            for i in range(few):
                self.picked[i] = x[i * STRIDE]
            self.sort_picked(few, rank + 1)
            count = self.pick(x, self.lowest[rank])
        if count < self.tail:
            count = self.pick(x, INFINITY)
        self.sort_picked(count, self.tail)

    cdef void score(self, const double* x, double share, double* out) noexcept nogil:
        """A line of `smoothed_loo`. Likelihoods and weights are relative to the threshold's."""
        cdef Py_ssize_t i, n = self.draws, tail = self.tail
        cdef double* weights = &self.weights[0]
        cdef double threshold, ties, total, weighted
        cdef Sums body
        if not isfinite(simd.dot(n, x, x)):
            for i in range(n):
                if not isfinite(x[i]):
                    out[0] = out[1] = out[2] = NAN
                    return
        self.sort_tail(x)
        threshold = self.lowest[tail - 1]
        for i in range(tail):
            weights[i] = share * (threshold - self.lowest[tail - 1 - i])
        out[2] = smooth_tail(weights, tail, &self.work[0])
        body = self.add(x, n, -share, threshold, threshold)
        if share == 1 and isfinite(body.reciprocals):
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
        cdef double above = log(self.add(x, self.draws, 1 - share, top, threshold).total)
        return _log_add(log(ties), above + (1 - share) * (top - threshold))


cdef double _log_add(double a, double b) noexcept nogil:
    cdef double top = max(a, b)
    return top + log(vector_exp(a - top) + vector_exp(b - top)) if isfinite(top) else top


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
        for row in range(rows):
            scorer.score(&log_likelihood[row, 0], shares[row], &out[row, 0])
    return np.asarray(out)
