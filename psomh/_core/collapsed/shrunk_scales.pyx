"""Slice steps in the local, global and slab scales of coefficients under scale mixtures."""

from libc.math cimport exp, expm1, log, sqrt
from numpy.random cimport bitgen_t

from psomh._core.collapsed.shrunk_columns cimport JointStep, ShrunkColumns
from psomh._core.collapsed.sweep cimport SweepState, Update
from psomh._core.latent.precisions cimport Hyperprior
from psomh._core.moves.chain cimport MOST_SHRINKS, between, shrink
from psomh._core.stream cimport Stream, log_uniform, uniform

# Of a slice's first interval, in a log scale. None has a conditional sd much over a third of it.
cdef double WIDTH = 4
# A horseshoe's scales count as large beyond about so many standard errors, drawn between these.
cdef double LEAST_ERRORS = 1, MOST_ERRORS = 4
# Each large scale tells about one unit of the log global one. The interval is this many such sds.
cdef double HELD_WIDTH = 7
cdef double LARGE_PRODUCT = 1e100  # a product of factors is logged before it can overflow

cdef enum:
    # The global scale is the slowest part of a chain, so a sweep moves it several times: fewer
    # among many coefficients, where each move costs as much as the scan.
    MANY_TRIES = 4
    FEW_TRIES = 2
    MANY = 200


cdef struct Product:  # of many factors, with far fewer logarithms
    double pending, logged


cdef inline void times(Product* product, double factor) noexcept nogil:
    product.pending *= factor
    if not 1 / LARGE_PRODUCT < product.pending < LARGE_PRODUCT:
        product.logged, product.pending = logarithm(product[0]), 1


cdef inline double logarithm(Product product) noexcept nogil:
    return product.logged + log(product.pending)


cdef struct Line:  # what a density along one log scale needs
    JointStep move
    double width
    Py_ssize_t coefficient, count
    Py_ssize_t* members  # the first `count` move with the scale, and the rest are held
    double* limits  # for each member, one over the scale that it stays below
    double squares  # the sum of the members' squared coefficients


cdef inline double followed(
    double scale, double limit, double before, double after, double* jacobian
) noexcept nogil:
    """What multiplies a small scale, if one over the global one goes from `before` to `after`.

    `limit` is one over the scale that it stays below. `jacobian` is that of its logarithm.
    """
    cdef double share = limit * scale
    cdef double inverse = 1 / (share * (before + limit) + (1 - share) * (after + limit))
    jacobian[0] = (after + limit) * inverse
    return (before + limit) * inverse


cdef class ScaleSlice(Update):
    """Slice steps in the logarithm of a factor, which is zero at the chain's point."""

    cdef ShrunkColumns term
    cdef Hyperprior global_prior, slab_prior

    def __init__(self, ShrunkColumns term not None, global_prior=None, slab_prior=None):
        if term.pooled and None in (global_prior, slab_prior):
            raise ValueError("a horseshoe needs priors for its global and slab scales")
        self.term, self.global_prior, self.slab_prior = term, global_prior, slab_prior
        self.work_size, self.statistics = term.move_size + 2 * term.size, 1

    cdef double density(self, SweepState state, Line* line, double t) noexcept nogil:
        return 0

    cdef double draw(self, SweepState state, Line* line, bitgen_t* bits) noexcept nogil:
        """The last call of `density` is at the value that it returns."""
        cdef double t, height = self.density(state, line, 0) + log_uniform(bits)
        cdef double low = -line.width * uniform(bits), high = low + line.width
        cdef Py_ssize_t tries
        for tries in range(MOST_SHRINKS + 1):
            t = between(bits, low, high) if tries < MOST_SHRINKS else 0
            if self.density(state, line, t) > height:
                break
            shrink(&low, &high, t)
        return t

    cdef void place(self, SweepState state, Line* line) noexcept nogil:
        line.members = <Py_ssize_t*> self.term.place_move(&line.move, state.work)
        line.limits, line.count, line.squares = <double*> line.members + self.term.size, 0, 0
        line.width = WIDTH

    cdef inline void join(self, SweepState state, Line* line, Py_ssize_t j) noexcept nogil:
        line.members[line.count] = j
        line.count += 1
        line.squares += self.term.coefficients(state)[j] ** 2

    cdef double slab_terms(self, SweepState state, Line* line, double t) noexcept nogil:
        """What the slab adds to the members' log prior, if they grow by exp(t) relative to it."""
        cdef const double* scales = self.term.scales(state)
        cdef double slab = exp(2 * (t - self.term.shared(state)[1]))
        cdef Product product = Product(1, 0)
        cdef Py_ssize_t a
        for a in range(line.count):
            times(&product, 1 + slab * scales[line.members[a]] ** 2)
        return 0.5 * (logarithm(product) - slab * line.squares)

    cdef double stretched_rows(self, SweepState state, Line* line, double t) noexcept nogil:
        """The log density of the rows and of x, if the members grow by exp(t)."""
        cdef double growth = expm1(t)
        cdef double prior = growth * (line.move.slope - 0.5 * growth * line.move.bend)
        return prior + self.term.try_rows(state, line.move.rows, growth, NULL)

    cdef double stretch(self, SweepState state, Line* line, bitgen_t* bits) noexcept nogil:
        """Multiply the members and their scales by one factor, and return its logarithm."""
        cdef double* b = self.term.coefficients(state)
        cdef Py_ssize_t a
        self.term.clear(&line.move)
        for a in range(line.count):
            self.term.add(&line.move, line.members[a], b[line.members[a]])
        self.term.weigh(state, &line.move)
        cdef double t = self.draw(state, line, bits), factor = exp(t)
        self.term.keep(state, &line.move, expm1(t))
        for a in range(line.count):
            b[line.members[a]] *= factor
            self.term.scales(state)[line.members[a]] *= factor
        return t


