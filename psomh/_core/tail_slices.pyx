"""Slice sampling within the part of a posterior that an independent proposal seldom reaches.

That part is where the log weight, the target's log density less the proposal's, exceeds a level.
A step that starts and ends there leaves the posterior invariant, so a chain may take any number
of them while it is there, and none elsewhere.
"""

import numpy as np

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, asinh, cosh, exp, log, sinh, sqrt
from libc.string cimport memcpy, memset

from psomh._core.linalg cimport add_scaled, dot, multiply_lower, solve_lower
from psomh._core.moves.chain cimport MOST_SHRINKS, between, shrink
from psomh._core.stream cimport Stream, below, fill_normal, log_uniform, uniform
from psomh._core.t_mixture cimport TMixture
from psomh._core.target cimport Target

# A line follows one of the model's axes, as the tail of one parameter does; or a ray from the
# centre, as a tail that all share does; or else any direction.
cdef double AXIS_SHARE = 0.4, RAY_SHARE = 0.2
# The interval that is shrunk. Far out, its unit is a factor of e in the distance from the centre,
# so that no tail is too heavy to cross.
cdef double WIDTH = 2.0


cdef struct Slice:
    # A line, in the standard coordinates of one component. The point is `along` it from where it
    # passes nearest the centre, at a squared distance of `across`.
    Py_ssize_t component
    bint ray
    double along, across
    # The slice's height and interval, and the trial point's offset in that interval.
    double height, low, high, offset
    # The trial point's log density under the component, alone and with the offset's Jacobian.
    double trial_density, trial_height
    Py_ssize_t steps_left, shrinks


