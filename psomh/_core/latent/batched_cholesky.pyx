"""`ConditionalNormal.prepare` and `place` for WIDE values of theta at once.

A small factorisation is too short for LAPACK to reach its speed. Here every number is a vector
with a lane for each theta, so the arithmetic is vectorised whatever the pattern's shape.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy

from psomh._core cimport simd
from psomh._core.latent.conditional_normal cimport ConditionalNormal
from psomh._core.latent.family_kernel cimport MOST_PARAMETERS
from psomh._core.latent.sparse_cholesky cimport CholeskyPattern
from psomh._core.simd cimport WIDE

cdef enum:
    CHUNK = 16  # rows of the coupling that stay in the first-level cache together


cdef Py_ssize_t lane_work_size(ConditionalNormal conditional) noexcept nogil:
    return conditional.prior.work_size + WIDE * (
        1 + conditional.pattern.size + 3 * conditional.latent + conditional.prior.matrices
    )


cdef void place_in_lanes(
    ConditionalNormal conditional, double* points, const double* z, double* log_dets, double* work
) noexcept nogil:
    """Fill in x for WIDE points that hold their theta. `z` is (coordinate, lane).

    A lane's log det L is not finite if its factorisation failed.
    """
    cdef Py_ssize_t j, lane, at, latent = conditional.latent
    cdef double* matrix = work + (-(<size_t> work) % (8 * WIDE)) // 8  # on a cache line
    cdef double* vector = matrix + WIDE * conditional.pattern.size
    cdef double* pivots = vector + WIDE * latent  # their reciprocals
    cdef double* scratch = pivots + WIDE * latent
    assemble(conditional, points, matrix, vector, scratch)
    eliminate_sparse(conditional.pattern, matrix, vector, pivots, scratch)
    eliminate_border(conditional.pattern, matrix, vector, pivots)
    for j in range(WIDE * latent):
        vector[j] += z[j]
    substitute_back(conditional.pattern, matrix, vector, pivots)
    simd.log(WIDE * latent, pivots, pivots)
    for lane in range(WIDE):
        log_dets[lane] = 0
    for j in range(latent):
        at = conditional.pattern.order[j]
        for lane in range(WIDE):
            log_dets[lane] -= pivots[j * WIDE + lane]
            points[lane * conditional.dim + at] = conditional.anchor[at] + vector[j * WIDE + lane]


cdef inline void add_multiple(double scale, const double* x, double* y) noexcept nogil:
    cdef Py_ssize_t lane
    for lane in range(WIDE):
        y[lane] += scale * x[lane]


cdef inline void subtract_product(const double* a, const double* b, double* y) noexcept nogil:
    cdef Py_ssize_t lane
    for lane in range(WIDE):
        y[lane] -= a[lane] * b[lane]


cdef inline void reciprocal_root(const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t lane
    for lane in range(WIDE):
        out[lane] = 1 / sqrt(x[lane])


cdef void assemble(
    ConditionalNormal conditional, const double* points, double* matrix, double* vector,
    double* work,
) noexcept nogil:
    """The precision P, and P (mean - anchor) in the order of elimination."""
    cdef Py_ssize_t j, k, lane, first, second, count = conditional.prior.matrices
    cdef double* one_lane = work + WIDE * count
    cdef const Py_ssize_t* starts = &conditional.prior.entry_starts[0]
    cdef double* weight
    cdef const double* theta
    cdef double[WIDE] scale
    cdef double[MOST_PARAMETERS] drift_weights
    cdef double[MOST_PARAMETERS][WIDE] drift_scale
    cdef double entry
    for lane in range(WIDE):
        theta = points + lane * conditional.dim + conditional.latent
        scale[lane] = conditional.reweigh(theta, drift_weights)
        for k in range(conditional.parameter_count):
            drift_scale[k][lane] = scale[lane] * drift_weights[k]
        conditional.prior.weights(theta, one_lane, one_lane + count)
        for k in range(count):
            work[k * WIDE + lane] = one_lane[k]
    simd.wide_spread(conditional.pattern.size, &conditional.curvature[0], scale, matrix)
    for j in range(conditional.latent):
        first = conditional.pattern.order[j]
        for lane in range(WIDE):
            vector[j * WIDE + lane] = scale[lane] * conditional.score[first]
        for k in range(conditional.parameter_count):
            add_multiple(conditional.drift[k, first], drift_scale[k], vector + j * WIDE)
    for k in range(count):
        weight = work + k * WIDE
        for j in range(starts[k], starts[k + 1]):
            first, second = conditional.prior.first[j], conditional.prior.second[j]
            entry = conditional.prior.entries[j]
            add_multiple(entry, weight, matrix + WIDE * conditional.places[j])
            add_multiple(
                -entry * conditional.anchor[second], weight,
                vector + WIDE * conditional.pattern.position[first],
            )
            if first != second:
                add_multiple(
                    -entry * conditional.anchor[first], weight,
                    vector + WIDE * conditional.pattern.position[second],
                )


cdef void eliminate_sparse(
    CholeskyPattern pattern, double* matrix, double* vector, double* pivots, double* work
) noexcept nogil:
    """The sparse columns of L, and their share of the forward substitution."""
    cdef Py_ssize_t i, j, k, entry, below, first, last, width = pattern.border
    cdef double* coupling = matrix + WIDE * pattern.coupling
    cdef double* left
    for j in range(pattern.sparse):
        first, last = pattern.starts[j], pattern.starts[j + 1]
        if pattern.row_starts[j] < pattern.row_starts[j + 1]:
            for entry in range(first, last):
                memcpy(work + WIDE * pattern.rows[entry], matrix + WIDE * entry, 8 * WIDE)
            for i in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
                k, left = pattern.row_columns[i], matrix + WIDE * pattern.row_entries[i]
                for below in range(pattern.row_entries[i], pattern.starts[k + 1]):
                    subtract_product(left, matrix + WIDE * below, work + WIDE * pattern.rows[below])
                subtract_product(left, vector + WIDE * k, vector + WIDE * j)
                simd.wide_update(
                    width, 1, left, 0, coupling + WIDE * k * width, 1, 0,
                    coupling + WIDE * j * width, 1,
                )
            for entry in range(first, last):
                memcpy(matrix + WIDE * entry, work + WIDE * pattern.rows[entry], 8 * WIDE)
        reciprocal_root(matrix + WIDE * first, pivots + WIDE * j)
        simd.wide_scale(last - first, pivots + WIDE * j, matrix + WIDE * first, 1)
        simd.wide_scale(width, pivots + WIDE * j, coupling + WIDE * j * width, 1)
        simd.wide_scale(1, pivots + WIDE * j, vector + WIDE * j, 1)


cdef void eliminate_border(
    CholeskyPattern pattern, double* matrix, double* vector, double* pivots
) noexcept nogil:
    """The corner of L, and the rest of the forward substitution."""
    cdef Py_ssize_t j, start, size, width = pattern.border
    cdef double* corner = matrix + WIDE * pattern.corner
    cdef double* tail = vector + WIDE * pattern.sparse
    cdef double* rows
    cdef double* pivot
    for start from 0 <= start < pattern.sparse by CHUNK:
        size = min(<Py_ssize_t> CHUNK, pattern.sparse - start)
        rows = matrix + WIDE * (pattern.coupling + start * width)
        simd.wide_update(width, size, vector + WIDE * start, 1, rows, 1, width, tail, 1)
        for j in range(width):
            simd.wide_update(
                j + 1, size, rows + WIDE * j, width, rows, 1, width, corner + WIDE * j * width, 1
            )
    for j in range(width):
        rows, pivot = corner + WIDE * j * width, pivots + WIDE * (pattern.sparse + j)
        simd.wide_update(width - j, j, rows, 1, rows, width, 1, rows + WIDE * j, width)
        simd.wide_update(1, j, rows, 1, tail, 0, 1, tail + WIDE * j, 1)
        reciprocal_root(rows + WIDE * j, pivot)
        simd.wide_scale(width - j, pivot, rows + WIDE * j, width)
        simd.wide_scale(1, pivot, tail + WIDE * j, 1)


cdef void substitute_back(
    CholeskyPattern pattern, const double* matrix, double* vector, const double* pivots
) noexcept nogil:
    """vector = inverse(L') vector"""
    cdef Py_ssize_t j, entry, width = pattern.border
    cdef const double* corner = matrix + WIDE * pattern.corner
    cdef double* tail = vector + WIDE * pattern.sparse
    for j in range(width - 1, -1, -1):
        simd.wide_scale(1, pivots + WIDE * (pattern.sparse + j), tail + WIDE * j, 1)
        simd.wide_update(j, 1, tail + WIDE * j, 0, corner + WIDE * j * width, 1, 0, tail, 1)
    simd.wide_update(
        pattern.sparse, width, tail, 1, matrix + WIDE * pattern.coupling, width, 1, vector, 1
    )
    for j in range(pattern.sparse - 1, -1, -1):
        for entry in range(pattern.starts[j] + 1, pattern.starts[j + 1]):
            subtract_product(
                matrix + WIDE * entry, vector + WIDE * pattern.rows[entry], vector + WIDE * j
            )
        simd.wide_scale(1, pivots + WIDE * j, vector + WIDE * j, 1)
