"""Moves along one line at a time: a set of lines, an order to take them, and kinds of step."""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, fabs, log, log1p, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.linalg cimport add_scaled, cholesky, dot, solve_lower
from psomh._core.moves.chain cimport MOST_SHRINKS, Chain, Move, PickledByArguments, between, shrink
from psomh._core.stream cimport Stream, below, log_uniform, normal, uniform

cdef enum:
    BATCH = 32  # the most points scored in one call, which bounds the buffer that holds them

# A birth's logistic scale, in standard deviations. 0.55 would match a normal; wider is safer.
cdef double BIRTH_SCALE = 0.7


cdef inline double exponentiate(Py_ssize_t n, double* logs) noexcept nogil:
    """Replace each logarithm by exp(itself - the largest), and return the largest."""
    cdef double top = -INFINITY
    cdef Py_ssize_t i
    for i in range(n):
        top = max(top, logs[i])
    for i in range(n):
        logs[i] = exp(logs[i] - top) if top > -INFINITY else 0
    return top


cdef inline double total(Py_ssize_t n, const double* weights) noexcept nogil:
    cdef double result = 0
    cdef Py_ssize_t i
    for i in range(n):
        result += weights[i]
    return result


cdef inline Py_ssize_t pick(bitgen_t* bits, Py_ssize_t n, const double* weights) noexcept nogil:
    """An index with chance in proportion to its weight, and never one of weight zero."""
    cdef double left = uniform(bits) * total(n, weights)
    cdef Py_ssize_t i, chosen = 0
    for i in range(n):
        if weights[i] > 0 and left >= 0:
            chosen = i
            left -= weights[i]
    return chosen


cdef class Lines(PickledByArguments):
    """Lines through the chain's point, each with a scale for steps along it.

    They follow the rows of `directions`, or the coordinate axes if that is None.
    """

    cdef double[::1] scales
    cdef double[:, ::1] directions, candidates

    def __init__(self, scales, directions):
        self.scales, self.directions = scales, directions
        self.candidates = np.empty((BATCH, len(scales)))

    cdef inline void shift(self, double* point, Py_ssize_t j, double offset) noexcept nogil:
        if self.directions is None:
            point[j] += offset
        else:
            add_scaled(self.directions.shape[1], offset, &self.directions[j, 0], point)

    cdef int score(
        self, Chain chain, Py_ssize_t j, const double* offsets, Py_ssize_t count, double* out,
        Stream stream,
    ) except -1 nogil:
        """The log density at some offsets along line `j`."""
        cdef Py_ssize_t i, size, done = 0
        while done < count:
            size = min(<Py_ssize_t> BATCH, count - done)
            for i in range(size):
                memcpy(&self.candidates[i, 0], &chain.x[0, 0], chain.dim * sizeof(double))
                self.shift(&self.candidates[i, 0], j, offsets[done + i])
            chain.score(&self.candidates[0, 0], size, out + done, stream)
            done += size
        return 0

    cdef void move_by(self, Chain chain, Py_ssize_t j, double offset, double value) noexcept nogil:
        self.shift(&chain.x[0, 0], j, offset)
        chain.value[0] = value

    cdef int attempt(
        self, Chain chain, Py_ssize_t j, double offset, double log_hastings, Stream stream
    ) except -1 nogil:
        """Propose `offset`, and say whether it was accepted."""
        cdef double value
        self.score(chain, j, &offset, 1, &value, stream)
        if not chain.accepts(0, value - chain.value[0] + log_hastings, stream):
            return False
        self.move_by(chain, j, offset, value)
        return True


cdef class LineStep(PickledByArguments):
    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        """Move along line `j`. Returns what tunes its scale: usually, whether the chain moved."""
        with gil:
            raise NotImplementedError


cdef class EnumerationStep(LineStep):
    """An exact draw for each coordinate that `discrete` gives values; `step` for the others."""

    cdef LineStep step
    cdef Py_ssize_t[::1] starts
    cdef double[::1] choices, offsets, values, weights

    def __init__(self, LineStep step not None, discrete, dim):
        self.step = step
        choices = [np.asarray(discrete.get(j, ()), dtype=np.float64) for j in range(dim)]
        sizes = [len(values) for values in choices]
        self.starts = np.cumsum([0, *sizes], dtype=np.intp)
        self.choices = np.concatenate(choices)
        self.offsets, self.values, self.weights = np.empty((3, max(sizes) + 1))

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef Py_ssize_t i, others = 0
        if self.starts[j] == self.starts[j + 1]:
            return self.step.update(chain, lines, j, stream)
        for i in range(self.starts[j], self.starts[j + 1]):
            if self.choices[i] != chain.x[0, j]:
                self.offsets[others] = self.choices[i] - chain.x[0, j]
                others += 1
        lines.score(chain, j, &self.offsets[0], others, &self.values[0], stream)
        self.offsets[others], self.values[others] = 0, chain.value[0]
        memcpy(&self.weights[0], &self.values[0], (others + 1) * sizeof(double))
        exponentiate(others + 1, &self.weights[0])
        i = pick(stream.bits, others + 1, &self.weights[0])
        lines.move_by(chain, j, self.offsets[i], self.values[i])
        return chain.count(0, True)


