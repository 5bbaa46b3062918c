"""Limited-memory BFGS ascent (Liu and Nocedal, 1989), for a target with a gradient of its own."""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy

from psomh._core.linalg cimport add_scaled
from psomh._core.simd cimport dot
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target

cdef enum:
    MEMORY = 12  # pairs of a step and the change in the gradient
    POINT = 2 * MEMORY  # the rows of `vectors` after those pairs
    SLOPE, TRIAL, TRIAL_SLOPE, DIRECTION, MODEL_POINT, ROWS

cdef double ARMIJO = 1e-4  # the share of the slope's promise that a step must deliver
cdef double STEEP = 0.3  # with more than this share of the slope left, a longer step is tried
cdef double LEAST_PROMISE = 1e-5  # a smaller gain is within 0.005 sds of a peak


cdef class LimitedBfgs:
    """Climbs in z, where the point of `target` is centre + z * scale. One serves one thread."""

    cdef Target target
    cdef Stream stream
    cdef const double[::1] centre, scale
    cdef double[::1] work
    cdef double[:, ::1] vectors
    cdef double[MEMORY] curvatures
    cdef Py_ssize_t dim, pairs, left

    def __init__(self, Target target not None, centre, scale, Stream stream not None):
        if not len(centre) == len(scale) == target.dim:
            raise ValueError(f"centre and scale must have {target.dim} coordinates")
        self.target, self.stream, self.dim = target, stream, target.dim
        self.centre, self.scale = centre, scale
        self.work, self.vectors = target.workspace(), np.empty((ROWS, target.dim))

    def climb(self, start, Py_ssize_t gradients, double home=0):
        """The end, its height, and whether it is a peak, after about so many `gradients` at most.

        The climb also ends once z is nearer to zero than `home`.
        """
        vectors = np.asarray(self.vectors)
        vectors[POINT] = np.subtract(start, self.centre) / self.scale
        self.pairs, self.left = 0, gradients
        cdef double height
        cdef bint peak
        with nogil:
            peak = self.ascend(&height, home)
        return vectors[POINT] * self.scale + self.centre, height, peak

    cdef inline double* row(self, Py_ssize_t index) noexcept nogil:
        return &self.vectors[index, 0]

    cdef double score(self, const double* z, double* slope) except? -1 nogil:
        """The height, or -inf unless it and its gradient are finite."""
        cdef double* x = self.row(MODEL_POINT)
        cdef double height
        cdef Py_ssize_t j
        self.stream.poll()
        self.left -= 1
        for j in range(self.dim):
            x[j] = self.centre[j] + z[j] * self.scale[j]
        self.target.differentiate(x, &height, slope, &self.work[0])
        for j in range(self.dim):
            slope[j] *= self.scale[j]
        return height if isfinite(height + dot(self.dim, slope, slope)) else -INFINITY

    cdef int ascend(self, double* height, double home) except -1 nogil:
        cdef double* point = self.row(POINT)
        cdef double promise
        cdef int calm = 0
        height[0] = self.score(point, self.row(SLOPE))
        while self.left > 0 and height[0] > -INFINITY:
            if dot(self.dim, point, point) < home * home:
                return False
            promise = self.aim()
            # The first steps have seen too little curvature for their promise to be believed.
            calm = calm + 1 if promise < LEAST_PROMISE else 0
            if calm == 3 or promise == 0:
                return True
            if not self.search(height, promise):
                if calm or self.pairs == 0:
                    return calm > 0
                self.pairs = 0  # the curvature was learnt far from here
        return False

    cdef double aim(self) noexcept nogil:
        """Fill the direction by the two-loop recursion, and return the slope along it."""
        cdef double[MEMORY] shares
        cdef double* direction = self.row(DIRECTION)
        cdef double* slope = self.row(SLOPE)
        cdef Py_ssize_t j, k, n = self.dim, first = max(self.pairs - MEMORY, 0)
        cdef double factor = 1 / max(1.0, sqrt(dot(n, slope, slope)))
        memcpy(direction, slope, n * sizeof(double))
        for k in range(self.pairs - 1, first - 1, -1):
            j = k % MEMORY
            shares[j] = dot(n, self.row(j), direction) / self.curvatures[j]
            add_scaled(n, -shares[j], self.row(MEMORY + j), direction)
            if k == self.pairs - 1:
                factor = self.curvatures[j] / dot(n, self.row(MEMORY + j), self.row(MEMORY + j))
        for j in range(n):
            direction[j] *= factor
        for k in range(first, self.pairs):
            j = k % MEMORY
            factor = shares[j] - dot(n, self.row(MEMORY + j), direction) / self.curvatures[j]
            add_scaled(n, factor, self.row(j), direction)
        return dot(n, direction, slope)

    cdef int search(self, double* height, double promise) except -1 nogil:
        """Shorten a step until it gains, or else lengthen it while the slope stays steep."""
        cdef double* direction = self.row(DIRECTION)
        cdef double* trial = self.row(TRIAL)
        cdef double found, size = 1
        cdef bint moved = False, shortened = False
        while self.left > 0 and size * promise > 1e-15 * (1 + fabs(height[0])):
            memcpy(trial, self.row(POINT), self.dim * sizeof(double))
            add_scaled(self.dim, size, direction, trial)
            found = self.score(trial, self.row(TRIAL_SLOPE))
            if found > height[0] + ARMIJO * size * promise:
                height[0], moved = found, True
                self.accept()
                found = dot(self.dim, direction, self.row(SLOPE))
                if shortened or found < STEEP * promise:
                    break
                size, promise = 2 * size, found
            elif moved:
                break
            else:  # to the peak of a parabola, within safeguards
                found = 0.5 * size * promise / (height[0] + size * promise - found)
                size, shortened = size * min(max(found, 0.1), 0.5), True
        return moved

    cdef void accept(self) noexcept nogil:
        """Move to the trial point, and remember the step if it shows a downward curvature."""
        cdef Py_ssize_t j, slot = self.pairs % MEMORY
        cdef double curvature = 0
        cdef double* point = self.row(POINT)
        cdef double* slope = self.row(SLOPE)
        cdef const double* trial = self.row(TRIAL)
        cdef const double* trial_slope = self.row(TRIAL_SLOPE)
        for j in range(self.dim):
            curvature += (trial[j] - point[j]) * (slope[j] - trial_slope[j])
        if 0 < curvature < INFINITY:
            for j in range(self.dim):
                self.vectors[slot, j] = trial[j] - point[j]
                self.vectors[MEMORY + slot, j] = slope[j] - trial_slope[j]
            self.curvatures[slot] = curvature
            self.pairs += 1
        memcpy(point, trial, 2 * self.dim * sizeof(double))  # and the slope, in the next row
