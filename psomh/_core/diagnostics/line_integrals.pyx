"""The likelihood of a few rows, averaged over one standard normal variable that moves them all.

The rule is the trapezoid's, on a lattice that starts at the integrand's peak, grows until both ends
are negligible, and is halved until every third node gives nearly the same. Unlike Gauss-Hermite
rules, that copes with a skewed integrand, with heavy tails and with corners.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, fabs, isfinite, log, log1p, sqrt
from libc.string cimport memmove, memset

from psomh._core cimport simd
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, Derivatives, FamilyKernel
from psomh._core.latent.gamma_functions cimport log_rising
from psomh._core.latent.latent_prior cimport LatentPrior


cdef enum:
    BATCH = 18  # nodes in one call of the family's kernel, and in the first lattice
    CAPACITY = 2048  # the most nodes in a lattice
    MOST_ROUNDS = 100  # of growing or halving. Growth is geometric, so this is ample
    MOST_STEPS = 40  # of Newton's method, halvings included

cdef double SPACING = 0.73  # in sds. A normal curve then needs only the first lattice
cdef double NEGLIGIBLE = 14  # the fall in the log integrand at which a lattice may end
# The error is the integrand's Fourier transform at the lattice's frequency. This bounds it at a
# third of that. A smooth integrand's error is then near its cube, and a corner's is a ninth.
cdef double ROUGHNESS = 0.02
cdef double INSIDE = 0.95  # of the reach of a bounded prior: the furthest that a lattice starts
cdef double NEAR_PEAK = 0.5  # a Newton step below this many sds ends the search


cdef class _Line:
    """The log integrand at one draw: weighted values at shift + slope z, and z's prior."""

    cdef FamilyKernel kernel
    cdef Py_ssize_t rows, count
    cdef const double[::1] weights
    cdef const double* shift  # (predictor, row)
    cdef const double* slope
    cdef const double* parameters
    cdef double[::1] values
    cdef double reach, power, constant  # of the density of z
    cdef double left, step
    cdef double[CAPACITY] logs
    cdef double[CAPACITY] work

    def __init__(self, FamilyKernel kernel, weights, double copies):
        statistics, base = np.tile(kernel.statistics, BATCH), np.tile(kernel.base, BATCH)
        self.kernel = kernel.for_rows(statistics, base)
        self.reach, self.power, self.constant = INFINITY, 0, -0.5 * log(2 * M_PI)
        if copies:
            self.reach, self.power = (copies - 1) / sqrt(copies), (copies - 4) / 2.0
            self.constant = log_rising(self.power + 1, 0.5) - log(self.reach * sqrt(M_PI))
        self.rows, self.weights, self.values = kernel.rows, weights, np.empty(BATCH * kernel.rows)

    cdef double log_prior(self, double z) noexcept nogil:
        if not self.power:
            return -0.5 * z * z
        return self.power * log1p(-(z / self.reach) ** 2) if fabs(z) < self.reach else -INFINITY

    cdef void evaluate(self, double z, double step, Py_ssize_t nodes, double* out) noexcept nogil:
        """At z, z + step, and so on."""
        cdef Py_ssize_t i, j, first, batch, start, size, rows = self.rows
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double* values = &self.values[0]
        cdef double total
        for first from 0 <= first < nodes by BATCH:
            batch = min(<Py_ssize_t> BATCH, nodes - first)
            for start from 0 <= start < batch * rows by TILE:
                size = min(<Py_ssize_t> TILE, batch * rows - start)
                self.fill(tile, start, size, z + first * step, step)
                self.kernel.values(start, size, tile, self.parameters)
                memmove(values + start, tile, size * sizeof(double))
            for j in range(batch):
                total = self.log_prior(z + (first + j) * step)
                for i in range(rows):
                    total += self.weights[i] * values[j * rows + i]
                out[first + j] = total if total == total else -INFINITY

    cdef void fill(
        self, double* tile, Py_ssize_t start, Py_ssize_t size, double z, double step
    ) noexcept nogil:
        """The shifts of some of the kernel's rows, which repeat the line's rows for each node."""
        cdef Py_ssize_t i, k, row, rows = self.rows
        cdef double at
        for k in range(self.kernel.predictors):
            row, at = start % rows, z + (start // rows) * step
            for i in range(size):
                tile[k * TILE + i] = self.shift[k * rows + row] + self.slope[k * rows + row] * at
                row += 1
                if row == rows:
                    row, at = 0, at + step

    cdef double curve(self, double z, double* score, double* curvature) noexcept nogil:
        """Under a normal prior: the value at z, its derivative, and a curvature of at least 1."""
        cdef Py_ssize_t i, j, k, start, size, rows = self.rows
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef Derivatives out
        cdef double pull, value = -0.5 * z * z, bend = 0
        score[0] = -z
        for start from 0 <= start < rows by TILE:
            size = min(<Py_ssize_t> TILE, rows - start)
            self.fill(tile, start, size, z, 0)
            self.kernel.derive(start, size, tile, self.parameters, &out)
            self.kernel.make_definite(start, size, tile, self.parameters, &out)
            for i in range(size):
                value += self.weights[start + i] * out.value[i]
                for k in range(self.kernel.predictors):
                    pull = self.weights[start + i] * self.slope[k * rows + start + i]
                    score[0] += pull * out.score[k][i]
                    for j in range(k + 1):
                        bend += (
                            (1 + (j < k)) * pull * self.slope[j * rows + start + i]
                            * out.curvature[k][j][i]
                        )
        curvature[0] = 1 + bend if bend > 0 else 1
        return value

    cdef void place(self, double z) noexcept nogil:
        """Climb from z by Newton's method, and lay the first lattice about the peak."""
        cdef double score, curvature, new_score, new_curvature, new_value
        cdef double value = self.curve(z, &score, &curvature), step = score / curvature
        cdef Py_ssize_t _
        for _ in range(MOST_STEPS):
            if not (isfinite(value) and fabs(step) * sqrt(curvature) > NEAR_PEAK):
                break
            new_value = self.curve(z + step, &new_score, &new_curvature)
            if new_value > value:
                z, value, score, curvature = z + step, new_value, new_score, new_curvature
                step = score / curvature
            else:
                step /= 2
        self.step = SPACING / sqrt(curvature) if isfinite(value) else SPACING
        z = min(max(z, -INSIDE * self.reach), INSIDE * self.reach)
        self.count, self.left = BATCH, z - (BATCH // 2) * self.step
        self.evaluate(self.left, self.step, BATCH, self.logs)

    cdef void grow(self, bint leftwards) noexcept nogil:
        cdef Py_ssize_t i, more = self.count // 4 + 1
        cdef double right
        if self.count + more > CAPACITY:  # keep alternate nodes
            self.count, self.step = (self.count + 1) // 2, 2 * self.step
            for i in range(self.count):
                self.logs[i] = self.logs[2 * i]
        if leftwards:
            memmove(self.logs + more, self.logs, self.count * sizeof(double))
            self.left -= more * self.step
            self.evaluate(self.left, self.step, more, self.logs)
        else:
            right = self.left + self.count * self.step
            self.evaluate(right, self.step, more, self.logs + self.count)
        self.count += more

    cdef bint halve(self, double floor) noexcept nogil:
        """Drop the ends that are below `floor`, and add midpoints. False if there is no room."""
        cdef Py_ssize_t i, first = 0, last = self.count - 1
        while self.logs[first + 1] <= floor:
            first += 1
        while self.logs[last - 1] <= floor:
            last -= 1
        if 2 * (last - first) >= CAPACITY:
            return False
        memmove(self.logs, self.logs + first, (last - first + 1) * sizeof(double))
        self.left, last = self.left + first * self.step, last - first
        self.evaluate(self.left + self.step / 2, self.step, last, self.work)
        for i in range(last, 0, -1):
            self.logs[2 * i] = self.logs[i]
            self.logs[2 * i - 1] = self.work[i - 1]
        self.count, self.step = 2 * last + 1, self.step / 2
        return True

    cdef double log_integral(self, double start) noexcept nogil:
        cdef double top, floor, total, wave
        cdef double[3] sums
        cdef Py_ssize_t i, _
        self.place(start)
        for _ in range(MOST_ROUNDS):
            top = -INFINITY
            for i in range(self.count):
                top = max(top, self.logs[i])
            floor = top - NEGLIGIBLE
            if not floor < top:  # no node has any mass, or rounding has swamped it
                return top
            if self.logs[0] > floor or self.logs[self.count - 1] > floor:
                self.grow(self.logs[0] > floor)
                continue
            for i in range(self.count):
                self.work[i] = self.logs[i] - top
            simd.exp(self.count, self.work, self.work)
            sums[0] = sums[1] = sums[2] = 0
            for i in range(self.count):
                sums[i % 3] += self.work[i]
            total = sums[0] + sums[1] + sums[2]
            wave = 1.5 * (sums[0] ** 2 + sums[1] ** 2 + sums[2] ** 2) / total**2 - 0.5
            if wave < ROUGHNESS**2 or not self.halve(floor):
                return top + log(total * self.step) + self.constant
        return NAN


def line_integrals(
    FamilyKernel kernel, const double[::1] weights, const double[:, :, ::1] shifts,
    const double[:, :, ::1] slopes, const double[:, ::1] parameters, const double[::1] starts,
    int copies,
):
    """For each draw: log E exp(weights' values), over shifts + slopes z with z standard normal.

    `shifts` and `slopes` are (draw, predictor, row), and `parameters` is (draw, parameter).
    `starts` has a z for each draw from which to look for the peak. Weights must be above zero.

    If the shifts and slopes are not a normal's mean and sd, but those of a sample of `copies` from
    it, z is instead one of that sample, given those two. The result is then an unbiased estimate.
    """
    cdef Py_ssize_t draw, draws = starts.shape[0]
    shape = draws, kernel.predictors, kernel.rows
    if not (
        np.shape(shifts) == np.shape(slopes) == shape
        and parameters.shape[0] == draws and weights.shape[0] == kernel.rows > 0
    ):
        raise ValueError("the arrays must match the draws, and the kernel's predictors and rows")
    cdef _Line line = _Line(kernel, weights, copies)
    cdef double[::1] out = np.empty(draws)
    with nogil:
        for draw in range(draws):
            line.shift, line.slope = &shifts[draw, 0, 0], &slopes[draw, 0, 0]
            line.parameters = &parameters[draw, 0] if parameters.shape[1] else NULL
            out[draw] = line.log_integral(starts[draw])
    return np.asarray(out)


def parameter_terms(FamilyKernel kernel, double statistic, const double[:, ::1] parameters):
    """One observation's parameter term at each draw, which `line_integrals` leaves out."""
    cdef double[::1] out = np.zeros(parameters.shape[0])
    cdef Py_ssize_t draw
    with nogil:
        for draw in range(parameters.shape[0] if parameters.shape[1] else 0):
            out[draw] = kernel.parameter_term(statistic, &parameters[draw, 0], NULL)
    return np.asarray(out)


def prior_quadratics(LatentPrior prior, const double[:, ::1] points):
    """At each point: the weight of each matrix in the precision Q, and Q x."""
    if points.shape[1] != prior.dim:
        raise ValueError(f"points must have {prior.dim} coordinates")
    cdef double[:, ::1] weights = np.empty((points.shape[0], prior.matrices))
    cdef double[:, ::1] slopes = np.empty((points.shape[0], prior.latent))
    cdef double[::1] work = prior.workspace()
    cdef Py_ssize_t k
    with nogil:
        for k in range(points.shape[0]):
            prior.weights(&points[k, 0] + prior.latent, &weights[k, 0], &work[0])
            memset(&slopes[k, 0], 0, prior.latent * sizeof(double))
            prior.pull(&weights[k, 0], &points[k, 0], &slopes[k, 0])
    return np.asarray(weights), np.negative(slopes, out=np.asarray(slopes))
