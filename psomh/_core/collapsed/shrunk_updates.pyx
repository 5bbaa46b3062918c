"""Updates of coefficients under scale mixtures: one at a time, in pairs, and as a block."""

import numpy as np

from libc.math cimport INFINITY, M_PI_2, NAN, exp, log, sin, sqrt, tan
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.collapsed.shrunk_columns cimport JointStep, ShrunkColumns, add_column
from psomh._core.collapsed.sweep cimport SweepState, Update, acceptance_chance
from psomh._core.linalg cimport add_scaled, cholesky, solve_lower
from psomh._core.stream cimport Stream, below, fill_normal, log_uniform, normal, uniform

cdef enum:
    BATCH = 16  # tiny coefficients, which together move the rows by less than a standard error
    ALWAYS_IN_BLOCK = 32  # a block of this many coefficients costs little more than a few would
    LARGEST_BLOCK = 256  # its factor then costs as much as a scan of some thousands
    MOST_STEPS = 16  # the scan moves the coefficients too, so longer paths would not repay

# A new scale is drawn from two half-Cauchys: one like its prior, and with this chance one at so
# many of the coefficient's standard errors, which lets it leave zero however small that prior is.
cdef double WIDE_SHARE = 0.3, WIDE_ERRORS = 3
# Squared scales over squared standard errors. Below the first, the data hardly notice a
# coefficient. Below the second, the others hardly hold it back. Below the third, the scan alone
# soon hands its work to another.
cdef double TINY = 0.1, IN_BLOCK = 0.25, WORTH_SWAPPING = 4
cdef double UNLIKE = 4  # two scales nearer than this factor can trade places within a block
# As in `LeapfrogUpdate`, this share of the paths have shorter steps, for the stiffest places.
cdef double SHORT_SHARE = 0.1


cdef inline double log_marginal(double prior, double data, double linear) noexcept nogil:
    """The log of the mean of exp(linear b - data b^2 / 2), for b with the precision `prior`."""
    return 0.5 * (log(prior / (prior + data)) + linear * linear / (prior + data))


cdef inline double scale_proposal(double scale, double usual, double wide) noexcept nogil:
    """The density of a proposed scale's logarithm, up to a factor."""
    cdef double square = scale * scale
    return scale * (
        (1 - WIDE_SHARE) * usual / (usual * usual + square)
        + WIDE_SHARE * wide / (wide * wide + square)
    )


