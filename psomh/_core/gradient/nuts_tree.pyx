"""The No-U-Turn sampler, with multinomial sampling (Betancourt, 2017)."""

from libc.math cimport exp
from libc.string cimport memcpy

from psomh._core.gradient.trajectories cimport DIVERGING, ENERGY, STEPS, Phase, TrajectoryMove
from psomh._core.linalg cimport add_scaled
from psomh._core.moves.chain cimport Chain
from psomh._core.simd cimport dot
from psomh._core.stream cimport Stream, fill_normal, uniform

cdef double DIVERGENCE = 1000  # Hoffman and Gelman's limit on the rise in energy along a path

cdef enum:  # rows of `vectors`; each depth then has the three of a `Seam`
    BACKWARD = 6
    FORWARD = 9
    TOTAL = 12
    SCRATCH = 13
    SEAMS = 14


cdef struct Seam:  # what is needed to join a later stretch of trajectory to an earlier one
    double* before  # the last momentum of the earlier
    double* after  # the first momentum of the later
    double* total  # the sum of the later's momenta


cdef class Nuts(TrajectoryMove):
    """`here` is the draw from the tree so far, and `there` the draw from the half being built.

    `divergences[0]` counts the trajectories that diverge.
    """

    cdef public double worst_error  # the largest rise in energy since it was last set
    cdef public int depth_cap  # a lower limit than `max_depth`, which warm-up may set for a while
    cdef readonly object divergences
    cdef double[::1] diverged
    cdef readonly int max_depth
    cdef double first_energy, reference, old_weight, new_weight, drawn_energy

    def __init__(self, scale, step_size, int max_depth, divergences):
        super().__init__(scale, step_size, SEAMS + 3 * max_depth)
        self.max_depth, self.diverged, self.divergences = max_depth, divergences, divergences
        self.depth_cap = max_depth

    def named_statistics(self, table):
        return {"diverging": table[:, DIVERGING] > 0} | super().named_statistics(table)

    cdef int transition(self, Chain chain, Stream stream) except -1 nogil:
        cdef Phase[2] ends
        cdef double* total = &self.vectors[TOTAL, 0]
        cdef Seam seam = self.seam(0)
        cdef double step
        cdef int depth, side
        fill_normal(stream.bits, self.dim, self.here.momentum)
        ends[0], ends[1] = self.phase(BACKWARD), self.phase(FORWARD)
        self.copy(&self.here, &ends[0], 3)
        self.copy(&self.here, &ends[1], 3)
        self.assign(self.here.momentum, total)
        self.first_energy = self.reference = self.statistics[ENERGY] = self.energy(&self.here)
        self.old_weight = 1
        for depth in range(min(self.max_depth, self.depth_cap)):
            side = uniform(stream.bits) < 0.5
            self.new_weight = 0
            self.assign(ends[side].momentum, seam.before)
            step = self.epsilon[0] if side else -self.epsilon[0]
            if not self.grow(depth, &ends[side], step, seam.after, seam.total, chain, stream):
                break
            if uniform(stream.bits) * self.old_weight < self.new_weight:  # favours the new half
                self.copy(&self.there, &self.here, 2)
                self.statistics[ENERGY] = self.drawn_energy
            self.old_weight += self.new_weight
            if not self.join(ends[1 - side].momentum, total, &seam, ends[side].momentum, depth):
                break
        self.acceptance /= self.statistics[STEPS]
        return 0

    cdef int grow(
        self, int depth, Phase* end, double step, double* first, double* total, Chain chain,
        Stream stream,
    ) except -1 nogil:
        """Take 2^depth steps, noting the first momentum and the sum. 0 if they turn or diverge."""
        if depth == 0:
            self.leapfrog(end, step, chain, stream)
            self.assign(end.momentum, first)
            self.assign(end.momentum, total)
            return self.weigh(end, stream)
        cdef Seam seam = self.seam(depth)
        if not self.grow(depth - 1, end, step, first, total, chain, stream):
            return 0
        if depth > 1:
            self.assign(end.momentum, seam.before)
        if not self.grow(depth - 1, end, step, seam.after, seam.total, chain, stream):
            return 0
        return self.join(first, total, &seam, end.momentum, depth - 1)

    cdef bint weigh(self, const Phase* at, Stream stream) noexcept nogil:
        """Offer a point to the draw from the new half. False if it diverged."""
        cdef double shrink, weight, energy = self.energy(at)
        self.statistics[STEPS] += 1
        self.worst_error = max(self.worst_error, energy - self.first_energy)
        if not energy - self.first_energy < DIVERGENCE:
            self.statistics[DIVERGING] = True
            self.diverged[0] += 1
            return False
        self.acceptance += exp(min(self.first_energy - energy, 0))
        if energy < self.reference:  # weights are relative to the lowest energy, so none overflows
            shrink = exp(energy - self.reference)
            self.old_weight *= shrink
            self.new_weight *= shrink
            self.reference = energy
        weight = exp(self.reference - energy)
        self.new_weight += weight
        if uniform(stream.bits) * self.new_weight < weight:
            self.copy(at, &self.there, 2)
            self.drawn_energy = energy
        return True

    cdef bint join(
        self, const double* first, double* total, const Seam* seam, const double* last, int depth
    ) noexcept nogil:
        """Add the later stretch to `total`. False if the whole turns back, or either stretch does
        when one point of the other is added: a turn can hide where they meet."""
        if depth and not (
            self.onward(first, seam.after, self.added(total, seam.after))
            and self.onward(seam.before, last, self.added(seam.total, seam.before))
        ):
            return False
        add_scaled(self.dim, 1.0, seam.total, total)
        return self.onward(first, last, total)

    cdef inline bint onward(
        self, const double* first, const double* last, const double* total
    ) noexcept nogil:
        return dot(self.dim, first, total) > 0 and dot(self.dim, last, total) > 0

    cdef inline const double* added(self, const double* a, const double* b) noexcept nogil:
        cdef double* out = &self.vectors[SCRATCH, 0]
        cdef Py_ssize_t j
        for j in range(self.dim):
            out[j] = a[j] + b[j]
        return out

    cdef inline void assign(self, const double* source, double* copy) noexcept nogil:
        memcpy(copy, source, self.dim * sizeof(double))

    cdef inline Seam seam(self, int depth) noexcept nogil:
        cdef double* rows = &self.vectors[SEAMS + 3 * depth, 0]
        return Seam(rows, rows + self.dim, rows + 2 * self.dim)
