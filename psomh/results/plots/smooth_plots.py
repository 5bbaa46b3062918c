"""Each smooth, process, walk or series by itself: what it adds to its linear predictor."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.latent.rows import TermRows
from psomh.latent.term import Term
from psomh.models.glmm.mixed_model import MixedModel
from psomh.models.glmm.terms.structured.axis import Axis
from psomh.models.glmm.terms.structured.monotonic import MonotonicTerm
from psomh.models.glmm.terms.structured.processes import ExactProcessTerm, ProcessTerm
from psomh.models.glmm.terms.structured.series import SeriesTerm
from psomh.models.glmm.terms.structured.smooths import SmoothTerm
from psomh.results.draw_matrix import Draws, blocks
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import MODEL, PROB, Panels
from psomh.results.drawing.estimate_plots import band
from psomh.results.drawing.labels import interval_name, label, legend_entry
from psomh.results.effects.effect_table import failure_note
from psomh.results.effects.model_rows import unpooled
from psomh.results.fit_record import FitRecord
from psomh.results.plots.fit_check_plots import SEEDS
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _SURFACE_POINTS = 150, 45
"""Along a curve, and along each side of a surface."""
_MOST_DRAWS, _MOST_KRIGED = 2000, 400
"""An exact process gets the second, since each draw between its points costs a factorisation."""
_TOO_FAR = 0.1
"""A surface is left blank beyond this share of its sides from any row, as in mgcv."""
_MOST_BANDS, _MOST_SERIES, _MOST_PANELS = 6, 100, 12
"""More series than the first are drawn without bands, and then only so many as the second."""
_DAYS_IN_A_MONTH = 365.2425 / 12
_Painter: TypeAlias = Callable[["Axes"], None]


def curved_terms(record: FitRecord) -> dict[str, Term]:
    """The terms that are functions of a predictor or of time, and whose draws were kept."""
    terms = model.terms if isinstance(model := unpooled(record), MixedModel) else ()
    kinds = SmoothTerm | ProcessTerm | SeriesTerm | MonotonicTerm
    return {t.name: t for t in terms if isinstance(t, kinds) and t.variable in record.draws}


def smooths(
    record: FitRecord, variables: str | Sequence[str] | None, given: object, *, prob: float = PROB
) -> Panels:
    """A panel for each curve, and two for each surface."""
    if not (terms := curved_terms(record)):
        raise NotApplicableError(
            "this fit has no draws of a smooth, process, walk or series, such as s(x) or rw2(year)"
        )
    wanted = [variables] if isinstance(variables, str) else variables or terms
    draws = record.pooled_draws().at_most(_MOST_DRAWS)
    every = [
        painter
        for name in wanted
        for painter in _TermPicture.of(
            record, terms[validate.choice("each of variables", name, terms)], draws, prob
        ).panels()
    ]
    shown = every[: _MOST_PANELS if variables is None else None]
    axes = canvas.panel_grid(given, len(shown), (4.2, 3.2), 2 if len(shown) <= 4 else 3)
    for ax, paint in zip(axes, shown, strict=True):
        paint(ax)
    canvas.add_note(axes, f"{len(shown)} of {len(every)} panels" * (shown != every), given)
    caption = f"What each term adds on the link's scale: medians with {interval_name(prob)}s."
    canvas.add_caption(axes, caption + failure_note(record), given)
    return canvas.unwrapped(axes)


def _along(axis: Axis, positions: Floats) -> NDArray[Any]:
    """Positions as matplotlib takes them, with dates as dates."""
    if axis.kind not in ("days", "months"):
        return positions
    if axis.kind == "days":
        return np.rint(86_400 * positions).astype("datetime64[s]")
    months = np.floor(positions)
    seconds = np.rint(86_400 * _DAYS_IN_A_MONTH * (positions - months)).astype("timedelta64[s]")
    return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]") + seconds


def _name_axis(ax: "Axes", axis: Axis, name: str, y: str) -> None:
    if axis.kind == "order":
        canvas.set_categories(ax, axis.labels)
    elif axis.kind in ("days", "months"):
        canvas.date_axis(ax)
    canvas.set_labels(ax, name + " (days)" * (axis.kind == "durations"), y)


@dataclass
class _TermPicture:
    term: Term
    rows: TermRows
    names: list[str]
    """Of the call's arguments."""
    by: str
    """The name of its by= or its group, if it has one."""
    draws: Draws
    prob: float

    @classmethod
    def of(cls, record: FitRecord, term: Term, draws: Draws, prob: float) -> "_TermPicture":
        assert isinstance(model := unpooled(record), MixedModel) and model.parts.design
        call = model.parts.design.formula.calls[term.name]
        names, by = [x.text for x in call.arguments], call.by.text if call.by else call.group_name
        return cls(term, model.parts.store.rows().terms[term.variable], names, by, draws, prob)

    def _ends(self, values: Floats) -> Floats:
        if isinstance(self.term, ProcessTerm):  # the intercept's doubt would swamp its shape
            values = values - values.mean(axis=1, keepdims=True)
        low, high = canvas.tails(self.prob)
        pieces = blocks(0, values.shape[1], len(values))
        return np.hstack([np.quantile(values[:, k], [low, 0.5, high], axis=0) for k in pieces])

    def panels(self) -> Iterator[_Painter]:
        term = self.term
        if isinstance(term, SeriesTerm):
            yield partial(self._series, term)
        elif isinstance(term, MonotonicTerm):
            yield partial(self._steps, term)
        elif len(self.names) == 1:
            yield self._curves
        else:
            for level, (title, points) in enumerate(self._points_by_level().items()):
                if len(points):
                    yield partial(self._surface, level, title, points, False)
                    yield partial(self._surface, level, title, points, True)

    @property
    def _title(self) -> str:
        return self.term.name + ", centred" * isinstance(self.term, ProcessTerm)

    @property
    def _axes(self) -> list[Axis]:
        assert isinstance(self.term, SmoothTerm | ProcessTerm)
        return self.term.axes

    def _points_by_level(self) -> dict[str, Floats]:
        """Where the rows are, for each level of a factor by=, or else under the key ""."""
        if isinstance(self.term, ExactProcessTerm):
            return {"": self.term.points}
        values, count = self.rows.matrix, len(self.names)
        if isinstance(self.term, SmoothTerm) and self.term.by:
            return {text: values[values[:, -1] == k, :count] for k, text in enumerate(self.term.by)}
        return {"": values[:, :count]}

    def _at(self, points: Floats, level: int) -> Floats:
        """The term's lower end, median and upper end at some points. A numeric by= is at 1."""
        term = self.term
        if isinstance(term, ExactProcessTerm):
            rows = TermRows(term.size + np.arange(len(points), dtype=np.int32), unseen=points)
            return self._ends(
                term.draw_unseen(self.draws.at_most(_MOST_KRIGED), rows, SEEDS.generator())
            )
        if isinstance(term, SmoothTerm):
            points = np.column_stack([points, np.full(len(points), level if term.by else 1.0)])
        return self._ends(term.contribution(TermRows(values=points), self.draws[term.variable]))

    def _curves(self, ax: "Axes") -> None:
        axis, levels = self._axes[0], self._points_by_level()
        for k, (text, points) in enumerate(levels.items()):
            if len(points):
                grid = np.linspace(points.min(), points.max(), _CURVE_POINTS)
                ends = self._at(grid[:, None], k)
                band(ax, _along(axis, grid), ends, f"C{k}", legend_entry(text))
        canvas.rug(ax, _along(axis, np.concatenate([*levels.values()])[:, 0]))
        self._finish(ax, axis, 1 < len(levels) <= 2 * _MOST_BANDS)

    def _finish(self, ax: "Axes", axis: Axis, legend: bool) -> None:
        multiplied = isinstance(self.term, SmoothTerm) and self.by and not self.term.by
        _name_axis(
            ax, axis, self.names[0], f"effect per unit of {self.by}" if multiplied else "effect"
        )
        canvas.guide_at_zero(ax)
        canvas.set_title(ax, self._title)
        if legend:
            canvas.add_legend(ax, title=label(self.by, 28))

    def _series(self, term: SeriesTerm, ax: "Axes") -> None:
        shown = np.unique(term.level_groups)[canvas.spaced(term.series, _MOST_SERIES)]
        few = term.series <= _MOST_BANDS
        for group in shown:
            own = np.flatnonzero(term.level_groups == group)
            x = _along(term.axis, term.positions(term.level_times[own]))
            ends = self._ends(self.draws[term.variable][:, own])
            if few:
                band(
                    ax,
                    x,
                    ends,
                    f"C{group}",
                    term.groups and legend_entry(term.groups[group]) or None,
                )
            else:
                ax.plot(
                    x, ends[1], color=MODEL, linewidth=0.8, alpha=max(3 / len(shown) ** 0.75, 0.2)
                )
        self._finish(ax, term.axis, few and term.series > 1)
        if not few:
            count = f"{len(shown)} of " * (len(shown) < term.series) + f"{term.series:,}"
            canvas.set_title(ax, f"{term.name}: medians of {count} series")

    def _steps(self, term: MonotonicTerm, ax: "Axes") -> None:
        lower, middle, upper = self._ends(self.draws[term.variable])
        places = np.arange(len(middle)) if term.numbers is None else term.numbers
        ax.vlines(places, lower, upper, MODEL, linewidth=2)
        ax.plot(places, middle, "o-", color=MODEL, mec="white", markersize=7, linewidth=0.8)
        self._finish(ax, Axis("order", term.labels) if term.numbers is None else Axis(), False)

    def _surface(self, level: int, title: str, points: Floats, widths: bool, ax: "Axes") -> None:
        """Its median, or the `widths` of its intervals. A third predictor is at its median."""
        exact, (x_axis, y_axis, *third) = isinstance(self.term, ExactProcessTerm), self._axes
        sides = np.linspace(points.min(axis=0), points.max(axis=0), _SURFACE_POINTS).T
        grid = np.stack(np.meshgrid(*sides[:2]), -1).reshape(-1, 2)
        middle = np.quantile(points[:, 2:], 0.5, axis=0, method="nearest")
        if exact:  # it has few points, which are shown as they are
            ends = self._ends(self.draws[self.term.variable])
        else:
            ends = self._at(np.column_stack([grid, np.tile(middle, (len(grid), 1))]), level)
        values = ends[2] - ends[0] if widths else np.array(ends[1])
        if not exact:
            values[_too_far(grid, points[:, :2])] = np.nan
        reach = np.nanmax(np.abs(values))
        style: dict[str, Any] = {"cmap": "Greys" if widths else "RdBu_r"}
        style |= {"vmin": 0 if widths else -reach, "vmax": reach}
        seen = _along(x_axis, points[:, 0]), _along(y_axis, points[:, 1])
        if exact:
            colours: Any = ax.scatter(*seen, c=values, edgecolors="0.3", linewidths=0.4, **style)
        else:
            mesh = _along(x_axis, sides[0]), _along(y_axis, sides[1])
            colours = ax.contourf(*mesh, values.reshape(_SURFACE_POINTS, -1), 12, **style)
            some = canvas.spaced(len(points))
            ax.plot(seen[0][some], seen[1][some], ".", color="0.1", markersize=1.5, alpha=0.4)
        what = f"width of the {interval_name(self.prob)}" if widths else "effect"
        ax.figure.colorbar(colours, ax=ax, label=what)
        _name_axis(ax, x_axis, self.names[0], self.names[1])
        where = [f"{self.names[2]} = {third[0].label(middle[0])}"] if third and not exact else []
        canvas.set_title(ax, ", ".join(filter(None, [self._title, title, *where])))


def _too_far(grid: Floats, points: Floats) -> NDArray[np.bool_]:
    from scipy.spatial import KDTree

    sides = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    return KDTree(points / sides).query(grid / sides)[0] > _TOO_FAR
