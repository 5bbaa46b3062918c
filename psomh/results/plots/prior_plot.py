"""Each parameter's prior beside its posterior, to show how much the data have taught."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats
from psomh.results.draw_matrix import blocks
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import MODEL, Panels
from psomh.results.fit_record import FitRecord
from psomh.results.kernel_density import density, grid_for
from psomh.results.plots.chain_plots import chosen_columns
from psomh.results.quantities import Names, Quantities
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 12
_PRIOR_DRAWS, _LEAST_DRAWS, _MOST_NUMBERS = 20_000, 1000, 5_000_000
"""The first gives a smooth curve. A large model gets fewer, so that it takes about a second."""
_WIDEST_VIEW = 1.5
"""The axis extends beyond the posterior by at most this many of its widths, so that it keeps its
shape beside a vague prior."""


def prior(record: FitRecord, variables: Names, given: object) -> Panels:
    """Both densities are scaled to one height, since a vague prior's would not show."""
    record.require_no_selection("the plot 'prior'", "Plot 'caterpillar' instead.")
    columns, note = chosen_columns(record, variables), ""
    if len(columns) > _MOST_PANELS:
        note = f"{_MOST_PANELS} of {len(columns):,} parameters"
        columns = columns.first_of_each(_MOST_PANELS)
    before = _prior_draws(record, columns)
    axes = canvas.panel_grid(given, len(columns), (3, 1.9))
    for ax, name, earlier, later in zip(axes, columns.names, before, columns.series(), strict=True):
        earlier, later = earlier[np.isfinite(earlier)], later[np.isfinite(later)]
        if len(earlier) and len(later):
            _compare(ax, earlier, later)
        canvas.set_title(ax, name)
    canvas.shared_legend(axes, given)
    canvas.add_note(axes, note, given)
    return canvas.unwrapped(axes)


def _prior_draws(record: FitRecord, columns: Quantities) -> Floats:
    """Shaped (column, draw). They are made in blocks, so that the other variables are not held."""
    size = sum(int(np.prod(each.shape)) for each in record.definition.variables.values())
    count = int(np.clip(_MOST_NUMBERS // size, _LEAST_DRAWS, _PRIOR_DRAWS))
    rng, kept = Seeds.from_user(0).child("prior").generator(), []
    for block in blocks(0, count, size):
        with np.errstate(all="ignore"):  # a vague prior's draws can overflow
            values = record.definition.sample_prior(length := block.stop - block.start, rng)
        parts = [replace(p, flat=values[p.name].reshape(1, length, -1)) for p in columns.parts]
        kept.append(Quantities(parts).series()[:, 0])
    return np.concatenate(kept, axis=1)


def _compare(ax: "Axes", earlier: Floats, later: Floats) -> None:
    if (earlier == np.round(earlier)).all() and (later == np.round(later)).all():
        both = np.concatenate([earlier, later])
        canvas.distribution(ax, [earlier], both, color="0.4", linestyle="--", label="prior")
        canvas.distribution(ax, [later], both, color=MODEL, label="posterior")
        return
    own = canvas.curve_grid(later)
    heights, reach = density(later, own), _WIDEST_VIEW * (own[-1] - own[0])
    bulk = np.quantile(earlier, [0.01, 0.99])
    view = np.linspace(
        min(own[0], max(bulk[0], own[0] - reach)), max(own[-1], min(bulk[1], own[-1] + reach)), 256
    )
    # The prior's density is found on a grid as wide as itself, where there are draws enough.
    low, high = np.quantile(earlier, [0.1, 0.9])
    low, high = max(min(low, view[0]), earlier.min()), min(max(high, view[-1]), earlier.max())
    grid = np.linspace(low, high, 256) if high > low else grid_for(earlier)
    curve = np.interp(view, grid, whole := density(earlier, grid), left=0, right=0)
    ax.plot(view, curve / whole.max(), "--", color="0.4", linewidth=1.2, label="prior")
    ax.fill_between(own, heights / heights.max(), color=MODEL, alpha=0.25, linewidth=0)
    ax.plot(own, heights / heights.max(), color=MODEL, linewidth=1.2, label="posterior")
    canvas.without_heights(ax)
    ax.set_ylim(0, 1.05)
