"""Moves that follow the gradient: the leapfrog, paths of a set length, and tuning their step."""

import numpy as np

from libc.math cimport INFINITY, exp, isfinite, isnan, log, sqrt
from libc.string cimport memcpy

from psomh._core.linalg cimport add_scaled
from psomh._core.simd cimport dot
from psomh._core.stream cimport fill_normal, log_uniform, uniform

cdef enum:
    SPARE = 6  # the first row of `vectors` after those of `here` and `there`
    MOST_DOUBLINGS = 100  # ends the search for a step on a flat density

cdef double LARGEST_LOG_STEP = 100  # keeps the step from overflowing or vanishing
# Hoffman and Gelman's t0, which damps the first iterations, and kappa, which forgets them.
cdef double DAMPING = 10, FORGETTING = 0.75


cdef inline int score(Phase* at, Chain chain, Stream stream) except -1 nogil:
    stream.poll()
    return chain.target.differentiate(at.position, &at.value, at.gradient, &chain.work[0])


cdef class TrajectoryMove(Move):
    """A move from `here`, the chain's point, along a path that starts with a random momentum.

    Momenta are standard normal, and `scale` converts them to each coordinate's units. The step is
    `step_size[0]`. A subclass writes `transition`, and may ask for `spare` rows of `vectors`.
    """

    def __init__(self, scale, step_size, spare=1):
        self.scales = self.scale = scale
        self.epsilon = self.step_size = step_size
        self.dim, self.statistics = len(scale), np.zeros(3)
        self.vectors = np.empty((SPARE + spare, self.dim))
        self.here, self.there = self.phase(0), self.phase(3)

    cdef Phase phase(self, Py_ssize_t row) noexcept nogil:
        return Phase(&self.vectors[row, 0], &self.vectors[row + 1, 0], &self.vectors[row + 2, 0], 0)

    cdef void copy(self, const Phase* source, Phase* copy, Py_ssize_t vectors) noexcept nogil:
        """Two vectors leave the momentum out; three take it too."""
        memcpy(copy.position, source.position, vectors * self.dim * sizeof(double))
        copy.value = source.value

    cdef double energy(self, const Phase* at) noexcept nogil:
        cdef double total = 0.5 * dot(self.dim, at.momentum, at.momentum) - at.value
        return total if isfinite(total) else INFINITY

    cdef int leapfrog(self, Phase* at, double step, Chain chain, Stream stream) except -1 nogil:
        cdef const double* scale = &self.scales[0]
        cdef double* position = at.position
        cdef double* gradient = at.gradient
        cdef double* momentum = at.momentum
        cdef Py_ssize_t j, dim = self.dim
        for j in range(dim):
            momentum[j] += 0.5 * step * scale[j] * gradient[j]
            position[j] += step * scale[j] * momentum[j]
        score(at, chain, stream)
        for j in range(dim):
            momentum[j] += 0.5 * step * scale[j] * gradient[j]
        return 0

    cdef int attach(self, Chain chain, Stream stream) except -1 nogil:
        memcpy(self.here.position, &chain.x[0, 0], self.dim * sizeof(double))
        return score(&self.here, chain, stream)

    cdef int transition(self, Chain chain, Stream stream) except -1 nogil:
        """Update `here`, and fill in `statistics` and the chance of `acceptance`."""
        with gil:
            raise NotImplementedError

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.acceptance = self.statistics[STEPS] = self.statistics[DIVERGING] = 0
        self.transition(chain, stream)
        chain.place(0, self.here.position, self.here.value)
        chain.accepted[0] += self.acceptance
        chain.tried[0] += 1
        return 0

    def named_statistics(self, table):
        return {"steps": table[:, STEPS].astype(np.int64), "energy": table[:, ENERGY]}

    def find_step(self, Chain chain not None, Stream stream not None):
        """Double or halve the step to the largest that a leapfrog survives half the time."""
        cdef bint good, growing = False
        cdef Py_ssize_t attempt
        with nogil:
            self.attach(chain, stream)
            fill_normal(stream.bits, self.dim, self.here.momentum)
            for attempt in range(MOST_DOUBLINGS):
                self.copy(&self.here, &self.there, 3)
                self.leapfrog(&self.there, self.epsilon[0], chain, stream)
                good = self.energy(&self.there) - self.energy(&self.here) < log(2)
                growing = good if attempt == 0 else growing
                if good and not growing:
                    break
                self.epsilon[0] *= 2 if good else 0.5
                if growing and not good:
                    break


cdef class DualAveraging(Move):
    """Wraps `move` in warm-up, and steers its log step to an acceptance `rate` (Hoffman and
    Gelman, 2014). It reports each point's gradient, from which the metric is learnt.

    A larger `stiffness` (their gamma) keeps the steps that are tried nearer to the first.
    """

    cdef TrajectoryMove move
    cdef double origin, rate, stiffness, shortfall, count
    cdef readonly double mean_log_step

    def __init__(self, TrajectoryMove move not None, double rate, double stiffness):
        self.move, self.rate, self.stiffness = move, rate, stiffness
        self.origin = self.mean_log_step = log(move.epsilon[0])
        self.statistics = np.empty(move.dim + 1)  # the gradient, and then the number of steps

    cdef int attach(self, Chain chain, Stream stream) except -1 nogil:
        return self.move.attach(chain, stream)

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        self.move.step(chain, stream)
        memcpy(&self.statistics[0], self.move.here.gradient, self.move.dim * sizeof(double))
        self.statistics[self.move.dim] = self.move.statistics[STEPS]
        self.count += 1
        cdef double error = self.rate - self.move.acceptance
        self.shortfall += (error - self.shortfall) / (self.count + DAMPING)
        cdef double trial = self.origin - sqrt(self.count) * self.shortfall / self.stiffness
        trial = max(-LARGEST_LOG_STEP, min(trial, LARGEST_LOG_STEP))
        self.mean_log_step += (trial - self.mean_log_step) * self.count ** -FORGETTING
        self.move.epsilon[0] = exp(trial)
        return 0

    def named_statistics(self, table):
        return {"gradient": table[:, :-1], "steps": table[:, -1]}


