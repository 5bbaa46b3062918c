"""Prior and posterior predictive checks: replicates of the data, set beside the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from psomh._typing import Floats, Ints, Seed, Table, Values
from psomh.models.definition import BaseModel, Categories, definition_of
from psomh.results.checks import row_statistics
from psomh.results.checks.criterion_result import doubt
from psomh.results.checks.discrepancies import Discrepancies, discrepancy_table, share_above
from psomh.results.checks.held_out import held_out_densities
from psomh.results.draw_matrix import BLOCK_NUMBERS, Draws, ModelAtDraws
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import by_category, frame, joined
from psomh.runtime import html_text, validate
from psomh.runtime.errors import warn
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame, Series

    from psomh.results.drawing.canvas import Panels
    from psomh.results.drawing.replicate_panels import Replicated

_KEPT_REPLICATES = 30
"""Enough to show their scatter in a plot, without holding rows x draws."""
_PLOTTED_REPLICATES = 500
"""A plot's intervals need more than those. As many are kept as fit in a block, up to this."""
_MOST_PLOTTED = 20_000
"""Weights can stand for any number of observations, and a plot gains little beyond this many."""


class _ForPlots(NamedTuple):
    replicates: Floats | None = None
    response_name: str = "response"
    trials: Floats | None = None


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """How the observations sit among their replicates.

    Attributes:
        table: For each row, its replicates' mean, sd and interval, and its place in them. Unordered
            categories have a line for each row and category, which is about its count.
        prob: The probability of each row's interval.
        discrepancies: For each function given, its means for data and replicates, and a p-value.
        replicates: A few whole replicates, one per row.
    """

    table: "DataFrame"
    prob: float
    discrepancies: "DataFrame"
    replicates: Floats
    _weights: Floats
    """One for each line of the table."""
    _of_observations: "Callable[[], PredictiveCheck] | None" = None
    """If rows have weights, makes the check with a row for each observation, which plots need."""
    _categories: Categories | None = None
    _for_plots: _ForPlots = _ForPlots()
    _shapes: Values = field(default_factory=dict)

    @property
    def concordance(self) -> float:
        """The share of observations inside their intervals."""
        inside = self.table["observed"].between(self.table["lower"], self.table["upper"])
        return float(np.average(inside, weights=self._weights))

    @property
    def chi_square(self) -> float:
        """The sum of squared residuals, each over its predictive variance."""
        return float(self.table["chi_square"].sum(skipna=False))

    @property
    def l_criterion(self) -> float:
        """The sum of the root mean squared errors of prediction; lower is better."""
        residual = self.table["observed"] - self.table["mean"]
        return float(_times(self._weights, np.hypot(self.table["sd"], residual).to_numpy()).sum())

    @property
    def statistics(self) -> "Series":
        """Further measures over the rows, such as "mse" and "mase". The manual lists them."""
        found = row_statistics.statistics(self.table, self._shapes, self._weights)
        return frame({"value": np.array([*found.values()])}, [*found], "statistic")["value"]

    @property
    def _binary(self) -> bool:
        replicates = _cells(self.replicates, self._categories)
        return all(np.isin(x, (0, 1)).all() for x in (replicates, self.table["observed"]))

    def plot(
        self, kind: str = "overlay", *, ax: "Panels | None" = None, **options: Any
    ) -> "Panels":
        """Draw the data beside the replicates.

        Args:
            kind: "overlay", "fitted", "rootogram", "calibration" or "predictive".
            ax, **options: As for `Fit.plot`. Intervals have the check's `prob`.

        Returns:
            The axes.

        Example:
            >>> model = psomh.GLMM([2, 3, 4], np.ones(3), family="poisson")
            >>> ax = psomh.sample(model, seed=1).check(seed=1).plot("rootogram")
        """
        from psomh.results.drawing import canvas, replicate_panels

        plot = replicate_panels.CHECK_PLOTS[
            validate.choice("kind", kind, replicate_panels.CHECK_PLOTS)
        ]
        subject = replicated_of(self, by_row=kind == "predictive")
        return canvas.drawn(kind, plot, subject, None, ax, options)

    def _repr_html_(self) -> str:
        heading, *lines = self._lines()
        parts = [html_text.description("\n".join(lines))]
        if not (table := self.discrepancies).empty:
            rows = ([str(name), *(f"{x:.4g}" for x in row)] for name, row in table.iterrows())
            parts.append(html_text.table([["discrepancy", *table], *rows]))
        return html_text.for_notebook(html_text.paragraph(heading), *parts)

    def __repr__(self) -> str:
        lines = self._lines()
        if len(self.discrepancies):
            lines.append(self.discrepancies.to_string(float_format="{:.4g}".format))
        return "\n".join(lines)

    def _lines(self) -> list[str]:
        rows = self.replicates.shape[1]
        total = self._weights.sum() * rows / len(self.table)
        counted = f", for {total:,.10g} observations" if self._of_observations else ""
        lines = [
            f"Predictive check of {rows:,} rows{counted}",
            f"Concordance: {self.concordance:.3f} are inside their {100 * self.prob:g}% intervals",
            f"Chi-square: {self.chi_square:.5g}",
            f"L-criterion: {self.l_criterion:.5g}",
        ]
        if self._binary:
            lines[1] += " (binary data nearly always are)"
        if "log_density" in self.table:
            lines.append(f"Log predictive density: {self.table['log_density'].sum():.5g}")
        return lines


