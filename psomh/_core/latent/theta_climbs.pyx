"""The loops of `psomh.latent.theta_search`, which in Python cost more than their densities."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN, fabs, fmax, isfinite, log, log1p
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dsyev

from psomh._core.target cimport Target

cdef enum:
    PIECE = 16  # each value can take a pass over the data, and Ctrl-C waits for this many

# For differences. A ridge is followed far out, where the values are larger and so noisier.
cdef double STEP = 2e-3, ridge_step = 1e-2
# Flatter directions are given an sd of about 3, which in a logarithm is already very wide.
cdef double LEAST_CURVATURE = 0.1
# The quadratic was fitted at one theta, and is not trusted much further from it than this.
cdef double longest_move = 2
# A move along a ridge that promises less is not made. It changes the density by a thousandth.
cdef double LEAST_GAIN = 1e-3
RIDGE_STEP, LONGEST_MOVE = ridge_step, longest_move


cdef int score(
    Target target, const double* points, Py_ssize_t count, double* out, double* work
) except -1:
    cdef Py_ssize_t first, size
    for first from 0 <= first < count by PIECE:
        size = min(<Py_ssize_t> PIECE, count - first)
        with nogil:
            target.evaluate(points + first * target.dim, size, out + first, work)
        PyErr_CheckSignals()
    return 0


def scores(Target target not None, points):
    """`target.log_density` of each row, a few at a time."""
    cdef double[::1] out = np.empty(len(points)), work = target.workspace()
    cdef const double[:, ::1] rows
    if out.shape[0]:
        rows = np.ascontiguousarray(points, dtype=np.float64)
        if rows.shape[1] != target.dim:
            raise ValueError(f"points must have {target.dim} coordinates")
        score(target, &rows[0, 0] if target.dim else NULL, out.shape[0], &out[0], &work[0])
    return np.asarray(out)


def local_normal(Target target not None, const double[::1] theta):
    """The value and the gradient by differences, and the covariance that the curvature implies.

    Curvatures count by their size, so it is positive definite. On failure, the value is NaN.
    """
    cdef int dim = target.dim, size = 3 * dim, info = 0
    if theta.shape[0] != dim or not dim:
        raise ValueError(f"theta must have {dim} coordinates, and at least one")
    cdef Py_ssize_t i, j, k, pairs = dim * (dim + 1) // 2
    cdef double[:, ::1] points = np.empty((2 * pairs + 1, dim)), axes = np.empty((dim, dim))
    cdef double[::1] values = np.empty(2 * pairs + 1), work = np.empty(target.work_size + size)
    cdef double[::1] slopes = np.empty(dim), curvatures = np.empty(dim)
    cdef double[:, ::1] covariance = np.zeros((dim, dim))
    for k in range(2 * pairs + 1):
        memcpy(&points[k, 0], &theta[0], dim * sizeof(double))
    k = 0
    for i in range(dim):  # a step each way along each coordinate, and along each pair
        for j in range(i + 1):
            points[k, i], points[pairs + k, i] = theta[i] + STEP, theta[i] - STEP
            points[k, j], points[pairs + k, j] = theta[j] + STEP, theta[j] - STEP
            k += 1
    score(target, &points[0, 0], 2 * pairs + 1, &values[0], &work[0])
    cdef double height = values[2 * pairs], second
    for i in range(dim):
        for j in range(i, -1, -1):
            k = i * (i + 1) // 2 + j
            second = ((values[k] - height) + (values[pairs + k] - height)) / (STEP * STEP)
            if not isfinite(second):
                return NAN, np.zeros(dim), np.eye(dim)
            if j == i:
                axes[i, i], slopes[i] = second, (values[k] - values[pairs + k]) / (2 * STEP)
            else:
                axes[i, j] = (second - axes[i, i] - axes[j, j]) / 2
    dsyev(b"V", b"U", &dim, &axes[0, 0], &dim, &curvatures[0], &work[0], &size, &info)
    if info:
        raise np.linalg.LinAlgError("the curvature of theta has no eigenvalues")
    for k in range(dim):
        for i in range(dim):
            for j in range(dim):
                covariance[i, j] += (
                    axes[k, i] * axes[k, j] / max(fabs(curvatures[k]), LEAST_CURVATURE)
                )
    return height, np.asarray(slopes), np.asarray(covariance)


cdef class Ridge:
    """Some points that climb together, so that the target scores them in batches."""

    cdef Target target
    cdef double[:, ::1] theta, trials, log_widths
    cdef double[::1] heights, moves, above, below, work
    cdef Py_ssize_t[::1] rows  # the first `count` are on the move
    cdef Py_ssize_t count

    def __init__(self, Target target, theta):
        self.target, self.work = target, target.workspace()
        self.heights = scores(target, theta)
        self.theta = np.array(theta, dtype=np.float64, order="C")
        self.trials, self.log_widths = np.zeros((2, len(theta), target.dim))
        self.moves, self.above, self.below = np.empty((3, len(theta)))
        self.rows = np.empty(len(theta), np.intp)

    cdef int try_moves(self, Py_ssize_t j, double[::1] out) except -1:
        cdef Py_ssize_t i, dim = self.target.dim
        for i in range(self.count):
            memcpy(&self.trials[i, 0], &self.theta[self.rows[i], 0], dim * sizeof(double))
            self.trials[i, j] += self.moves[i]
        return score(self.target, &self.trials[0, 0], self.count, &out[0], &self.work[0])

    cdef int plan_moves(self, Py_ssize_t j) except -1:
        """Newton's step along coordinate j, for each of the rows that has something to gain."""
        cdef Py_ssize_t i, row, kept = 0
        cdef double slope, curvature, move
        self.moves[:] = ridge_step
        self.try_moves(j, self.above)
        self.moves[:] = -ridge_step
        self.try_moves(j, self.below)
        for i in range(self.count):
            row, slope = self.rows[i], (self.above[i] - self.below[i]) / (2 * ridge_step)
            curvature = 2 * self.heights[row] - self.above[i] - self.below[i]
            curvature = fmax(curvature / (ridge_step * ridge_step), 1)
            self.log_widths[row, j] = -0.5 * log(curvature) if isfinite(curvature) else 0
            move = slope / curvature
            if 0.5 * move * slope > LEAST_GAIN:
                # Downwards, this is the exact step for the -n t - a exp(-2 t) of a log sd.
                move = max(-0.5 * log1p(-2 * move), -longest_move) if move < 0 else min(move, 1.0)
                self.rows[kept], self.moves[kept] = row, move
                kept += 1
        self.count = kept
        return 0

    cdef int make_moves(self, Py_ssize_t j) except -1:
        """Keep the moves that gain. The others overshot, and are shortened."""
        cdef Py_ssize_t i, row, kept = 0
        self.try_moves(j, self.above)
        for i in range(self.count):
            row = self.rows[i]
            if self.above[i] > self.heights[row]:
                self.theta[row, j], self.heights[row] = self.trials[i, j], self.above[i]
            elif fabs(self.moves[i]) > ridge_step:
                self.rows[kept], self.moves[kept] = row, self.moves[i] / 3
                kept += 1
        self.count = kept
        return 0


def ridge(Target target not None, theta, const Py_ssize_t[::1] fixed, list free, Py_ssize_t sweeps):
    """Move each row uphill along each `free` coordinate in turn, except its own `fixed` one.

    Returns the rows, their heights, and the log of the product of their widths along those axes.
    """
    cdef Ridge points = Ridge(target, theta)
    cdef Py_ssize_t j, row
    if fixed.shape[0] != len(theta) or not all([0 <= j < target.dim for j in free]):
        raise ValueError("the coordinates do not match the rows")
    for j in free * sweeps if fixed.shape[0] else ():
        points.count = 0
        for row in range(fixed.shape[0]):
            points.rows[points.count] = row
            points.count += fixed[row] != j and isfinite(points.heights[row])
        points.plan_moves(j)
        points.make_moves(j)
        points.make_moves(j)
    return np.asarray(points.theta), np.asarray(points.heights), np.sum(points.log_widths, axis=1)
