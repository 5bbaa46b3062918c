"""Coordinates without a funnel, from a Cholesky factor that is interpolated in theta.

Any smooth triangle will do for a change of variables, so the density stays exact. A gradient then
takes two passes over tables that all the points share, in place of four factorisations for each.
"""

import numpy as np

from libc.math cimport INFINITY, isfinite, pow, tanh
from libc.string cimport memcpy, memset

from psomh._core import simd as simd_module

from psomh._core cimport simd
from psomh._core.linalg cimport multiply
from psomh._core.simd cimport WIDE
from psomh._core.stream cimport Stream
from psomh._core.wide_target cimport WideTarget


cdef extern from "latent/interpolated_factor_loops.h" nogil:
    enum:
        MOST "PSOMH_MOST_FEATURES"

    ctypedef struct Triangle "psomh_triangle":
        Py_ssize_t size, features
        const int* starts
        const int* rows
        const double* table

    void tabulate "psomh_tabulate_at" (
        int, Py_ssize_t, Py_ssize_t, const double*, const double*, double*
    )
    void back_substitute "psomh_back_substitute_at" (int, const Triangle*, const double*, double*)
    void forward_substitute "psomh_forward_substitute_at" (
        int, const Triangle*, const double*, const double*, double*, double*
    )

MOST_FEATURES = MOST
cdef double REACH = 3  # in theta: about where the entries of a unit triangle level off


cdef class Features:
    """Functions of the change d in theta from `centre`. The first must be 1.

    With t = REACH tanh(d / REACH), each is a product of `powers` of t and then of d.
    """

    cdef const double[::1] centre
    cdef const double[:, ::1] powers
    cdef readonly Py_ssize_t count, dim

    def __init__(self, centre, powers):
        self.centre, self.powers, self.count, self.dim = centre, powers, len(powers), len(centre)
        if not (0 < self.count <= MOST and powers.shape[1] == 2 * self.dim) or powers[0].any():
            raise ValueError("the powers do not match theta")

    def __reduce__(self):
        return Features, (np.asarray(self.centre), np.asarray(self.powers))

    cdef double value(self, Py_ssize_t k, const double* theta, Py_ssize_t along) noexcept nogil:
        """Of feature k, or its derivative in coordinate `along` unless that is -1."""
        cdef double d, t, a, b, total = 1
        cdef Py_ssize_t j
        for j in range(self.dim):
            d, a, b = theta[j] - self.centre[j], self.powers[k, j], self.powers[k, self.dim + j]
            t = REACH * tanh(d / REACH)
            if j != along:
                total *= pow(t, a) * pow(d, b)
            else:
                total *= (
                    a * pow(t, max(a - 1, 0)) * (1 - t * t / (REACH * REACH)) * pow(d, b)
                    + b * pow(d, max(b - 1, 0)) * pow(t, a)
                )
        return total

    def at(self, const double[:, ::1] thetas):
        """(theta, feature)"""
        if thetas.shape[1] != self.dim:
            raise ValueError(f"theta must have {self.dim} coordinates")
        cdef Py_ssize_t i, k
        cdef double[:, ::1] out = np.empty((thetas.shape[0], self.count))
        for i in range(thetas.shape[0]):
            for k in range(self.count):
                out[i, k] = self.value(k, &thetas[i, 0], -1)
        return np.asarray(out)


