"""What the model predicts as a predictor changes, over the data; and survival curves."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psomh._typing import Floats, Table
from psomh.models.glmm.families import censoring
from psomh.models.glmm.terms.structured.axis import Axis
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import PROB, Panels
from psomh.results.drawing.estimate_plots import KeyedEstimates, Series, curves
from psomh.results.drawing.labels import interval_name
from psomh.results.effects import marginal_effects
from psomh.results.effects.column_uses import offset_columns
from psomh.results.effects.effect_table import failure_note
from psomh.results.effects.marginal_grid import GridRequest, MarginalGrid, name_list
from psomh.results.effects.model_rows import mixed_parts
from psomh.results.effects.overview import (
    affordable,
    before_censoring,
    curve_points,
    predictor_names,
)
from psomh.results.effects.predictor_values import FEW_VALUES, label_column, shown
from psomh.results.fit_record import FitRecord
from psomh.results.kaplan_meier import kaplan_meier
from psomh.results.plots.fit_check_plots import SEEDS
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.shown_names import unused_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _MOST_PREDICTORS = 40, 6
_UNADJUSTED = ", not adjusted for the offset"
_BINS = 10
"""Successes and categories say little singly, so the data are shown as shares in this many bins."""
_STRAY_SHARE, _STRAY_REACH = 0.05, 0.5
"""So many of the data may be left above a panel, if they would stretch it by more than so much."""


def _estimates(found: marginal_effects.MarginalDraws, prob: float) -> KeyedEstimates:
    low, high = canvas.tails(prob)
    keys: dict[str, NDArray[Any]] = {}
    for name, values in found.keys:
        keys[unused_name(name, keys)] = np.asarray(values)
    return KeyedEstimates(
        keys, np.quantile(found.draws, [low, 0.5, high], axis=0), found.quantity, prob
    )


def effects(
    record: FitRecord, variables: str | Sequence[str] | None, given: object, *,
    by: str | Sequence[str] | None = None, at: Mapping[str, object] | None = None,
    scale: str | None = None, average: str = "rows", times: ArrayLike | None = None,
    data: Table = None, draws: int | None = None, points: bool = True, prob: float = PROB,
) -> Panels:  # fmt: skip
    """`Fit.effects` against the first of `variables`; or with none, a panel for each predictor."""
    if mixed_parts(record, "the plot 'effects'").family.name == "cox" and times is None:
        scale = scale or "link"  # its mean time rests on the hazard beyond the last event
    request = GridRequest(by, at, scale, average, times, data, draws)
    if names := name_list("variables", variables):
        axes, caption = _one_effect(record, names, request, points, prob, given)
    else:
        every = [name for name in predictor_names(record, data) if name not in name_list("by", by)]
        if not (names := every[:_MOST_PREDICTORS]):
            raise NotApplicableError("the model has no predictors whose effects could be plotted")
        axes = canvas.panel_grid(given, len(names), (3.8, 3.2))
        for ax, name in zip(axes, names, strict=True):
            caption = _one_effect(record, [name], request, points, prob, ax)[1]
        if len(names) < len(every):
            canvas.add_note(axes, f"The first {len(names)} of {len(every):,} predictors", given)
    canvas.add_caption(axes, caption + failure_note(record), given)
    return canvas.unwrapped(axes)


def _one_effect(
    record: FitRecord, names: list[str], request: GridRequest, points: bool, prob: float,
    given: object,
) -> tuple[NDArray[np.object_], str]:  # fmt: skip
    """The axes, and a caption."""
    grid, x = MarginalGrid(record, names, request, "the plot 'effects'"), names[0]
    values, at = np.asarray(shown(grid.values_of(x))), dict(request.at or {})
    levelled = grid.base.levels(x, grid.fitted) is not None
    joined = values.dtype.kind in "iuf" and len(values) > (FEW_VALUES if levelled else 2)
    if joined and not levelled and x not in at:
        at[x] = values = np.linspace(
            values.min(), values.max(), curve_points(grid.parts, _CURVE_POINTS)
        )
    for name in (name for name in names[1:] if name not in at):
        if grid.base.levels(name, grid.fitted) is None and len(grid.values_of(name)) > 3:
            column = grid.base.column(name).numbers(name)
            at[name] = np.unique(np.quantile(column, [0.1, 0.5, 0.9], method="nearest"))
    request = affordable(record, replace(request, at=at), len(values))
    found = marginal_effects.effects(record, names, request)
    table = _estimates(found, prob)
    places = _by_row(grid, x) if x in grid.base.columns else np.empty(0)
    if dated := values.dtype.kind not in "iuf" and _holds_dates(grid, x):
        table = replace(table, keys=table.keys | {x: _in_days(x, table.keys[x])})
        joined, places = True, _in_days(x, places)
    axes, drawn = curves(table, x, joined, given)
    for ax in axes if dated else ():
        canvas.date_axis(ax)
    caption = f"Medians with {interval_name(prob)}s. {found.averaging}"
    points &= len(places) > 0
    if points and request.data is None and grid.kind == "mean" and not record.table_runs:
        caption += before_censoring(grid.parts.family) + " "
        caption += _add_data(grid, table, x, places, joined, drawn)
    elif points and joined:
        for series in drawn:
            canvas.rug(series.ax, places[_rows_of(grid, series)])
    return axes, caption


def _holds_dates(grid: MarginalGrid, name: str) -> bool:
    """Whether a smooth or a series takes the column as a line of dates."""
    if grid.base.calls_along(name):
        with suppress(TypeError):  # labels in an order
            return Axis.of(name, grid.base.column(name)).kind == "days"
    return False


def _in_days(name: str, dates: NDArray[Any]) -> Floats:
    labels, codes = np.unique(dates.astype(str), return_inverse=True)
    return Axis("days").positions(name, label_column(labels.tolist()))[codes]


def _by_row(grid: MarginalGrid, name: str) -> NDArray[Any]:
    """Each row's value of a key, as the table spells it."""
    if name in grid.subgroups.columns:
        return np.asarray(shown(grid.subgroups.columns[name]))[grid.group]
    column, levels = grid.base.column(name), grid.base.levels(name, grid.fitted)
    return np.asarray(shown(column if column.kind == "numbers" else column.spelt_as(levels or ())))


