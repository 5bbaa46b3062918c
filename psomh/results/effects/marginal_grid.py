"""Predictions at a grid of predictor values, averaged over rows within subgroups."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psomh._typing import Floats, Ints, Table
from psomh.latent.rows import Rows
from psomh.latent.term import Term
from psomh.models.glmm.new_rows import included_terms
from psomh.models.glmm.prediction import checked_times
from psomh.results.draw_matrix import BLOCK_NUMBERS
from psomh.results.effects import column_uses, predictor_values
from psomh.results.effects.averaged_predictions import (
    PredictionSums,
    WeightedRows,
    require_few_new_points,
)
from psomh.results.effects.model_rows import has_population, mixed_parts, some_draws
from psomh.results.effects.predictor_values import Combinations
from psomh.results.effects.reference_rows import reference_rows
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.tables.typed_column import Column

AVERAGES = ("rows", "typical", "population")
_MOST_NUMBERS = 1 << 27
"""In the draws behind one table, which then take 1 GB."""
_MOST_BLOCK_ROWS = 1 << 17
"""Rows are made from columns this many at a time, or fewer if the design is wide."""

RowMaker = Callable[[Ints, dict[str, Column], Floats, Ints], WeightedRows]
"""From the positions of some rows, their settings, their weights and their cells."""


@dataclass(frozen=True)
class GridRequest:
    """The arguments that `Fit.effects`, `Fit.contrast` and `Fit.slope` share."""

    by: str | Sequence[str] | None
    at: Mapping[str, object] | None
    scale: str | None
    average: str
    times: ArrayLike | None
    data: Table
    draws: int | None
    most_rows: int | None = None
    """For a picture of large data: average over a random sample of about this many."""


class GridAverages(NamedTuple):
    draws: Floats
    """(draw, combination of values, subgroup, category or time)."""
    description: str
    """What they are averaged over, in a sentence or two."""


def name_list(argument: str, given: object) -> list[str]:
    """An argument that is a column's name, a list of them or None."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"{argument} must be the name of a column or a list of names, not {given!r}"
        )
    return list(dict.fromkeys(names))