cdef class LineSweep(Move):
    """A step along each line in `order`, shuffled within the groups that stop at `ends`.

    What the steps return is added up in `feedback`, by line.
    """

    cdef LineStep each
    cdef Lines lines
    cdef Py_ssize_t[::1] order, ends
    cdef double[::1] feedback

    def __init__(self, LineStep each not None, Lines lines not None, order, ends, feedback):
        self.each, self.lines = each, lines
        self.order, self.ends, self.feedback = order, ends, feedback

    cdef int step(self, Chain chain, Stream stream) except -1 nogil:
        cdef Py_ssize_t group, other, j, i = 0
        for group in range(self.ends.shape[0]):
            while i < self.ends[group]:
                other = i + below(stream.bits, self.ends[group] - i)
                j = self.order[other]
                self.order[other], self.order[i] = self.order[i], j
                self.feedback[j] += self.each.update(chain, self.lines, j, stream)
                i += 1
        return 0


cdef class NormalStep(LineStep):
    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        return lines.attempt(chain, j, lines.scales[j] * normal(stream.bits), 0, stream)


cdef class UniformStep(LineStep):
    """Hit-and-run on a line: either direction, and a uniform distance."""

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        return lines.attempt(chain, j, lines.scales[j] * between(stream.bits, -1, 1), 0, stream)


cdef class DiveStep(LineStep):
    """Multiplies or divides the distance from `origin` by a number uniform on (-1, 1)."""

    cdef const double[::1] origin

    def __init__(self, origin):
        self.origin = origin

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef double factor = between(stream.bits, -1, 1)
        if uniform(stream.bits) < 0.5:
            factor = 1 / factor
        cdef double offset = (factor - 1) * (chain.x[0, j] - self.origin[j])
        return lines.attempt(chain, j, offset, log(fabs(factor)), stream)


cdef class MultipleTryStep(LineStep):
    """Picks one of `tries` normal proposals by its density, and tests it by the total densities
    of the tries around the old point and around the new.
    """

    cdef Py_ssize_t tries
    cdef double[::1] offsets, values, weights

    def __init__(self, tries):
        self.tries = tries
        self.offsets, self.values, self.weights = np.empty((3, tries))

    cdef double draw_tries(
        self, Chain chain, Lines lines, Py_ssize_t j, double centre, Py_ssize_t count, Stream stream
    ) except? -1 nogil:
        """Redraw the first `count` tries around `centre`. Returns the log total density of all."""
        cdef Py_ssize_t i
        for i in range(count):
            self.offsets[i] = centre + lines.scales[j] * normal(stream.bits)
        lines.score(chain, j, &self.offsets[0], count, &self.values[0], stream)
        memcpy(&self.weights[0], &self.values[0], self.tries * sizeof(double))
        cdef double unit = exponentiate(self.tries, &self.weights[0])
        return unit + log(total(self.tries, &self.weights[0]))

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef double forth = self.draw_tries(chain, lines, j, 0, self.tries, stream)
        if forth == -INFINITY:
            return chain.count(0, False)
        cdef Py_ssize_t chosen = pick(stream.bits, self.tries, &self.weights[0])
        cdef double offset = self.offsets[chosen], value = self.values[chosen]
        self.values[self.tries - 1] = chain.value[0]
        cdef double back = self.draw_tries(chain, lines, j, offset, self.tries - 1, stream)
        if not chain.accepts(0, forth - back, stream):
            return False
        lines.move_by(chain, j, offset, value)
        return True


