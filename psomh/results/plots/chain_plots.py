"""Pictures of a fit's chains, by which to judge whether they have mixed."""

from typing import TYPE_CHECKING

import numpy as np

from psomh._core.diagnostics.effective_size import autocovariance
from psomh._typing import Floats
from psomh.results import summary
from psomh.results.diagnostics import classic
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import FAULT, GUIDE, MODEL, PROB, Panels
from psomh.results.drawing.labels import interval_name, label, line_count, widest
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import Names, Quantities
from psomh.runtime import validate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# As many as stay legible in one figure.
_MOST_PANELS, _MOST_NAMED, _MOST_STRIPS, _LAGS, _RANK_BINS = 6, 12, 30, 50, 20
_CUMULATIVE_STEPS = 50
_FAR_APART = 0.5
"""LaplacesDemon takes a Hellinger distance above this for a chain that is not yet stationary."""


def chosen_columns(record: FitRecord, variables: Names) -> Quantities:
    """What a plot shows for `variables`. Constants are left out, unless there is nothing else."""
    every = record.quantities
    if variables is None:
        return every.main().varying()
    return every.select(variables).without_unit_diagonals()


def slowest(record: FitRecord, variables: Names, most: int | None = None) -> tuple[Quantities, str]:
    """As many columns as a figure has room for, and a note if that is not all of them."""
    columns = chosen_columns(record, variables)
    most = most or (_MOST_PANELS if variables is None else _MOST_NAMED)
    if len(columns) <= most:
        return columns, ""
    sizes = np.concatenate(columns.map(lambda s: summary.bulk_ess(s, None), record.threads))
    chosen = np.sort(np.argsort(np.nan_to_num(sizes), kind="stable")[:most])
    return columns.take(chosen), f"The {most} of {len(columns):,} parameters with the least ESS"


def _history(ax: "Axes", chains: Floats) -> None:
    """Long chains are drawn as the range of each stretch, which keeps spikes and flat spots."""
    starts = np.arange(chains.shape[1])[canvas.spaced(chains.shape[1], 1000)]
    for chain in chains:
        ends = np.column_stack([f.reduceat(chain, starts) for f in (np.minimum, np.maximum)])
        marker = "." if len(starts) == 1 else ""
        ax.plot(np.repeat(starts, 2), ends.ravel(), marker=marker, linewidth=0.5, alpha=0.7)
    ax.margins(x=0)


def trace(record: FitRecord, variables: Names, given: object) -> Panels:
    """A row for each parameter: its chains, their densities and their autocorrelations."""
    columns, note = slowest(record, variables, _MOST_PANELS)
    if record.table_runs:
        note = f"{note}{'. ' * bool(note)}Chains of different imputed tables need not agree"
    extra = sum(line_count(label(name, 36)) - 1 for name in columns.names)
    axes = canvas.panels(given, (len(columns), 3), (10, 0.7 + 1.5 * len(columns) + 0.17 * extra))
    for (left, middle, right), name, chains in zip(
        axes, columns.names, columns.series(), strict=True
    ):
        _history(left, chains)
        canvas.set_title(left, name)
        canvas.distribution(middle, chains, chains.ravel(), linewidth=1)
        with np.errstate(all="ignore"):
            lags = autocovariance(chains)[:, : _LAGS + 1]
            right.plot((lags / lags[:, :1]).T, linewidth=1)
        canvas.guide_at_zero(right)
        right.set_ylim(min(right.get_ylim()[0], -0.1), 1.05)
    canvas.set_title(axes[0, 1], "density of each chain")
    canvas.set_title(axes[0, 2], "autocorrelation")
    for bottom, name in zip(axes[-1], ("draw", "value", "lag"), strict=True):
        bottom.set_xlabel(name)
    canvas.add_note(axes, note, given)
    return axes


def rank(record: FitRecord, variables: Names, given: object) -> Panels:
    """Each chain's histogram of its ranks among all the draws. Chains that agree are level."""
    record.require_one_table("the plot 'rank'")
    if record.chains < 2:
        raise ValueError("a rank plot compares chains, so it needs at least two")
    columns, note = slowest(record, variables)
    axes = canvas.panel_grid(given, len(columns), (3.2, 1.1 + 0.3 * min(record.chains, 12)))
    edges = np.linspace(0, record.chains * record.length, _RANK_BINS + 1)
    for ax, name, chains in zip(axes, columns.names, columns.series(), strict=True):
        pooled = np.sort(chains, axis=None)
        ranks = (pooled.searchsorted(chains, "left") + pooled.searchsorted(chains, "right")) / 2
        counts = np.array([np.histogram(each, edges)[0] for each in ranks])
        heights = counts / (1.1 * counts.max())
        for k, own in enumerate(heights):
            ax.stairs(k + own, edges, baseline=k, fill=True, color=f"C{k}", alpha=0.7)
            # Level, unless there are ties.
            ax.stairs(k + heights.mean(axis=0), edges, baseline=None, color="0.2", linewidth=0.7)
        shown = np.arange(record.chains)[canvas.spaced(record.chains, 8)]
        ax.set_yticks(shown + heights.mean() / 2, map(str, shown))
        ax.set(xlabel="rank among all draws", ylabel="chain", xlim=edges[[0, -1]])
        canvas.set_title(ax, name)
    canvas.add_note(axes, note, given)
    return canvas.unwrapped(axes)


