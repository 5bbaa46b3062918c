"""Effective sample sizes and rank normalisation, as defined by Vehtari et al. (2021)."""

import numpy as np

from libc.math cimport NAN, erfc, exp, fabs, log, log10, sqrt

cdef enum:
    # Past this lag one FFT costs less than further dot products.
    DIRECT_LAGS = 128


def autocovariance(series):
    """The biased autocovariance at every lag, along the last axis."""
    length = series.shape[series.ndim - 1]
    size = 1 << int(2 * length - 1).bit_length()
    spectrum = np.fft.rfft(series - series.mean(axis=-1, keepdims=True), size)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[..., :length] / length


cdef double _dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    """Eight separate sums, which the compiler can keep in vector registers."""
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef double total = 0
    cdef Py_ssize_t i, j
    for i in range(n // 8):
        for j in range(8):
            sums[j] += x[8 * i + j] * y[8 * i + j]
    for i in range(n - n % 8, n):
        total += x[i] * y[i]
    for j in range(8):
        total += sums[j]
    return total


cdef class _Chains:
    """One quantity's centred chains, whose autocovariances are computed as far as needed."""

    cdef double[:, ::1] centred
    cdef double[::1] lags, ones
    cdef Py_ssize_t count, length, known  # chains, draws in each, and lags computed so far
    cdef double between  # the variance of the chains' means

    def __init__(self, count, length):
        self.count, self.length = count, length
        self.centred = np.empty((count, length))
        self.lags, self.ones = np.empty(length), np.ones(length)

    cdef void load(self, const double* draws) noexcept nogil:
        cdef Py_ssize_t chain, i, n = self.length
        cdef double mean, step, grand = 0, squares = 0
        cdef double* row
        for chain in range(self.count):
            row = &self.centred[chain, 0]
            # Shifting by the first draw makes a constant chain exactly zero.
            for i in range(n):
                row[i] = draws[chain * n + i] - draws[chain * n]
            mean = _dot(row, &self.ones[0], n) / n
            for i in range(n):
                row[i] -= mean
            mean += draws[chain * n] - draws[0]
            step = mean - grand
            grand += step / (chain + 1)
            squares += step * (mean - grand)
        self.between = squares / (self.count - 1) if self.count > 1 else 0
        self.known = 0

    cdef double at(self, Py_ssize_t lag) except? -1 nogil:
        """The autocovariance, averaged over the chains."""
        cdef Py_ssize_t chain, k
        cdef double total
        while self.known <= lag:
            k = self.known
            if k >= DIRECT_LAGS:
                with gil:
                    self.lags = autocovariance(np.asarray(self.centred)).mean(axis=0)
                self.known = self.length
                break
            total = 0
            for chain in range(self.count):
                total += _dot(&self.centred[chain, 0], &self.centred[chain, k], self.length - k)
            self.lags[k] = total / (self.count * self.length)
            self.known += 1
        return self.lags[lag]

    cdef double effective_size(self, bint pooled) except? -1 nogil:
        """By Geyer's initial monotone sequence of sums of adjacent autocorrelations."""
        cdef double size = self.count * self.length
        cdef double within = self.at(0) * self.length / (self.length - 1)
        cdef double variance = self.at(0) + (self.between if pooled else 0)
        if variance == 0:
            return size if self.between == 0 else self.count
        cdef double even = 1, odd = 1 - (within - self.at(1)) / variance
        cdef double pair = even + odd, tau = -1
        cdef Py_ssize_t lag = 2
        while lag < self.length - 2 and even + odd > 0:
            pair = min(pair, even + odd)
            tau += 2 * pair
            even = 1 - (within - self.at(lag)) / variance
            odd = 1 - (within - self.at(lag + 1)) / variance
            lag += 2
        if even > 0 or even + odd >= 0:
            tau += even
        # Antithetic chains can make tau tiny, so it has a floor, as in ArviZ. NaN is passed on.
        return size / max(tau, 1 / log10(size)) if odd == odd else NAN

    cdef double r_hat(self) except? -1 nogil:
        cdef double within = self.at(0) * self.length / (self.length - 1)
        return sqrt((self.at(0) + self.between) / within)


def effective_size(const double[:, :, ::1] series, bint pooled=True):
    """The ESS of each (chain, draw) slice. Unless `pooled`, chains' differences are ignored."""
    cdef double[::1] out = np.full(series.shape[0], np.nan)
    cdef _Chains chains = _Chains(series.shape[1], series.shape[2])
    cdef Py_ssize_t k
    if series.shape[1] >= 1 and series.shape[2] >= 2:
        with nogil:
            for k in range(series.shape[0]):
                chains.load(&series[k, 0, 0])
                out[k] = chains.effective_size(pooled)
    return np.asarray(out)


def r_hat(const double[:, :, ::1] series):
    """The potential scale reduction of each (chain, draw) slice."""
    cdef double[::1] out = np.full(series.shape[0], np.nan)
    cdef _Chains chains = _Chains(series.shape[1], series.shape[2])
    cdef Py_ssize_t k
    if series.shape[1] >= 2 and series.shape[2] >= 2:
        with nogil:
            for k in range(series.shape[0]):
                chains.load(&series[k, 0, 0])
                out[k] = chains.r_hat()
    return np.asarray(out)


cpdef double normal_quantile(double p) noexcept nogil:
    """The standard normal quantile: Hastings's approximation, then two Halley steps."""
    cdef double tail = min(p, 1 - p), t = sqrt(-2 * log(tail)), step
    cdef double z = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(2):
        step = (0.5 * erfc(-z / sqrt(2)) - tail) * 2.5066282746310002 * exp(z * z / 2)
        z -= step / (1 + z * step / 2)
    return z if p < 0.5 else -z


def score_table(Py_ssize_t size):
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., `size`."""
    cdef double[::1] table = np.empty(2 * size - 1)
    cdef Py_ssize_t i
    with nogil:
        for i in range(size):
            table[i] = normal_quantile((0.5 * i + 0.625) / (size + 0.25))
            table[2 * size - 2 - i] = -table[i]
    return np.asarray(table)


cdef void _score(
    const double* keys, const Py_ssize_t* places, Py_ssize_t n, const double* table, double* out
) noexcept nogil:
    """Write the score of each sorted key to its place. Ties share their average rank."""
    cdef Py_ssize_t first = 0, last, i
    while first < n:
        last = first
        while last + 1 < n and keys[last + 1] == keys[first]:
            last += 1
        for i in range(first, last + 1):
            out[places[i]] = table[first + last]
        first = last + 1


cdef void _fold(
    const double* keys, const Py_ssize_t* places, Py_ssize_t n, double* distances,
    Py_ssize_t* moved,
) noexcept nogil:
    """Sort the distances from the median, by merging the two sides of the sorted keys."""
    cdef double median = (keys[(n - 1) // 2] + keys[n // 2]) / 2
    cdef Py_ssize_t down = n // 2 - 1, up = n // 2, i, source
    cdef bint lower
    for i in range(n):
        lower = up == n or (down >= 0 and median - keys[down] < keys[up] - median)
        source = down if lower else up
        down -= lower
        up += not lower
        distances[i], moved[i] = fabs(keys[source] - median), places[source]


def normal_scores(const double[:, ::1] rows, const double[::1] table):
    """Each row's normal scores, those of its distances from its median, and the row sorted."""
    cdef Py_ssize_t k, i, n = rows.shape[1]
    if table.shape[0] != 2 * n - 1:
        raise ValueError("the table of scores does not fit the rows")
    cdef const Py_ssize_t[:, ::1] order = np.argsort(rows, axis=1)
    results = np.empty((3, rows.shape[0], n))
    cdef double[:, :, ::1] out = results
    cdef double[::1] distances = np.empty(n)
    cdef Py_ssize_t[::1] moved = np.empty(n, np.intp)
    with nogil:
        for k in range(rows.shape[0]):
            for i in range(n):
                out[2, k, i] = rows[k, order[k, i]]
            _score(&out[2, k, 0], &order[k, 0], n, &table[0], &out[0, k, 0])
            _fold(&out[2, k, 0], &order[k, 0], n, &distances[0], &moved[0])
            _score(&distances[0], &moved[0], n, &table[0], &out[1, k, 0])
    return results
