"""Any density and link, with censoring, truncation, excess zeros and a modelled dispersion."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log
from libc.string cimport memcpy

from psomh._core.families.row_events import Event

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, GRADIENTS, SMOOTHED, VALUES, Curve, Order, fill
from psomh._core.families.graded_kernel cimport GradedKernel
from psomh._core.families.link_maps cimport LinkMap
from psomh._core.families.row_density cimport (
    AA,
    AB,
    BB,
    VALUE,
    A,
    B,
    C,
    Inputs,
    Jet,
    RowDensity,
    clear,
)
from psomh._core.families.row_events cimport RowEvents, compose
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, Derivatives

cdef double WALL_MARGIN = 0.02  # of the barrier's width; a steeper quadratic would be too narrow
cdef double DECISIVE = 100  # log odds at which the less likely source of a zero is dropped


cdef class CompositeKernel(GradedKernel):
    """A row's likelihood is pi [it may be zero] + (1 - pi) P(observed) / P(allowed).

    The settings are a `CompositeParts`. Its `statistics` name the rows of the kernel's: "n", "y",
    and any of "extra", "may_be_zero", "variance" (known, and added to the square of the scale),
    "observed" and "allowed". Each of the last two is followed by the ends of its `RowEvents`.
    Without "observed" the responses are exact.
    """

    cdef RowDensity density
    cdef LinkMap link
    cdef RowEvents observed, allowed
    cdef const double[::1] extra, may_be_zero, variance
    cdef const double[:, ::1] predictor
    cdef Py_ssize_t dispersion, zero  # predictors, or 0 for none
    cdef bint free_dispersion  # whether it is the first parameter
    cdef bint known_variance, kinked
    cdef bint hurdle  # whether every zero is an excess one
    cdef double lowest, highest, wall_width, wall_weight

    def _prepare(self, parts):
        at = {name: place for place, name in enumerate(parts.statistics)}
        if (len(parts.statistics), len(parts.predictors)) != (len(self.statistics), len(self.base)):
            raise ValueError("the statistics and the predictors must match their names")
        self.density, self.link, self.predictor = parts.density, parts.link, self.base
        self.free_dispersion, self.kinked = parts.free_dispersion, parts.kinked
        self.extra, self.may_be_zero, self.variance = [
            self.statistics[at.get(name, 0)] for name in ("extra", "may_be_zero", "variance")
        ]
        self.observed, self.allowed = [
            RowEvents(*self.statistics[at[name]:at[name] + 3]) if name in at else None
            for name in ("observed", "allowed")
        ]
        self.known_variance = "variance" in at
        self.lowest, self.highest, self.wall_width, self.wall_weight = parts.barrier
        self.hurdle = "observed" in at and (
            self.statistics[at["observed"], np.flatnonzero(self.may_be_zero)] == Event.IMPOSSIBLE
        ).all()
        self.dispersion, self.zero = [
            parts.predictors.index(name) if name in parts.predictors else 0
            for name in ("dispersion", "zero")
        ]

    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        cdef double[TILE] eta, b
        cdef Curve location, scale
        cdef Jet jet
        cdef Inputs rows = Inputs(
            size, order, &self.y[start], &self.extra[start], &eta[0], &b[0],
            not (self.dispersion or self.known_variance),
            parameters[self.free_dispersion] if self.density.has_further else 0,
        )
        self.shifted(0, start, size, shift, eta)
        if self.dispersion:
            self.shifted(self.dispersion, start, size, shift, b)
        else:
            fill(size, parameters[0] if self.free_dispersion else 0, b)
        if self.link is not None:
            self.link.locate(size, eta, &location)
            rows.a = location.value
        if self.known_variance:
            self.add_variance(start, size, b, &scale)
            rows.b = scale.value
        clear(&rows, &jet)
        if self.observed is None:
            self.density.log_density(&rows, &jet)
        else:
            self.observed.add(self.density, start, &rows, 1, &jet)
        if self.allowed is not None:
            self.allowed.add(self.density, start, &rows, -1, &jet)
        if self.link is not None:
            change_variable(&rows, &location, A, AA, &jet)
        if self.known_variance:
            change_variable(&rows, &scale, B, BB, &jet)
        if self.zero:
            self.shifted(self.zero, start, size, shift, eta)
            self.mix_zeros(start, &rows, eta, &jet, out)
        self.weigh(start, &rows, &jet, out)

    cdef void shifted(
        self, Py_ssize_t k, Py_ssize_t start, Py_ssize_t size, const double* shift, double* out
    ) noexcept nogil:
        cdef const double* base = &self.predictor[k, start]
        cdef Py_ssize_t i
        for i in range(size):
            out[i] = base[i] + shift[k * TILE + i]

    cdef void add_variance(
        self, Py_ssize_t start, Py_ssize_t size, const double* b, Curve* out
    ) noexcept nogil:
        """The log of the whole scale, as a function of the log of its unknown part."""
        cdef bint unknown = self.dispersion or self.free_dispersion
        cdef double own = exp(2 * b[0]) if unknown else 0
        cdef Py_ssize_t i
        for i in range(size):
            own = exp(2 * b[i]) if self.dispersion else own
            out.value[i] = own + self.variance[start + i]
            out.slope[i] = own / out.value[i]
            out.bend[i] = 2 * out.slope[i] * (1 - out.slope[i])
        simd.log(size, out.value, out.value)
        for i in range(size):
            out.value[i] *= 0.5

    cdef void mix_zeros(
        self, Py_ssize_t start, const Inputs* rows, const double* log_odds, Jet* jet,
        Derivatives* out,
    ) noexcept nogil:
        """Mix in the excess zeros, and give `out` the derivatives in their log odds."""
        cdef const double* may_be_zero = &self.may_be_zero[start]
        cdef double* value = jet.of[VALUE]
        cdef double[TILE] contrast
        cdef Curve prior, given  # their slopes: the chance of an excess zero; of none, given y
        cdef Py_ssize_t i, n = rows.size, k = self.zero, first = 0, end = n
        logistic_or_constant(n, log_odds, &prior)
        while first < end and not may_be_zero[first]:
            first += 1
        while first < end and not may_be_zero[end - 1]:
            end -= 1
        for i in range(first, end):  # a lower contrast would make slow subnormal numbers
            contrast[i] = value[i] - log_odds[i]
            contrast[i] = -DECISIVE if contrast[i] < -DECISIVE else contrast[i]
        if self.hurdle:
            fill(n, 0, given.value)
        else:
            simd.logistic(
                end - first, contrast + first, given.value + first, given.slope + first,
                given.bend + first,
            )
        for i in range(first, end):
            value[i] = log_odds[i] + given.value[i] if may_be_zero[i] else value[i]
        for i in range(n):
            value[i] -= prior.value[i]
        if rows.order == VALUES:
            return
        for i in range(n):
            out.score[k][i] = -prior.slope[i]
        for i in range(first, end):
            given.slope[i] = given.slope[i] if contrast[i] > -DECISIVE else 0
            given.bend[i] = given.bend[i] if contrast[i] > -DECISIVE else 0
            given.slope[i] = given.slope[i] if may_be_zero[i] else 1
            given.bend[i] = given.bend[i] if may_be_zero[i] else 0
            out.score[k][i] += 1 - given.slope[i]
        if rows.order >= CURVATURES:
            for i in range(n):
                out.curvature[k][k][i], out.curvature[k][0][i] = prior.bend[i], 0
                out.curvature[k][self.dispersion][i] = 0
            for i in range(first, end):
                out.curvature[k][k][i] -= given.bend[i]
                out.curvature[k][self.dispersion][i] = given.bend[i] * jet.of[B][i]
                out.curvature[k][0][i] = given.bend[i] * jet.of[A][i]
        compose(rows.order, first, end, given.slope, given.bend, jet)

    cdef void weigh(
        self, Py_ssize_t start, const Inputs* rows, Jet* jet, Derivatives* out
    ) noexcept nogil:
        """Hand each derivative to its predictor or its parameter, times the row's weight."""
        cdef const double* weight = &self.n[start]
        cdef Py_ssize_t i, j, n = rows.size, k = self.dispersion
        for i in range(n):
            out.value[i] = weight[i] * jet.of[VALUE][i]
            out.value[i] = out.value[i] if fabs(out.value[i]) < INFINITY else -INFINITY
        if rows.order == VALUES:
            return
        scale_into(n, weight, 1, jet.of[A], out.score[0])
        if self.free_dispersion:
            out.slope[0] = simd.dot(n, weight, jet.of[B])
        if self.density.has_further:
            out.slope[self.free_dispersion] = simd.dot(n, weight, jet.of[C])
        if k:
            scale_into(n, weight, 1, jet.of[B], out.score[k])
        if self.zero:
            scale_into(n, weight, 1, out.score[self.zero], out.score[self.zero])
        if rows.order == GRADIENTS:
            return
        scale_into(n, weight, -1, jet.of[AA], out.curvature[0][0])
        if k:
            scale_into(n, weight, -1, jet.of[AB], out.curvature[k][0])
            scale_into(n, weight, -1, jet.of[BB], out.curvature[k][k])
        for j in range(self.zero + 1 if self.zero else 0):
            scale_into(n, weight, 1, out.curvature[self.zero][j], out.curvature[self.zero][j])

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """The diagonal, where it is positive. One row's cross terms are mostly its own noise.

        Near a wall and beyond it, a row's quadratic is the one that is made just inside.
        """
        cdef double[MOST_PREDICTORS * TILE] held
        cdef double eta, step, margin = WALL_MARGIN * self.wall_width
        cdef Py_ssize_t i, j, k, walled = size * (self.wall_weight > 0), moved = 0
        memcpy(held, shift, size * sizeof(double))
        for i in range(walled):
            eta = self.eta[start + i] + shift[i]
            if not self.lowest + margin < eta < self.highest - margin:
                held[i] += min(max(eta, self.lowest + margin), self.highest - margin) - eta
                moved += 1
        if moved or self.kinked:
            for k in range(1, self.predictors):
                memcpy(held + k * TILE, shift + k * TILE, size * sizeof(double))
            self.compute(start, size, held, parameters, SMOOTHED, out)
        for k in range(self.predictors):
            for i in range(size):
                out.curvature[k][k][i] = out.curvature[k][k][i] if out.curvature[k][k][i] > 0 else 0
            for j in range(k):
                fill(size, 0, out.curvature[k][j])
        for i in range(walled):
            eta, step = self.eta[start + i] + held[i], shift[i] - held[i]
            self.repel(eta - self.lowest, 1, i, out)
            self.repel(self.highest - eta, -1, i, out)
            out.value[i] += step * (out.score[0][i] - 0.5 * step * out.curvature[0][0][i])
            out.score[0][i] -= step * out.curvature[0][0][i]
            if not self.lowest < eta + step < self.highest:
                out.value[i] = -INFINITY

    cdef void repel(
        self, double distance, double direction, Py_ssize_t i, Derivatives* out
    ) noexcept nogil:
        """Add a log barrier that fades beyond its width, to keep the approximation off a wall."""
        if not 0 < distance < INFINITY:
            return
        cdef double near = 1 / (1 + (distance / self.wall_width) ** 2)
        cdef double push = self.wall_weight * near / distance
        out.value[i] += self.wall_weight * (log(distance / self.wall_width) + 0.5 * log(near))
        out.score[0][i] += direction * push
        out.curvature[0][0][i] += push * (3 - 2 * near) / distance


