"""The serial part of independence Metropolis-Hastings."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.stream cimport Stream, log_uniform


cdef class LocalMove:
    """A cheap update that leaves the posterior invariant, made after each independent step."""

    cdef double apply(self, double* point, bitgen_t* bits, double* work) noexcept nogil:
        """Update `point` and return the change in its log weight."""
        return 0


def scan(
    double[:, ::1] points, const double[::1] log_weights, double[::1] current,
    double current_weight, Stream stream not None, LocalMove move=None,
):
    """Turn proposals into a chain, in place, and leave its last point in `current`.

    Returns which proposals were accepted, and the last log weight.
    """
    cdef Py_ssize_t i, count = points.shape[0], size = points.shape[1] * sizeof(double)
    if log_weights.shape[0] != count or current.shape[0] != points.shape[1]:
        raise ValueError("points, log_weights and current do not match")
    flags = np.zeros(count, dtype=np.bool_)
    cdef unsigned char[::1] accepted = flags.view(np.uint8)
    cdef double[::1] work = np.empty(1 if move is None else move.work_size + 1)
    cdef const double* previous = &current[0]
    with nogil:
        for i in range(count):
            if log_weights[i] < INFINITY and (
                log_uniform(stream.bits) < log_weights[i] - current_weight
            ):
                accepted[i] = True
                current_weight = log_weights[i]
            else:
                memcpy(&points[i, 0], previous, size)
            if move is not None:
                current_weight += move.apply(&points[i, 0], stream.bits, &work[0])
            previous = &points[i, 0]
        if count:
            memcpy(&current[0], previous, size)
    return flags, current_weight
