"""Separate Markov chains that move in step, on a target that is close to a standard normal.

A `WideTarget` scores all these walkers for little more than the price of one. No walker's move
depends on another's position.
"""

from collections import namedtuple

import numpy as np

from libc.math cimport INFINITY, NAN, cos, exp, isfinite, log, sin, sqrt
from libc.string cimport memcpy

from psomh._core.axis_mixture cimport AxisMixture
from psomh._core.linalg cimport add_scaled, dot
from psomh._core.normals cimport bulk_normal
from psomh._core.simd cimport WIDE
from psomh._core.stream cimport Stream, gamma, log_uniform, uniform
from psomh._core.wide_target cimport WideTarget

WALKERS = WIDE
Moves = namedtuple("Moves", "jumps proposal steps angle paths", defaults=[1], module=__name__)
"""One iteration: `jumps` from `proposal`, and then `paths` of some `steps` through `angle`."""

cdef enum:
    LOCAL_EVERY = 3  # one jump in this many is local, to leave places that are seldom proposed
    ACCEPTED = 0  # this and the following are the rows of the statistics
    DIVERGING = 1
    PROPOSED_WEIGHT = 2
    HELD_WEIGHT = 3

cdef double DIVERGENCE = 1000  # the rise in energy that NUTS takes for one
# A local jump keeps a share of the position from this to 1, so that some are short enough anywhere.
cdef double LEAST_KEPT = 0.5
cdef double LOCAL_DF = 4  # so few that a local jump is not pulled back from a long tail
cdef double JITTER = 0.25  # of a path's angle, so that none is a period of some coordinate
# This share of the paths take steps this much shorter, which get through narrow parts.
cdef double SHORT_SHARE = 0.1, SHORTENING = 0.3


