"""One predictor's coefficients under scale mixtures, as the updates of a sweep see them."""

from libc.math cimport log, log1p
from libc.string cimport memcpy, memset

from psomh._core cimport simd
from psomh._core.collapsed.sweep cimport SweepState
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, Derivatives
from psomh._core.linalg cimport add_up
from psomh._core.moves.chain cimport PickledByArguments


cdef class ShrunkColumns(PickledByArguments):
    """A chain's point holds, from `first` on, the coefficients, their local scales, and `shared`.

    Coefficient j is a centred normal whose precision is one over its squared scale. The first
    `pooled` have a horseshoe: one over the squared slab scale adds to that precision, and the scale
    is the global one times a half-t. The others' scales give Student's t, or Laplace's
    distribution where the `dfs` are zero.

    When coefficient j moves, x moves by `followers[j]` times as much, so as to undo what it can.
    The `predictor` then changes by `columns[j]`. The rows have about the `curvature` in it, and so
    `precisions[j]` in the coefficient, to which the prior of x adds about `bends[j]`. The family's
    base is where the coefficients are at `centre`.
    """

    def __init__(
        self, first, pooled, predictor, dfs, centre, columns, followers, curvature, precisions,
        bends,
    ):
        self.first, self.pooled, self.predictor = first, pooled, predictor
        self.dfs, self.centre, self.columns, self.followers = dfs, centre, columns, followers
        self.curvature, self.precisions, self.bends = curvature, precisions, bends
        (self.size, self.rows), self.latent = columns.shape, followers.shape[1]
        sizes = {len(dfs), len(centre), len(followers), len(precisions), len(bends)}
        if sizes != {self.size} or len(curvature) != self.rows or pooled > self.size:
            raise ValueError("the arrays do not match the columns")
        self.move_size = self.rows + 2 * self.latent

    cdef double local_prior(self, Py_ssize_t j, double scale, double global_scale) noexcept nogil:
        """The log density of a scale's logarithm, up to a constant."""
        cdef double df = self.dfs[j]
        if j < self.pooled:
            scale /= global_scale
            if df == 1:
                return log(scale / (1 + scale * scale))
            return log(scale) - 0.5 * (df + 1) * log1p(scale * scale / df)
        if df:
            return -df * (log(scale) + 0.5 / (scale * scale))
        return 2 * log(scale) - 0.5 * scale * scale

    cdef double* place_move(self, JointStep* move, double* work) noexcept nogil:
        """Give it `move_size` doubles of `work`, and return the rest."""
        move.rows, move.effects, move.pull = work, work + self.rows, work + self.rows + self.latent
        return work + self.move_size

    cdef void clear(self, JointStep* move) noexcept nogil:
        memset(move.rows, 0, self.rows * sizeof(double))
        memset(move.effects, 0, self.latent * sizeof(double))

    cdef void add(self, JointStep* move, Py_ssize_t j, double length) noexcept nogil:
        add_column(self.rows, length, &self.columns[j, 0], move.rows)
        add_column(self.latent, length, &self.followers[j, 0], move.effects)

    cdef void weigh(self, SweepState state, JointStep* move) noexcept nogil:
        """Work out its `pull`, `slope` and `bend` from its `effects`."""
        memset(move.pull, 0, self.latent * sizeof(double))
        state.prior.pull(state.weights, move.effects, move.pull)
        move.slope = simd.dot(self.latent, move.pull, state.point)
        move.bend = -simd.dot(self.latent, move.pull, move.effects)

    cdef double try_rows(
        self, SweepState state, const double* change, double length, double* score
    ) noexcept nogil:
        """The rows' total with `length` times a `change` in the predictor, as the trial's shifts.

        Their derivatives in the predictor go to `score`, unless that is NULL.
        """
        cdef const double* parameters = state.likelihood.parameters(state.point)
        cdef double[MOST_PREDICTORS * TILE] copy
        cdef Derivatives rows
        cdef double* tile
        cdef double total = 0
        cdef Py_ssize_t start, size, used, own = self.predictor * TILE
        for start from 0 <= start < self.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.rows - start)
            used = ((state.predictors - 1) * TILE + size) * sizeof(double)
            tile = state.trial_shift + start * state.predictors
            memcpy(tile, state.shift + start * state.predictors, used)
            if length:
                add_column(size, length, change + start, tile + own)
            if score == NULL:
                memcpy(copy, tile, used)
                total += state.family.total(start, size, copy, parameters)
            else:
                state.family.differentiate(start, size, tile, parameters, &rows)
                memcpy(score + start, rows.score[self.predictor], size * sizeof(double))
                total += add_up(size, rows.value)
        return total

    cdef void keep(self, SweepState state, const JointStep* move, double length) noexcept nogil:
        """Accept the rows that were tried last, and move x to match."""
        add_column(self.latent, length, move.effects, state.point)
        state.keep_trial_rows(False)

    cdef void add_shift(self, SweepState state) noexcept nogil:
        """Add the coefficients' share to the state's shifts, which already have that of x."""
        cdef double[MOST_PREDICTORS * TILE] followed
        cdef Py_ssize_t i, j, start, size, own = self.predictor * TILE
        cdef double* tile
        cdef JointStep move
        self.place_move(&move, state.work)
        self.clear(&move)
        for j in range(self.size):
            self.add(&move, j, self.coefficients(state)[j] - self.centre[j])
        for start from 0 <= start < self.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.rows - start)
            state.likelihood.design.predict(start, size, move.effects, 1, followed)
            tile = state.shift + start * state.predictors + own
            for i in range(size):
                tile[i] += move.rows[start + i] - followed[own + i]
