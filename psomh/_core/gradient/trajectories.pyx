"""Proposals that follow the gradient for a set time, and are then accepted or rejected."""

from libc.math cimport INFINITY, isfinite, log, sqrt

from psomh._core.gradient.leapfrog cimport Outcome, Phase, Walker
from psomh._core.linalg cimport add_scaled
from psomh._core.simd cimport dot
from psomh._core.stream cimport Stream, fill_normal, uniform


cdef inline void rescale(Py_ssize_t n, double factor, double* x) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        x[j] *= factor


cdef inline double jittered(double step, Stream stream) noexcept nogil:
    """A fixed path can be a whole period of some coordinate, which then never moves."""
    return step * (0.5 + uniform(stream.bits))


cdef class Hamiltonian(Walker):
    """`steps` leapfrogs, or as many up to that as cover `length` if it is finite.

    With a `temperature` above 1 the momentum is heated over the first half of the path, to that
    many times its kinetic energy, and cooled over the second (Neal, 2011).
    """

    cdef Py_ssize_t steps
    cdef double length, temperature

    def __init__(self, target, point, scale, step, steps, length, temperature):
        Walker.__init__(self, target, point, scale, step, (steps, length, temperature), 0)
        self.steps, self.length, self.temperature = steps, length, temperature

    cdef int transition(self, Stream stream, Outcome* outcome) except -1 nogil:
        cdef Py_ssize_t i, steps = <Py_ssize_t> max(
            1.0, min(self.length / self.step + 0.5, <double> self.steps)
        )
        cdef double step = jittered(self.step, stream), heat = self.temperature ** (0.5 / steps)
        fill_normal(stream.bits, self.dim, self.here.momentum)
        self.copy(&self.here, &self.there, 3)
        for i in range(steps):
            self.temper(heat if 2 * i < steps else 1 / heat)
            self.leapfrog(&self.there, step, stream)
            self.temper(heat if 2 * i + 1 < steps else 1 / heat)
            outcome.steps += 1
            if self.energy(&self.there) == INFINITY:
                break
        self.decide(self.energy(&self.here) - self.energy(&self.there), stream, outcome)
        outcome.energy = self.energy(&self.here)
        return 0

    cdef inline void temper(self, double factor) noexcept nogil:
        if factor != 1:
            rescale(self.dim, factor, self.there.momentum)


cdef class Langevin(Walker):
    """The Metropolis-adjusted Langevin algorithm, with the gradient cut to a norm of `max_drift`.

    The proposal is x + step (noise + step drift / 2), in the coordinates of the metric.
    """

    cdef double max_drift

    def __init__(self, target, point, scale, step, max_drift):
        Walker.__init__(self, target, point, scale, step, (max_drift,), 1)
        self.max_drift = max_drift

    cdef void add_drift(self, const Phase* at, double* velocity) noexcept nogil:
        cdef double* drift = &self.vectors[6, 0]
        cdef Py_ssize_t j
        for j in range(self.dim):
            drift[j] = self.scales[j] * at.gradient[j]
        cdef double cut = min(1.0, self.max_drift / sqrt(dot(self.dim, drift, drift)))
        add_scaled(self.dim, 0.5 * self.step * cut, drift, velocity)

    cdef int transition(self, Stream stream, Outcome* outcome) except -1 nogil:
        cdef double* velocity = self.there.momentum
        cdef Py_ssize_t j
        fill_normal(stream.bits, self.dim, self.here.momentum)
        self.copy(&self.here, &self.there, 3)
        self.add_drift(&self.here, velocity)
        for j in range(self.dim):
            self.there.position[j] += self.step * self.scales[j] * velocity[j]
        self.score(&self.there, stream)
        self.add_drift(&self.there, velocity)  # now minus the noise that would lead back
        outcome.steps = 1
        self.decide(self.energy(&self.here) - self.energy(&self.there), stream, outcome)
        return 0


cdef class Refractive(Walker):
    """Refractive sampling (Boyles and Welling, 2012): straight steps, bent by Snell's law.

    The side that the gradient points to has `ratio` times the index of refraction.
    """

    cdef Py_ssize_t steps
    cdef double ratio

    def __init__(self, target, point, scale, step, steps, ratio):
        Walker.__init__(self, target, point, scale, step, (steps, ratio), 1)
        self.steps, self.ratio = steps, ratio

    cdef double refract(self) noexcept nogil:
        """Bend or reflect the momentum of `there`, and return the log Jacobian."""
        cdef double* momentum = self.there.momentum
        cdef double* normal = &self.vectors[6, 0]
        cdef Py_ssize_t j
        for j in range(self.dim):
            normal[j] = self.scales[j] * self.there.gradient[j]
        cdef double size = sqrt(dot(self.dim, normal, normal))
        if size == 0:
            return 0
        cdef double speed = sqrt(dot(self.dim, momentum, momentum))
        cdef double incoming = dot(self.dim, momentum, normal) / (size * speed)
        cdef double ratio = 1 / self.ratio if incoming > 0 else self.ratio
        if incoming <= 0:
            incoming, size = -incoming, -size
        cdef double outgoing = 1 - ratio * ratio * (1 - incoming * incoming)
        if outgoing < 0:
            add_scaled(self.dim, -2 * speed * incoming / size, normal, momentum)
            return 0
        outgoing = sqrt(outgoing)
        rescale(self.dim, ratio, momentum)
        add_scaled(self.dim, speed * (outgoing - ratio * incoming) / size, normal, momentum)
        return (self.dim - 1) * log(ratio) + log(incoming / outgoing)

    cdef int transition(self, Stream stream, Outcome* outcome) except -1 nogil:
        cdef double step = jittered(self.step, stream)
        cdef Py_ssize_t j
        fill_normal(stream.bits, self.dim, self.here.momentum)
        self.copy(&self.here, &self.there, 3)
        cdef double log_jacobian = self.refract()
        while outcome.steps < self.steps and isfinite(log_jacobian + self.there.value):
            for j in range(self.dim):
                self.there.position[j] += step * self.scales[j] * self.there.momentum[j]
            self.score(&self.there, stream)
            log_jacobian += self.refract()
            outcome.steps += 1
        self.decide(self.there.value - self.here.value + log_jacobian, stream, outcome)
        outcome.energy = -self.here.value
        return 0
