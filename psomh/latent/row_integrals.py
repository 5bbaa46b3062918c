"""A row's likelihood with its own effects integrated out, at each draw of a fit.

Given theta, the effects' prior is normal along any line through x. So the likelihood can be
integrated along a line by quadrature, with the other rows that the line moves, and the result no
longer depends on where the draw lay on it. Any line gives a valid answer. The best is the one along
which the row's predictor varies in the posterior. It is sought among the row's own effects, which
move few other rows, and in a small model also among all the effects.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from psomh._core.diagnostics.line_integrals import line_integrals, parameter_terms, prior_quadratics
from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.precisions import Hyperprior
from psomh._typing import Floats, Ints, Values
from psomh.latent.design import anchored_kernel, kernel_predictors
from psomh.latent.family import Family
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.own_effects import Direction, OwnEffects, SharedEffects
from psomh.latent.rows import Rows
from psomh.latent.scale_mixtures import ScaleMixtureTerm
from psomh.latent.term import Term
from psomh.runtime.forks import cached_property

_MOST_LOCAL = 128
"""The rows that a local line may move. Each costs about half a millisecond at 4,000 draws."""
_MOST_WHOLE, _WHOLE_BUDGET = 1024, 20_000
"""A line through all of x holds a few copies of every row at every draw, so it is for models with
no more rows or effects than the first. All such lines together may move the second number."""
_MATRICES_PER_EFFECT, _FEW_MATRICES = 8, 6000
"""Each matrix of a precision has a weight to keep for each draw. A term with more than both of
these, such as an exact process at over 100 points, would fill the memory, and is left as drawn."""
_RIDGE = 1e-10
"""Added to a precision's diagonal, as a share of it, in case two directions coincide."""


class RowsOnLine:
    """Rows whose predictors are `eta` + `slopes` z at each draw, where z is a standard normal.

    Both are (predictor, draw, row). The first row is the one to score. `starts` has a likely z.
    For `copies`, see `line_integrals`.
    """

    def __init__(
        self, family: Family, rows: Rows, eta: Floats, slopes: Floats, parameters: Floats,
        starts: Floats, copies: int = 0,
    ) -> None:  # fmt: skip
        self._weights, self._parameters, self._starts = rows.weights, parameters, starts
        self._copies = copies
        self._kernel = kernel = anchored_kernel(
            family, rows, (eta + slopes * starts[:, None]).mean(1)
        )
        self._shifts = eta.swapaxes(0, 1) - kernel.base
        self._slopes = slopes.swapaxes(0, 1)
        terms = parameter_terms(kernel, family.parameter_statistic(rows)[0], parameters)
        self._constant = terms + kernel.base_constant[0] + family.constant(rows)[0]

    def log_integral(self, weight: float) -> Floats:
        """The log of the rows' mean likelihood, if the first has this `weight`.

        It leaves out a term that depends on the draw and the other rows, but not on `weight`.
        """
        weights, kernel = np.array([weight, *self._weights[1:]], np.float64), self._kernel
        kept = slice(0 if weight else 1, None)
        if not len(weights := weights[kept]):
            return np.zeros(len(self._starts))
        if not weight:
            kernel = kernel.for_rows(kernel.statistics[:, kept], kernel.base[:, kept])
        shifts, slopes = (np.ascontiguousarray(x[..., kept]) for x in (self._shifts, self._slopes))
        logs = line_integrals(
            kernel, weights, shifts, slopes, self._parameters, self._starts, self._copies
        )
        return logs + weight * self._constant


