"""What all gradient samplers share: a chain's state, the leapfrog, and the loop."""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, isnan, log, sqrt
from libc.string cimport memcpy

from psomh._core.simd cimport dot
from psomh._core.stream cimport Stream, fill_normal, log_uniform
from psomh._core.target cimport Target

cdef double LARGEST_LOG_STEP = 100


cdef class DualAveraging:
    """Steers the log step to an acceptance `rate` (Hoffman and Gelman, 2014).

    A larger `stiffness` (their gamma) keeps the steps that are tried nearer to `step`.
    """

    cdef double origin, rate, stiffness, shortfall, average, count

    def __init__(self, double step, double rate, double stiffness):
        self.origin = self.average = log(step)
        self.rate, self.stiffness = rate, stiffness

    cdef double update(self, double accepted) noexcept nogil:
        """The next step to try."""
        self.count += 1
        self.shortfall += (self.rate - accepted - self.shortfall) / (self.count + 10)
        cdef double trial = self.origin - sqrt(self.count) * self.shortfall / self.stiffness
        trial = max(-LARGEST_LOG_STEP, min(trial, LARGEST_LOG_STEP))
        self.average += (trial - self.average) * self.count ** -0.75
        return exp(trial)


cdef class Walker:
    """One chain. Its metric is diagonal: momenta are standard normal, and `scale` converts them.

    `settings` are the arguments that a subclass takes after `step`; `spare` is the number of
    vectors that it needs after the six of `here` and `there`.
    """

    def __init__(self, Target target not None, point, scale, double step, settings, spare):
        self.target, self.dim, self.step, self.settings = target, target.dim, step, settings
        self.work = target.workspace()
        self.vectors = np.empty((6 + spare, self.dim))
        self.here, self.there = self.phase(0), self.phase(3)
        self.scale = scale
        self.here.value, gradient = target.gradient(point)
        np.asarray(self.vectors)[:2] = point, gradient

    def __reduce__(self):
        return type(self), (self.target, self.point, self.scale, self.step, *self.settings)

    @property
    def point(self):
        return np.array(self.vectors[0])

    @property
    def scale(self):
        return np.array(self.scales)

    @scale.setter
    def scale(self, scale):
        self.scales = np.full(self.dim, scale, dtype=np.float64)

    def moved(self, target, point, scale):
        """The same sampler in other coordinates."""
        return type(self)(target, point, scale, self.step, *self.settings)

    cdef Phase phase(self, Py_ssize_t row) noexcept nogil:
        return Phase(&self.vectors[row, 0], &self.vectors[row + 1, 0], &self.vectors[row + 2, 0], 0)

    cdef void copy(self, const Phase* source, Phase* copy, Py_ssize_t vectors) noexcept nogil:
        """Two vectors leave the momentum out; three take it too."""
        memcpy(copy.position, source.position, vectors * self.dim * sizeof(double))
        copy.value = source.value

    cdef double energy(self, const Phase* at) noexcept nogil:
        cdef double total = 0.5 * dot(self.dim, at.momentum, at.momentum) - at.value
        return total if isfinite(total) else INFINITY

    cdef int score(self, Phase* at, Stream stream) except -1 nogil:
        stream.poll()
        return self.target.differentiate(at.position, &at.value, at.gradient, &self.work[0])

    cdef int leapfrog(self, Phase* at, double step, Stream stream) except -1 nogil:
        cdef const double* scale = &self.scales[0]
        cdef double* position = at.position
        cdef double* gradient = at.gradient
        cdef double* momentum = at.momentum
        cdef Py_ssize_t j, dim = self.dim
        for j in range(dim):
            momentum[j] += 0.5 * step * scale[j] * gradient[j]
            position[j] += step * scale[j] * momentum[j]
        self.score(at, stream)
        for j in range(dim):
            momentum[j] += 0.5 * step * scale[j] * gradient[j]
        return 0

    cdef void decide(self, double log_ratio, Stream stream, Outcome* outcome) noexcept nogil:
        """Move to `there`, or stay."""
        if isnan(log_ratio) or not isfinite(self.there.value):
            log_ratio = -INFINITY
        outcome.accepted = exp(min(log_ratio, 0))
        if log_uniform(stream.bits) < log_ratio:
            self.copy(&self.there, &self.here, 3)

    cdef int transition(self, Stream stream, Outcome* outcome) except -1 nogil:
        with gil:
            raise NotImplementedError

    def find_step(self, Stream stream not None):
        """Double or halve `step` to the largest at which one leapfrog is accepted half the time."""
        cdef bint good, growing = False
        cdef Py_ssize_t attempt
        with nogil:
            fill_normal(stream.bits, self.dim, self.here.momentum)
            for attempt in range(100):
                self.copy(&self.here, &self.there, 3)
                self.leapfrog(&self.there, self.step, stream)
                good = self.energy(&self.there) - self.energy(&self.here) < log(2)
                growing = good if attempt == 0 else growing
                if good and not growing:
                    break
                self.step *= 2 if good else 0.5
                if growing and not good:
                    break

    def run(self, Py_ssize_t count, Stream stream not None, DualAveraging tuner=None):
        """Points, statistics, and gradients if tuning. A `tuner` leaves its average as `step`."""
        cdef bint tuning = tuner is not None
        points, gradients = np.empty((count, self.dim)), np.empty((count * tuning, self.dim))
        table = np.empty((4, count))
        cdef double[:, ::1] x = points, slopes = gradients, out = table
        cdef Outcome outcome
        cdef Py_ssize_t i
        with nogil:
            for i in range(count):
                outcome = Outcome(0, 0, 0, False)
                self.transition(stream, &outcome)
                memcpy(&x[i, 0], self.here.position, self.dim * sizeof(double))
                out[0, i], out[1, i] = outcome.accepted, outcome.energy
                out[2, i], out[3, i] = outcome.steps, outcome.diverging
                if tuning:
                    memcpy(&slopes[i, 0], self.here.gradient, self.dim * sizeof(double))
                    self.step = tuner.update(outcome.accepted)
        if tuning:
            self.step = exp(tuner.average)
        stats = {
            "accepted": table[0], "energy": table[1],
            "steps": table[2].astype(np.int64), "diverging": table[3].astype(bool),
        }
        return points, stats, gradients
