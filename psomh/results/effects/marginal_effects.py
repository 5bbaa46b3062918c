"""Average predictions, contrasts between them, and their slopes."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints
from psomh.results.effects import effect_table
from psomh.results.effects.marginal_grid import GridRequest, MarginalGrid, name_list
from psomh.results.effects.predictor_steps import PredictorSteps
from psomh.results.effects.predictor_values import Combinations, shown
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.shown_names import unused_name

CONTRASTS = ("difference", "ratio", "odds_ratio", "hazard_ratio")
PAIRINGS = ("first", "previous", "pairwise")
_MOST_PAIRS = 10_000
"""More contrasts than this suggest that a column of identifiers was named by mistake."""


class MarginalDraws(NamedTuple):
    keys: list[tuple[str, ArrayLike]]
    """The columns that say what each quantity is."""
    draws: Floats
    """(draw, quantity)."""
    quantity: str
    """Their name, for an axis."""
    statement: str
    """A sentence on what they are."""
    averaging: str
    """Another on what they are averaged over."""
    reference: float | None
    """The value that means no effect, if they are comparisons."""

    def table(self, record: FitRecord, levels: Mapping[str, float], per_draw: bool) -> pd.DataFrame:
        if per_draw:
            table = effect_table.draw_table(self.keys, self.draws)
        else:
            table = effect_table.estimate_table(self.keys, self.draws, levels)
        table = effect_table.captioned(table, f"{self.statement} {self.averaging}", record)
        table.attrs |= {"quantity": self.quantity, "reference": self.reference}
        return table


def _result(
    grid: MarginalGrid, axes: Sequence[Combinations], draws: Floats, name: str, how: str,
    averaging: str, reference: float | None = None,
) -> MarginalDraws:  # fmt: skip
    """The sentence that describes them is their `name`, and then `how` they come about."""
    axes = [*axes, grid.subgroups, grid.last_axis]
    places = np.indices([axis.count for axis in axes]).reshape(len(axes), -1)
    keys = [
        (name, shown(column.take(place)))
        for axis, place in zip(axes, places, strict=True)
        for name, column in axis.columns.items()
    ]
    quantity = re.sub(r"^the |(?<= in )the |(?<= of )the |, (exp of|from) .*", "", name)
    statement = f"{name[0].upper()}{name[1:]}{how}."
    draws = draws.reshape(len(draws), -1)
    return MarginalDraws(keys, draws, quantity, statement, averaging, reference)


def effects(record: FitRecord, predictors: object, request: GridRequest) -> MarginalDraws:
    names = name_list("predictors", predictors)
    grid = MarginalGrid(record, names, request, "effects")
    values = {name: grid.values_of(name) for name in names} | grid.at
    draws, over = grid.averages(values)
    setting = f", with {' and '.join(values)} set as shown in every row" * bool(values)
    return _result(grid, [Combinations.crossing(values)], draws, grid.quantity(), setting, over)


def _one_name(predictor: object) -> str:
    if not isinstance(predictor, str):
        raise TypeError(f"predictor must be the name of one column, not {predictor!r}")
    return predictor


def contrast(
    record: FitRecord, predictor: object, kind: str, versus: str, request: GridRequest
) -> MarginalDraws:
    name = _one_name(predictor)
    validate.choice("kind", kind, CONTRASTS)
    validate.choice("versus", versus, PAIRINGS)
    if kind == "hazard_ratio" and request.scale is None and request.times is None:
        request = replace(request, scale="link")
    grid = MarginalGrid(record, [name], request, "contrast")
    (compare, words), values = _comparison(grid, kind), grid.values_of(name, ends=True)
    later, earlier = _pairs(name, len(values), versus)
    others = {key: column for key, column in grid.at.items() if key != name}
    draws, over = grid.averages({name: values, **others})
    draws = draws.reshape(len(draws), len(values), -1)
    below = draws[:, earlier]
    if compare is np.divide and ((below.min(axis=0) < 0) & (below.max(axis=0) > 0)).any():
        warn(
            "the denominator of this ratio has draws on both sides of zero, so the ratio means "
            "little. Use kind='difference'. If the response is a logarithm, exp of that is a ratio."
        )
    with np.errstate(all="ignore"):
        compared = compare(draws[:, later], below)
    sides = {name: values.take(later), unused_name("versus", [name]): values.take(earlier)}
    axes = [Combinations(sides, len(later)), Combinations.crossing(others)]
    how = f" when {name} is changed in every row"
    return _result(grid, axes, compared, words, how, over, float(kind != "difference"))


def _pairs(name: str, count: int, versus: str) -> tuple[Ints, Ints]:
    if count < 2:
        raise ValueError(f"a contrast needs two values of {name}: give them with at=")
    if versus != "pairwise":
        later = np.arange(1, count)
        return later, (later - 1) * (versus == "previous")
    if count * (count - 1) // 2 > _MOST_PAIRS:
        raise ValueError(f"{name} has {count:,} values, too many to pair: choose some with at=")
    earlier, later = np.triu_indices(count, 1)
    return later, earlier


def _comparison(grid: MarginalGrid, kind: str) -> tuple[Callable[[Floats, Floats], Floats], str]:
    """What compares two averages, and its name. On the link's scale, a ratio is exp(difference)."""
    family, quantity = grid.parts.family, grid.quantity()
    if kind == "difference":
        return np.subtract, f"the difference in {quantity}"
    if kind == "hazard_ratio":
        power = family.hazard_power(grid.draws) if grid.kind == "link" else None
        if power is None:
            raise ValueError(
                "a hazard ratio is on the link's scale, and needs proportional hazards: the cox, "
                "exponential or weibull family, with no second predictor"
            )
        return lambda a, b: np.exp(
            np.reshape(power, (-1, 1, 1)) * (a - b)
        ), "the conditional hazard ratio"
    if grid.kind == "link":
        logarithm = family.link.name == "log" or family.base.mean_form == "exponential"
        if not (logarithm if kind == "ratio" else family.link.name == "logit"):
            needed = "log" if kind == "ratio" else "logit"
            raise ValueError(
                f"on the link's scale, kind={kind!r} needs the {needed} link, not "
                f"{family.link.name}. Use scale='response', or kind='difference'."
            )
        words = f"the conditional {kind.replace('_', ' ')}, exp of the difference in {quantity},"
        return lambda a, b: np.exp(a - b), words
    if kind == "ratio":
        return np.divide, f"the ratio of {quantity}"
    share = family.binary or family.categories or family.base.highest == 1
    if not (grid.kind in ("survival", "zero") or (grid.kind == "mean" and share)):
        raise ValueError(f"an odds ratio needs a probability, not {quantity}. Use kind='ratio'.")
    return lambda a, b: a * (1 - b) / (b * (1 - a)), f"the marginal odds ratio, from {quantity},"


def slope(record: FitRecord, predictor: object, request: GridRequest) -> MarginalDraws:
    name = _one_name(predictor)
    grid = MarginalGrid(record, [name], request, "slope", fixes_focal=False)
    steps = PredictorSteps(grid, name)
    values = {key: grid.at[key] for key in sorted(grid.at, key=lambda key: key != name)}
    draws, over = grid.averages(values, steps.rows)
    steps.require_movement()
    where = "the value shown" if name in values else "each row's own value"
    how = "between the levels on either side of" if steps.levels is not None else "at"
    words = f"the change in {grid.quantity()} per unit of {name}"
    return _result(grid, [Combinations.crossing(values)], draws, words, f", {how} {where}", over, 0)
