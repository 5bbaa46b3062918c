"""A row's likelihood with its own effects integrated out, at each draw of a fit.

Given theta, the effects' prior is normal along any line through x. So the likelihood can be
integrated along a line by quadrature, with the other rows that the line moves, and the result no
longer depends on where the draw lay on it. Any line gives a valid answer. The best is the one along
which the row's predictor varies in the posterior, and it is sought among the row's own effects.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from psomh._core.diagnostics.line_integrals import line_integrals, parameter_terms, prior_quadratics
from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.precisions import Hyperprior
from psomh._typing import Floats, Ints, Values
from psomh.latent.design import anchored_kernel, kernel_predictors
from psomh.latent.family import Family
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.own_effects import Direction, OwnEffects
from psomh.latent.rows import Rows
from psomh.latent.term import Term

MOST_ROWS = 128
"""That a line may move. Each costs about a millisecond, so with more a refit is about as quick."""
_MATRICES_PER_EFFECT, _FEW_MATRICES = 8, 6000
"""Each matrix of a precision has a weight to keep for each draw. A term with more than both of
these, such as an exact process at over 100 points, would fill the memory, and is left as drawn."""
_RIDGE = 1e-12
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

    `family` has all of its parameters, where the layout's lacks any that are `Fixed`. The terms
    of the `coefficients` may move too, to make up for a constraint.
    """

    def __init__(
        self, family: Family, layout: Layout, coefficients: Sequence[Term], rows: Rows,
        values: Values,
    ) -> None:  # fmt: skip
        self._family, self._layout, self._rows, self._values = family, layout, rows, values
        fixed = [each for each in layout.dense if each.term in coefficients]
        moving = [each for each in layout.sparse if _is_affordable(each)]
        self._effects = OwnEffects(moving, fixed, rows)
        # The generator only fills in coordinates of dense terms that no line moves.
        points = layout.locate(values, np.random.default_rng(0))
        self._prior = _PriorAtDraws(layout, [*fixed, *moving], points)

    def lines(self, row: int) -> Iterator[RowsOnLine]:
        """Up to two: among the effects that move the fewest rows, and then among all that may."""
        found = sorted(self._effects.directions(row), key=lambda each: len(each.rows))
        used = 0
        for most in (min(len(found[0].rows), MOST_ROWS), MOST_ROWS) if found else ():
            chosen, moved = [], np.array([row])
            for each in found:
                if len(each.rows) <= most and len(both := np.union1d(moved, each.rows)) <= most:
                    chosen, moved = [*chosen, each], both
            if len(chosen) > used:
                used = len(chosen)
                yield self._line(chosen, np.concatenate([[row], moved[moved != row]]))

    def _line(self, directions: list[Direction], moved: Ints) -> RowsOnLine:
        family, rows = self._family, self._rows.take(moved)
        terms = [each.term for each in self._layout.placed]
        eta, parameters = kernel_predictors(family, terms, rows, self._values)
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


def _is_affordable(placed: PlacedTerm) -> bool:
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
        points = np.hstack([points[:, : layout.latent], points[:, theta]])
        self._matrix_weights, self._slopes = prior_quadratics(prior, np.ascontiguousarray(points))
        sizes = [n for m in matrices for n in getattr(m, "sizes", [len(m.values)])]
        first, second, entries = (np.concatenate([m[k] for m in matrices]) for k in range(3))
        order = np.argsort(first, kind="stable")
        self._first, self._second, self._entries = first[order], second[order], entries[order]
        self._matrix_of = np.repeat(np.arange(len(sizes)), sizes)[order]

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
    typical = parameters.mean(axis=0)
    at_mean = anchored_kernel(family, rows, eta.mean(axis=1)).at_base(typical, True)
    curvature = np.nan_to_num(at_mean.curvature * rows.weights, posinf=0, neginf=0)[..., 1:]
    data = np.einsum("kar,klr,lbr->ab", changes[..., 1:], curvature, changes[..., 1:])
    if family.quadratic:
        data = data * np.exp(2 * (typical - parameters))[..., None]
    target = changes[..., 0].sum(axis=0)
    if len(changes) > 1 and np.any(by_score := at_mean.score[:, 0] @ changes[..., 0]):
        target = by_score
    total = (precision + data) * (1 + _RIDGE * np.eye(count))
    return np.linalg.solve(total, np.broadcast_to(target[:, None], (draws, count, 1)))[..., 0]
