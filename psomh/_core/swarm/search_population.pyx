"""What every population search shares: its record, and the loop that scores it.

Searches minimise a cost, in which NaN counts as infinity.
"""

import numpy as np

from cpython.pyport cimport PY_SSIZE_T_MAX
from cpython.time cimport monotonic
from libc.math cimport INFINITY, NAN, isnan
from libc.string cimport memcpy

from psomh._core.target cimport Target

LARGEST = 1e300  # of any coordinate, so that sums and differences of points stay finite

cdef enum:
    RUNNING, TARGET, STALL, EVALUATIONS, ITERATIONS, TIME

_REASONS = (None, "target", "stall", "max_evals", "max_iter", "max_time")
_COLUMNS = ("evaluations", "best", "rate", "tuning")


cdef Py_ssize_t limit(value) except -1:
    return PY_SSIZE_T_MAX if value is None else min(value, PY_SSIZE_T_MAX)


cdef class SearchRecord:
    """The best point so far, a row of history for each batch, and the rules for stopping.

    The first batch is iteration 0. A search stalls after `stall` iterations that together gain no
    more than `tol`. `target` is a cost that is low enough.
    """

    def __init__(
        self, Py_ssize_t dim, *, max_evals=None, max_iter=None, max_time=None, target=None,
        stall=None, tol=None,
    ):
        self.max_evals, self.max_iter = limit(max_evals), limit(max_iter)
        self.stall, self.tol = limit(stall), tol or 0
        self.target = -INFINITY if target is None else target
        self.deadline = INFINITY if max_time is None else monotonic() + max_time
        self.cost = self.cost_to_beat = INFINITY
        self.best = np.full(dim, NAN)
        self.rows = np.empty((64, len(_COLUMNS)))

    @property
    def point(self):
        return np.array(self.best)

    @property
    def stop(self):
        """The name of the rule that ended the search, or None."""
        return _REASONS[self.reason]

    def history(self, double sign):
        """Each column by name, with the best cost multiplied by `sign`."""
        table = np.asarray(self.rows)[:self.batches].T.copy()
        return dict(zip(_COLUMNS, [table[0].astype(np.int64), sign * table[1], *table[2:]]))

    def add_batch(self, const double[:, ::1] points, const double[::1] costs):
        """Record a batch that no population proposed."""
        if not 0 < costs.shape[0] == points.shape[0] or points.shape[1] != self.best.shape[0]:
            raise ValueError("there must be one cost for each point")
        self.add(&points[0, 0], &costs[0], costs.shape[0], NAN, NAN)

    cdef int add(
        self, const double* points, const double* costs, Py_ssize_t count, double rate,
        double tuning,
    ) except -1 nogil:
        cdef Py_ssize_t i, dim = self.best.shape[0], winner = 0 if self.batches == 0 else -1
        for i in range(count):
            if costs[i] < self.cost:
                self.cost, winner = costs[i], i
        if winner >= 0:
            memcpy(&self.best[0], points + winner * dim, dim * sizeof(double))
        if self.batches == self.rows.shape[0]:
            with gil:
                self.rows = np.concatenate([self.rows, self.rows])
        self.evaluations += count
        cdef double* row = &self.rows[self.batches, 0]
        row[0], row[1], row[2], row[3] = self.evaluations, self.cost, rate, tuning
        if self.cost < self.cost_to_beat - self.tol or self.batches == 0:
            self.cost_to_beat, self.idle = self.cost, 0
        else:
            self.idle += 1
        self.batches += 1
        self.reason = self.stopping_rule()
        return 0

    cdef int stopping_rule(self) noexcept nogil:
        if self.cost <= self.target:
            return TARGET
        if self.idle >= self.stall:
            return STALL
        if self.evaluations >= self.max_evals:
            return EVALUATIONS
        if self.batches > self.max_iter:
            return ITERATIONS
        if self.deadline < INFINITY and monotonic() >= self.deadline:
            return TIME
        return RUNNING


cdef class SearchPopulation:
    """Points that are proposed together and scored together, always within the bounds.

    `record` covers this population alone. `overall`, where a method takes it, is the record of
    the longer search that this population is one stage of.
    """

    def __init__(
        self, Py_ssize_t size, lower, upper, SearchRecord record not None, Stream stream not None
    ):
        self.size, self.dim = size, record.best.shape[0]
        self.record, self.stream = record, stream
        self.lower = np.maximum(np.broadcast_to(lower, self.dim), -LARGEST)
        self.upper = np.minimum(np.broadcast_to(upper, self.dim), LARGEST)
        self.positions = np.empty((size, self.dim))
        self.costs = np.empty(size)
        self.rate = self.tuning = NAN

    cdef void propose(self) noexcept nogil:
        """Fill `positions`."""

    cdef void absorb(self) noexcept nogil:
        """Learn from `costs`, and set `rate`, `tuning` and `converged`."""

    @property
    def finished(self):
        return self.converged or self.record.reason != RUNNING

    cdef int settle(self, Py_ssize_t count, SearchRecord overall) except -1 nogil:
        """Take in the costs of the first `count` points; a budget may have cut off the rest."""
        cdef Py_ssize_t i
        for i in range(self.size):
            if i >= count or isnan(self.costs[i]):
                self.costs[i] = INFINITY
        self.absorb()
        self.record.add(&self.positions[0, 0], &self.costs[0], count, self.rate, self.tuning)
        if overall is not None:
            overall.add(&self.positions[0, 0], &self.costs[0], count, self.rate, self.tuning)
        return 0

    def ask(self):
        """The next points, one per row."""
        self.propose()
        return np.array(self.positions[:self.record.max_evals - self.record.evaluations])

    def tell(self, const double[::1] costs, SearchRecord overall=None):
        """The costs of the points last asked for, or of the first few."""
        if not 0 < costs.shape[0] <= self.size:
            raise ValueError(f"there must be 1 to {self.size} costs, not {costs.shape[0]}")
        self.costs[:costs.shape[0]] = costs
        self.settle(costs.shape[0], overall)

    def run(self, Target target not None, double sign, SearchRecord overall not None):
        """Ask and tell until either record says stop, with `sign` times `target` as the cost."""
        if target.dim != self.dim or overall.best.shape[0] != self.dim:
            raise ValueError(f"the target and the record must have {self.dim} coordinates")
        cdef double[::1] work = target.workspace()
        cdef Py_ssize_t i, count
        with nogil:
            while not (self.converged or self.record.reason or overall.reason):
                count = min(
                    self.size,
                    self.record.max_evals - self.record.evaluations,
                    overall.max_evals - overall.evaluations,
                )
                self.propose()
                target.evaluate(&self.positions[0, 0], count, &self.costs[0], &work[0])
                for i in range(count):
                    self.costs[i] *= sign
                self.settle(count, overall)
                self.stream.poll()