cdef class ScanUpdate(Update):
    """Each local scale in turn, with its coefficient integrated out, and then the coefficient.

    The integral is under a quadratic with the exact slope. For a quadratic family that is all.
    Otherwise a proposal that passes is tested again on the rows, which is delayed acceptance.
    A move from one tiny scale to another is left to `TinyUpdate`.

    While `climbing[0]` is set, any rise in the likelihood passes that second test. That is no valid
    chain, but it leaves a poor start, from which exact proposals would seldom be accepted.
    """

    cdef ShrunkColumns term
    cdef const double[::1] climbing
    cdef bint level  # whether all rows have the same curvature

    def __init__(self, ShrunkColumns term not None, climbing):
        self.term, self.climbing, self.statistics = term, climbing, 1
        self.work_size = term.move_size + 2 * term.rows
        self.level = np.ptp(term.curvature) == 0

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef JointStep move
        cdef double* score = self.term.place_move(&move, state.work)
        cdef double* other = score + self.term.rows
        cdef double* b = self.term.coefficients(state)
        cdef double* scales = self.term.scales(state)
        cdef double* shared = self.term.shared(state)
        cdef const double* curvature = &self.term.curvature[0]
        cdef const double* column
        cdef Py_ssize_t i, j, turn, rows = self.term.rows, size = self.term.size
        cdef Py_ssize_t start = below(stream.bits, size)
        cdef double global_scale = exp(shared[0]), slab = exp(-2 * shared[1])
        cdef double noise = state.noise_scale(), value = self.term.try_rows(state, NULL, 0, score)
        cdef double data, linear, usual, wide, scale, old, new, odds, ratio, drawn, step, total
        cdef double gain, back, to_new, to_old
        if state.quadratic:
            memcpy(other, score, rows * sizeof(double))
        for turn in range(size):
            j = start + turn - size * (start + turn >= size)
            data = self.term.information(j, noise)
            usual = global_scale if j < self.term.pooled else 1
            wide = WIDE_ERRORS / sqrt(data) if data > 0 else usual
            scale = wide if uniform(stream.bits) < WIDE_SHARE else usual
            scale *= tan(M_PI_2 * uniform(stream.bits))
            if max(scale, scales[j]) ** 2 * data < TINY:
                continue
            column, move.effects = &self.term.columns[j, 0], <double*> &self.term.followers[j, 0]
            self.term.weigh(state, &move)
            data = noise * self.term.precisions[j] + move.bend
            linear = simd.dot(rows, column, score) + move.slope + data * b[j]
            old = 1 / (scales[j] * scales[j]) + slab * (j < self.term.pooled)
            new = 1 / (scale * scale) + slab * (j < self.term.pooled)
            odds = (
                self.term.local_prior(j, scale, usual) - self.term.local_prior(j, scales[j], usual)
                + log(scale_proposal(scales[j], usual, wide) / scale_proposal(scale, usual, wide))
            )
            to_new = log_marginal(new, data, linear)
            ratio = odds + to_new - log_marginal(old, data, linear)
            if not (ratio >= 0 or log_uniform(stream.bits) < ratio):
                if not state.quadratic or data < TINY * old:
                    continue
                scale, new = scales[j], old
            drawn = (linear + sqrt(new + data) * normal(stream.bits)) / (new + data)
            step = drawn - b[j]
            if state.quadratic:
                if self.level:
                    add_column(rows, -step * noise * curvature[0], column, score)
                for i in range(0 if self.level else rows):
                    score[i] -= step * noise * curvature[i] * column[i]
                add_column(self.term.latent, step, move.effects, state.point)
                b[j], scales[j] = drawn, scale
                continue
            total = self.term.try_rows(state, column, step, other)
            gain = total - value + step * (move.slope - 0.5 * step * move.bend)
            back = simd.dot(rows, column, other) + move.slope - step * move.bend + data * drawn
            to_old = log_marginal(old, data, back)
            # The exact ratio, times the first test's chance on the way back over its chance here.
            ratio = (
                gain + odds + b[j] * (back - 0.5 * data * b[j]) - to_old
                - drawn * (linear - 0.5 * data * drawn) + to_new
                + min(to_old - log_marginal(new, data, back) - odds, 0.0) - min(ratio, 0.0)
            )
            if ratio >= 0 or log_uniform(stream.bits) < ratio or (self.climbing[0] and gain > 0):
                self.term.keep(state, &move, step)
                b[j], scales[j], value, score, other = drawn, scale, total, other, score
            stream.poll()
        if state.quadratic:
            for i in range(rows):
                state.shift[i] += (other[i] - score[i]) / (noise * curvature[i])
            state.has_values = False
        return 0


cdef class TinyUpdate(Update):
    """Renews the coefficients whose scales are tiny, from their prior given that they stay so.

    The rows hardly notice, so they are read only once for each batch.
    """

    cdef ShrunkColumns term

    def __init__(self, ShrunkColumns term not None):
        self.term, self.work_size, self.statistics = term, term.move_size, 1

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef JointStep move
        cdef double* b = self.term.coefficients(state)
        cdef double* scales = self.term.scales(state)
        cdef double* shared = self.term.shared(state)
        cdef double global_scale = exp(shared[0]), slab = exp(-2 * shared[1])
        cdef double data, usual, scale, total, odds, value = NAN, noise = state.noise_scale()
        cdef Py_ssize_t[BATCH] members
        cdef double[BATCH] drawn, drawn_scales
        cdef Py_ssize_t a, count, tried, j = -1, pooled = self.term.pooled
        self.term.place_move(&move, state.work)
        while j + 1 < self.term.size:
            count = tried = 0
            while tried < BATCH and j + 1 < self.term.size:
                j += 1
                data, usual = self.term.information(j, noise), global_scale if j < pooled else 1
                if not scales[j] ** 2 * data < TINY:
                    continue
                scale, tried = usual * tan(M_PI_2 * uniform(stream.bits)), tried + 1
                if not 0 < scale or not scale * scale * data < TINY:
                    continue
                if j >= pooled or self.term.dfs[j] != 1:  # the proposal is not the prior
                    odds = self.odds(j, scale, usual) - self.odds(j, scales[j], usual)
                    scale = scale if log_uniform(stream.bits) < odds else scales[j]
                members[count], drawn_scales[count] = j, scale
                scale /= sqrt(1 + scale * scale * slab * (j < pooled))
                drawn[count] = scale * normal(stream.bits)
                count += 1
            if not count:
                continue
            if value != value:
                value = self.term.try_rows(state, NULL, 0, NULL)
            self.term.clear(&move)
            for a in range(count):
                self.term.add(&move, members[a], drawn[a] - b[members[a]])
            self.term.weigh(state, &move)
            total = self.term.try_rows(state, move.rows, 1, NULL)
            if log_uniform(stream.bits) < total - value + move.slope - 0.5 * move.bend:
                self.term.keep(state, &move, 1)
                value = total
                for a in range(count):
                    b[members[a]], scales[members[a]] = drawn[a], drawn_scales[a]
        return 0

    cdef inline double odds(self, Py_ssize_t j, double scale, double usual) noexcept nogil:
        """The log of a scale's prior over its half-Cauchy proposal."""
        return self.term.local_prior(j, scale, usual) + log(usual / scale + scale / usual)