def _rows_of(grid: MarginalGrid, series: Series) -> NDArray[np.bool_]:
    """The rows that have the keys of a series."""
    rows = grid.group >= 0
    keys = [*series.keys.items()]
    if keys and keys[-1][0].rstrip("_") in grid.last_axis.columns and grid.times is None:
        keys.pop()  # the response's category, even if a column has that name too
    for name, value in keys:
        if name in grid.base.columns:
            rows = rows & (_by_row(grid, name) == value)
    return rows


def _add_data(
    grid: MarginalGrid, table: KeyedEstimates, name: str, x: NDArray[Any], joined: bool,
    drawn: list[Series],
) -> str:  # fmt: skip
    """Draw the observations under each series, and say what they are."""
    rows, axis = grid.parts.store.held, grid.record.definition.categories
    if not joined:
        places = {level: k for k, level in enumerate(table.distinct(name))}
        x = np.array([places.get(each, np.nan) for each in x.tolist()])
    x, trials = x.astype(np.float64), np.maximum(rows.trials, 1)
    if axis or (grid.parts.family.binary and np.median(trials) == 1):
        for series in drawn:
            y = rows.y
            if axis:
                category = [*series.keys.values()][-1]
                y = axis.counts(rows.y)[:, axis.labels.index(category)]
            own = _rows_of(grid, series) & ~np.isnan(x)
            _shares(series, x[own], (y / trials)[own], grid.base.weights[own], joined)
        return "Rings are the observed shares" + _UNADJUSTED * bool(rows.offset.any()) + "."
    y, adjustment = _at_common_offset(grid, name, rows.y / trials)
    censored = censoring.censoring_codes(rows) != censoring.NONE
    if not joined:
        width = 0.22 / len({series.shift for series in drawn})
        x = x + SEEDS.generator().uniform(-width, width, len(x))
    matched = np.any([_rows_of(grid, series) for series in drawn], axis=0)
    # Where the curves are set to values that few rows have, all rows are shown, and in grey.
    for series in drawn if matched.mean() > 0.5 else {s.ax: s for s in drawn}.values():
        own = _rows_of(grid, series) if matched.mean() > 0.5 else grid.group >= 0
        color = series.color if len(drawn) > len({s.ax for s in drawn}) and not own.all() else "0.3"
        style = canvas.point_style(own.sum() * sum(s.ax is series.ax for s in drawn))
        for marker, which in (("o", own & ~censored), ("^", own & censored)):
            some = np.flatnonzero(which)[canvas.spaced(which.sum())]
            style["marker"] = marker
            series.ax.plot(x[some] + series.shift, y[some], color=color, zorder=1, **style)
    text = f"Points are the data{adjustment}" + "; triangles are censored" * bool(censored.any())
    if hidden := _leave_out_strays({series.ax for series in drawn}, y, table.ends.max()):
        text += f"; {hidden:,} lie above the panel"
    return f"{text}."


