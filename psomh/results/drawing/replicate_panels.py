"""Pictures of a predictive check: the data beside replicates of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints
from psomh.models.definition import Categories
from psomh.results.drawing import canvas
from psomh.results.drawing.calibration import calibration_curves
from psomh.results.drawing.canvas import DATA, FAULT, GUIDE, MODEL, Panels, Plot
from psomh.results.drawing.labels import interval_name
from psomh.results.kernel_density import density
from psomh.runtime.errors import NotApplicableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_CURVES = 40
"""Replicates in an overlay of densities: enough to show their scatter, and still see through."""
_MOST_BARS, _MOST_HANGING = 16, 40
"""In an overlay, where each bar has a label, and in a rootogram, where the axis is of numbers."""
_OPEN_TAIL = 0.01
"""The share of the counts that may go into a last, open bar, so that outliers stretch no axis."""
_BULK = 0.9
"""If bars of single counts can hold this share, a longer open bar is better than merging them."""
_MOST_INTERVALS = 300
"""Of single rows. More would merge into a block of colour."""
_LEAST_ATOM = 0.05
"""An end of a continuous response that holds this share of the rows is a mass, not a density."""
_DEFAULT_ROWS, _MOST_ROWS = 6, 36


@dataclass(frozen=True)
class Replicated:
    """What the pictures need of a check. The first four are as in `PredictiveCheck`."""

    table: "DataFrame"
    prob: float
    replicates: Floats
    categories: Categories | None
    name: str
    """The response's."""
    trials: Floats | None
    simulate: Callable[[int], Floats] | None = None
    """Gives more replicates of one row than `replicates` has room for."""

    @property
    def y(self) -> Floats:
        """The response, with a last axis of categories if they have no order."""
        y = self.table["observed"].to_numpy()
        unordered = self.categories and not self.categories.ordered
        return y.reshape(self.replicates.shape[1], -1) if unordered else y

    @property
    def counted(self) -> bool:
        """Whether the data and the replicates are all whole numbers."""
        return all(
            np.array_equal(x, np.round(x), equal_nan=True) for x in (self.y, self.replicates)
        )

    @property
    def binary(self) -> bool:
        return not self.categories and all(
            np.isin(x, (0, 1)).all() for x in (self.y, self.replicates)
        )

    def category_counts(self) -> tuple[Floats, Floats]:
        """Of the data, (row, category), and of the replicates, (replicate, row, category)."""
        assert self.categories
        y = self.categories.counts(self.y) if self.categories.ordered else self.y
        return y, self.categories.counts(self.replicates)


def _spans_decades(y: Floats) -> bool:
    """Whether it is positive and spans so many powers of ten that a log scale suits it."""
    return bool(y.min() > 0 and (y.max() > 1000 * y.min() or y.max() > 30 * np.median(y)))


def overlay(check: Replicated, given: object) -> "Axes":
    """The distribution of the data over those of the replicates."""
    ax = canvas.one_panel(given)
    if check.categories:
        observed, replicated = (x.sum(axis=-2) for x in check.category_counts())
        _bars(ax, check.categories.labels, observed, replicated, check.prob)
    elif check.counted:
        starts = _bin_starts(check, _MOST_BARS, widening=True)
        _bars(ax, _bin_names(check, starts), *_frequencies(check, starts), check.prob)
    else:
        _densities(ax, check)
    canvas.set_labels(ax, check.name)
    return ax


def _bars(
    ax: "Axes", names: Sequence[str], observed: Floats, replicated: Floats, prob: float
) -> None:
    """The data's shares as bars, under the replicates' mean and interval."""
    places = np.arange(len(names))
    shares = replicated / np.maximum(replicated.sum(axis=1, keepdims=True), 1)
    ax.bar(places, observed / observed.sum(), color="0.8", label="observed")
    ax.vlines(places, *np.quantile(shares, canvas.tails(prob), axis=0), color=MODEL)
    text = f"replicated, with {interval_name(prob)}"
    ax.plot(places, shares.mean(axis=0), "o", color=MODEL, markersize=4.5, label=text)
    canvas.set_categories(ax, names)
    ax.set_ylabel("share of observations")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    canvas.add_legend(ax, loc="upper right", ncols=2, borderaxespad=0)


def _bin_starts(check: Replicated, most: int, widening: bool) -> Floats:
    """The least count in each of at most `most` bins. The first and the last are open."""
    ends = [_OPEN_TAIL, 1 - _OPEN_TAIL]
    low, high = np.quantile(check.y, ends, method="nearest")
    # A prior's replicates can be astronomical, so they may only double the data's range.
    reach = high - low + 2
    others = np.nanquantile(np.clip(check.replicates, low - reach, high + reach), ends)
    low, high = math.floor(min(low, others[0])), math.ceil(max(high, others[1]))
    if high - low < most:
        return np.arange(low, high + 1.0)
    if widening and np.median(check.y) - low < (high - low) / 5:
        return low - 1 + np.unique(np.rint(np.geomspace(1, high - low + 1, most - 2)))
    if np.quantile(check.y, _BULK) - low < most:
        return low + np.arange(most, dtype=np.float64)
    return np.arange(low, high + 1.0, math.ceil((high - low + 1) / most))