cdef class LocalUpdate(ScaleSlice):
    """Each local scale given its coefficient, unless that is small enough to leave to the scan."""

    cdef double density(self, SweepState state, Line* line, double t) noexcept nogil:
        cdef Py_ssize_t j = line.coefficient
        cdef const double* shared = self.term.shared(state)
        cdef double scale = self.term.scales(state)[j] * exp(t), precision = 1 / (scale * scale)
        precision += exp(-2 * shared[1]) if j < self.term.pooled else 0
        return self.term.local_prior(j, scale, exp(shared[0])) + 0.5 * (
            log(precision) - precision * self.term.coefficients(state)[j] ** 2
        )

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef const double* b = self.term.coefficients(state)
        cdef double noise = state.noise_scale()
        cdef Py_ssize_t j
        cdef Line line
        self.place(state, &line)
        for j in range(self.term.size):
            if j >= self.term.pooled or b[j] * b[j] * self.term.information(j, noise) > 1:
                line.coefficient = j
                self.term.scales(state)[j] *= exp(self.draw(state, &line, stream.bits))
        return 0


cdef class GlobalUpdate(ScaleSlice):
    """A horseshoe's global scale, with the small coefficients following it and the large ones held.

    To hold all of them would pin it, and so would to move all. A scale is small if it is below a
    limit of a few standard errors. It then keeps about its place in the prior's distribution below
    that limit, which is an affine map of its reciprocal, and its coefficient keeps its ratio to it.
    A slice step under the prior alone makes the proposal, and the rows accept or reject it.
    """

    cdef double density(self, SweepState state, Line* line, double t) noexcept nogil:
        cdef const double* b = self.term.coefficients(state)
        cdef const double* shared = self.term.shared(state)
        cdef double before = exp(-shared[0]), after = exp(-shared[0] - t), df = self.term.dfs[0]
        cdef double slope, factor, scale, slab = exp(-2 * shared[1]), unit = after * after / df
        cdef double total = self.global_prior.density(shared[0] + t, &slope)
        cdef double jacobian, fall = exp(-t), squares = 0
        cdef Product tails = Product(1, 0), rest = Product(1, 0)
        cdef Py_ssize_t a, j
        for a in range(self.term.pooled):
            j = line.members[a]
            scale = self.term.scales(state)[j]
            if a < line.count:
                factor = followed(scale, line.limits[a], before, after, &jacobian)
                scale *= factor
                squares += (factor * b[j]) ** 2
                # Squared: the Jacobian, the change in the half-t's leading power, and the slab's.
                times(&rest, (jacobian * factor * fall) ** 2 * (1 + slab * scale * scale))
            times(&tails, 1 + unit * scale * scale)
        total -= t * (self.term.pooled - line.count) + 0.5 * (df + 1) * logarithm(tails)
        return total + 0.5 * (logarithm(rest) - slab * squares)

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef double* b = self.term.coefficients(state)
        cdef double* scales = self.term.scales(state)
        cdef double* shared = self.term.shared(state)
        cdef double t, before, after, unused, total
        cdef double value = self.term.try_rows(state, NULL, 0, NULL)
        cdef double* factors
        cdef Py_ssize_t a, j
        cdef Line line
        for _ in range(FEW_TRIES if self.term.pooled > MANY else MANY_TRIES):
            self.divide(state, &line, stream.bits)
            t = self.draw(state, &line, stream.bits)
            before, after = exp(-shared[0]), exp(-shared[0] - t)
            factors = line.limits  # each takes the place of its limit
            self.term.clear(&line.move)
            for a in range(line.count):
                j = line.members[a]
                factors[a] = followed(scales[j], line.limits[a], before, after, &unused)
                self.term.add(&line.move, j, (factors[a] - 1) * b[j])
            self.term.weigh(state, &line.move)
            total = self.term.try_rows(state, line.move.rows, 1, NULL)
            if log_uniform(stream.bits) < total - value + line.move.slope - 0.5 * line.move.bend:
                self.term.keep(state, &line.move, 1)
                value, shared[0] = total, shared[0] + t
                for a in range(line.count):
                    b[line.members[a]] *= factors[a]
                    scales[line.members[a]] *= factors[a]
        return 0

    cdef void divide(self, SweepState state, Line* line, bitgen_t* bits) noexcept nogil:
        """Into small and large, at a random number of standard errors."""
        cdef double limit, noise = state.noise_scale()
        cdef double errors = LEAST_ERRORS * (MOST_ERRORS / LEAST_ERRORS) ** uniform(bits)
        cdef Py_ssize_t j, held = self.term.pooled
        self.place(state, line)
        for j in range(self.term.pooled):
            limit = sqrt(self.term.information(j, noise)) / errors
            if limit * self.term.scales(state)[j] < 1:
                line.limits[line.count] = limit
                self.join(state, line, j)
            else:
                held -= 1
                line.members[held] = j
        line.width = min(WIDTH, HELD_WIDTH / sqrt(1 + self.term.pooled - held))


