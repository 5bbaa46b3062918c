"""rw1(), rw2() and seasonal(): series whose differences, or sums over a period, are independent."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import PenaltyPrecision
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.design import require_draws
from psomh.latent.prior_draws import effects_given_theta
from psomh.latent.rows import TermRows
from psomh.latent.term import SparseMatrix, TermPoints
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.glmm.terms.coefficient_prior import PRIOR_WIDTH
from psomh.models.glmm.terms.structured import walk_algebra
from psomh.models.glmm.terms.structured.axis import EvenSteps
from psomh.models.glmm.terms.structured.hyperparameters import Sd, TrendSd
from psomh.models.glmm.terms.structured.increments import IncrementTerm
from psomh.models.glmm.terms.structured.series import SeriesTerm
from psomh.models.glmm.terms.structured.structured_term import Setting
from psomh.posterior import Variable
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

_FEW_STEPS, _FILLING = 200, 4
"""Gaps are filled with effects if that gives no more than the first number of times, or multiplies
them by no more than the second."""
_LEAST_GAP = 1e-4
"""Of the mean gap. Closer times make a second-order walk's precision singular to rounding."""
_MOST_STEPS_AHEAD = 1000
"""A second-order walk that goes further takes longer steps, which changes its variance by 0.1%."""
_LONGEST_PERIOD, _MOST_SEASONS_AHEAD = 400, 20_000


class _Walk(IncrementTerm, SeriesTerm):
    """Every group has every time. A subclass describes one series."""

    def _set_basis(self, one: sparse.csr_array, rank: int) -> None:
        self._one = one
        self.basis, self.rank = self._repeated(one), self.series * rank
        self.size = self.basis.shape[1]

    def _repeated(self, matrix: sparse.sparray) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(sparse.eye_array(self.series), matrix, "csr"))

    def increments(self, times: Floats) -> sparse.csr_array:
        """What takes a series at these times to independent normals with the term's sd."""
        raise NotImplementedError

    def leading_to(self, new: Floats) -> Floats:
        """Further times that a series must have, if it is to reach some `new` ones."""
        return np.empty(0)

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        require_draws(values, [self.variable, *self.theta_names()])
        assert rows.unseen is not None
        groups, which = np.unique(rows.unseen[:, 0].astype(np.intp), return_inverse=True)
        times = np.unique(
            np.concatenate([self.times, rows.unseen[:, 1], self.leading_to(rows.unseen[:, 1])])
        )
        fitted = np.isin(times, self.times)
        whole = self.increments(times)
        whole = whole[np.flatnonzero(abs(whole) @ (1.0 * ~fitted))]
        known, free = whole[:, np.flatnonzero(fitted)], whole[:, np.flatnonzero(~fitted)]
        # Least squares by the augmented system, since the normal equations square the condition.
        system = sparse.block_array([[sparse.eye_array(whole.shape[0]), free], [free.T, None]])
        solver = splu(system.tocsc()) if free.shape[1] else None
        sds, drawn = values[self.sd_variable], np.empty((len(values[self.variable]), len(which)))
        for j, group in enumerate(groups):
            series = np.empty((len(times), len(sds)))
            series[fitted] = self._fitted_series(values, group, rng).T
            if solver is not None:
                noise = sds * rng.standard_normal((whole.shape[0], len(sds)))
                right = np.pad(noise - known @ series[fitted], [(0, free.shape[1]), (0, 0)])
                series[~fitted] = solver.solve(right)[whole.shape[0] :]
            drawn[:, which == j] = series[np.searchsorted(times, rows.unseen[which == j, 1])].T
        return drawn

    def _fitted_series(self, values: Values, group: int, rng: np.random.Generator) -> Floats:
        """A group's effects at the fitted times. An unseen group's come from the prior."""
        if group < self.series:
            return values[self.variable][:, group * len(self.times) : (group + 1) * len(self.times)]
        x = effects_given_theta(self._alone, self.theta_of(values), rng)
        return (self._one @ x.T).T

    @cached_property
    def _alone(self) -> "_Walk":
        term = self.restated(groups=None).named(self.name)
        return term.with_saved_prior(self.response, self.moments, self.saved_prior())


class RandomWalkTerm(_Walk):
    """A walk that sums to zero, scaled so that its sd is that of a typical effect.

    That is the geometric mean of the marginal sds, as for INLA's scale.model (Sørbye and Rue,
    2014).
    """

    kind, order, counts_steps = "rw1", 1, False

    def __init__(
        self, axis: Saved, grid: Sequence[float] | None, times: Floats, groups: list[str] | None,
        cells: Ints | None, trend: str | None = None,
    ) -> None:  # fmt: skip
        super().__init__(axis, grid, times, groups, cells, trend=trend)
        self.trend = trend and validate.choice("a trend", trend, ("wide", "by group"))
        """The prior of each series' straight line, if it has one: fixed, or estimated."""
        self.hyperparameters = [Sd(heavy=True), *[TrendSd()] * (trend == "by group")]
        self._gap = float(np.median(np.diff(self.times)))
        self._wiggles = walk_algebra.constrained_basis(self.times, self.order)
        self._spread = math.sqrt(walk_algebra.typical_variance(self.times / self._gap, self.order))
        line = (self.times - self.times.mean()) / self.times.std()
        one = sparse.hstack([self._wiggles, line[:, None]]) if trend else self._wiggles
        self._set_basis(sparse.csr_array(one), self._wiggles.shape[1])

    @classmethod
    def lay_out(
        cls, name: str, grid: EvenSteps | None, distinct: Floats
    ) -> tuple[EvenSteps | None, Floats]:
        if grid and grid.steps(distinct)[-1] < max(_FEW_STEPS, _FILLING * len(distinct)):
            return super().lay_out(name, grid, distinct)
        gaps = np.diff(distinct)
        if gaps.min() < _LEAST_GAP ** (3 - cls.order) * gaps.mean():
            raise ValueError(
                f"{name} has values that are only {gaps.min():.3g} apart, where the mean gap is "
                f"{gaps.mean():.3g}. Round it, or use s() or gp()."
            )
        return None, distinct

    def increments(self, times: Floats) -> sparse.csr_array:
        return self._spread * walk_algebra.differences(times / self._gap, self.order)

    @cached_property
    def roots(self) -> list[sparse.csr_array]:
        steps = self.increments(self.times) @ self._wiggles
        steps.resize((steps.shape[0], width := self._one.shape[1]))
        line = sparse.eye_array(int(bool(self.trend)), width, k=width - 1)
        sd = 1 if self.trend == "by group" else PRIOR_WIDTH * self.response.scale
        return [self._repeated(steps), self._repeated(line / sd)]

    def derived_variables(self) -> dict[str, Variable]:
        return {self.variable_of("step"): Variable({})}

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        values = super().record(points, rng)
        return values | {self.variable_of("step"): values[self.sd_variable] / self._spread}


