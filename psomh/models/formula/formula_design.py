"""A formula with what it learnt from the training data: all that turns a table into rows."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Saved, Table
from psomh.models.formula import levels
from psomh.models.formula.expressions import Expression
from psomh.models.formula.grammar import BarTerm, Formula, Interaction
from psomh.models.formula.model_frame import ModelFrame, RowArguments
from psomh.models.formula.model_matrix import (
    INTERCEPT,
    FactorValues,
    ModelMatrix,
    model_matrix,
    spans_more_as_factor,
)
from psomh.models.formula.transforms import CONTRASTS, TransformState
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.forks import cached_property
from psomh.runtime.state_pickling import without_cache
from psomh.tables.level_values import category_values, value_key
from psomh.tables.typed_column import Column


class TermOrigin(NamedTuple):
    """Where a random term comes from: its index in `Formula.bars`, and its columns of that bar."""

    bar: int
    group: str
    columns: list[int]
    names: list[str]


@dataclass
class FormulaDesign:
    """Saved fits hold the fields by name, so each has the types of JSON. `learn` fills them in."""

    text: str
    binary: bool
    """Whether the response may be two labels."""
    missing: str = "raise"
    dropped: int = 0
    sources: dict[str, str | None] = field(default_factory=dict)
    """For the offset, trials and weights that were given: the column, or None for an array."""
    outcomes: list[str] | None = None
    """The response's labels: for failure and success, or for its `categories`."""
    predictors: dict[str, list[str] | None] = field(default_factory=dict)
    """The levels of each predictor, or None for a numeric one."""
    groups: dict[str, list[str]] = field(default_factory=dict)
    states: dict[str, TransformState] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    """Of the main predictor's fixed columns."""
    slots: dict[str, TermOrigin] = field(default_factory=dict)
    """The random terms, by name."""
    rounded_levels: bool = False
    """Whether release 0.1.0 named the levels, which it did for long numbers by a near float."""
    categories: str | None = None
    """"ordered" or "unordered", if the response is one of any number of labels."""
    suffix: str = ""
    """What ends the names of the main predictor's variables."""
    further: dict[str, str] = field(default_factory=dict)
    further_names: dict[str, list[str]] = field(default_factory=dict)
    """The formula and the fixed columns of each further predictor, by its suffix."""
    call_labels: dict[str, list[str]] = field(default_factory=dict)
    """The labels that the formula's calls have seen, by the text of the expression."""

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.text, self.further, self.suffix)

    @property
    def term_names(self) -> list[str]:
        """Of all its terms but the coefficients."""
        return [*self.slots, *self.formula.calls]

    @property
    def counted(self) -> bool:
        """Whether the response is cbind(...)."""
        return len(self.formula.response) > 1

    @property
    def response_name(self) -> str:
        return "the counts" if self.counted and self.categories else self.formula.response[0].text

    @property
    def category_labels(self) -> list[str]:
        """Those of a response that has `categories`."""
        return self.outcomes or [part.text for part in self.formula.response]

    @property
    def column_names(self) -> dict[str, list[str]]:
        """Those of every predictor's fixed columns, by its suffix."""
        return {self.suffix: self.names, **self.further_names}

    @property
    def trial_parts(self) -> list[Expression]:
        """What the formula takes the trials from."""
        return self.addition_parts(["trials"]) or self.formula.response * self.counted

    def addition_parts(self, names: Iterable[str]) -> list[Expression]:
        given = map(self.formula.additions.get, names)
        return [each for each in given if isinstance(each, Expression)]

    @property
    def optional_columns(self) -> set[str]:
        """The upper ends of intervals, which other rows need not have."""
        ends = self.addition_parts(["upper"])
        others = [each for each in self.formula.expressions if each not in ends]
        return {each.subject for each in ends} - {*_columns_of(others), *self.sources.values()}

    def to_state(self) -> Saved:
        """The design, ready for `json.dumps`."""
        return without_cache(self) | {"slots": [[name, *self.slots[name]] for name in self.slots]}

    @classmethod
    def from_state(cls, state: Saved) -> "FormulaDesign":
        """The inverse of `to_state`. The formula is checked again before it is used."""
        slots = {name: TermOrigin(*row) for name, *row in state["slots"]}
        return cls(**{"rounded_levels": True, **state, "slots": slots})

    __getstate__ = without_cache

    def __str__(self) -> str:
        lines = [f"Formula: {self.formula.text}"]
        if not self.categories:
            lines += [f"For {suffix[1:]}: {text}" for suffix, text in self.further.items()]
        if self.outcomes and self.binary:
            lines.append(f"Success: {self.outcomes[1]!r}, against {self.outcomes[0]!r}")
        if self.dropped:
            lines.append(f"Rows dropped for missing values: {self.dropped:,}")
        return "\n".join(lines)

    def read(self, data: Table, **arguments: ArrayLike | None) -> ModelFrame:
        """What a model needs of a table. Arguments default to their training columns."""
        formula = self.formula
        factors = self._expressions(formula.every_fixed, formula.bars, formula.calls)
        added = self.addition_parts(formula.additions)
        names = _columns_of([*formula.response, *added, *factors, *formula.offsets])
        arguments = {**self.sources, **arguments}
        return ModelFrame.read(data, names, arguments, self.missing, self.optional_columns)

    def learn_categories(self, frame: ModelFrame, given: Mapping[str, object]) -> list[str]:
        """Settle the response's `categories`. This comes before `learn`."""
        response = self.formula.response[0]
        if self.counted:
            return self.category_labels
        name, column = response.subject, response.evaluate(frame.columns, self.states)
        listed = levels.given_levels(name, given[name]) if name in given else _listed(response)
        found = listed or levels.response_categories(name, column, self.categories == "ordered")
        self.outcomes = _reference_first(response, found)
        return self.outcomes

    def repeat_for(self, suffixes: list[str]) -> None:
        """Give the main terms to a predictor for each of `suffixes`. This too precedes `learn`."""
        self.suffix = suffixes[0]
        self.further |= dict.fromkeys(suffixes[1:], "~ .")
        del self.formula

    def learn(self, frame: ModelFrame, given: Mapping[str, object]) -> None:
        """Settle the levels, the transformations and the names. `given` has levels by name."""
        formula = self.formula
        declared = {name: levels.given_levels(name, values) for name, values in given.items()}
        self.dropped = frame.dropped
        labelled = self._learn_response(frame, declared)
        for name in _factor_names(formula.every_fixed, *(bar.terms for bar in formula.bars)):
            labelled += self._learn_predictor(formula.factors[name], frame, declared)
        for call in formula.calls.values():
            labelled += self._learn_predictor(call.by, frame, declared) if call.by else []
            labelled += [each.subject for each in call.expressions] + [call.group_name]
        spelt: dict[frozenset[str], str] = {}  # a:b and b:a are one group
        groups = [spelt.setdefault(frozenset(b.group), ":".join(b.group)) for b in formula.bars]
        for group, bar in zip(groups, formula.bars, strict=True):
            if group not in self.groups:
                listed = declared.get(group) or _listed(formula.factors.get(group))
                self.groups[group] = listed or _group_levels(self._group(bar, frame))
        if declared and not (labelled or self.groups):
            raise ValueError("levels= was given, but nothing in the formula is categorical")
        for name in declared:
            validate.choice(
                "each key of levels=", name, dict.fromkeys(filter(None, [*labelled, *self.groups]))
            )
        for terms in dict.fromkeys([*formula.fixed.values(), *(b.terms for b in formula.bars)]):
            self._warn_of_booleans(terms, frame)
        names = {k: self._matrix(v, frame, names_only=True).names for k, v in formula.fixed.items()}
        self.names, self.further_names = names.pop(self.suffix), names
        columns = [self._matrix(bar.terms, frame, names_only=True).names for bar in formula.bars]
        self.slots = {}
        for suffix in formula.fixed:
            self.slots |= _random_terms(formula.bars, groups, columns, suffix, self.slots)
        # Transforms in the response and the offsets must also learn from all the rows at once.
        for expression in [
            *formula.response,
            *self.addition_parts(formula.additions),
            *formula.offsets,
        ]:
            expression.evaluate(frame.columns, self.states)

    def _learn_response(self, frame: ModelFrame, declared: Mapping[str, list[str]]) -> list[str]:
        """Returns the response's name if it has levels, as a key that `levels=` may have."""
        response = self.formula.response[0]
        if self.categories:
            return [] if self.counted else [response.subject]
        column = response.evaluate(frame.columns, self.states)
        labelled = column.is_factor or response.categorical or response.subject in declared
        if not (self.binary and labelled and not self.counted):
            return []
        name = response.subject
        listed = declared.get(name) or _listed(response)
        self.outcomes = listed or levels.failure_and_success(name, column.coded())
        if len(self.outcomes) != 2:
            raise ValueError(f"levels[{name!r}] must be the failure and then the success")
        self.outcomes = _reference_first(response, self.outcomes)
        return [name]

    def _learn_predictor(
        self, factor: Expression, frame: ModelFrame, declared: Mapping[str, list[str]]
    ) -> list[str]:
        column = factor.evaluate(frame.columns, self.states)
        if not (column.is_factor or factor.categorical):
            self.predictors[factor.text] = None
            return []
        listed = declared.get(factor.subject) or _listed(factor)
        found = listed or _coded(factor, column).used_labels()
        if not (listed or factor.categorical):
            levels.check_predictor(factor.text, column)
        elif not listed and (factor.reference is None or factor.contrast != CONTRASTS[0]):
            levels.check_order(factor.subject, column, factor.contrast == CONTRASTS[0])
        if len(found) < 2:
            raise ValueError(f"the predictor {factor.text} has only one level, {found[0]!r}")
        self.predictors[factor.text] = _reference_first(factor, found)
        return [factor.subject]

    def _warn_of_booleans(self, terms: tuple[Interaction, ...], frame: ModelFrame) -> None:
        """Here true and false are 1 and 0. In R and patsy they are two levels."""
        names = _factor_names(terms)
        categorical = [name for name in names if self.predictors[name]]
        for name in names:
            factor = self.formula.factors[name]
            column = frame.columns.get(factor.subject)
            plain = factor.subject if column is not None and column.values.dtype == bool else None
            if (boolean := plain or factor.condition) and spans_more_as_factor(
                terms, name, categorical
            ):
                warn(
                    f"{name} counts as 0 and 1, so the rows where it is false get no mean or slope "
                    f"of their own, as they would in R. Write C({boolean}) for two levels, or "
                    f"as.numeric({boolean}) to keep this model."
                )

    def read_predictors(
        self, data: Table, terms: Collection[str], arguments: RowArguments, more: list[Expression]
    ) -> ModelFrame:
        """What predictions with these terms need, and the columns of `more`."""
        bars = [self.formula.bars[self.slots[name].bar] for name in terms if name in self.slots]
        needed = self._expressions(self.formula.every_fixed, bars, terms) + more
        return ModelFrame.read(data, _columns_of(needed), arguments)

    def fixed(self, frame: ModelFrame) -> dict[str, Floats]:
        """The fixed columns of each predictor, by its suffix."""
        made = {
            terms: self._matrix(terms, frame).values for terms in {*self.formula.fixed.values()}
        }
        return {suffix: made[terms] for suffix, terms in self.formula.fixed.items()}

    def additions(self, frame: ModelFrame, names: Collection[str]) -> dict[str, Floats]:
        """Those of the response's additions that are among `names`."""
        side = self.formula.response_side
        wanted = (name for name in side.additions if name in names)
        return {name: side.values(name, frame.columns, self.states, frame.count) for name in wanted}

    def random(
        self, frame: ModelFrame, terms: Iterable[str]
    ) -> dict[str, tuple[Column, Floats | None]]:
        """For each term, the rows' groups and what the effects multiply."""
        slots = {name: self.slots[name] for name in terms}
        bars = {origin.bar: self.formula.bars[origin.bar] for origin in slots.values()}
        matrices = {i: self._matrix(bar.terms, frame).values for i, bar in bars.items()}
        # a:b and b:a share their labels, which follow the first spelling.
        spelt = {frozenset(bar.group): bar for bar in reversed(self.formula.bars)}
        groups = {i: self._group(spelt[frozenset(bar.group)], frame) for i, bar in bars.items()}
        return {
            name: (groups[bar], None if names == [INTERCEPT] else matrices[bar][:, columns])
            for name, (bar, _, columns, names) in slots.items()
        }

    def degrees(self, frame: ModelFrame, term: TermOrigin) -> list[int]:
        """Of a random term's columns, if it has several, as polynomials in the predictors."""
        if len(term.columns) == 1:
            return []
        matrix = self._matrix(self.formula.bars[term.bar].terms, frame, names_only=True)
        return [matrix.degrees[j] for j in term.columns]

    def keeps_formula_offset(self, given: object) -> bool:
        """If the model was fitted without offset=, a `given` one replaces offset(...)."""
        return "offset" in self.sources or given is None

    def formula_offset(self, frame: ModelFrame) -> Floats | None:
        """The sum of the formula's offset(...) terms, or None."""
        parts = [self._numbers(expression, frame) for expression in self.formula.offsets]
        return np.sum(parts, axis=0) if parts else None

    def offset(self, frame: ModelFrame) -> ArrayLike | None:
        """The sum of every offset, or None."""
        own = self.formula_offset(frame)
        if "offset" not in frame.arguments:
            return own
        given = validate.float_array("offset", frame.arguments["offset"])
        return given if own is None else own + given

    def trials(self, frame: ModelFrame) -> ArrayLike | None:
        """The trials that were given, or else those of trials(...) or cbind(...), or None."""
        if "trials" in frame.arguments:
            return frame.arguments["trials"]
        if "trials" in self.formula.additions or not self.counted:
            return self.additions(frame, ["trials"]).get("trials")
        counts = {part.text: self._numbers(part, frame) for part in self.formula.response}
        for name, count in counts.items():
            valid = (count >= 0) & (count == np.floor(count))
            validate.require(name, count, valid, "be whole numbers, zero or more")
        return sum(counts[part.text] for part in self.formula.response)

    def response(self, frame: ModelFrame) -> Floats:
        """The response as numbers: 0 and 1 for failure and success, or `category_values`."""
        response = self.formula.response[0]
        if self.counted and self.categories:
            return np.column_stack([self._numbers(part, frame) for part in self.formula.response])
        if self.outcomes is None:
            return self._numbers(response, frame)
        column = _coded(response, response.evaluate(frame.columns, self.states))
        codes = levels.known_codes(response.text, column, self.outcomes, self.rounded_levels)
        return (
            category_values(self.outcomes)[codes] if self.categories else codes.astype(np.float64)
        )

    def _expressions(
        self, fixed: Iterable[Interaction], bars: Iterable[BarTerm], terms: Collection[str]
    ) -> list[Expression]:
        """With those of the calls among `terms`."""
        calls = [call for name, call in self.formula.calls.items() if name in terms]
        names = _factor_names(fixed, *([*bar.terms, bar.group] for bar in bars))
        own = [self.formula.factors[name] for name in names]
        return own + [each for call in calls for each in call.expressions]

    def _numbers(self, expression: Expression, frame: ModelFrame) -> Floats:
        values = expression.evaluate(frame.columns, self.states).numbers(expression.text)
        return validate.float_array(expression.text, values, ndim=1)

    def _group(self, bar: BarTerm, frame: ModelFrame) -> Column:
        factors = [self.formula.factors[name] for name in bar.group]
        parts = [_coded(factor, factor.evaluate(frame.columns, self.states)) for factor in factors]
        return levels.crossed(parts, self.groups.get(":".join(bar.group), ()), self.rounded_levels)

    def _matrix(
        self, terms: tuple[Interaction, ...], frame: ModelFrame, names_only: bool = False
    ) -> ModelMatrix:
        rows, factors = 1 if names_only else frame.count, {}
        for name in _factor_names(terms):
            factor, known = self.formula.factors[name], self.predictors[name]
            column = factor.evaluate(frame.columns, self.states)
            values = (
                levels.known_codes(name, _coded(factor, column), known, self.rounded_levels)
                if known
                else column.numbers(name)
            )
            factors[name] = FactorValues(
                values[:rows], known, factor.contrast, 0 if known else factor.degree
            )
        return model_matrix(terms, factors, rows)


