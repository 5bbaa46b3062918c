"""A gradient sampler's transition as a move, so that it can update a block."""

import numpy as np

from libc.string cimport memcmp, memcpy

from psomh._core.gradient.leapfrog cimport Outcome, Walker
from psomh._core.linalg cimport solve_lower
from psomh._core.moves.chain cimport Chain, Move
from psomh._core.moves.metropolis_moves cimport displace
from psomh._core.stream cimport Stream


cdef class GradientMove(Move):
    """`walker` moves in z, where the chain's point is centre + factor @ z.

    Its step is `step_size[0]`, and `divergences[0]` counts its trajectories that diverge.
    """

    cdef Walker walker
    cdef const double[::1] centre, step_size
    cdef const double[:, ::1] factor
    cdef double[::1] divergences, before

    def __init__(self, Walker walker not None, centre, factor, step_size, divergences):
        self.walker, self.centre, self.factor = walker, centre, factor
        self.step_size, self.divergences = step_size, divergences
        self.before = np.empty(len(centre))

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Outcome outcome = Outcome(0, 0, 0, False)
        cdef double* z = self.walker.here.position
        cdef Py_ssize_t j, dim = chain.dim
        for j in range(dim):
            z[j] = chain.x[0, j] - self.centre[j]
        solve_lower(False, dim, &self.factor[0, 0], z)
        memcpy(&self.before[0], z, dim * sizeof(double))
        self.walker.score(&self.walker.here, stream)  # the other blocks have moved since
        self.walker.step = self.step_size[0]
        self.walker.transition(stream, &outcome)
        z = self.walker.here.position
        if memcmp(&self.before[0], z, dim * sizeof(double)):
            displace(dim, &self.centre[0], 1, &self.factor[0, 0], z, &chain.x[0, 0])
            chain.value[0] = self.walker.here.value
        chain.accepted[0] += outcome.accepted
        chain.tried[0] += 1
        self.divergences[0] += outcome.diverging
        return 0