cdef class GriddyStep(LineStep):
    """Proposes from the density interpolated linearly on a grid around the point.

    `nodes` increase, are symmetric, and have 0 in the middle. The reverse proposal takes a second
    grid around the candidate. Returns the standard deviation of the first interpolant.
    """

    cdef const double[::1] nodes
    cdef double[::1] offsets, heights, masses
    cdef Py_ssize_t size

    def __init__(self, nodes):
        self.nodes, self.size = nodes, len(nodes)
        self.offsets, self.heights, self.masses = np.empty((3, self.size))

    cdef int tabulate(
        self, Chain chain, Lines lines, Py_ssize_t j, double centre, double value, Stream stream
    ) except -1 nogil:
        """Fill the heights of the nodes and the masses of the cells, about a point of `value`."""
        cdef Py_ssize_t i, middle = self.size // 2
        for i in range(self.size - 1):
            self.offsets[i] = centre + lines.scales[j] * self.nodes[i + (i >= middle)]
        lines.score(chain, j, &self.offsets[0], self.size - 1, &self.masses[0], stream)
        for i in range(self.size - 1):
            self.heights[i + (i >= middle)] = self.masses[i]
        self.heights[middle] = value
        exponentiate(self.size, &self.heights[0])
        for i in range(self.size - 1):
            self.masses[i] = (self.heights[i] + self.heights[i + 1]) * self.width(i) / 2
        return 0

    cdef inline double width(self, Py_ssize_t cell) noexcept nogil:
        return self.nodes[cell + 1] - self.nodes[cell]

    cdef double draw(self, Stream stream) noexcept nogil:
        """A trapezium is a mixture of a rising and a falling triangle."""
        cdef Py_ssize_t i = pick(stream.bits, self.size - 1, &self.masses[0])
        cdef double rising = sqrt(uniform(stream.bits))
        if uniform(stream.bits) * (self.heights[i] + self.heights[i + 1]) < self.heights[i]:
            rising = 1 - rising
        return self.nodes[i] + rising * self.width(i)

    cdef double log_density(self, double t) noexcept nogil:
        cdef Py_ssize_t i = 0
        while i < self.size - 2 and t > self.nodes[i + 1]:
            i += 1
        cdef double along = (t - self.nodes[i]) / self.width(i)
        cdef double height = (1 - along) * self.heights[i] + along * self.heights[i + 1]
        return log(height / total(self.size - 1, &self.masses[0]))

    cdef double spread(self) noexcept nogil:
        """The standard deviation, with each cell's mass at its middle."""
        cdef double t, first = 0, second = 0, mass = total(self.size - 1, &self.masses[0])
        cdef Py_ssize_t i
        for i in range(self.size - 1):
            t = self.nodes[i] + self.width(i) / 2
            first += t * self.masses[i] / mass
            second += t * t * self.masses[i] / mass
        return sqrt(max(second - first * first, 0.0))

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        self.tabulate(chain, lines, j, 0, chain.value[0], stream)
        cdef double value, t = self.draw(stream), offset = t * lines.scales[j]
        cdef double spread = self.spread(), log_ratio = -self.log_density(t)
        lines.score(chain, j, &offset, 1, &value, stream)
        if value > -INFINITY:
            self.tabulate(chain, lines, j, offset, value, stream)
            log_ratio += self.log_density(-t)
        if chain.accepts(0, log_ratio + value - chain.value[0], stream):
            lines.move_by(chain, j, offset, value)
        return spread * lines.scales[j]


cdef class SliceStep(LineStep):
    """Neal's slice sampler: steps out to an interval of up to `most` widths, then shrinks it."""

    cdef Py_ssize_t most

    def __init__(self, most):
        self.most = most

    cdef int step_out(
        self, Chain chain, Lines lines, Py_ssize_t j, double* end, double width, Py_ssize_t steps,
        double level, Stream stream,
    ) except -1 nogil:
        cdef double value
        for _ in range(steps):
            lines.score(chain, j, end, 1, &value, stream)
            if value < level:
                break
            end[0] += width
        return 0

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef double level = chain.value[0] + log_uniform(stream.bits), width = lines.scales[j]
        cdef double offset, value, low = -width * uniform(stream.bits), high = low + width
        cdef Py_ssize_t left = below(stream.bits, self.most)
        self.step_out(chain, lines, j, &low, -width, left, level, stream)
        self.step_out(chain, lines, j, &high, width, self.most - 1 - left, level, stream)
        for _ in range(MOST_SHRINKS):
            offset = between(stream.bits, low, high)
            lines.score(chain, j, &offset, 1, &value, stream)
            if value >= level:
                lines.move_by(chain, j, offset, value)
                return chain.count(0, True)
            shrink(&low, &high, offset)
        return chain.count(0, False)