cdef class SwapUpdate(Update):
    """Offers to exchange a coefficient and its scale with those of a like column.

    A sparse prior gives the posterior a mode for each column that could do the same work. Column j
    has the `partners` from `ends[j]` up to `ends[j + 1]`, which have the same prior as it has, and
    `signs` that are those of their correlations with it.
    """

    cdef ShrunkColumns term
    cdef const Py_ssize_t[::1] ends, partners
    cdef const double[::1] signs

    def __init__(self, ShrunkColumns term not None, ends, partners, signs):
        self.term, self.ends, self.partners, self.signs = term, ends, partners, signs
        self.work_size, self.statistics = term.move_size, 1

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef JointStep move
        cdef double* b = self.term.coefficients(state)
        cdef double* scales = self.term.scales(state)
        cdef double sign, data, total, value = self.term.try_rows(state, NULL, 0, NULL)
        cdef double larger, noise = state.noise_scale()
        cdef Py_ssize_t j, k, pair
        self.term.place_move(&move, state.work)
        for j in range(self.term.size):
            if self.ends[j] == self.ends[j + 1]:
                continue
            pair = self.ends[j] + below(stream.bits, self.ends[j + 1] - self.ends[j])
            k, sign = self.partners[pair], self.signs[pair]
            larger, data = max(scales[j], scales[k]), self.term.information(j, noise)
            if larger**2 * data < WORTH_SWAPPING or larger < UNLIKE * min(scales[j], scales[k]):
                continue  # as it would after a swap
            self.term.clear(&move)
            self.term.add(&move, j, sign * b[k] - b[j])
            self.term.add(&move, k, sign * b[j] - b[k])
            self.term.weigh(state, &move)
            total = self.term.try_rows(state, move.rows, 1, NULL)
            if log_uniform(stream.bits) < total - value + move.slope - 0.5 * move.bend:
                self.term.keep(state, &move, 1)
                b[j], b[k], value = sign * b[k], sign * b[j], total
                scales[j], scales[k] = scales[k], scales[j]
        return 0


cdef struct Block:
    Py_ssize_t size
    Py_ssize_t* members
    double* factor  # of the members' precision
    double* bends  # the lower triangle of the precision that the prior of their followers gives
    double* slopes  # of that log prior, before the move
    double* priors  # the members' own prior precisions
    double* moved  # how far they have gone
    double* score


