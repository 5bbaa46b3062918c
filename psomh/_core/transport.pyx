"""A smooth map from standard normals to a skewed posterior with funnels, and targets under it."""

import numpy as np

from libc.math cimport exp, fabs, log, sqrt
from libc.string cimport memcpy, memset

from psomh._core.linalg cimport add_scaled, dot
from psomh._core.simd cimport WIDE
from psomh._core.wide_target cimport WideTarget

cdef double clip = 3.5  # few draws lie beyond, so curves that are fitted within must level off
cdef double knee = 2  # about the distance over which a marginal changes from one slope to the other
CLIP, KNEE = clip, knee

cdef enum:
    MOST_NEWTON_STEPS = 60  # each may double the distance, and a usual point takes four


cdef class TriangularMap:
    """Takes z to theta one coordinate at a time, by way of normal scores u.

    With c = u / sqrt(1 + (u / CLIP)^2), and sums over the coordinates k before j,

        u[j] = means[j, j] + sum(means[j, k] u[k]) + sum(curves c[k] c[l]) + sd z[j],
        log sd = log_sds[j, j] + sum(log_sds[j, k] c[k]).

    Each of `curves` has its (j, k, l) in `triples`, sorted by j. Then u is split as p - n, where
    p + n = sqrt(u^2 + KNEE^2), and theta[j] = `bends[j]` @ (1, p, -n, p^2, -n^2). The squares give
    it exponential tails, such as the log of a standard deviation that may be zero has.
    """

    cdef object arguments
    cdef readonly Py_ssize_t dim
    cdef const double[:, ::1] means, log_sds, bends
    cdef const double[::1] curves
    cdef const Py_ssize_t[:, ::1] triples

    def __init__(self, means, log_sds, triples, curves, bends):
        self.arguments = means, log_sds, triples, curves, bends
        self.means, self.log_sds, self.triples, self.curves, self.bends = self.arguments
        self.dim = dim = len(means)
        shapes = means.shape, log_sds.shape, triples.shape, bends.shape
        if shapes != ((dim, dim), (dim, dim), (len(curves), 3), (dim, 5)):
            raise ValueError("the parts of the map do not match")
        cdef Py_ssize_t e, j, previous = 0
        for e in range(self.triples.shape[0]):
            j = self.triples[e, 0]
            if not (previous <= j < self.dim and 0 <= self.triples[e, 2] <= self.triples[e, 1] < j):
                raise ValueError("a curve may involve only earlier coordinates")
            previous = j
        if not ((bends[:, 1:3] > 0).all() and (bends[:, 3:] >= 0).all()):
            raise ValueError("the bends must increase")

    def __reduce__(self):
        return TriangularMap, self.arguments

    cdef inline double mean(
        self, Py_ssize_t j, const double* u, const double* c, Py_ssize_t* next_curve
    ) noexcept nogil:
        """Of u[j]. The coordinates must be taken in turn, with `next_curve` starting at zero."""
        cdef double total = self.means[j, j] + dot(j, &self.means[j, 0], u)
        cdef Py_ssize_t e = next_curve[0]
        while e < self.triples.shape[0] and self.triples[e, 0] == j:
            total += self.curves[e] * c[self.triples[e, 1]] * c[self.triples[e, 2]]
            e += 1
        next_curve[0] = e
        return total

    def inverse(self, const double[:, ::1] theta):
        """z for each row, and the log Jacobian of the map there. Both are right to about 1e-6."""
        if theta.shape[1] != self.dim:
            raise ValueError(f"theta must have {self.dim} coordinates")
        cdef double[:, ::1] z = np.empty((theta.shape[0], self.dim))
        cdef double[::1] jacobians = np.zeros(theta.shape[0])
        cdef double[::1] u = np.empty(self.dim), c = np.empty(self.dim)
        cdef double log_sd, slope
        cdef Py_ssize_t i, j, e
        with nogil:
            for i in range(theta.shape[0]):
                e = 0
                for j in range(self.dim):
                    u[j] = unbent(&self.bends[j, 0], theta[i, j], &slope)
                    c[j] = clipped(u[j])
                    log_sd = self.log_sds[j, j] + dot(j, &self.log_sds[j, 0], &c[0])
                    z[i, j] = (u[j] - self.mean(j, &u[0], &c[0], &e)) * exp(-log_sd)
                    jacobians[i] += log_sd + log(slope)
        return np.asarray(z), np.asarray(jacobians)

    cdef double push(self, const double* z, double* theta, double* work) noexcept nogil:
        """Fill `theta`, which may be `z`, and return the log Jacobian. `work` has 6 dim doubles."""
        cdef double* u = work
        cdef double* c = u + self.dim
        cdef double* sds = c + self.dim
        cdef double* noises = sds + self.dim
        cdef const double* bend
        cdef double r, p, n, log_sd, total = 0, product = 1
        cdef Py_ssize_t j, e = 0
        for j in range(self.dim):
            log_sd = self.log_sds[j, j] + dot(j, &self.log_sds[j, 0], c)
            sds[j] = exp(log_sd)
            noises[j] = sds[j] * z[j]
            u[j] = self.mean(j, u, c, &e) + noises[j]
            c[j] = clipped(u[j])
            r, bend = sqrt(u[j] * u[j] + knee * knee), &self.bends[j, 0]
            p, n = 0.5 * (r + u[j]), 0.5 * (r - u[j])
            theta[j] = bent(bend, p, n)
            total, product = total + log_sd, product * bend_rate(bend, p, n) / r
            if not 1e-100 < product < 1e100:  # otherwise one logarithm serves all the slopes
                total, product = total + log(product), 1
        return total + log(product)

    cdef void pull(self, double* gradient, double* work) noexcept nogil:
        """After `push`, turn a gradient in theta into one in z, and add the log Jacobian's."""
        cdef const double* u = work
        cdef const double* c = u + self.dim
        cdef const double* sds = c + self.dim
        cdef const double* noises = sds + self.dim
        cdef double* by_u = work + 4 * self.dim
        cdef double* by_c = by_u + self.dim
        cdef const double* bend
        cdef double r, p, n, rate, slope, share
        cdef Py_ssize_t j, e = self.triples.shape[0] - 1
        memset(by_u, 0, 2 * self.dim * sizeof(double))
        for j in range(self.dim - 1, -1, -1):
            r, bend = sqrt(u[j] * u[j] + knee * knee), &self.bends[j, 0]
            p, n = 0.5 * (r + u[j]), 0.5 * (r - u[j])
            rate, share = bend_rate(bend, p, n), 1 - c[j] * c[j] / (clip * clip)
            slope = (p * (bend[1] + 4 * bend[3] * p) - n * (bend[2] + 4 * bend[4] * n)) / rate
            slope = (gradient[j] * rate + slope - u[j] / r) / r
            slope += by_u[j] + by_c[j] * share * sqrt(max(share, 0.0))
            gradient[j] = slope * sds[j]
            add_scaled(j, slope, &self.means[j, 0], by_u)
            add_scaled(j, slope * noises[j] + 1, &self.log_sds[j, 0], by_c)
            while e >= 0 and self.triples[e, 0] == j:
                by_c[self.triples[e, 1]] += slope * self.curves[e] * c[self.triples[e, 2]]
                by_c[self.triples[e, 2]] += slope * self.curves[e] * c[self.triples[e, 1]]
                e -= 1


