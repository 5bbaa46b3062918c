"""cs() and toep(): short series in many groups, with one correlation, or one for each lag."""

from collections.abc import Iterator, Sequence

import numpy as np

from psomh._core.latent.dense_precisions import ToeplitzPrecision, autocorrelations
from psomh._core.latent.precisions import Precision
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.design import require_draws
from psomh.latent.rows import TermRows
from psomh.latent.term import MatrixStack, TermPoints
from psomh.models.glmm.terms.structured.axis import EvenSteps
from psomh.models.glmm.terms.structured.hyperparameters import (
    Correlation,
    PartialAutocorrelations,
    Sd,
)
from psomh.models.glmm.terms.structured.series import SeriesTerm
from psomh.numerics.normal_draws import conditional_draws
from psomh.posterior import Variable
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

_MOST_NEW_TIMES, _LONGEST_LAG = 200, 10_000
"""Each draw of a prediction factorises their covariance."""
_MOST_NUMBERS = 1 << 22
"""In the covariances of the draws that are predicted together."""


class ToeplitzTerm(SeriesTerm):
    """A correlation for each lag, through the partial autocorrelations. Later ones are zero."""

    kind, for_residuals, sweepable = "toep", True, False
    most_times = 30

    def __init__(
        self, axis: Saved, grid: Sequence[float] | None, times: Floats, groups: list[str] | None,
        cells: Ints | None,
    ) -> None:  # fmt: skip
        super().__init__(axis, grid, times, groups, None)
        if not 2 <= len(self.times) <= self.most_times:
            raise ValueError(
                f"it has {len(self.times):,} times, and takes from 2 to {self.most_times}. For "
                "longer series use ar1() or ou(), and add (1|group) for a constant correlation."
            )
        self.hyperparameters = [Sd(), self._correlation()]

    def _correlation(self) -> Correlation:
        return PartialAutocorrelations([str(lag) for lag in range(1, len(self.times))])

    @cached_property
    def kernel(self) -> Precision:
        return ToeplitzPrecision(len(self.times), self.series, self.any_order)

    def matrices(self) -> Iterator[MatrixStack]:
        yield MatrixStack.of_entries(len(self.times), self.series)

    def derived_variables(self) -> dict[str, Variable]:
        lags = self.hyperparameters[1].labels
        return {self.variable_of("corr"): Variable({f"{self.name}_lag": lags})} if lags else {}

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        values = super().record(points, rng)
        if (name := self.variable_of(Correlation.prefix)) not in values:
            values[name] = self.correlations(values, np.arange(1.0, len(self.times)))
        return values

    def correlations(self, values: Values, lags: Floats) -> Floats:
        """With a first axis for the draws."""
        partial = np.ascontiguousarray(values[self.variable_of(PartialAutocorrelations.prefix)])
        return autocorrelations(partial, int(lags.max()) + 1)[:, lags.astype(np.intp)]

    def check_new_times(self, name: str, times: Floats, positions: Floats) -> None:
        if len(np.setdiff1d(times, self.times)) > _MOST_NEW_TIMES:
            raise ValueError(f"{name} has over {_MOST_NEW_TIMES} new times: predict fewer at once")
        if not self.any_order:
            self.require_whole_steps(name, times, positions)
            rule = f"be within {_LONGEST_LAG // 2:,} steps of the fitted times"
            validate.require(name, positions, 2 * np.abs(times) <= _LONGEST_LAG, rule)

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        require_draws(values, self.variables())
        assert rows.unseen is not None
        groups, which = np.unique(rows.unseen[:, 0].astype(np.intp), return_inverse=True)
        times = np.concatenate([self.times, np.setdiff1d(rows.unseen[:, 1], self.times)])
        order, fitted = np.argsort(times), len(self.times)
        places = order[np.searchsorted(times[order], rows.unseen[:, 1])]
        seen, lags = groups[groups < self.series], np.abs(times[:, None] - times)
        drawn = np.empty((len(values[self.variable]), len(which)))
        step = max(_MOST_NUMBERS // (len(times) * max(len(times), len(groups))), 1)
        for start in range(0, len(drawn), step):
            some = {name: values[name][start : start + step] for name in self.variables()}
            covariances = self.correlations(some, lags) * some[self.sd_variable][:, None, None] ** 2
            known = some[self.variable].reshape(-1, self.series, fitted)[:, seen].swapaxes(1, 2)
            nothing = np.empty((len(known), 0, len(groups) - len(seen)))
            old = np.concatenate([known, conditional_draws(covariances, known, rng)], axis=1)
            series = np.concatenate([old, conditional_draws(covariances, nothing, rng)], axis=2)
            drawn[start : start + step] = series[:, places, which]
        return drawn


class CompoundSymmetryTerm(ToeplitzTerm):
    """One correlation between any two times of a group, which may be negative."""

    kind, any_order, continuous = "cs", True, True
    most_times = 100

    def _correlation(self) -> Correlation:
        return Correlation(lowest=-1 / (len(self.times) - 1))

    @classmethod
    def lay_out(
        cls, name: str, grid: EvenSteps | None, distinct: Floats
    ) -> tuple[EvenSteps | None, Floats]:
        return None, distinct

    def correlations(self, values: Values, lags: Floats) -> Floats:
        rho = values[self.variable_of(Correlation.prefix)]
        return np.where(lags == 0, 1, rho.reshape(-1, *[1] * lags.ndim))
