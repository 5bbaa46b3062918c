"""A normal for each group's variables, by Laplace's method, which says where its nodes belong."""

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy, memset

from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, Derivatives, FamilyKernel
from psomh._core.latent.group_block cimport (
    Block,
    Layer,
    RowQuadratics,
    add_effects,
    add_to_parents,
    as_tile,
    find_centres,
)


cdef extern from "simd_levels.h" nogil:
    """
    static void psomh_newton(void *);
    PSOMH_AT_EACH_LEVEL(psomh_newton, (void *block), (block))
    """
    void (**by_level "psomh_newton_by_level")(void* block) noexcept nogil


cdef enum:
    MOST_NEWTON_STEPS = 80  # an empty group takes two for each unit of its log sd

cdef double LONGEST_MOVE = 1.5  # in the family's units; Newton's method for a logit cycles at 2.2
cdef double REGROWTH = 1.3  # of a limit that was halved; it must be well under two
# Newton's method stops within TOLERANCE units. It must be small, because on the flat side of a
# likelihood every step is short, however far off the mode is. But as a shortcut, the central
# quadratics serve unless a predictor moves by more than REACH.
cdef double TOLERANCE = 0.15, REACH = 1.2


cdef void fit_normals(int level, Block* block) noexcept nogil:
    """Leaves each variable at its mode, and each layer's sums as `eliminate` describes."""
    by_level[level](block)


cdef void newton "psomh_newton" (void* argument) noexcept nogil:
    cdef Block* block = <Block*> argument
    cdef Py_ssize_t at, k, step
    cdef Layer* layer
    cdef bint shortcut = block.shortcut
    for k in range(block.predictors):
        memcpy(
            block.fresh.around + k * block.stride, block.central.around + k * block.central.stride,
            block.rows * sizeof(double),
        )
    for step in range(MOST_NEWTON_STEPS):
        if not shortcut:
            expand_rows(block)
        sum_quadratics(block, &block.central if shortcut else &block.fresh)
        for at in range(block.depth):
            eliminate(block, at)
        for at in range(block.depth - 1, -1, -1):
            layer = &block.layers[at]
            find_centres(block, at)
            memcpy(layer.value, layer.centre, layer.units * sizeof(double))
            add_effects(block, at, block.layers[at - 1].shift if at else block.by_row[0])
        if not is_far(block, block.by_row[0], REACH if shortcut else TOLERANCE):
            break
        move_expansion(block, block.by_row[0], step == 0)
        shortcut = False


cdef void expand_rows(Block* block) noexcept nogil:
    """Make the fresh quadratics."""
    cdef double[MOST_PREDICTORS * TILE] tile
    cdef const double* shift
    cdef Derivatives out
    cdef Py_ssize_t j, k, start, size, bytes_, row, count = block.predictors
    for start from 0 <= start < block.rows by TILE:
        size, row = min(<Py_ssize_t> TILE, block.rows - start), block.first_row + start
        bytes_ = size * sizeof(double)
        shift = as_tile(block, block.fresh.around + start, size, tile)
        (<FamilyKernel> block.family).derive(row, size, shift, block.parameters, &out)
        (<FamilyKernel> block.family).make_definite(row, size, shift, block.parameters, &out)
        for k in range(count):
            memcpy(block.fresh.score + k * block.stride + start, out.score[k], bytes_)
            for j in range(count):
                memcpy(
                    block.fresh.curvature + (k * count + j) * block.stride + start,
                    out.curvature[max(k, j)][min(k, j)], bytes_,
                )


cdef inline void sum_products(
    Block* block, const double* first, const double* second, double* sums
) noexcept nogil:
    """Add the rows' products to their innermost units."""
    cdef Py_ssize_t slab, u, size
    for slab in range(block.slab_count):
        size = block.slabs[slab]
        for u in range(size):
            sums[u] += first[u] * second[u]
        first, second = first + size, second + size


