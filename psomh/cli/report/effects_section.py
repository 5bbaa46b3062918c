"""What each predictor does to the response: in a sentence or a table, and in a picture."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats
from psomh.cli.report import page
from psomh.models.glmm.specification import Specification
from psomh.results import display
from psomh.results.drawing.canvas import tails
from psomh.results.drawing.estimate_plots import value_text
from psomh.results.drawing.labels import interval_name
from psomh.results.effects import marginal_effects
from psomh.results.effects.marginal_grid import GridRequest, MarginalGrid
from psomh.results.effects.model_rows import mixed_parts
from psomh.results.effects.overview import (
    affordable,
    before_censoring,
    curve_points,
    predictor_names,
)
from psomh.results.effects.predictor_values import FEW_VALUES
from psomh.results.fit import Fit, record_of
from psomh.results.plots.smooth_plots import curved_terms
from psomh.runtime import html_text
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property

if TYPE_CHECKING:
    from psomh.results.effects.marginal_effects import MarginalDraws

_MOST_PREDICTORS, _MOST_CONTRASTS = 8, 30
"""As many as a reader will go through."""
_CURVE_POINTS = 21
"""A curve's turns are sought at every twentieth of the data."""
_MOST_CURVES = 4
"""A predictor is drawn for each level of another that it interacts with, if those are so few."""


def effects(fit: Fit, pictures: page.Pictures, prob: float) -> str:
    record = record_of(fit)
    names, parts = predictor_names(record), []
    if len(shown := _clearest(fit, names)) < len(names):
        text = f"Of {len(names):,} predictors, these {len(shown)} have the clearest effects."
        parts.append(page.note(text))
    for name in shown:
        own = _Predictor(fit, mixed_parts(record, "effects"), name, prob)
        words = f'<div class="contrasts">{page.attempted("the comparison", own.contrast)}</div>'
        picture = pictures.one(f"The effect of {name}", own.plot)
        parts += [page.heading(name), page.row([words, picture])]
    curves = [
        pictures.one(f"The term {name}", partial(fit.plot, "smooths", name, prob=prob))
        for name in [*curved_terms(record)][:_MOST_PREDICTORS]
    ]
    if any(curves):
        parts += [page.heading("Each smooth or series by itself"), page.row(curves)]
    return "\n".join(parts)


def _clearest(fit: Fit, names: list[str]) -> list[str]:
    """If there are too many: those without coefficients, which have smooths, then by z score."""
    if len(names) <= _MOST_PREDICTORS or "coef" not in fit.draws:
        return names[:_MOST_PREDICTORS]
    draws = fit.draws["coef"]
    scores: dict[str, float] = {}
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1)))
    for size, label in sorted(zip(sizes, map(str, fit.labels["coef"]), strict=True)):
        scores |= dict.fromkeys([label, *map(str.strip, re.split(r"[\[\]():,^*/`]", label))], size)
    best = sorted(names, key=lambda name: -scores.get(name, np.inf))[:_MOST_PREDICTORS]
    return [name for name in names if name in best]


