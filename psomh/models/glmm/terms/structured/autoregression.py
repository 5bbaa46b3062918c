"""ar1() and ou(): stationary series whose past matters only through their latest value."""

from collections.abc import Iterator, Sequence

import numpy as np

from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import AutoregressivePrecision
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.design import require_draws
from psomh.latent.rows import TermRows
from psomh.latent.term import MatrixStack, SparseMatrix
from psomh.models.glmm.terms.structured.axis import EvenSteps
from psomh.models.glmm.terms.structured.hyperparameters import (
    Correlation,
    Hyperparameter,
    LengthScale,
    Sd,
)
from psomh.models.glmm.terms.structured.series import SeriesTerm
from psomh.runtime.forks import cached_property

_FEW_GAPS = 16
"""Sweeps make a sparse matrix for each gap, so they are refused with more."""
_GAP_DIGITS = 12
"""Gaps whose logarithms agree to this many decimals share their weights."""


class AutoregressiveTerm(SeriesTerm):
    """The correlation over a gap of d steps is rho^d. Only times with rows have effects."""

    kind, for_residuals = "ar1", True

    def __init__(
        self, axis: Saved, grid: Sequence[float] | None, times: Floats, groups: list[str] | None,
        cells: Ints | None,
    ) -> None:  # fmt: skip
        super().__init__(axis, grid, times, groups, cells)
        self.later = 1 + np.flatnonzero(np.diff(self.level_groups) == 0)
        """The levels that follow another in their series."""
        if not len(self.later):
            raise ValueError("no group has two times, so there is no correlation to estimate")
        gaps = self.level_times[self.later] - self.level_times[self.later - 1]
        _, first, self._gap_of, counts = np.unique(
            np.log(gaps).round(_GAP_DIGITS), True, True, True
        )
        self._gaps, self._counts = gaps[first], counts
        self.sweepable = len(first) <= _FEW_GAPS
        self.hyperparameters = [Sd(), self._memory(gaps)]

    def _memory(self, gaps: Floats) -> Hyperparameter:
        return Correlation()

    @classmethod
    def lay_out(
        cls, name: str, grid: EvenSteps | None, distinct: Floats
    ) -> tuple[EvenSteps | None, Floats]:
        return (grid, grid.steps(distinct)) if grid else super().lay_out(name, grid, distinct)

    @classmethod
    def kept_cells(cls, cells: Ints) -> Ints:
        return np.unique(cells)

    @cached_property
    def kernel(self) -> Precision:
        counts = self._counts.astype(np.float64)
        return AutoregressivePrecision(self.size, self._gaps, counts, self.continuous)

    def matrices(self) -> Iterator[SparseMatrix | MatrixStack]:
        every = np.arange(self.size)
        yield SparseMatrix(every, every, np.ones(self.size))
        now, before = self.later, self.later - 1
        which = np.concatenate([2 * self._gap_of, 2 * self._gap_of, 2 * self._gap_of + 1])
        order = np.argsort(which, kind="stable")
        rows, columns = (np.concatenate([now, before, last])[order] for last in (now, before))
        stack = MatrixStack(rows, columns, np.ones(len(rows)), np.bincount(which))
        yield from stack.apart() if self.sweepable else [stack]

    def correlations(self, values: Values, gaps: Floats) -> Floats:
        """(draw, gap). A negative correlation has no power between whole steps, and gives none."""
        rho = values[self.variable_of(Correlation.prefix)][:, None]
        return np.where(gaps == gaps.round(), rho, rho.clip(0)) ** gaps

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        """In the order of time, each given its nearest neighbours before and after."""
        require_draws(values, self.variables())
        assert rows.unseen is not None
        groups, times = rows.unseen[:, 0].astype(np.intp), rows.unseen[:, 1]
        known, sds = values[self.variable], values[self.sd_variable][:, None]
        after = np.searchsorted(
            self.cells, groups * len(self.times) + np.searchsorted(self.times, times)
        )
        # Unseen levels are sorted, so those between the same two known ones are together.
        first = (np.diff(after, prepend=-1) != 0) | (np.diff(groups, prepend=-1) != 0)
        turns = np.arange(len(times)) - np.flatnonzero(first)[first.cumsum() - 1]
        drawn = np.empty((len(known), len(times)))
        for turn in range(turns.max() + 1):
            own = np.flatnonzero(turns == turn)
            sides = []
            for level in (after[own] - 1, after[own]):
                at = level.clip(0, self.size - 1)
                linked = (level == at) & (self.level_groups[at] == groups[own])
                gaps = np.where(linked, np.abs(times[own] - self.level_times[at]), 1)
                sides.append((self.correlations(values, gaps) * linked, known[:, at]))
            if turn:
                sides[0] = self.correlations(values, times[own] - times[own - 1]), drawn[:, own - 1]
            (r, earlier), (q, later) = sides
            whole = 1 - (r * q) ** 2
            drawn[:, own] = (r * (1 - q**2) * earlier + q * (1 - r**2) * later) / whole
            noise = sds * rng.standard_normal(whole.shape)
            drawn[:, own] += noise * np.sqrt((1 - r**2) * (1 - q**2) / whole)
        return drawn


class OrnsteinUhlenbeckTerm(AutoregressiveTerm):
    """The correlation over any gap d is exp(-d / lengthscale)."""

    kind, continuous = "ou", True

    def _memory(self, gaps: Floats) -> Hyperparameter:
        typical = float(np.median(gaps))
        return LengthScale(shortest=typical / 4, longest=4 * float(np.ptp(self.times)))

    @classmethod
    def lay_out(
        cls, name: str, grid: EvenSteps | None, distinct: Floats
    ) -> tuple[EvenSteps | None, Floats]:
        return None, distinct

    def correlations(self, values: Values, gaps: Floats) -> Floats:
        return np.exp(-gaps / values[self.variable_of(LengthScale.prefix)][:, None])