def _columns_of(expressions: Iterable[Expression]) -> list[str]:
    return [name for expression in expressions for name in expression.columns]


def _factor_names(*sides: Iterable[Interaction]) -> list[str]:
    return list(dict.fromkeys(name for side in sides for term in side for name in term))


def _coded(factor: Expression, column: Column) -> Column:
    if column.values.ndim > 1:
        raise ValueError(f"{factor.text} has several columns, so it cannot be categorical")
    return column.coded()


def _listed(factor: Expression | None) -> list[str] | None:
    """The levels that the formula gives, as in factor(x, levels=c(...))."""
    return levels.given_levels(factor.text, factor.levels) if factor and factor.levels else None


def _reference_first(factor: Expression, found: list[str]) -> list[str]:
    if (first := factor.reference) is None:
        return found
    if first not in found:  # such as '2.0' or 'TRUE', or else a position
        key, position = value_key(first), factor.reference_position
        equal = [text for text in found if key is not None and value_key(text) == key]
        if not equal and position is not None and -len(found) <= position < len(found):
            equal = [found[position]]
        first = equal[0] if len(equal) == 1 else first
    validate.choice(f"the reference in {factor.text}", first, found)
    in_r = found[factor.reference_position :][:1] if factor.position_in_r else []
    if in_r and in_r[0] != first:
        warn(
            f"the reference in {factor.text} is the level {first!r}. R would take the number for "
            f"a position, and so the level {in_r[0]!r}. Put the level that you mean in quotes."
        )
    return sorted(found, key=lambda text: text != first)


