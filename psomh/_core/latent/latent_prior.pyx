"""A mixed model's prior: x given theta is a centred normal with precision Q(theta)."""

import numpy as np

from libc.math cimport cosh, exp, fabs, log, log1p, tanh
from libc.string cimport memset

from psomh._core.latent.covariance cimport covariance_factor, invert_lower
from psomh._core.target cimport Target


cdef inline double softplus(double x) noexcept nogil:
    return max(x, 0.0) + log1p(exp(-fabs(x)))


cdef inline double form_density(const double* form, double t, double* slope) noexcept nogil:
    cdef double a = form[1], b = form[2], c = form[3], inner = c * t + form[4]
    if <int> form[0] == ANGLE:
        slope[0] = -2 * a * tanh(t)
        return -2 * a * (softplus(2 * t) - t - 0.69314718055994530942)
    if <int> form[0] == SOFTPLUS:
        slope[0] = a - b * c / (1 + exp(-inner))
        return a * t - b * softplus(inner)
    b *= exp(inner)
    slope[0] = a - b * c
    return a * t - b


cdef class LatentPrior(Target):
    """Scores a point: `latent` coordinates x, then theta.

    The lower triangle of Q lists `entries` at (`first`, `second`), each times one "slot" of a
    short vector of precisions. Slot 0 is 1, for the coefficients. Each row of `blocks` gives a
    term's place in theta, its width k, its number of levels and its first slot; its slots hold
    the lower triangle of its inverse covariance. An inverse-Wishart's scale is `added` to the
    sums of squares. `forms` holds (form, a, b, c, d) for each coordinate of theta.
    """

    def __init__(self, latent, blocks, forms, slot_starts, first, second, entries, added, constant):
        self.arguments = latent, blocks, forms, slot_starts, first, second, entries, added, constant
        self.latent, self.blocks, self.forms, self.slot_starts = latent, blocks, forms, slot_starts
        self.first, self.second, self.entries, self.added = first, second, entries, added
        self.dim, self.slots, self.offset = latent + len(forms), len(added), constant
        self.scratch = 4 * int(np.max(blocks[:, WIDTH], initial=1)) ** 2
        self.work_size = self.slots + self.scratch

    def __reduce__(self):
        return LatentPrior, self.arguments

    cdef void scatter(self, const double* x, double* sums) noexcept nogil:
        """Each slot's share of x'Qx per unit of precision, plus `added`."""
        cdef Py_ssize_t slot, e
        cdef double total
        for slot in range(self.slots):
            total = self.added[slot]
            for e in range(self.slot_starts[slot], self.slot_starts[slot + 1]):
                total += self.entry_square(e, x)
            sums[slot] = total

    cdef void precisions(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef Py_ssize_t block, i, j, m, k
        out[0] = 1
        for block in range(self.blocks.shape[0]):
            k = self.blocks[block, WIDTH]
            covariance_factor(k, theta + self.blocks[block, THETA], work + k * k)
            invert_lower(k, work + k * k, work)
            for i in range(k):
                for j in range(i + 1):
                    out += 1
                    out[0] = 0
                    for m in range(i, k):
                        out[0] += work[m * k + i] * work[m * k + j]

    cdef void pull(self, const double* precisions, const double* x, double* out) noexcept nogil:
        """out -= Q x"""
        cdef Py_ssize_t slot, e
        cdef double value
        for slot in range(self.slots):
            for e in range(self.slot_starts[slot], self.slot_starts[slot + 1]):
                value = precisions[slot] * self.entries[e]
                out[self.first[e]] -= value * x[self.second[e]]
                if self.first[e] != self.second[e]:
                    out[self.second[e]] -= value * x[self.first[e]]

    cdef double given_sums(
        self, const double* theta, const double* sums, double* gradient, double* work
    ) noexcept nogil:
        """The log density from `scatter`'s sums, and its gradient in theta unless that is NULL."""
        cdef double slope, total = -0.5 * sums[0]
        cdef Py_ssize_t j, block, at
        for j in range(self.forms.shape[0]):
            total += form_density(&self.forms[j, 0], theta[j], &slope)
            if gradient != NULL:
                gradient[j] = slope
        for block in range(self.blocks.shape[0]):
            at = self.blocks[block, THETA]
            total += block_density(
                self.blocks[block, WIDTH], self.blocks[block, LEVELS], theta + at,
                sums + self.blocks[block, SLOT], NULL if gradient == NULL else gradient + at, work,
            )
        return total

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(count):
            self.scatter(points, work)
            out[k] = self.given_sums(points + self.latent, work, NULL, work + self.slots)
            points += self.dim
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef const double* theta = point + self.latent
        self.scatter(point, work)
        value[0] = self.given_sums(theta, work, gradient + self.latent, work + self.slots)
        self.precisions(theta, work, work + self.slots)
        memset(gradient, 0, self.latent * sizeof(double))
        self.pull(work, point, gradient)
        return 0

    def precision(self, const double[::1] point):
        """The lower triangle of Q at a point, as coordinates and values."""
        if point.shape[0] != self.dim:
            raise ValueError(f"point must have {self.dim} coordinates")
        cdef double[::1] work = self.workspace()
        self.precisions(&point[0] + self.latent, &work[0], &work[self.slots])
        values = np.asarray(work)[:self.slots].repeat(np.diff(self.slot_starts)) * self.entries
        return np.asarray(self.first), np.asarray(self.second), values


cdef double block_density(
    Py_ssize_t k, double levels, const double* theta, const double* sums, double* gradient,
    double* work,
) noexcept nogil:
    """-levels log det F - trace(M) / 2, with M = inverse(F) S inverse(F'). Adds to `gradient`."""
    cdef double* factor = work
    cdef double* inverse = work + k * k
    cdef double* half = work + 2 * k * k
    cdef double* whitened = work + 3 * k * k
    cdef double value, total = 0
    cdef Py_ssize_t i, j, m
    if k == 1:
        value = sums[0] * exp(-2 * theta[0])
        if gradient != NULL:
            gradient[0] += value - levels
        return -levels * theta[0] - 0.5 * value
    covariance_factor(k, theta, factor)
    invert_lower(k, factor, inverse)
    for i in range(k):
        for j in range(k):
            value = 0
            for m in range(i + 1):  # a slot off the diagonal holds both of its entries of S
                value += inverse[i * k + m] * (1 if m == j else 0.5) * sums[
                    max(m, j) * (max(m, j) + 1) // 2 + min(m, j)
                ]
            half[i * k + j] = value
        for j in range(k):
            value = 0
            for m in range(j + 1):
                value += half[i * k + m] * inverse[j * k + m]
            whitened[i * k + j] = value
        total -= levels * log(factor[i * k + i]) + 0.5 * whitened[i * k + i]
        whitened[i * k + i] -= levels
    if gradient != NULL:
        add_block_gradient(k, theta, factor, inverse, whitened, gradient)
    return total


cdef void add_block_gradient(
    Py_ssize_t k, const double* theta, const double* factor, const double* inverse,
    const double* excess, double* gradient,
) noexcept nogil:
    """The derivative in F is inverse(F') (M - levels I); carry it to theta."""
    cdef double by_entry, later, left
    cdef Py_ssize_t i, j, m, angle
    for i in range(k):
        later, left = 0, factor[i * k + i]
        for j in range(i, -1, -1):
            by_entry = 0
            for m in range(i, k):
                by_entry += inverse[m * k + i] * excess[m * k + j]
            if j < i:
                angle = k + i * (i - 1) // 2 + j
                gradient[angle] += by_entry * left / cosh(theta[angle]) - tanh(theta[angle]) * later
                left *= cosh(theta[angle])
            later += by_entry * factor[i * k + j]
        gradient[i] += later