cdef class BirthOrDeathStep(LineStep):
    """Reversible jump. A coordinate that is exactly 0 is out of the model.

    `log_odds[j]` is added to the log density while coordinate j is in, and is inf if j is always
    in. `size_odds[k]` is added for a step from k of the others to k + 1, and is -inf if there is no
    room for more. A birth is drawn from a logistic distribution about the peak on line j of a
    normal approximation at `centre`: row j of `precision` is the line's direction times that
    normal's precision. A coordinate that is in then takes the step `within`. One that is out
    returns `idle`, a feedback that leaves its scale as it is.

    `log_odds` makes up for independent priors of the coordinates that are out. If their prior is a
    correlated normal, `coupling` is the inverse of its correlations, among those that may be out,
    and `zeros` has their z scores at 0. Those that are in have that normal given the others are 0.
    """

    cdef LineStep within
    cdef const double[::1] log_odds, centre, pull
    cdef const double[::1] zeros, size_odds
    cdef const double[:, ::1] precision, coupling
    cdef double idle

    def __init__(
        self, LineStep within not None, idle, log_odds, size_odds, centre, precision, zeros,
        coupling,
    ):
        optional = np.isfinite(log_odds).sum()
        if coupling.shape != (len(zeros), len(zeros)) or len(zeros) not in (0, optional):
            raise ValueError("the coupling does not match the optional coordinates")
        if len(size_odds) != optional:
            raise ValueError("size_odds does not match the optional coordinates")
        self.zeros, self.coupling, self.size_odds = zeros, coupling, size_odds
        self.within, self.idle, self.log_odds = within, idle, log_odds
        self.centre, self.precision, self.pull = centre, precision, precision @ centre

    cdef Py_ssize_t model_size(self, Chain chain) noexcept nogil:
        cdef Py_ssize_t j, size = 0
        for j in range(chain.dim):
            size += self.log_odds[j] < INFINITY and chain.x[0, j] != 0
        return size

    cdef double dependence(self, Chain chain, Py_ssize_t j) except? -1 nogil:
        """The log prior density of coordinate j at 0 given the others that are out, less alone."""
        cdef Py_ssize_t a, b, own = 0, row = 0, n = 0, size = self.zeros.shape[0]
        cdef double z, change = NAN
        if not size:
            return 0
        cdef double* factor = <double*> malloc((size + 3) * size * sizeof(double))
        if factor == NULL:
            raise MemoryError
        cdef double* pull = factor + size * size
        cdef double* held = pull + size  # the z scores of those that are out
        cdef Py_ssize_t* free_rows = <Py_ssize_t*> (held + size)  # those that are in, and last j
        for a in range(chain.dim):
            if self.log_odds[a] < INFINITY:
                held[row] = self.zeros[row] if a != j and chain.x[0, a] == 0 else 0
                if a == j:
                    own = row
                elif chain.x[0, a] != 0:
                    free_rows[n], n = row, n + 1
                row += 1
        free_rows[n], n = own, n + 1
        for a in range(n):
            pull[a] = dot(size, &self.coupling[free_rows[a], 0], held)
            for b in range(a + 1):
                factor[a * n + b] = self.coupling[free_rows[a], free_rows[b]]
        if cholesky(n, factor):
            solve_lower(False, n, factor, pull)
            z = self.zeros[own] * factor[n * n - 1] + pull[n - 1]
            change = 0.5 * (self.zeros[own] ** 2 - z * z) + log(factor[n * n - 1])
        free(factor)
        return change

    cdef int jump(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        cdef double u, x = chain.x[0, j], curvature = self.precision[j, j]
        cdef double slope = self.pull[j] - dot(chain.dim, &self.precision[j, 0], &chain.x[0, 0])
        cdef double mean = x + slope / curvature, scale = BIRTH_SCALE / sqrt(curvature), sign = -1
        cdef double size_odds = self.size_odds[self.model_size(chain) - (x != 0)]
        if x == 0:
            if size_odds == -INFINITY:
                return chain.count(0, False)
            u = uniform(stream.bits)
            x, sign = mean + scale * log(u / (1 - u)), 1
        u = fabs(x - mean) / scale
        cdef double log_proposal = -u - 2 * log1p(exp(-u)) - log(scale)
        cdef double log_odds = self.log_odds[j] + size_odds + self.dependence(chain, j)
        return lines.attempt(chain, j, sign * x, sign * (log_odds - log_proposal), stream)

    cdef double update(self, Chain chain, Lines lines, Py_ssize_t j, Stream stream) except -1 nogil:
        if self.log_odds[j] < INFINITY:
            self.jump(chain, lines, j, stream)
            if chain.x[0, j] == 0:
                return self.idle
        return self.within.update(chain, lines, j, stream)
