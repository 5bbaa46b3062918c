# Gamma functions of a positive argument, by recurrence up to 10 and then Stirling's series.
# libm's lgamma is avoided because it writes a global sign, which threads would fight over.

from libc.math cimport log, log1p


cdef inline double stirling_tail(double x) noexcept nogil:
    cdef double t = 1 / (x * x)
    return (
        1. / 12 - t * (1. / 360 - t * (1. / 1260 - t * (1. / 1680 - t * (
            1. / 1188 - t * (691. / 360360)
        ))))
    ) / x


cdef inline double log_gamma(double x) noexcept nogil:
    cdef double product = 1
    while 0 <= x < 10:
        product *= x
        x += 1
    return (x - 0.5) * log(x) - x + 0.91893853320467274178 + stirling_tail(x) - log(product)


cdef inline double log_rising(double x, double step) noexcept nogil:
    """log_gamma(x + step) - log_gamma(x), without the cancellation when x is large."""
    if x < 11:
        return log_gamma(x + step) - log_gamma(x)
    return (
        (x - 0.5) * log1p(step / x) + step * (log(x + step) - 1)
        + stirling_tail(x + step) - stirling_tail(x)
    )


cdef inline double digamma(double x) noexcept nogil:
    cdef double t, total = 0
    while 0 <= x < 10:
        total -= 1 / x
        x += 1
    t = 1 / (x * x)
    return total + log(x) - 0.5 / x - t * (
        1. / 12 - t * (1. / 120 - t * (1. / 252 - t * (1. / 240 - t * (1. / 132))))
    )
