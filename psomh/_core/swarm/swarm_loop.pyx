"""The one loop of every swarm."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from psomh._core.swarm.search_population cimport SearchPopulation
from psomh._core.swarm.swarm_rules cimport Flock, SwarmMove, Topology, InertiaTuner


cdef class Swarm(SearchPopulation):
    """Particles that all move, and then all learn. The first batch is `start` itself."""

    cdef SwarmMove move
    cdef InertiaTuner tuner
    cdef Topology topology
    cdef Flock flock
    cdef double[:, ::1] bests
    cdef double[::1] best_costs
    cdef Py_ssize_t[::1] leaders

    def __init__(
        self, start, lower, upper, SwarmMove move not None, InertiaTuner tuner not None,
        Topology topology not None, ledger, stream,
    ):
        SearchPopulation.__init__(self, len(start), lower, upper, ledger, stream)
        np.clip(start, self.lower, self.upper, out=np.asarray(self.positions))
        self.move, self.tuner, self.topology = move, tuner, topology
        self.bests = np.array(self.positions)
        self.best_costs = np.full(self.size, INFINITY)
        self.leaders = np.zeros(self.size, dtype=np.intp)
        self.flock = Flock(
            self.size, self.dim, &self.positions[0, 0], &self.bests[0, 0], &self.best_costs[0],
            &self.leaders[0], &self.lower[0], &self.upper[0],
        )
        move.start(&self.flock, self.stream.bits)

    def personal_bests(self):
        """Each particle's best point, and its cost."""
        return np.array(self.bests), np.array(self.best_costs)

    cdef void propose(self) noexcept nogil:
        cdef Py_ssize_t i
        if self.ledger.batches:
            for i in range(self.size):
                self.move.step(&self.flock, i, self.tuner.value, self.stream.bits)

    cdef void absorb(self) noexcept nogil:
        cdef Py_ssize_t i, improved = 0
        cdef bint gained = False
        for i in range(self.size):
            if self.costs[i] < self.best_costs[i]:
                self.best_costs[i] = self.costs[i]
                memcpy(&self.bests[i, 0], &self.positions[i, 0], self.dim * sizeof(double))
                improved += 1
                gained |= self.costs[i] < self.ledger.cost
        if self.ledger.batches:
            self.rate = <double> improved / self.size
            self.tuner.update(self.ledger.batches, self.rate)
        self.tuning = self.tuner.value
        self.topology.elect(&self.flock, gained, self.stream.bits)
