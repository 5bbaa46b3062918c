# Vector math, on the widest instruction set that the processor has. `out` may be `x`.

cdef void exp(Py_ssize_t n, const double* x, double* out) noexcept nogil
cdef void log(Py_ssize_t n, const double* x, double* out) noexcept nogil

# exp(x) - 1 - x, with a small relative error even near zero; inf above 709.
cdef void exp_excess(Py_ssize_t n, const double* x, double* out) noexcept nogil

# log(1 + exp(x)). This and `logistic` level off at exp(-708), where libm goes subnormal.
cdef void softplus(Py_ssize_t n, const double* x, double* out) noexcept nogil

# softplus and its first two derivatives, from one exp. The four arrays must be distinct.
cdef void logistic(
    Py_ssize_t n, const double* x, double* value, double* mean, double* variance
) noexcept nogil

# These three give a value and two derivatives in x, or only the value if `slope` is NULL. Their
# arrays must be distinct. `log_rising` is log gamma(x + step) - log gamma(x).
cdef void log_gamma(
    Py_ssize_t n, const double* x, double* value, double* slope, double* bend
) noexcept nogil
cdef void log_normal_cdf(
    Py_ssize_t n, const double* x, double* value, double* slope, double* bend
) noexcept nogil
cdef void log_rising(
    Py_ssize_t n, const double* x, const double* step, double* value, double* slope, double* bend
) noexcept nogil

cdef double dot(Py_ssize_t n, const double* a, const double* b) noexcept nogil

# The sum of softplus, with one logarithm per 512 terms. Its error is absolute, about n * 1e-16.
cdef double softplus_sum(Py_ssize_t n, const double* x) noexcept nogil

# A wide number is WIDE doubles, for as many separate problems.
cdef enum:
    WIDE = 8

# out = left' matrix right, where only the m by n matrix is plain.
cdef void wide_form(
    Py_ssize_t m, Py_ssize_t n, const double* matrix, const double* left, const double* right,
    double* out,
) noexcept nogil
