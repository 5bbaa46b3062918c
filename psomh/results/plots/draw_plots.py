"""Pictures of a fit's draws."""

from typing import TYPE_CHECKING

import numpy as np

from psomh._core.diagnostics.effective_size import autocovariance
from psomh._typing import Floats
from psomh.results import summary
from psomh.results.fit_record import FitRecord
from psomh.results.plots import method_plots
from psomh.results.plots.canvas import Panels, distribution, label, one_panel, panels, spaced
from psomh.results.quantities import Names, Quantities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As many parameters, labels and lags as stay legible in one figure.
_MOST_PANELS, _MOST_LABELS, _LAGS = 6, 60, 50


def plot_fit(record: FitRecord, kind: str, variables: Names, given: object) -> Panels:
    """Any of a fit's plots that needs no predictive check, on the `given` axes or on new ones."""
    if kind in ("weights", "kernels"):
        return (method_plots.weights if kind == "weights" else method_plots.kernels)(record, given)
    columns = record.quantities.main() if variables is None else record.quantities.select(variables)
    return {"trace": trace, "caterpillar": caterpillar, "pairs": pairs}[kind](
        record, columns, given
    )


def _slowest(record: FitRecord, columns: Quantities) -> tuple[Quantities, str]:
    """As many columns as a figure has room for, and a title if that is not all of them."""
    if len(columns) <= _MOST_PANELS:
        return columns, ""
    sizes = np.concatenate(columns.map(lambda s: summary.bulk_ess(s, None), record.threads))
    chosen = np.sort(np.argsort(np.nan_to_num(sizes), kind="stable")[:_MOST_PANELS])
    return columns.take(chosen), f"The {_MOST_PANELS} of {len(columns):,} with the least ESS"


def _history(ax: "Axes", chains: Floats) -> None:
    """Long chains are drawn as the range of each stretch, which keeps spikes and flat spots."""
    starts = np.arange(chains.shape[1])[spaced(chains.shape[1], 1000)]
    for chain in chains:
        ends = np.column_stack([f.reduceat(chain, starts) for f in (np.minimum, np.maximum)])
        ax.plot(np.repeat(starts, 2), ends.ravel(), linewidth=0.5, alpha=0.7)
    ax.margins(x=0)


def trace(record: FitRecord, columns: Quantities, given: object) -> Panels:
    """A row for each parameter: its chains, their densities and their autocorrelations."""
    columns, title = _slowest(record, columns)
    axes = panels(given, (len(columns), 3), (11, 0.7 + 1.6 * len(columns)))
    for (left, middle, right), name, chains in zip(
        axes, columns.names, columns.series(), strict=True
    ):
        _history(left, chains)
        left.set_ylabel(label(name, 20))
        distribution(middle, chains, chains.ravel(), linewidth=1)
        with np.errstate(all="ignore"):
            lags = autocovariance(chains)[:, : _LAGS + 1]
            right.plot((lags / lags[:, :1]).T, linewidth=1)
        right.axhline(0, color="grey", linewidth=0.5)
        right.set_ylim(min(right.get_ylim()[0], -0.1), 1.05)
    for top, heading in zip(axes[0], (title or "Trace", "Density", "Autocorrelation"), strict=True):
        top.set_title(heading)
    axes[-1, 0].set_xlabel("draw")
    axes[-1, 2].set_xlabel("lag")
    return axes


def caterpillar(record: FitRecord, columns: Quantities, given: object) -> Panels:
    """Medians with 50% and 95% intervals. Too many to label are sorted by their medians."""
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    parts = columns.map(lambda s: np.quantile(s, levels, axis=(1, 2)), record.threads)
    count = len(columns)
    crowded = count > _MOST_LABELS
    ends = np.concatenate(parts, axis=1)
    order = np.argsort(-ends[2]) if crowded else np.arange(count)
    lower, left, median, right, upper = ends[:, order]
    ax = one_panel(given, (7, 1.2 + 0.17 * min(count, _MOST_LABELS) * (0.7 if crowded else 1)))
    places = np.arange(count)
    ax.hlines(places, lower, upper, linewidth=0.5 if crowded else 1, alpha=0.6 if crowded else 1)
    ax.hlines(places, left, right, linewidth=1 if crowded else 3)
    ax.plot(median, places, "o", color="black", markersize=1 if crowded else 3.5)
    if np.nanmin(lower, initial=0) < 0 < np.nanmax(upper, initial=0):
        ax.axvline(0, color="grey", linewidth=0.5, zorder=0)
    shown = places[spaced(count, 30 if crowded else _MOST_LABELS)]
    ax.set_yticks(shown, [label(name, 40) for name in columns.take(order[shown]).names])
    ax.set_ylim(count - 0.4, -0.6)
    ax.set_xlabel("median, with 50% and 95% intervals")
    if crowded:
        ax.set_title(f"{count:,} parameters, sorted; {len(shown)} are labelled")
    return ax


def pairs(record: FitRecord, columns: Quantities, given: object) -> Panels:
    """Densities on the diagonal and draws below it, with any divergences in red."""
    columns, title = _slowest(record, columns)
    count, rows = len(columns), columns.series().reshape(len(columns), -1)
    axes = panels(given, (count, count), (1 + 1.7 * count, 1 + 1.7 * count))
    diverged = np.flatnonzero(record.stats_by_draw().get("diverging", []))
    for (i, j), panel in np.ndenumerate(axes):
        if j > i:
            panel.set_axis_off()
            continue
        if i == j:
            distribution(panel, rows[[i]], rows[i])
        else:
            points = rows[[j, i]]
            panel.plot(*points[:, spaced(rows.shape[1])], ".", markersize=2, alpha=0.3)
            panel.plot(*points[:, diverged], ".", markersize=3, color="red")
        if i < count - 1:
            panel.sharex(axes[-1, j])
        panel.tick_params(labelbottom=i == count - 1, labelleft=j == 0)
    for name, bottom, left in zip(columns.names, axes[-1], axes[:, 0], strict=True):
        bottom.set_xlabel(label(name, 20))
        left.set_ylabel(label(name, 20))
    if title:
        axes[0, -1].text(1, 1, title, ha="right", va="top", in_layout=False)
    return axes
