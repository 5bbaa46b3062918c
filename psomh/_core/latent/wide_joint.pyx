"""The gradient of a mixed model's likelihood times its prior, for several points in one pass."""

from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernel cimport TILE, Derivatives
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.linalg cimport add_scaled, add_up, multiply
from psomh._core.simd cimport WIDE
from psomh._core.target cimport Target
from psomh._core.wide_target cimport WideTarget


cdef class WideJoint(WideTarget):
    """`joint`, which is `rows` times `prior`. The points share each tile of the design."""

    cdef Target joint, prior
    cdef WideTarget wide_prior
    cdef RowLikelihood rows

    def __init__(self, Target joint not None, RowLikelihood rows not None, Target prior not None):
        if not joint.dim == rows.dim == prior.dim:
            raise ValueError("the targets must have the same coordinates")
        self.joint, self.rows, self.prior = joint, rows, prior
        self.dim, self.offset = joint.dim, joint.offset
        self.work_size = max(joint.work_size, rows.work_size, prior.work_size)
        self.wide_size = WIDE * (rows.design.dim + rows.tile_size) + prior.work_size
        self.wide_prior = prior if isinstance(prior, WideTarget) else None

    def __reduce__(self):
        return WideJoint, (self.joint, self.rows, self.prior)

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef double[WIDE] priors
        cdef Py_ssize_t first, size
        self.rows.evaluate(points, count, out, work)
        for first from 0 <= first < count by WIDE:
            size = min(<Py_ssize_t> WIDE, count - first)
            self.prior.evaluate(points + first * self.dim, size, priors, work)
            add_scaled(size, 1.0, priors, out + first)
        return 0

    cdef int differentiate(
        self, const double* point, double* value, double* gradient, double* work
    ) except -1 nogil:
        return self.joint.differentiate(point, value, gradient, work)

    cdef int differentiate_wide(
        self, const double* points, double* values, double* gradients, double* work
    ) except -1 nogil:
        cdef Py_ssize_t i, j, k, start, size, dim = self.dim, latent = self.rows.design.dim
        cdef Py_ssize_t step = self.rows.tile_size, first = dim - self.rows.parameter_count
        cdef double* tiles = work + WIDE * latent
        cdef Derivatives found
        if self.wide_prior is not None:
            self.wide_prior.differentiate_wide(points, values, gradients, tiles)
        for k in range(WIDE):
            if self.wide_prior is None:
                self.prior.differentiate(points + k * dim, values + k, gradients + k * dim, tiles)
            values[k] += self.rows.parameter_terms(points + k * dim, gradients + k * dim)
            self.rows.shift(points + k * dim, work + k * latent)
        for start from 0 <= start < self.rows.design.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.rows.design.rows - start)
            self.rows.design.predict(start, size, work, WIDE, tiles)
            for k in range(WIDE):  # each point's scores take the place of its predictors
                self.rows.family.differentiate(
                    start, size, tiles + k * step, points + k * dim + first, &found
                )
                add_scaled(dim - first, 1.0, found.slope, gradients + k * dim + first)
                values[k] += add_up(size, found.value)
                for j in range(self.rows.design.predictors):
                    for i in range(size):
                        tiles[k * step + j * TILE + i] = found.score[j][i]
            add_transposed(self.rows.design, start, size, tiles, gradients, dim)
        return 0


cdef void add_transposed(
    DesignMatrix design, Py_ssize_t start, Py_ssize_t size, const double* scores, double* out,
    Py_ssize_t dim,
) noexcept nogil:
    """`DesignMatrix.add_transposed` for WIDE tiles of scores, and as many rows of `out`."""
    cdef Py_ssize_t i, k, slot, low, high, step = design.predictors * TILE
    cdef const double* own
    cdef double* place
    cdef double entry
    for k in range(design.predictors):
        low, high = design.first_column[k], design.first_column[k + 1]
        if low < high:
            multiply(
                False, True, WIDE, high - low, size, 1.0, scores + k * TILE, step,
                &design.dense_view[low, start], design.rows, 1.0, out + low, dim,
            )
    for slot in range(design.slots):
        own = scores + design.predictor_of[slot] * TILE
        for i in range(size):
            entry = design.entry(slot, start + i)
            if entry != 0:
                place = out + design.index_view[slot, start + i]
                for k in range(WIDE):
                    place[k * dim] += entry * own[k * step + i]