cdef class TailSlices:
    """Steps on `target`, for up to `size` points at once, with weights against `mixture`.

    A Python density that raises one of `too_far` at a trial point is taken for zero there. Each
    thread needs an instance of its own.
    """

    cdef Target target
    cdef TMixture mixture
    cdef Stream stream
    cdef tuple too_far
    cdef Py_ssize_t dim
    cdef double[::1] work, mixture_work, z, direction, values
    cdef double[:, ::1] lines, trials
    cdef Slice* slices

    def __init__(
        self, Target target not None, TMixture mixture not None, Stream stream not None,
        tuple too_far not None, Py_ssize_t size=1,
    ):
        if target.dim != mixture.dim:
            raise ValueError("the target and the mixture do not match")
        self.target, self.mixture, self.stream, self.dim = target, mixture, stream, target.dim
        self.work, self.mixture_work = target.workspace(), mixture.workspace()
        self.z, self.direction = np.empty((2, self.dim))
        self.lines, self.trials = np.empty((2, size, self.dim))
        self.values, self.too_far = np.empty(size), too_far
        self.slices = <Slice*> PyMem_Malloc(size * sizeof(Slice))
        if self.slices == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.slices)

    cdef int score(self, Py_ssize_t first, Py_ssize_t count) except -1 nogil:
        """Fill the `values` of some `trials`, in one batch if none of them is too far."""
        cdef Py_ssize_t i
        cdef double* trials = &self.trials[first, 0]
        self.stream.poll()
        if not self.target.needs_gil:
            return self.target.evaluate(trials, count, &self.values[first], &self.work[0])
        with gil:
            try:
                self.target.evaluate(trials, count, &self.values[first], &self.work[0])
            except self.too_far:
                self.values[first] = -INFINITY
                for i in range(count if count > 1 else 0):
                    self.score(first + i, 1)
        return 0

    cdef double whiten(self, Py_ssize_t k, const double* point) noexcept nogil:
        """Put `point` in `z`, in component k's standard coordinates, and return its density."""
        cdef Py_ssize_t j
        cdef double* z = &self.z[0]
        for j in range(self.dim):
            z[j] = point[j] - self.mixture._means[k, j]
        solve_lower(False, self.dim, &self.mixture._factors[k, 0, 0], z)
        return self.mixture.component(k, dot(self.dim, z, z))

    cdef Py_ssize_t pick_component(self, const double* point) noexcept nogil:
        """Draw a component by its share of the mixture's density at `point`, and whiten by it."""
        cdef double left = uniform(self.stream.bits)
        if self.mixture.components == 1:
            self.whiten(0, point)
            return 0
        cdef double total = self.mixture.density(point, &self.mixture_work[0])
        cdef Py_ssize_t k
        for k in range(self.mixture.components):
            left -= exp(self.whiten(k, point) - total)
            if left < 0:
                return k
        return self.mixture.components - 1

    cdef void begin(self, Py_ssize_t i, const double* point, double log_weight) noexcept nogil:
        """Draw the line and slice of point i's next step. A component of the mixture scales them.

        The component is drawn given the point, so the slice is under the target times that
        component's share of the mixture: the weight times the component's density.
        """
        cdef Py_ssize_t j, dim = self.dim, k = self.pick_component(point)
        cdef const double* factor = &self.mixture._factors[k, 0, 0]
        cdef double* direction = &self.direction[0]
        cdef Slice* s = &self.slices[i]
        cdef double length, kind = uniform(self.stream.bits)
        cdef double distance = dot(dim, &self.z[0], &self.z[0])
        s.component, s.ray, s.shrinks = k, kind < RAY_SHARE and distance > 0, 0
        if s.ray:
            memcpy(direction, &self.z[0], dim * sizeof(double))
        elif kind < RAY_SHARE + AXIS_SHARE:
            memset(direction, 0, dim * sizeof(double))
            direction[below(self.stream.bits, dim)] = 1
            solve_lower(False, dim, factor, direction)
        else:
            fill_normal(self.stream.bits, dim, direction)
        length = sqrt(dot(dim, direction, direction))
        for j in range(dim):
            self.lines[i, j] = direction[j] / length
        s.along = dot(dim, &self.z[0], &self.lines[i, 0])
        s.across = max(distance - s.along * s.along, 0.0)
        multiply_lower(False, dim, factor, &self.lines[i, 0])
        s.height = log_weight + self.mixture.component(k, distance) + log_uniform(self.stream.bits)
        s.low = -WIDTH * uniform(self.stream.bits)
        s.high = s.low + WIDTH

    cdef void propose(self, Py_ssize_t i, const double* point, double* trial) noexcept nogil:
        """Draw a trial for point i from what is left of its interval."""
        cdef Slice* s = &self.slices[i]
        cdef double place, scale = sqrt(1 + s.across / self.dim), origin = asinh(s.along / scale)
        s.offset = between(self.stream.bits, s.low, s.high)
        if s.ray:
            place, s.trial_height = s.along * exp(s.offset), self.dim * s.offset
        else:
            place = scale * sinh(origin + s.offset)
            s.trial_height = log(cosh(origin + s.offset) / cosh(origin))
        s.trial_density = self.mixture.component(s.component, s.across + place * place)
        s.trial_height += s.trial_density
        memcpy(trial, point, self.dim * sizeof(double))
        add_scaled(self.dim, place - s.along, &self.lines[i, 0], trial)

    cdef int run(
        self, double* points, double* log_weights, Py_ssize_t count, double level, Py_ssize_t steps
    ) except -1 nogil:
        """Take `steps` from each point. One trial for each unfinished point makes a batch."""
        cdef Py_ssize_t i, batch, row, dim = self.dim
        cdef double weight
        cdef Slice* s
        for i in range(count):
            self.slices[i].steps_left = steps
            self.begin(i, points + i * dim, log_weights[i])
        while True:
            batch = 0
            for i in range(count):
                if self.slices[i].steps_left > 0:
                    self.propose(i, points + i * dim, &self.trials[batch, 0])
                    batch += 1
            if not batch:
                return 0
            self.score(0, batch)
            row = -1
            for i in range(count):
                s = &self.slices[i]
                if s.steps_left <= 0:
                    continue
                row += 1
                weight = self.values[row] - (
                    s.trial_density if self.mixture.components == 1
                    else self.mixture.density(&self.trials[row, 0], &self.mixture_work[0])
                )
                if level < weight < INFINITY and weight + s.trial_height >= s.height:
                    memcpy(points + i * dim, &self.trials[row, 0], dim * sizeof(double))
                    log_weights[i] = weight
                elif s.shrinks < MOST_SHRINKS:
                    s.shrinks += 1
                    shrink(&s.low, &s.high, s.offset)
                    continue
                s.steps_left -= 1
                if s.steps_left:
                    self.begin(i, points + i * dim, log_weights[i])

    def move(self, double[:, ::1] points, double[::1] log_weights, double level, Py_ssize_t steps):
        """Take `steps` from each point, in place. Their log weights must exceed `level`."""
        cdef Py_ssize_t count = points.shape[0]
        if not 0 < count == len(log_weights) <= len(self.values) or points.shape[1] != self.dim:
            raise ValueError("the points, their weights and the size do not match")
        with nogil:
            self.run(&points[0, 0], &log_weights[0], count, level, steps)

    def scan(
        self, double[:, ::1] points, const double[::1] log_weights, const double[::1] thresholds,
        double[::1] point, double log_weight, const double[::1] levels, const Py_ssize_t[::1] steps,
    ):
        """Turn proposals into a chain from `point`, in place, as `independence_scan.scan` does.

        After each proposal, the chain takes `steps[k]` above each of the `levels` that it is over.
        Returns which proposals were accepted, the steps after each, and the last log weight.
        """
        cdef Py_ssize_t i, k, count = points.shape[0], size = self.dim * sizeof(double)
        if not (
            count == log_weights.shape[0] == thresholds.shape[0]
            and points.shape[1] == point.shape[0] == self.dim
            and levels.shape[0] == steps.shape[0]
        ):
            raise ValueError("the proposals, the position and the levels do not match")
        flags, totals = np.zeros(count, dtype=np.bool_), np.zeros(count, dtype=np.intp)
        cdef unsigned char[::1] accepted = flags.view(np.uint8)
        cdef Py_ssize_t[::1] taken = totals
        with nogil:
            for i in range(count):
                if log_weights[i] < INFINITY and log_weights[i] - log_weight > thresholds[i]:
                    accepted[i], log_weight = True, log_weights[i]
                    memcpy(&point[0], &points[i, 0], size)
                for k in range(levels.shape[0]):
                    if log_weight > levels[k]:
                        taken[i] += steps[k]
                        self.run(&point[0], &log_weight, 1, levels[k], steps[k])
                memcpy(&points[i, 0], &point[0], size)
        return flags, totals, log_weight
