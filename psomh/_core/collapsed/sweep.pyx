"""A sweep over a latent Gaussian model: the state that its updates share, and the loop."""

from collections import namedtuple

import numpy as np

from cpython.object cimport PyObject
from libc.math cimport exp
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE
from psomh._core.latent.latent_prior cimport LatentPrior, PyTuple_GET_ITEM
from psomh._core.latent.precisions cimport Hyperprior, Precision
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.linalg cimport add_scaled
from psomh._core.moves.chain cimport MOST_SHRINKS, PickledByArguments, between, shrink
from psomh._core.stream cimport Stream, log_uniform, uniform

SweepRun = namedtuple("SweepRun", "points statistics", module=__name__)


cdef class SweepState:
    """A chain's `point`, and what is kept in step with it so that no update starts from nothing.

    `shift` is the change in the predictors from the family's base. The tile of rows that begins
    at `start` has its shifts at `start * predictors`, laid out as `FamilyKernel` wants them.
    `values` are the rows' values, if it `has_values`, and `weights` those of the prior's matrices.
    An update builds its proposal in `trial`, `trial_shift` and `trial_values`; when it begins, the
    trial's theta is the point's. It has `work` to itself, and reports in `statistics`.
    """

    def __init__(self, LatentPrior prior, RowLikelihood likelihood, quadratic, work_size):
        self.prior, self.likelihood, self.family = prior, likelihood, likelihood.family
        self.latent, self.dim, self.quadratic, self.arrays = prior.latent, prior.dim, quadratic, []
        self.rows, self.predictors = self.family.rows, self.family.predictors
        padded = self.predictors * (self.rows + TILE)
        self.shift, self.trial_shift = self._allocate(padded), self._allocate(padded)
        self.values, self.trial_values = self._allocate(self.rows), self._allocate(self.rows)
        self.trial, self.weights = self._allocate(self.dim), self._allocate(prior.matrices)
        self.prior_work, self.work = self._allocate(prior.work_size), self._allocate(work_size)

    cdef double* _allocate(self, Py_ssize_t size) except NULL:
        self.arrays.append(np.empty(size + 1))
        cdef double[::1] view = self.arrays[len(self.arrays) - 1]
        return &view[0]

    cdef double noise_scale(self) noexcept nogil:
        """The rows' curvature over that of the anchor, where a quadratic family's sd is 1."""
        cdef bint has_sd = self.quadratic and self.likelihood.parameter_count
        return exp(-2 * self.point[self.dim - 1]) if has_sd else 1

    cdef void need_values(self) noexcept nogil:
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef Py_ssize_t start, size, predictors = self.predictors
        for start from 0 <= start < (0 if self.has_values else self.rows) by TILE:
            size = min(<Py_ssize_t> TILE, self.rows - start)
            memcpy(tile, self.shift + start * predictors, predictors * TILE * sizeof(double))
            self.family.values(start, size, tile, self.likelihood.parameters(self.point))
            memcpy(self.values + start, tile, size * sizeof(double))
        self.has_values = True

    cdef void keep_trial_rows(self, bint with_values) noexcept nogil:
        self.shift, self.trial_shift = self.trial_shift, self.shift
        self.values, self.trial_values = self.trial_values, self.values
        self.has_values = with_values

    cdef void keep_trial_theta(self) noexcept nogil:
        cdef Py_ssize_t latent = self.latent
        memcpy(self.point + latent, self.trial + latent, (self.dim - latent) * sizeof(double))
        self.prior.weights(self.point + latent, self.weights, self.prior_work)

    cdef double trial_hyperpriors(self) noexcept nogil:
        cdef double slope, total = 0
        cdef Py_ssize_t j
        for j in range(self.dim - self.latent):
            total += (<Hyperprior> self.prior.hyperprior(j)).density(
                self.trial[self.latent + j], &slope
            )
        return total

    cdef double trial_term_prior(self, Py_ssize_t term, const double* squares) noexcept nogil:
        """The log density of a term's effects at the trial's theta, from their `squares`."""
        return (<Precision> self.prior.precision(term)).log_density(
            self.trial + self.latent + self.prior.theta_starts[term], squares, NULL, self.prior_work
        )


