from numpy.random cimport bitgen_t


cdef struct Flock:
    # A swarm's arrays. The matrices have a row for each particle.
    Py_ssize_t size
    Py_ssize_t dim
    double* positions
    double* bests  # personal bests
    double* best_costs
    Py_ssize_t* leaders  # whose personal best is each particle's group best
    const double* lower
    const double* upper


cdef class SwarmMove:
    cdef start(self, Flock* flock, bitgen_t* bits)
    cdef void step(self, Flock* flock, Py_ssize_t i, double tuning, bitgen_t* bits) noexcept nogil


cdef class InertiaTuner:
    cdef double value

    cdef void update(self, Py_ssize_t iteration, double rate) noexcept nogil


cdef class Topology:
    cdef void elect(self, Flock* flock, bint gained, bitgen_t* bits) noexcept nogil
