"""Pictures of how a method worked: its weights, its tuning, its kernels, its swarm."""

from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Floats, Values
from psomh.numerics.importance_weights import importance_ess, pareto_k
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import Panels, one_panel, panels
from psomh.results.drawing.labels import legend_entry
from psomh.results.fit_record import FitRecord
from psomh.runtime.errors import NotApplicableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 40
"""A line of few points has markers, without which one point, or one between gaps, is invisible."""
_MOST_TUNED = 4
"""Of the quantities that a sampler tunes, of which one in blocks may have many."""


def _course(ax: "Axes", x: Floats, y: Floats, **style: Any) -> None:
    marker = "o" if np.isfinite(y).sum() <= _MOST_MARKERS else ""
    style.setdefault("linewidth", 1)
    ax.plot(x, y, marker=marker, markersize=3.5, **style)


def _by_chain(ax: "Axes", table: Values, x: str, y: str, **style: Any) -> None:
    """A line for each chain of a table that has the column "chain"."""
    chains = np.asarray(table["chain"])
    for chain in np.unique(chains):
        own = chains == chain
        _course(ax, np.asarray(table[x])[own], np.asarray(table[y])[own], **style)
        style.pop("label", None)


def _count_steps(ax: "Axes", history: Values) -> None:
    ax.set(xlabel="step", xlim=(-0.5, np.max(history["step"]) + 0.5))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def weights(record: FitRecord, given: object) -> Panels:
    """The log weights of an independence sampler's proposals. A long right tail makes it stick."""
    logs = np.ravel(record.sample_stats.get("log_weight", []))
    if not len(finite := logs[np.isfinite(logs)]):
        raise NotApplicableError(f"the proposals of {record.method!r} have no weights to plot")
    ax, relative = one_panel(given), finite - np.median(finite)
    # The left tail is harmless, and can be so long that it would hide the right one.
    floor = -max(3 * relative.max(), 1e-6)
    counts, edges = np.histogram(np.maximum(relative, floor), 80)
    ax.stairs(counts, edges, fill=True)
    note = "; the first bar holds all below it" if relative.min() < floor else ""
    ax.set(
        yscale="log",
        xlabel=f"log weight, less the median{note}",
        ylabel="proposals",
        title=f"Pareto k {pareto_k(logs):.2f}, ESS {importance_ess(logs) / len(logs):.0%} of "
        f"{len(logs):,} proposals",
    )
    return ax


def kernels(record: FitRecord, given: object) -> Panels:
    """Each SMC kernel's share of the particles and its scale, with a line for each run."""
    history = record.report.stats.get("history", {})
    if not (names := [key.removeprefix("share_") for key in history if key.startswith("share_")]):
        raise NotApplicableError(f"{record.method!r} has no SMC kernels to plot")
    axes = panels(given, (2,), (9, 3.4))
    for panel, quantity in zip(axes, ("share", "scale"), strict=True):
        for k, name in enumerate(names):
            text = legend_entry(name)
            _by_chain(panel, history, "step", f"{quantity}_{name}", color=f"C{k}", label=text)
        _count_steps(panel, history)
    axes[0].set(ylabel="share of the particles", ylim=(-0.03, 1.03))
    axes[1].set_ylabel("scale")
    canvas.add_legend(axes[0])
    return axes


def adaptation(record: FitRecord, given: object) -> Panels:
    """What warm-up tuned, beside the size of each change, which should dwindle."""
    if "history" in record.report.stats:
        return _tempering(record.report.stats["history"], given)
    table = record.report.stats.get("adaptation", {})
    if not (names := [name for name in table if f"{name} change" in table][:_MOST_TUNED]):
        raise NotApplicableError(
            f"this fit by {record.method!r} has no record of adaptation. It is kept for SMC, and "
            "for samplers that tune a step, a scale or a covariance during warm-up, such as "
            "'nuts' and 'am'."
        )
    axes = panels(given, (len(names), 2), (9, 0.6 + 2.6 * len(names)))
    for (size, change), name in zip(axes, names, strict=True):
        for ax, column in ((size, name), (change, f"{name} change")):
            _by_chain(ax, table, "iteration", column)
            if 0 < 10 * np.nanmin(values := table[column]) < np.nanmax(values):
                ax.set_yscale("log")
            ax.set_xlabel("iteration of warm-up")
        words = name.replace("covariance", "proposal sd").replace("step_size", "step size")
        canvas.set_labels(size, y=words)
        canvas.set_labels(change, y="mean change in its log")
    return axes


def _tempering(history: Values, given: object) -> Panels:
    """How SMC chose its steps, and how its moves fared."""
    by_rows = len(np.unique(history["rows"])) > 1
    names = {"rows": "rows seen"} if by_rows else {"temperature": "temperature"}
    names |= {"acceptance": "acceptance rate", "moves": "moves"}
    axes = panels(given, (3,), (10, 3))
    for ax, (column, words) in zip(axes, names.items(), strict=True):
        _by_chain(ax, history, "step", column)
        _count_steps(ax, history)
        ax.set(ylabel=words, ylim=(0, 1.05 * max(np.nanmax(history[column]), 1)))
    return axes


def swarm(history: Values | None, given: object) -> Panels:
    """The approach to the best value, the share of particles that improve, and the tuning."""
    if history is None or not len(history["best"]):
        raise NotApplicableError("this search ran no swarm, so it has no history to plot")
    progress, rate, tuning = axes = panels(given, (3,), (11, 3.4))
    spent, best = history["evaluations"], history["best"]
    with np.errstate(invalid="ignore"):
        gap = np.abs(best - best[-1])
    if (gap > 0).any():
        _course(progress, spent, np.where(gap > 0, gap, np.nan), drawstyle="steps-post")
        progress.set_yscale("log")
    else:
        _course(progress, spent, gap)
    progress.set_title(f"Gap to the final best, {best[-1]:.5g}")
    _course(rate, spent, history["rate"], linewidth=0.7)
    rate.set(title="Share of particles that improved", ylim=(-0.02, 1.02))
    _course(tuning, spent, history["tuning"])
    tuning.set_title("Inertia or scale")
    known = history["tuning"][np.isfinite(history["tuning"])]
    if len(known) and 0 < 100 * known.min() < known.max():
        tuning.set_yscale("log")
    for panel in axes:
        panel.set_xlabel("evaluations")
        panel.update_datalim([(spent[0], 1), (spent[-1], 1)], updatey=False)
        panel.autoscale(axis="x")
    return axes
