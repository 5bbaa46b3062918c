"""Any density and link, with censoring, truncation, excess zeros and a modelled dispersion."""

from libc.math cimport INFINITY, exp, fabs

from psomh._core cimport simd
from psomh._core.families.curves cimport CURVATURES, GRADIENTS, SMOOTHED, VALUES, Curve, Order, fill
from psomh._core.families.graded_kernel cimport GradedKernel
from psomh._core.families.link_maps cimport LinkMap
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
)
from psomh._core.families.row_events cimport RowEvents, compose
from psomh._core.latent.family_kernel cimport TILE, Derivatives


cdef class CompositeKernel(GradedKernel):
    """A row's likelihood is pi [it may be zero] + (1 - pi) P(observed) / P(allowed).

    The settings are a `CompositeParts`. Its `statistics` name the rows of the kernel's: "n", "y",
    and any of "extra", "may_be_zero", "variance" (known, and added to the square of the scale),
    "observed" and "allowed". Each of the last two is followed by the ends of its `RowEvents`.
    Without "observed" the responses are exact.
    """

    cdef RowDensity density
    cdef LinkMap link
    cdef RowEvents observed, allowed
    cdef const double[::1] extra, may_be_zero, variance
    cdef const double[:, ::1] predictor
    cdef Py_ssize_t dispersion, zero  # predictors, or 0 for none
    cdef bint free_dispersion  # whether it is the first parameter
    cdef bint known_variance, kinked

    def _prepare(self, parts):
        at = {name: place for place, name in enumerate(parts.statistics)}
        if (len(parts.statistics), len(parts.predictors)) != (len(self.statistics), len(self.base)):
            raise ValueError("the statistics and the predictors must match their names")
        self.density, self.link, self.predictor = parts.density, parts.link, self.base
        self.free_dispersion, self.kinked = parts.free_dispersion, parts.kinked
        self.extra, self.may_be_zero, self.variance = [
            self.statistics[at.get(name, 0)] for name in ("extra", "may_be_zero", "variance")
        ]
        self.observed, self.allowed = [
            RowEvents(*self.statistics[at[name]:at[name] + 3]) if name in at else None
            for name in ("observed", "allowed")
        ]
        self.known_variance = "variance" in at
        self.dispersion, self.zero = [
            parts.predictors.index(name) if name in parts.predictors else 0
            for name in ("dispersion", "zero")
        ]

    cdef void compute(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Order order, Derivatives* out,
    ) noexcept nogil:
        cdef double[TILE] eta, b
        cdef Curve location, scale
        cdef Jet jet
        cdef Inputs rows = Inputs(
            size, order, &self.y[start], &self.extra[start], &eta[0], &b[0],
            not (self.dispersion or self.known_variance),
            parameters[self.free_dispersion] if self.density.has_further else 0,
        )
        self.shifted(0, start, size, shift, eta)
        if self.dispersion:
            self.shifted(self.dispersion, start, size, shift, b)
        else:
            fill(size, parameters[0] if self.free_dispersion else 0, b)
        if self.link is not None:
            self.link.locate(size, eta, &location)
            rows.a = location.value
        if self.known_variance:
            self.add_variance(start, size, b, &scale)
            rows.b = scale.value
        clear(&rows, &jet)
        if self.observed is None:
            self.density.log_density(&rows, &jet)
        else:
            self.observed.add(self.density, start, &rows, 1, &jet)
        if self.allowed is not None:
            self.allowed.add(self.density, start, &rows, -1, &jet)
        if self.link is not None:
            change_variable(&rows, &location, A, AA, &jet)
        if self.known_variance:
            change_variable(&rows, &scale, B, BB, &jet)
        if self.zero:
            self.shifted(self.zero, start, size, shift, eta)
            self.mix_zeros(start, &rows, eta, &jet, out)
        self.weigh(start, &rows, &jet, out)

    cdef void shifted(
        self, Py_ssize_t k, Py_ssize_t start, Py_ssize_t size, const double* shift, double* out
    ) noexcept nogil:
        cdef const double* base = &self.predictor[k, start]
        cdef Py_ssize_t i
        for i in range(size):
            out[i] = base[i] + shift[k * TILE + i]

    cdef void add_variance(
        self, Py_ssize_t start, Py_ssize_t size, const double* b, Curve* out
    ) noexcept nogil:
        """The log of the whole scale, as a function of the log of its unknown part."""
        cdef bint unknown = self.dispersion or self.free_dispersion
        cdef double own = exp(2 * b[0]) if unknown else 0
        cdef Py_ssize_t i
        for i in range(size):
            own = exp(2 * b[i]) if self.dispersion else own
            out.value[i] = own + self.variance[start + i]
            out.slope[i] = own / out.value[i]
            out.bend[i] = 2 * out.slope[i] * (1 - out.slope[i])
        simd.log(size, out.value, out.value)
        for i in range(size):
            out.value[i] *= 0.5

    cdef void mix_zeros(
        self, Py_ssize_t start, const Inputs* rows, const double* log_odds, Jet* jet,
        Derivatives* out,
    ) noexcept nogil:
        """Mix in the excess zeros, and give `out` the derivatives in their log odds."""
        cdef const double* may_be_zero = &self.may_be_zero[start]
        cdef double[TILE] contrast
        cdef Curve prior, given  # their slopes: the chance of an excess zero; of none, given y
        cdef Py_ssize_t i, n = rows.size, k = self.zero
        for i in range(n):
            contrast[i] = jet.of[VALUE][i] - log_odds[i]
        simd.logistic(n, log_odds, prior.value, prior.slope, prior.bend)
        simd.logistic(n, contrast, given.value, given.slope, given.bend)
        for i in range(n):
            jet.of[VALUE][i] = (
                log_odds[i] + given.value[i] if may_be_zero[i] else jet.of[VALUE][i]
            ) - prior.value[i]
        for i in range(n * (rows.order >= GRADIENTS)):
            given.slope[i] = given.slope[i] if may_be_zero[i] else 1
            given.bend[i] = given.bend[i] if may_be_zero[i] else 0
            out.score[k][i] = (1 - given.slope[i]) - prior.slope[i]
        for i in range(n * (rows.order >= CURVATURES)):
            out.curvature[k][k][i] = prior.bend[i] - given.bend[i]
            out.curvature[k][0][i] = given.bend[i] * jet.of[A][i]
        for i in range(n * (rows.order >= CURVATURES and self.dispersion > 0)):
            out.curvature[k][self.dispersion][i] = given.bend[i] * jet.of[B][i]
        compose(rows, given.slope, given.bend, jet)

    cdef void weigh(
        self, Py_ssize_t start, const Inputs* rows, Jet* jet, Derivatives* out
    ) noexcept nogil:
        """Hand each derivative to its predictor or its parameter, times the row's weight."""
        cdef const double* weight = &self.n[start]
        cdef Py_ssize_t i, j, n = rows.size, k = self.dispersion
        for i in range(n):
            out.value[i] = weight[i] * jet.of[VALUE][i]
            out.value[i] = out.value[i] if fabs(out.value[i]) < INFINITY else -INFINITY
        if rows.order == VALUES:
            return
        scale_into(n, weight, 1, jet.of[A], out.score[0])
        if self.free_dispersion:
            out.slope[0] = simd.dot(n, weight, jet.of[B])
        if self.density.has_further:
            out.slope[self.free_dispersion] = simd.dot(n, weight, jet.of[C])
        if k:
            scale_into(n, weight, 1, jet.of[B], out.score[k])
        if self.zero:
            scale_into(n, weight, 1, out.score[self.zero], out.score[self.zero])
        if rows.order == GRADIENTS:
            return
        scale_into(n, weight, -1, jet.of[AA], out.curvature[0][0])
        if k:
            scale_into(n, weight, -1, jet.of[AB], out.curvature[k][0])
            scale_into(n, weight, -1, jet.of[BB], out.curvature[k][k])
        for j in range(self.zero + 1 if self.zero else 0):
            scale_into(n, weight, 1, out.curvature[self.zero][j], out.curvature[self.zero][j])

    cdef void make_definite(
        self, Py_ssize_t start, Py_ssize_t size, const double* shift, const double* parameters,
        Derivatives* out,
    ) noexcept nogil:
        """The diagonal, where it is positive. One row's cross terms are mostly its own noise."""
        cdef Py_ssize_t i, j, k
        if self.kinked:
            self.compute(start, size, shift, parameters, SMOOTHED, out)
        for k in range(self.predictors):
            for i in range(size):
                out.curvature[k][k][i] = out.curvature[k][k][i] if out.curvature[k][k][i] > 0 else 0
            for j in range(k):
                fill(size, 0, out.curvature[k][j])


cdef inline void scale_into(
    Py_ssize_t n, const double* weight, double sign, const double* x, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = sign * weight[i] * x[i]


cdef void change_variable(
    const Inputs* rows, const Curve* old, Py_ssize_t first, Py_ssize_t second, Jet* jet
) noexcept nogil:
    """The chain rule, where the parts `first` and `second` are derivatives in `old`."""
    cdef Py_ssize_t i
    for i in range(rows.size * (rows.order >= CURVATURES)):
        jet.of[second][i] *= old.slope[i] * old.slope[i]
        jet.of[second][i] += jet.of[first][i] * old.bend[i]
        jet.of[AB][i] *= old.slope[i]
    for i in range(rows.size * (rows.order >= GRADIENTS)):
        jet.of[first][i] *= old.slope[i]