@dataclass
class _Predictor:
    """Averages are over the population of groups, where that has one, so that they generalise."""

    fit: Fit
    parts: Specification
    name: str
    prob: float

    @property
    def _survival(self) -> bool:
        family = self.parts.family
        censored = "censoring" in family.options.additions or family.name == "cox"
        return family.has_survival and censored

    def _grid(self, name: str) -> MarginalGrid:
        request = GridRequest(None, None, "link", "rows", None, None, 1)
        return MarginalGrid(record_of(self.fit), [name], request, "effects")

    @cached_property
    def _own_grid(self) -> MarginalGrid:
        return self._grid(self.name)

    def plot(self) -> object:
        if self._survival:
            return self.fit.plot("survival", self.name, prob=self.prob)
        plot = partial(self.fit.plot, "effects", [self.name, *self._partner()], prob=self.prob)
        with suppress(NotApplicableError):
            return plot(average="population")
        return plot()

    def _partner(self) -> list[str]:
        """The first predictor with few values that this one interacts with, if any."""
        if (design := self.parts.design) is None or self.parts.family.categories:
            return []
        formula = design.formula
        together = [[formula.factors[text] for text in term] for term in formula.every_fixed]
        together += [[*call.arguments, call.by] for call in formula.calls.values() if call.by]
        for columns in ([name for each in own for name in each.columns] for own in together):
            for other in (name for name in columns if name != self.name and self.name in columns):
                if len(self._grid(other).values_of(other)) <= _MOST_CURVES:
                    return [other]
        return []

    def _numbers(self, ends: bool) -> Floats | None:
        """Its default values, if it is a number without levels."""
        grid = self._own_grid
        values = grid.values_of(self.name, ends)
        free = grid.base.levels(self.name, grid.fitted) is None and values.kind == "numbers"
        return values.values if free else None

    def _averaged(
        self, find: "Callable[[GridRequest], MarginalDraws]", values: Floats | None
    ) -> "MarginalDraws":
        at, points = (None, 4) if values is None else ({self.name: values}, max(len(values), 4))
        scale = "link" if self.parts.family.name == "cox" else None
        request = GridRequest(None, at, scale, "rows", None, None, None)
        request = affordable(record_of(self.fit), request, points)
        with suppress(NotApplicableError):
            return find(replace(request, average="population"))
        return find(request)

    def _compared(self) -> "MarginalDraws":
        """A number has two of its values compared, and a factor each level with the first."""
        kind = "ratio" if self._survival else "difference"
        kind = "hazard_ratio" if self.parts.family.name == "cox" else kind
        compare = partial(marginal_effects.contrast, record_of(self.fit), self.name, kind, "first")
        for ends in True, False:  # both quartiles may lie on one side of a step, as in I(x > 3)
            values = self._numbers(ends)
            found = self._averaged(compare, None if values is None else values[[0, -1]])
            if values is None or (found.draws != found.reference).any():
                break
        return found

    def _turning(self) -> str:
        """A sentence on a curve that clearly both rises and falls, which two values would hide."""
        if not self._may_bend() or (values := self._numbers(False)) is None or len(values) < 3:
            return ""
        if len(values) == FEW_VALUES and len(np.unique(self._column())) > FEW_VALUES:
            shares = np.linspace(0, 1, curve_points(self.parts, _CURVE_POINTS))
            values = np.unique(np.quantile(self._column(), shares))
        find = partial(marginal_effects.effects, record_of(self.fit), self.name)
        found = self._averaged(find, values)
        curve = np.median(found.draws, axis=0)
        for sign in 1, -1:
            rises = np.triu(sign * (curve - curve[:, None]))
            start, end = np.unravel_index(rises.argmax(), rises.shape)
            if (
                np.mean(sign * (found.draws[:, end] - found.draws[:, start]) > 0)
                < tails(self.prob)[1]
            ):
                return ""
        lowest, highest = (
            f"{_rounded(curve[k], np.ptp(curve))} with {self.name} at {value_text(values[k])}"
            for k in (curve.argmin(), curve.argmax())
        )
        return html_text.paragraph(
            f"The curve is not monotonic, so no one comparison sums it up. The {found.quantity} "
            f"ranges from {lowest} to {highest}."
        )

    def _column(self) -> Floats:
        base = self._own_grid.base
        return base.column(self.name).numbers(self.name)[base.weights > 0]

    def _may_bend(self) -> bool:
        """Whether the formula has a function of it, and there is one curve to speak of."""
        if (design := self.parts.design) is None or self.parts.family.categories:
            return False
        factors = [design.formula.factors[x] for term in design.formula.every_fixed for x in term]
        transformed = any(self.name in x.columns and x.subject != self.name for x in factors)
        return transformed or bool(self._own_grid.base.calls_along(self.name))

    def contrast(self) -> str:
        found, interval = self._compared(), interval_name(self.prob)
        (_, later), (_, earlier), *others = found.keys
        first, keys = value_text(np.asarray(earlier)[0]), [later, *(each for _, each in others)]
        low, high = tails(self.prob)
        rows: display.Cells = [[self.name, *(name for name, _ in others), "estimate", interval]]
        for k, ends in enumerate(np.quantile(found.draws, [low, 0.5, high], axis=0).T):
            lower, middle, upper = (_rounded(x, ends[2] - ends[0]) for x in ends)
            labels = (value_text(np.asarray(each)[k]) for each in keys)
            rows.append([*labels, middle, f"{lower} to {upper}"])
        if len(rows) == 2:
            value, middle, ends = rows[1][0], *rows[1][-2:]
            what = re.sub(r"^difference in |^ratio of ", "", found.quantity)
            what = "hazard" if self.parts.family.name == "cox" else what
            verb = "is multiplied by" if found.reference else "changes by"
            html = html_text.paragraph(
                f"With {self.name} at {value} rather than {first}, the {what} {verb} {middle} "
                f"({interval} {ends})."
            )
        else:
            table = html_text.table(rows, keys=len(keys))
            html = html_text.paragraph(f"The {found.quantity}, against {self.name} at {first}:")
            many = len(rows) > _MOST_CONTRASTS
            html += page.folded(f"{len(rows) - 1:,} comparisons", table) if many else table
        return (
            self._turning()
            + html
            + page.note(found.averaging + before_censoring(self.parts.family))
        )


def _rounded(value: float, width: float) -> str:
    """To the second digit of the interval's width."""
    if not (1e-6 < width < np.inf and abs(value) < 1e9):
        return f"{value:.3g}"
    return f"{value:z,.{max(1 - int(np.floor(np.log10(width))), 0)}f}".replace("-", "−")