cdef void logistic_or_constant(Py_ssize_t n, const double* x, Curve* out) noexcept nogil:
    """A predictor that has only an intercept needs one value."""
    cdef Py_ssize_t same = 1
    while same < n and x[same] == x[0]:
        same += 1
    simd.logistic(1 if same == n else n, x, out.value, out.slope, out.bend)
    if same == n:
        fill(n, out.value[0], out.value)
        fill(n, out.slope[0], out.slope)
        fill(n, out.bend[0], out.bend)


cdef inline void scale_into(
    Py_ssize_t n, const double* weight, double sign, const double* x, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = sign * weight[i] * x[i]


cdef void change_variable(
    const Inputs* rows, const Curve* old, Py_ssize_t first, Py_ssize_t second, Jet* jet
) noexcept nogil:
    """The chain rule, where the parts `first` and `second` are derivatives in `old`."""
    cdef Py_ssize_t i
    for i in range(rows.size * (rows.order >= CURVATURES)):
        jet.of[second][i] *= old.slope[i] * old.slope[i]
        jet.of[second][i] += jet.of[first][i] * old.bend[i]
        jet.of[AB][i] *= old.slope[i]
    for i in range(rows.size * (rows.order >= GRADIENTS)):
        jet.of[first][i] *= old.slope[i]
