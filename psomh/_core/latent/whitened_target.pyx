"""Coordinates in which a mixed model's posterior has no funnel."""

import numpy as np

from libc.math cimport INFINITY, NAN, isfinite
from libc.string cimport memcpy, memset

from psomh._core.latent.batched_normal cimport BatchedNormal
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.linalg cimport add_scaled, dot
from psomh._core.simd cimport WIDE
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target
from psomh._core.wide_target cimport WideTarget

cdef double STEP = 1e-6  # for the forward difference, in standard deviations of theta
# A factor, its solves and its reverse in one lane cost about this many times a factor in one of 8.
cdef double ALONE = 12


cdef class Whitened(WideTarget):
    """The density of (z, v), where theta = centre + root @ v and `conditional` maps z to x.

    The density is exact, and so is the gradient if it runs back through the conditional's `batched`
    form. Otherwise the part that comes through the map is a forward difference, which costs one
    factorisation per hyperparameter and no pass over the data; its error does not bias a
    Hamiltonian sampler. A single gradient takes whichever way is cheaper.
    """

    cdef Target joint
    cdef WideTarget wide_joint
    cdef ConditionalNormal conditional
    cdef BatchedNormal batched
    cdef bint reverses
    cdef const double[::1] centre, no_squares
    cdef const double[:, ::1] root
    cdef Py_ssize_t latent, thetas, batch

    def __init__(
        self, Target joint not None, ConditionalNormal conditional not None, centre, root,
        BatchedNormal batched=None,
    ):
        self.joint, self.conditional, self.batched = joint, conditional, batched
        self.centre, self.root = centre, np.ascontiguousarray(root)
        self.no_squares = np.zeros(conditional.prior.matrices)
        self.dim, self.latent, self.thetas = joint.dim, conditional.latent, len(centre)
        if conditional.dim != self.dim or root.shape != (self.dim - self.latent, self.thetas):
            raise ValueError("the map does not match the target")
        self.offset = joint.offset + np.linalg.slogdet(root)[1]
        self.needs_gil = joint.needs_gil
        self.batch = max(3, min(64, 32768 // self.dim))
        self.work_size = conditional.state_size + self.batch * (self.dim + 1) + joint.work_size
        self.wide_size = self.work_size
        if batched is not None:
            if batched.conditional is not conditional:
                raise ValueError("the batched normal is that of another conditional")
            differences = (1 + self.thetas) * conditional.pattern.cost
            self.reverses = ALONE * batched.cholesky.cost < 2 * differences
            self.work_size = max(self.work_size, self.lane_size(WIDE))
            self.wide_size = self.lane_size(WIDE)
            if isinstance(joint, WideTarget):
                self.wide_joint = joint
                self.wide_size += self.wide_joint.wide_size

    def __reduce__(self):
        return Whitened, (
            self.joint, self.conditional, np.asarray(self.centre), np.asarray(self.root),
            self.batched,
        )

    cdef Py_ssize_t lane_size(self, Py_ssize_t lanes) noexcept nogil:
        return (
            (3 * lanes + 1) * (self.dim + 1) + self.batched.work_size(lanes)
            + max(self.joint.work_size, self.conditional.prior.work_size)
        )

    cdef void place_theta(self, const double* point, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.thetas):
            out[self.latent + j] = self.centre[j] + dot(
                self.thetas, &self.root[j, 0], point + self.latent
            )

    cdef void place_lanes(
        self, Py_ssize_t lanes, Py_ssize_t count, const double* points, double* placed,
        double* shifts, double* results, double* state,
    ) noexcept nogil:
        """`place` for `count` points. `shifts` gets x - anchor, as `BatchedNormal` holds it."""
        cdef Py_ssize_t j, lane
        cdef const double* point
        for lane in range(lanes):
            point = points + min(lane, count - 1) * self.dim
            for j in range(self.latent):
                shifts[j * lanes + lane] = point[j]
            if lane < count:
                self.place_theta(point, placed + lane * self.dim)
        self.batched.prepare(lanes, count, placed + self.latent, self.dim, True, results, state)
        self.batched.place(lanes, count, shifts, placed, state)
        for lane in range(count):
            if not isfinite(results[lane]):  # the joint is given a point that it can score
                memcpy(placed + lane * self.dim, &self.conditional.anchor[0], 8 * self.dim)

    cdef int reverse(
        self, Py_ssize_t lanes, const double* points, double* values, double* gradients,
        double* work,
    ) except -1 nogil:
        """The exact gradient of each of `lanes` points."""
        cdef Py_ssize_t i, j, lane, dim = self.dim, latent = self.latent
        cdef double* placed = work
        cdef double* shifts = placed + lanes * (dim + 1)
        cdef double* pulls = shifts + lanes * (dim + 1)
        cdef double* slope = pulls + lanes * (dim + 1)
        cdef double* state = slope + dim + 1
        cdef double* scratch = state + self.batched.work_size(lanes)
        cdef const int* order = &self.conditional.pattern.order[0]
        cdef double* gradient
        cdef const double* theta
        cdef double[2 * WIDE] log_dets
        self.place_lanes(lanes, lanes, points, placed, shifts, log_dets, state)
        if lanes > 1 and self.wide_joint is not None:
            self.wide_joint.differentiate_wide(placed, values, gradients, scratch)
        for lane in range(lanes):
            gradient = gradients + lane * dim
            if lanes == 1 or self.wide_joint is None:
                self.joint.differentiate(placed + lane * dim, values + lane, gradient, scratch)
            for j in range(latent):
                pulls[j * lanes + lane] = gradient[order[j]]
            pulls[latent * lanes + lane] = 0
        self.batched.forward(lanes, pulls, state)
        self.batched.reverse(lanes, shifts, pulls, state)
        for lane in range(lanes):
            gradient, theta = gradients + lane * dim, placed + lane * dim + latent
            if not isfinite(log_dets[lane]):
                values[lane] = -INFINITY
                memset(gradient, 0, dim * sizeof(double))
                continue
            values[lane] -= log_dets[lane]
            for j in range(latent):
                gradient[j] = pulls[j * lanes + lane]
            # The joint has the prior's own gradient already, so that is taken out again.
            self.conditional.prior.given_squares(theta, &self.no_squares[0], slope, scratch)
            add_scaled(self.thetas, -1.0, slope, gradient + latent)
            self.batched.add_slopes(lanes, lane, theta, &self.no_squares[0], slope, state)
            add_scaled(self.thetas, 1.0, gradient + latent, slope)
            memset(gradient + latent, 0, self.thetas * sizeof(double))
            for i in range(self.thetas):
                add_scaled(self.thetas, slope[i], &self.root[i, 0], gradient + latent)
        return 0

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        if self.batched is None:
            return WideTarget.differentiate_wide(self, points, values, gradients, work)
        return self.reverse(WIDE, points, values, gradients, work)

    cdef double shift(self, const double* point, double* out, double* state) noexcept nogil:
        """Fill (x - anchor, theta). Returns log det L; if that is not finite, x is the anchor."""
        self.place_theta(point, out)
        cdef double log_det = self.conditional.prepare(out + self.latent, state)
        if not isfinite(log_det):
            memset(out, 0, self.latent * sizeof(double))
            return INFINITY
        self.conditional.colour(point, out, state)
        return log_det

    cdef double place(self, const double* point, double* out, double* state) noexcept nogil:
        cdef double log_det = self.shift(point, out, state)
        add_scaled(self.latent, 1.0, &self.conditional.anchor[0], out)
        return log_det

    cdef int evaluate_in_lanes(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef double* shifts = work + WIDE * self.dim
        cdef double* state = shifts + WIDE * (self.dim + 1)
        cdef double[2 * WIDE] log_dets
        cdef Py_ssize_t k, first, size
        for first from 0 <= first < count by WIDE:
            size = min(<Py_ssize_t> WIDE, count - first)
            self.place_lanes(WIDE, size, points + first * self.dim, work, shifts, log_dets, state)
            self.joint.evaluate(work, size, out + first, state + self.batched.work_size(WIDE))
            for k in range(size):
                out[first + k] -= log_dets[k] if isfinite(log_dets[k]) else INFINITY
        return 0

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        if self.batched is not None and count >= WIDE:
            return self.evaluate_in_lanes(points, count, out, work)
        cdef double* placed = work + self.conditional.state_size
        cdef double* log_dets = placed + self.batch * self.dim
        cdef Py_ssize_t k, size
        while count > 0:
            size = min(self.batch, count)
            for k in range(size):
                log_dets[k] = self.place(points + k * self.dim, placed + k * self.dim, work)
            self.joint.evaluate(placed, size, out, log_dets + self.batch)
            add_scaled(size, -1.0, log_dets, out)
            points += size * self.dim
            out += size
            count -= size
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        if self.reverses:
            return self.reverse(1, point, value, gradient, work)
        cdef double* shift = work + self.conditional.state_size
        cdef double* moved = shift + self.dim
        cdef double* slope = moved + self.dim
        cdef double* theta = moved + self.latent
        cdef double change, log_det = self.shift(point, shift, work)
        cdef Py_ssize_t i, j
        if not isfinite(log_det):
            value[0] = -INFINITY
            memset(gradient, 0, self.dim * sizeof(double))
            return 0
        memcpy(moved, shift, self.dim * sizeof(double))
        add_scaled(self.latent, 1.0, &self.conditional.anchor[0], moved)
        self.joint.differentiate(moved, value, slope, shift + self.batch * (self.dim + 1))
        value[0] -= log_det
        for j in range(self.latent):
            gradient[j] = slope[self.conditional.pattern.order[j]]
        self.conditional.pattern.forward(work, gradient)
        for j in range(self.thetas):
            gradient[self.latent + j] = 0
            for i in range(self.thetas):
                theta[i] = shift[self.latent + i] + STEP * self.root[i, j]
                gradient[self.latent + j] += slope[self.latent + i] * self.root[i, j]
            change = log_det - self.conditional.prepare(theta, work)
            self.conditional.colour(point, moved, work)
            add_scaled(self.latent, -1.0, shift, moved)
            gradient[self.latent + j] += (change + dot(self.latent, slope, moved)) / STEP
        return 0

    def to_natural(self, const double[:, ::1] points, Stream stream not None):
        """(x, theta) for each row (z, v)."""
        result = self._like(points)
        cdef double[:, ::1] out = result
        cdef Py_ssize_t k, first, count, lanes = 1 if self.batched is None else WIDE
        size = self.conditional.state_size if lanes == 1 else self.batched.work_size(WIDE)
        cdef double[::1] state = np.empty(size), shifts = np.empty(lanes * (self.latent + 1))
        cdef double[2 * WIDE] log_dets
        with nogil:
            for first from 0 <= first < points.shape[0] by lanes:
                count = min(lanes, points.shape[0] - first)
                if lanes == 1:
                    log_dets[0] = self.place(&points[first, 0], &out[first, 0], &state[0])
                else:
                    self.place_lanes(
                        WIDE, count, &points[first, 0], &out[first, 0], &shifts[0], log_dets,
                        &state[0],
                    )
                for k in range(count):
                    if not isfinite(log_dets[k]):
                        out[first + k, 0] = NAN
                stream.poll()
        return result

    def from_natural(self, const double[:, ::1] points, Stream stream not None):
        """The inverse of `to_natural`."""
        result = self._like(points)
        cdef double[:, ::1] out = result
        cdef double[::1] state = np.empty(self.conditional.state_size)
        cdef Py_ssize_t j, k, coordinate
        with nogil:
            for k in range(points.shape[0]):
                self.conditional.prepare(&points[k, 0] + self.latent, &state[0])
                for j in range(self.latent):
                    coordinate = self.conditional.pattern.order[j]
                    out[k, j] = points[k, coordinate] - self.conditional.anchor[coordinate]
                self.conditional.pattern.transposed_product(&state[0], &out[k, 0])
                add_scaled(self.latent, -1.0, &state[self.conditional.pattern.size], &out[k, 0])
                stream.poll()
        deviations = np.asarray(points)[:, self.latent:] - self.centre
        result[:, self.latent:] = np.linalg.solve(self.root, deviations.T).T
        return result

    def _like(self, const double[:, ::1] points):
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        return np.empty((points.shape[0], self.dim))