def replicated_of(check: PredictiveCheck, by_row: bool = False) -> "Replicated":
    """What plots need of a check: of its observations, unless they show it `by_row`."""
    from psomh.results.drawing.replicate_panels import Replicated

    of_observations, categories = check._of_observations, check._categories  # noqa: SLF001
    if of_observations and not by_row:
        return replicated_of(of_observations())
    more, name, trials = check._for_plots  # noqa: SLF001
    replicates = check.replicates if more is None else more
    return Replicated(check.table, check.prob, replicates, categories, name, trials)


@with_serial_blas
def check_prior(
    model: BaseModel, *, prob: float = 0.95, discrepancies: Discrepancies = None,
    draws: int = 1000, seed: Seed = None,
) -> PredictiveCheck:  # fmt: skip
    """Set the data beside what the priors alone predict: a prior predictive check.

    Args:
        model: A model whose priors can be sampled, and which can simulate its response.
        draws: The number of draws from the prior.
        prob, discrepancies, seed: As for `Fit.check`.

    Returns:
        The check, as from `Fit.check`.

    Example:
        >>> check = psomh.check_prior(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
    """
    seeds, definition = Seeds.from_user(seed), definition_of(model)
    count = validate.integer("draws", draws, minimum=2)
    values = Draws(definition.sample_prior(count, seeds.child("prior").generator()))
    return predictive_check(ModelAtDraws(definition, values), seeds, prob, discrepancies)


def model_to_check(record: FitRecord, new: Table, draws: int) -> ModelAtDraws:
    """A fit's own rows, or else the held-out rows `new`, at no more than `draws` of its draws."""
    model, first_row = record.definition, 0
    if new is not None:
        model, first_row = model.with_held_out_rows(new), model.row_count()
    chosen = record.pooled_draws().at_most(validate.integer("draws", draws, minimum=2))
    return ModelAtDraws(model, chosen, record.threads, first_row)


def predictive_check(
    model: ModelAtDraws, seeds: Seeds, prob: float, discrepancies: Discrepancies = None
) -> PredictiveCheck:
    prob, y = validate.number("prob", prob, 0, 1), model.definition.observed()
    if len(y) <= model.first_row:
        raise ValueError("new has no rows")
    if not (weights := model.weights[model.first_row :]).any():
        raise ValueError("the weights of new are all zero, which leaves no data")
    if model.draws.count < 2:
        raise ValueError("a predictive check needs more than one draw")
    weighted, tested = (weights != 1).any(), discrepancy_table(model, seeds, discrepancies)

    categories = model.definition.categories
    table = joined(
        model.map_rows(partial(_simulate, model, seeds), partial(_summarise, model, y, prob))
    )
    replicates, more = (np.moveaxis(table.pop(key), -1, 0) for key in ("replicates", "plotted"))
    if (lost := table.pop("lost")).any():
        warn(
            f"The link gives no valid mean for {lost.mean():.2%} of the replicates. The table "
            "leaves those out, and a discrepancy gets them as NaN."
        )
    shapes = {name: table.pop(name) for name in row_statistics.SHAPES}
    width = len(table["observed"]) // len(weights)
    by_line = np.repeat(weights, width) if width > 1 else weights
    table["chi_square"] = _times(by_line, table["chi_square"])
    if model.first_row:  # a row's categories share its density equally
        table["log_density"] = np.repeat(_times(weights, _held_out(model, seeds)) / width, width)
    lines = frame(table, None, "row")
    if categories and width > 1:
        lines.index = by_category(lines.index[: len(weights)], categories.labels)
    plotted = partial(_check_to_plot, model, weights, seeds, prob) if weighted else None
    trials = model.definition.trials()
    trials = None if trials is None else trials[model.first_row :]
    for_plots = _ForPlots(more, model.definition.response_name(), trials)
    return PredictiveCheck(
        lines, prob, tested, replicates, by_line, plotted, categories, for_plots, shapes
    )


