"""Prior and posterior predictive checks: replicates of the data, set beside the data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from psomh._typing import Floats, Ints, Seed, Table, Values
from psomh.models.definition import BaseModel, Categories, definition_of
from psomh.results.checks.criterion_result import doubt
from psomh.results.checks.held_out import held_out_densities
from psomh.results.draw_matrix import BLOCK_NUMBERS, Draws, ModelAtDraws, blocks
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import by_category, frame, joined
from psomh.runtime import html_text, validate
from psomh.runtime.errors import warn
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame

    from psomh.results.drawing.canvas import Panels
    from psomh.results.drawing.check_plots import Replicated

Discrepancies: TypeAlias = Mapping[str, Callable[..., float]] | None
"""Functions of a whole response, `f(y)`, or of that and one draw's variables, `f(y, draw)`."""

_KEPT_REPLICATES = 30
"""Enough to show their scatter in a plot, without holding rows x draws."""
_PLOTTED_REPLICATES = 500
"""A plot's intervals need more than those. As many are kept as fit in a block, up to this."""
_MOST_PLOTTED, _MOST_REPLICATED = 20_000, 1_000_000
"""Weights can stand for any number of observations, and each takes time to simulate. A plot
gains little beyond the first of these, and discrepancies would take minutes beyond the second."""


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
        from psomh.results.drawing import canvas, check_plots

        plot = check_plots.CHECK_PLOTS[validate.choice("kind", kind, check_plots.CHECK_PLOTS)]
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
    from psomh.results.drawing.check_plots import Replicated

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
    if not isinstance(discrepancies, Mapping | None):
        raise TypeError(f"discrepancies must be a dict of functions, not {discrepancies!r}")
    weighted = (weights != 1).any()
    whole = model
    if weighted and discrepancies:
        whole = _for_discrepancies(model, weights, discrepancies)
    tested = _discrepancy_table(whole, seeds, discrepancies)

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
    return PredictiveCheck(lines, prob, tested, replicates, by_line, plotted, categories, for_plots)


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
    return _describe(cells, observed, prob) | few | {"lost": lost}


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


def _for_discrepancies(
    model: ModelAtDraws, weights: Floats, discrepancies: Discrepancies
) -> ModelAtDraws:
    """The model with each row as often as its weight, so that each copy is replicated afresh."""
    if (weights != np.round(weights)).any():
        reason = "they are not whole numbers"
    elif weights.sum() > max(_MOST_REPLICATED, len(weights)):
        reason = f"they total over {_MOST_REPLICATED:,}"
    elif weights.sum() == len(weights):
        reason = "they total the number of rows, so copies could be mistaken for rows"
    else:
        copies = model.of_observations(np.repeat(np.arange(len(weights)), weights.astype(np.intp)))
        y = copies.definition.observed()[copies.first_row :]
        try:
            for name, each in (discrepancies or {}).items():
                _discrepancy(name, each)(y.copy(), copies.draws.take(0))
        except (IndexError, TypeError, ValueError):  # any other cause will raise it again
            reason = f"{name!r} needs one value for each row"
        else:
            return copies
    warn(f"The discrepancies get each row once, and ignore the weights, since {reason}.")
    return model


def _discrepancy_table(
    model: ModelAtDraws, seeds: Seeds, discrepancies: Discrepancies
) -> "DataFrame":
    """A discrepancy needs whole replicates, so these are made in blocks of draws, not of rows."""
    y = model.definition.observed()[model.first_row :]
    functions = {name: _discrepancy(name, each) for name, each in (discrepancies or {}).items()}
    observed, replicated = np.empty((2, len(functions), model.draws.count))
    rng, rows = seeds.child("draws").generator(), slice(model.first_row, model.first_row + len(y))
    for block in blocks(0, model.draws.count if functions else 0, y.size):
        replicates = model.definition.simulate(model.draws.take(block), rows, rng)
        for index, replicate in enumerate(replicates, block.start):
            draw = model.draws.take(index)
            for k, function in enumerate(functions.values()):
                observed[k, index] = function(y.copy(), draw)
                replicated[k, index] = function(replicate.copy(), draw)
    table = {
        "observed": observed.mean(axis=1),
        "replicated": replicated.mean(axis=1),
        "p_value": _share_above(replicated, observed),
    }
    return frame(table, list(functions), "discrepancy")


def _discrepancy(name: str, function: Callable[..., float]) -> Callable[..., float]:
    """The function with the signature (y, draw), checked to return one number."""
    if not callable(function):
        raise TypeError(f"discrepancies[{name!r}] must be a function, not {function!r}")
    try:
        inspect.signature(function).bind(None)
        arguments = 1
    except TypeError:
        arguments = 2
    except ValueError:  # a builtin with no signature, like max
        arguments = 1

    def call(y: Floats, draw: Values) -> float:
        value = function(*(y, draw)[:arguments])
        if np.ndim(value):
            raise ValueError(f"discrepancies[{name!r}] must return one number")
        return float(value)

    return call


def _share_above(replicated: Floats, observed: Floats) -> Floats:
    """Ties count half, so that discrete data centre on 0.5 too."""
    share = ((replicated > observed).mean(axis=1) + (replicated >= observed).mean(axis=1)) / 2
    return np.where((np.isnan(replicated) | np.isnan(observed)).any(axis=1), np.nan, share)


def _describe(replicates: Floats, y: Floats, prob: float) -> Values:
    count = replicates.shape[1]
    mean, sd = replicates.mean(axis=1), replicates.std(axis=1, ddof=1)
    levels = np.array([(1 - prob) / 2, 0.5, (1 + prob) / 2])
    # Order statistics, so that an interval of counts ends on counts.
    lower, median, upper = np.sort(replicates)[:, np.rint(levels * (count - 1)).astype(int)].T
    return {
        "observed": y,
        "mean": mean,
        "sd": sd,
        "lower": lower,
        "median": median,
        "upper": upper,
        "predictive_quantile": _share_above(replicates, y[:, None]),
        "chi_square": np.where(y == mean, 0, np.square((y - mean) / sd)),
    }