cdef class Walkers:
    """Moves the WALKERS rows of `points`, in place. It serves one thread."""

    cdef WideTarget target
    cdef Stream stream
    cdef Py_ssize_t dim
    cdef double[:, ::1] points, moved, slopes, momenta
    cdef double[::1] work
    cdef double[WIDE] values, new_values
    cdef double[WIDE] held_densities  # of the proposal at the points, or NaN if they are not known
    cdef double[4][WIDE] statistics

    def __init__(self, WideTarget target not None, points, Stream stream not None):
        if points.shape != (WIDE, target.dim):
            raise ValueError(f"there must be {WIDE} points, with {target.dim} coordinates")
        self.target, self.stream, self.points, self.dim = target, stream, points, target.dim
        self.moved, self.slopes, self.momenta = np.zeros((3, WIDE, self.dim))
        self.work = np.empty(max(target.work_size, target.wide_size) + 1)
        with nogil:
            target.evaluate(&self.points[0, 0], WIDE, self.values, &self.work[0])

    cdef inline bint decide(self, Py_ssize_t k, double log_ratio, double share) noexcept nogil:
        if not (isfinite(self.new_values[k]) and log_uniform(self.stream.bits) < log_ratio):
            return False
        memcpy(&self.points[k, 0], &self.moved[k, 0], self.dim * sizeof(double))
        self.values[k], self.held_densities[k] = self.new_values[k], NAN
        self.statistics[ACCEPTED][k] += share
        return True

    cdef int score_moved(self) except -1 nogil:
        self.stream.poll()
        return self.target.evaluate(&self.moved[0, 0], WIDE, self.new_values, &self.work[0])

    cdef int jump(self, AxisMixture proposal, double share) except -1 nogil:
        """An independence step. Each acceptance counts for `share`."""
        cdef double density, held, weight
        cdef Py_ssize_t k
        for k in range(WIDE):
            proposal.draw(self.stream.bits, &self.moved[k, 0])
        self.score_moved()
        for k in range(WIDE):
            if not isfinite(self.held_densities[k]):
                self.held_densities[k] = proposal.density(&self.points[k, 0])
            density = proposal.density(&self.moved[k, 0])
            weight, held = self.new_values[k] - density, self.values[k] - self.held_densities[k]
            self.statistics[PROPOSED_WEIGHT][k], self.statistics[HELD_WEIGHT][k] = weight, held
            if self.decide(k, weight - held, share):
                self.held_densities[k] = density
        return 0

    cdef int nudge(self, double share) except -1 nogil:
        """A local step that is reversible for a standard t, so it is longer in the tails.

        It draws the t's latent variance given the position, and makes a Crank-Nicolson step there.
        """
        cdef double kept, spread, power = 0.5 * (LOCAL_DF + self.dim)
        cdef double[WIDE] before
        cdef Py_ssize_t j, k
        bulk_normal(self.stream.bits, WIDE * self.dim, &self.moved[0, 0])
        for k in range(WIDE):
            before[k] = LOCAL_DF + dot(self.dim, &self.points[k, 0], &self.points[k, 0])
            kept = LEAST_KEPT + (1 - LEAST_KEPT) * uniform(self.stream.bits)
            spread = sqrt((1 - kept * kept) * 0.5 * before[k] / gamma(self.stream.bits, power))
            for j in range(self.dim):
                self.moved[k, j] = kept * self.points[k, j] + spread * self.moved[k, j]
        self.score_moved()
        for k in range(WIDE):
            spread = (LOCAL_DF + dot(self.dim, &self.moved[k, 0], &self.moved[k, 0])) / before[k]
            self.decide(k, self.new_values[k] - self.values[k] + power * log(spread), share)
        return 0

    cdef inline void rotate(self, Py_ssize_t k, double angle) noexcept nogil:
        """Hamilton's flow under a standard normal."""
        cdef double* z = &self.moved[k, 0]
        cdef double* momentum = &self.momenta[k, 0]
        cdef double cosine = cos(angle), sine = sin(angle), old
        cdef Py_ssize_t j
        for j in range(self.dim):
            old = z[j]
            z[j] = cosine * old + sine * momentum[j]
            momentum[j] = cosine * momentum[j] - sine * old

    cdef inline double kinetic(self, Py_ssize_t k) noexcept nogil:
        return 0.5 * dot(self.dim, &self.momenta[k, 0], &self.momenta[k, 0])

    cdef int travel(self, Py_ssize_t steps, double angle) except -1 nogil:
        """Hamiltonian Monte Carlo, split so that the standard normal's part is an exact rotation.

        Only the target's departure from that normal then limits the step. Kicks come in the middle
        of each step, which halves the error of kicks at its ends, and needs no gradient there.
        """
        cdef double[WIDE] step, energies
        cdef double rise
        cdef Py_ssize_t i, k, dim = self.dim
        memcpy(&self.moved[0, 0], &self.points[0, 0], WIDE * dim * sizeof(double))
        bulk_normal(self.stream.bits, WIDE * dim, &self.momenta[0, 0])
        for k in range(WIDE):
            step[k] = angle / steps * (1 + JITTER * (2 * uniform(self.stream.bits) - 1))
            if uniform(self.stream.bits) < SHORT_SHARE:
                step[k] *= SHORTENING
            energies[k] = self.kinetic(k) - self.values[k]
            self.rotate(k, 0.5 * step[k])
        for i in range(steps):
            self.stream.poll()
            self.target.differentiate_wide(
                &self.moved[0, 0], self.new_values, &self.slopes[0, 0], &self.work[0]
            )
            for k in range(WIDE):
                if not isfinite(self.new_values[k]):  # the reverse path would be rejected too
                    energies[k] = -INFINITY
                add_scaled(dim, 1.0, &self.moved[k, 0], &self.slopes[k, 0])
                add_scaled(dim, step[k], &self.slopes[k, 0], &self.momenta[k, 0])
                self.rotate(k, step[k] if i + 1 < steps else 0.5 * step[k])
        self.score_moved()
        for k in range(WIDE):
            rise = self.kinetic(k) - self.new_values[k] - energies[k]
            self.statistics[DIVERGING][k] += not rise < DIVERGENCE
            self.decide(k, -rise, 0)
            self.statistics[ACCEPTED][k] = exp(min(-rise, 0.0)) if rise < DIVERGENCE else 0
        return 0

    def run(self, moves, Py_ssize_t draws, Py_ssize_t thin=1):
        """The points, shaped (walker, draw, coordinate), and statistics by (walker, iteration).

        A draw is the first of `thin` iterations.
        "accepted" is the last path's chance if there is one, and otherwise the share of the jumps.
        The log weights are those of the last independent proposal, and of the point that it met.
        """
        cdef Py_ssize_t i, j, k, jumps = moves.jumps, steps = moves.steps
        cdef Py_ssize_t paths = moves.paths if steps else 0
        cdef double angle = moves.angle
        cdef AxisMixture proposal = moves.proposal
        if jumps and (proposal is None or proposal.dim != self.dim):
            raise ValueError("jumps need a proposal with the target's coordinates")
        cdef double[:, :, ::1] out = np.empty((WIDE, draws, self.dim))
        cdef double[:, :, ::1] table = np.empty((4, WIDE, draws * thin))
        with nogil:
            for k in range(WIDE):
                self.held_densities[k] = NAN
            for i in range(draws * thin):
                for k in range(WIDE):
                    self.statistics[ACCEPTED][k] = self.statistics[DIVERGING][k] = 0
                for j in range(jumps):
                    if j % LOCAL_EVERY == 1:
                        self.nudge(1.0 / jumps)
                    else:
                        self.jump(proposal, 1.0 / jumps)
                for _ in range(paths):
                    self.travel(steps, angle)
                for k in range(WIDE):
                    if i % thin == 0:
                        memcpy(&out[k, i // thin, 0], &self.points[k, 0], self.dim * sizeof(double))
                    for j in range(4):
                        table[j, k, i] = self.statistics[j][k]
        rows = np.asarray(table)
        stats = {"accepted": rows[ACCEPTED]}
        if jumps:
            stats |= {"log_weight": rows[PROPOSED_WEIGHT], "held_log_weight": rows[HELD_WEIGHT]}
        if steps:
            stats["diverging"] = rows[DIVERGING] > 0
        return np.asarray(out), stats