def _held_out(model: ModelAtDraws, seeds: Seeds) -> Floats:
    """The log predictive density of one observation in each held-out row."""
    is_new = np.arange(len(model.weights)) >= model.first_row
    found = held_out_densities(model, model.weights * ~is_new, np.flatnonzero(is_new), seeds)
    rough = found.rough(model.draws.count) & (model.weights[is_new] > 0)
    remedy = "The fit makes these very surprising, so their log_density is probably too low."
    if warning := doubt(rough, "Only a few draws carry the density", remedy):
        warn(warning)
    return found.logs


def _simulate(model: ModelAtDraws, seeds: Seeds, rows: slice) -> Floats:
    return model.definition.simulate(model.draws, rows, seeds.child("rows", rows.start).generator())


def _cells(responses: Floats, categories: Categories | None) -> Floats:
    """Some whole responses as (response, line of the table)."""
    if categories is None or categories.ordered:
        return responses
    return categories.counts(responses).reshape(len(responses), -1)


def _summarise(
    model: ModelAtDraws, y: Floats, prob: float, replicates: Floats, rows: slice
) -> Values:
    """Some rows' lines of the table, a few of their `replicates`, and the share that was lost."""
    definition, count = model.definition, replicates.shape[-1]
    lost = np.zeros(len(replicates))
    if definition.may_give_no_mean:  # a row's valid replicates are repeated evenly to fill it
        valid = count - (gaps := np.isnan(replicates)).sum(axis=1, keepdims=True)
        order = np.take_along_axis(
            gaps.argsort(kind="stable"), np.arange(count) * valid // count, 1
        )
        replicates, lost = np.take_along_axis(replicates, order, 1), gaps.mean(axis=1)
    observed = _cells(y[None, rows], definition.categories)[0]
    cells = np.ascontiguousarray(_cells(np.moveaxis(replicates, -1, 0), definition.categories).T)
    room = np.clip(
        BLOCK_NUMBERS // y[model.first_row :].size, _KEPT_REPLICATES, _PLOTTED_REPLICATES
    )
    kept = {"replicates": min(count, _KEPT_REPLICATES), "plotted": min(count, room)}
    few = {key: replicates[..., np.arange(size) * count // size] for key, size in kept.items()}
    differs = (replicates != y[rows, ..., None]).reshape(len(replicates), -1, count).any(axis=1)
    mismatch = differs.mean(axis=1).repeat(len(cells) // len(replicates))
    return _describe(cells, observed, prob) | few | {"lost": lost, "mismatch": mismatch}


def _times(weights: Floats, values: Floats) -> Floats:
    """Each row's part of a sum over observations: 0 without weight, even if its value is NaN."""
    return weights * np.where(weights > 0, values, 0)


def _check_to_plot(
    model: ModelAtDraws, weights: Floats, seeds: Seeds, prob: float
) -> PredictiveCheck:
    return predictive_check(model.of_observations(rows_by_weight(weights)), seeds, prob)


def rows_by_weight(weights: Floats) -> Ints:
    """The rows of observations at even steps through the weights; if those are whole, of all."""
    ends = np.cumsum(weights)
    count = max(round(min(ends[-1], _MOST_PLOTTED)), np.count_nonzero(weights))
    return np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)


def _describe(replicates: Floats, y: Floats, prob: float) -> Values:
    count = replicates.shape[1]
    mean, sd = replicates.mean(axis=1), replicates.std(axis=1, ddof=1)
    levels = np.array([(1 - prob) / 2, 0.5, (1 + prob) / 2])
    # Order statistics, so that an interval of counts ends on counts.
    ordered = np.sort(replicates)
    lower, median, upper = ordered[:, np.rint(levels * (count - 1)).astype(int)].T
    return {
        "observed": y,
        "mean": mean,
        "sd": sd,
        "lower": lower,
        "median": median,
        "upper": upper,
        "predictive_quantile": share_above(replicates, y[:, None]),
        "chi_square": np.where(y == mean, 0, np.square((y - mean) / sd)),
        **row_statistics.row_shapes(ordered, y, mean),
    }
