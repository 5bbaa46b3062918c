"""A likelihood's Taylor polynomial with a rigorous bound on its error: no pass over the rows."""

import numpy as np

from libc.math cimport exp, sqrt
from libc.string cimport memset

from psomh._core cimport simd
from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernel cimport TILE
from psomh._core.linalg cimport add_scaled, multiply
from psomh._core.simd cimport WIDE
from psomh._core.target cimport Target


cdef object fold(const double[:, ::1] cubic, Py_ssize_t n):
    """The same form with one entry for each term d_a d_b d_c, where a >= b >= c.

    For each b in turn, there is a matrix with a row for each a and a column for each c.
    """
    if (cubic.shape[0], cubic.shape[1]) != (n * (n + 1) // 2, n):
        raise ValueError("the cubic does not match the other terms")
    sizes = (n - np.arange(n)) * np.arange(1, n + 1)
    cdef Py_ssize_t[::1] starts = np.cumsum(sizes) - sizes
    cdef double[::1] folded = np.zeros(sizes.sum())
    cdef Py_ssize_t i, j, k, a, b, c
    for i in range(n):
        for j in range(i + 1):
            for k in range(n):
                a, c = max(i, k), min(j, k)
                b = i + j + k - a - c
                folded[starts[b] + (a - b) * (b + 1) + c] += cubic[i * (i + 1) // 2 + j, k]
    return folded


cdef inline double error_bound(double square, double reach, bint cubic) noexcept nogil:
    return exp(reach) * square * reach / 6 * (reach / 4 if cubic else 1)


cdef class Envelope(Target):
    """score'd - d' curvature d / 2 + cubic(d), in d = x - anchor, plus the `exact` rows' total.

    In the families that allow it, each derivative of a row's log likelihood beyond the second
    is at most the second, which changes by at most a factor exp(m) if the predictor moves by m.
    No row moves by more than m = sqrt(d' metric d). So with q = d' curvature d, the polynomial errs
    by at most exp(m) q m / 6, or exp(m) q m^2 / 24 if it has its cubic term.

    `cubic` has a row for each pair a >= b of coordinates, which multiplies d_a d_b d.
    """

    cdef object arguments
    cdef Target exact
    cdef Py_ssize_t latent
    cdef const double[::1] anchor, score, folded
    cdef const double[:, ::1] curvature, metric
    cdef double value

    def __init__(self, dim, anchor, value, score, curvature, metric, cubic, Target exact):
        self.arguments = dim, anchor, value, score, curvature, metric, cubic, exact
        self.dim, self.latent, self.exact = dim, len(anchor), exact
        self.anchor, self.value, self.score = anchor, value, score
        self.curvature, self.metric = curvature, metric
        if not curvature.shape == metric.shape == (len(score), self.latent) or self.latent > dim:
            raise ValueError("the polynomial's terms do not match")
        self.folded = np.zeros(0) if cubic is None else fold(cubic, self.latent)
        self.work_size = WIDE * self.latent + (0 if exact is None else exact.work_size)

    def __reduce__(self):
        return Envelope, self.arguments

    cdef void add_polynomial(
        self, const double* points, Py_ssize_t count, double* out, double* errors, double* d
    ) noexcept nogil:
        """For at most WIDE points, one in each lane."""
        cdef Py_ssize_t b, lane, n = self.latent
        cdef bint cubic = self.folded.shape[0] > 0
        cdef const double* matrix = &self.folded[0] if cubic else NULL
        cdef double[WIDE] total, square, reach, part
        for lane in range(WIDE):
            total[lane] = self.value
        for b in range(n):
            for lane in range(WIDE):
                d[b * WIDE + lane] = points[min(lane, count - 1) * self.dim + b] - self.anchor[b]
                total[lane] += self.score[b] * d[b * WIDE + lane]
        for b in range(n if cubic else 0):
            simd.wide_form(n - b, b + 1, matrix, d + b * WIDE, d, part)
            matrix += (n - b) * (b + 1)
            for lane in range(WIDE):
                total[lane] += d[b * WIDE + lane] * part[lane]
        simd.wide_form(n, n, &self.curvature[0, 0], d, d, square)
        simd.wide_form(n, n, &self.metric[0, 0], d, d, reach)
        for lane in range(count):
            out[lane] += total[lane] - 0.5 * square[lane]
            if errors != NULL:
                errors[lane] = error_bound(square[lane], sqrt(reach[lane]), cubic)
                errors[lane] += 1e-8 * (1 + square[lane]) + 1e-12 * abs(self.value)  # rounding

    cdef int enclose(
        self, const double* points, Py_ssize_t count, double* out, double* errors, double* work
    ) except -1 nogil:
        cdef Py_ssize_t start
        if self.exact is None:
            memset(out, 0, count * sizeof(double))
        else:
            self.exact.evaluate(points, count, out, work)
        for start from 0 <= start < count by WIDE:
            self.add_polynomial(
                points + start * self.dim, min(<Py_ssize_t> WIDE, count - start), out + start,
                NULL if errors == NULL else errors + start, work,
            )
        return 0

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        return self.enclose(points, count, out, NULL, work)

    def bounds(self, const double[:, ::1] points):
        """The estimate for each point, and the most by which it can err."""
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[::1] out = np.empty(points.shape[0]), errors = np.empty(points.shape[0])
        cdef double[::1] work = self.workspace()
        if points.shape[0]:
            with nogil:
                self.enclose(&points[0, 0], points.shape[0], &out[0], &errors[0], &work[0])
        return np.asarray(out), np.asarray(errors)


def add_cubic(
    DesignMatrix design not None, const double[::1] weight, Py_ssize_t begin, Py_ssize_t end,
    double[:, ::1] cubic,
):
    """Add the sum of weight (A d)^3 over some rows to `cubic`, in the form that `Envelope` takes.

    With D the dense part of a predictor and S the sparse part, (D + S)^3 is
    D^2 (D + 3 S) + S^2 (3 D + S). Only the first product is large, and it is a matrix product.
    """
    cdef Py_ssize_t n = design.dim, columns = design.columns, pairs = columns * (columns + 1) // 2
    if (cubic.shape[0], cubic.shape[1], weight.shape[0]) != (n * (n + 1) // 2, n, design.rows):
        raise ValueError("the weights or the cubic do not match the design")
    cdef double[:, ::1] squares = np.empty((TILE, pairs + 1)), by_column = np.zeros((n, pairs + 1))
    cdef double[::1] dense = np.empty(columns + 1)
    cdef Py_ssize_t a, b, i, row, start, size
    cdef double* square
    cdef double scaled
    end = min(end, design.rows)
    with nogil:
        for start from begin <= start < end by TILE:
            size = min(<Py_ssize_t> TILE, end - start)
            for i in range(size):
                row, square = start + i, &squares[i, 0]
                for a in range(columns):
                    dense[a] = design.dense_view[a, row]
                    scaled = 2 * weight[row] * dense[a]
                    for b in range(a):
                        square[b] = scaled * dense[b]
                    square[a] = 0.5 * scaled * dense[a]
                    square += a + 1
                for a in range(design.slots):
                    add_scaled(
                        pairs, 3 * design.entry(a, row), &squares[i, 0],
                        &by_column[design.index_view[a, row], 0],
                    )
                add_sparse_squares(design, row, weight[row], &dense[0], &cubic[0, 0])
            if columns:
                multiply(
                    False, False, columns, pairs, size, 1.0, &design.dense_view[0, start],
                    design.rows, &squares[0, 0], pairs + 1, 1.0, &by_column[0, 0], pairs + 1,
                )
    np.asarray(cubic)[:pairs] += np.asarray(by_column)[:, :pairs].T


cdef void add_sparse_squares(
    DesignMatrix design, Py_ssize_t row, double weight, const double* dense, double* cubic
) noexcept nogil:
    cdef Py_ssize_t a, b, c, high, low
    cdef double square
    cdef double* out
    for a in range(design.slots):
        for b in range(a + 1):
            high = max(design.index_view[a, row], design.index_view[b, row])
            low = min(design.index_view[a, row], design.index_view[b, row])
            out = cubic + (high * (high + 1) // 2 + low) * design.dim
            square = (1 if a == b else 2) * weight * design.entry(a, row) * design.entry(b, row)
            add_scaled(design.columns, 3 * square, dense, out)
            for c in range(design.slots):
                out[design.index_view[c, row]] += square * design.entry(c, row)
