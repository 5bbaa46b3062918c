"""A mixed model from a formula and a table or a file that fits in memory."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints, Table
from psomh.latent.rows import ROW_ARGUMENTS, Rows, TermRows
from psomh.latent.term import Term
from psomh.models.formula import column_roles
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.grammar import Formula
from psomh.models.formula.levels import given_levels, known_codes
from psomh.models.formula.model_frame import ModelFrame
from psomh.models.formula.model_matrix import INTERCEPT
from psomh.models.formula.unseen_groups import extended_codes
from psomh.models.glmm.array_source import require_trials_taken
from psomh.models.glmm.families.names import family_named
from psomh.models.glmm.families.response_family import FamilyOptions, ResponseFamily
from psomh.models.glmm.kept_table import KeptTable, TableOrigin
from psomh.models.glmm.specification import RowStore, Specification, coefficient_term, survey
from psomh.models.glmm.terms.fixed_term import COEF, FixedTerm, fixed_rows
from psomh.models.glmm.terms.random_term import checked_columns, effect_variable
from psomh.models.glmm.terms.term_arguments import (
    KnownCovariance,
    TermArgument,
    given_terms,
    grouped_term,
    rows_by_variable,
    term_indexes,
)
from psomh.runtime import validate
from psomh.tables import sources
from psomh.tables.row_alignment import warn_if_misaligned

if TYPE_CHECKING:
    from psomh.models.glmm.terms.structured.structured_term import StructuredTerm


@dataclass(frozen=True)
class FormulaOptions:
    """The arguments of `GLMM.from_formula` that a source needs besides the design and the data."""

    arguments: Mapping[str, str | ArrayLike | None]
    """The offset, the trials and the weights."""
    effects: Mapping[str, TermArgument]
    levels: Mapping[str, Sequence[object]]
    precision: Mapping[str, ArrayLike]
    covariance: Mapping[str, object]
    adjacency: Mapping[str, object]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Mapping):
                raise TypeError(f"{name} must be a dict by name, not {type(value).__name__}")


class FamilyRequest(NamedTuple):
    """The arguments of `GLMM.from_formula` that choose the family."""

    family: str
    link: str | None = None
    quantile: float | None = None
    zero_inflation: str | None = None
    hurdle: str | None = None
    dispersion: str | None = None


class LearntTerms(NamedTuple):
    """The fields of a `Specification` that a design settles by learning."""

    family: ResponseFamily
    coefficients: tuple[FixedTerm, ...]
    others: tuple[Term, ...]


def stays_in_partitions(design: FormulaDesign, data: Table, options: FormulaOptions) -> bool:
    """One Parquet file is read into memory only for a model that needs all its rows at once."""
    arrays = options.effects or not all(
        isinstance(v, str | None) for v in options.arguments.values()
    )
    learns = any(expression.learns for expression in design.formula.expressions)
    at_once = arrays or learns or design.formula.calls
    return sources.is_partitioned(data) and not (at_once and sources.is_one_file(data))


def from_table(
    family: ResponseFamily, design: FormulaDesign, data: Table, options: FormulaOptions
) -> Specification:
    roles, gaps = column_roles.for_fitting(design, options.levels), design.missing == "drop"
    known = column_roles.expected_labels(design, options.levels)
    with sources.loaded(data, roles, known, gaps, design.optional_columns) as table:
        frame = design.read(table, **options.arguments)
        with frame.numbering():
            family, coefficients, others = learn_terms(family, design, frame, options)
            extra = given_terms(options.effects, family.mean_suffixes)
            warn_if_misaligned(frame.index | term_indexes(options.effects))
            rows, others = formula_rows(design, frame, others, extra), (*others, *extra)
            surveyed = survey(family, [*coefficients, *others], rows, design.response_name)
    kept = KeptTable.of(frame, TableOrigin(data, roles, known))
    store = RowStore(rows, [surveyed], separate_offset(design, frame), kept)
    return Specification(family, coefficients, others, store, design)


def separate_offset(design: FormulaDesign, frame: ModelFrame) -> Floats | None:
    """The formula's own offset, if the model has an offset= that a prediction could replace."""
    return design.formula_offset(frame) if "offset" in design.sources else None


def new_design(
    text: str, request: FamilyRequest, missing: str, arguments: Mapping[str, object]
) -> tuple[ResponseFamily, FormulaDesign]:
    """Both have yet to learn, from all the rows or from a few that show every level."""
    columns = {
        name: value if isinstance(value, str) else None
        for name, value in arguments.items()
        if value is not None
    }
    missing = validate.choice("missing", missing, ("raise", "drop"))
    family, further = _requested_family(request, formula := Formula(text))
    design = FormulaDesign(
        text, family.binary, missing, sources=columns, categories=family.categories, further=further
    )
    if not further:  # it need not be parsed again
        vars(design)["formula"] = formula
    _check_trials_and_weights(family, design)
    return family, design


