"""A density of the user's parameters, as a target on unconstrained space."""

import numpy as np

from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.string cimport memcpy, memset

from psomh._core.linalg cimport add_scaled
from psomh._core.target cimport Target
from psomh._core.custom.bijectors cimport Bijector

cdef enum:  # which terms to add up
    EXACT = 1
    DIFFERENCED = 2
    ALL = EXACT | DIFFERENCED

cdef enum:
    # Points are scored in chunks: enough to share the cost of a call, few enough to stay in cache.
    CHUNK_NUMBERS = 1 << 14
    CHUNK_POINTS = 2048
    # A step may have to shrink to a tiny scale, but a flat density should not send it far out.
    MOST_SHRINKINGS = 5
    MOST_WIDENINGS = 2

cdef double FIRST_STEP = 1e-5  # relative; near the cube root of the machine epsilon
cdef double LEAST_STEP = 1e-14  # relative; a smaller one would hardly move the coordinate
cdef double STEP_FACTOR = 50  # large, so that a few changes span many orders of magnitude
cdef double NOISE = 2e-13  # relative rounding error of a density: about 1000 machine epsilons
cdef double LEAST_SIGNAL = 1e5  # a step shrinks only while its bend is this far above the noise
cdef double MOST_BEND = 1e-4  # the second difference of a step of 0.01 standard deviations


class NanCounter:
    """The `count` of points that scored NaN or +inf, and the `first` of them."""

    count, first = 0, None


cdef inline double step_change(double centre, double above, double below) noexcept nogil:
    """What to multiply a step by, given the density at a point and a step to either side.

    It shrinks if the second difference, (step / sd)², is large and far above the rounding noise.
    It grows if both differences are lost in that noise.
    """
    cdef double bend = fabs(above + below - 2 * centre), noise = NOISE * max(1.0, fabs(centre))
    if not bend < max(MOST_BEND * (1 + fabs(above - below)), LEAST_SIGNAL * noise):
        return 1 / STEP_FACTOR
    return STEP_FACTOR if max(bend, fabs(above - below)) < noise else 1


