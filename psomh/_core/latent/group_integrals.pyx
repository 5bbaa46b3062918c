"""Sums each group's effects over a randomly shifted grid, and draws them from it.

The rectangle rule on a grid that is shifted at random gives an unbiased estimate of an integral,
and for a smooth integrand its error falls exponentially with the number of nodes. So the estimate
can stand for the marginal density in Metropolis-Hastings, and a node chosen by its weight is then
a draw from the exact conditional (Andrieu, Doucet and Holenstein, 2010). Nothing exact depends on
where the nodes lie.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, log, sqrt
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from psomh._core cimport simd
from psomh._core.latent.family_kernel cimport MOST_PREDICTORS, TILE, Derivatives, FamilyKernel
from psomh._core.latent.latent_prior cimport LatentPrior
from psomh._core.latent.precisions cimport Precision
from psomh._core.latent.row_likelihood cimport RowLikelihood
from psomh._core.linalg cimport add_scaled
from psomh._core.stream cimport Stream, uniform
from psomh._core.target cimport Target

cdef enum:
    DEPTH = 3  # the most layers: the cost is the product of their numbers of nodes
    MOST_NEWTON_STEPS = 80  # an empty group takes two for each unit of its log sd

MOST_LAYERS = DEPTH

# A grid of K nodes is nearly even over MARGIN + SPAN sqrt(K) standard deviations either way, which
# balances the error of its spacing with that of its ends. FLARE then carries the ends to infinity.
cdef double MARGIN = 0.9, SPAN = 1.15, FLARE = 0.08
# More nodes than this are needed only by groups whose likelihood is flat on one side, far beyond
# what its curvature suggests. So each further EVEN_NODES stretch the ends by another span.
cdef double EVEN_NODES = 6
cdef double LEAST_GAP = 1e-12  # keeps a node finite if its shift rounds to the very end
cdef double LEAST_LOG_WEIGHT = -700  # of a node beside the best one; exp would underflow
cdef double LONGEST_MOVE = 1.5  # in the family's units; Newton's method for a logit cycles at 2.2
# Newton's method stops within TOLERANCE units. It must be small, because on the flat side of a
# likelihood every step is short, however far off the mode is. But while theta is NEAR the centre,
# the centre's quadratics serve for a draw unless a predictor moves by more than REACH.
cdef double TOLERANCE = 0.15, NEAR = 0.4, REACH = 1.2
cdef double GOLDEN = 0.6180339887498949  # its multiples spread evenly, as fixed shifts should


cdef struct Layer:  # its work arrays; each has a number for every unit unless it says otherwise
    double* loading  # for each row: what the unit's variable is multiplied by
    double* shift  # (predictor, row): the predictors' shifts without this layer or those inside it
    double* gradient[DEPTH]  # of the quadratic in this layer's variable and those outside it
    double* curvature[DEPTH][DEPTH]  # likewise, as a lower triangle
    double* centre  # given the variables outside
    double* value  # the variable, at the present node
    double* total  # of the weights
    double* log_integral
    double* nodes  # (node, unit), in standard deviations
    double* widths  # (node, unit): the spacing there, over a constant
    double* weights  # (node, unit)


cdef struct Space:
    Layer layers[DEPTH]
    double factors[DEPTH][DEPTH]  # entry [a][b] takes layer b's variable to layer a's effect
    double* point
    double* around  # (predictor, row): the shifts at which the rows' quadratics were made
    double* scratch


cdef inline double half_span(Py_ssize_t nodes) noexcept nogil:
    return MARGIN + SPAN * sqrt(nodes)


cdef inline double* take(double** free, Py_ssize_t count) noexcept nogil:
    free[0] += count
    return free[0] - count


cdef class GroupIntegrals(Target):
    """The posterior density of the `shared` coordinates, with the others summed out.

    `tree` is an `EffectTree`. Each unit of each of its layers, innermost first, has one variable
    that is standard normal under the prior. Layer l has `nodes[l]` nodes, placed by Laplace's
    method. That starts from the rows' quadratics at the point `centre`, and so costs least near it.
    As a target, it uses fixed shifts and is not exact.
    """

    cdef object arguments
    cdef RowLikelihood likelihood, ordered
    cdef FamilyKernel family
    cdef LatentPrior prior
    cdef Py_ssize_t depth, rows, predictors
    cdef Py_ssize_t[DEPTH] units, nodes, term, first, columns, width, predictor
    cdef const Py_ssize_t[::1] shared
    cdef const int[:, ::1] unit_of_row
    cdef const int[:, :, ::1] ancestors
    cdef const double[::1] centre, predictor_units
    cdef const double[:, ::1] multipliers, centre_shift, centre_score
    cdef const double[:, :, ::1] centre_curvature

    def __init__(
        self, RowLikelihood likelihood not None, LatentPrior prior not None, tree, nodes, centre
    ):
        self.arguments = likelihood, prior, tree, nodes, centre
        self.likelihood, self.ordered, self.prior = likelihood, likelihood.take(tree.rows), prior
        self.family, self.centre, self.shared = self.ordered.family, centre, tree.shared
        self.depth, self.dim = len(tree.layers), len(tree.shared)
        self.rows, self.predictors = self.family.rows, self.family.predictors
        if not 0 < len(nodes) == self.depth <= DEPTH or min(nodes) < 1 or len(centre) != prior.dim:
            raise ValueError("the nodes and the centre do not match the tree")
        self.unit_of_row, self.ancestors = tree.unit_of_row, tree.ancestors
        self.multipliers, self.predictor_units = tree.multipliers, tree.predictor_units
        for at, layer in enumerate(tree.layers):
            self.units[at], self.term[at], self.first[at] = layer.units, layer.term, layer.first
            self.columns[at], self.width[at] = layer.columns, layer.width
            self.predictor[at], self.nodes[at] = layer.predictor, nodes[at]
        shift = self.ordered.design.product(centre[:prior.latent] - np.asarray(likelihood.anchor))
        parameters = centre[prior.dim - likelihood.parameter_count:]
        rows = self.family.averaged(parameters, shift, np.ones((1, len(shift))), np.ones(1), True)
        self.centre_shift, self.centre_score = shift, rows.score
        self.centre_curvature = rows.curvature
        self.offset = likelihood.offset + prior.offset
        cdef Space space
        cdef double none
        self.work_size = self.lay_out(&none, &space)

    def __reduce__(self):
        return GroupIntegrals, self.arguments

    cdef Py_ssize_t lay_out(self, double* work, Space* space) noexcept nogil:
        """Divide up `work`, and return how much of it that takes."""
        cdef Py_ssize_t a, b, at, units, by_row = self.predictors * self.rows
        cdef double* free = work
        cdef Layer* layer
        space.point, space.around = take(&free, self.prior.dim), take(&free, by_row)
        space.scratch = take(&free, self.prior.latent + self.prior.work_size)
        for at in range(self.depth):
            layer, units = &space.layers[at], self.units[at]
            layer.loading, layer.shift = take(&free, self.rows), take(&free, by_row)
            for a in range(at, self.depth):
                layer.gradient[a] = take(&free, units)
                for b in range(at, a + 1):
                    layer.curvature[a][b] = take(&free, units)
            layer.centre, layer.value = take(&free, units), take(&free, units)
            layer.total, layer.log_integral = take(&free, units), take(&free, units)
            layer.nodes = take(&free, self.nodes[at] * units)
            layer.widths = take(&free, self.nodes[at] * units)
            layer.weights = take(&free, self.nodes[at] * units)
        return free - work

    cdef double prepare(self, const double* shared, Space* space) noexcept nogil:
        """Fill the point, loadings and outermost shifts. Returns the rest of the log density."""
        cdef double* shift = space.layers[self.depth - 1].shift
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double[DEPTH] column
        cdef Py_ssize_t a, b, j, k, start, size
        cdef double* squares = space.scratch
        cdef double* loading
        cdef double total
        memset(space.point, 0, self.prior.dim * sizeof(double))
        for j in range(self.dim):
            space.point[self.shared[j]] = shared[j]
        self.ordered.shift(space.point, space.scratch)
        for start from 0 <= start < self.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.rows - start)
            self.ordered.design.predict(start, size, space.scratch, 1, tile)
            for k in range(self.predictors):
                memcpy(shift + k * self.rows + start, tile + k * TILE, size * sizeof(double))
        self.prior.squares(space.point, squares)
        total = self.likelihood.parameter_terms(space.point, NULL) + self.prior.given_squares(
            space.point + self.prior.latent, squares, NULL, squares + self.prior.matrices
        )
        for b in range(self.depth):
            self.factor_column(b, space, column)
            loading = space.layers[b].loading
            memset(loading, 0, self.rows * sizeof(double))
            for a in range(self.depth):
                space.factors[a][b] = column[self.column_of(a)] * (self.term[a] == self.term[b])
                if space.factors[a][b]:
                    add_scaled(self.rows, space.factors[a][b], &self.multipliers[a, 0], loading)
            total += self.units[b] * log(space.factors[b][b])  # the Jacobian
        return total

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

    cdef void fit_laplace(self, Space* space, bint smooth) noexcept nogil:
        """Newton's method in every group at once. It leaves each variable at its mode.

        The nodes jump where a shortcut begins. That does no harm to an estimate, but would spoil
        a finite difference, so a `smooth` fit takes none.
        """
        cdef Py_ssize_t j
        cdef Layer* layer
        cdef bint shortcut = not smooth
        for j in range(self.prior.latent, self.prior.dim):
            shortcut &= fabs(space.point[j] - self.centre[j]) < NEAR
        memcpy(space.around, &self.centre_shift[0, 0], self.predictors * self.rows * sizeof(double))
        for _ in range(MOST_NEWTON_STEPS):
            self.sum_quadratics(space, not shortcut)
            self.eliminate(space)
            for j in range(self.depth - 1, -1, -1):
                self.find_centres(j, space)
                layer = &space.layers[j]
                memcpy(layer.value, layer.centre, self.units[j] * sizeof(double))
                if j:
                    self.shift_inward(j, space)
            if not self.move_expansion(space, REACH if shortcut else TOLERANCE):
                break
            shortcut = False

    cdef void sum_quadratics(self, Space* space, bint fresh) noexcept nogil:
        """The rows' quadratics as functions of the variables, summed for each innermost unit."""
        cdef const double* parameters = self.likelihood.parameters(space.point)
        cdef const double* base = space.layers[self.depth - 1].shift
        cdef const double* curvature[MOST_PREDICTORS][MOST_PREDICTORS]
        cdef const double* score
        cdef const int* unit
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double[TILE] pull
        cdef Derivatives out
        cdef Layer* inner = &space.layers[0]
        cdef Py_ssize_t a, b, i, j, k, start, size
        cdef const double* loading
        cdef const double* other
        cdef double* sums
        for a in range(self.depth):  # a layer's sums are consecutive, and `centre` follows them
            sums = space.layers[a].gradient[a]
            memset(sums, 0, (space.layers[a].centre - sums) * sizeof(double))
        for start from 0 <= start < self.rows by TILE:
            size, unit = min(<Py_ssize_t> TILE, self.rows - start), &self.unit_of_row[0, start]
            if fresh:
                self.fill_tile(space.around, start, size, tile)
                self.family.derive(start, size, tile, parameters, &out)
                self.family.make_definite(start, size, tile, parameters, &out)
            for k in range(self.predictors):
                for j in range(k + 1):
                    curvature[k][j] = &self.centre_curvature[k, j, start]
                    if fresh:
                        curvature[k][j] = out.curvature[k][j]
                    curvature[j][k] = curvature[k][j]
            for a in range(self.depth):
                k, loading = self.predictor[a], space.layers[a].loading + start
                score = &self.centre_score[k, start]
                if fresh:
                    score = out.score[k]
                memcpy(pull, score, size * sizeof(double))
                for j in range(self.predictors):
                    b = j * self.rows + start
                    for i in range(size):
                        pull[i] -= curvature[k][j][i] * (base[b + i] - space.around[b + i])
                for i in range(size):
                    inner.gradient[a][unit[i]] += pull[i] * loading[i]
                for b in range(a + 1):
                    j, other = self.predictor[b], space.layers[b].loading + start
                    for i in range(size):
                        pull[i] = curvature[k][j][i] * loading[i] * other[i]
                    for i in range(size):
                        inner.curvature[a][b][unit[i]] += pull[i]

    cdef void eliminate(self, Space* space) noexcept nogil:
        """From the inside out, turn each unit's sums into its variable's conditional normal.

        Its own gradient becomes the mean when the outer variables are zero, its own curvature the
        standard deviation, and its curvature with an outer variable minus the slope on that.
        """
        cdef Py_ssize_t a, b, at, u
        cdef const int* parent
        cdef Layer* layer
        cdef Layer* outer
        cdef double* variance
        for at in range(self.depth):
            layer, variance = &space.layers[at], space.layers[at].curvature[at][at]
            for u in range(self.units[at]):
                variance[u] = 1 / (1 + variance[u])
                layer.gradient[at][u] *= variance[u]
            for a in range(at + 1, self.depth):
                outer, parent = &space.layers[at + 1], &self.ancestors[at, at + 1, 0]
                for u in range(self.units[at]):
                    outer.gradient[a][parent[u]] += (
                        layer.gradient[a][u] - layer.curvature[a][at][u] * layer.gradient[at][u]
                    )
                    for b in range(at + 1, a + 1):
                        outer.curvature[a][b][parent[u]] += layer.curvature[a][b][u] - (
                            layer.curvature[a][at][u] * layer.curvature[b][at][u] * variance[u]
                        )
            for a in range(at + 1, self.depth):
                for u in range(self.units[at]):
                    layer.curvature[a][at][u] *= variance[u]
            for u in range(self.units[at]):
                variance[u] = sqrt(variance[u])

    cdef void find_centres(self, Py_ssize_t at, Space* space) noexcept nogil:
        cdef Layer* layer = &space.layers[at]
        cdef const int* ancestor
        cdef Py_ssize_t a, u
        memcpy(layer.centre, layer.gradient[at], self.units[at] * sizeof(double))
        for a in range(at + 1, self.depth):
            ancestor = &self.ancestors[at, a, 0]
            for u in range(self.units[at]):
                layer.centre[u] -= layer.curvature[a][at][u] * space.layers[a].value[ancestor[u]]

    cdef inline void add_effects(
        self, Py_ssize_t at, Space* space, Py_ssize_t start, Py_ssize_t size, double* out
    ) noexcept nogil:
        """Add what a layer's present values give to some rows."""
        cdef const double* loading = space.layers[at].loading + start
        cdef const double* value = space.layers[at].value
        cdef const int* unit = &self.unit_of_row[at, start]
        cdef Py_ssize_t i
        for i in range(size):
            out[i] += loading[i] * value[unit[i]]

    cdef void shift_inward(self, Py_ssize_t at, Space* space) noexcept nogil:
        cdef double* inner = space.layers[at - 1].shift
        memcpy(inner, space.layers[at].shift, self.predictors * self.rows * sizeof(double))
        self.add_effects(at, space, 0, self.rows, inner + self.predictor[at] * self.rows)

    cdef inline void fill_tile(
        self, const double* shift, Py_ssize_t start, Py_ssize_t size, double* tile
    ) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.predictors):
            memcpy(tile + k * TILE, shift + k * self.rows + start, size * sizeof(double))

    cdef bint move_expansion(self, Space* space, double tolerance) noexcept nogil:
        """Move each row's point of expansion toward its predictors. Say if any was too far off.

        A quadratic used d units from where it was made misplaces the mode by about d² / 2 units.
        That must be small beside both a unit and the row's own standard deviation.
        """
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef double gap, unit, limit, far = 0
        cdef double* around
        cdef const double* curvature
        cdef Py_ssize_t i, k, start, size
        for start from 0 <= start < self.rows by TILE:
            size = min(<Py_ssize_t> TILE, self.rows - start)
            self.fill_tile(space.layers[0].shift, start, size, tile)
            self.add_effects(0, space, start, size, tile + self.predictor[0] * TILE)
            for k in range(self.predictors):
                around, unit = space.around + k * self.rows + start, self.predictor_units[k]
                curvature, limit = &self.centre_curvature[k, k, start], (tolerance * unit) ** 4
                for i in range(size):
                    gap = tile[k * TILE + i] - around[i]
                    around[i] += max(-LONGEST_MOVE * unit, min(gap, LONGEST_MOVE * unit))
                    tile[k * TILE + i] = gap * gap * gap * gap * (1 + curvature[i] * unit * unit)
                for i in range(size):
                    far += tile[k * TILE + i] > limit
        return far > 0

    cdef void place_nodes(self, Py_ssize_t at, Space* space, bitgen_t* bits) noexcept nogil:
        """Give each unit its own shift, which is fixed if `bits` is NULL."""
        cdef Layer* layer = &space.layers[at]
        cdef Py_ssize_t k, u, units = self.units[at]
        cdef double place, flare, step = 2.0 / self.nodes[at], span = half_span(self.nodes[at])
        cdef double stretch = max(self.nodes[at] / EVEN_NODES - 1, 0.0)
        cdef double* shifts = layer.total
        for u in range(units):
            place = (u + 1) * GOLDEN
            shifts[u] = place - <Py_ssize_t> place if bits == NULL else uniform(bits)
        for k in range(self.nodes[at]):
            for u in range(units):
                place = (k + shifts[u]) * step - 1
                flare = 1 / max(1 - place * place, LEAST_GAP)
                layer.nodes[k * units + u] = span * place * (
                    1 - FLARE + FLARE * flare + stretch * place * place
                )
                layer.widths[k * units + u] = (
                    1 - FLARE + FLARE * (2 * flare - 1) * flare + 3 * stretch * place * place
                )

    cdef void integrate(self, Py_ssize_t at, Space* space) noexcept nogil:
        """Fill a layer's weights and totals, given the present values of the layers outside it."""
        cdef Layer* layer = &space.layers[at]
        cdef Py_ssize_t k, u, units = self.units[at], nodes = self.nodes[at]
        cdef const double* sd = layer.curvature[at][at]
        cdef double* peak = layer.log_integral  # until the end
        cdef double* logs
        cdef double spacing = 2 * half_span(nodes) / nodes, fall
        self.find_centres(at, space)
        for u in range(units):
            peak[u], layer.total[u] = -INFINITY, 0
        for k in range(nodes):
            logs = layer.weights + k * units
            for u in range(units):
                layer.value[u] = layer.centre[u] + sd[u] * layer.nodes[k * units + u]
            for u in range(units):
                logs[u] = -0.5 * layer.value[u] * layer.value[u]
            self.add_inner(at, space, logs)
            for u in range(units):
                peak[u] = logs[u] if logs[u] > peak[u] else peak[u]
        for k in range(nodes):
            logs = layer.weights + k * units
            for u in range(units):
                fall = logs[u] - peak[u]
                logs[u] = fall if fall > LEAST_LOG_WEIGHT else LEAST_LOG_WEIGHT  # NaN included
            simd.exp(units, logs, logs)
            for u in range(units):
                logs[u] *= layer.widths[k * units + u]
                layer.total[u] += logs[u]
        for u in range(units):
            layer.centre[u] = layer.total[u] * sd[u] * spacing
        simd.log(units, layer.centre, layer.centre)
        add_scaled(units, 1.0, layer.centre, peak)

    cdef void add_inner(self, Py_ssize_t at, Space* space, double* logs) noexcept nogil:
        """Add to each unit the log density of what lies inside it: rows, or the next layer."""
        cdef double[MOST_PREDICTORS * TILE] tile
        cdef const int* unit
        cdef Py_ssize_t i, start, size
        if at:
            self.shift_inward(at, space)
            self.integrate(at - 1, space)
            unit = &self.ancestors[at - 1, at, 0]
            for i in range(self.units[at - 1]):
                logs[unit[i]] += space.layers[at - 1].log_integral[i]
            return
        for start from 0 <= start < self.rows by TILE:
            size, unit = min(<Py_ssize_t> TILE, self.rows - start), &self.unit_of_row[0, start]
            self.fill_tile(space.layers[0].shift, start, size, tile)
            self.add_effects(0, space, start, size, tile + self.predictor[0] * TILE)
            self.family.values(start, size, tile, self.likelihood.parameters(space.point))
            for i in range(size):
                logs[unit[i]] += tile[i]

    cdef double estimate(self, const double* shared, Space* space, bitgen_t* bits) noexcept nogil:
        cdef double total = self.prepare(shared, space)
        cdef Py_ssize_t at, u, top = self.depth - 1
        if not isfinite(total):
            return -INFINITY
        self.fit_laplace(space, bits == NULL)
        for at in range(self.depth):
            self.place_nodes(at, space, bits)
        self.integrate(top, space)
        for u in range(self.units[top]):
            total += space.layers[top].log_integral[u]
        return total if isfinite(total) else -INFINITY

    cdef void choose_nodes(self, Space* space, bitgen_t* bits) noexcept nogil:
        """After `estimate`, and from the outside in, set each variable to a node by its weight."""
        cdef Py_ssize_t at, k, u, chosen, units
        cdef Layer* layer
        cdef double left
        for at in range(self.depth - 1, -1, -1):
            layer, units = &space.layers[at], self.units[at]
            if at < self.depth - 1:
                self.shift_inward(at + 1, space)
                self.integrate(at, space)
            self.find_centres(at, space)
            for u in range(units):
                left, chosen = uniform(bits) * layer.total[u], 0
                for k in range(self.nodes[at] - 1):
                    left -= layer.weights[k * units + u]
                    chosen += left >= 0
                layer.value[u] = (
                    layer.centre[u] + layer.curvature[at][at][u] * layer.nodes[chosen * units + u]
                )

    cdef void write_point(self, Space* space, double* out) noexcept nogil:
        """The whole point, with the effects that the variables' present values give."""
        cdef Py_ssize_t a, b, u
        memcpy(out, space.point, self.prior.dim * sizeof(double))
        for a in range(self.depth):
            for b in range(self.depth):
                if self.term[a] == self.term[b]:
                    for u in range(self.units[a]):
                        out[self.first[a] + u * self.columns[a]] += (
                            space.factors[a][b] * space.layers[b].value[u]
                        )

    cdef int evaluate(
        self, const double* points, Py_ssize_t count, double* out, double* work
    ) except -1 nogil:
        cdef Space space
        cdef Py_ssize_t i
        self.lay_out(work, &space)
        for i in range(count):
            out[i] = self.estimate(points + i * self.dim, &space, NULL)
        return 0

    def draw(self, const double[:, ::1] shared, Stream stream not None):
        """For each row of `shared`: a whole point, and the log of an unbiased density estimate.

        Where the estimate is zero, the point is `centre`.
        """
        if shared.shape[1] != self.dim:
            raise ValueError(f"points must have {self.dim} coordinates")
        cdef double[:, ::1] points = np.empty((shared.shape[0], self.prior.dim))
        cdef double[::1] estimates = np.empty(shared.shape[0]), work = self.workspace()
        cdef Space space
        cdef Py_ssize_t i
        with nogil:
            self.lay_out(&work[0], &space)
            for i in range(shared.shape[0]):
                estimates[i] = self.estimate(&shared[i, 0], &space, stream.bits)
                if estimates[i] > -INFINITY:
                    self.choose_nodes(&space, stream.bits)
                    self.write_point(&space, &points[i, 0])
                else:
                    memcpy(&points[i, 0], &self.centre[0], self.prior.dim * sizeof(double))
                stream.poll()
        return np.asarray(points), np.asarray(estimates)

    def at_modes(self, const double[::1] shared):
        """The whole point that has these shared coordinates, and the others at their mode."""
        if shared.shape[0] != self.dim:
            raise ValueError(f"the point must have {self.dim} coordinates")
        cdef double[::1] point = np.empty(self.prior.dim), work = self.workspace()
        cdef Space space
        with nogil:
            self.lay_out(&work[0], &space)
            self.prepare(&shared[0], &space)
            self.fit_laplace(&space, True)
            self.write_point(&space, &point[0])
        return np.asarray(point)
