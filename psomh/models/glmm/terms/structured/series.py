"""What the terms in time share: an effect for each group and time, and how rows find theirs."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, ClassVar, Self

import numpy as np

from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.design import require_draws
from psomh.latent.rows import TermRows
from psomh.models.formula.levels import crossed, known_codes, split_levels
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.formula.unseen_groups import extended_codes
from psomh.models.glmm.terms.structured.axis import Axis, EvenSteps, even_grid
from psomh.models.glmm.terms.structured.structured_term import (
    Setting,
    StructuredTerm,
    whole_numbers,
)
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.forks import cached_property

MOST_EFFECTS = 5_000_000
"""Their draws would fill any memory."""
_USUAL_STEP = 0.1
"""With a smaller share of gaps that are one step, the step is likely an accident."""
_YEARS = range(1700, 2200)
_SAME = 1e-11
"""Times that differ by less than this share of their range differ only by rounding."""


class SeriesTerm(StructuredTerm):
    """Independent series, one for each group. Levels go by group, and then by time.

    A row that is to be predicted may have an unseen level: the code of a group, and a time.

    Args:
        axis: As `asdict` gives it.
        grid: The origin and the step in which `times` are counted, or None for the axis's own.
        times: The distinct ones, rising.
        groups: Their labels, or None for one series.
        cells: Each level's place among all pairs of a group and a time, or None if it has all.
    """

    least_times: ClassVar[int] = 3
    for_residuals: ClassVar[bool] = False
    """Whether, within groups, it usually stands for correlated errors, with one row to each."""
    counts_steps: ClassVar[bool] = True
    """Whether its meaning depends on the size of a step."""
    any_order: ClassVar[bool] = False
    continuous: ClassVar[bool] = False
    """Whether its times keep their own units, and are never taken for steps."""

    def __init__(
        self, axis: Saved, grid: Sequence[float] | None, times: Floats, groups: list[str] | None,
        cells: Ints | None, **more: Any,
    ) -> None:  # fmt: skip
        super().__init__(axis=axis, grid=grid, times=times, groups=groups, cells=cells, **more)
        self.axis, self.grid, self.groups = Axis(**axis), EvenSteps(*grid) if grid else None, groups
        self.times, self.series = validate.float_array("times", times, 1), len(groups or [""])
        if (total := self.series * len(self.times)) > MOST_EFFECTS and cells is None:
            raise ValueError(
                f"it would have {total:,} effects, one for each group and time. Round the times, "
                "or use ou()."
            )
        self.cells = np.arange(total) if cells is None else np.asarray(cells, np.int64)
        self.level_groups, places = np.divmod(self.cells, len(self.times))
        whole_numbers("cells", self.level_groups, self.series)
        if (np.diff(self.times) <= 0).any() or (np.diff(self.cells) <= 0).any():
            raise ValueError("the times and the cells of a series must rise")
        if self.grid is not None:
            validate.number("a series' step", self.grid.step, low=0)
            whole = self.times if cells is not None else np.arange(len(self.times))
            if (self.times != whole.round()).any():
                raise ValueError("the times of a series must be whole steps")
        self.level_times, self.size = self.times[places], len(self.cells)

    @classmethod
    def learn(cls, call: TermCall, columns: CallColumns, setting: Setting) -> Self:
        name, column = columns.arguments[0]
        declared = setting.levels.get(call.arguments[0].subject)
        axis = Axis.of_times(name, column, declared, not cls.continuous, cls.any_order)
        positions = axis.positions(name, column)
        distinct = np.unique(positions)
        distinct = distinct[np.diff(distinct, prepend=-np.inf) > _SAME * np.ptp(distinct)]
        if len(distinct) < (least := 2 if call.group and cls.for_residuals else cls.least_times):
            raise ValueError(f"{name} has {len(distinct)} distinct value(s), and needs {least}")
        grid, times = cls.lay_out(name, None if cls.continuous else even_grid(distinct), distinct)
        _doubt_date_numbers(name, axis, distinct)
        if grid and cls.counts_steps and (doubt := _doubt_of_step(name, axis, grid, distinct)):
            if not cls.for_residuals:  # a period would then count the wrong thing
                raise ValueError(f"{doubt}. Round the times.")
            warn(f"{doubt}, and {call.name} counts that step. Round the times, or use ou().")
        places = _places(times, grid.steps(positions) if grid else positions)
        codes: Ints = np.zeros(len(places), np.intp)
        groups = None
        if call.group:
            group = crossed([column for _, column in columns.group])
            groups = setting.levels.get(call.group_name) or group.used_labels()
            codes = known_codes(call.group_name, group, groups)
        cells = codes * len(times) + places
        if groups and cls.for_residuals and not call.flag("replicates"):
            _refuse_duplicates(call, cells, groups, codes, axis, positions)
        state = asdict(axis), grid and list(grid), times, groups
        return cls(*state, cls.kept_cells(cells), **cls.settings(call))

    @classmethod
    def lay_out(
        cls, name: str, grid: EvenSteps | None, distinct: Floats
    ) -> tuple[EvenSteps | None, Floats]:
        """The grid and the times that it has effects for. By default, every step of the grid."""
        if grid is None:
            raise ValueError(
                f"the values of {name} are not whole steps apart. For irregular times, use ou(), "
                "rw1() or rw2()."
            )
        if (steps := grid.steps(distinct)[-1] + 1) > MOST_EFFECTS:
            raise ValueError(f"{name} spans {steps:,.0f} steps of {grid.step:g}: round it")
        return grid, np.arange(steps)

    @classmethod
    def kept_cells(cls, cells: Ints) -> Ints | None:
        """Its `cells`, from those of the rows."""
        return None

    @classmethod
    def settings(cls, call: TermCall) -> dict[str, Any]:
        """The rest of its state."""
        return {}

    def known_labels(self, call: TermCall) -> dict[str, list[str]]:
        parts = split_levels(self.groups or [], len(call.group)) if call.group else []
        found = {each.text: list(labels) for each, labels in zip(call.group, parts, strict=True)}
        return found | (
            {call.arguments[0].text: list(self.axis.labels)} if self.axis.labels else {}
        )

    def positions(self, times: Floats) -> Floats:
        """On its axis."""
        return self.grid.origin + self.grid.step * times if self.grid else times

    @cached_property
    def labels(self) -> list[str]:  # type: ignore[override]
        times = [self.axis.label(each) for each in self.positions(self.times).tolist()]
        if self.groups is None:
            return times
        return [
            f"{self.groups[c // len(times)]}:{times[c % len(times)]}" for c in self.cells.tolist()
        ]

    def describe(self) -> str:
        steps = f", in steps of {self.axis.length(self.grid.step)}" if self.grid else ""
        return f"{len(self.times):,} times{steps}" + f", {self.series:,} groups" * bool(self.groups)

    def rows_of(self, columns: CallColumns) -> TermRows:
        positions = self.axis.positions(*columns.arguments[0])
        times = self.grid.steps(positions) if self.grid else positions
        groups: Ints = np.zeros(len(times), np.intp)
        if self.groups:
            group = crossed([column for _, column in columns.group], self.groups)
            name = ":".join(name for name, _ in columns.group)
            groups = extended_codes(name, group, self.groups, len(columns.group))
        places = _places(self.times, times)
        cells = np.where(places < 0, -1, groups * len(self.times) + places)
        codes = np.searchsorted(self.cells, cells).clip(max=len(self.cells) - 1)
        if not (new := self.cells[codes] != cells).any():
            return TermRows(codes.astype(np.int32))
        times = np.where(places < 0, times, self.times[places])
        self.check_new_times(columns.arguments[0][0], times, positions)
        unseen, codes[new] = np.unique(np.column_stack([groups, times])[new], False, True, axis=0)
        return TermRows((codes + new * len(self.cells)).astype(np.int32), unseen=unseen)

    def population_variance(self, rows: TermRows, values: Values) -> Floats | None:
        if not self.for_residuals:  # the others are not stationary
            return None
        require_draws(values, [self.sd_variable])
        return np.outer(np.square(values[self.sd_variable]), np.ones(len(rows)))

    def check_new_times(self, name: str, times: Floats, positions: Floats) -> None:
        """Refuse those that its prior says nothing of."""

    def require_whole_steps(self, name: str, times: Floats, positions: Floats) -> None:
        assert self.grid is not None
        rule = f"be whole steps of {self.axis.length(self.grid.step)} from the fitted times"
        validate.require(name, positions, times == times.round(), rule)


def _doubt_of_step(name: str, axis: Axis, grid: EvenSteps, distinct: Floats) -> str | None:
    """One stray time, or rounding, can make the common step far shorter than the usual gap."""
    gaps = np.diff(steps := grid.steps(distinct))
    if np.mean(gaps == 1) >= _USUAL_STEP:
        return None
    usual = np.sort(gaps)[len(gaps) // 2]
    stray = distinct[((steps - steps[0]) % usual != 0).argmax()]
    return (
        f"the usual gap in {name} is {axis.length(usual * grid.step)}, but values such as "
        f"{axis.label(stray)} make its step {axis.length(grid.step)}"
    )


def _doubt_date_numbers(name: str, axis: Axis, distinct: Floats) -> None:
    for day in (1, 100):
        years, months = np.divmod(distinct // day, 100)
        dated = np.isin(years, _YEARS) & np.isin(months, range(1, 13)) & (distinct % 1 == 0)
        if axis.kind == "numbers" and dated.all() and np.ptp(distinct // 100):
            warn(
                f"{name} seems to hold dates as numbers, such as {distinct[0]:.0f}, so the gaps "
                "between them are not times. Convert it to dates."
            )


def _places(known: Floats, times: Floats) -> Ints:
    """Where each of `times` is among the `known` ones, or -1."""
    places = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    return np.where(np.abs(known[places] - times) <= 10 * _SAME * np.ptp(known), places, -1)


def _refuse_duplicates(
    call: TermCall, cells: Ints, groups: list[str], codes: Ints, axis: Axis, positions: Floats
) -> None:
    order = np.argsort(cells, kind="stable")
    if (twice := np.flatnonzero(np.diff(cells[order]) == 0)).size:
        first, second = order[twice[0]], order[twice[0] + 1]
        raise ValueError(
            f"the group {groups[codes[first]]!r} has the duplicate time "
            f"{axis.label(positions[first])}, in row {first} and row {second}. Check the group, or "
            "add replicates=TRUE if such rows share one effect."
        )