cdef inline double clipped(double u) noexcept nogil:
    return clip * u / sqrt(clip * clip + u * u)


cdef inline double bent(const double* bend, double p, double n) noexcept nogil:
    return bend[0] + p * (bend[1] + bend[3] * p) - n * (bend[2] + bend[4] * n)


cdef inline double unbent(const double* bend, double theta, double* slope) noexcept nogil:
    """u, by Newton's method in the larger of p and n, whose product is a constant."""
    cdef double product = 0.25 * knee * knee, larger = 0.5 * knee, p, n, rate, change
    cdef bint above = theta > bent(bend, larger, larger)
    for _ in range(MOST_NEWTON_STEPS):
        p, n = (larger, product / larger) if above else (product / larger, larger)
        rate = bend_rate(bend, p, n)
        change = (theta - bent(bend, p, n)) / rate * (1 if above else -1)
        if fabs(change) < 1e-7:
            break
        larger = max(larger * (1 + min(change, 1.0)), 0.5 * knee)
    slope[0] = rate / (p + n)
    return p - n


cdef inline double bend_rate(const double* bend, double p, double n) noexcept nogil:
    """The slope of a bend, times p + n."""
    return p * (bend[1] + 2 * bend[3] * p) + n * (bend[2] + 2 * bend[4] * n)


