"""Fits the ordinary model that stands in for one whose coefficients have scale mixtures as priors.

Nothing exact depends on it. It gives sweeps their start, and other methods their proposals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psomh._core.latent.shrinkage_densities import heavy_log_density
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout
from psomh.latent.observations import RowSums
from psomh.latent.quadratic import Quadratic
from psomh.latent.quadratic_search import fit_quadratic
from psomh.latent.scale_mixtures import ScaleMixtureTerm, placed_mixtures
from psomh.latent.term import Term
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property

MOST_KEPT = 100
"""Shrunk coefficients of one predictor. With more, the cubic cost of a fit would exceed a run's."""
_ROWS_PER_KEPT = 4
"""Columns that are picked for their fit would reproduce the response if there were many more."""
_HARMLESS, _USABLE = 0.05, 0.3
"""Logs of the factor by which stand-ins cut an effective sample size. The first is not worth
another fit. Beyond the second, sweeps are quicker than proposals from the stand-in."""
_FIXED_POINT_STEPS = 25
"""Each is an EM step for the local scales. Proposals need them only roughly."""
_DATA_GRID, _PRIOR_GRID = np.linspace(-6, 6, 97), np.sinh(np.linspace(-5, 5, 101))
"""Where a coefficient's posterior can be: in its standard errors, and in its prior's scale."""
_FAR_SDS, _LEAST_FALL = 8.0, 12.0
"""That many sds out, a normal has fallen by 32. With less than this, a tail is the prior's own."""


class _Evidence(NamedTuple):
    """What all but their own priors say of the shrunk coefficients, as a normal's two parts."""

    precision: Floats
    linear: Floats
    dfs: Floats

    def posterior(self, variances: Floats) -> tuple[Floats, Floats]:
        """Their means and variances, under stand-ins with these `variances`."""
        covariance = np.linalg.inv(self.precision + np.diag(1 / variances)).astype(np.float64)
        return covariance @ self.linear, covariance.diagonal()

    def matched(self, variances: Floats) -> Floats:
        """Stand-ins that pull about as the priors do where the posterior is."""
        for _ in range(_FIXED_POINT_STEPS):
            means, spreads = self.posterior(variances)
            squares = means**2 + spreads
            variances = np.where(self.dfs, (self.dfs + squares) / (self.dfs + 1), np.sqrt(squares))
        return variances

    def loss(self, variances: Floats) -> float:
        """The log of the mean squared importance weight, taking one coefficient at a time."""
        total = 0.0
        for mean, spread, own, df in zip(
            *self.posterior(variances), variances, self.dfs, strict=True
        ):
            precision = max(1 / spread - 1 / own, 1e-6 / own)
            centre = mean / spread / precision
            grid = np.union1d(centre + _DATA_GRID / precision**0.5, _PRIOR_GRID)
            data = np.log(np.gradient(grid)) - 0.5 * precision * (grid - centre) ** 2
            exact, normal = data + heavy_log_density(df, grid), data - 0.5 * grid**2 / own
            exact, normal = (each - np.logaddexp.reduce(each) for each in (exact, normal))
            total += np.logaddexp.reduce(2 * exact - normal)
        return total


@dataclass
class StandIn:
    """For the model whose own layout is `layout`. `sums_of` gives its rows under other terms."""

    layout: Layout
    sums_of: Callable[[Sequence[Term]], RowSums]

    def __post_init__(self) -> None:
        own = [each.term for each in placed_mixtures(self.layout)]
        self.whole = all(len(term.kept) <= MOST_KEPT for term in own)
        """Whether it has every coefficient."""
        self.same_coordinates = self.whole and not any(term.pooled for term in own)
        self.data = self._held(self._picked, lambda term: None)
        if not self.same_coordinates and self.data.in_memory() is None:
            raise _partitioned()
        self.quadratic, self.loss = fit_quadratic(self.data), np.inf
        if self.same_coordinates:
            self._match_priors()

    def _held(
        self, kept: Callable[[ScaleMixtureTerm], Ints],
        variances: Callable[[ScaleMixtureTerm], Floats | None],
    ) -> RowSums:  # fmt: skip
        terms = [each.term for each in self.layout.placed]
        return self.sums_of(
            [t.held(kept(t), variances(t)) if isinstance(t, ScaleMixtureTerm) else t for t in terms]
        )

    @cached_property
    def without_shrunk(self) -> RowSums:
        """The rows under the model that has none of those coefficients."""
        return self._held(lambda term: term.kept[:0], lambda term: None)

    @cached_property
    def _null_fit(self) -> Quadratic:
        return fit_quadratic(self.without_shrunk)

    def _picked(self, term: ScaleMixtureTerm) -> Ints:
        """All of a few coefficients. Of many, those whose scores are largest without any."""
        if len(term.kept) <= MOST_KEPT:
            return term.kept
        if (data := self.without_shrunk.in_memory()) is None:
            raise _partitioned()
        rows, k = self._null_fit.expansion.by_row, term.predictor
        assert rows is not None
        columns = term.shrunk_columns(data.term_rows(term.variable))
        errors = np.sqrt(np.einsum("ji,ji,i->j", columns, columns, rows.curvature[k, k]))
        scores = np.abs(columns @ rows.score[k]) / np.where(errors > 0, errors, 1)
        count = min(MOST_KEPT, data.pooled_rows // _ROWS_PER_KEPT)
        return np.sort(np.argsort(-scores, kind="stable")[:count])

    @cached_property
    def shrunk(self) -> Ints:
        """The coordinates of the kept coefficients, in the stand-in's layout."""
        return np.r_[tuple(each.shrunk for each in placed_mixtures(self.data.layout))]

    def _match_priors(self) -> None:
        terms = [each.term for each in placed_mixtures(self.data.layout)]
        variances = np.concatenate([term.variances for term in terms])
        precision = np.linalg.inv(self.quadratic.covariance(self.shrunk))
        evidence = _Evidence(
            precision - np.diag(1 / variances), precision @ self.quadratic.point[self.shrunk],
            np.concatenate([term.dfs for term in terms]),
        )  # fmt: skip
        self.loss = evidence.loss(variances)
        if not self.loss < _HARMLESS and np.isfinite(matched := evidence.matched(variances)).all():
            parts = np.split(matched, np.cumsum([len(term.kept) for term in terms]))
            by_name = {term.variable: part for term, part in zip(terms, parts, strict=False)}
            self.data = self._held(lambda term: term.kept, lambda term: by_name[term.variable])
            self.quadratic, self.loss = fit_quadratic(self.data), evidence.loss(matched)

    def is_close(self, log_density: Callable[[Floats], Floats]) -> bool:
        """Whether its proposals suit the posterior that has this density, tails included."""
        if not self.loss < _USABLE:
            return False
        fitted, every = self.quadratic, np.arange(self.data.layout.latent)
        solve, steps = fitted.conditional.solver(fitted.theta), []
        for j in self.shrunk:
            column = solve(1.0 * (every == j))
            steps.append(np.pad(_FAR_SDS * column / column[j] ** 0.5, (0, len(fitted.theta))))
        heights = log_density(fitted.point + np.array([0 * steps[0], *steps, *np.negative(steps)]))
        return not (heights[1:] > heights[0] - _LEAST_FALL).any()


def _partitioned() -> NotApplicableError:
    return NotApplicableError(
        f"a horseshoe, or over {MOST_KEPT} coefficients under StudentT or Laplace priors, needs "
        "the rows in memory, and they are partitioned"
    )