cdef inline void rescale(Py_ssize_t n, double factor, double* x) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        x[j] *= factor


cdef inline double jittered(double step, Stream stream) noexcept nogil:
    """Vary the step: a path of one length can be a whole period of some coordinate."""
    return step * (0.5 + uniform(stream.bits))


cdef class FixedPathMove(TrajectoryMove):
    """Follows a path to `there`, and then accepts or rejects its end."""

    cdef inline void launch(self, Stream stream) noexcept nogil:
        fill_normal(stream.bits, self.dim, self.here.momentum)
        self.copy(&self.here, &self.there, 3)

    cdef inline int go_straight(self, double step, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.there.position[j] += step * self.scales[j] * self.there.momentum[j]
        self.statistics[STEPS] += 1
        return score(&self.there, chain, stream)

    cdef inline const double* scaled_gradient(self) noexcept nogil:
        """The gradient at `there`, in the units of the momentum."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.vectors[SPARE, j] = self.scales[j] * self.there.gradient[j]
        return &self.vectors[SPARE, 0]

    cdef inline void decide(self, double log_ratio, Stream stream) noexcept nogil:
        if isnan(log_ratio) or not isfinite(self.there.value):
            log_ratio = -INFINITY
        self.acceptance = exp(min(log_ratio, 0))
        if log_uniform(stream.bits) < log_ratio:
            self.copy(&self.there, &self.here, 3)


cdef class Hamiltonian(FixedPathMove):
    """`steps` leapfrogs, or as many up to that as cover `length` if it is finite.

    With a `temperature` above 1 the momentum is heated over the first half of the path, to that
    many times its kinetic energy, and cooled over the second (Neal, 2011).
    """

    cdef Py_ssize_t steps
    cdef double length, temperature

    def __init__(self, scale, step_size, steps, length, temperature):
        super().__init__(scale, step_size)
        self.steps, self.length, self.temperature = steps, length, temperature

    cdef int transition(self, Chain chain, Stream stream) except -1 nogil:
        cdef double wanted = min(self.length / self.epsilon[0] + 0.5, <double> self.steps)
        cdef Py_ssize_t i, steps = <Py_ssize_t> max(1.0, wanted)
        cdef double step = jittered(self.epsilon[0], stream)
        cdef double heat = self.temperature ** (0.5 / steps)
        self.launch(stream)
        for i in range(steps):
            self.temper(heat if 2 * i < steps else 1 / heat)
            self.leapfrog(&self.there, step, chain, stream)
            self.temper(heat if 2 * i + 1 < steps else 1 / heat)
            self.statistics[STEPS] += 1
            if self.energy(&self.there) == INFINITY:
                break
        self.decide(self.energy(&self.here) - self.energy(&self.there), stream)
        self.statistics[ENERGY] = self.energy(&self.here)
        return 0

    cdef inline void temper(self, double factor) noexcept nogil:
        if factor != 1:
            rescale(self.dim, factor, self.there.momentum)


cdef class Langevin(FixedPathMove):
    """The Metropolis-adjusted Langevin algorithm, with the gradient cut to a norm of `max_drift`.

    The proposal is x + step (noise + step drift / 2), in the coordinates of the metric.
    """

    cdef double max_drift

    def __init__(self, scale, step_size, max_drift):
        super().__init__(scale, step_size)
        self.max_drift = max_drift

    def named_statistics(self, table):
        return {"steps": table[:, STEPS].astype(np.int64)}

    cdef void add_drift(self) noexcept nogil:
        cdef const double* drift = self.scaled_gradient()
        cdef double cut = min(1.0, self.max_drift / sqrt(dot(self.dim, drift, drift)))
        add_scaled(self.dim, 0.5 * self.epsilon[0] * cut, drift, self.there.momentum)

    cdef int transition(self, Chain chain, Stream stream) except -1 nogil:
        self.launch(stream)
        self.add_drift()
        self.go_straight(self.epsilon[0], chain, stream)
        self.add_drift()  # the momentum is now minus the noise that would lead back
        self.decide(self.energy(&self.here) - self.energy(&self.there), stream)
        return 0


cdef class Refractive(FixedPathMove):
    """Refractive sampling (Boyles and Welling, 2012): straight steps, bent by Snell's law.

    The side that the gradient points to has `ratio` times the index of refraction.
    """

    cdef Py_ssize_t steps
    cdef double ratio

    def __init__(self, scale, step_size, steps, ratio):
        super().__init__(scale, step_size)
        self.steps, self.ratio = steps, ratio

    cdef double refract(self) noexcept nogil:
        """Bend or reflect the momentum of `there`, and return the log Jacobian."""
        cdef double* momentum = self.there.momentum
        cdef const double* normal = self.scaled_gradient()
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

    cdef int transition(self, Chain chain, Stream stream) except -1 nogil:
        cdef double step = jittered(self.epsilon[0], stream)
        self.launch(stream)
        cdef double log_jacobian = self.refract()
        while self.statistics[STEPS] < self.steps and isfinite(log_jacobian + self.there.value):
            self.go_straight(step, chain, stream)
            log_jacobian += self.refract()
        self.decide(self.there.value - self.here.value + log_jacobian, stream)
        self.statistics[ENERGY] = -self.here.value
        return 0
