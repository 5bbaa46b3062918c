"""The compiled half of a term: its precision given theta, and the priors of theta."""

from libc.math cimport NAN, cosh, exp, fabs, log, log1p, tanh
from numpy.random cimport bitgen_t

from psomh._core.latent.covariance cimport (
    covariance_coordinates,
    covariance_factor,
    draw_inverse_wishart,
    invert_lower,
)
from psomh._core.linalg cimport multiply_lower
from psomh._core.stream cimport gamma


cdef inline double softplus(double x) noexcept nogil:
    return max(x, 0.0) + log1p(exp(-fabs(x)))


cdef class Hyperprior:
    """The prior of one coordinate of theta: a `psomh.priors.LogForm`, less its constant."""

    def __init__(self, form):
        self.form, self.heavy, self.lower = form, form.heavy, form.lower
        self.a, self.b, self.c, self.d = form.a, form.b, form.c, form.d
        self.inverse_gamma = not self.heavy and self.c == -2 and not self.lower

    def __reduce__(self):
        return Hyperprior, (self.form,)

    cdef double log_value(self, double t) noexcept nogil:
        """log(lower + exp(t))"""
        return log(self.lower) + softplus(t - log(self.lower)) if self.lower else t

    cdef double density(self, double t, double* slope) noexcept nogil:
        """The log density, with its derivative in `slope`."""
        cdef double value, share, u = self.log_value(t)
        cdef double inner = self.c * u + self.d
        if self.heavy:
            value, slope[0] = softplus(inner), 1 / (1 + exp(-inner))
        else:
            value = slope[0] = exp(inner)
        value, slope[0] = self.a * u - self.b * value, self.a - self.b * self.c * slope[0]
        if self.lower:
            share = exp(t - u)  # the derivative of u in t
            value, slope[0] = value + t - u, (slope[0] - 1) * share + 1
        return value

    cdef double draw_log_sd(self, double count, double squares, bitgen_t* bits) noexcept nogil:
        """The conjugate draw given `count` centred normals, if the variance is `inverse_gamma`."""
        cdef double scale = self.b * exp(self.d) + 0.5 * squares
        return 0.5 * log(scale / gamma(bits, 0.5 * (count - self.a)))


cdef class Precision:
    """A term's precision Q: the sum of some fixed `matrices`, each times a weight.

    The weights depend on the term's `dim` coordinates of theta. Any Q can be written so, if need
    be with a matrix for each entry. `squares` holds x'Mx for each matrix M, and `work` has
    `work_size` doubles. This base class is one matrix of weight 1, as coefficients have.
    """

    def __cinit__(self, *arguments):
        self.arguments, self.matrices = arguments, 1

    def __reduce__(self):
        return type(self), self.arguments

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        out[0] = 1

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        """(log det Q - x'Qx) / 2, up to a constant. Add its derivatives to `gradient`, if any."""
        return -0.5 * squares[0]

    cdef bint draw_theta(
        self, double* theta, const double* squares, Hyperprior first, bitgen_t* bits, double* work
    ) noexcept nogil:
        """Draw theta given x if its prior, which begins with `first`, is conjugate. Say if so."""
        return False

    cdef void colour_level(self, const double* theta, double* z, double* work) noexcept nogil:
        """Multiply z by the lower Cholesky factor of one level's covariance, if it has one."""
        z[0] = NAN  # so that a move which relies on it is always rejected


cdef class ScaledPrecision(Precision):
    """One matrix of rank `size`, over a variance. theta is the log of its standard deviation."""

    cdef double size

    def __init__(self, size):
        self.dim, self.size = 1, size

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        out[0] = exp(-2 * theta[0])

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        cdef double scaled = squares[0] * exp(-2 * theta[0])
        if gradient != NULL:
            gradient[0] += scaled - self.size
        return -self.size * theta[0] - 0.5 * scaled

    cdef bint draw_theta(
        self, double* theta, const double* squares, Hyperprior first, bitgen_t* bits, double* work
    ) noexcept nogil:
        if first.inverse_gamma:
            theta[0] = first.draw_log_sd(self.size, squares[0], bits)
        return first.inverse_gamma

    cdef void colour_level(self, const double* theta, double* z, double* work) noexcept nogil:
        z[0] *= exp(theta[0])


