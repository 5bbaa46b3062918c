"""The update of a term with independent levels: its theta with them integrated out, then them."""

import numpy as np

from libc.math cimport exp, isfinite, log, sqrt
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.collapsed cimport level_normals
from psomh._core.collapsed.level_normals cimport LevelNormals
from psomh._core.collapsed.sweep cimport SweepState, Update, acceptance_chance
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE
from psomh._core.latent.precisions cimport Precision
from psomh._core.linalg cimport add_scaled, add_up, dot
from psomh._core.moves.chain cimport PickledByArguments
from psomh._core.normals cimport bulk_normal
from psomh._core.stream cimport Stream, gamma, log_uniform, uniform

# A level whose likelihood is flatter than its quadratic would stick in that tail of a normal. So
# proposals keep a t, with these degrees of freedom for each effect: nine in ten suit a normal too.
cdef double DF_PER_EFFECT = 8


cdef struct Work:
    LevelNormals normals
    double rest  # the rows' total value if the term's effects were zero
    double* slopes  # of the rows' quadratics, in each effect
    double* z
    double* proposal
    double* step  # from the effects to the proposal
    double* taken  # the step that went with theta's, which the point and the shifts do not show yet
    double* midway  # the slopes halfway between those two steps
    double* log_ratios  # by level
    double* weights
    double* zeros
    double* follower_precision


cdef class LevelTerm(PickledByArguments):
    """Where a term is in the prior, and the `blocks` that each of its matrices has for a level."""

    cdef Py_ssize_t index, first, width, matrices
    cdef const double[:, :, ::1] blocks

    def __init__(self, index, first, blocks):
        self.index, self.first, self.blocks = index, first, blocks
        self.matrices, self.width = blocks.shape[:2]

    cdef void level_precision(self, const double* weights, double* out) noexcept nogil:
        cdef Py_ssize_t m, numbers = self.width * self.width
        memset(out, 0, numbers * sizeof(double))
        for m in range(self.matrices):
            add_scaled(numbers, weights[m], &self.blocks[m, 0, 0], out)


cdef class Followers(PickledByArguments):
    """Some `levels` of a finer `term`, each with all its rows in one level of the leading term.

    When that `leader` takes a step, the follower takes its `response` times the step, which undoes
    most of the change in those rows. `grams` are the term's matrices along these moves, for each
    kind of leading level.
    """

    cdef LevelTerm term
    cdef const int[::1] levels, leader
    cdef const double[:, :, ::1] response
    cdef const double[:, :, :, ::1] grams

    def __init__(self, LevelTerm term not None, levels, leader, response, grams):
        self.term, self.levels, self.leader = term, levels, leader
        self.response, self.grams = response, grams

    cdef void add_prior(self, SweepState state, Work* work) noexcept nogil:
        """Add their prior to the leaders' curvatures, and its slope to the linear terms."""
        cdef Py_ssize_t i, own = self.term.width, width = work.normals.width
        cdef const double* weights = state.weights + state.prior.matrix_starts[self.term.index]
        for i in range(self.term.matrices):
            add_scaled(
                work.normals.kinds * width * width, weights[i], &self.grams[i, 0, 0, 0],
                work.normals.curvatures,
            )
        self.term.level_precision(weights, work.follower_precision)
        if own == width == 1:  # literal widths let the compiler unroll the usual cases
            add_pulls(self, 1, 1, state.point, work)
        elif own == width == 2:
            add_pulls(self, 2, 2, state.point, work)
        else:
            add_pulls(self, own, width, state.point, work)

    cdef void follow(self, double* point, const double* step, Py_ssize_t width) noexcept nogil:
        if self.term.width == width == 1:
            add_responses(self, 1, 1, point, step)
        elif self.term.width == width == 2:
            add_responses(self, 2, 2, point, step)
        else:
            add_responses(self, self.term.width, width, point, step)