def _requested_family(
    request: FamilyRequest, formula: Formula
) -> tuple[ResponseFamily, dict[str, str]]:
    """The family, and the formula of each further predictor by its suffix."""
    for name in ("zero_inflation", "hurdle", "dispersion"):
        if not isinstance(given := getattr(request, name), str | None):
            raise TypeError(f"{name} must be a formula, such as '~ 1' or '~ x', not {given!r}")
    zeros = [name for name in ("zero_inflation", "hurdle") if getattr(request, name) is not None]
    if len(zeros) > 1:
        raise ValueError("give zero_inflation= or hurdle=, not both: a hurdle covers every zero")
    additions = tuple(name for name in formula.additions if name not in ROW_ARGUMENTS)
    options = FamilyOptions(
        zeros[0] if zeros else None, request.dispersion is not None, False, additions,
        "se" in additions and not formula.response_side.adds_noise, request.quantile,
    )  # fmt: skip
    family = family_named(request.family, request.link, options)
    texts: dict[str, Any] = {
        "dispersion": request.dispersion,
        "zero": getattr(request, zeros[0]) if zeros else "~ 1",
    }
    return family, {family.suffix(k): texts[name] for k, name in enumerate(family.predictors) if k}


def _check_trials_and_weights(family: ResponseFamily, design: FormulaDesign) -> None:
    parts, additions = len(design.formula.response), design.formula.additions
    if name := min(design.sources.keys() & additions.keys(), default=None):
        raise ValueError(f"give {name}() in the formula or {name}=, not both")
    given = "trials=" if "trials" in design.sources else "trials()" * ("trials" in additions)
    if family.categories == "unordered" and parts > 1:
        return
    if parts > 2:
        raise ValueError(
            "cbind takes successes and failures. For the counts of more categories, use the "
            "multinomial family."
        )
    if parts == 2 and given:
        raise ValueError(f"give cbind(successes, failures) or {given}, not both")
    if parts == 2 or given:
        require_trials_taken(family, given or "cbind(successes, failures)")


def learn_terms(
    family: ResponseFamily, design: FormulaDesign, frame: ModelFrame, options: FormulaOptions
) -> LearntTerms:
    """Let the design and the family learn from `frame`, and make the formula's terms."""
    if family.categories:
        labels = design.learn_categories(frame, options.levels)
        family = family.having_learnt({"labels": labels, "counted": design.counted})
        design.repeat_for([*family.mean_suffixes.values()])
    suffixes = [family.suffix(k) for k in range(len(family.predictors))]
    levels, covariances = _known_covariances(design, frame, options)
    design.learn(frame, levels)
    precision = _for_every_category(options.precision, family, design)
    for name in precision:
        _require_known_order(design, frame, name, options)
    covariances = _covariance_terms(design, covariances, precision)
    if shared := [name for name in options.effects if name in design.term_names]:
        raise ValueError(f"effects= and the formula both have a term named {shared[0]!r}")
    others: list[Term] = [
        grouped_term(
            validate.label_list(
                "labels", design.groups[slot.group], len(design.groups[slot.group])
            ),
            slot.names,
            slot.names != [INTERCEPT],
            design.degrees(frame, slot),
            precision=precision.get(name),
            known=covariances.get(name),
        ).named(name, suffixes.index(design.formula.bars[slot.bar].suffix))
        for name, slot in design.slots.items()
    ]
    others += _called_terms(design, frame, options, suffixes)
    coefficients = [
        coefficient_term(family, k, validate.label_list("names", names, len(names)))
        for k, names in enumerate(map(design.column_names.__getitem__, suffixes))
    ]
    for k in range(len(family.mean_suffixes), len(suffixes)):
        if not any(term.size for term in (*coefficients, *others) if term.predictor == k):
            raise ValueError(
                f"the formula for the predictor {family.predictors[k]!r} has no terms, which would "
                "fix it at 0. For none at all, leave its argument out."
            )
    return LearntTerms(family, tuple(coefficients), tuple(others))


def _called_terms(
    design: FormulaDesign, frame: ModelFrame, options: FormulaOptions, suffixes: list[str]
) -> list[Term]:
    calls = design.formula.calls.values()
    for name in options.adjacency:
        if name not in design.formula.areas:
            raise ValueError(
                f"adjacency= has {name!r}, but no icar({name}) or bym2({name}) uses it"
            )
    if not calls:
        return []
    from psomh.models.glmm.terms.structured.column_span import ColumnSpan
    from psomh.models.glmm.terms.structured.kinds import learnt_term
    from psomh.models.glmm.terms.structured.structured_term import Setting

    declared = {name: given_levels(name, values) for name, values in options.levels.items()}
    fixed = cache(partial(design.fixed, frame))
    spans = {k: ColumnSpan(lambda k=k: fixed()[k]) for k in suffixes}  # type: ignore[misc]
    terms: list[Term] = []
    for call in calls:
        setting = Setting(declared, design.predictors, options.adjacency, spans[call.suffix])
        term = learnt_term(call, call.columns(frame.columns, design.states), setting)
        design.call_labels |= term.known_labels(call)
        terms.append(term.named(call.name, suffixes.index(call.suffix)))
    return terms


