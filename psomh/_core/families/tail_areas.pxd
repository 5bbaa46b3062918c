# The logs of the incomplete gamma and beta functions, which stay finite far into either tail.
# The series and the continued fractions are those of Abramowitz and Stegun, 6.5.29, 6.5.31 and
# 26.5.8. They need about the root of the largest shape in steps.

from libc.math cimport INFINITY, NAN, expm1, fabs, isfinite, log

from psomh._core.latent.gamma_functions cimport log_gamma, log_rising


cdef enum:
    LARGEST_SHAPE = 1000000000  # beyond this the result is NaN, since rounding nears 1e-5
    MOST_TERMS = 400000  # enough for that


cdef inline double _tail(double log_area, bint complement) noexcept nogil:
    return log(-expm1(log_area)) if complement else log_area


cdef inline bint _lentz_step(double a, double b, double* state) noexcept nogil:
    """Take a / (b + ...) into a continued fraction, whose value is `state[0]`. Say if it ends."""
    state[1] = b + a / state[1]
    state[2] = b + a * state[2]
    state[1], state[2] = state[1] or 1e-300, 1 / (state[2] or 1e-300)
    state[0] *= state[1] * state[2]
    return not fabs(state[1] * state[2] - 1) > 1e-15


cdef inline double log_gamma_tail(double shape, double x, bint upper) noexcept nogil:
    """log P(G <= x), or log P(G > x) if `upper`, for a gamma variate G of rate 1."""
    cdef double term = 1 / shape, total = term, front = shape * log(x) - x - log_gamma(shape)
    cdef double[3] fraction = [x + 1 - shape, x + 1 - shape, 0]
    cdef Py_ssize_t k
    if x == INFINITY:
        return _tail(-INFINITY, not upper)
    if not (shape < LARGEST_SHAPE and isfinite(x)):
        return NAN
    for k in range(1, MOST_TERMS):
        if x < shape + 1:
            term *= x / (shape + k)
            total += term
            if term < 1e-16 * total:
                return _tail(front + log(total), upper)
        elif _lentz_step(k * (shape - k), x + 2 * k + 1 - shape, fraction):
            return _tail(front - log(fraction[0]), not upper)
    return NAN


cdef inline double log_beta_tail(
    double a, double b, double x, double rest, bint upper
) noexcept nogil:
    """log P(B <= x), or log P(B > x) if `upper`, for a beta variate B. `rest` is 1 - x."""
    if x * (b + 1) > rest * (a + 1):  # the fraction converges only in the nearer tail
        a, b, x, rest, upper = b, a, rest, x, not upper
    cdef double front = a * log(x) + b * (log(rest) if x > 1e-5 else -x * (1 + x * (0.5 + x / 3)))
    cdef double[3] fraction = [1, 1, 0]
    cdef Py_ssize_t m
    if not min(a, b) < LARGEST_SHAPE:
        return NAN
    front += log_rising(max(a, b), min(a, b)) - log_gamma(min(a, b)) - log(a)
    for m in range(MOST_TERMS):
        if m:
            _lentz_step(m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)), 1, fraction)
        if _lentz_step(-(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)), 1, fraction):
            return _tail(front - log(fraction[0]), upper)
    return NAN
