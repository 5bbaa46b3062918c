"""Sums each group's effects over a randomly shifted grid, and draws them from it.

The rectangle rule on a grid that is shifted at random gives an unbiased estimate of an integral,
and for a smooth integrand its error falls exponentially with the number of nodes. So the estimate
can stand for the marginal density in Metropolis-Hastings, and a node chosen by its weight is then
a draw from the exact conditional (Andrieu, Doucet and Holenstein, 2010). Nothing exact depends on
where the nodes lie.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, log
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from psomh._core.latent.design_matrix cimport DesignMatrix
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE
from psomh._core.latent.group_block cimport DEPTH, Block, Layer
from psomh._core.latent.group_grid cimport sum_over_grid
from psomh._core.latent.group_laplace cimport fit_normals
from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.latent.precisions cimport Precision
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.linalg cimport add_scaled, add_up
from psomh._core.simd cimport WIDE
from psomh._core.stream cimport Stream
from psomh._core.target cimport Target

from psomh._core.simd import level

MOST_LAYERS = DEPTH

cdef double NEAR = 0.4  # the central quadratics may serve while theta is this near the centre's


cdef struct Space:
    Block block
    double factors[DEPTH][DEPTH]  # entry [a][b] takes layer b's variable to layer a's effect
    double* point  # only its shared coordinates are set
    double* shift  # likewise, the point less the centre
    double* scratch


cdef inline double* take(double** free, Py_ssize_t count) noexcept nogil:
    """The next array, in whole registers so that each starts where one does."""
    count = (count + WIDE - 1) // WIDE * WIDE
    free[0] += count
    return free[0] - count


cdef class GroupIntegrals(Target):
    """The posterior density of a tree's `shared` coordinates, with the others summed out.

    `blocks` are the tree's `GroupBlocks`. Each unit of each layer, innermost first, has one
    variable that is standard normal under the prior. Layer l has `nodes[l]` nodes, placed by
    Laplace's method. That starts from the rows' `CentralQuadratics`, and costs least near them.
    As a target, it uses fixed shifts and is not exact.
    """

    cdef object arguments
    cdef RowLikelihood likelihood, ordered
    cdef DesignMatrix shared_design
    cdef LatentPrior prior
    cdef int level
    cdef Py_ssize_t depth, rows, predictors, most_rows
    cdef Py_ssize_t[DEPTH] units, most_units, nodes, term, columns, width, predictor
    cdef const Py_ssize_t[::1] shared
    cdef const Py_ssize_t[:, ::1] starts, coordinates
    cdef const int[::1] slabs
    cdef const int[:, :, ::1] ancestors
    cdef const double[::1] centre, predictor_units
    cdef const double[:, ::1] multipliers, no_effects, central_shift, central_score
    cdef const double[:, :, ::1] central_curvature

    def __init__(
        self, RowLikelihood likelihood not None, LatentPrior prior not None, blocks, nodes, central
    ):
        self.arguments, tree = (likelihood, prior, blocks, nodes, central), blocks.tree
        self.likelihood, self.ordered, self.prior = likelihood, blocks.rows, prior
        self.shared_design, self.no_effects = blocks.shared_design, central.no_effects
        self.centre, self.shared, self.level = central.point, tree.shared, level()
        self.depth, self.dim = len(tree.layers), len(tree.shared)
        self.predictors, self.rows = self.ordered.family.predictors, self.ordered.family.rows
        if not 0 < len(nodes) == self.depth <= DEPTH or min(nodes) < 1 or (
            (len(central.point), central.shift.shape) != (prior.dim, (self.predictors, self.rows))
        ):
            raise ValueError("the nodes and the centre do not match the tree")
        self.starts, self.slabs, self.ancestors = blocks.starts, blocks.slabs, blocks.ancestors
        self.coordinates, self.multipliers = blocks.coordinates, blocks.multipliers
        self.predictor_units, self.central_shift = tree.predictor_units, central.shift
        self.central_score, self.central_curvature = central.score, central.curvature
        self.most_rows, _, *most_units = np.diff(blocks.starts, axis=0).max(axis=0)
        for at, layer in enumerate(tree.layers):
            self.units[at], self.most_units[at] = layer.units, most_units[at]
            self.term[at], self.columns[at], self.width[at] = layer.term, layer.columns, layer.width
            self.predictor[at], self.nodes[at] = layer.predictor, nodes[at]
        self.offset = likelihood.offset + prior.offset
        cdef Space space
        cdef double none
        self.work_size = self.lay_out(&none, &space) + WIDE

    def __reduce__(self):
        return GroupIntegrals, self.arguments

    cdef Py_ssize_t lay_out(self, double* work, Space* space) noexcept nogil:
        """Divide up `work`, and return how much of it that takes."""
        cdef Block* block = &space.block
        cdef double* free = work + (-<size_t> work // sizeof(double)) % WIDE
        cdef Py_ssize_t a, b, at, units, by_row, outside = 1, most_units = 0
        cdef Layer* layer
        block.depth, block.predictors = self.depth, self.predictors
        block.stride = block.fresh.stride = (self.most_rows + WIDE - 1) // WIDE * WIDE
        block.family, block.predictor_units = <void*> self.ordered.family, &self.predictor_units[0]
        block.central.stride, by_row = self.rows, self.predictors * block.stride
        for at in range(self.depth - 1, -1, -1):
            layer, units = &block.layers[at], self.most_units[at]
            layer.nodes, layer.predictor = self.nodes[at], self.predictor[at]
            layer.loading, layer.shift = take(&free, block.stride), take(&free, by_row)
            for a in range(at, self.depth):
                layer.gradient[a] = take(&free, units)
                for b in range(at, a + 1):
                    layer.curvature[a][b] = take(&free, units)
            layer.centre, layer.value = take(&free, units), take(&free, units)
            layer.chance, layer.log_integral = take(&free, units), take(&free, units)
            layer.places = take(&free, layer.nodes * units)
            layer.widths = take(&free, layer.nodes * units)
            layer.weights = take(&free, layer.nodes * units)
            layer.picked_node = take(&free, outside * units)
            layer.picked_value = take(&free, outside * units)
            outside, most_units = outside * layer.nodes, max(most_units, units)
        for a in range(3):
            block.by_unit[a] = take(&free, most_units)
        block.by_row[0], block.by_row[1] = take(&free, by_row), take(&free, by_row)
        block.fresh.around, block.fresh.score = take(&free, by_row), take(&free, by_row)
        block.fresh.curvature = take(&free, self.predictors * by_row)
        block.limits = take(&free, by_row)
        space.point, space.shift = take(&free, self.prior.dim), take(&free, self.prior.latent)
        space.scratch = take(&free, self.prior.work_size)
        block.parameters = self.likelihood.parameters(space.point)
        return free - work

    cdef double prepare(self, const double* shared, Space* space, bint smooth) noexcept nogil:
        """Fill the point and the factors. Returns the log density without the groups' integrals.

        The nodes jump where the shortcut ends. That does no harm to an estimate, but would spoil
        a finite difference, so a `smooth` one takes none.
        """
        cdef double[DEPTH] column
        cdef Py_ssize_t a, b, j, at
        cdef double* squares = space.scratch
        cdef double total
        space.block.shortcut = not smooth
        for j in range(self.dim):
            at = self.shared[j]
            space.point[at] = shared[j]
            if at < self.prior.latent:
                space.shift[at] = shared[j] - self.centre[at]
            else:
                space.block.shortcut &= fabs(shared[j] - self.centre[at]) < NEAR
        self.shared_squares(space.point, squares)
        total = self.likelihood.parameter_terms(space.point, NULL) + self.prior.given_squares(
            space.point + self.prior.latent, squares, NULL, squares + self.prior.matrices
        )
        for b in range(self.depth):
            self.factor_column(b, space, column)
            for a in range(self.depth):
                space.factors[a][b] = column[self.column_of(a)] * (self.term[a] == self.term[b])
            total += self.units[b] * log(space.factors[b][b])  # the Jacobian
        return total

    cdef void shared_squares(self, const double* point, double* out) noexcept nogil:
        """`LatentPrior.squares`, as if the tree's effects were zero."""
        cdef Py_ssize_t at, term, matrix, entry
        cdef bint summed
        memset(out, 0, self.prior.matrices * sizeof(double))
        for term in range(self.prior.terms):
            summed = False
            for at in range(self.depth):
                summed |= self.term[at] == term
            if summed:
                continue
            for matrix in range(self.prior.matrix_starts[term], self.prior.matrix_starts[term + 1]):
                for entry in range(
                    self.prior.entry_starts[matrix], self.prior.entry_starts[matrix + 1]
                ):
                    out[matrix] += self.prior.entry_square(entry, point)

    cdef inline Py_ssize_t column_of(self, Py_ssize_t at) noexcept nogil:
        """A term's layers are consecutive, and in the order of its columns."""
        cdef Py_ssize_t column = 0
        while column < at and self.term[at - column - 1] == self.term[at]:
            column += 1
        return column

    cdef void factor_column(self, Py_ssize_t at, Space* space, double* out) noexcept nogil:
        """One level's effects when this layer's variable is 1 and the others are 0."""
        cdef Py_ssize_t column = self.column_of(at)
        memset(out, 0, DEPTH * sizeof(double))
        out[column] = 1
        (<Precision> self.prior.precision(self.term[at])).colour_level(
            space.point + self.prior.latent + self.prior.theta_starts[self.term[at]],
            out + column - column % self.width[at], space.scratch,
        )

    cdef void open_block(self, Py_ssize_t number, Space* space) noexcept nogil:
        """Turn to a block, and fill its loadings and its outermost shifts."""
        cdef Block* block = &space.block
        cdef const Py_ssize_t* first = &self.starts[number, 0]
        cdef const Py_ssize_t* last = &self.starts[number + 1, 0]
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double* shift = block.layers[self.depth - 1].shift
        cdef const double* fixed
        cdef Py_ssize_t a, at, i, k, start, size, row = first[0]
        cdef Layer* layer
        block.first_row, block.rows = row, last[0] - row
        block.slabs, block.slab_count = &self.slabs[first[1]], last[1] - first[1]
        block.central.around = <double*> &self.central_shift[0, row]
        block.central.score = <double*> &self.central_score[0, row]
        block.central.curvature = <double*> &self.central_curvature[0, 0, row]
        for start from 0 <= start < block.rows by TILE:
            size = min(<Py_ssize_t> TILE, block.rows - start)
            self.shared_design.predict(row + start, size, space.shift, 1, tile)
            for k in range(self.predictors):
                fixed = &self.no_effects[k, row + start]
                for i in range(size):
                    shift[k * block.stride + start + i] = tile[k * TILE + i] + fixed[i]
        for at in range(self.depth):
            layer = &block.layers[at]
            layer.first_unit, layer.units = first[2 + at], last[2 + at] - first[2 + at]
            memset(layer.loading, 0, block.rows * sizeof(double))
            for a in range(self.depth):
                layer.ancestors[a] = NULL
                if self.term[a] != self.term[at]:
                    layer.ancestors[a] = &self.ancestors[at, a, layer.first_unit]
                elif space.factors[a][at]:
                    add_scaled(
                        block.rows, space.factors[a][at], &self.multipliers[a, row], layer.loading
                    )

    cdef void write_effects(self, Space* space, double* point) noexcept nogil:
        """Those that the present values of a block's variables give."""
        cdef Layer* layers = space.block.layers
        cdef double* effects = space.block.by_unit[0]
        cdef const Py_ssize_t* coordinates
        cdef Py_ssize_t a, b, u
        for a in range(self.depth):
            memset(effects, 0, layers[a].units * sizeof(double))
            for b in range(self.depth):
                if self.term[a] == self.term[b]:
                    add_scaled(layers[a].units, space.factors[a][b], layers[b].value, effects)
            coordinates = &self.coordinates[a, layers[a].first_unit]
            for u in range(layers[a].units):
                point[coordinates[u]] = effects[u]

    cdef double estimate(
        self, const double* shared, Space* space, bitgen_t* bits, double* point
    ) noexcept nogil:
        """Unless `bits` is NULL, the shifts are random and `point` gets a draw of the effects."""
        cdef double total = self.prepare(shared, space, bits == NULL)
        cdef Layer* top = &space.block.layers[self.depth - 1]
        cdef Py_ssize_t number
        space.block.bits = bits
        for number in range(self.starts.shape[0] - 1):
            if not isfinite(total):
                break
            self.open_block(number, space)
            fit_normals(self.level, &space.block)
            sum_over_grid(self.level, &space.block)
            total += add_up(top.units, top.log_integral)
            if bits != NULL:
                self.write_effects(space, point)
        return total if isfinite(total) else -INFINITY

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Space space
        cdef Py_ssize_t i
        self.lay_out(work, &space)
        for i in range(count):
            out[i] = self.estimate(points + i * self.dim, &space, NULL, NULL)
        return 0

    def draw(self, const double[:, ::1] shared, Stream stream not None):
        """For each row of `shared`: a whole point, and the log of an unbiased density estimate.

        Where the estimate is zero, the point is the centre.
        """
        if shared.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[:, ::1] points = np.empty((shared.shape[0], self.prior.dim))
        cdef double[::1] estimates = np.empty(shared.shape[0]), work = self.workspace()
        cdef Space space
        cdef Py_ssize_t i, j
        with nogil:
            self.lay_out(&work[0], &space)
            for i in range(shared.shape[0]):
                for j in range(self.dim):
                    points[i, self.shared[j]] = shared[i, j]
                estimates[i] = self.estimate(&shared[i, 0], &space, stream.bits, &points[i, 0])
                if estimates[i] == -INFINITY:
                    memcpy(&points[i, 0], &self.centre[0], self.prior.dim * sizeof(double))
                stream.poll()
        return np.asarray(points), np.asarray(estimates)

    def at_modes(self, const double[::1] shared):
        """The whole point that has these shared coordinates, and the others at their mode."""
        if shared.shape[0] != self.dim:
            raise ValueError(f"the point must have {self.dim} coordinates")
        result = np.empty(self.prior.dim)
        result[np.asarray(self.shared)] = shared
        cdef double[::1] point = result, work = self.workspace()
        cdef Space space
        cdef Py_ssize_t number
        with nogil:
            self.lay_out(&work[0], &space)
            self.prepare(&shared[0], &space, True)
            for number in range(self.starts.shape[0] - 1):
                self.open_block(number, &space)
                fit_normals(self.level, &space.block)
                self.write_effects(&space, &point[0])
        return result
