"""What all plots share: the check of their options, axes to draw on, colours and densities."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.results.drawing.labels import find_fonts, label, line_count, widest
from psomh.results.kernel_density import density, grid_for
from psomh.runtime import validate
from psomh.runtime.extras import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panels: TypeAlias = "Axes | NDArray[np.object_]"
"""One set of axes, or an array of them."""
Plot: TypeAlias = Callable[..., Panels]
"""Takes its subject, then `variables` if it has any, then the user's axes or None. Its
keyword-only arguments are the user's options."""

PROB = 0.95
"""The probability of an interval or a band, unless the user gives another."""
MODEL, DATA, FAULT, GUIDE = "C0", "black", "C3", "0.6"
"""The colours of what the model says, of the data, of what is amiss, and of reference lines."""
PANEL_SIZE = (6.0, 3.8)
"""Inches: the width of a page's text, in which matplotlib's type is of the page's own size."""
COLUMNS_PER_INCH = 12
"""Of text in the default size."""
_MOST_POINTS, _MOST_BARS = 2000, 60
"""More markers than this only overprint, and more bars read better as a curve."""
_MARGIN = 0.15
"""The share of a sample's width by which its curve goes on at each end."""


def _check_arguments(kind: str, plot: Plot, variables: object, options: Mapping[str, Any]) -> None:
    """Refuse what the plot does not take."""
    takes = inspect.getfullargspec(plot)
    if variables is not None and "variables" not in takes.args:
        raise ValueError(f"variables does not apply to the plot {kind!r}")
    for name in () if takes.varkw else sorted(options.keys() - takes.kwonlyargs):
        hint, known = validate.suggestion(name, takes.kwonlyargs), ", ".join(takes.kwonlyargs)
        raise TypeError(
            f"the plot {kind!r} has no option {name!r}.{hint} Its options are: {known or 'none'}."
        )
    if "prob" in options:
        validate.number("prob", options["prob"], 0, 1)


def drawn(
    kind: str, plot: Plot, subject: object, variables: object, given: object,
    options: Mapping[str, Any],
) -> Panels:  # fmt: skip
    """Every plot is made through here."""
    _check_arguments(kind, plot, variables, options)
    chosen = [variables] * ("variables" in inspect.getfullargspec(plot).args)
    axes = plot(subject, *chosen, given, **options)
    every = list(np.asarray(axes).flat)
    for part in every if given is not None else [every[0].figure]:
        find_fonts(part)
    return axes


def panels(given: object, shape: tuple[int, ...], size: tuple[float, float]) -> NDArray[np.object_]:
    """The user's axes, checked against `shape`, or those of a new figure of `size` inches."""
    count = int(np.prod(shape))
    if given is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        rows, columns = (1, 1, *shape)[-2:]
        given = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
        for ax in np.ravel(given):
            ax.spines[["top", "right"]].set_visible(False)
    axes = np.asarray(given, dtype=object)
    if not all(hasattr(each, "set_xlabel") for each in axes.flat):
        raise TypeError(f"ax must be matplotlib axes, not {given!r}")
    if axes.size != count:
        wanted = " x ".join(map(str, shape)) or "1"
        raise ValueError(f"ax must hold {wanted} axes for this plot, not {axes.size}")
    return axes.reshape(shape)


def one_panel(given: object, size: tuple[float, float] = PANEL_SIZE) -> "Axes":
    return panels(given, (), size).item()