def pairs(record: FitRecord, variables: Names, given: object) -> Panels:
    """Densities on the diagonal and draws below it, with any divergences in red."""
    columns, note = slowest(record, variables, _MOST_PANELS)
    count, rows = len(columns), columns.series().reshape(len(columns), -1)
    axes = canvas.panels(given, (count, count), (1.2 + 1.7 * count, 1.2 + 1.7 * count))
    diverged = np.flatnonzero(record.stats_by_draw().get("diverging", []))
    shown = rows[:, canvas.spaced(rows.shape[1])]
    for (i, j), panel in np.ndenumerate(axes):
        if j > i:
            panel.set_axis_off()
            continue
        if i == j:
            canvas.distribution(panel, rows[[i]], rows[i])
        else:
            panel.plot(*shown[[j, i]], color=MODEL, **canvas.point_style(shown.shape[1]))
            panel.plot(*rows[[j, i]][:, diverged], ".", markersize=3, color=FAULT)
        if i < count - 1:
            panel.sharex(axes[-1, j])
        panel.tick_params(labelbottom=i == count - 1, labelleft=j == 0, labelsize="small")
    for name, bottom, left in zip(columns.names, axes[-1], axes[:, 0], strict=True):
        bottom.set_xlabel(label(name, 20))
        left.set_ylabel(label(name, 20))
    canvas.add_note(axes, note, given)
    return axes


def cumulative(record: FitRecord, variables: Names, given: object, *, prob: float = PROB) -> Panels:
    """Each chain's mean and interval, from its first so many draws. They should come together."""
    record.require_markov("the plot 'cumulative'")
    if record.length < 4:
        raise ValueError("the plot 'cumulative' needs at least 4 draws per chain")
    columns, note = slowest(record, variables)
    axes = canvas.panel_grid(given, len(columns))
    steps = min(_CUMULATIVE_STEPS, record.length // 2)
    for ax, name, chains in zip(axes, columns.names, columns.series(), strict=True):
        with np.errstate(invalid="ignore"):
            table = classic.cumulative(chains, batches=steps, quantiles=canvas.tails(prob))
        mean, _, lower, upper, draws = (x.reshape(len(chains), -1) for x in table.values())
        for k in range(len(chains)):
            ax.plot(draws[k], mean[k], color=f"C{k}", linewidth=1.2)
            for end in (lower, upper):
                ax.plot(draws[k], end[k], "--", color=f"C{k}", linewidth=0.8)
        canvas.set_title(ax, name)
        ax.set_xlabel("draws so far")
    canvas.set_labels(axes[0], y=f"mean and {interval_name(prob)}")
    canvas.add_note(axes, note, given)
    return canvas.unwrapped(axes)


def hellinger(record: FitRecord, variables: Names, given: object, *, batches: int = 10) -> Panels:
    """The distance between consecutive batches of draws, in the chain where it is greatest."""
    record.require_markov("the plot 'hellinger'")
    validate.integer("batches", batches, minimum=2)
    columns, note = slowest(record, variables, _MOST_STRIPS)
    table = classic.batch_distances(columns.series().reshape(-1, record.length), batches=batches)
    del table["burn_in"]
    distances = np.reshape([*table.values()], (batches - 1, len(columns), -1)).max(axis=2).T
    names = [label(name, 36) for name in columns.names]
    height = 0.06 + 0.17 * max(map(line_count, names))
    size = 5.5 + widest(names) / canvas.COLUMNS_PER_INCH, max(1.2 + height * len(names), 2.4)
    ax = canvas.one_panel(given, size)
    edges = record.length * (np.arange(batches) + 0.5) / batches
    cells = ax.pcolormesh(
        edges, np.arange(len(names) + 1) - 0.5, distances, cmap="magma_r", vmin=0, vmax=1
    )
    row, column = np.nonzero(distances > _FAR_APART)
    ax.plot(record.length * (column + 1) / batches, row, "x", color="white")
    bar = ax.figure.colorbar(cells, ax=ax, label="Hellinger distance")
    bar.ax.axhline(_FAR_APART, color=GUIDE)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="draw at which two batches meet", ylim=(len(names) - 0.5, -0.5))
    canvas.add_note(ax, note, given)
    return ax
