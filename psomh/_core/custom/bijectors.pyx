"""The maps from unconstrained coordinates z to the parameters x, and their Jacobians.

Each map fills x and returns its log Jacobian. Its `_gradient` twin carries `slope`, a gradient
in x, back to z, and adds `jacobian` (0 or 1) times the gradient of the log Jacobian.
"""

import numpy as np

from libc.math cimport INFINITY, M_LN2, exp, fabs, hypot, isfinite, log, log1p

cpdef enum Constraint:
    BOUNDED
    ORDERED
    SIMPLEX
    COVARIANCE
    DISCRETE

# The columns of `blocks`. LENGTH is a matrix's side, and the last two locate a discrete block's
# values in `support`.
cdef enum:
    CONSTRAINT, LENGTH, FIRST_Z, FIRST_X, FIRST_VALUE, VALUE_COUNT

# With a larger sum of variance inflation factors, solving with a covariance matrix gives rounding
# noise, which a search would mistake for a peak.
cdef double MOST_INFLATION = 1e11


cdef inline double bounded(double z, double low, double high, double* x) noexcept nogil:
    cdef double tail, log_jacobian = z
    if low == -INFINITY and high == INFINITY:
        x[0], log_jacobian = z, 0
    elif high == INFINITY:
        x[0] = low + exp(z)
    elif low == -INFINITY:
        x[0], log_jacobian = high - exp(-z), -z
    else:  # measured from the nearer end, which keeps the precision there
        tail = exp(-fabs(z))
        log_jacobian = log(high - low) - fabs(z) - 2 * log1p(tail)
        tail = (high - low) * tail / (1 + tail)
        x[0] = low + tail if z < 0 else high - tail
    return log_jacobian if low < x[0] < high else -INFINITY


cdef inline double bounded_gradient(
    double z, double low, double high, double slope, double jacobian
) noexcept nogil:
    cdef double tail
    if low == -INFINITY and high == INFINITY:
        return slope
    if high == INFINITY:
        return slope * exp(z) + jacobian
    if low == -INFINITY:
        return slope * exp(-z) - jacobian
    tail = exp(-fabs(z))
    jacobian *= (1 - tail) / (1 + tail)
    return slope * (high - low) * tail / (1 + tail) ** 2 + (jacobian if z < 0 else -jacobian)


cdef double ordered(Py_ssize_t n, const double* z, double* x) noexcept nogil:
    """z holds the first element, then the logarithms of the gaps."""
    cdef double total = 0
    cdef Py_ssize_t i
    x[0] = z[0]
    for i in range(1, n):
        x[i] = x[i - 1] + exp(z[i])
        total += z[i] if x[i] > x[i - 1] else -INFINITY
    return total if isfinite(x[n - 1]) else -INFINITY


cdef void ordered_gradient(
    Py_ssize_t n, const double* z, const double* slope, double jacobian, double* out
) noexcept nogil:
    cdef double later = 0
    cdef Py_ssize_t i
    for i in range(n - 1, 0, -1):
        later += slope[i]
        out[i] = later * exp(z[i]) + jacobian
    out[0] = later + slope[0]


cdef double simplex(Py_ssize_t n, const double* z, double* x) noexcept nogil:
    """z holds the log ratios to the last element. The Jacobian is the product of all n."""
    cdef double top = 0, total = 0, log_jacobian = 0
    cdef Py_ssize_t i
    for i in range(n - 1):
        top = max(top, z[i])
    for i in range(n):
        x[i] = exp((z[i] if i < n - 1 else 0) - top)
        total += x[i]
    for i in range(n):
        x[i] /= total
        log_jacobian += log(x[i])
    return log_jacobian


cdef void simplex_gradient(
    Py_ssize_t n, const double* x, const double* slope, double jacobian, double* out
) noexcept nogil:
    cdef double mean = 0
    cdef Py_ssize_t i
    for i in range(n):
        mean += x[i] * slope[i]
    for i in range(n - 1):
        out[i] = x[i] * (slope[i] - mean) + jacobian * (1 - n * x[i])


