"""The calibration plot: how often an outcome happened, against the chance predicted for it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from psomh._core.diagnostics.effective_size import normal_quantile
from psomh._typing import Floats
from psomh.results.drawing import canvas
from psomh.results.drawing.labels import interval_name, label, legend_entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_BINS, _MOST_BINS = 3, 12


def calibration_curves(
    chances: Floats, successes: Floats, trials: Floats, names: Sequence[str] | None,
    response: str, prob: float, given: object,
) -> "Axes":  # fmt: skip
    """A curve for each outcome.

    Args:
        chances: Shaped (draw, row, outcome). Each draw is binned by itself. A mean over draws has
            learnt from the row's own response, and would bend the curve of a correct model.
        successes: Shaped (row, outcome).
        trials: Of each row.
        names: Of the outcomes, or None if there is one.
    """
    ax, z, top = canvas.one_panel(given, (5, 4.8)), normal_quantile((1 + prob) / 2), 0.0
    for k in range(successes.shape[1]):
        chance, share, count = _binned(chances[..., k], successes[:, k], trials)
        # Wilson's interval, which stays between 0 and 1.
        centre = (share + z * z / (2 * count)) / (1 + z * z / count)
        half = z * np.sqrt(share * (1 - share) * count + z * z / 4) / (count + z * z)
        text = names and legend_entry(names[k])
        ax.plot(chance, share, "o-", color=f"C{k}", markersize=4.5, linewidth=0.7, label=text)
        ax.vlines(chance, centre - half, centre + half, color=f"C{k}", linewidth=1.2, alpha=0.7)
        top = max(top, chance.max(), (centre + half).max())
    ax.axline((0, 0), slope=1, color=canvas.GUIDE, linewidth=0.8, zorder=0.5)
    ax.set(xlim=(-0.03 * top, 1.03 * top), ylim=(-0.03 * top, 1.03 * top))
    of_what = "" if names else f" of {response}"
    canvas.set_labels(
        ax, f"predicted probability{of_what}", f"observed share, with {interval_name(prob)}"
    )
    if names:
        canvas.add_legend(ax, title=label(response, 28), loc="upper left")
    return ax


def _binned(chances: Floats, successes: Floats, trials: Floats) -> tuple[Floats, Floats, Floats]:
    """For bins of about equal size: the mean chance, the share of successes, and the trials."""
    size = int(np.clip(round(trials.sum() ** (1 / 3)), _FEWEST_BINS, _MOST_BINS))
    edges = np.quantile(chances, np.arange(1, size) / size)
    bins = np.searchsorted(edges, chances).ravel()
    expected, seen, count = (
        np.bincount(bins, np.broadcast_to(x, chances.shape).ravel())
        for x in (chances * trials, successes, trials)
    )
    used = count > 0
    return expected[used] / count[used], seen[used] / count[used], count[used] / len(chances)