cdef class Transported(WideTarget):
    """The density of z, where centre + scale z, with its end through `bend`, follows `inner`."""

    cdef readonly WideTarget inner
    cdef readonly TriangularMap bend
    cdef readonly object centre, scale
    cdef const double[::1] centres, scales
    cdef Py_ssize_t plain

    def __init__(self, WideTarget inner not None, TriangularMap bend not None, centre, scale):
        if not bend.dim <= inner.dim == len(centre) == len(scale):
            raise ValueError("the map does not match the target")
        self.inner, self.bend, self.plain = inner, bend, inner.dim - bend.dim
        self.centres = self.centre = centre
        self.scales = self.scale = scale
        self.dim, self.needs_gil = inner.dim, inner.needs_gil
        self.offset = inner.offset + np.log(scale).sum()
        self.work_size = WIDE * (self.dim + 6 * bend.dim) + inner.work_size
        self.wide_size = WIDE * (self.dim + 6 * bend.dim) + inner.wide_size

    def __reduce__(self):
        return Transported, (self.inner, self.bend, self.centre, self.scale)

    cdef double* push(
        self, const double* z, Py_ssize_t count, double* jacobians, double* work
    ) noexcept nogil:
        """`work` gets up to WIDE of the inner points, and the map's state. Returns its free end."""
        cdef double* state = work + WIDE * self.dim
        cdef double* point
        cdef Py_ssize_t j, k
        for k in range(count):
            point = work + k * self.dim
            for j in range(self.dim):
                point[j] = self.centres[j] + self.scales[j] * z[k * self.dim + j]
            point += self.plain
            jacobians[k] = self.bend.push(point, point, state + 6 * k * self.bend.dim)
        return state + 6 * WIDE * self.bend.dim

    cdef void pull(self, Py_ssize_t count, double* gradients, double* work) noexcept nogil:
        cdef Py_ssize_t j, k
        for k in range(count):
            self.bend.pull(gradients + self.plain, work + WIDE * self.dim + 6 * k * self.bend.dim)
            for j in range(self.dim):
                gradients[j] *= self.scales[j]
            gradients += self.dim

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef double[WIDE] jacobians
        cdef double* free
        cdef Py_ssize_t first, size
        for first from 0 <= first < count by WIDE:
            size = min(<Py_ssize_t> WIDE, count - first)
            free = self.push(points + first * self.dim, size, jacobians, work)
            self.inner.evaluate(work, size, out + first, free)
            add_scaled(size, 1.0, jacobians, out + first)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double jacobian
        self.inner.differentiate(work, value, gradient, self.push(point, 1, &jacobian, work))
        value[0] += jacobian
        self.pull(1, gradient, work)
        return 0

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        cdef double[WIDE] jacobians
        cdef double* free = self.push(points, WIDE, jacobians, work)
        self.inner.differentiate_wide(work, values, gradients, free)
        add_scaled(WIDE, 1.0, jacobians, values)
        self.pull(WIDE, gradients, work)
        return 0

    def to_inner(self, const double[:, ::1] points):
        """The point of `inner` for each row z, and the log Jacobian of `bend` there."""
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[:, ::1] out = np.empty((points.shape[0], self.dim))
        cdef double[::1] jacobians = np.empty(points.shape[0])
        cdef double[::1] work = np.empty(WIDE * (self.dim + 6 * self.bend.dim))
        cdef Py_ssize_t k
        with nogil:
            for k in range(points.shape[0]):
                self.push(&points[k, 0], 1, &jacobians[k], &work[0])
                memcpy(&out[k, 0], &work[0], self.dim * sizeof(double))
        return np.asarray(out), np.asarray(jacobians)
