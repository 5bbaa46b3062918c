"""Hamiltonian updates of many effects at once, standardised by a Cholesky factor."""

import numpy as np

from libc.math cimport M_PI_2, exp, sin, tan
from libc.string cimport memcpy, memset

from psomh._core cimport simd
from psomh._core.collapsed.sweep cimport SweepState, Update, acceptance_chance
from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, Derivatives
from psomh._core.linalg cimport add_scaled, add_up, cholesky, solve_lower
from psomh._core.normals cimport bulk_normal
from psomh._core.stream cimport Stream, uniform

cdef enum:
    MOST_STEPS = 32  # a factor that needs more is so wrong that longer paths would not repay

# Where the posterior is far stiffer than at the anchor, only short steps are accepted. So this
# share of the paths have steps that are shorter, by a uniform factor.
cdef double SHORT_SHARE = 0.05


cdef class LeapfrogUpdate(Update):
    """Moves `size` coordinates of `design`, from `first` on, within a space of some `dimension`.

    The steps kick by tan(angle / 2) and drift by sin(angle). For a standard normal with any mean,
    that is an exact rotation by `angle[0]`, so only departures from the normal cost acceptance. A
    path is about a quarter turn, which for that normal is an independent draw. The prior of the
    coordinates is that of the matrices from `low` up to `high`. Any further coordinates of the
    design are not in the point: `colour` and `whiten` tie them to those that are.
    """

    cdef DesignMatrix design
    cdef Py_ssize_t first, size, dimension, low, high
    cdef bint exact
    cdef const double[::1] angle

    def __init__(self, DesignMatrix design not None, first, size, dimension, low, high, angle):
        self.design, self.first, self.size, self.dimension = design, first, size, dimension
        self.low, self.high, self.angle = low, high, angle
        self.work_size, self.statistics = 2 * (design.dim + dimension), 1

    cdef bint factorise(self, SweepState state, double* factor) noexcept nogil:
        """Do what depends on theta, in the rest of the work space. False if that fails."""
        return True

    cdef void constrain(self, double* momentum) noexcept nogil:
        """Project onto the directions in which the coordinates may move."""

    cdef void whiten(self, double* gradient, double* force, const double* factor) noexcept nogil:
        """The transpose of `colour`. `gradient` may be destroyed."""

    cdef void colour(
        self, double scale, const double* momentum, double* step, const double* factor
    ) noexcept nogil:
        """The step in the coordinates for `scale` times a standardised one."""

    cdef double differentiate(
        self, SweepState state, const double* shift, const double* step, double* gradient
    ) noexcept nogil:
        """Set the trial's shifts to `shift` plus those of `step`, unless that is NULL.

        Unless `gradient` is NULL, fill it in, and return the log density.
        """
        cdef double[MOST_PREDICTORS * TILE] change
        cdef const double* parameters = state.likelihood.parameters(state.point)
        cdef const double* tile
        cdef double* moved
        cdef Derivatives rows
        cdef double total = 0
        cdef Py_ssize_t i, k, start, size
        if gradient != NULL:
            total = self.prior_gradient(state, gradient)
        for start from 0 <= start < state.rows by TILE:
            size = min(<Py_ssize_t> TILE, state.rows - start)
            tile = shift + start * state.predictors
            if step != NULL:
                self.design.predict(start, size, step, 1, change)
                moved = state.trial_shift + start * state.predictors
                for k from 0 <= k < state.predictors * TILE by TILE:
                    for i in range(k, k + size):
                        moved[i] = tile[i] + change[i]
                tile = moved
            if gradient != NULL:
                state.family.differentiate(start, size, tile, parameters, &rows)
                add_transposed(self.design, start, size, rows.score[0], gradient)
                if step != NULL:
                    memcpy(state.trial_values + start, rows.value, size * sizeof(double))
                total += add_up(size, rows.value)
        return total

    cdef double prior_gradient(self, SweepState state, double* gradient) noexcept nogil:
        """Fill in -Q x for the trial's x, and return -x'Qx / 2."""
        cdef const int* first = &state.prior.first[0]
        cdef const int* second = &state.prior.second[0]
        cdef const double* entries = &state.prior.entries[0]
        cdef const double* x = state.trial
        cdef Py_ssize_t matrix, e, i, j, offset = self.first
        cdef double weight, value
        memset(gradient, 0, self.design.dim * sizeof(double))
        for matrix in range(self.low, self.high):
            weight = state.weights[matrix]
            for e in range(state.prior.entry_starts[matrix], state.prior.entry_starts[matrix + 1]):
                i, j, value = first[e], second[e], weight * entries[e]
                gradient[i - offset] -= value * x[j]
                if i != j:
                    gradient[j - offset] -= value * x[i]
        return 0.5 * simd.dot(self.size, gradient, x + offset)

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef double* gradient = state.work
        cdef double* step = gradient + self.design.dim
        cdef double* momentum = step + self.design.dim
        cdef double* force = momentum + self.dimension
        cdef double* factor = force + self.dimension
        cdef double* trial = state.trial + self.first
        cdef double value = 0, angle = M_PI_2 if self.exact else self.angle[0]
        cdef Py_ssize_t taken, n = self.dimension
        cdef Py_ssize_t steps = <Py_ssize_t> min(M_PI_2 / angle + 0.5, <double> MOST_STEPS)
        if not self.factorise(state, factor):
            state.statistics[0] = 0
            return 0
        if not self.exact and uniform(stream.bits) < SHORT_SHARE:
            angle *= uniform(stream.bits)
        memcpy(trial, state.point + self.first, self.size * sizeof(double))
        bulk_normal(stream.bits, n, momentum)
        self.constrain(momentum)
        cdef double before = self.differentiate(state, state.shift, NULL, gradient)
        before -= 0.5 * simd.dot(n, momentum, momentum)
        self.whiten(gradient, force, factor)
        for taken in range(steps):
            add_scaled(n, tan(angle / 2), force, momentum)
            self.colour(sin(angle), momentum, step, factor)
            add_scaled(self.size, 1.0, step, trial)
            value = self.differentiate(
                state, state.trial_shift if taken else state.shift, step,
                NULL if self.exact else gradient,
            )
            if not self.exact:
                self.whiten(gradient, force, factor)
                add_scaled(n, tan(angle / 2), force, momentum)
            stream.poll()
        value -= 0.5 * simd.dot(n, momentum, momentum)
        state.statistics[0] = 1 if self.exact else acceptance_chance(value - before)
        if uniform(stream.bits) < state.statistics[0]:
            memcpy(state.point + self.first, trial, self.size * sizeof(double))
            state.keep_trial_rows(not self.exact)
        return 0


