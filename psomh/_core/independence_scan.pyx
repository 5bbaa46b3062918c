"""The serial part of independence Metropolis-Hastings.

A log weight may be known only to within an error. A decision that is the same anywhere in that
range is made at once, and only the others need exact weights. The chain is the same either way.
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from psomh._core.stream cimport Stream


cdef class LocalMove:
    """A cheap update that leaves the posterior invariant, made after each independent step."""

    cdef double apply(self, double* point, bitgen_t* bits, double* work) noexcept nogil:
        """Update `point` and return the change in its log weight."""
        return 0


cdef class ScanPosition:
    """A chain's `point`, which local moves have taken on from the accepted proposal `origin`.

    Its log weight is known to within `error`, and correcting that of `origin` makes it exact.
    """

    cdef readonly object point, origin
    cdef double log_weight, error

    def __init__(self, point, origin, log_weight=-np.inf, error=0.0):
        self.point, self.origin = np.array(point, np.float64), np.array(origin, np.float64)
        self.log_weight, self.error = log_weight, error

    def __reduce__(self):
        return ScanPosition, (self.point, self.origin, self.log_weight, self.error)


cdef inline bint in_doubt(double margin, double error) noexcept nogil:
    return error > 0 and not fabs(margin) > error


def doubtful(const double[::1] log_weights, const double[::1] errors, const double[::1] thresholds):
    """The proposals whose exact weights a scan will probably need, so they can be found in bulk."""
    if not log_weights.shape[0] == errors.shape[0] == thresholds.shape[0]:
        raise ValueError("log_weights, errors and thresholds do not match")
    flags = np.zeros(log_weights.shape[0], dtype=np.bool_)
    cdef unsigned char[::1] needed = flags.view(np.uint8)
    cdef Py_ssize_t i, held = 0
    cdef double margin
    for i in range(1, log_weights.shape[0]):
        margin = log_weights[i] - log_weights[held] - thresholds[i]
        if in_doubt(margin, errors[i] + errors[held]):
            needed[i if errors[i] > 0 else held] = True
        if margin > 0:
            held = i
    return np.flatnonzero(flags)


def scan(
    double[:, ::1] points, const double[::1] log_weights, const double[::1] errors,
    const double[::1] thresholds, ScanPosition position not None, Stream stream not None,
    LocalMove move, correction,
):
    """Turn proposals into a chain, in place, and return which were accepted.

    A proposal is accepted if its log weight exceeds the chain's by more than its threshold, the
    log of a uniform. `correction(point)` gives a point's exact log weight less its estimate.
    """
    cdef double[::1] current = position.point, origin = position.origin
    cdef Py_ssize_t i, count = points.shape[0], size = points.shape[1] * sizeof(double)
    if not (count == log_weights.shape[0] == errors.shape[0] == thresholds.shape[0]) or not (
        points.shape[1] == current.shape[0] == origin.shape[0]
    ):
        raise ValueError("the proposals and the position do not match")
    flags = np.zeros(count, dtype=np.bool_)
    cdef unsigned char[::1] accepted = flags.view(np.uint8)
    cdef double[::1] work = np.empty(1 if move is None else move.work_size + 1)
    cdef const double* previous = &current[0]
    cdef double weight, error
    with nogil:
        for i in range(count):
            weight, error = log_weights[i], errors[i]
            if error > 0 and in_doubt(
                weight - position.log_weight - thresholds[i], error + position.error
            ):
                with gil:
                    weight, error = weight + correction(np.asarray(points[i])), 0
            if in_doubt(weight - position.log_weight - thresholds[i], error + position.error):
                with gil:
                    position.log_weight += correction(position.origin)
                    position.error = 0
            if weight < INFINITY and weight - position.log_weight > thresholds[i]:
                accepted[i], position.log_weight, position.error = True, weight, error
                if error > 0:
                    memcpy(&origin[0], &points[i, 0], size)
            else:
                memcpy(&points[i, 0], previous, size)
            if move is not None:
                position.log_weight += move.apply(&points[i, 0], stream.bits, &work[0])
            previous = &points[i, 0]
        if count:
            memcpy(&current[0], previous, size)
    return flags
