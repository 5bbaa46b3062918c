"""Updates of the hyperparameters theta that hold the effects, or carry them along a fixed map."""

from libc.math cimport exp, expm1, tanh
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.collapsed.sweep cimport SweepState, Update
from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS, MOST_PREDICTORS, TILE, Derivatives
from psomh._core.latent.precisions cimport Hyperprior
from psomh._core.linalg cimport add_scaled, add_up, dot
from psomh._core.stream cimport Stream, log_uniform, normal, uniform

# Over the number of parameters, the chance of slices, which free a chain in a skewed tail.
cdef double SLICE_SHARE = 0.4


cdef void term_squares(SweepState state, Py_ssize_t term, double* out) noexcept nogil:
    """x'Mx for each of a term's matrices M."""
    cdef Py_ssize_t matrix, e, first = state.prior.matrix_starts[term]
    cdef double total
    for matrix in range(first, state.prior.matrix_starts[term + 1]):
        total = 0
        for e in range(state.prior.entry_starts[matrix], state.prior.entry_starts[matrix + 1]):
            total += state.prior.entry_square(e, state.point)
        out[matrix - first] = total


cdef class CentredUpdate(Update):
    """A term's theta given its effects. It reads no rows."""

    cdef Py_ssize_t term

    def __init__(self, term, matrices, axes):
        self.term, self.axes, self.work_size, self.statistics = term, axes, matrices, 1

    cdef double theta_density(self, SweepState state) noexcept nogil:
        return state.trial_hyperpriors() + state.trial_term_prior(self.term, state.work)

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        term_squares(state, self.term, state.work)
        self.slice_theta(state, self.theta_density(state), stream.bits)
        state.keep_trial_theta()
        return 0


cdef class ParameterUpdate(Update):
    """The family's own parameters, given all the effects.

    Slices cost about five passes over the rows for each parameter. So if `root` is given, as R with
    R R' their conditional covariance, they are seldom made, and a Newton proposal takes two passes.
    """

    cdef const double[:, ::1] root

    def __init__(self, axes, root):
        self.axes, self.root, self.statistics = axes, root, 1
        self.work_size = 0 if root is None else 2 * len(root)

    cdef double density_and_step(self, SweepState state, double* step) noexcept nogil:
        """`theta_density`, and R' times its gradient."""
        cdef Py_ssize_t j, k, start, size, count = self.root.shape[0], first = state.dim - count
        cdef double[MOST_PARAMETERS] gradient
        cdef Derivatives rows
        for j in range(count):
            (<Hyperprior> state.prior.hyperprior(first - state.latent + j)).density(
                state.trial[first + j], gradient + j
            )
        cdef double total = state.trial_hyperpriors()
        for start from 0 <= start < state.rows by TILE:
            size = min(<Py_ssize_t> TILE, state.rows - start)
            state.family.differentiate(
                start, size, state.shift + start * state.predictors, state.trial + first, &rows
            )
            add_scaled(count, 1, rows.slope, gradient)
            total += add_up(size, rows.value)
        for k in range(count):
            step[k] = 0
            for j in range(count):
                step[k] += self.root[j, k] * gradient[j]
        # The parameter terms need no place in the gradient: any proposal is corrected.
        return total + state.likelihood.parameter_terms(state.trial, NULL)

    cdef void newton_proposal(self, SweepState state, bitgen_t* bits) noexcept nogil:
        """Metropolis-Hastings, from the normal that one Newton step predicts."""
        cdef Py_ssize_t j, count = self.root.shape[0], first = state.dim - count
        cdef double* move = state.work
        cdef double* back = move + count
        cdef double noise, log_ratio = -self.density_and_step(state, move)
        for j in range(count):
            noise = normal(bits)
            move[j] += noise
            log_ratio += 0.5 * noise * noise
        for j in range(count):
            state.trial[first + j] += dot(count, &self.root[j, 0], move)
        log_ratio += self.density_and_step(state, back)
        add_scaled(count, 1, move, back)
        if not log_uniform(bits) < log_ratio - 0.5 * dot(count, back, back):
            memcpy(state.trial + first, state.point + first, count * sizeof(double))

    cdef double theta_density(self, SweepState state) noexcept nogil:
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef const double* parameters = state.likelihood.parameters(state.trial)
        cdef double total = state.likelihood.parameter_terms(state.trial, NULL)
        cdef Py_ssize_t start, predictors = state.predictors
        for start from 0 <= start < state.rows by TILE:
            memcpy(tile, state.shift + start * predictors, predictors * TILE * sizeof(double))
            total += state.family.total(
                start, min(<Py_ssize_t> TILE, state.rows - start), tile, parameters
            )
        return total + state.trial_hyperpriors()

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        if self.root is None or uniform(stream.bits) * self.root.shape[0] < SLICE_SHARE:
            self.slice_theta(state, self.theta_density(state), stream.bits)
        else:
            self.newton_proposal(state, stream.bits)
        state.keep_trial_theta()
        state.has_values = False
        return 0