class RowIntegrals:
    """The lines through a fit's draws. `rows` have the weights with which they were fitted.

    `family` has all of its parameters, where the layout's lacks any that are `Fixed`. `terms` are
    the model's own, and start with the coefficients of each predictor. Only the rows that are
    `usable` get lines, and the others must have no weight. Some term must be one that `may_move`.
    """

    def __init__(
        self, family: Family, layout: Layout, terms: Sequence[Term], rows: Rows,
        usable: NDArray[np.bool_], values: Values,
    ) -> None:  # fmt: skip
        self._family, self._layout, self._values = family, layout, values
        self._terms = terms
        self._rows = rows if usable.all() else rows.take(np.flatnonzero(usable))
        self._usable, self._places = usable, np.cumsum(usable) - 1
        self._fitted = np.flatnonzero(self._rows.weights * self._rows.trials)
        self._moving = [each for each in layout.placed if may_move(each)]
        fixed = [each for each in self._moving if each.term in terms[: len(family.predictors)]]
        sparse = [each for each in self._moving if not each.term.dense]
        self._effects = OwnEffects(sparse, fixed, self._rows)
        # The generator fills in the coordinates that a term's variables do not hold.
        points = layout.locate(values, np.random.default_rng(0))
        self._prior = _PriorAtDraws(layout, self._moving, points)

    def local(self, row: int) -> Iterator[RowsOnLine]:
        """Up to two: among the effects that move the fewest rows, and then among all that may."""
        found, row = self._own_directions(row), self._places[row]
        used = 0
        for most in (min(len(found[0].rows), _MOST_LOCAL), _MOST_LOCAL) if found else ():
            chosen: list[Direction] = []
            moved = np.array([row])
            for each in found:
                if len(each.rows) <= most and len(both := np.union1d(moved, each.rows)) <= most:
                    chosen, moved = [*chosen, each], both
            if len(chosen) > used:
                used = len(chosen)
                yield self._line(chosen, row, moved)

    def affords_whole(self, lines: int) -> bool:
        """Whether the model is small enough for this many of `whole`."""
        rows = len(self._fitted)
        return max(rows, self._layout.latent) <= _MOST_WHOLE and rows * lines <= _WHOLE_BUDGET

    def whole(self, row: int) -> Iterator[RowsOnLine]:
        """One that moves every effect and coefficient, and so every row."""
        if not self._usable[row]:
            return
        own, row = self._own_directions(row), self._places[row]
        moved = np.union1d(self._fitted, [row])
        found = [*self._shared.directions(row, moved)]
        if found:
            yield self._line(found + own, row, moved)

    def _own_directions(self, row: int) -> list[Direction]:
        found = self._effects.directions(self._places[row]) if self._usable[row] else ()
        return sorted(found, key=lambda each: len(each.rows))

    @cached_property
    def _shared(self) -> SharedEffects:
        rows = self._rows.take(self._fitted)
        eta, parameters = kernel_predictors(self._family, self._terms, rows, self._values)
        curvature = _at_mean(self._family, rows, eta, parameters)[1]
        weights = np.zeros((len(eta), len(self._rows)))
        weights[:, self._fitted] = np.einsum("kkr->kr", curvature)
        return SharedEffects(self._moving, self._rows, weights, self._prior.typical_precision())

    def _line(self, directions: list[Direction], row: int, moved: Ints) -> RowsOnLine:
        moved = np.concatenate([[row], moved[moved != row]])
        family, rows = self._family, self._rows.take(moved)
        eta, parameters = kernel_predictors(family, self._terms, rows, self._values)
        changes = np.zeros((len(family.predictors), len(directions), len(moved)))
        order = np.argsort(moved)
        for j, each in enumerate(directions):
            places = order[np.searchsorted(moved, each.rows, sorter=order)]
            changes[each.predictor, j, places] = each.changes
        precision, prior_slope = self._prior.along(directions)
        mix = _best_mix(family, rows, eta, parameters, changes, precision)
        mix /= np.sqrt(np.einsum("da,dab,db->d", mix, precision, mix))[:, None]
        position, slopes = np.einsum("da,da->d", mix, prior_slope), mix @ changes
        eta -= slopes * position[:, None]
        return RowsOnLine(family, rows, eta, slopes, parameters, position)


def may_move(placed: PlacedTerm) -> bool:
    """Whether a term's prior is normal given theta, and small enough to keep for every draw."""
    if isinstance(placed.term, ScaleMixtureTerm):
        return False
    return placed.precision().matrices <= max(
        _MATRICES_PER_EFFECT * placed.term.size, _FEW_MATRICES
    )