cdef void add_transposed(
    DesignMatrix design, Py_ssize_t start, Py_ssize_t size, const double* scores, double* out
) noexcept nogil:
    """As the design's own method, but slot by slot, which is quicker when rows are interleaved."""
    cdef Py_ssize_t i, j, k, slot
    cdef const int* index
    cdef const double* value
    cdef const double* score
    for k in range(design.predictors):
        for j in range(design.first_column[k], design.first_column[k + 1]):
            out[j] += simd.dot(size, &design.dense_view[j, start], scores + k * TILE)
    for slot in range(design.slots):
        index, score = &design.index_view[slot, start], scores + design.predictor_of[slot] * TILE
        if slot < design.plain:
            for i in range(size):
                out[index[i]] += score[i]
        else:
            value = &design.value_view[slot - design.plain, start]
            for i in range(size):
                out[index[i]] += value[i] * score[i]


cdef class SubspaceUpdate(LeapfrogUpdate):
    """Moves all the effects along a few fixed directions, with their precision factorised anew.

    Each coordinate of the design has one of the `places`, which those that move alike share.
    Direction j is `entries[ends[j]:ends[j + 1]]` in the places from `starts[j]` on, and zero
    elsewhere. Along them, the rows have the curvature `grams[0]`, and the prior's matrices are the
    rest of `grams`. If that is `exact`, as it is for a quadratic family, this is a Gibbs draw.
    """

    cdef Py_ssize_t place_count
    cdef const int[::1] places
    cdef const Py_ssize_t[::1] starts, ends
    cdef const double[::1] entries
    cdef const double[:, :, ::1] grams

    def __init__(self, design, size, places, starts, ends, entries, grams, exact, angle):
        super().__init__(design, 0, size, len(starts), 0, len(grams) - 1, angle)
        self.places, self.place_count = places, places.max() + 1
        self.starts, self.ends, self.entries = starts, ends, entries
        self.grams, self.exact = grams, exact
        self.work_size += self.dimension * (self.dimension + 1) + self.place_count

    cdef bint factorise(self, SweepState state, double* factor) noexcept nogil:
        cdef Py_ssize_t m, numbers = self.dimension * self.dimension
        memset(factor, 0, numbers * sizeof(double))
        add_scaled(numbers, state.noise_scale(), &self.grams[0, 0, 0], factor)
        for m in range(self.high):
            add_scaled(numbers, state.weights[m], &self.grams[m + 1, 0, 0], factor)
        return cholesky(self.dimension, factor)

    cdef void whiten(self, double* gradient, double* force, const double* factor) noexcept nogil:
        cdef double* by_place = <double*> factor + self.dimension * (self.dimension + 1)
        cdef Py_ssize_t j
        memset(by_place, 0, self.place_count * sizeof(double))
        for j in range(self.design.dim):
            by_place[self.places[j]] += gradient[j]
        for j in range(self.dimension):
            force[j] = simd.dot(
                self.ends[j + 1] - self.ends[j], &self.entries[self.ends[j]],
                by_place + self.starts[j],
            )
        solve_lower(False, self.dimension, factor, force)

    cdef void colour(
        self, double scale, const double* momentum, double* step, const double* factor
    ) noexcept nogil:
        cdef double* lengths = <double*> factor + self.dimension * self.dimension
        cdef double* by_place = lengths + self.dimension
        cdef Py_ssize_t j
        memcpy(lengths, momentum, self.dimension * sizeof(double))
        solve_lower(True, self.dimension, factor, lengths)
        memset(by_place, 0, self.place_count * sizeof(double))
        for j in range(self.dimension):
            add_scaled(
                self.ends[j + 1] - self.ends[j], scale * lengths[j], &self.entries[self.ends[j]],
                by_place + self.starts[j],
            )
        for j in range(self.design.dim):
            step[j] = by_place[self.places[j]]