cdef class ScalingUpdate(Update):
    """Coordinate `at` of a point, a log sd, together with one term's effects u.

    With t the log sd less its `origin`, u = centre + bend(t) drift + exp(rate t) y, and y is held.
    If the prior has a share `rate` of the effects' precision in every direction, the first two
    parts are their conditional mean, and y is independent of t. With a rate of 1 and no centre or
    drift, this is the non-centred update. The effects span `rank` dimensions.

    `vectors` are the centre and the drift, `pulls[m]` is the term's mth matrix times them, and
    `design` is the term's own, with its effects counted from `first`.
    """

    cdef Py_ssize_t term, first, size, at, rank, predictor, matrices
    cdef double origin, rate
    cdef DesignMatrix design
    cdef const double[:, ::1] vectors
    cdef const double[:, :, ::1] pulls, grams
    cdef const double[::1] row_drift

    def __init__(
        self, term, first, rank, DesignMatrix design not None, predictor, at, origin, rate, vectors,
        pulls, axes,
    ):
        self.term, self.first, self.size, self.rank = term, first, design.dim, rank
        self.design, self.predictor, self.axes = design, predictor, axes
        self.at, self.origin, self.rate, self.matrices = at, origin, rate, len(pulls)
        self.vectors, self.pulls, self.grams = vectors, pulls, pulls @ vectors.T
        self.row_drift = design.product(vectors[1])[predictor]
        self.work_size, self.statistics = 4 * self.matrices + self.size + design.rows, 1

    cdef inline double bend(self, const double* point) noexcept nogil:
        """It has a slope of 1 at the origin, and levels off as a shrunken mean does."""
        cdef double t = tanh(point[self.at] - self.origin)
        return t / (1 + (1 - 2 * self.rate) * t) if t else 0

    cdef double theta_density(self, SweepState state) noexcept nogil:
        """It leaves the trial's shifts in the state."""
        cdef double* squares = state.work
        cdef const double* products = squares + self.matrices
        cdef const double* row_held = products + 3 * self.matrices + self.size
        cdef double log_factor = self.rate * (state.trial[self.at] - state.point[self.at])
        cdef double growth = expm1(log_factor), factor = exp(log_factor)
        cdef double slide = self.bend(state.trial) - self.bend(state.point)
        # The trial is factor u + a centre + b drift.
        cdef double a = -growth, b = slide - growth * self.bend(state.point)
        cdef double total = self.rank * log_factor + state.trial_hyperpriors()
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double* moved
        cdef const double* row_drift = &self.row_drift[0]
        cdef Py_ssize_t i, m, start, size, numbers = state.predictors * TILE
        for m in range(self.matrices):
            squares[m] = (
                factor * (factor * products[0] + 2 * (a * products[1] + b * products[2]))
                + a * (a * self.grams[m, 0, 0] + 2 * b * self.grams[m, 0, 1])
                + b * b * self.grams[m, 1, 1]
            )
            products += 3
        total += state.trial_term_prior(self.term, squares)
        total += state.likelihood.parameter_terms(state.trial, NULL)
        for start from 0 <= start < state.rows by TILE:
            size = min(<Py_ssize_t> TILE, state.rows - start)
            memcpy(tile, state.shift + start * state.predictors, numbers * sizeof(double))
            moved = tile + self.predictor * TILE
            for i in range(size):
                moved[i] += growth * row_held[start + i] + slide * row_drift[start + i]
            memcpy(state.trial_shift + start * state.predictors, tile, numbers * sizeof(double))
            total += state.family.total(start, size, tile, state.likelihood.parameters(state.trial))
        return total

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef double* products = state.work + self.matrices
        cdef double* held = products + 3 * self.matrices
        cdef double* effects = state.point + self.first
        cdef const double* centre = &self.vectors[0, 0]
        cdef const double* drift = &self.vectors[1, 0]
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double growth, slide, bend = self.bend(state.point)
        cdef Py_ssize_t j, m, start, size
        term_squares(state, self.term, state.work)
        for m in range(self.matrices):
            products[3 * m] = state.work[m]
            for j in range(2):
                products[3 * m + 1 + j] = simd.dot(self.size, &self.pulls[m, j, 0], effects)
        for j in range(self.size):
            held[j] = effects[j] - centre[j] - bend * drift[j]
        for start from 0 <= start < state.rows by TILE:
            size = min(<Py_ssize_t> TILE, state.rows - start)
            self.design.predict(start, size, held, 1, tile)
            memcpy(held + self.size + start, tile + self.predictor * TILE, size * sizeof(double))
        self.slice_theta(state, self.theta_density(state), stream.bits)
        growth = expm1(self.rate * (state.trial[self.at] - state.point[self.at]))
        slide = self.bend(state.trial) - bend
        for j in range(self.size):
            effects[j] += growth * held[j] + slide * drift[j]
        state.keep_trial_rows(False)
        state.keep_trial_theta()
        return 0
