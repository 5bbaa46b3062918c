"""Pareto-smoothed leave-one-out densities, from a matrix of log likelihoods."""

import numpy as np

from libc.math cimport INFINITY, NAN, isfinite, log
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from psomh._core cimport simd
from psomh._core.diagnostics.pareto_tail cimport smooth_tail


cdef enum:
    ROWS_AT_ONCE = 8  # their values at one draw fill a cache line
    DRAWS_PER_BUCKET = 4  # leaves a few weights in each bucket of a tail
    CROWDED = 48  # a bucket with more is too slow to sort by insertion
    CHUNK = 256  # exponentials taken at once, within the first-level cache


cdef struct Extent:
    double low, high


cdef Extent _extent(const double* x, Py_ssize_t n) noexcept nogil:
    """The least and the greatest. Four running pairs let the comparisons overlap."""
    cdef double[4] low = [INFINITY, INFINITY, INFINITY, INFINITY]
    cdef double[4] high = [-INFINITY, -INFINITY, -INFINITY, -INFINITY]
    cdef Py_ssize_t i, j
    for i in range(n // 4):
        for j in range(4):
            low[j], high[j] = min(low[j], x[4 * i + j]), max(high[j], x[4 * i + j])
    for i in range(n - n % 4, n):
        low[0], high[0] = min(low[0], x[i]), max(high[0], x[i])
    return Extent(min(low[0], low[1], low[2], low[3]), max(high[0], high[1], high[2], high[3]))


cdef double _sum_exp(const double* x, Py_ssize_t n, double factor, double top) noexcept nogil:
    """The sum of exp(factor x - top)."""
    cdef double[CHUNK] terms
    cdef double[CHUNK] sums
    cdef Py_ssize_t i, size, start
    cdef double total = 0
    memset(sums, 0, sizeof(sums))
    for start from 0 <= start < n by CHUNK:
        size = min(<Py_ssize_t> CHUNK, n - start)
        for i in range(size):
            terms[i] = factor * x[start + i] - top
        simd.exp(size, terms, terms)
        for i in range(size):
            sums[i] += terms[i]
    for i in range(min(<Py_ssize_t> CHUNK, n)):
        total += sums[i]
    return total


cdef int _ascending(const void* a, const void* b) noexcept nogil:
    cdef double x = (<const double*> a)[0], y = (<const double*> b)[0]
    return (x > y) - (x < y)


cdef void _sort_largest(
    const double* x, Py_ssize_t n, Extent extent, Py_ssize_t wanted, double* out, int* bucket,
    int* places,
) noexcept nogil:
    """Copy x to `out`, so that it ends with the `wanted` largest in rising order.

    This is a bucket sort, in which the buckets below the tail are merged and left unsorted.
    """
    cdef Py_ssize_t i, j, count = n // DRAWS_PER_BUCKET + 1, first = count, start = n, low = 0
    cdef double value, scale = (count - 1) / (extent.high - extent.low)
    if not isfinite(scale):
        scale = 0
    memset(places, 0, count * sizeof(int))
    for i in range(n):
        bucket[i] = <int> ((x[i] - extent.low) * scale)
    for i in range(n):
        places[bucket[i]] += 1
    while n - start < wanted:
        first -= 1
        start -= places[first]
        places[first] = <int> start
    for i in range(n):
        if bucket[i] < first:
            out[low] = x[i]
            low += 1
        else:
            out[places[bucket[i]]] = x[i]
            places[bucket[i]] += 1
    for j in range(first, count):  # each place is now the end of its bucket
        if places[j] - low > CROWDED:
            qsort(out + low, places[j] - low, sizeof(double), _ascending)
        low = places[j]
    for i in range(start + 1, n):
        value, j = out[i], i
        while j > start and out[j - 1] > value:
            out[j] = out[j - 1]
            j -= 1
        out[j] = value


cdef class _RowScorer:
    """Working space for one row at a time."""

    cdef Py_ssize_t draws, tail
    cdef double[::1] ordered, raw, work
    cdef int[::1] bucket, places

    def __init__(self, draws, tail):
        self.draws, self.tail = draws, tail
        self.ordered, self.raw, self.work = np.empty(draws), np.empty(tail), np.empty(2 * tail)
        self.bucket, self.places = np.empty((2, draws), np.intc)

    cdef void score(self, const double* x, double share, double* out) noexcept nogil:
        """A line of `smoothed_loo`, from minus the row's log likelihoods."""
        cdef Py_ssize_t i, n = self.draws, body = n - self.tail
        cdef Extent extent = _extent(x, n)
        cdef double* ordered = &self.ordered[0]
        cdef double* tail = ordered + body
        cdef double* raw = &self.raw[0]
        cdef double top, weights, weighted
        if not isfinite(simd.dot(n, x, x)) and not _all_finite(x, n):
            out[0] = out[1] = out[2] = NAN
            return
        out[1] = log(_sum_exp(x, n, -1, -extent.low) / n) - extent.low
        _sort_largest(x, n, extent, self.tail, ordered, &self.bucket[0], &self.places[0])
        memcpy(raw, tail, self.tail * sizeof(double))
        for i in range(self.tail):
            tail[i] *= share
        out[2] = smooth_tail(tail, self.tail, &self.work[0])
        top = tail[self.tail - 1]
        weights = _sum_exp(ordered, body, share, top) + _sum_exp(tail, self.tail, 1, top)
        out[0] = -top - log(weights)
        for i in range(self.tail):  # the log of a weight times the likelihood
            tail[i] -= raw[i]
        top = max(_extent(tail, self.tail).high, (share - 1) * extent.low)
        weighted = _sum_exp(tail, self.tail, 1, top)
        if share == 1:  # outside the tail, each weight cancels its likelihood
            weighted += body * _sum_exp(ordered, 1, 0, top)
        else:
            weighted += _sum_exp(ordered, body, share - 1, top)
        out[0] += top + log(weighted)


cdef bint _all_finite(const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not isfinite(x[i]):
            return False
    return True


def smoothed_loo(const double[:, ::1] log_likelihood, const double[::1] shares, Py_ssize_t tail):
    """For each row: its log density when left out, the same when kept in, and Pareto k.

    `log_likelihood` is (draw, row), for one observation. `shares` say how much of an observation
    is left out, from 0 to 1. `tail` counts the weights to smooth, with their threshold. A row whose
    log likelihood is not finite at every draw gets NaN.
    """
    cdef Py_ssize_t draws = log_likelihood.shape[0], rows = log_likelihood.shape[1]
    cdef Py_ssize_t draw, j, size, start
    if shares.shape[0] != rows or not 0 < tail <= draws:
        raise ValueError("shares must match the rows, and the tail must fit among the draws")
    cdef _RowScorer scorer = _RowScorer(draws, tail)
    cdef double[:, ::1] out = np.empty((rows, 3)), negated = np.empty((ROWS_AT_ONCE, draws))
    with nogil:
        for start from 0 <= start < rows by ROWS_AT_ONCE:
            size = min(<Py_ssize_t> ROWS_AT_ONCE, rows - start)
            for draw in range(draws):
                for j in range(size):
                    negated[j, draw] = -log_likelihood[draw, start + j]
            for j in range(size):
                scorer.score(&negated[j, 0], shares[start + j], &out[start + j, 0])
    return np.asarray(out)