class _PriorAtDraws:
    """The normal prior of some terms' effects, at each of the `points`."""

    def __init__(self, layout: Layout, terms: Sequence[PlacedTerm], points: Floats) -> None:
        matrices = [m.shifted(each.x.start) for each in terms for m in each.term.matrices()]
        theta = [j for each in terms for j in range(each.theta.start, each.theta.stop)]
        hyperpriors = [Hyperprior(layout.hyperpriors[j - layout.latent]) for j in theta]
        precisions = [each.precision() for each in terms]
        prior = LatentPrior(layout.latent, precisions, matrices, hyperpriors, 0.0)
        self._typical = (
            np.square(points[:, theta] - points[:, theta].mean(axis=0)).sum(axis=1).argmin()
        )
        points = np.hstack([points[:, : layout.latent], points[:, theta]])
        self._matrix_weights, self._slopes = prior_quadratics(prior, np.ascontiguousarray(points))
        sizes = [n for m in matrices for n in m.sizes]
        first = np.concatenate([m.rows for m in matrices])
        second = np.concatenate([m.columns for m in matrices])
        entries = np.concatenate([m.values for m in matrices])
        order = np.argsort(first, kind="stable")
        self._first, self._second, self._entries = first[order], second[order], entries[order]
        self._matrix_of = np.repeat(np.arange(len(sizes)), sizes)[order]

    def typical_precision(self) -> Floats:
        """Q at the draw whose theta is nearest to the mean, as a full matrix."""
        lower, weights = np.zeros((self._slopes.shape[1],) * 2), self._matrix_weights[self._typical]
        np.add.at(lower, (self._first, self._second), weights[self._matrix_of] * self._entries)
        return lower + np.tril(lower, -1).T

    def along(self, directions: list[Direction]) -> tuple[Floats, Floats]:
        """V'QV and V'Qx at each draw, where the `directions` are the columns of V."""
        used = np.unique(np.concatenate([each.coordinates for each in directions]))
        amounts = np.zeros((len(used), len(directions)))
        for j, each in enumerate(directions):
            amounts[np.searchsorted(used, each.coordinates), j] = each.amounts
        spans = np.searchsorted(self._first, np.array([used, used + 1], self._first.dtype))
        counts = spans[1] - spans[0]
        entries = np.arange(counts.sum()) + np.repeat(spans[1] - counts.cumsum(), counts)
        entries = entries[np.isin(self._second[entries], used)]
        first, second = (np.searchsorted(used, x[entries]) for x in (self._first, self._second))
        halves = self._entries[entries] * np.where(first == second, 0.5, 1)
        lower = halves[:, None, None] * amounts[first, :, None] * amounts[second, None, :]
        matrices, which = np.unique(self._matrix_of[entries], return_inverse=True)
        forms = np.zeros((len(matrices), *lower.shape[1:]))
        np.add.at(forms, which, lower + lower.swapaxes(1, 2))
        precision = np.tensordot(self._matrix_weights[:, matrices], forms, 1)
        return precision, self._slopes[:, used] @ amounts


def _at_mean(family: Family, rows: Rows, eta: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """The rows' scores and weighted curvatures at the mean draw. No curvature is negative."""
    found = anchored_kernel(family, rows, eta.mean(axis=1)).at_base(parameters.mean(axis=0), True)
    return found.score, np.nan_to_num(found.curvature * rows.weights, posinf=0, neginf=0)


def _best_mix(
    family: Family, rows: Rows, eta: Floats, parameters: Floats, changes: Floats, precision: Floats
) -> Floats:
    """Amounts of the directions at each draw: their covariances with the first row's predictor.

    The other rows count by their curvature at the mean of the draws, since the mix must not depend
    on where a draw lies on the line.
    """
    draws, count = precision.shape[:2]
    if count == 1:
        return np.ones((draws, 1))
    score, curvature = _at_mean(family, rows, eta, parameters)
    data = np.einsum(
        "kar,klr,lbr->ab", changes[..., 1:], curvature[..., 1:], changes[..., 1:], optimize=True
    )
    if family.quadratic:
        data = data * np.exp(2 * (parameters.mean(axis=0) - parameters))[..., None]
    target = changes[..., 0].sum(axis=0)
    if len(changes) > 1 and np.any(by_score := score[:, 0] @ changes[..., 0]):
        target = by_score
    total = (precision + data) * (1 + _RIDGE * np.eye(count))
    try:
        return np.linalg.solve(total, np.broadcast_to(target[:, None], (draws, count, 1)))[..., 0]
    except np.linalg.LinAlgError:  # a prior that rounds to nothing beside the data
        return np.tile(target, (draws, 1))
