"""A density of the user's parameters, as a target on unconstrained space."""

import numpy as np

from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.string cimport memcpy, memset

from psomh._core.linalg cimport add_scaled
from psomh._core.target cimport Target
from psomh._core.custom.bijectors cimport Bijector

cdef enum:  # which terms to add up
    EXACT = 1
    DIFFERENCED = 2
    ALL = EXACT | DIFFERENCED

cdef enum:
    CHUNK_NUMBERS = 1 << 14
    RETRIES = 5


cdef class Tally:
    """Counts the points that scored NaN or +inf, and keeps the first."""

    cdef readonly Py_ssize_t count
    cdef readonly object first

    def __init__(self, count=0, first=None):
        self.count, self.first = count, first

    def __reduce__(self):
        return Tally, (self.count, self.first)

    def clear(self):
        self.count, self.first = 0, None

    cdef int note(self, const double* point, Py_ssize_t dim) except -1 with gil:
        self.count += 1
        if self.first is None:
            self.first = np.array([point[j] for j in range(dim)])
        return 0


cdef inline double step_change(double centre, double above, double below) noexcept nogil:
    """What to multiply a step by: the second difference is (step / sd)², and should be small."""
    cdef double bend = fabs(above + below - 2 * centre), noise = 2e-13 * max(1.0, fabs(centre))
    if not bend < max(1e-4 * (1 + fabs(above - below)), 1e5 * noise):
        return 0.02
    return 50 if max(bend, fabs(above - below)) < noise else 1