cdef class SlabUpdate(ScaleSlice):
    """A horseshoe's slab scale, given all else. It reads no rows."""

    cdef double density(self, SweepState state, Line* line, double t) noexcept nogil:
        cdef double slope, log_slab = self.term.shared(state)[1] + t
        return self.slab_prior.density(log_slab, &slope) + self.slab_terms(state, line, -t)

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef Py_ssize_t j
        cdef Line line
        self.place(state, &line)
        for j in range(self.term.pooled):
            self.join(state, &line, j)
        self.term.shared(state)[1] += self.draw(state, &line, stream.bits)
        return 0


cdef class StretchUpdate(ScaleSlice):
    """Some coefficients and all their scales by one factor, as separated outcomes need.

    Each joins with one random chance. A horseshoe joins whole, with its global and slab scales.
    """

    cdef double density(self, SweepState state, Line* line, double t) noexcept nogil:
        cdef const double* shared = self.term.shared(state)
        cdef double slope, total = self.stretched_rows(state, line, t), factor = exp(t)
        cdef Py_ssize_t a, j, pooled = self.term.pooled * self.has_horseshoe(line)
        if pooled:
            total += self.global_prior.density(shared[0] + t, &slope)
            total += self.slab_prior.density(shared[1] + t, &slope)
        for a in range(pooled, line.count):
            j = line.members[a]
            total += self.term.local_prior(j, factor * self.term.scales(state)[j], 1)
        return total

    cdef inline bint has_horseshoe(self, Line* line) noexcept nogil:
        return line.members[0] < self.term.pooled

    cdef int apply(self, SweepState state, Stream stream) except -1 nogil:
        cdef double t, chance = uniform(stream.bits)
        cdef Py_ssize_t j, pooled = self.term.pooled
        cdef Line line
        self.place(state, &line)
        for j in range(pooled if pooled == self.term.size or uniform(stream.bits) < chance else 0):
            self.join(state, &line, j)
        for j in range(pooled, self.term.size):
            if uniform(stream.bits) < chance:
                self.join(state, &line, j)
        if line.count:
            t = self.stretch(state, &line, stream.bits)
            for j in range(2 * self.has_horseshoe(&line)):
                self.term.shared(state)[j] += t
        return 0