def _group_levels(column: Column) -> list[str]:
    """Categories without rows are groups too, whose effects are drawn from the population."""
    return list(column.labels) if column.kind == "categories" else column.used_labels()


def _random_terms(
    bars: list[BarTerm],
    groups: list[str],
    columns: list[list[str]],
    suffix: str,
    taken: Collection[str],
) -> dict[str, TermOrigin]:
    """Those of one predictor. Each is named after its group, or like "x|group" if that has two."""
    distinct: dict[tuple[str, frozenset[str]], TermOrigin] = {}
    for i, (bar, group, names) in enumerate(zip(bars, groups, columns, strict=True)):
        if bar.suffix != suffix:
            continue
        every = list(range(len(names)))
        for part in [every] if bar.correlated else [[j] for j in every]:
            origin = TermOrigin(i, group, part, [names[j] for j in part])
            distinct.setdefault((group, frozenset(origin.names)), origin)
    origins = list(distinct.values())
    for (group, name), count in Counter((s.group, n) for s in origins for n in s.names).items():
        if count > 1:
            raise ValueError(
                f"{name} varies by {group} in {count} terms. Each term has an intercept unless it "
                f"starts with 0, as in (1|{group}) + (0 + x|{group})."
            )
    counts = Counter(origin.group for origin in origins)
    named = {}
    for origin in origins:
        plain = counts[origin.group] == 1 or INTERCEPT in origin.names
        name = (origin.group if plain else f"{'+'.join(origin.names)}|{origin.group}") + suffix
        if name in taken:
            raise ValueError(f"two terms would both be called {name!r}: rename that column")
        named[name] = origin
    return named