cdef class Constrained(Target):
    """The sum of `terms`, which are targets on the user's scale, and of the log Jacobian if asked.

    A term is called only where the parameters are in range and the earlier terms are finite.
    `exact` says which terms know their gradients. The others are differenced in z, where no
    step can leave the range.
    """

    cdef Bijector layout
    cdef tuple terms
    cdef PyObject** items
    cdef const unsigned char[::1] exact
    cdef bint jacobian, differenced
    cdef Tally tally
    cdef Py_ssize_t chunk, scoring_size

    def __init__(self, Bijector layout not None, terms, exact, bint jacobian, Tally tally not None):
        self.layout, self.terms, self.jacobian, self.tally = layout, tuple(terms), jacobian, tally
        if len(exact) != len(terms) or any((<Target?> t).dim != layout.size for t in terms):
            raise ValueError(f"each term must take {layout.size} numbers and have a flag")
        self.items = PySequence_Fast_ITEMS(self.terms)
        self.exact, self.differenced = np.array(exact, dtype=np.uint8), not all(exact)
        self.dim = layout.dim
        self.needs_gil = any(term.needs_gil for term in terms)
        self.chunk = max(2, min(2048, CHUNK_NUMBERS // layout.size))
        self.scoring_size = self.chunk * (layout.size + 2) + layout.size
        self.scoring_size += max(term.work_size for term in terms)
        self.work_size = self.scoring_size + self.chunk * (self.dim + 1) + self.dim

    def __reduce__(self):
        exact = np.asarray(self.exact).tolist()
        return Constrained, (self.layout, self.terms, exact, self.jacobian, self.tally)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t size, done = 0
        while done < count:
            size = min(self.chunk, count - done)
            self.score(ALL, points + done * self.dim, size, out + done, work)
            done += size
        return 0

    cdef int score(
        self, int which, const double* z, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        """At most a chunk of points. The Jacobian counts as an exact term."""
        cdef Py_ssize_t i, k, live, size = self.layout.size
        cdef double* values = work + count * size
        for i in range(count):
            out[i] = self.layout.constrain(z + i * self.dim, work + i * size)
            if out[i] > -INFINITY and not (self.jacobian and which & EXACT):
                out[i] = 0
            values[i] = out[i]
        cdef Py_ssize_t rows = count
        for k in range(self.exact.shape[0]):
            if not which & (EXACT if self.exact[k] else DIFFERENCED):
                continue
            live = 0
            for i in range(rows):  # close up the rows of x that are still in the support
                if isfinite(values[i]):
                    if live < i:
                        memcpy(work + live * size, work + i * size, size * sizeof(double))
                    live += 1
            rows = live
            if rows:
                (<Target> self.items[k]).evaluate(work, rows, values, values + count)
            live = 0
            for i in range(count):
                if out[i] > -INFINITY:
                    self.add(values + live, out + i, z + i * self.dim)
                    live += 1
        return 0

    cdef inline int add(self, double* term, double* total, const double* z) except -1 nogil:
        """Add a term to a total, and leave both equal. An invalid result becomes -inf."""
        total[0] += term[0]
        if not total[0] < INFINITY:
            self.tally.note(z, self.dim)
            total[0] = -INFINITY
        term[0] = total[0]
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        cdef Py_ssize_t j, k, size = self.layout.size
        cdef double* slope = work + size
        cdef double* part = slope + size
        cdef double term
        value[0] = self.layout.constrain(point, work)
        if value[0] > -INFINITY and not self.jacobian:
            value[0] = 0
        cdef double rest = 0
        memset(slope, 0, size * sizeof(double))
        for k in range(self.exact.shape[0]):
            if value[0] == -INFINITY:
                break
            if self.exact[k]:
                (<Target> self.items[k]).differentiate(work, &term, part, part + size)
                add_scaled(size, 1.0, part, slope)
            else:
                (<Target> self.items[k]).evaluate(work, 1, &term, part + size)
                rest += term
            self.add(&term, value, point)
        if value[0] == -INFINITY:
            for j in range(self.dim):
                gradient[j] = NAN
            return 0
        self.layout.pull_back(point, work, slope, self.jacobian, gradient)
        if self.differenced:
            self.add_differences(point, rest, gradient, work)
        return 0

    cdef int add_differences(
        self, const double* point, double centre, double* gradient, double* work
    ) except -1 nogil:
        """Central differences, a chunk at a time, so that a batch function is called rarely."""
        cdef double* moved = work + self.scoring_size
        cdef double* values = moved + self.chunk * self.dim
        cdef double* steps = values + self.chunk
        cdef Py_ssize_t i, j, count, first = 0
        self.layout.mark_continuous(steps)
        while first < self.dim:
            count = min(self.chunk // 2, self.dim - first)
            for i in range(count):
                j = first + i
                steps[j] *= 1e-5 * max(1.0, fabs(point[j]))
                self.straddle(point, j, steps[j], moved + 2 * i * self.dim)
            self.score(DIFFERENCED, moved, 2 * count, values, work)
            for i in range(count):
                j = first + i
                if steps[j]:
                    gradient[j] += self.settle(point, j, steps[j], centre, values + 2 * i, work)
            first += count
        return 0

    cdef void straddle(
        self, const double* point, Py_ssize_t j, double step, double* pair
    ) noexcept nogil:
        memcpy(pair, point, self.dim * sizeof(double))
        memcpy(pair + self.dim, point, self.dim * sizeof(double))
        pair[j] += step
        pair[self.dim + j] -= step

    cdef double settle(
        self, const double* point, Py_ssize_t j, double step, double centre, double* values,
        double* work,
    ) except? -1 nogil:
        """One partial derivative, after changing a step that does not suit the local scale."""
        cdef double* pair = work + self.scoring_size
        cdef double change = step_change(centre, values[0], values[1])
        cdef double[2] wider
        for _ in range(RETRIES if change < 1 else 2):
            if change == 1 or change != step_change(centre, values[0], values[1]):
                break
            if step * change < 1e-14 * fabs(point[j]):
                break
            self.straddle(point, j, step * change, pair)
            self.score(DIFFERENCED, pair, 2, wider, work)
            if change > 1 and not isfinite(wider[0] + wider[1]):
                break
            step, values[0], values[1] = step * change, wider[0], wider[1]
        return (values[0] - values[1]) / ((point[j] + step) - (point[j] - step))