cdef inline void add_pulls(
    Followers followers, Py_ssize_t own, Py_ssize_t width, const double* point, Work* work
) noexcept nogil:
    cdef const double* response = &followers.response[0, 0, 0]
    cdef const double* effects
    cdef double* linear
    cdef double pull
    cdef Py_ssize_t f, i
    for f in range(followers.levels.shape[0]):
        effects = point + followers.term.first + followers.levels[f] * own
        linear = work.normals.linear + followers.leader[f] * width
        for i in range(own):
            pull = dot(own, work.follower_precision + i * own, effects)
            add_scaled(width, -pull, response, linear)
            response += width


cdef inline void add_responses(
    Followers followers, Py_ssize_t own, Py_ssize_t width, double* point, const double* step
) noexcept nogil:
    cdef const double* response = &followers.response[0, 0, 0]
    cdef double* effects
    cdef Py_ssize_t f, i
    for f in range(followers.levels.shape[0]):
        effects = point + followers.term.first + followers.levels[f] * own
        for i in range(own):
            effects[i] += dot(width, response + i * width, step + followers.leader[f] * width)
        response += own * width


cdef class LevelUpdate(Update):
    """The rows' quadratics at the anchor make a `term`'s levels independent normals.

    theta takes slice steps on their marginal, and the effects keep their standardised values.
    Then each level is given new ones, which have `correlation[0]` with the old. For a quadratic
    family both steps are exact, and if there are no `followers`, the axes may move its residual sd
    too. Otherwise the first is accepted as a whole, and the second level by level, by how far the
    rows depart from their quadratics. `tilt` is a guess at that departure's slope in theta, which
    the marginal then allows for.

    A step of a row's level changes its `predictor` by the step times the row's `multipliers`, or
    by the step itself if there are none. The quadratics have a total `value`, and each row's
    `score` and `curvature` (against every predictor), at the family's base. `curvatures` are their
    sums for one level of each kind.

    The statistics are the two chances of acceptance, the first step's departure, and its theta.
    """

    cdef LevelTerm term
    cdef Followers followers
    cdef Py_ssize_t predictor, width, levels, kinds
    cdef double value
    cdef const int[::1] level_of_row, kind_of
    cdef const double[::1] score, base_slopes, counts, tilt, correlation
    cdef const unsigned char[::1] even  # whether all the rows of a tile have one curvature
    cdef bint moves_noise
    cdef const double[:, ::1] multipliers, curvature
    cdef const double[:, :, ::1] curvatures

    def __init__(
        self, LevelTerm term not None, Followers followers, predictor, level_of_row, multipliers,
        value, score, curvature, kind_of, curvatures, axes, tilt, correlation,
    ):
        self.term, self.followers, self.predictor = term, followers, predictor
        self.level_of_row, self.multipliers = level_of_row, multipliers
        self.value, self.score, self.curvature = value, score, curvature
        self.kind_of, self.curvatures, self.axes, self.tilt = kind_of, curvatures, axes, tilt
        self.width, self.levels, self.kinds = term.width, len(kind_of), len(curvatures)
        self.correlation = correlation
        self.moves_noise = axes[:, axes.shape[1] - 1:].any()
        self.base_slopes = np.column_stack([
            np.bincount(level_of_row, score * column, self.levels)
            for column in (multipliers if len(multipliers) else [1])
        ]).ravel()
        tiles, own = np.arange(0, len(score), TILE), curvature[0]
        self.even = np.uint8(np.minimum.reduceat(own, tiles) == np.maximum.reduceat(own, tiles))
        self.counts = np.bincount(kind_of).astype(np.float64)
        self.statistics = 3 + len(tilt)
        self.work_size = (
            sizeof(Work) // sizeof(double) + 1 + (7 * self.width + 1) * self.levels
            + (4 * self.kinds + 1) * self.width ** 2 + self.kinds + 2 * term.matrices
            + (0 if followers is None else followers.term.width ** 2)
        )

    cdef Work* arrange(self, SweepState state) noexcept nogil:
        """Divide up the work space, which begins with the table of its parts."""
        cdef Work* work = <Work*> state.work
        cdef LevelNormals* normals = &work.normals
        cdef Py_ssize_t size = self.levels * self.width, square = self.width * self.width
        normals.width, normals.levels, normals.kinds = self.width, self.levels, self.kinds
        normals.kind_of, normals.counts = &self.kind_of[0], &self.counts[0]
        normals.linear = <double*> (work + 1)
        normals.curvatures = normals.linear + size
        normals.moments = normals.curvatures + self.kinds * square
        normals.factors = normals.moments + self.kinds * square
        normals.inverses = normals.factors + self.kinds * square
        normals.precision = normals.inverses + self.kinds * square
        normals.scratch = normals.precision + square
        work.slopes = normals.scratch + self.kinds
        work.z = work.slopes + size
        work.proposal = work.z + size
        work.step = work.proposal + size
        work.taken = work.step + size
        work.midway = work.taken + size
        work.log_ratios = work.midway + size
        work.weights = work.log_ratios + self.levels
        work.zeros = work.weights + self.term.matrices
        work.follower_precision = work.zeros + self.term.matrices
        memset(work.zeros, 0, self.term.matrices * sizeof(double))
        return work

    cdef double sum_slopes(self, SweepState state, double* slopes) noexcept nogil:
        """Of the quadratics, at the anchor's noise. Returns their total, if the noise may move.

        Large data wait on memory, so this reads no more of each row than it must.
        """
        cdef double[TILE] falls
        cdef const double* shift
        cdef const double* column
        cdef const int* level
        cdef const double* second
        cdef double* own
        cdef double common, fall, other, total = self.value
        cdef Py_ssize_t i, j, start, size, width = self.width
        memcpy(slopes, &self.base_slopes[0], self.levels * width * sizeof(double))
        for start from 0 <= start < state.rows by TILE:
            size, level = min(<Py_ssize_t> TILE, state.rows - start), &self.level_of_row[start]
            shift, column = state.shift + start * state.predictors, &self.curvature[0, start]
            if self.even[start // TILE]:
                common = column[0]
                for i in range(size):
                    falls[i] = common * shift[i]
            else:
                for i in range(size):
                    falls[i] = column[i] * shift[i]
            for j in range(1, state.predictors):
                column = &self.curvature[j, start]
                for i in range(size):
                    falls[i] += column[i] * shift[j * TILE + i]
            if state.quadratic and self.moves_noise:
                total += simd.dot(size, shift, &self.score[start])
                total -= 0.5 * simd.dot(size, shift, falls)
            if not self.multipliers.shape[0]:
                for i in range(size):
                    slopes[level[i]] -= falls[i]
            elif width == 2:
                column, second = &self.multipliers[0, start], &self.multipliers[1, start]
                for i in range(size):
                    own = slopes + 2 * level[i]
                    fall, other = column[i] * falls[i], second[i] * falls[i]
                    own[0], own[1] = own[0] - fall, own[1] - other
            else:
                for j in range(width):
                    column = &self.multipliers[j, start]
                    for i in range(size):
                        slopes[level[i] * width + j] -= column[i] * falls[i]
        return total

    cdef inline void add_step(
        self, Py_ssize_t start, Py_ssize_t size, const double* step, const double* old, double* new
    ) noexcept nogil:
        """From a tile's `old` shifts of the term's predictor to the `new`, perhaps in place."""
        cdef const int* level = &self.level_of_row[start]
        cdef const double* column
        cdef const double* second
        cdef const double* own
        cdef Py_ssize_t i, j, width = self.width
        if not self.multipliers.shape[0]:
            for i in range(size):
                new[i] = old[i] + step[level[i]]
        elif width == 2:
            column, second = &self.multipliers[0, start], &self.multipliers[1, start]
            for i in range(size):
                own = step + 2 * level[i]
                new[i] = old[i] + column[i] * own[0] + second[i] * own[1]
        else:
            for j in range(width):
                column = &self.multipliers[j, start]
                for i in range(size):
                    new[i] = old[i] + column[i] * step[level[i] * width + j]
                old = new

    cdef void condition(self, SweepState state, Work* work) noexcept nogil:
        """Make the levels' normals. They do not depend on the term's own effects or theta."""
        cdef Py_ssize_t j, size = self.levels * self.width
        cdef const double* effects = state.point + self.term.first
        cdef const double* curvatures = &self.curvatures[0, 0, 0]
        cdef double* linear = work.normals.linear
        cdef double scale = state.noise_scale(), total = self.sum_slopes(state, work.slopes)
        for j in range(size):
            linear[j] = scale * work.slopes[j]
        for j in range(self.kinds * self.width * self.width):
            work.normals.curvatures[j] = scale * curvatures[j]
        if self.followers is not None:
            self.followers.add_prior(state, work)
        work.rest = scale * total - 0.5 * simd.dot(size, linear, effects)
        level_normals.add_products(&work.normals, work.normals.curvatures, 1, effects, linear)
        work.rest -= 0.5 * simd.dot(size, linear, effects)
        level_normals.sum_moments(&work.normals)

    cdef double theta_density(self, SweepState state) noexcept nogil:
        """It leaves the levels' normals factorised for the trial's theta."""
        cdef Work* work = <Work*> state.work
        cdef const double* theta = state.trial + state.latent
        cdef Py_ssize_t last = state.dim - 1
        cdef double total = state.trial_hyperpriors()
        total += state.trial_term_prior(self.term.index, work.zeros)
        work.normals.scale = 1
        if state.quadratic and state.likelihood.parameter_count:
            work.normals.scale = exp(-2 * (state.trial[last] - state.point[last]))
            total += work.normals.scale * work.rest
            total += state.likelihood.parameter_terms(state.trial, NULL)
        if self.tilt.shape[0]:
            total += dot(self.tilt.shape[0], &self.tilt[0], theta)
        (<Precision> state.prior.precision(self.term.index)).weights(
            theta + state.prior.theta_starts[self.term.index], work.weights, state.prior_work
        )
        self.term.level_precision(work.weights, work.normals.precision)
        level_normals.factorise(&work.normals)
        return total + level_normals.log_integral(&work.normals)

    cdef void propose(self, SweepState state, Work* work, const double* z) noexcept nogil:
        cdef const double* effects = state.point + self.term.first
        cdef Py_ssize_t j
        level_normals.colour(&work.normals, z, work.step)
        for j in range(self.levels * self.width):
            work.step[j] -= effects[j]

    cdef void shift_rows(self, SweepState state, const double* step) noexcept nogil:
        cdef double* shift
        cdef Py_ssize_t start
        for start from 0 <= start < state.rows by TILE:
            shift = state.shift + start * state.predictors + self.predictor * TILE
            self.add_step(start, min(<Py_ssize_t> TILE, state.rows - start), step, shift, shift)

    cdef double score_step(self, SweepState state, Work* work, bint by_level) noexcept nogil:
        """Fill in the trial's values, and find what the rows gain beyond what their quadratics do.

        That is added to each level's log ratio if `by_level`, and is otherwise returned in total.
        It counts from the `taken` step, which is the one that the state's values are for.
        """
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef const double* parameters = state.likelihood.parameters(state.point)
        cdef const int* level
        cdef double* log_ratios = work.log_ratios
        cdef double* change = work.proposal
        cdef const double* shift
        cdef const double* old
        cdef double* new
        cdef double total = 0
        cdef Py_ssize_t i, j, own, start, size, width = self.width, predictors = state.predictors
        for start from 0 <= start < state.rows by TILE:
            size, level = min(<Py_ssize_t> TILE, state.rows - start), &self.level_of_row[start]
            shift, own = state.shift + start * predictors, self.predictor * TILE
            if predictors > 1:
                memcpy(tile, shift, predictors * TILE * sizeof(double))
            self.add_step(start, size, work.step, shift + own, tile + own)
            state.family.values(start, size, tile, parameters)
            old, new = state.values + start, state.trial_values + start
            for i in range(size):
                new[i] = tile[i]
                tile[i] -= old[i]
            if by_level:
                for i in range(size):
                    log_ratios[level[i]] += tile[i]
            else:
                total += add_up(size, tile)
        # A quadratic's gain is the length of the move times its slope halfway along.
        for j in range(self.levels * width):
            change[j], work.midway[j] = work.step[j] + work.taken[j], work.slopes[j]
        level_normals.add_products(
            &work.normals, &self.curvatures[0, 0, 0], -0.5, change, work.midway
        )
        for i in range(self.levels):
            for j in range(i * width, (i + 1) * width):
                log_ratios[i] -= (work.step[j] - work.taken[j]) * work.midway[j]
        return total if by_level else total + add_up(self.levels, log_ratios)

    cdef void correct_theta(self, SweepState state, Work* work, bitgen_t* bits) noexcept nogil:
        """Accept the trial's theta with the step that goes with it, or else go back."""
        cdef double* theta = state.trial + state.latent
        cdef double* change = state.statistics + 3
        cdef Py_ssize_t j, thetas = state.dim - state.latent
        self.propose(state, work, work.z)
        memset(work.log_ratios, 0, self.levels * sizeof(double))
        cdef double departure = self.score_step(state, work, False)
        for j in range(thetas):
            change[j] = theta[j] - state.point[state.latent + j]
        state.statistics[1] = acceptance_chance(departure - dot(thetas, &self.tilt[0], change))
        state.statistics[2] = departure
        if uniform(bits) < state.statistics[1]:
            memcpy(work.taken, work.step, self.levels * self.width * sizeof(double))
            state.values, state.trial_values = state.trial_values, state.values
            state.keep_trial_theta()
        else:
            memcpy(theta, state.point + state.latent, thetas * sizeof(double))
            self.theta_density(state)

    cdef void correct_levels(self, SweepState state, Work* work, bitgen_t* bits) noexcept nogil:
        """Propose new effects for every level, and accept each on its own.

        A t is a normal with a random variance. A draw of that variance given z, and then a step
        that keeps its normal, is reversible for the t.
        """
        cdef double* z = work.z
        cdef double* new = work.proposal
        cdef unsigned char* accepted = <unsigned char*> work.proposal
        cdef double* choices[2]
        cdef Py_ssize_t i, j, count = 0, width = self.width
        cdef double before, after, fresh, df = DF_PER_EFFECT * width, power = 0.5 * (df + width)
        cdef double kept = self.correlation[0]
        bulk_normal(bits, self.levels * width, new)
        for i in range(self.levels):
            before = df + dot(width, z + i * width, z + i * width)
            fresh = sqrt((1 - kept * kept) * 0.5 * before / gamma(bits, power))
            for j in range(i * width, (i + 1) * width):
                new[j] = kept * z[j] + fresh * new[j]
            after = df + dot(width, new + i * width, new + i * width)
            work.log_ratios[i] = power * log(after / before) - 0.5 * (after - before)
        self.propose(state, work, new)
        self.score_step(state, work, True)
        for i in range(self.levels):
            accepted[i] = log_uniform(bits) < work.log_ratios[i]
            count += accepted[i]
            if not accepted[i]:
                memcpy(work.step + i * width, work.taken + i * width, width * sizeof(double))
        choices[0], choices[1] = state.values, state.trial_values
        for i in range(state.rows):  # a table, since a branch would often be mispredicted
            choices[1][i] = choices[accepted[self.level_of_row[i]]][i]
        state.values, state.trial_values = state.trial_values, state.values
        state.statistics[0] = <double> count / self.levels

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef Work* work = self.arrange(state)
        cdef double kept = self.correlation[0], fresh = sqrt(1 - kept * kept)
        cdef Py_ssize_t j, size = self.levels * self.width
        self.condition(state, work)
        cdef double density = self.theta_density(state)
        if not isfinite(density):
            state.statistics[0] = 0
            return 0
        level_normals.standardise(&work.normals, state.point + self.term.first, work.z)
        self.slice_theta(state, density, stream.bits)
        if state.quadratic:
            state.keep_trial_theta()
            bulk_normal(stream.bits, size, work.proposal)
            for j in range(size):
                work.z[j] = kept * work.z[j] + fresh * work.proposal[j]
            self.propose(state, work, work.z)
        else:
            state.need_values()
            memset(work.taken, 0, size * sizeof(double))
            if self.axes.shape[0]:
                self.correct_theta(state, work, stream.bits)
            self.correct_levels(state, work, stream.bits)
        add_scaled(size, 1.0, work.step, state.point + self.term.first)
        if self.followers is not None:
            self.followers.follow(state.point, work.step, self.width)
        self.shift_rows(state, work.step)
        state.has_values = not state.quadratic
        return 0
