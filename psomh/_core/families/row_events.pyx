"""The log probability of what is known of each row's response: its value, or a range of values."""

import numpy as np

from libc.math cimport INFINITY

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, GRADIENTS, VALUES, Order, log1mexp
from psomh._core.families.row_density cimport (
    AA,
    AB,
    BB,
    VALUE,
    A,
    B,
    C,
    Inputs,
    Jet,
    RowDensity,
    clear,
    parts_for,
)
from psomh._core.latent.family_kernel cimport TILE
from psomh._core.linalg cimport add_scaled

# A row is given no likelihood where its truncation leaves a smaller log probability than this. The
# ratio would be mostly rounding, which could make a false mode.
cdef double LEAST_LOG_DIVISOR = -1e9


cpdef enum Event:
    EXACT  # the response is y
    ABOVE  # it is over `lower`
    BELOW  # it is at most `upper`
    BETWEEN  # both
    NONZERO
    IMPOSSIBLE
    CERTAIN


cdef class RowEvents:
    """An `Event` for each row, in `kinds`, and the ends that it needs."""

    def __init__(self, kinds, lower, upper):
        self.kinds, self.lower, self.upper = kinds, lower, upper
        self.kinds_present = np.bitwise_or.reduce(1 << kinds.astype(np.intc), initial=0)

    cdef void add(
        self, RowDensity density, Py_ssize_t start, const Inputs* rows, double sign, Jet* out
    ) noexcept nogil:
        """Add `sign` times each row's log probability, a kind at a time.

        Rows of one kind are gathered, unless they are consecutive, as sorted rows are.
        """
        cdef const double* kinds = &self.kinds[start]
        cdef double[6][TILE] gathered
        cdef const double* columns[6]
        cdef const double* picked[6]
        cdef Py_ssize_t[TILE + 1] chosen
        cdef Inputs some = rows[0]
        cdef Jet found
        cdef Py_ssize_t i, j, k, part, count
        cdef bint in_a_run
        cdef int kind
        columns[:] = [rows.y, rows.extra, rows.a, rows.b, &self.lower[start], &self.upper[start]]
        for kind in range(<int> CERTAIN):
            if not self.kinds_present & (1 << kind):
                continue
            count = 0
            for i in range(rows.size):
                chosen[count] = i
                count += kinds[i] == kind
            if kind == IMPOSSIBLE or not count:
                for k in range(count):
                    out.of[VALUE][chosen[k]] = -INFINITY
                continue
            in_a_run = chosen[count - 1] - chosen[0] < count
            for j in range(6):
                picked[j] = columns[j] + chosen[0] if in_a_run else &gathered[j][0]
                for k in range(count * (not in_a_run and (j < 4 or ABOVE <= kind <= BETWEEN))):
                    gathered[j][k] = columns[j][chosen[k]]
            some.size, some.y, some.extra = count, picked[0], picked[1]
            some.a, some.b = picked[2], picked[3]
            if kind == EXACT:
                density.log_density(&some, &found)
            elif kind == NONZERO:
                log_nonzero(density, some, &found)
            else:
                density.log_interval(
                    &some, NULL if kind == BELOW else picked[4],
                    NULL if kind == ABOVE else picked[5], &found,
                )
            for k in range(count * (sign < 0)):
                if found.of[VALUE][k] < LEAST_LOG_DIVISOR:
                    found.of[VALUE][k] = INFINITY
            for part in range(parts_for(rows.order)):
                if part not in (VALUE, A, AA) and not (
                    density.has_further if part == C else density.has_dispersion
                ):
                    continue
                if in_a_run:
                    add_scaled(count, sign, found.of[part], &out.of[part][chosen[0]])
                else:
                    for k in range(count):
                        out.of[part][chosen[k]] += sign * found.of[part][k]


cdef void log_nonzero(RowDensity density, Inputs rows, Jet* out) noexcept nogil:
    """log(1 - P(0))"""
    cdef double[TILE] rest, slope, bend
    cdef Py_ssize_t i
    rows.y = NULL
    clear(&rows, out)
    density.log_density(&rows, out)
    log1mexp(rows.size, out.of[VALUE], rest)
    for i in range(rows.size):
        slope[i], out.of[VALUE][i] = out.of[VALUE][i] - rest[i], rest[i]
    if rows.order == VALUES:
        return
    simd.exp(rows.size, slope, slope)
    for i in range(rows.size):
        slope[i], bend[i] = -slope[i], -slope[i] * (1 + slope[i])
    compose(rows.order, 0, rows.size, slope, bend, out)


cdef void compose(
    Order order, Py_ssize_t first, Py_ssize_t end, const double* slope, const double* bend, Jet* jet
) noexcept nogil:
    """The derivatives of f(value) in some rows, from the `slope` and the `bend` of f there."""
    cdef double by_a, by_b
    cdef Py_ssize_t i
    for i in range(first, end * (order >= CURVATURES)):
        by_a, by_b = jet.of[A][i], jet.of[B][i]
        jet.of[AA][i] = slope[i] * jet.of[AA][i] + bend[i] * by_a * by_a
        jet.of[AB][i] = slope[i] * jet.of[AB][i] + bend[i] * by_a * by_b
        jet.of[BB][i] = slope[i] * jet.of[BB][i] + bend[i] * by_b * by_b
    for i in range(first, end * (order >= GRADIENTS)):
        jet.of[A][i] *= slope[i]
        jet.of[B][i] *= slope[i]
        jet.of[C][i] *= slope[i]
