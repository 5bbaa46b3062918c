"""Pictures of how a method worked: its weights, its kernels, its swarm."""

import numpy as np

from psomh._typing import Values
from psomh.numerics.importance_weights import importance_ess, pareto_k
from psomh.results.fit_record import FitRecord
from psomh.results.plots.canvas import Panels, one_panel, panels
from psomh.runtime.errors import NotApplicableError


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
    axes, runs = panels(given, (2,), (10, 3.8)), np.asarray(history["chain"])
    for panel, quantity in zip(axes, ("share", "scale"), strict=True):
        for index, name in enumerate(names):
            for run in np.unique(runs):
                line = np.asarray(history[f"{quantity}_{name}"])[runs == run]
                text = name if run == runs[0] else None
                panel.plot(line, color=f"C{index}", linewidth=1, label=text)
        panel.set(xlabel="step", ylabel=quantity)
        panel.locator_params(axis="x", integer=True)
    axes[0].set_ylim(-0.02, 1.02)
    axes[0].legend()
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
        progress.semilogy(spent, np.where(gap > 0, gap, np.nan), drawstyle="steps-post")
    else:
        progress.plot(spent, gap)
    progress.set_title(f"Gap to the final best, {best[-1]:.5g}")
    rate.plot(spent, history["rate"], linewidth=0.7)
    rate.set(title="Share of particles that improved", ylim=(-0.02, 1.02))
    tuning.plot(spent, history["tuning"])
    tuning.set_title("Inertia or scale")
    known = history["tuning"][np.isfinite(history["tuning"])]
    if len(known) and 0 < 100 * known.min() < known.max():
        tuning.set_yscale("log")
    for panel in axes:
        panel.set_xlabel("evaluations")
        panel.update_datalim([(spent[0], 1), (spent[-1], 1)], updatey=False)
        panel.autoscale(axis="x")
    return axes
