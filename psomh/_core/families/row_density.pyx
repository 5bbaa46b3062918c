"""What a response distribution must compute so that any link and any wrapper can be put on it."""

from libc.math cimport exp, expm1, log
from libc.string cimport memset

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, VALUES, fill

# For differences of a tail area. Their error, near 1e-8, can slow a sampler but never bias it.
cdef double STEP = 1e-4


cdef class RowDensity:
    """A row's log density as a function of its location a, and perhaps of b and c; see `Inputs`.

    Methods fill the parts of a `Jet` that the order asks for. Those in b and c may be left as they
    are, unless the density `has_dispersion` and `has_further`.
    """

    def __cinit__(self, *arguments):
        self.arguments = arguments

    def __reduce__(self):
        return type(self), self.arguments

    cdef void log_density(self, const Inputs* rows, Jet* out) noexcept nogil:
        """It may leave out a term in the data alone, if that is nothing where y is zero."""

    cdef double log_tail(
        self, double y, double extra, double a, double b, bint upper
    ) noexcept nogil:
        """log P(Y <= y), or log P(Y > y) if `upper`, for a y inside the support."""
        return 0

    cdef void log_interval(
        self, const Inputs* rows, const double* lower, const double* upper, Jet* out
    ) noexcept nogil:
        """log P(lower < Y <= upper), where either may be NULL. By default, from `log_tail`."""
        cdef double here, up, down, left, right, corners, a, b
        cdef Py_ssize_t i
        for i in range(rows.size):
            a, b = rows.a[i], rows.b[i]
            out.of[VALUE][i] = here = area(self, rows, i, lower, upper, a, b)
            if rows.order == VALUES:
                continue
            right = area(self, rows, i, lower, upper, a + STEP, b) - here
            left = area(self, rows, i, lower, upper, a - STEP, b) - here
            out.of[A][i], out.of[AA][i] = (right - left) / (2 * STEP), (right + left) / STEP ** 2
            if not self.has_dispersion:
                continue
            up = area(self, rows, i, lower, upper, a, b + STEP) - here
            down = area(self, rows, i, lower, upper, a, b - STEP) - here
            out.of[B][i], out.of[BB][i] = (up - down) / (2 * STEP), (up + down) / STEP ** 2
            if rows.order >= CURVATURES:
                corners = area(self, rows, i, lower, upper, a + STEP, b + STEP) - here
                corners += area(self, rows, i, lower, upper, a - STEP, b - STEP) - here
                out.of[AB][i] = (corners - right - left - up - down) / (2 * STEP ** 2)


cdef double area(
    RowDensity density, const Inputs* rows, Py_ssize_t i, const double* lower, const double* upper,
    double a, double b,
) noexcept nogil:
    cdef double small, large, extra = rows.extra[i]
    if lower == NULL:
        return density.log_tail(upper[i], extra, a, b, False)
    large = density.log_tail(lower[i], extra, a, b, True)
    if upper == NULL:
        return large
    if large < log(0.5):  # upper tails do not cancel here, and lower ones do not elsewhere
        small = density.log_tail(upper[i], extra, a, b, True)
    else:
        small = density.log_tail(lower[i], extra, a, b, False)
        large = density.log_tail(upper[i], extra, a, b, False)
    return large + log(-expm1(small - large))


cdef void exponentiate_b(const Inputs* rows, double power, double* out) noexcept nogil:
    """exp(power b) in each row."""
    cdef Py_ssize_t i
    if rows.same_b:
        fill(rows.size, exp(power * rows.b[0]), out)
        return
    for i in range(rows.size):
        out[i] = power * rows.b[i]
    simd.exp(rows.size, out, out)


cdef void clear(const Inputs* rows, Jet* out) noexcept nogil:
    cdef Py_ssize_t part
    for part in range(parts_for(rows.order)):
        memset(out.of[part], 0, rows.size * sizeof(double))