cdef class ConstrainedTarget(Target):
    """The sum of some `DensityTerm`s, and of the log Jacobian if `jacobian` is true.

    A term is called only where the parameters are in range and the earlier terms are finite.
    Terms without a gradient are differenced in the coordinates z, where no step can leave the
    range. `work` starts with a chunk of flat vectors x, and then their values.
    """

    cdef Bijector bijector
    cdef tuple terms, targets
    cdef PyObject** items
    cdef const unsigned char[::1] exact
    cdef bint jacobian, differenced
    cdef object nans
    cdef Py_ssize_t chunk, scoring_size

    def __init__(self, Bijector bijector not None, terms, bint jacobian, nans):
        self.bijector, self.terms, self.jacobian, self.nans = bijector, tuple(terms), jacobian, nans
        self.targets, exact = zip(*[(term.target, term.has_gradient) for term in terms])
        if any((<Target?> target).dim != bijector.size for target in self.targets):
            raise ValueError(f"each term must take {bijector.size} numbers")
        self.items = PySequence_Fast_ITEMS(self.targets)
        self.exact, self.differenced = np.array(exact, dtype=np.uint8), not all(exact)
        self.dim = bijector.dim
        self.needs_gil = any(target.needs_gil for target in self.targets)
        self.chunk = max(2, min(CHUNK_POINTS, CHUNK_NUMBERS // bijector.size))
        self.scoring_size = self.chunk * (bijector.size + 2) + bijector.size
        self.scoring_size += max(target.work_size for target in self.targets)
        self.work_size = self.scoring_size + self.chunk * (self.dim + 1) + self.dim

    def __reduce__(self):
        return ConstrainedTarget, (self.bijector, self.terms, self.jacobian, self.nans)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t size, done = 0
        while done < count:
            size = min(self.chunk, count - done)
            self.score(ALL, points + done * self.dim, size, out + done, work)
            done += size
        return 0

    cdef int score(
        self, int which, const double* z, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        """The sum of `which` terms, for at most a chunk of points. The Jacobian counts as EXACT."""
        cdef Py_ssize_t i, k, live, size = self.bijector.size
        cdef double* values = work + count * size
        for i in range(count):
            out[i] = self.bijector.constrain(z + i * self.dim, work + i * size)
            if out[i] > -INFINITY and not (self.jacobian and which & EXACT):
                out[i] = 0
            values[i] = out[i]
        cdef Py_ssize_t rows = count
        for k in range(self.exact.shape[0]):
            if not which & (EXACT if self.exact[k] else DIFFERENCED):
                continue
            live = 0
            for i in range(rows):  # move the rows of x that are still in the support to the front
                if isfinite(values[i]):
                    if live < i:
                        memcpy(work + live * size, work + i * size, size * sizeof(double))
                    live += 1
            rows = live
            if rows:
                (<Target> self.items[k]).evaluate(work, rows, values, values + count)
            live = 0
            for i in range(count):
                if out[i] > -INFINITY:
                    self.add(values + live, out + i, z + i * self.dim)
                    live += 1
        return 0

    cdef inline int add(self, double* term, double* total, const double* z) except -1 nogil:
        """Put the sum of `term` and `total` in both. NaN or +inf is counted, and becomes -inf."""
        total[0] += term[0]
        if not total[0] < INFINITY:
            self.count_nan(z)
            total[0] = -INFINITY
        term[0] = total[0]
        return 0

    cdef int count_nan(self, const double* z) except -1 with gil:
        self.nans.count += 1
        if self.nans.first is None:
            self.nans.first = np.array([z[j] for j in range(self.dim)])
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef Py_ssize_t j, k, size = self.bijector.size
        cdef double* slope = work + size
        cdef double* part = slope + size
        cdef double term
        value[0] = self.bijector.constrain(point, work)
        if value[0] > -INFINITY and not self.jacobian:
            value[0] = 0
        cdef double rest = 0
        memset(slope, 0, size * sizeof(double))
        for k in range(self.exact.shape[0]):
            if value[0] == -INFINITY:
                break
            if self.exact[k]:
                (<Target> self.items[k]).differentiate(work, &term, part, part + size)
                add_scaled(size, 1.0, part, slope)
            else:
                (<Target> self.items[k]).evaluate(work, 1, &term, part + size)
                rest += term
            self.add(&term, value, point)
        if value[0] == -INFINITY:
            for j in range(self.dim):
                gradient[j] = NAN
            return 0
        self.bijector.pull_back(point, work, slope, self.jacobian, gradient)
        if self.differenced:
            self.add_differences(point, rest, gradient, work)
        return 0

    cdef int add_differences(
        self, const double* point, double centre, double* gradient, double* work
    ) except -1 nogil:
        """Central differences, a chunk at a time, so that a batch function is called rarely."""
        cdef double* moved = work + self.scoring_size
        cdef double* values = moved + self.chunk * self.dim
        cdef double* steps = values + self.chunk
        cdef Py_ssize_t i, j, count, first = 0
        while first < self.dim:
            count = min(self.chunk // 2, self.dim - first)
            for i in range(count):
                j = first + i
                steps[j] = FIRST_STEP * max(1.0, fabs(point[j])) * self.bijector.continuous[j]
                self.both_sides(point, j, steps[j], moved + 2 * i * self.dim)
            self.score(DIFFERENCED, moved, 2 * count, values, work)
            for i in range(count):
                j = first + i
                if steps[j]:
                    gradient[j] += self.derivative(point, j, steps[j], centre, values + 2 * i, work)
            first += count
        return 0

    cdef void both_sides(
        self, const double* point, Py_ssize_t j, double step, double* pair
    ) noexcept nogil:
        memcpy(pair, point, self.dim * sizeof(double))
        memcpy(pair + self.dim, point, self.dim * sizeof(double))
        pair[j] += step
        pair[self.dim + j] -= step

    cdef double derivative(
        self, const double* point, Py_ssize_t j, double step, double centre, double* values,
        double* work,
    ) except? -1 nogil:
        """One partial derivative, after changing a step that does not suit the local scale."""
        cdef double* pair = work + self.scoring_size
        cdef double change = step_change(centre, values[0], values[1])
        cdef double[2] retried
        for _ in range(MOST_SHRINKINGS if change < 1 else MOST_WIDENINGS):
            if change == 1 or change != step_change(centre, values[0], values[1]):
                break
            if step * change < LEAST_STEP * fabs(point[j]):
                break
            self.both_sides(point, j, step * change, pair)
            self.score(DIFFERENCED, pair, 2, retried, work)
            if change > 1 and not isfinite(retried[0] + retried[1]):
                break
            step, values[0], values[1] = step * change, retried[0], retried[1]
        return (values[0] - values[1]) / ((point[j] + step) - (point[j] - step))
