"""Pictures of a predictive check."""

import math
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats
from psomh.results.plots.canvas import distribution, label, one_panel, spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_AXIS_ROOM = 70
"""About this many characters fit along a horizontal axis."""


def _spans_decades(y: Floats) -> bool:
    """Whether it is positive and spans three powers of ten, so that a log scale suits it."""
    return bool(0 < 1000 * y.min() < y.max())


def overlay(y: Floats, replicates: Floats, given: object) -> "Axes":
    """The distribution of the data over those of some replicates."""
    ax, logs = one_panel(given), _spans_decades(y) and replicates.min() > 0
    if logs:
        y, replicates = np.log10(y), np.log10(replicates)
    pooled = np.concatenate([replicates.ravel(), np.repeat(y, 10)])  # so that the grid covers y
    style = {"color": "C0", "alpha": 0.3, "linewidth": 0.8}
    distribution(ax, replicates, pooled, label="replicates", **style)
    distribution(ax, [y], pooled, label="observed", color="black", linewidth=2)
    ax.set_xlabel("log10 of the response" if logs else "response")
    ax.legend()
    return ax


def category_shares(labels: list[str], counts: Floats, replicates: Floats, given: object) -> "Axes":
    """Each category's share of the data and of some replicates, from (..., row, category)."""
    ax, edges = one_panel(given), np.arange(len(labels) + 1) - 0.5
    for k, totals in enumerate(replicates.sum(axis=1)):
        name = None if k else "replicates"
        ax.stairs(totals / totals.sum(), edges, label=name, color="C0", alpha=0.3, linewidth=0.8)
    ax.stairs(
        counts.sum(axis=0) / counts.sum(), edges, label="observed", color="black", linewidth=2
    )
    ax.set_xticks(
        range(len(labels)), [label(text, _AXIS_ROOM // len(labels) + 2) for text in labels]
    )
    ax.set(xlabel="response", ylabel="share")
    ax.legend()
    return ax


def fitted(table: "DataFrame", prob: float, given: object) -> "Axes":
    """Each row's predictive mean and interval against its observation."""
    ax = one_panel(given, (5.5, 5.5))
    missed = (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    share = f"{100 * prob:g}% interval"
    kept = np.zeros(len(table), dtype=bool)
    kept[spaced(len(table))] = True
    for rows, color, name in ((~missed, "C0", "inside"), (missed, "C3", "outside")):
        shown = table[rows & kept]
        y, text = shown["observed"], f"{rows.sum():,} {name} their {share}"
        ax.vlines(y, shown["lower"], shown["upper"], color=color, linewidth=0.7, alpha=0.3)
        ax.plot(y, shown["mean"], "o", color=color, markersize=3, label=text)
    ends = [table["observed"].min(), table["observed"].max()]
    ax.plot(ends, ends, color="black", linewidth=0.8)
    if _spans_decades(table["observed"].to_numpy()) and (table["mean"] > 0).all():
        ax.set(xscale="log", yscale="log")
    ax.set(xlabel="observed", ylabel="predicted")
    ax.legend(loc="upper left")
    return ax


def calibration(table: "DataFrame", given: object) -> "Axes":
    """Binary rows say little singly, so they are averaged in bins of their predictions."""
    ax = one_panel(given, (5.5, 5.5))
    predicted, y = table["mean"].to_numpy(), table["observed"].to_numpy()
    bins = np.array_split(np.argsort(predicted), math.ceil(len(y) ** (1 / 3)))
    chance, share = (np.array([values[rows].mean() for rows in bins]) for values in (predicted, y))
    error = np.sqrt(chance * (1 - chance) / [len(rows) for rows in bins])
    ax.errorbar(chance, share, 1.96 * error, fmt="o", markersize=4, linewidth=1)
    ax.axline((0.5, 0.5), slope=1, color="black", linewidth=0.8)
    ax.set(xlabel="predicted probability", ylabel="observed share, with a 95% interval")
    return ax
