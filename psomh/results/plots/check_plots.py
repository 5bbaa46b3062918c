"""Pictures of a predictive check."""

import math
from typing import Any

import numpy as np

from psomh._typing import Floats
from psomh.results.checks.predictive import PredictiveCheck
from psomh.results.plots.canvas import panels, spaced
from psomh.results.plots.draw_plots import distribution


def _spans_decades(y: Floats) -> bool:
    return bool(0 < 1000 * y.min() < y.max())


def overlay(check: PredictiveCheck, ax: Any) -> Any:
    """The distribution of the data over those of some replicates."""
    ax, y = panels(ax, (), (7, 4)), check.table["observed"].to_numpy()
    replicates, logs = check.replicates, _spans_decades(y) and check.replicates.min() > 0
    if logs:
        y, replicates = np.log10(y), np.log10(replicates)
    pooled = np.concatenate([replicates.ravel(), np.repeat(y, 10)])
    style = {"color": "C0", "alpha": 0.3, "linewidth": 0.8}
    distribution(ax, replicates, pooled, label="replicates", **style)
    distribution(ax, [y], pooled, label="observed", color="black", linewidth=2)
    ax.set_xlabel("log10 of the response" if logs else "response")
    ax.legend()
    return ax


def fitted(check: PredictiveCheck, ax: Any) -> Any:
    """Each row's predictive mean and interval against its observation."""
    ax, table = panels(ax, (), (5.5, 5.5)), check.table
    if check._binary:
        return _calibration(table["mean"].to_numpy(), table["observed"].to_numpy(), ax)
    missed = (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])
    share = f"{100 * check.prob:g}% interval"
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


def _calibration(predicted: Floats, y: Floats, ax: Any) -> Any:
    """Binary rows say little singly, so they are averaged in bins of their predictions."""
    bins = np.array_split(np.argsort(predicted), math.ceil(len(y) ** (1 / 3)))
    chance, share = (np.array([values[rows].mean() for rows in bins]) for values in (predicted, y))
    error = np.sqrt(chance * (1 - chance) / [len(rows) for rows in bins])
    ax.errorbar(chance, share, 1.96 * error, fmt="o", markersize=4, linewidth=1)
    ax.axline((0.5, 0.5), slope=1, color="black", linewidth=0.8)
    ax.set(xlabel="predicted probability", ylabel="observed share, with a 95% interval")
    return ax
