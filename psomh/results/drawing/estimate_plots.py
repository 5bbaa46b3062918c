"""Pictures of a table of estimates: curves with bands, or points with intervals."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import COLUMNS_PER_INCH, GUIDE, MODEL, Panels
from psomh.results.drawing.labels import interval_name, label, legend_entry, line_count, widest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_COLOURS, _MOST_PANELS, _MOST_LINES = 10, 36, 80
"""matplotlib has ten colours. The others are as many as one figure can show."""
_DODGE = 0.5
"""The share of the gap between two levels over which the series at one level are spread."""


@dataclass(frozen=True)
class KeyedEstimates:
    """What says which quantity each line of a table is, and its lower end, middle and upper end."""

    keys: dict[str, NDArray[Any]]
    ends: Floats
    quantity: str
    prob: float

    def distinct(self, name: str) -> list[Any]:
        return list(dict.fromkeys(self.keys[name].tolist()))

    def varying(self) -> list[str]:
        return [name for name in self.keys if len(self.distinct(name)) > 1]

    def numeric(self, name: str) -> bool:
        return self.keys[name].dtype.kind in "iuf"

    def split(self, names: Sequence[str], lines: Ints) -> Iterator[tuple[dict[str, Any], Ints]]:
        """Each combination of those keys among `lines`, with its own lines."""
        found: dict[tuple[Any, ...], list[int]] = {}
        for line in lines:
            found.setdefault(tuple(self.keys[name][line] for name in names), []).append(line)
        for values, own in found.items():
            yield dict(zip(names, values, strict=True)), np.array(own)


class Series(NamedTuple):
    """One curve or row of points as it was drawn, so that its data can be added."""

    ax: "Axes"
    keys: dict[str, Any]
    color: str
    shift: float
    """From the place of each level."""
    curve: tuple[NDArray[Any], Floats]


def value_text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) and value % 1 else _whole(value)


def _whole(value: object) -> str:
    return f"{value:.0f}" if isinstance(value, float) else str(value)


def _named(keys: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value_text(value)}" for name, value in keys.items())


def curves(
    table: KeyedEstimates, x: str, joined: bool, given: object
) -> tuple[NDArray[np.object_], list[Series]]:
    """Against the key `x`, with a colour for each value of the last key and a panel for the rest.

    They are `joined` into curves with bands, or else stand at the places 0, 1, ... of its levels.
    """
    others = [name for name in table.varying() if name != x]
    coloured = [name for name in others[-1:] if len(table.distinct(name)) <= _MOST_COLOURS]
    hues = table.distinct(coloured[0]) if coloured else [None]
    apart = [name for name in others if name not in coloured]
    facets = list(table.split(apart, np.arange(table.ends.shape[1])))
    if len(facets) > _MOST_PANELS:
        raise ValueError(
            f"this would take {len(facets):,} panels, one for each {' and '.join(apart)}: choose "
            "fewer values with at=, or fewer subgroups"
        )
    many = len(facets) > 6
    size = (2, 1.7) if many else (3.4, 3) if len(facets) > 1 else canvas.PANEL_SIZE
    axes, drawn = canvas.panel_grid(given, len(facets), size, 6 if many else 3), []
    levels = table.distinct(x)
    for ax, (facet, lines) in zip(axes, facets, strict=True):
        for own, rows in table.split(coloured, lines):
            k = hues.index(own[coloured[0]]) if coloured else 0
            shift = 0 if joined else _DODGE * ((k + 0.5) / len(hues) - 0.5)
            text = legend_entry(value_text(hues[k])) if coloured else None
            if joined:
                rows = rows[np.argsort(table.keys[x][rows], kind="stable")]
                band(ax, table.keys[x][rows], table.ends[:, rows], f"C{k}", text)
            else:
                places = np.array([levels.index(each) for each in table.keys[x][rows]]) + shift
                lower, middle, upper = table.ends[:, rows]
                ax.vlines(places, lower, upper, f"C{k}", linewidth=2, zorder=3)
                ax.plot(places, middle, "o", color=f"C{k}", mec="white", ms=7, label=text, zorder=4)
            curve = table.keys[x][rows], table.ends[1, rows]
            drawn.append(Series(ax, facet | own, f"C{k}", shift, curve))
        if not joined:
            canvas.set_categories(ax, [value_text(each) for each in levels])
        if facet:
            canvas.set_title(ax, _named(facet))
    if given is None and (lowest := axes[-1].get_xticklabels()[:1]) and lowest[0].get_rotation():
        longest = widest(text.get_text() for text in axes[-1].get_xticklabels())
        figure = axes[0].figure
        figure.set_figheight(figure.get_figheight() + 0.7 * longest / COLUMNS_PER_INCH)
    canvas.share_scales(axes, given, x, table.quantity)
    if coloured:
        canvas.side_legend(axes, given, coloured[0])
    return axes, drawn


def band(
    ax: "Axes", x: NDArray[Any], ends: Floats, color: str = MODEL, text: str | None = None
) -> None:
    """A curve between its lower and upper ends."""
    ax.plot(x, ends[1], color=color, linewidth=1.8, label=text, zorder=3)
    ax.fill_between(x, ends[0], ends[2], color=color, alpha=0.2, linewidth=0, zorder=2.5)


def _forest(table: KeyedEstimates, reference: float | None, given: object) -> "Axes":
    """A line for each estimate."""
    if (count := table.ends.shape[1]) > _MOST_LINES:
        raise ValueError(f"the table has {count:,} rows, too many to label: plot a part of it")
    first, *others = [*table.keys] or [""]
    others = [name for name in others if name in table.varying()]
    names = [
        ", ".join([value_text(table.keys[first][k]), _named({n: table.keys[n][k] for n in others})])
        for k in range(count * bool(first))
    ]
    texts = [label(name.removesuffix(", "), 42) for name in names or ["all rows"] * count]
    step = 0.13 + 0.17 * max(map(line_count, texts))
    size = 4.3 + widest(texts) / COLUMNS_PER_INCH, 1.5 + step * count
    ax, (lower, middle, upper) = canvas.one_panel(given, size), table.ends
    ax.hlines(range(count), lower, upper, MODEL, linewidth=2)
    ax.plot(middle, range(count), "o", color=MODEL, mec="white", markersize=7)
    if reference is not None:
        ax.axvline(reference, color=GUIDE, linewidth=0.7, zorder=0.5)
    ax.set_yticks(range(count), texts)
    ax.set_ylim(count - 0.4, -0.6)
    ax.set_xlabel(label(table.quantity, 48))
    canvas.set_labels(ax, y=first)
    return ax


def _read(table: "DataFrame") -> KeyedEstimates:
    """The outermost quantiles of a table are its interval."""
    levels = {float(name[1:]): name for name in table if re.fullmatch(r"q[\d.]+", str(name))}
    if "mean" not in table or len(levels) < 2 or not len(table):
        raise ValueError(
            "a table to plot needs rows, and two quantiles for its intervals: leave out per_draw, "
            "or give quantiles=[0.025, 0.5, 0.975]"
        )
    columns = [levels[min(levels)], levels.get(50, "mean"), levels[max(levels)]]
    keys = {name: table[name].to_numpy() for name in table.columns[: [*table].index("mean")]}
    if table.index.name:
        keys = {table.index.name: table.index.to_numpy(), **keys}
    if table.attrs.get("reference") is not None and "versus" in [*keys][1:2]:
        name, pairs = next(iter(keys)), keys.pop("versus")
        texts = (
            f"{value_text(a)} vs {value_text(b)}" for a, b in zip(keys[name], pairs, strict=True)
        )
        keys[name] = np.array([*texts], object)
    prob = round(max(levels) - min(levels), 6) / 100
    return KeyedEstimates(
        keys, table[columns].to_numpy().T, table.attrs.get("quantity", "value"), prob
    )


def estimates(table: "DataFrame", given: object) -> Panels:
    """A table from `effects`, `contrast` or `slope`: against a number if one varies."""
    read, reference = _read(table), table.attrs.get("reference")
    numbers = [name for name in read.keys if read.numeric(name) and len(read.distinct(name)) > 2]
    ratio = reference == 1 and (read.ends > 0).all()
    if numbers:
        x = max(numbers, key=lambda name: len(read.distinct(name)))
        axes = curves(read, x, True, given)[0]
        for ax in axes if reference is not None else ():
            ax.axhline(reference, color=GUIDE, linewidth=0.7, zorder=0.5)
            if ratio:
                canvas.log_scale(ax, "y")
        if reference is not None and (fixed := [*read.keys][0]) not in read.varying():
            canvas.add_note(axes, f"{fixed}: {value_text(read.keys[fixed][0])}", given)
    else:
        axes = np.array([_forest(read, reference, given)], object)
        if ratio:
            canvas.log_scale(axes[0], "x")
    caption = f"{table.attrs['description']} Shown with {interval_name(read.prob)}s."
    canvas.add_caption(axes, caption, given)
    return canvas.unwrapped(axes)