def panel_grid(
    given: object, count: int, size: tuple[float, float] = (3.4, 2.5), across: int = 3
) -> NDArray[np.object_]:
    """A flat array of `count` axes. New ones are each of `size`, in rows that are about even."""
    if given is not None or count == 1:
        return panels(given, (count,), (max(size[0], 5), max(size[1], 3.4)))
    rows = -(-count // across)
    columns = -(-count // rows)
    axes = panels(None, (rows, columns), (columns * size[0], rows * size[1] + 0.3)).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def unwrapped(axes: NDArray[np.object_]) -> Panels:
    """A lone panel is returned as itself."""
    return axes.item() if axes.size == 1 else axes


def columns_in(ax: "Axes", vertical: bool = False) -> int:
    """About how many letters fit along a panel."""
    inches = ax.bbox.size[int(vertical)] / ax.figure.dpi
    return max(int(COLUMNS_PER_INCH * inches), 14)


def set_title(ax: "Axes", text: object) -> None:
    ax.set_title(label(text, columns_in(ax) * 6 // 5), fontsize="medium")


def set_labels(ax: "Axes", x: object = None, y: object = None) -> None:
    """Name the axes, with text that may come from the data."""
    if x is not None:
        ax.set_xlabel(label(x, columns_in(ax)))
    if y is not None:
        ax.set_ylabel(label(y, columns_in(ax, vertical=True)))


def set_categories(ax: "Axes", names: Sequence[object]) -> None:
    """Label the places 0, 1, ... of the x axis. Labels that cannot stand side by side lean."""
    places = np.arange(len(names))[spaced(len(names), columns_in(ax) // 2)]
    room = columns_in(ax) // len(places)
    texts = [label(names[k], max(room, 12)) for k in places]
    if widest(texts) <= room and not any("…" in text for text in texts):
        ax.set_xticks(places, texts)
    else:
        texts = [label(names[k], 30) for k in places]
        ax.set_xticks(places, texts, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.6, len(names) - 0.4)


def add_legend(ax: "Axes", **options: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": "small", "title_fontsize": "small"} | options)


def shared_legend(axes: NDArray[np.object_], given: object) -> None:
    """One legend for panels that are alike: under them all, unless the figure is the user's."""
    handles, names = axes[0].get_legend_handles_labels()
    if given is None and handles:
        place = "outside lower center"
        axes[0].figure.legend(handles, names, loc=place, ncols=4, frameon=False, fontsize="small")
    elif handles:
        add_legend(axes[0])


def side_legend(axes: NDArray[np.object_], given: object, title: str) -> None:
    """A legend of series, which stays clear of the data unless the figure is the user's."""
    entries: dict[str, object] = {}
    for ax in axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    options: dict[str, Any] = {"handles": [*entries.values()], "labels": [*entries]}
    options["title"] = label(title, 28)
    if given is None:
        options |= {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
        figure = axes[0].figure
        figure.legend(loc="outside right upper", **options)
        extra = widest([*entries, options["title"]]) / COLUMNS_PER_INCH
        figure.set_figwidth(figure.get_figwidth() + extra)
    else:
        add_legend(axes[0], frameon=True, edgecolor="none", **options)


def add_note(axes: Panels, note: str, given: object) -> None:
    """Head the figure, unless it is the user's."""
    if note and given is None:
        figure = np.asarray(axes).flat[0].figure
        text = label(note, int(COLUMNS_PER_INCH * figure.get_figwidth()))
        figure.suptitle(text, fontsize="medium", color="0.35")


def add_caption(axes: NDArray[np.object_], text: str, given: object) -> None:
    """Say in small print what was drawn, unless the figure is the user's."""
    if text and given is None:
        figure = axes[0].figure
        text = label(text, int(1.2 * COLUMNS_PER_INCH * figure.get_figwidth()), most=8)
        figure.supxlabel(text, x=0.01, ha="left", fontsize="small", color="0.35")
        figure.set_figheight(figure.get_figheight() + 0.15 * line_count(text))


def share_scales(axes: NDArray[np.object_], given: object, x: str, y: str) -> None:
    """Name the axes of panels that are alike. In a new figure they share scales and names."""
    if given is not None or len(axes) == 1:
        for ax in axes:
            set_labels(ax, x, y)
        return
    across = axes[0].get_gridspec().ncols
    for k, ax in enumerate(axes):
        if k:
            ax.sharex(axes[0]), ax.sharey(axes[0])
        lowest = k + across >= len(axes)
        ax.tick_params(labelbottom=lowest, labelleft=k % across == 0)
        set_labels(ax, x if lowest else None)
    axes[0].autoscale(enable=None)
    figure = axes[0].figure
    text = label(y, int(0.8 * COLUMNS_PER_INCH * figure.get_figheight()))
    figure.supylabel(text, fontsize="medium", multialignment="center")


def log_scale(ax: "Axes", which: str) -> None:
    """For ratios, with plain numbers on the axis."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    if high < 3 * low:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def date_axis(ax: "Axes") -> None:
    """For an x axis of dates, or of days since 1970."""
    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def rug(ax: "Axes", x: NDArray[Any]) -> None:
    """Mark where the data are, along the foot of a panel."""
    x = np.unique(x)
    ax.vlines(
        x[spaced(len(x))], 0, 0.025, "0.2", linewidth=0.6, alpha=0.5,
        transform=ax.get_xaxis_transform(),
    )  # fmt: skip


def guide_at_zero(ax: "Axes", vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color=GUIDE, linewidth=0.7, zorder=0.5)


def tails(prob: float) -> list[float]:
    """The levels of the ends of a central interval."""
    return [(1 - prob) / 2, (1 + prob) / 2]


def spaced(count: int, most: int = _MOST_POINTS) -> slice:
    """At most `most` of `count` items, evenly spaced."""
    return slice(None, None, max(-(-count // most), 1))


def point_style(count: int) -> dict[str, Any]:
    """For a scatter of `count` points: the more there are, the smaller and fainter."""
    shrink = min(1.0, (100 / max(count, 1)) ** 0.3)
    return {
        "linestyle": "", "marker": "o", "markersize": 1 + 3 * shrink, "alpha": 0.55 * shrink,
        "markeredgewidth": 0,
    }  # fmt: skip


def curve_grid(sample: Floats) -> Floats:
    """Points for a density's curve. They reach far enough for it to fall, unless it is bounded."""
    grid = grid_for(sample)
    margin, (low, high) = _MARGIN * (grid[-1] - grid[0]), grid[[0, -1]]
    low, high = (
        min(low, max(low - margin, sample.min())),
        max(high, min(high + margin, sample.max())),
    )
    return np.linspace(low, high, len(grid))


def distribution(ax: "Axes", samples: Iterable[Floats], pooled: Floats, **style: Any) -> None:
    """A density for each sample, or its frequencies if `pooled` holds a few whole numbers."""
    pooled = pooled[np.isfinite(pooled)]
    if not len(pooled):
        return
    grid = curve_grid(pooled)
    discrete = grid[-1] - grid[0] <= _MOST_BARS and (pooled == np.round(pooled)).all()
    edges = np.arange(np.floor(grid[0]), np.ceil(grid[-1]) + 2) - 0.5 if discrete else grid
    for index, sample in enumerate(samples):
        options = {"color": f"C{index}", **style}
        if not len(sample := sample[~np.isnan(sample)]):
            continue
        if discrete:
            ax.stairs(np.histogram(sample, edges)[0] / len(sample), edges, **options)
        else:
            ax.plot(grid, density(sample, grid), **options)
        style.pop("label", None)
    ax.locator_params(axis="x", integer=discrete, nbins=5)
    without_heights(ax)


def without_heights(ax: "Axes") -> None:
    """For densities, whose heights mean little."""
    ax.set_yticks([])
    ax.update_datalim([(0, 0)], updatex=False)
    ax.spines["left"].set_visible(ax.spines["right"].get_visible())