def _sample_of(group: Ints, most: int | None) -> Ints:
    """`group`, with -1 for the rows beyond each subgroup's equal share of `most`."""
    if most is None or len(group) <= most:
        return group
    shuffled = np.random.default_rng(0).permutation(len(group))
    order = shuffled[np.argsort(group[shuffled], kind="stable")]
    places = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    sampled = group.copy()
    sampled[order[places >= -(-most // (group.max() + 1))]] = -1
    return sampled


class MarginalGrid:
    """A checked request.

    Args:
        focal: The predictors that the question is about.
        what: The method's name, for messages.
        fixes_focal: Whether every row gets the same value of them, as it does not for a slope.
    """

    def __init__(
        self, record: FitRecord, focal: Sequence[str], request: GridRequest, what: str,
        fixes_focal: bool = True,
    ) -> None:  # fmt: skip
        self.record, self.parts = record, mixed_parts(record, what)
        self.average = validate.choice("average", request.average, AVERAGES)
        if request.times is not None and not self.parts.family.has_survival:
            raise ValueError(
                "times= gives chances of survival, which need a family of times, such as weibull "
                f"or cox, not {self.parts.family.name}"
            )
        scale = request.scale or ("response" if request.times is None else "survival")
        self.scale = validate.choice(
            "scale", scale, ("response", "link", *record.definition.more_kinds)
        )
        self.kind = "mean" if scale == "response" else scale
        self.times = checked_times(self.kind, request.times)
        if not isinstance(request.at, Mapping | None):
            raise TypeError(
                f"at must be a dict of values by column, not {type(request.at).__name__}"
            )
        at, by = dict(request.at or {}), name_list("by", request.by)
        self.draws = some_draws(record, request.draws)
        self.base = reference_rows(self.parts, request.data, self.kind, by, what)
        self._choose_terms({*focal, *at}, set(focal) if not fixes_focal else set())
        self.named = {*focal, *at}
        """The columns that are set or moved."""
        self._from_zero = self._starts_at_zero()
        self.own = self.base.as_fitted()
        for name in [*focal, *at]:
            self._require_predictor(name)
        self.at = {
            k: predictor_values.chosen_values(self.own, k, v, self.fitted) for k, v in at.items()
        }
        if twice := [name for name in by if name in at or (fixes_focal and name in focal)]:
            raise ValueError(
                f"{twice[0]!r} is set to the same value in every row, so by= cannot take it"
            )
        self.group, self.subgroups = predictor_values.subgroups(self.base, by)
        self._tables = max(len(record.table_runs), 1) if request.data is None else 1
        """The imputed tables whose rows follow one another in `base`."""
        self._averaged = [
            _sample_of(own, request.most_rows) for own in np.split(self.group, self._tables)
        ]
        """For each table, each row's subgroup, or -1 if it plays no part in the averages."""
        for term in self.integrated:
            self.base.allow_any_group(term, self.fitted)

    def _choose_terms(self, named: Collection[str], moved: Collection[str]) -> None:
        """A term whose levels the user has named keeps its own effects under any average.

        Not so for a slope, or where the column is a fixed predictor too, as in year + (1|year).
        Those ask for the trend, and the groups' effects are only noise around it.
        """
        always, fixed = included_terms(self.parts, False), column_uses.fixed_columns(self.parts)
        self.fitted: list[Term] = []
        self.integrated: list[Term] = []
        self.zeroed: list[Term] = []
        for term in self.parts.others:
            columns = set(self.base.grouping(term))
            picked = columns and columns <= set(named)
            if picked and (columns & set(moved) or columns <= fixed):
                picked = not self._has_population(term)
            if self.average == "rows" or term in always or picked:
                self.fitted.append(term)
            elif self.average == "typical":
                self.zeroed.append(term)
            else:
                (self.integrated if self._has_population(term) else self.fitted).append(term)

    def _starts_at_zero(self) -> bool:
        """Whether to ignore delayed entry, which is a feature of the study and not of the times."""
        if self.kind != "mean" or not column_uses.has_delayed_entry(self.parts.family):
            return False
        entry = column_uses.entry_columns(self.parts) - column_uses.fixed_columns(self.parts)
        if entry & self.named:
            return False
        for name in entry - self.base.columns.keys():
            self.base.columns[name] = predictor_values.number_column(0 * self.base.weights)
        return True

    def rows(self, which: Ints, settings: Mapping[str, Column]) -> Rows:
        """Some rows to predict for, with other values in some columns."""
        rows = self.base.rows(which, settings, self.terms)
        if not self._from_zero:
            return rows
        return replace(rows, additions={**rows.additions, "lb": np.full(len(rows), -np.inf)})

    def _has_population(self, term: Term) -> bool:
        return has_population(term, self.parts.store.held, self.draws)

    @property
    def terms(self) -> list[Term]:
        """Those that the rows must have."""
        return [*self.fitted, *self.integrated]

    def _require_predictor(self, name: str) -> None:
        if name in (known := self.base.predictors(self.terms)):
            return
        if name in self.base.predictors(self.parts.others):
            raise ValueError(
                f"{name!r} is only in random terms, which average='typical' sets to zero. Use "
                "average='rows'."
            )
        raise ValueError(
            f"{name!r} is not a predictor of the model.{validate.suggestion(name, known)} Its "
            f"predictors are the columns {validate.listing([*map(repr, known)], 10) or '(none)'}."
        )

    def values_of(self, name: str, ends: bool = False) -> Column:
        """Those that the user chose for a predictor, or else its `default_values`."""
        if name in self.at:
            return self.at[name]
        return predictor_values.default_values(self.own, name, self.fitted, ends)

    @property
    def last_axis(self) -> Combinations:
        """The categories or the times that each prediction has, if any."""
        axis = self.record.definition.categories
        if self.times is not None:
            return Combinations.crossing({"time": predictor_values.number_column(self.times)})
        if axis is None or (self.kind == "link" and axis.ordered):
            return Combinations.crossing({})
        labels = axis.labels[self.kind == "link" :]
        return Combinations.crossing({"category": predictor_values.label_column(labels)})

    def averages(self, values: Mapping[str, Column], make: RowMaker | None = None) -> GridAverages:
        """At every combination of `values`."""
        count = int(np.prod([len(column) for column in values.values()], dtype=object))
        shape = self.draws.count, count, self.subgroups.count, self.last_axis.count
        if (size := int(np.prod(shape, dtype=object))) > _MOST_NUMBERS:
            raise ValueError(
                f"the table would have {size // shape[0]:,} rows, with {shape[0]:,} draws behind "
                "each. Ask for fewer values with at=, fewer subgroups, or fewer draws=."
            )
        grid = Combinations.crossing(values)
        totals = np.zeros((shape[0], count * shape[2], shape[3]))
        ends = -(-np.arange(self._tables + 1) * shape[0] // self._tables)
        invalid, unseen = False, set[str]()
        for k, averaged in enumerate(self._averaged):  # each table's rows go with its own draws
            if (own := slice(ends[k], ends[k + 1])).start == own.stop:
                continue
            if self._tables > 1 and len(np.unique(averaged[averaged >= 0])) < shape[2]:
                raise ValueError(f"a subgroup has no rows in imputed table {k}: use a coarser by=")
            sums = PredictionSums(
                self.parts, self.draws.take(own), self.kind, self.times, self.integrated,
                totals[own], self.record.threads,
            )  # fmt: skip
            order = np.argsort(averaged, kind="stable")[np.count_nonzero(averaged < 0) :]
            self._add_rows(sums, k * len(averaged) + order, grid, make)
            invalid, unseen = invalid or sums.invalid, unseen | {*sums.unseen}
        if invalid:
            family = self.parts.family
            warn(
                f"in some rows and draws, the {family.link.name} link gives no valid mean for the "
                f"{family.name} family, so these averages take in means that are impossible."
            )
        return GridAverages(totals.reshape(shape), self._description(len(order), unseen))

    def _add_rows(
        self, sums: PredictionSums, order: Ints, grid: Combinations, make: RowMaker | None
    ) -> None:
        """The rows `order`, which are sorted by subgroup, under every combination of values."""
        group, weights = self.group[order], self.base.weights[order]
        shares = weights / np.bincount(group, weights)[group]
        width = sum(term.size if term.dense else term.columns for term in self.parts.terms)
        step = min(max(BLOCK_NUMBERS // max(width, 1), 1), _MOST_BLOCK_ROWS)
        total = grid.count * len(order)

        def block(entries: Ints, counted: bool | NDArray[np.bool_] = True) -> WeightedRows:
            """An entry is one row under one combination of values."""
            place, row = np.divmod(entries, len(order))
            cells, settings = place * self.subgroups.count + group[row], grid.take(place).columns
            return (make or self._rows)(order[row], settings, shares[row] * counted, cells)

        spans = [range(start, min(start + step, total)) for start in range(0, total, step)]
        anchors = self._entries_at_new_points(block, spans)
        for span in spans:
            entries = np.union1d(anchors, np.arange(span.start, span.stop))
            sums.add(block(entries, (entries >= span.start) & (entries < span.stop)))

    def _entries_at_new_points(
        self, block: Callable[[Ints], WeightedRows], spans: Sequence[range]
    ) -> Ints:
        """One for each new point of a series or a process, if there are several blocks.

        Every block takes them along without weight, so that all can share one draw of those points.
        """
        anchors = np.zeros(0, np.intp)
        calls = self.parts.design.formula.calls if self.parts.design else {}
        terms = [term for term in self.fitted if term.name in calls]
        for span in spans if terms and spans[1:] else ():
            made = block(entries := np.union1d(anchors, np.arange(span.start, span.stop)))
            chosen = [np.zeros(0, np.intp)]
            for term in terms:
                if (own := made.rows.terms[term.variable]).unseen is not None:
                    require_few_new_points(term, own, self.draws.count)
                    codes, first = np.unique(own.levels, return_index=True)
                    new = first[codes >= self.draws[term.variable].shape[1]]
                    chosen.append(new // (own.levels.size // len(entries)))
            anchors = entries[np.unique(np.concatenate(chosen))]
        return anchors

    def _rows(
        self, which: Ints, settings: dict[str, Column], weights: Floats, cells: Ints
    ) -> WeightedRows:
        return WeightedRows(self.rows(which, settings), weights, cells)

    def quantity(self) -> str:
        """What is predicted, in words."""
        family, design = self.parts.family, self.parts.design
        response = design.response_name if design else "the response"
        if self.kind == "link":
            return f"the linear predictor ({family.link.name} link)"
        if self.kind != "mean":
            zero = "a zero" if family.options.zeros == "hurdle" else "an excess zero"
            return {
                "survival": "the probability of surviving beyond each time",
                "zero": f"the probability of {zero}",
                "dispersion": next(iter(family.base.variables()), ""),
            }[self.kind]
        if family.categories:
            return "the probability of each category"
        if family.binary:
            success = (
                f"{response} = {design.outcomes[1]}" if design and design.outcomes else response
            )
            return (
                f"the probability of {success if design else 'success'}"
                + " in each trial" * family.takes_trials
            )
        if (quantile := getattr(family.base, "quantile", None)) is not None:
            return f"the {quantile:g} quantile of {response}"
        return f"the mean of {response}"

    def _description(self, rows: int, unseen: Collection[str]) -> str:
        over = (
            "the rows of each subgroup"
            if self.subgroups.columns
            else f"the {rows:,} row{'s' * (rows > 1)}"
        )
        if rows < np.count_nonzero(self.group >= 0) // self._tables:
            over = f"a random sample of {rows:,} rows"
        over += f" of each of {self._tables} imputed tables" * (self._tables > 1)
        always = included_terms(self.parts, False)
        clauses = {
            "for a typical group, with the effects of {} at zero": self.zeroed,
            "over the population of groups, with the effects of {} integrated out": self.integrated,
            "with the fitted effects of {}": [term for term in self.fitted if term not in always],
        }
        said = [text.format(self._names(terms)) for text, terms in clauses.items() if terms]
        joiner = " and " if self.integrated else ", "
        text = f"Averaged over {over}{joiner * bool(said)}{', and '.join(said)}."
        if unseen:
            text += (
                f" Unseen levels of {', '.join(sorted(unseen))} are averaged over their population."
            )
        return text + self._truncation_note() + self._offset_note()

    def _truncation_note(self) -> str:
        family = self.parts.family
        bounds = family.needs(self.kind) & {"lb", "ub"}
        if self.kind == "survival":
            return " Survival is from time zero, without truncation." * bool(
                family.needs("mean") & {"lb", "ub"}
            )
        text = " The mean is from time zero, not from each row's entry." * self._from_zero
        if "lb" in bounds and not self._from_zero and column_uses.has_delayed_entry(family):
            text = " The mean is for those who last until the entry."
        if bounds - ({"lb"} if text else set()):
            text += " The response is truncated, and the mean is that within its bounds."
        return text

    def _offset_note(self) -> str:
        columns = column_uses.offset_columns(self.parts)
        if not columns or self.kind in ("zero", "dispersion"):
            return ""
        if changed := sorted(columns & self.named):
            return f" The offset follows {' and '.join(changed)}."
        return " Each row keeps its own offset."

    def _names(self, terms: Sequence[Term]) -> str:
        suffixes = self.parts.family.mean_suffixes
        names = (term.name.removesuffix(suffixes.get(term.predictor, "")) for term in terms)
        return validate.listing([*dict.fromkeys(names)], 5)