def _at_common_offset(grid: MarginalGrid, name: str, y: Floats) -> tuple[Floats, str]:
    """The responses as if each had the offset of the estimates, and the words for that."""
    columns, offset = offset_columns(grid.parts), grid.parts.store.held.offset
    if not columns or columns == {name}:  # then each point already lies at its own offset
        return y, ""
    form, changed = grid.parts.family.mean_form, columns & grid.named
    if form is None or any(len(grid.at.get(each, ())) != 1 for each in changed):
        return y, _UNADJUSTED
    used = np.flatnonzero(grid.group >= 0)
    target = grid.rows(used, {each: grid.at[each].take(0 * used) for each in changed}).offset
    group, weights = grid.group[used], grid.base.weights[used]
    totals = np.bincount(group, weights * (target if form == "linear" else np.exp(target)))
    common = (totals / np.bincount(group, weights))[grid.group]
    which = "the one that is set" if changed else "the mean"
    if form == "linear":
        return y - offset + common, f", moved from their own offset to {which}"
    return y * np.exp(-offset) * common, f", scaled from their own exposure to {which}"


def _shares(series: Series, x: Floats, y: Floats, weights: Floats, joined: bool) -> None:
    if not len(x):
        return
    distinct, bins = np.unique(x, return_inverse=True)
    if joined and len(distinct) > FEW_VALUES:
        count = int(np.clip(np.sqrt(len(x)) / 2, 2, _BINS))
        bins = np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    totals = np.bincount(bins, weights)
    places, shares = (
        np.bincount(bins, weights * v)[totals > 0] / totals[totals > 0] for v in (x, y)
    )
    beside = 0 if joined else series.shift + 0.06
    series.ax.plot(places + beside, shares, "o", color=series.color, mfc="none", markersize=5)


def _leave_out_strays(axes: "set[Axes]", y: Floats, highest: float) -> int:
    """Keep a long tail of data from flattening the curves. Returns the number left out."""
    top, bottom = max(np.quantile(y, 1 - _STRAY_SHARE), highest), min(ax.dataLim.y0 for ax in axes)
    if not _STRAY_REACH * (top - bottom) < y.max() - top < np.inf:
        return 0
    margin = 0.04 * (top - bottom)
    for ax in axes:
        ax.set_ylim(bottom - margin, top + margin)
    return int((y > top + margin).sum())


def survival(
    record: FitRecord, variables: str | Sequence[str] | None, given: object, *,
    by: str | Sequence[str] | None = None, times: ArrayLike | None = None, average: str = "rows",
    draws: int | None = None, points: bool = True, prob: float = PROB,
) -> Panels:  # fmt: skip
    """The curve of each subgroup's own rows, which is what its Kaplan-Meier estimate is of too."""
    parts = mixed_parts(record, "the plot 'survival'")
    if not parts.family.has_survival:
        raise NotApplicableError(
            f"survival needs a family of times, such as weibull or cox, not {parts.family.name}"
        )
    rows, subgroups = parts.store.rows(), [*name_list("variables", variables), *name_list("by", by)]
    if times is None:
        times = rows.y.max() * np.linspace(0, 1, _CURVE_POINTS) ** 1.5  # closer where curves bend
    request = GridRequest(subgroups, None, "survival", average, times, None, draws)
    found = marginal_effects.effects(record, None, affordable(record, request, np.size(times)))
    table = _estimates(found._replace(quantity="probability of survival"), prob)
    *keys, last = table.keys
    name = unused_name(record.definition.response_name(), keys)
    table = replace(table, keys={**{k: table.keys[k] for k in keys}, name: table.keys[last]})
    axes, drawn = curves(table, name, True, given)
    caption = f"Medians with {interval_name(prob)}s. {found.averaging}"
    codes = censoring.censoring_codes(rows)
    estimable = (
        np.isin(codes, [censoring.NONE, censoring.RIGHT]).all() and "ub" not in rows.additions
    )
    if points and estimable:
        grid = MarginalGrid(record, [], request, "the plot 'survival'")
        for series in drawn:
            own = rows.take(np.flatnonzero(_rows_of(grid, series)))
            (steps, lasting), first = kaplan_meier(own), np.min(own.additions.get("lb", 0))
            # The data say nothing of the time before the first entry, so they start from the curve.
            lasting *= np.interp(first, *series.curve) if first > 0 else 1
            steps[0] = max(first, 0)
            series.ax.step(steps, lasting, where="post", color=series.color, linewidth=0.8)
        caption += " Steps are Kaplan-Meier estimates."
    for ax in axes:
        ax.set(ylim=(0, 1.02), xlim=(0, np.max(times)))
    canvas.add_caption(axes, caption + failure_note(record), given)
    return canvas.unwrapped(axes)
