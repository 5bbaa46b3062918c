"""Sums a block of groups over shifted grids, and picks a node for each by its weight."""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from psomh._core cimport simd
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, FamilyKernel
from psomh._core.latent.group_block cimport (
    DEPTH,
    Block,
    Layer,
    add_effects,
    add_to_parents,
    as_tile,
    find_centres,
    inherited,
)


cdef extern from "simd_levels.h" nogil:
    """
    static void psomh_visit_nodes(void *);
    PSOMH_AT_EACH_LEVEL(psomh_visit_nodes, (void *block), (block))
    """
    void (**by_level "psomh_visit_nodes_by_level")(void* block) noexcept nogil
    double decay "psomh_decay" (double x)  # exp(-|x|)


# A grid of K nodes is nearly even over MARGIN + SPAN sqrt(K) standard deviations either way, which
# balances the error of its spacing with that of its ends. FLARE then carries the ends to infinity.
cdef double MARGIN = 0.9, SPAN = 1.15, FLARE = 0.08
# More nodes than this are needed only by groups whose likelihood is flat on one side, far beyond
# what its curvature suggests. So each further EVEN_NODES stretch the ends by another span.
cdef double EVEN_NODES = 6
cdef double LEAST_GAP = 1e-12  # keeps a node finite if its shift rounds to the very end
cdef double LEAST_LOG_WEIGHT = -700  # of a node beside the best one; exp would underflow
cdef double GOLDEN = 0.6180339887498949  # its multiples spread evenly, as fixed shifts should


cdef void sum_over_grid(int level, Block* block) noexcept nogil:
    """After `fit_normals`, fill the outermost `log_integral`, and draw each `value` if it may."""
    by_level[level](block)


cdef void visit_nodes "psomh_visit_nodes" (void* argument) noexcept nogil:
    """Count through the layers' nodes as through the digits of a number, the innermost fastest."""
    cdef Block* block = <Block*> argument
    cdef Py_ssize_t[DEPTH] node, outside  # the second numbers the nodes of the layers outside
    cdef Py_ssize_t at, top = block.depth - 1
    for at in range(block.depth):
        place_nodes(block, &block.layers[at])
    at, node[top], outside[top] = top, 0, 0
    while True:
        if node[at] == 0:
            find_centres(block, at)
        move_to_node(&block.layers[at], at, node[at])
        add_effects(block, at, block.layers[at - 1].shift if at else block.by_row[0])
        if at:
            node[at - 1], outside[at - 1] = 0, outside[at] * block.layers[at].nodes + node[at]
            at -= 1
            continue
        add_rows(block, block.by_row[0], logs_at(&block.layers[0], node[0]))
        while node[at] == block.layers[at].nodes - 1:
            total_weights(block, at, outside[at])
            if at == top:
                if block.bits != NULL:
                    follow_picks(block)
                return
            add_to_parents(
                block, at, block.layers[at].log_integral,
                logs_at(&block.layers[at + 1], node[at + 1]),
            )
            at += 1
        node[at] += 1


cdef inline double half_span(Py_ssize_t nodes) noexcept nogil:
    return MARGIN + SPAN * sqrt(nodes)


cdef inline double as_uniform(Py_ssize_t half_word) noexcept nogil:
    """A word serves for two uniforms, since drawing it costs as much as a node does."""
    return (half_word + 0.5) * (1 / 4294967296.0)


cdef inline double* logs_at(Layer* layer, Py_ssize_t node) noexcept nogil:
    return layer.weights + node * layer.units


cdef void place_nodes(Block* block, Layer* layer) noexcept nogil:
    """Give each unit its own shift."""
    cdef Py_ssize_t k, u, units = layer.units
    cdef double place, flare, step = 2.0 / layer.nodes, span = half_span(layer.nodes)
    cdef double stretch = max(layer.nodes / EVEN_NODES - 1, 0.0), share = FLARE, least = LEAST_GAP
    cdef double* shifts = block.by_unit[0]
    cdef double* places
    cdef double* widths
    cdef uint64_t word
    if block.bits == NULL:
        for u in range(units):
            place = (layer.first_unit + u + 1) * GOLDEN
            shifts[u] = place - <Py_ssize_t> place
    else:
        for u in range(units):
            word = block.bits.next_uint64(block.bits.state)
            shifts[u], layer.chance[u] = as_uniform(word >> 32), as_uniform(word & 0xFFFFFFFFU)
    for k in range(layer.nodes):
        places, widths = layer.places + k * units, layer.widths + k * units
        for u in range(units):
            place = (k + shifts[u]) * step - 1
            flare = 1 / max(1 - place * place, least)
            places[u] = span * place * (1 - share + share * flare + stretch * place * place)
            widths[u] = 1 - share + share * (2 * flare - 1) * flare + 3 * stretch * place * place


