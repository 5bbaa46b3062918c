"""Estimates with their intervals, one to a line: the caterpillar plot, and sorted group effects."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from psomh._typing import Floats, Ints
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import COLUMNS_PER_INCH, MODEL, PROB, Panels
from psomh.results.drawing.labels import interval_name, label, line_count, widest
from psomh.results.fit_record import FitRecord
from psomh.results.plots.chain_plots import chosen_columns
from psomh.results.plots.smooth_plots import curved_terms
from psomh.results.quantities import Names, Quantities, VariableSlice
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS, _LABEL_ROOM = 60, 42
"""More lines than the first are too many to label, and a longer label is wrapped."""
_LARGEST_SHOWN = 25
"""Of a variable with too many elements, such as a horseshoe's coefficients."""
_LEAST_SHARE = 0.04
"""An interval shorter than this share of its axis looks like a dot, so it gets another axis."""
_MOST_AXES = 12
"""With more than this many kinds of variable, only their scales keep them apart."""
_LINE_INCHES, _AXIS_LINES, _CROWD_LINES = 0.19, 1.9, 16
"""The height of a line of labels; and in such lines, of an axis's numbers and of a sorted crowd."""
_MOST_GROUP_PANELS = 6


class _Strip(NamedTuple):
    """Estimates that share an axis."""

    names: list[str]
    ends: Floats
    """The two outer ends, the two inner ends and the median, shaped (5, estimate)."""

    @property
    def crowded(self) -> bool:
        return len(self.names) > _MOST_LABELS

    def take(self, which: Ints | list[int]) -> "_Strip":
        return _Strip([self.names[k] for k in which], self.ends[:, which])

    def descending(self) -> Ints:
        return np.argsort(-self.ends[4], kind="stable")

    def layout(self) -> tuple[list[str], Floats, float]:
        """The labels, each estimate's place in lines from the top, and the whole height."""
        if self.crowded:
            return [], np.linspace(0.5, _CROWD_LINES - 0.5, len(self.names)), _CROWD_LINES
        texts = [label(name, _LABEL_ROOM) for name in self.names]
        heights = np.array([line_count(text) + 0.15 for text in texts])
        return texts, np.cumsum(heights) - heights / 2 + 0.2, heights.sum() + 0.4


def _quantiles(record: FitRecord, columns: Quantities, prob: float, inner: float | None) -> Floats:
    """As `_Strip.ends`. Without an inner interval, its ends are the median."""
    if inner is not None:
        validate.number("inner", inner, 0, 1)
    levels = [*canvas.tails(prob), *canvas.tails(inner or 0), 0.5]
    parts = columns.map(lambda s: np.quantile(s, levels, axis=(1, 2)), record.threads)
    return np.concatenate(parts, axis=1)


def _axis_name(prob: float, inner: float | None) -> str:
    if inner is None:
        return f"median and {interval_name(prob)}"
    return f"median, with {100 * inner:g}% and {interval_name(prob)}s"


def _draw(ax: "Axes", strip: _Strip) -> None:
    """A crowd, which must be sorted, has only its extremes named."""
    (lower, upper, left, right, median), (_, places, height) = strip.ends, strip.layout()
    thin = min(1.0, 2 * _MOST_LABELS / len(places))
    if strip.crowded:
        ax.hlines(places, lower, upper, MODEL, linewidth=max(thin, 0.3), alpha=0.45)
        ax.hlines(places, left, right, MODEL, linewidth=max(thin, 0.3))
    else:
        ax.hlines(places, lower, upper, MODEL, linewidth=1.1)
        ax.hlines(places, left, right, MODEL, linewidth=3)
    ax.plot(median, places, "o", color="black", markersize=1.2 if strip.crowded else 3.5)
    if strip.crowded:
        for word, names, x, y, side, end in (
            ("highest", strip.names[:3], 0.01, 1, "left", "top"),
            ("lowest", strip.names[-3:], 1, 0.02, "right", "bottom"),
        ):
            text = "\n".join([f"{word}:", *(label(name, 24) for name in names)])
            ax.text(x, y, text, ha=side, va=end, transform=ax.transAxes, fontsize="x-small")
    finite = strip.ends[np.isfinite(strip.ends)]
    # Zero is what an estimate is read against, so it is shown unless it is far away.
    if len(finite) and np.abs(finite).min() < 3 * np.ptp(finite):
        canvas.guide_at_zero(ax, vertical=True)
    ax.set_ylim(height, 0)


def _by_scale(ends: Floats, members: Sequence[int]) -> list[list[int]]:
    """Each estimate joins the first set on whose axis it, and all the others, stay legible."""
    sets: list[list[int]] = []
    for k in members:
        for own in sets:
            lower, upper = ends[:2, [*own, k]]
            widths = (upper - lower)[upper > lower]
            if not widths.min(initial=np.inf) < _LEAST_SHARE * (upper.max() - lower.min()):
                own.append(k)
                break
        else:
            sets.append([k])
    return sets