class SecondOrderWalkTerm(RandomWalkTerm):
    """Its first and last effects are equal, but for a straight `trend` with a prior of its own."""

    kind, order, least_times = "rw2", 2, 4

    @classmethod
    def learn(cls, call: TermCall, columns: CallColumns, setting: Setting) -> "SecondOrderWalkTerm":
        term = super().learn(call, columns, setting)
        times = term.level_times[term.rows_of(columns).levels]
        is_new = call.group or setting.span.admits(times - times.mean())
        return term if is_new else term.restated(trend=None)

    @classmethod
    def settings(cls, call: TermCall) -> dict[str, Any]:
        return {"trend": "by group" if call.group else "wide"}

    @cached_property
    def kernel(self) -> Precision:
        ranks = np.array([self.rank, self.series], np.float64)[: self.log_sds]
        return PenaltyPrecision(np.eye(len(ranks)), ranks)

    def matrices(self) -> Iterator[SparseMatrix]:
        yield from super().matrices()
        if self.trend == "by group":  # then no part has a fixed prior
            yield SparseMatrix(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))

    def leading_to(self, new: Floats) -> Floats:
        found = []
        for end, furthest in ((self.times[0], new.min()), (self.times[-1], new.max())):
            if not self.times[0] <= furthest <= self.times[-1]:
                step = max(self._gap, abs(furthest - end) / _MOST_STEPS_AHEAD)
                found.append(np.arange(end, furthest, math.copysign(step, furthest - end))[1:])
        between, asked = np.concatenate([np.empty(0), *found]), np.unique(new)
        after = np.searchsorted(asked, between).clip(1, max(len(asked) - 1, 1))
        nearest = np.minimum(
            *(np.abs(asked.take(i, mode="clip") - between) for i in (after - 1, after))
        )
        return between[nearest > self._gap / 2]


class SeasonalTerm(_Walk):
    """The sums of any `period` effects in a row are independent, so the pattern may drift.

    The first period's effects have a wide prior of their own.
    """

    kind = "seasonal"

    def __init__(
        self, axis: Saved, grid: Sequence[float] | None, times: Floats, groups: list[str] | None,
        cells: Ints | None, period: int,
    ) -> None:  # fmt: skip
        super().__init__(axis, grid, times, groups, cells, period=period)
        self.period, count = validate.integer("period", period, 2, _LONGEST_PERIOD), len(self.times)
        if count < 2 * period:
            raise ValueError(f"the times span {count} steps, which is less than two periods")
        self.hyperparameters = [Sd(share=math.sqrt(period / count))]
        self._set_basis(sparse.eye_array(count, format="csr"), count - period + 1)

    @classmethod
    def settings(cls, call: TermCall) -> dict[str, Any]:
        if "period" not in call.options:
            raise ValueError("it needs the steps in one cycle, as in seasonal(month, period=12)")
        return {"period": call.options["period"]}

    def describe(self) -> str:
        return f"{super().describe()}, period {self.period}"

    def increments(self, times: Floats) -> sparse.csr_array:
        shape = len(times) - self.period + 1, len(times)
        ones, offsets = [1.0] * self.period, range(self.period)
        return sparse.diags_array(ones, offsets=offsets, shape=shape, format="csr")

    @cached_property
    def roots(self) -> list[sparse.csr_array]:
        free = self.period - 1
        # Each of them, and minus their sum, then has the same sd.
        first = sparse.csr_array(np.vstack([np.eye(free), np.ones(free)]))
        first.resize((self.period, len(self.times)))
        first *= math.sqrt(free / self.period) / (PRIOR_WIDTH * self.response.scale)
        return [self._repeated(self.increments(self.times)), self._repeated(first)]

    def check_new_times(self, name: str, times: Floats, positions: Floats) -> None:
        self.require_whole_steps(name, times, positions)
        near = np.abs(times - times.clip(0, self.times[-1])) <= _MOST_SEASONS_AHEAD
        rule = f"be within {_MOST_SEASONS_AHEAD:,} steps of the fitted times"
        validate.require(name, positions, near, rule)

    def leading_to(self, new: Floats) -> Floats:
        return np.arange(min(new.min(), 0), max(new.max(), self.times[-1]))