cdef inline void move_to_node(Layer* layer, Py_ssize_t at, Py_ssize_t node) noexcept nogil:
    """Set the variables, and start their log weights from the prior."""
    cdef const double* places = layer.places + node * layer.units
    cdef const double* sd = layer.curvature[at][at]
    cdef const double* centre = layer.centre
    cdef double* values = layer.value
    cdef double* logs = logs_at(layer, node)
    cdef double value
    cdef Py_ssize_t u
    for u in range(layer.units):
        value = centre[u] + sd[u] * places[u]
        values[u], logs[u] = value, -0.5 * value * value


cdef void add_rows(Block* block, double* shifts, double* logs) noexcept nogil:
    """Add each row's value to its innermost unit. `shifts` are destroyed."""
    cdef double[MOST_PREDICTORS * TILE] spare
    cdef double* tile
    cdef Py_ssize_t slab, u, start, size
    for start from 0 <= start < block.rows by TILE:
        size = min(<Py_ssize_t> TILE, block.rows - start)
        tile = as_tile(block, shifts + start, size, spare)
        (<FamilyKernel> block.family).values(block.first_row + start, size, tile, block.parameters)
        if block.predictors > 1:
            memcpy(shifts + start, tile, size * sizeof(double))
    for slab in range(block.slab_count):
        size = block.slabs[slab]
        for u in range(size):
            logs[u] += shifts[u]
        shifts += size


cdef void total_weights(Block* block, Py_ssize_t at, Py_ssize_t outside) noexcept nogil:
    """Turn a layer's log weights into weights, and fill its `log_integral`."""
    cdef Layer* layer = &block.layers[at]
    cdef Py_ssize_t k, u, units = layer.units
    cdef const double* sd = layer.curvature[at][at]
    cdef const double* widths = layer.widths
    cdef double* peak = block.by_unit[1]
    cdef double* total = block.by_unit[2]
    cdef double* out = layer.log_integral
    cdef double* logs
    cdef double fall, least = LEAST_LOG_WEIGHT, spacing = 2 * half_span(layer.nodes) / layer.nodes
    for u in range(units):
        peak[u], total[u] = -INFINITY, 0
    for k in range(layer.nodes):
        logs = logs_at(layer, k)
        for u in range(units):
            peak[u] = logs[u] if logs[u] > peak[u] else peak[u]
    for k in range(layer.nodes):
        logs = logs_at(layer, k)
        for u in range(units):
            fall = logs[u] - peak[u]
            logs[u] = fall if fall > least else least  # NaN included
    logs = layer.weights
    for u in range(layer.nodes * units):
        logs[u] = decay(logs[u]) * widths[u]
    for k in range(layer.nodes):
        logs = logs_at(layer, k)
        for u in range(units):
            total[u] += logs[u]
    for u in range(units):
        out[u] = total[u] * sd[u] * spacing
    simd.log(units, out, out)
    for u in range(units):
        out[u] += peak[u]
    if block.bits != NULL:
        pick_nodes(layer, at, outside, total)


cdef void pick_nodes(Layer* layer, Py_ssize_t at, Py_ssize_t outside, double* left) noexcept nogil:
    """What each unit will take if those outside it take their present nodes.

    Only one of a unit's picks is used, so they can share a uniform. `left` starts as the total.
    """
    cdef Py_ssize_t k, u, units = layer.units
    cdef double* node = layer.picked_node + outside * units
    cdef double* value = layer.picked_value + outside * units
    cdef const double* chance = layer.chance
    cdef const double* centre = layer.centre
    cdef const double* sd = layer.curvature[at][at]
    cdef const double* weights
    cdef const double* places
    cdef double rest, place, held
    memcpy(value, layer.places, units * sizeof(double))
    memset(node, 0, units * sizeof(double))
    for u in range(units):
        left[u] *= chance[u]
    for k in range(1, layer.nodes):
        weights, places = logs_at(layer, k - 1), layer.places + k * units
        for u in range(units):
            rest, place, held = left[u] - weights[u], places[u], value[u]
            left[u], value[u] = rest, place if rest >= 0 else held
        for u in range(units if at else 0):
            node[u] += 1.0 if left[u] >= 0 else 0.0
    for u in range(units):
        value[u] = centre[u] + sd[u] * value[u]


cdef void follow_picks(Block* block) noexcept nogil:
    """From the outside in, set each variable to its pick for the nodes that were taken outside."""
    cdef Py_ssize_t at, u, pick
    cdef Layer* layer
    cdef const double* outside = block.by_unit[1]
    cdef double* taken = block.by_unit[1]
    memset(taken, 0, block.layers[block.depth - 1].units * sizeof(double))
    for at in range(block.depth - 1, -1, -1):
        layer = &block.layers[at]
        if at < block.depth - 1:
            outside = inherited(block, at, at + 1, taken)
        for u in range(layer.units):
            pick = <Py_ssize_t> outside[u] * layer.units + u
            layer.value[u] = layer.picked_value[pick]
            taken[u] = outside[u] * layer.nodes + layer.picked_node[pick]