cdef class BlockUpdate(Update):
    """The coefficients whose scales are large, together, along a path as in `LeapfrogUpdate`.

    They are chosen by their scales, which it holds, so the choice needs no correction. `gram` is
    the rows' curvature in all the coefficients, or is empty if that would be too large.
    """

    cdef ShrunkColumns term
    cdef const double[:, ::1] gram
    cdef const double[::1] angle
    cdef Py_ssize_t most

    def __init__(self, ShrunkColumns term not None, gram, angle):
        self.term, self.gram, self.angle, self.statistics = term, gram, angle, 1
        self.most = min(term.size, <Py_ssize_t> LARGEST_BLOCK)
        self.work_size = term.move_size + term.rows + term.size + self.most * (2 * self.most + 6)

    cdef void begin(self, SweepState state) noexcept nogil:
        self.term.add_shift(state)

    cdef void choose(self, SweepState state, Block* block, bitgen_t* bits) noexcept nogil:
        cdef const double* scales = self.term.scales(state)
        cdef double noise = state.noise_scale()
        cdef double least = IN_BLOCK if self.term.size > ALWAYS_IN_BLOCK else -INFINITY
        cdef Py_ssize_t j
        block.size = 0
        for j in range(self.term.size):
            block.members[block.size] = j
            block.size += scales[j] * scales[j] * self.term.information(j, noise) > least
        while block.size > self.most:
            block.size -= 1
            block.members[below(bits, block.size + 1)] = block.members[block.size]

    cdef bint factorise(self, SweepState state, Block* block, JointStep* move) noexcept nogil:
        cdef double entry, noise = state.noise_scale(), slab = exp(-2 * self.term.shared(state)[1])
        cdef Py_ssize_t a, c, i, j, k, n = block.size
        cdef JointStep own = move[0]
        for a in range(n):
            j = block.members[a]
            own.effects = <double*> &self.term.followers[j, 0]
            self.term.weigh(state, &own)
            block.slopes[a] = own.slope
            block.priors[a] = 1 / self.term.scales(state)[j] ** 2 + slab * (j < self.term.pooled)
            for i in range(0 if self.gram.shape[0] else self.term.rows):
                own.rows[i] = self.term.curvature[i] * self.term.columns[j, i]
            for c in range(a + 1):
                k = block.members[c]
                if self.gram.shape[0]:
                    entry = self.gram[j, k]
                else:
                    entry = simd.dot(self.term.rows, own.rows, &self.term.columns[k, 0])
                block.bends[a * n + c] = -simd.dot(
                    self.term.latent, own.pull, &self.term.followers[k, 0]
                )
                block.factor[a * n + c] = noise * entry + block.bends[a * n + c]
            block.factor[a * n + a] += block.priors[a]
        return cholesky(n, block.factor)

    cdef double standardised_force(
        self, SweepState state, Block* block, double* force
    ) noexcept nogil:
        """From the rows' scores. Returns the log prior of the members and of their followers."""
        cdef const double* b = self.term.coefficients(state)
        cdef const double* bends
        cdef double value, before, total = 0
        cdef Py_ssize_t a, j, n = block.size
        for a in range(n):
            j, bends = block.members[a], block.bends + a * n
            value, before = b[j] + block.moved[a], simd.dot(a, bends, block.moved)
            force[a] = simd.dot(self.term.rows, &self.term.columns[j, 0], block.score)
            force[a] += block.slopes[a] - before - bends[a] * block.moved[a]
            force[a] -= block.priors[a] * value
            add_scaled(a, -block.moved[a], bends, force)
            total += block.moved[a] * (block.slopes[a] - before - 0.5 * bends[a] * block.moved[a])
            total -= 0.5 * block.priors[a] * value * value
        solve_lower(False, n, block.factor, force)
        return total

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef JointStep move
        cdef Block block
        block.score = self.term.place_move(&move, state.work)
        block.members = <Py_ssize_t*> (block.score + self.term.rows)
        block.factor = block.score + self.term.rows + self.term.size
        block.bends = block.factor + self.most * self.most
        block.slopes = block.bends + self.most * self.most
        block.priors, block.moved = block.slopes + self.most, block.slopes + 2 * self.most
        cdef double* momentum = block.moved + self.most
        cdef double* force = momentum + self.most
        cdef double* step = force + self.most
        cdef double value = 0, angle = M_PI_2 if state.quadratic else self.angle[0]
        cdef Py_ssize_t a, n, steps = <Py_ssize_t> min(M_PI_2 / angle + 0.5, <double> MOST_STEPS)
        self.choose(state, &block, stream.bits)
        n, state.statistics[0] = block.size, not block.size
        if not n or not self.factorise(state, &block, &move):
            return 0
        if not state.quadratic and uniform(stream.bits) < SHORT_SHARE:
            angle *= uniform(stream.bits)
        memset(block.moved, 0, n * sizeof(double))
        fill_normal(stream.bits, n, momentum)
        self.term.clear(&move)
        cdef double before = self.term.try_rows(state, NULL, 0, block.score)
        before += self.standardised_force(state, &block, force)
        before -= 0.5 * simd.dot(n, momentum, momentum)
        for _ in range(steps):
            add_scaled(n, tan(angle / 2), force, momentum)
            memcpy(step, momentum, n * sizeof(double))
            solve_lower(True, n, block.factor, step)
            add_scaled(n, sin(angle), step, block.moved)
            for a in range(n):
                self.term.add(&move, block.members[a], sin(angle) * step[a])
            value = self.term.try_rows(state, move.rows, 1, block.score)
            if not state.quadratic:
                value += self.standardised_force(state, &block, force)
                add_scaled(n, tan(angle / 2), force, momentum)
            stream.poll()
        value -= 0.5 * simd.dot(n, momentum, momentum)
        state.statistics[0] = 1 if state.quadratic else acceptance_chance(value - before)
        if uniform(stream.bits) < state.statistics[0]:
            self.term.keep(state, &move, 1)
            for a in range(n):
                self.term.coefficients(state)[block.members[a]] += block.moved[a]
        return 0