def _strips(columns: Quantities, ends: Floats, by_default: bool) -> tuple[list[_Strip], str]:
    """Variables are kept apart, except sds and correlations among themselves. So are scales."""
    whole, strips, notes = _Strip(columns.names, ends), [], []
    kinds = [re.sub(r"^(sd|corr)_.*", r"\1", part.name) for part in columns.parts]
    words = np.repeat(kinds, columns.sizes)
    minor = np.repeat([part.variable.minor for part in columns.parts], columns.sizes)
    if len(set(words)) > _MOST_AXES:
        words[:] = ""
    for word in dict.fromkeys(words.tolist()):
        own = whole.take(members := np.flatnonzero(words == word))
        if own.crowded and by_default and not minor[members].any():
            lower, upper, *_, median = own.ends
            with np.errstate(all="ignore"):
                clearest = np.argsort(-np.abs(median) / (upper - lower))[:_LARGEST_SHOWN]
            notes.append(f"Of {len(members):,} in {word}, the {_LARGEST_SHOWN} clearest of zero")
            # They share an axis, on which those that were shrunk to nothing look it.
            own = own.take(clearest)
            intercept = np.array([name.endswith("[Intercept]") for name in own.names])
            parts = (own.take(np.flatnonzero(each)) for each in (intercept, ~intercept))
            strips += [each.take(each.descending()) for each in parts if each.names]
        elif own.crowded:
            strips.append(own.take(own.descending()))
        elif minor[members].all() and len({part.name for part in columns.parts}) == 1:
            strips.append(own)
        else:
            strips += map(own.take, _by_scale(own.ends, range(len(own.names))))
    return strips, ". ".join(notes)


def caterpillar(
    record: FitRecord, variables: Names, given: object, *, prob: float = PROB,
    inner: float | None = 0.5,
) -> Panels:  # fmt: skip
    """Medians and intervals. Each scale has an inset of its own in the one panel."""
    columns = chosen_columns(record, variables)
    strips, note = _strips(columns, _quantiles(record, columns, prob, inner), variables is None)
    texts, places, heights = zip(*(strip.layout() for strip in strips), strict=True)
    tops = np.cumsum([0, *(height + _AXIS_LINES for height in heights)])
    total, labels = tops[-1] - _AXIS_LINES, [text for own in texts for text in own]
    size = 4.3 + widest(labels) / COLUMNS_PER_INCH, 0.8 + 0.3 * bool(note) + _LINE_INCHES * total
    lowest = ax = canvas.one_panel(given, size)
    for strip, top, height in zip(strips, tops, heights, strict=False):
        if len(strips) > 1:
            lowest = ax.inset_axes((0, 1 - (top + height) / total, 1, height / total))
            lowest.spines[["top", "right", "left"]].set_visible(False)
            lowest.set(yticks=[], facecolor="0.965")
            lowest.tick_params(labelsize="small", length=2.5, pad=2)
        _draw(lowest, strip)
        if strip.crowded:
            lowest.set_ylabel(f"{len(strip.names):,} parameters, sorted")
    ticks = [top + own[: len(names)] for top, own, names in zip(tops, places, texts, strict=False)]
    ax.set_yticks(np.concatenate(ticks), labels)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(total, 0)
    if len(strips) > 1:
        ax.set(xticks=[], frame_on=False)
    lowest.set_xlabel(_axis_name(prob, inner))
    canvas.add_note(ax, note, given)
    return ax


def group_terms(record: FitRecord) -> dict[str, VariableSlice]:
    """The stored effects whose levels are groups or areas, by the name of their term."""
    curved = {term.variable for term in curved_terms(record).values()}
    return {
        part.name.removeprefix("effect_"): part
        for part in record.quantities.parts
        if part.name.startswith("effect_") and part.name not in curved
        if part.variable.minor and next(iter(part.variable.axes), "").endswith("_level")
    }


def groups(
    record: FitRecord, variables: Names, given: object, *, prob: float = PROB,
    inner: float | None = None,
) -> Panels:  # fmt: skip
    """A panel for each column of each term. A term's levels are sorted by its first column."""
    if not (terms := group_terms(record)):
        raise NotApplicableError("this fit has no draws of group effects to plot")
    wanted = [variables] if isinstance(variables, str) else variables or terms
    titled: list[tuple[str, _Strip, bool]] = []
    for each in wanted:
        name = each if each in terms else str(each).removeprefix("effect_")
        part = terms[validate.choice("each of variables", name, terms)]
        levels, *columns = map(list, part.variable.axes.values())
        ends = _quantiles(record, Quantities([part]), prob, inner).reshape(5, len(levels), -1)
        first = _Strip(levels, ends[..., 0])
        for j in range(ends.shape[2]):
            strip = _Strip(levels, ends[..., j])
            strip = strip.take((strip if strip.crowded else first).descending())
            titled.append((f"{name}: {columns[0][j]}" if columns else name, strip, j == 0))
    shown = titled[: _MOST_GROUP_PANELS if variables is None else None]
    layouts = [strip.layout() for _, strip, _ in shown]
    width = 2.8 + max(widest(texts) for texts, _, _ in layouts) / COLUMNS_PER_INCH
    height = 0.8 + 0.85 * _LINE_INCHES * max(height for *_, height in layouts)
    axes = canvas.panel_grid(given, len(shown), (width, max(height, 2)), across=4)
    for ax, (title, strip, leads), (texts, places, _) in zip(axes, shown, layouts, strict=True):
        _draw(ax, strip)
        beside = not leads and given is None and ax.get_subplotspec().colspan.start > 0
        ax.set_yticks(places[: len(texts)], texts, fontsize="small")
        ax.tick_params(axis="y", length=0, labelleft=not beside)
        ax.grid(axis="y", color="0.93", linewidth=0.6)
        ax.set_axisbelow(True)
        canvas.set_title(ax, title)
        levels_name = f"{len(strip.names):,} levels, sorted" if strip.crowded else None
        canvas.set_labels(ax, _axis_name(prob, inner), levels_name)
    canvas.add_note(
        axes, f"The first {len(shown)} of {len(titled)}" * (len(shown) < len(titled)), given
    )
    return canvas.unwrapped(axes)