cdef void sum_quadratics(Block* block, const RowQuadratics* rows) noexcept nogil:
    """The rows' quadratics as functions of the variables, summed for each innermost unit."""
    cdef Layer* inner = &block.layers[0]
    cdef double* pull = block.by_row[0]
    cdef double* weighted = block.by_row[1]
    cdef const double* base
    cdef const double* around
    cdef const double* curvature
    cdef const double* loading
    cdef Py_ssize_t a, b, i, j, k, at, bytes_, count = block.predictors
    for at in range(block.depth):
        bytes_ = block.layers[at].units * sizeof(double)
        for a in range(at, block.depth):
            memset(block.layers[at].gradient[a], 0, bytes_)
            for b in range(at, a + 1):
                memset(block.layers[at].curvature[a][b], 0, bytes_)
    for a in range(block.depth):
        k, loading = block.layers[a].predictor, block.layers[a].loading
        if a == 0 or k != block.layers[a - 1].predictor:
            memcpy(pull, rows.score + k * rows.stride, block.rows * sizeof(double))
            for j in range(count):
                base = block.layers[block.depth - 1].shift + j * block.stride
                around = rows.around + j * rows.stride
                curvature = rows.curvature + (k * count + j) * rows.stride
                for i in range(block.rows):
                    pull[i] -= curvature[i] * (base[i] - around[i])
        sum_products(block, pull, loading, inner.gradient[a])
        for b in range(a + 1):
            j = block.layers[b].predictor
            if b == 0 or j != block.layers[b - 1].predictor:
                curvature = rows.curvature + (k * count + j) * rows.stride
                for i in range(block.rows):
                    weighted[i] = curvature[i] * loading[i]
            sum_products(block, weighted, block.layers[b].loading, inner.curvature[a][b])


cdef inline double finite_or_zero(double x) noexcept nogil:
    """Any finite grid gives an unbiased sum, but one of NaN would hide a part of the posterior."""
    return x if fabs(x) < INFINITY else 0


cdef void eliminate(Block* block, Py_ssize_t at) noexcept nogil:
    """Turn each unit's sums into its variable's conditional normal, and pass the rest outward.

    Its own gradient becomes the mean when the outer variables are zero, its own curvature the
    standard deviation, and its curvature with an outer variable minus the slope on that.
    """
    cdef Layer* layer = &block.layers[at]
    cdef double* variance = layer.curvature[at][at]
    cdef double* mean = layer.gradient[at]
    cdef double* coupling
    cdef double* sums
    cdef const double* other
    cdef Py_ssize_t a, b, u, units = layer.units
    for u in range(units):
        variance[u] = 1 / (1 + fabs(finite_or_zero(variance[u])))
        mean[u] = finite_or_zero(mean[u]) * variance[u]
    for a in range(at + 1, block.depth):
        coupling, sums = layer.curvature[a][at], layer.gradient[a]
        for u in range(units):
            coupling[u] = finite_or_zero(coupling[u])
            sums[u] -= coupling[u] * mean[u]
        add_to_parents(block, at, sums, block.layers[at + 1].gradient[a])
        for b in range(at + 1, a + 1):
            other, sums = layer.curvature[b][at], layer.curvature[a][b]
            for u in range(units):
                sums[u] -= coupling[u] * other[u] * variance[u]
            add_to_parents(block, at, sums, block.layers[at + 1].curvature[a][b])
    for a in range(at + 1, block.depth):
        coupling = layer.curvature[a][at]
        for u in range(units):
            coupling[u] *= variance[u]
    for u in range(units):
        variance[u] = sqrt(variance[u])


cdef bint is_far(Block* block, const double* shifts, double tolerance) noexcept nogil:
    """Whether any row's `shifts` are too far from where its quadratic was made.

    A quadratic used d units from there misplaces the mode by about d² / 2 units. That must be
    small beside both a unit and the row's own standard deviation.
    """
    cdef double gap, unit, limit
    cdef const double* around
    cdef const double* curvature
    cdef Py_ssize_t i, k, far = 0
    for k in range(block.predictors):
        around, unit = block.fresh.around + k * block.stride, block.predictor_units[k]
        curvature = block.central.curvature + k * (block.predictors + 1) * block.central.stride
        limit = (tolerance * unit) ** 2
        for i in range(block.rows):
            gap = shifts[i] - around[i]
            far += gap * gap * gap * gap * (1 + curvature[i] * unit * unit) > limit * limit
        shifts += block.stride
    return far > 0


cdef void move_expansion(Block* block, const double* shifts, bint first) noexcept nogil:
    """Move each row's point of expansion toward its `shifts`.

    A row that turns back has overshot, so its limit is halved. Newton's method could otherwise
    jump to and fro over a narrow peak for ever.
    """
    cdef double gap, limit, longest, regrowth = REGROWTH
    cdef double* around
    cdef double* limits
    cdef Py_ssize_t i, k
    for k in range(block.predictors):
        around, limits = block.fresh.around + k * block.stride, block.limits + k * block.stride
        longest = LONGEST_MOVE * block.predictor_units[k]
        for i in range(block.rows if first else 0):
            limits[i] = copysign(longest, shifts[i] - around[i])
        for i in range(block.rows):
            gap = shifts[i] - around[i]
            limit = min(longest, fabs(limits[i]) * (0.5 if gap * limits[i] < 0 else regrowth))
            around[i] += max(-limit, min(gap, limit))
            limits[i] = copysign(limit, gap)
        shifts += block.stride