cdef inline double factor(const double* z, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """L[i, j] for j <= i. z holds L by rows, with its diagonal as logarithms."""
    cdef double entry = z[i * (i + 1) // 2 + j]
    return exp(entry) if i == j else entry


cdef double inflation(Py_ssize_t n, const double* z, double* column) noexcept nogil:
    """The trace of the inverse correlation matrix: the sum of squares of inverse(L) diag(sd)."""
    cdef double total = 0
    cdef Py_ssize_t i, j, k
    for j in range(n):
        column[j] = 0
        for k in range(j + 1):
            column[j] = hypot(column[j], factor(z, j, k))
        for i in range(j, n):
            if i > j:
                column[i] = 0
            for k in range(j, i):
                column[i] -= factor(z, i, k) * column[k]
            column[i] /= factor(z, i, i)
            total += column[i] ** 2
    return total


cdef double covariance(Py_ssize_t n, const double* z, double* x) noexcept nogil:
    """x = L L', whose lower triangle has the Jacobian 2^n prod L[i, i]^(n - i + 1)."""
    cdef double entry = 0, log_jacobian = n * M_LN2
    cdef Py_ssize_t i, j, k
    if not inflation(n, z, x) < MOST_INFLATION:
        log_jacobian = -INFINITY
    for i in range(n):
        for j in range(i + 1):
            entry = 0
            for k in range(j + 1):
                entry += factor(z, i, k) * factor(z, j, k)
            x[i * n + j] = x[j * n + i] = entry
        log_jacobian += (n - i + 1) * z[i * (i + 1) // 2 + i]
        if not 0 < entry < INFINITY:
            log_jacobian = -INFINITY
    return log_jacobian


cdef void covariance_gradient(
    Py_ssize_t n, const double* z, const double* slope, double jacobian, double* out
) noexcept nogil:
    cdef double entry
    cdef Py_ssize_t i, j, k
    for i in range(n):
        for j in range(i + 1):
            entry = 0
            for k in range(j, n):
                entry += (slope[i * n + k] + slope[k * n + i]) * factor(z, k, j)
            if i == j:
                entry = entry * factor(z, i, i) + jacobian * (n - i + 1)
            out[i * (i + 1) // 2 + j] = entry


cdef inline bint among(double value, const double* ascending, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t middle, first = 0, last = n - 1
    while first < last:
        middle = (first + last) // 2
        if ascending[middle] < value:
            first = middle + 1
        else:
            last = middle
    return ascending[first] == value


cdef class Bijector:
    """Maps the `dim` coordinates of some `PlacedParameter`s to their `size` elements."""

    def __init__(self, list parameters):
        self.parameters = parameters
        self.low = np.concatenate([p.low.ravel() for p in parameters])
        self.high = np.concatenate([p.high.ravel() for p in parameters])
        self.support = np.concatenate([p.values for p in parameters])
        self.continuous = np.hstack([np.full(len(p.free), 1.0 - p.discrete) for p in parameters])
        self.dim, self.size = len(self.continuous), len(self.low)
        blocks, first_value = [], 0
        for p in parameters:
            for k in range(p.block_count):
                s = p.coordinates.start + k * len(p.free) // p.block_count
                t = p.elements.start + k * p.size // p.block_count
                blocks.append((p.constraint, p.block[0], s, t, first_value, len(p.values)))
            first_value += len(p.values)
        self.blocks = np.array(blocks, dtype=np.intp)

    def __reduce__(self):
        return Bijector, (self.parameters,)

    cdef double constrain(self, const double* z, double* x) noexcept nogil:
        """Fill x and return the log Jacobian: -inf if x, as rounded, is out of its range."""
        cdef double total = 0
        cdef Py_ssize_t b, i, constraint, n, s, t
        for b in range(self.blocks.shape[0]):
            constraint, n = self.blocks[b, CONSTRAINT], self.blocks[b, LENGTH]
            s, t = self.blocks[b, FIRST_Z], self.blocks[b, FIRST_X]
            if constraint == BOUNDED:
                for i in range(n):
                    total += bounded(z[s + i], self.low[t + i], self.high[t + i], x + t + i)
            elif constraint == ORDERED:
                total += ordered(n, z + s, x + t)
            elif constraint == SIMPLEX:
                total += simplex(n, z + s, x + t)
            elif constraint == COVARIANCE:
                total += covariance(n, z + s, x + t)
            else:
                values = &self.support[self.blocks[b, FIRST_VALUE]]
                for i in range(n):
                    x[t + i] = z[s + i]
                    if not among(z[s + i], values, self.blocks[b, VALUE_COUNT]):
                        total = -INFINITY
        return total if isfinite(total) else -INFINITY

    cdef void pull_back(
        self, const double* z, const double* x, const double* slope, double jacobian, double* out
    ) noexcept nogil:
        """From a gradient in x to one in z, plus `jacobian` times that of the log Jacobian."""
        cdef Py_ssize_t b, i, constraint, n, s, t
        for b in range(self.blocks.shape[0]):
            constraint, n = self.blocks[b, CONSTRAINT], self.blocks[b, LENGTH]
            s, t = self.blocks[b, FIRST_Z], self.blocks[b, FIRST_X]
            if constraint == BOUNDED:
                for i in range(n):
                    out[s + i] = bounded_gradient(
                        z[s + i], self.low[t + i], self.high[t + i], slope[t + i], jacobian
                    )
            elif constraint == ORDERED:
                ordered_gradient(n, z + s, slope + t, jacobian, out + s)
            elif constraint == SIMPLEX:
                simplex_gradient(n, x + t, slope + t, jacobian, out + s)
            elif constraint == COVARIANCE:
                covariance_gradient(n, z + s, slope + t, jacobian, out + s)
            else:
                for i in range(n):
                    out[s + i] = 0

    def forward(self, points):
        """x and the log Jacobian, for a point per row."""
        cdef const double[:, ::1] z = np.ascontiguousarray(points, dtype=np.float64)
        if z.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates, not {z.shape[1]}")
        values, jacobians = np.empty((z.shape[0], self.size)), np.empty(z.shape[0])
        cdef double[:, ::1] x = values
        cdef double[::1] out = jacobians
        cdef Py_ssize_t i
        with nogil:
            for i in range(z.shape[0]):
                out[i] = self.constrain(&z[i, 0], &x[i, 0])
        return values, jacobians

    def backward(self, point, slopes, bint jacobian):
        """`pull_back` at one point, for a gradient per row of `slopes`."""
        cdef const double[::1] z = np.ascontiguousarray(point, dtype=np.float64)
        cdef const double[::1] x = self.forward([point])[0][0]
        cdef const double[:, ::1] given = np.ascontiguousarray(slopes, dtype=np.float64)
        if given.shape[1] != self.size:
            raise ValueError(f"slopes must have {self.size} columns, not {given.shape[1]}")
        result = np.empty((given.shape[0], self.dim))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i
        for i in range(given.shape[0]):
            self.pull_back(&z[0], &x[0], &given[i, 0], jacobian, &out[i, 0])
        return result