def _bin_names(check: Replicated, starts: Floats) -> list[str]:
    ends = [*(starts[1:] - 1), starts[-1]]
    names = [f"{a:.0f}" + f"–{b:.0f}" * int(b > a) for a, b in zip(starts, ends, strict=True)]
    if any((x < starts[0]).any() for x in (check.y, check.replicates)):
        names[0] = f"≤{ends[0]:.0f}"
    if any((x > starts[-1]).any() for x in (check.y, check.replicates)):
        names[-1] = f"≥{starts[-1]:.0f}"
    return names


def _frequencies(check: Replicated, starts: Floats) -> tuple[Floats, Floats]:
    """The number of rows in each bin, for the data and for each replicate."""

    def tally(y: Floats) -> Floats:
        bins = np.searchsorted(starts[1:], y[~np.isnan(y)], side="right")
        return np.bincount(bins, minlength=len(starts)).astype(np.float64)

    return tally(check.y), np.array([tally(each) for each in check.replicates])


def _densities(ax: "Axes", check: Replicated) -> None:
    """A mass at an end of the range, such as a hurdle's zeros, is given as a number instead."""
    y, notes = check.y, []
    count = min(len(check.replicates), _CURVES)
    curves = list(check.replicates[np.arange(count) * len(check.replicates) // count])
    for end in (y.min(), y.max()):
        share, shares = np.mean(check.y == end), np.mean(check.replicates == end, axis=1)
        if share >= _LEAST_ATOM and shares.any() and (y != end).any():
            low, high = np.quantile(shares, canvas.tails(check.prob))
            replicated = f"{low:.0%}–{high:.0%} replicated"
            notes.append(f"Exactly {end:g} (not drawn): {share:.0%} observed, {replicated}")
            y, curves = y[y != end], [each[each != end] for each in curves]
    curves = [each for each in (each[np.isfinite(each)] for each in curves) if len(each)]
    if logs := _spans_decades(y) and all(each.min() > 0 for each in curves):
        y, curves = np.log(y), [np.log(each) for each in curves]
    # The data count as a quarter of the replicates do, so that the grid covers them.
    grid = canvas.curve_grid(np.concatenate([*curves, np.repeat(y, _CURVES // 4)]))
    x = np.exp(grid) if logs else grid
    for k, each in enumerate(curves):
        text = None if k else f"{len(curves)} replicates"
        ax.plot(x, density(each, grid), color=MODEL, alpha=0.25, linewidth=0.7, label=text)
    ax.plot(x, density(y, grid), color=DATA, linewidth=1.8, label="observed")
    if logs:
        ax.set_xscale("log")
    if notes:
        canvas.set_title(ax, ". ".join(notes))
    canvas.without_heights(ax)
    canvas.add_legend(ax)


def rootogram(check: Replicated, given: object) -> "Axes":
    """The roots of the observed frequencies hang from those of the expected ones."""
    if check.categories or not check.counted:
        raise NotApplicableError("a rootogram is for counts. For this response, plot 'overlay'.")
    ax, starts = canvas.one_panel(given), _bin_starts(check, _MOST_HANGING, widening=False)
    observed, replicated = _frequencies(check, starts)
    expected, places = np.sqrt(replicated.mean(axis=0)), np.arange(len(starts))
    low, high = np.quantile(expected - np.sqrt(replicated), canvas.tails(check.prob), axis=0)
    bottoms = expected - np.sqrt(observed)
    ax.bar(places, np.sqrt(observed), bottom=bottoms, color="0.8", label="observed")
    ax.plot(places, expected, "o-", color=MODEL, markersize=3, linewidth=1.2, label="expected")
    text = f"{interval_name(check.prob)} for a bar's lower end"
    edges = np.arange(len(starts) + 1) - 0.5
    ax.stairs(high, edges, baseline=low, fill=True, color=MODEL, alpha=0.2, label=text)
    missed = (bottoms < low - 1e-9) | (bottoms > high + 1e-9)
    text = "outside it" if missed.any() else ""
    ax.plot(places[missed], bottoms[missed], "o", color=FAULT, markersize=3, label=text)
    ax.axhline(0, color=DATA, linewidth=0.7)
    names = _bin_names(check, starts)
    step = math.ceil(len(names) * (max(map(len, names)) + 2) / canvas.columns_in(ax))
    shown = [*range(0, len(names) - step, step), len(names) - 1]
    ax.set_xticks(shown, [names[k] for k in shown])
    ax.use_sticky_edges = False
    canvas.set_labels(ax, check.name, "square root of frequency")
    canvas.add_legend(ax)
    return ax


def fitted(check: Replicated, given: object) -> "Axes":
    """Each row's predictive mean and interval against its observation."""
    if check.binary or check.categories:  # such rows say little singly
        return calibration(check, given)
    ax, table = canvas.one_panel(given, (5, 4.8)), check.table
    missed = (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    kept, ranged = np.zeros((2, len(table)), dtype=bool)
    kept[canvas.spaced(len(table))] = ranged[canvas.spaced(len(table), _MOST_INTERVALS)] = True
    style = canvas.point_style(kept.sum())
    style["alpha"] = 0.7
    for rows, color, name in ((~missed, MODEL, "inside"), (missed, FAULT, "outside")):
        points, lines = table[rows & kept], table[rows & ranged]
        ax.vlines(lines["observed"], lines["lower"], lines["upper"], color, lw=0.7, alpha=0.2)
        text = f"{rows.sum():,} {name} their {interval_name(check.prob)}"
        ax.plot(points["observed"], points["mean"], color=color, label=text, **style)
    y = table["observed"].to_numpy()
    ax.plot([y.min(), y.max()], [y.min(), y.max()], color=GUIDE, linewidth=0.8, zorder=0.5)
    if _spans_decades(y) and (table["mean"] > 0).all():
        ax.set(xscale="log", yscale="log")
    elif y.min() == 0 == table["lower"].min() and y.max() > 10 * y.mean():
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set(xlim=(-0.3, None), ylim=(-0.3, None))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:,g}")
    canvas.set_labels(ax, f"observed {check.name}", f"predicted {check.name}")
    canvas.add_legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0)
    return ax


def calibration(check: Replicated, given: object) -> "Axes":
    """The share of successes, or of each category, against the chance that was predicted."""
    means = check.table["mean"].to_numpy()
    if check.categories:
        y, replicates = check.category_counts()
        trials, names = y.sum(axis=1), check.categories.labels
        means = replicates.mean(axis=0) if check.categories.ordered else means.reshape(y.shape)
    elif check.binary or check.trials is not None:
        y, means, names = check.y[:, None], means[:, None], None
        trials = np.ones(len(y)) if check.trials is None else check.trials
    else:
        raise NotApplicableError(
            "calibration is for successes or categories. For this response, plot 'fitted'."
        )
    chances = means / np.maximum(trials, 1)[:, None]
    return calibration_curves(chances[None], y, trials, names, check.name, check.prob, given)


def predictive(check: Replicated, given: object, *, rows: ArrayLike | None = None) -> Panels:
    """The predictive distribution of single rows; by default, of the most surprising."""
    if check.categories:
        y, replicates = check.category_counts()
        chances = replicates.mean(axis=0) / np.maximum(y.sum(axis=1, keepdims=True), 1)
        surprise = -(chances * y).sum(axis=1) / np.maximum(y.sum(axis=1), 1)
    else:
        tail = np.abs(check.table["predictive_quantile"].to_numpy() - 0.5)
        surprise = np.lexsort((check.table["chi_square"].to_numpy(), tail)).argsort()
    chosen = _chosen_rows(rows, surprise)
    axes = canvas.panel_grid(given, len(chosen), (3, 2))
    for ax, row in zip(axes, chosen, strict=True):
        sample = check.simulate(row) if check.simulate else check.replicates[:, row]
        if check.categories:
            means = check.categories.counts(sample).mean(axis=0)
            ax.bar(range(len(means)), means, color=MODEL, alpha=0.4, label="predicted")
            ax.plot(np.where(y[row] > 0, y[row], np.nan), "o", color=DATA, label="observed")
            canvas.set_categories(ax, check.categories.labels)
        else:
            canvas.distribution(ax, [sample], sample, color=MODEL, label="predicted")
            ax.axvline(check.y[row], color=DATA, label="observed")
        canvas.set_title(ax, f"row {row}")
        canvas.set_labels(ax, check.name)
    canvas.shared_legend(axes, given)
    return canvas.unwrapped(axes)


def _chosen_rows(rows: ArrayLike | None, surprise: Floats) -> Ints:
    if rows is None:
        return np.argsort(-surprise, kind="stable")[:_DEFAULT_ROWS]
    chosen, count = np.ravel(rows), len(surprise)
    if chosen.dtype.kind not in "iu" or not 0 < len(chosen) <= _MOST_ROWS:
        raise ValueError(f"rows must be from 1 to {_MOST_ROWS} positions of rows, counted from 0")
    if len(outside := chosen[(chosen < -count) | (chosen >= count)]):
        raise ValueError(f"rows has {outside[0]}, but the data have {count:,} rows")
    return chosen % count


CHECK_PLOTS: dict[str, Plot] = {
    each.__name__: each for each in (overlay, fitted, rootogram, calibration, predictive)
}