cdef class FieldUpdate(LeapfrogUpdate):
    """Moves one term's effects, standardised by a fixed sparse factor L.

    L is a unit triangle times the diagonal 1 / `scales`. The triangle's other `entries` are at
    `rows` and `columns`, in an order in which forward substitution may use them. The standardised
    steps are orthogonal to some unit vectors that do not overlap: vector j has the `normals` from
    `ends[j]` up to `ends[j + 1]`, at those `members`. As theta leaves its `origin`, all the
    steps grow by the exponential of `rates` times the change.
    """

    cdef const int[::1] rows, columns, members
    cdef const double[::1] entries, scales, normals, origin, rates
    cdef const Py_ssize_t[::1] ends

    def __init__(
        self, design, first, low, high, rows, columns, entries, scales, ends, members, normals,
        origin, rates, angle,
    ):
        super().__init__(design, first, design.dim, design.dim, low, high, angle)
        self.rows, self.columns, self.entries, self.scales = rows, columns, entries, scales
        self.ends, self.members, self.normals = ends, members, normals
        self.origin, self.rates = origin, rates
        self.work_size += 1

    cdef bint factorise(self, SweepState state, double* factor) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t j
        for j in range(self.rates.shape[0]):
            total += self.rates[j] * (state.point[state.latent + j] - self.origin[j])
        factor[0] = exp(total)
        return True

    cdef void constrain(self, double* momentum) noexcept nogil:
        cdef Py_ssize_t j, e
        cdef double total
        for j in range(self.ends.shape[0] - 1):
            total = 0
            for e in range(self.ends[j], self.ends[j + 1]):
                total += self.normals[e] * momentum[self.members[e]]
            for e in range(self.ends[j], self.ends[j + 1]):
                momentum[self.members[e]] -= total * self.normals[e]

    cdef void whiten(self, double* gradient, double* force, const double* factor) noexcept nogil:
        cdef Py_ssize_t e
        for e in range(self.entries.shape[0]):
            gradient[self.rows[e]] -= self.entries[e] * gradient[self.columns[e]]
        for e in range(self.size):
            force[e] = factor[0] * self.scales[e] * gradient[e]
        self.constrain(force)

    cdef void colour(
        self, double scale, const double* momentum, double* step, const double* factor
    ) noexcept nogil:
        cdef Py_ssize_t e
        for e in range(self.size):
            step[e] = scale * factor[0] * self.scales[e] * momentum[e]
        for e in range(self.entries.shape[0] - 1, -1, -1):
            step[self.columns[e]] -= self.entries[e] * step[self.rows[e]]


def earliest_turns(const int[::1] rows, const int[::1] columns, Py_ssize_t size):
    """For entries in order, the first turn at which the earlier ones of their coordinates are done.

    Entries of one turn share no coordinate, so a processor can work on several of them at once.
    """
    cdef Py_ssize_t[::1] last = np.zeros(size, np.intp), turns = np.empty(rows.shape[0], np.intp)
    cdef Py_ssize_t e
    for e in range(rows.shape[0]):
        turns[e] = last[rows[e]] = last[columns[e]] = max(last[rows[e]], last[columns[e]]) + 1
    return np.asarray(turns)