cdef class CovariancePrecision(Precision):
    """Independent `levels`, each with `width` effects of covariance F F'. See `covariance`.

    There is a matrix for each entry in the lower triangle of the inverse covariance. Under an
    inverse-Wishart prior, `df` and `scale` are that prior's, and its exponential factor is
    counted here because it involves all of theta. Under any other prior both are zero.
    """

    cdef Py_ssize_t width
    cdef double levels, df
    cdef const double[:, ::1] scale

    def __init__(self, width, levels, df, scale):
        if scale.shape != (width, width):
            raise ValueError("the scale does not match the width")
        self.width, self.levels, self.df, self.scale = width, levels, df, scale
        self.dim = self.matrices = width * (width + 1) // 2
        self.work_size = 4 * width * width

    cdef void weights(self, const double* theta, double* out, double* work) noexcept nogil:
        cdef Py_ssize_t i, j, m, k = self.width
        covariance_factor(k, theta, work + k * k)
        invert_lower(k, work + k * k, work)
        for i in range(k):
            for j in range(i + 1):
                out[0] = 0
                for m in range(i, k):
                    out[0] += work[m * k + i] * work[m * k + j]
                out += 1

    cdef void scatter_matrix(self, const double* squares, double* out) noexcept nogil:
        """S: the sum of the levels' outer products, plus the scale."""
        cdef Py_ssize_t i, j, k = self.width
        for i in range(k):
            for j in range(i + 1):  # a square off the diagonal counts both of its entries
                out[i * k + j] = self.scale[i, j] + squares[0] * (1 if i == j else 0.5)
                out[j * k + i] = out[i * k + j]
                squares += 1

    cdef double log_density(
        self, const double* theta, const double* squares, double* gradient, double* work
    ) noexcept nogil:
        """-levels log det F - trace(M) / 2, with M = inverse(F) S inverse(F')."""
        cdef Py_ssize_t i, j, m, k = self.width
        cdef double* factor = work
        cdef double* inverse = work + k * k
        cdef double* half = work + 2 * k * k
        cdef double* matrix = work + 3 * k * k
        cdef double total = 0
        covariance_factor(k, theta, factor)
        invert_lower(k, factor, inverse)
        self.scatter_matrix(squares, matrix)
        for i in range(k):
            for j in range(k):
                half[i * k + j] = 0
                for m in range(i + 1):
                    half[i * k + j] += inverse[i * k + m] * matrix[m * k + j]
        for i in range(k):
            for j in range(k):
                matrix[i * k + j] = 0
                for m in range(j + 1):
                    matrix[i * k + j] += half[i * k + m] * inverse[j * k + m]
            total -= self.levels * log(factor[i * k + i]) + 0.5 * matrix[i * k + i]
            matrix[i * k + i] -= self.levels
        if gradient != NULL:
            add_covariance_gradient(k, theta, factor, inverse, matrix, gradient)
        return total

    cdef bint draw_theta(
        self, double* theta, const double* squares, Hyperprior first, bitgen_t* bits, double* work
    ) noexcept nogil:
        cdef Py_ssize_t k = self.width
        if self.df:
            self.scatter_matrix(squares, work)
            if draw_inverse_wishart(bits, k, self.levels + self.df, work, work + k * k):
                covariance_coordinates(k, work, theta)
        return self.df != 0

    cdef void colour_level(self, const double* theta, double* z, double* work) noexcept nogil:
        covariance_factor(self.width, theta, work)
        multiply_lower(False, self.width, work, z)


cdef void add_covariance_gradient(
    Py_ssize_t k, const double* theta, const double* factor, const double* inverse,
    const double* excess, double* gradient,
) noexcept nogil:
    """The derivative in F is inverse(F') (M - levels I), the `excess`. Carry it to theta."""
    cdef double by_entry, later, left
    cdef Py_ssize_t i, j, m, angle
    for i in range(k):
        later, left = 0, factor[i * k + i]
        for j in range(i, -1, -1):
            by_entry = 0
            for m in range(i, k):
                by_entry += inverse[m * k + i] * excess[m * k + j]
            if j < i:
                angle = k + i * (i - 1) // 2 + j
                gradient[angle] += by_entry * left / cosh(theta[angle]) - tanh(theta[angle]) * later
                left *= cosh(theta[angle])
            later += by_entry * factor[i * k + j]
        gradient[i] += later