cdef class Update(PickledByArguments):
    """A transition that leaves the posterior unchanged. All chains share it, so it keeps nothing.

    It needs `work_size` doubles, and reports some `statistics`, the first of which is its chance
    of acceptance. One that moves theta has `axes`: each row is a direction in theta, and as long
    as the interval that a slice step begins with.
    """

    def __cinit__(self, *arguments):
        self.axes = np.zeros((0, 0))

    def moves(self, coordinate):
        """Whether it moves a coordinate of theta."""
        return any([axis[coordinate] for axis in np.asarray(self.axes)])

    cdef void begin(self, SweepState state) noexcept nogil:
        """Before a run, add to the shifts what it keeps in the point after theta."""

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        return 0

    cdef double theta_density(self, SweepState state) noexcept nogil:
        """The log density that `slice_theta` samples, at the trial's theta."""
        return 0

    cdef void slice_theta(self, SweepState state, double density, bitgen_t* bits) noexcept nogil:
        """Move the trial's theta, whose `density` is given, by a slice step along each axis.

        Half of the time the axes are taken backwards, which makes the whole reversible. The last
        call of `theta_density` is at the theta that results.
        """
        cdef Py_ssize_t j, tries, count = self.axes.shape[0], thetas = state.dim - state.latent
        cdef double* theta = state.trial + state.latent
        cdef const double* axis
        cdef double height, low, high, at, place
        cdef bint backwards = uniform(bits) < 0.5
        for j in range(count):
            axis = &self.axes[count - 1 - j if backwards else j, 0]
            height, low, at = density + log_uniform(bits), -uniform(bits), 0
            high = low + 1
            for tries in range(MOST_SHRINKS + 1):
                place = between(bits, low, high) if tries < MOST_SHRINKS else 0
                add_scaled(thetas, place - at, axis, theta)
                at, density = place, self.theta_density(state)
                if density > height:
                    break
                shrink(&low, &high, place)


cdef class Sweep(PickledByArguments):
    """Some `updates` in turn, for the posterior `prior` times `likelihood`.

    Update j is made once in `periods[j]` sweeps. A point has `width` coordinates. Any that follow
    those of `prior` belong to updates that know their prior and their design.
    """

    cdef LatentPrior prior
    cdef RowLikelihood likelihood
    cdef bint quadratic
    cdef tuple updates
    cdef Py_ssize_t width
    cdef const Py_ssize_t[::1] periods

    def __init__(
        self, LatentPrior prior not None, RowLikelihood likelihood not None, quadratic, updates,
        periods, width,
    ):
        if len(periods) != len(updates) or min(periods) < 1:
            raise ValueError("every update needs a period of one or more")
        self.periods, self.width = periods, width
        if (prior.dim, prior.latent) != (likelihood.dim, likelihood.design.dim):
            raise ValueError("the prior does not match the likelihood")
        if width < prior.dim:
            raise ValueError("a point must have all of the prior's coordinates")
        self.prior, self.likelihood, self.quadratic = prior, likelihood, quadratic
        self.updates = tuple([<Update?> update for update in updates])

    def run(self, double[::1] point, Py_ssize_t count, double sweeps, Stream stream not None):
        """Move `point` by `count` times `sweeps` sweeps.

        Returns the point after every `sweeps` of them, and each update's latest statistics. A
        fraction is rounded at random each time.
        """
        if point.shape[0] != self.width or not sweeps >= 1:
            raise ValueError("the point does not match the prior, or there are no sweeps")
        cdef SweepState state = SweepState(
            self.prior, self.likelihood, self.quadratic, max([u.work_size for u in self.updates])
        )
        cdef double[:, ::1] points = np.empty((count, self.width))
        cdef double[:, ::1] statistics = np.ones((count, sum([u.statistics for u in self.updates])))
        cdef Py_ssize_t draw, j, start, done = 0, latent = state.latent, updates = len(self.updates)
        cdef PyObject* update
        state.point = &point[0]
        with nogil:
            self.likelihood.shift(state.point, state.trial)
            for start from 0 <= start < state.rows by TILE:
                self.likelihood.design.predict(
                    start, min(<Py_ssize_t> TILE, state.rows - start), state.trial, 1,
                    state.shift + start * state.predictors,
                )
            self.prior.weights(state.point + latent, state.weights, state.prior_work)
            for j in range(updates):
                (<Update> PyTuple_GET_ITEM(<PyObject*> self.updates, j)).begin(state)
            for draw in range(count):
                for j in range(statistics.shape[1] if draw else 0):
                    statistics[draw, j] = statistics[draw - 1, j]
                for _ in range(<Py_ssize_t> (sweeps + uniform(stream.bits))):
                    state.statistics = &statistics[draw, 0]
                    for j in range(updates):
                        memcpy(
                            state.trial + latent, state.point + latent,
                            (state.dim - latent) * sizeof(double),
                        )
                        update = PyTuple_GET_ITEM(<PyObject*> self.updates, j)
                        if done % self.periods[j] == 0:
                            (<Update> update).apply(state, stream)
                        state.statistics += (<Update> update).statistics
                        stream.poll()
                    done += 1
                memcpy(&points[draw, 0], state.point, self.width * sizeof(double))
        return SweepRun(np.asarray(points), np.asarray(statistics))


def matrix_weights(LatentPrior prior not None, const double[::1] point):
    """The weight of each of the prior's matrices, at a point."""
    if point.shape[0] < prior.dim:
        raise ValueError(f"point must have at least {prior.dim} coordinates")
    cdef double[::1] work = prior.workspace()
    prior.weights(&point[0] + prior.latent, &work[0], &work[0] + prior.matrices)
    return np.array(work[:prior.matrices])
