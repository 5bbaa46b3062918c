# A few whole groups of an `EffectTree`, with the work arrays that sum them out. `GroupBlocks`
# describes the order of their units and rows, which lets every loop over rows be a plain one.

from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from psomh._core.latent.family_kernel cimport TILE

cdef enum:
    DEPTH = 3  # the most layers: the cost is the product of their numbers of nodes


cdef struct Layer:  # each array has a number for every unit, unless it says otherwise
    Py_ssize_t first_unit, units, nodes, predictor
    const int* ancestors[DEPTH]  # the unit in a later layer, or NULL if it has the same units
    double* loading  # for each row: what the unit's variable is multiplied by
    double* shift  # (predictor, row): the predictors' shifts without this layer or those inside it
    double* gradient[DEPTH]  # of the quadratic in this layer's variable and those outside it
    double* curvature[DEPTH][DEPTH]  # likewise, as a lower triangle
    double* centre  # given the variables outside
    double* value  # the variable, at the present node
    double* chance  # the uniform that picks a node
    double* places  # (node, unit), in standard deviations
    double* widths  # (node, unit): the spacing there, over a constant
    double* weights  # (node, unit)
    double* log_integral
    double* picked_node  # (nodes of the layers outside, unit)
    double* picked_value  # likewise


cdef struct RowQuadratics:  # each predictor, or pair of them, begins `stride` after the last
    Py_ssize_t stride
    double* around  # the shifts at which they were made
    double* score
    double* curvature


cdef struct Block:
    Layer layers[DEPTH]
    Py_ssize_t depth, predictors, first_row, rows, slab_count
    Py_ssize_t stride  # from one predictor's rows to the next's
    const int* slabs
    void* family  # a FamilyKernel
    const double* parameters
    const double* predictor_units
    RowQuadratics central, fresh
    double* limits  # (predictor, row): on the last move of a fresh quadratic, with that move's sign
    bint shortcut  # whether to try the central quadratics before Newton's method
    bitgen_t* bits  # NULL for fixed shifts, and no draw
    double* by_row[2]  # scratch, (predictor, row)
    double* by_unit[3]  # scratch


cdef inline const double* inherited(
    Block* block, Py_ssize_t at, Py_ssize_t outer, const double* numbers
) noexcept nogil:
    """For each unit of layer `at`, the number of its unit in layer `outer`. Uses `by_unit[0]`."""
    cdef const int* ancestor = block.layers[at].ancestors[outer]
    cdef double* out = block.by_unit[0]
    cdef Py_ssize_t u
    if ancestor == NULL:
        return numbers
    for u in range(block.layers[at].units):
        out[u] = numbers[ancestor[u]]
    return out


cdef inline void add_to_parents(
    Block* block, Py_ssize_t at, const double* numbers, double* sums
) noexcept nogil:
    cdef const int* parent = block.layers[at].ancestors[at + 1]
    cdef Py_ssize_t u
    if parent == NULL:
        for u in range(block.layers[at].units):
            sums[u] += numbers[u]
    else:
        for u in range(block.layers[at].units):
            sums[parent[u]] += numbers[u]


cdef inline void add_effects(Block* block, Py_ssize_t at, double* out) noexcept nogil:
    """out = a layer's shifts, plus what its present values give."""
    cdef Layer* layer = &block.layers[at]
    cdef const double* value = inherited(block, 0, at, layer.value)
    cdef const double* loading = layer.loading
    cdef const double* shift = layer.shift + layer.predictor * block.stride
    cdef Py_ssize_t k, slab, u, size
    for k in range(block.predictors):
        if k != layer.predictor:
            memcpy(out + k * block.stride, layer.shift + k * block.stride, 8 * block.rows)
    out += layer.predictor * block.stride
    for slab in range(block.slab_count):
        size = block.slabs[slab]
        for u in range(size):
            out[u] = shift[u] + loading[u] * value[u]
        out, shift, loading = out + size, shift + size, loading + size


cdef inline void find_centres(Block* block, Py_ssize_t at) noexcept nogil:
    """The means of a layer's variables, given the present values of those outside it."""
    cdef Layer* layer = &block.layers[at]
    cdef double* centre = layer.centre
    cdef const double* outer
    cdef const double* slope
    cdef Py_ssize_t a, u
    memcpy(centre, layer.gradient[at], layer.units * sizeof(double))
    for a in range(at + 1, block.depth):
        outer, slope = inherited(block, at, a, block.layers[a].value), layer.curvature[a][at]
        for u in range(layer.units):
            centre[u] -= slope[u] * outer[u]


cdef inline double* as_tile(
    Block* block, double* shift, Py_ssize_t size, double* tile
) noexcept nogil:
    """Some rows' shifts as a family takes them. With one predictor, they are not copied."""
    cdef Py_ssize_t k
    if block.predictors == 1:
        return shift
    for k in range(block.predictors):
        memcpy(tile + k * TILE, shift + k * block.stride, size * sizeof(double))
    return tile
