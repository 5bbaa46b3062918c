"""A likelihood's Taylor polynomial with a rigorous bound on its error: no pass over the rows."""

import numpy as np

from libc.math cimport exp, sqrt
from libc.string cimport memset

from psomh._core.glmm.design cimport Design
from psomh._core.glmm.families cimport TILE
from psomh._core.linalg cimport add_scaled, dot, multiply
from psomh._core.target cimport Target

cdef enum:
    BATCH = 64


cdef class Envelope(Target):
    """score'd - d' curvature d / 2 + cubic(d), in d = x - anchor, plus the `exact` rows' total.

    For the Poisson and the logit, each derivative of a row's log likelihood beyond the second is
    at most the second, which changes by at most a factor exp(m) if the predictor moves by m. No
    row moves by more than m = sqrt(d' metric d). So with q = d' curvature d, the polynomial errs
    by at most exp(m) q m / 6, or exp(m) q m^2 / 24 if it has its cubic term.

    `cubic` has a row for each pair a >= b of coordinates, which multiplies d_a d_b d.
    """

    cdef object arguments
    cdef Target exact
    cdef Py_ssize_t latent, pairs
    cdef const double[::1] anchor, score
    cdef const double[:, ::1] matrices
    cdef double value

    def __init__(self, dim, anchor, value, score, curvature, metric, cubic, Target exact):
        self.arguments = dim, anchor, value, score, curvature, metric, cubic, exact
        self.dim, self.latent, self.exact = dim, len(anchor), exact
        self.anchor, self.value, self.score = anchor, value, score
        self.pairs = 0 if cubic is None else self.latent * (self.latent + 1) // 2
        self.matrices = np.concatenate([curvature, metric, *([cubic] if self.pairs else [])])
        shape = self.matrices.shape[0], self.matrices.shape[1], len(score)
        if shape != (2 * self.latent + self.pairs, self.latent, self.latent) or self.latent > dim:
            raise ValueError("the polynomial's terms do not match")
        self.work_size = BATCH * (3 * self.latent + self.pairs + 1)
        self.work_size += 0 if exact is None else exact.work_size

    def __reduce__(self):
        return Envelope, self.arguments

    cdef int enclose(
        self, const double* points, Py_ssize_t count, double* out, double* errors, double* work
    ) except -1 nogil:
        """For at most BATCH points."""
        cdef Py_ssize_t a, k, n = self.latent, width = 2 * n + self.pairs
        cdef double* d = work
        cdef double* product = work + BATCH * n
        cdef double square, reach
        if self.exact is None:
            memset(out, 0, count * sizeof(double))
        else:
            self.exact.evaluate(points, count, out, product + BATCH * width)
        for k in range(count):
            for a in range(n):
                d[k * n + a] = points[k * self.dim + a] - self.anchor[a]
        multiply(False, True, count, width, n, 1.0, d, n, &self.matrices[0, 0], n, 0.0, product, width)
        for k in range(count):
            square, reach = dot(n, d, product), sqrt(dot(n, d, product + n))
            out[k] += self.value + dot(n, d, &self.score[0]) - 0.5 * square
            errors[k] = exp(reach) * square * reach / 6
            if self.pairs:
                errors[k] *= reach / 4
                for a in range(n):
                    out[k] += d[a] * dot(a + 1, d, product + 2 * n + a * (a + 1) // 2)
            errors[k] += 1e-8 * (1 + square) + 1e-12 * abs(self.value)  # rounding, in either sum
            d += n
            product += width
        return 0

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Py_ssize_t start, size
        for start from 0 <= start < count by BATCH:
            size = min(<Py_ssize_t> BATCH, count - start)
            self.enclose(points + start * self.dim, size, out + start, work, work + BATCH)
        return 0

    def bounds(self, const double[:, ::1] points):
        """The estimate for each point, and the most by which it can err."""
        if points.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[::1] out = np.empty(points.shape[0]), errors = np.empty(points.shape[0])
        cdef double[::1] work = self.workspace()
        cdef Py_ssize_t start, size
        with nogil:
            for start from 0 <= start < points.shape[0] by BATCH:
                size = min(<Py_ssize_t> BATCH, points.shape[0] - start)
                self.enclose(&points[start, 0], size, &out[start], &errors[start], &work[0])
        return np.asarray(out), np.asarray(errors)


def add_cubic(
    Design design not None, const double[::1] weight, Py_ssize_t begin, Py_ssize_t end,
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
                    dense[a] = design._dense[a, row]
                    scaled = 2 * weight[row] * dense[a]
                    for b in range(a):
                        square[b] = scaled * dense[b]
                    square[a] = 0.5 * scaled * dense[a]
                    square += a + 1
                for a in range(design.slots):
                    add_scaled(
                        pairs, 3 * design.entry(a, row), &squares[i, 0],
                        &by_column[design._indices[a, row], 0],
                    )
                add_sparse_squares(design, row, weight[row], &dense[0], &cubic[0, 0])
            if columns:
                multiply(
                    False, False, columns, pairs, size, 1.0, &design._dense[0, start], design.rows,
                    &squares[0, 0], pairs + 1, 1.0, &by_column[0, 0], pairs + 1,
                )
    np.asarray(cubic)[:pairs] += np.asarray(by_column)[:, :pairs].T


cdef void add_sparse_squares(
    Design design, Py_ssize_t row, double weight, const double* dense, double* cubic
) noexcept nogil:
    cdef Py_ssize_t a, b, c, high, low
    cdef double square
    cdef double* out
    for a in range(design.slots):
        for b in range(a + 1):
            high = max(design._indices[a, row], design._indices[b, row])
            low = min(design._indices[a, row], design._indices[b, row])
            out = cubic + (high * (high + 1) // 2 + low) * design.dim
            square = (1 if a == b else 2) * weight * design.entry(a, row) * design.entry(b, row)
            add_scaled(design.columns, 3 * square, dense, out)
            for c in range(design.slots):
                out[design._indices[c, row]] += square * design.entry(c, row)