def _known_covariances(
    design: FormulaDesign, frame: ModelFrame, options: FormulaOptions
) -> tuple[dict[str, Sequence[object]], dict[str, KnownCovariance]]:
    """The declared levels with those of the matrices, and the matrices by group."""
    levels, found = dict(options.levels), {}
    groups = dict.fromkeys(":".join(bar.group) for bar in design.formula.bars)
    for group, given in options.covariance.items():
        from psomh.models.glmm.terms.level_matrices import labelled_covariance

        if not groups:
            raise ValueError("covariance= was given, but the formula has no term like (1|group)")
        column = frame.columns.get(validate.choice("each key of covariance=", group, groups))
        declared = given_levels(group, levels[group]) if group in levels else None
        levels[group], found[group] = labelled_covariance(group, given, declared, column)
    return levels, found


def _covariance_terms(
    design: FormulaDesign, by_group: Mapping[str, KnownCovariance], precision: Collection[str]
) -> dict[str, KnownCovariance]:
    """A group's covariance holds for each of its terms."""
    found = {name: by_group[s.group] for name, s in design.slots.items() if s.group in by_group}
    for name in found:
        if name in precision:
            raise ValueError(f"the term {name!r} has both covariance= and precision=")
        if len(design.slots[name].names) > 1:
            raise ValueError(
                f"the term {name!r} has a known covariance, so its effects cannot also be "
                "correlated with each other: write || in place of |"
            )
    return found


def _for_every_category(
    by_term: Mapping[str, ArrayLike], family: ResponseFamily, design: FormulaDesign
) -> dict[str, ArrayLike]:
    """A term's plain name stands for that term in each of the mean's predictors."""
    found: dict[str, ArrayLike] = {}
    for name, value in by_term.items():
        own = [f"{name}{suffix}" for suffix in family.mean_suffixes.values()]
        found |= dict.fromkeys(own if own[0] in design.slots else [name], value)
    return found | {name: by_term[name] for name in found if name in by_term}


def _require_known_order(
    design: FormulaDesign, frame: ModelFrame, name: str, options: FormulaOptions
) -> None:
    """A guess at which level is which row of a precision matrix could be silently wrong."""
    if not design.slots:
        raise ValueError("precision= was given, but the formula has no random term")
    group = design.slots[validate.choice("each key of precision=", name, design.slots)].group
    column = frame.columns.get(group)
    if group not in options.levels and (column is None or column.kind != "categories"):
        raise ValueError(
            f"precision[{name!r}] needs the level of each of its rows: pass "
            f"levels={{{group!r}: [...]}}, or make {group} a categorical column in that order"
        )


def coefficient_rows(design: FormulaDesign, frame: ModelFrame) -> dict[str, TermRows]:
    """The fixed columns of every predictor, by variable."""
    return {
        COEF + suffix: fixed_rows(values, frame.count, design.column_names[suffix])
        for suffix, values in design.fixed(frame).items()
    }


def called_rows(
    design: FormulaDesign, frame: ModelFrame, terms: Iterable[Term]
) -> dict[str, TermRows]:
    """Those of the `terms` that the formula states as calls, by variable."""
    found = {}
    for term in terms:
        if call := design.formula.calls.get(term.name):
            columns = call.columns(frame.columns, design.states)
            with call.blamed():
                found[term.variable] = cast("StructuredTerm", term).rows_of(columns)
    return found


def formula_rows(
    design: FormulaDesign, frame: ModelFrame, others: Iterable[Term] = (),
    extra: Mapping[Term, TermRows] | None = None, unseen: bool = False,
) -> Rows:  # fmt: skip
    """Rows with responses, which may have `unseen` groups. `extra` terms cover the whole table."""
    terms = coefficient_rows(design, frame) | called_rows(design, frame, others)
    found: dict[str, Ints] = {}
    for name, (column, values) in design.random(frame, design.slots).items():
        bar, group, *_ = design.slots[name]
        if unseen and group not in found:
            factors = len(design.formula.bars[bar].group)
            found[group] = extended_codes(group, column, design.groups[group], factors)
        codes = found[group] if unseen else known_codes(group, column, design.groups[group])
        codes = codes.astype(np.int32)
        columns = None if values is None else checked_columns("values", values)
        terms[effect_variable(name)] = TermRows(codes, columns)
    for variable, rows in rows_by_variable(extra or {}, frame.count + frame.dropped).items():
        terms[variable] = rows if frame.kept is None else rows.take(frame.kept)
    additions = design.additions(frame, design.formula.additions.keys() - {"trials"})
    weights = additions.pop("weights", frame.arguments.get("weights"))
    y = design.response(frame)
    if design.formula.response_side.marks_events and "lb" in additions:
        validate.require(
            design.response_name, y, y > additions["lb"], "come after the entry in Surv()"
        )
    return Rows.checked(
        y, terms, additions, offset=design.offset(frame),
        trials=design.trials(frame), weights=weights,
    )  # fmt: skip
