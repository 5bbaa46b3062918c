"""The densities of proportions and of successes among trials. In each, a is the mean's log odds."""

from libc.math cimport exp, log

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, GRADIENTS, Curve, fill
from psomh._core.families.row_density cimport (
    AA,
    AB,
    BB,
    VALUE,
    A,
    B,
    Inputs,
    Jet,
    RowDensity,
    exponentiate_b,
)
from psomh._core.families.tail_areas cimport log_beta_tail
from psomh._core.latent.family_kernel cimport TILE
from psomh._core.latent.gamma_functions cimport log_gamma, log_rising


cdef class BinomialDensity(RowDensity):
    """`extra` is the number of trials."""

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef double y
        cdef Py_ssize_t i
        simd.logistic(rows.size, rows.a, out.of[VALUE], out.of[A], out.of[AA])
        for i in range(rows.size):
            y = rows.y[i] if rows.y != NULL else 0
            out.of[VALUE][i] = y * rows.a[i] - rows.extra[i] * out.of[VALUE][i]
            out.of[A][i] = y - rows.extra[i] * out.of[A][i]
            out.of[AA][i] *= -rows.extra[i]

    cdef double log_tail(
        self, double y, double trials, double a, double b, bint upper
    ) noexcept nogil:
        return log_beta_tail(y + 1, trials - y, 1 / (1 + exp(-a)), 1 / (1 + exp(a)), not upper)


cdef class TwoShapes(RowDensity):
    """A density that is a sum of functions of the beta distribution's shapes and of their total.

    b is the log of that total.
    """

    def __init__(self):
        self.has_dispersion = True

    cdef void terms(self, const Inputs* rows, const double* shapes, Curve* out) noexcept nogil:
        """The three functions, at the three tiles of `shapes`."""

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        cdef double[3][TILE] shapes
        cdef Curve[3] found
        cdef Curve odds
        cdef double first, second, total, spread
        cdef Py_ssize_t i, n = rows.size
        exponentiate_b(rows, 1, shapes[2])
        simd.logistic(n, rows.a, odds.value, odds.slope, odds.bend)
        for i in range(n):
            first = odds.slope[i]
            second = odds.bend[i] / first  # 1 - first would be all rounding near 1
            shapes[0][i], shapes[1][i] = shapes[2][i] * first, shapes[2][i] * second
        self.terms(rows, shapes[0], found)
        for i in range(n):
            out.of[VALUE][i] = found[0].value[i] + found[1].value[i] + found[2].value[i]
        for i in range(n * (rows.order >= GRADIENTS)):
            out.of[A][i] = shapes[2][i] * odds.bend[i] * (found[0].slope[i] - found[1].slope[i])
            out.of[B][i] = (
                shapes[0][i] * found[0].slope[i] + shapes[1][i] * found[1].slope[i]
                + shapes[2][i] * found[2].slope[i]
            )
        for i in range(n * (rows.order >= CURVATURES)):
            first, second = shapes[0][i] * found[0].bend[i], shapes[1][i] * found[1].bend[i]
            total, spread = shapes[2][i], shapes[2][i] * odds.bend[i]
            out.of[AA][i] = spread * spread * (found[0].bend[i] + found[1].bend[i])
            out.of[AA][i] += out.of[A][i] * (1 - 2 * odds.slope[i])
            out.of[AB][i] = out.of[A][i] + spread * (first - second)
            out.of[BB][i] = out.of[B][i] + shapes[0][i] * first + shapes[1][i] * second
            out.of[BB][i] += total * total * found[2].bend[i]


cdef class BetaDensity(TwoShapes):
    """y is the response's log and `extra` the log of the rest. The density is that of the log odds.

    The ends of an interval are logs too.
    """

    cdef void terms(self, const Inputs* rows, const double* shapes, Curve* out) noexcept nogil:
        cdef const double* logs
        cdef Py_ssize_t i, k, n = rows.size
        for k in range(3):
            simd.log_gamma(
                1 if k == 2 and rows.same_b else n, shapes + k * TILE, out[k].value,
                &out[k].slope[0] if rows.order or k == 2 else NULL, out[k].bend,
            )
        if rows.same_b:
            fill(n, out[2].value[0], out[2].value)
            fill(n, out[2].slope[0], out[2].slope)
            fill(n, out[2].bend[0], out[2].bend)
        for k in range(2):
            logs = rows.extra if k else rows.y
            for i in range(n):
                out[k].value[i] = shapes[k * TILE + i] * logs[i] - out[k].value[i]
            for i in range(n * (rows.order >= GRADIENTS)):
                out[k].slope[i], out[k].bend[i] = logs[i] - out[k].slope[i], -out[k].bend[i]

    cdef double log_tail(
        self, double y, double extra, double a, double b, bint upper
    ) noexcept nogil:
        cdef double total = exp(b)
        return log_beta_tail(total / (1 + exp(-a)), total / (1 + exp(a)), exp(y), 1 - exp(y), upper)


cdef class BetaBinomialDensity(TwoShapes):
    """`extra` is the number of trials."""

    cdef void terms(self, const Inputs* rows, const double* shapes, Curve* out) noexcept nogil:
        cdef double[3][TILE] counts
        cdef Py_ssize_t i, k, n = rows.size
        for i in range(n):
            counts[0][i] = rows.y[i] if rows.y != NULL else 0
            counts[1][i], counts[2][i] = rows.extra[i] - counts[0][i], rows.extra[i]
        for k in range(3):
            simd.log_rising(
                n, shapes + k * TILE, counts[k], out[k].value,
                &out[k].slope[0] if rows.order else NULL, out[k].bend,
            )
        for i in range(n):
            out[2].value[i] = -out[2].value[i]
        for i in range(n * (rows.order >= GRADIENTS)):
            out[2].slope[i], out[2].bend[i] = -out[2].slope[i], -out[2].bend[i]

    cdef double log_tail(
        self, double y, double trials, double a, double b, bint upper
    ) noexcept nogil:
        """The sum of the chances from `y` down to zero, each from the one before."""
        cdef double first = exp(b) / (1 + exp(-a)), second = exp(b) / (1 + exp(a))
        if upper:  # more than y successes are fewer than trials - y failures
            first, second, y = second, first, trials - y - 1
        cdef double term = 1, total = 1, level = (
            log_rising(first, y) + log_rising(second, trials - y) - log_rising(exp(b), trials)
            + log_rising(trials - y + 1, y) - log_gamma(y + 1)
        )
        while y > 0:
            term *= y * (second + trials - y) / ((trials - y + 1) * (first + (y - 1)))
            total += term
            y -= 1
            if total > 1e100:
                level, term, total = level + log(total), term / total, 1
        return level + log(total)