cdef class Interpolated(WideTarget):
    """The density of (z, theta), where x = mean + inverse(U') (z exp(log_scales)), in `order`.

    U is a unit lower triangle. Column j has the `entries` from `starts[j]` up to `starts[j + 1]`,
    in those `rows`. Each of the three tables has a column for each of the `features`.
    """

    cdef tuple arguments
    cdef WideTarget joint
    cdef Features features
    cdef Triangle triangle
    cdef const int[::1] order, starts, rows
    cdef const double[:, ::1] entries, means, log_scales
    cdef const double[::1] log_volumes
    cdef Py_ssize_t latent
    cdef int level

    def __init__(
        self, WideTarget joint not None, Features features not None, order, starts, rows, entries,
        means, log_scales,
    ):
        self.arguments = joint, features, order, starts, rows, entries, means, log_scales
        self.joint, self.features, self.level = joint, features, simd_module.level()
        self.order, self.starts, self.rows = order, starts, rows
        self.entries, self.means, self.log_scales = entries, means, log_scales
        self.dim, self.latent, self.offset = joint.dim, len(order), joint.offset
        if not (
            means.shape == log_scales.shape == (joint.dim - features.dim, features.count)
            and np.array_equal(np.sort(order), np.arange(len(means)))
            and len(starts) == len(order) + 1 and rows.max() < len(order)
            and entries.shape == (len(rows), features.count) and 0 < starts[len(order)] == len(rows)
            and (np.arange(len(order)).repeat(np.diff(starts)) < rows).all()
        ):
            raise ValueError("the tables do not match the target")
        self.log_volumes = log_scales.sum(axis=0)
        self.triangle = Triangle(
            self.latent, features.count, &self.starts[0], &self.rows[0], &self.entries[0, 0]
        )
        self.wide_size = WIDE * (2 * MOST + 3 * self.latent + self.dim)
        self.wide_size += max(joint.wide_size, joint.work_size)
        self.work_size = self.wide_size + WIDE * (2 * self.dim + 1)

    def __reduce__(self):
        return Interpolated, self.arguments

    cdef double* place(
        self, const double* points, Py_ssize_t count, double* log_volumes, double* work
    ) noexcept nogil:
        """WIDE whole points, of which the last repeat if `count` is less.

        `work` is left with the features, spare room for as many, the scales, and x less its mean.
        """
        cdef Py_ssize_t j, k, lane, latent = self.latent, width = self.features.count
        cdef double* scales = work + 2 * WIDE * MOST
        cdef double* shifts = scales + WIDE * latent
        cdef double* means = shifts + WIDE * latent
        cdef double* placed = means + WIDE * latent
        cdef const double* own[WIDE]
        for lane in range(WIDE):
            own[lane], log_volumes[lane] = points + min(lane, count - 1) * self.dim, 0
            memcpy(placed + lane * self.dim + latent, own[lane] + latent, 8 * self.features.dim)
            for k in range(width):
                work[k * WIDE + lane] = self.features.value(k, own[lane] + latent, -1)
                log_volumes[lane] += self.log_volumes[k] * work[k * WIDE + lane]
        tabulate(self.level, latent, width, &self.log_scales[0, 0], work, scales)
        simd.exp(WIDE * latent, scales, scales)
        for j in range(latent):
            for lane in range(WIDE):
                shifts[j * WIDE + lane] = scales[j * WIDE + lane] * own[lane][j]
        back_substitute(self.level, &self.triangle, work, shifts)
        tabulate(self.level, latent, width, &self.means[0, 0], work, means)
        for j in range(latent):
            for lane in range(WIDE):
                k = j * WIDE + lane
                placed[lane * self.dim + self.order[j]] = means[k] + shifts[k]
        return placed

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef double[WIDE] log_volumes
        cdef double* placed
        cdef Py_ssize_t k, first, size
        for first from 0 <= first < count by WIDE:
            size = min(<Py_ssize_t> WIDE, count - first)
            placed = self.place(points + first * self.dim, size, log_volumes, work)
            self.joint.evaluate(placed, size, out + first, placed + WIDE * self.dim)
            for k in range(first, first + size):
                out[k] = out[k] + log_volumes[k - first] if isfinite(out[k]) else -INFINITY
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef double* copies = work + self.wide_size
        cdef double* gradients = copies + WIDE * self.dim
        cdef Py_ssize_t lane
        for lane in range(WIDE):
            memcpy(copies + lane * self.dim, point, self.dim * sizeof(double))
        self.differentiate_wide(copies, gradients + WIDE * self.dim, gradients, work)
        memcpy(gradient, gradients, self.dim * sizeof(double))
        value[0] = gradients[WIDE * self.dim]
        return 0

    cdef void add_slopes(
        self, const double* table, const double* pulls, double kept, double* slopes
    ) noexcept nogil:
        """Carry the derivatives in a table's rows to the features."""
        cdef int width = self.features.count
        multiply(
            True, False, width, WIDE, self.latent, 1, table, width, pulls, WIDE, kept, slopes, WIDE
        )

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        cdef Py_ssize_t j, k, lane, latent = self.latent, width = self.features.count
        cdef double[WIDE] log_volumes
        cdef double* placed = self.place(points, WIDE, log_volumes, work)
        cdef double* slopes = work + WIDE * MOST  # in the features
        cdef double* scales = slopes + WIDE * MOST
        cdef double* pulls = scales + 2 * WIDE * latent
        self.joint.differentiate_wide(placed, values, gradients, placed + WIDE * self.dim)
        for j in range(latent):
            for lane in range(WIDE):
                pulls[j * WIDE + lane] = gradients[lane * self.dim + self.order[j]]
        self.add_slopes(&self.means[0, 0], pulls, 0, slopes)
        forward_substitute(self.level, &self.triangle, work, scales + WIDE * latent, pulls, slopes)
        for j in range(latent):
            for lane in range(WIDE):
                k = lane * self.dim + j
                gradients[k] = pulls[j * WIDE + lane] * scales[j * WIDE + lane]
                pulls[j * WIDE + lane] = 1 + gradients[k] * points[k]
        self.add_slopes(&self.log_scales[0, 0], pulls, 1, slopes)
        for lane in range(WIDE):
            values[lane] = values[lane] + log_volumes[lane] if isfinite(values[lane]) else -INFINITY
            for j in range(self.features.dim):
                for k in range(1, width):
                    gradients[lane * self.dim + latent + j] += slopes[k * WIDE + lane] * (
                        self.features.value(k, points + lane * self.dim + latent, j)
                    )
            if not isfinite(values[lane]):
                memset(gradients + lane * self.dim, 0, self.dim * sizeof(double))
        return 0

    def log_volumes_at(self, thetas):
        """The log Jacobian of the map from z to x, for each row."""
        return self.features.at(thetas) @ self.log_volumes

    def to_natural(self, const double[:, ::1] points, Stream stream not None):
        """(x, theta) for each row (z, theta)."""
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[:, ::1] out = np.empty((points.shape[0], self.dim))
        cdef double[::1] work = np.empty(self.wide_size)
        cdef double[WIDE] log_volumes
        cdef Py_ssize_t first, size
        with nogil:
            for first from 0 <= first < points.shape[0] by WIDE:
                size = min(<Py_ssize_t> WIDE, points.shape[0] - first)
                memcpy(
                    &out[first, 0], self.place(&points[first, 0], size, log_volumes, &work[0]),
                    size * self.dim * sizeof(double),
                )
                stream.poll()
        return np.asarray(out)
