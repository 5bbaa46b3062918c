"""A mixed model's rows for new data: to predict for, or to add to its own."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Table
from psomh.latent.rows import ROW_ARGUMENTS, Rows, TermRows
from psomh.latent.term import Term
from psomh.models.formula import column_roles
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.model_frame import dropped_message
from psomh.models.formula.unseen_groups import extended_codes
from psomh.models.glmm.array_source import (
    columns_by_variable,
    require_trials_taken,
    response_values,
    with_intercept,
)
from psomh.models.glmm.families.censoring import check_ends
from psomh.models.glmm.formula_source import (
    called_rows,
    coefficient_rows,
    formula_rows,
    separate_offset,
)
from psomh.models.glmm.specification import RowStore, Specification
from psomh.models.glmm.terms.fixed_term import fixed_rows
from psomh.models.glmm.terms.random_term import effect_variable
from psomh.models.glmm.terms.term_arguments import (
    TermArgument,
    new_term_rows,
    rows_by_variable,
    term_indexes,
)
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.notices import notices_to
from psomh.tables import sources
from psomh.tables.in_memory import column_names
from psomh.tables.row_alignment import indexes_of, warn_if_misaligned

RowArguments: TypeAlias = Mapping[str, ArrayLike | None]
"""Those of the offset, the trials and the weights that are needed; None where not given."""
NewTerms: TypeAlias = Mapping[str, ArrayLike | TermArgument]
_SAME_DIGITS, _NEAR_ZERO = 1e-7, 1e-10
"""How far a design may differ when it is made again, perhaps on another machine: as a share,
and near zero."""
_ADDITION_USES = {
    "lb": "a prediction is for a response above that bound or time of entry. -Inf is no bound.",
    "ub": "a prediction is for a response below that bound. Inf is no bound.",
    "se": "this prediction depends on their standard errors.",
}


def rows_to_predict(
    parts: Specification, new: Table, kind: str, *, effects: bool | str | Iterable[str] = True,
    terms: NewTerms | None = None, offset: ArrayLike | None = None, trials: ArrayLike | None = None,
    **unknown: object,
) -> Rows:  # fmt: skip
    """The arguments are those of `Fit.predict`."""
    for option in unknown:
        raise TypeError(f"predict takes no option {option!r} for a GLMM")
    included = included_terms(parts, effects)
    if trials is not None:
        require_trials_taken(parts.family)
    if not isinstance(terms, Mapping | None):
        raise TypeError(f"terms must be a dict by name, not {type(terms).__name__}")
    needs = parts.family.needs(kind)
    given = {"offset": offset} | ({"trials": trials} if "trials" in needs else {})
    additions = needs - {"trials"}
    if offset is not None and parts.family.categories == "unordered":
        raise ValueError(f"the {parts.family.name} family takes no offset")
    if new is None:
        if terms:
            raise ValueError("terms= gives the terms of new rows, but there are no new rows")
        own = parts.store.rows()
        kept = {
            term.variable: own.terms[term.variable] for term in (*parts.coefficients, *included)
        }
        arguments = {name: own.arguments[name] if v is None else v for name, v in given.items()}
        rows = Rows.checked(own.y, kept, own.additions, **arguments)
        return rows if offset is None else _with_formula_offset(parts, rows)
    if (design := parts.design) is None:
        return _array_rows(parts, new, included, terms or {}, given)
    with _loaded(design, new, [term.name for term in included], given, additions) as table:
        return _table_rows(parts, design, table, included, terms or {}, given, additions)


def _with_formula_offset(parts: Specification, rows: Rows) -> Rows:
    """The model's own rows under a new offset=, which replaces the old one but not offset(...)."""
    if (own := parts.store.formula_offset) is not None:
        return replace(rows, offset=rows.offset + own)
    if parts.design and parts.design.formula.offsets and "offset" in parts.design.sources:
        warn(
            "offset= replaces the formula's offset(...) as well, because release 0.1.0 saved only "
            "their sum. To keep it, pass the rows to predict as a table."
        )
    return rows


def _loaded(
    design: FormulaDesign, new: Table, terms: Iterable[str], given: RowArguments,
    additions: Iterable[str] = (), response: bool = False,
) -> AbstractContextManager[Table]:  # fmt: skip
    """New rows from any source, in memory."""
    slots = [name for name in terms if name in design.term_names]
    roles = column_roles.for_new_rows(design, slots, given, additions, response)
    known = None if sources.is_in_memory(new) else column_roles.known_labels(design)
    gaps = response and design.missing == "drop"
    return sources.loaded(new, roles, known, gaps_allowed=gaps, optional=design.optional_columns)


def more_rows(parts: Specification, new: Table, unseen: bool = False) -> RowStore:
    """The model's rows, and then those of `new`, which has responses, and maybe `unseen` groups."""
    design, own, not_given = parts.design, parts.store.rows(), dict.fromkeys(ROW_ARGUMENTS)
    offset = kept = None
    quiet = nullcontext() if unseen else notices_to(None)  # where an unseen group is an error
    if design is None:
        with quiet:
            counted = {"trials": 1} if own.y.ndim == 2 else {}  # the counts give their own
            rows = _array_rows(parts, new, parts.others, {}, {**not_given, **counted})
        y = response_values(parts.family, _entry(new, "y"), len(rows))
        trials = y.sum(axis=1) if y.ndim == 2 else rows.trials
        rows, response = replace(rows, y=y, trials=trials), "y"
    else:
        with _loaded(design, new, design.term_names, not_given, response=True) as table:
            frame = design.read(table, **_sources(design, table, not_given))
            others = [term for term in parts.others if term.name not in design.term_names]
            with quiet, frame.numbering():
                given = _given_terms(parts, others, table, {})
                rows = formula_rows(design, frame, parts.others, given, unseen)
        response, more = design.response_name, separate_offset(design, frame)
        if parts.store.formula_offset is not None and more is not None:
            offset = np.concatenate([parts.store.formula_offset, more])
        kept = parts.store.table and parts.store.table.followed_by(frame)
        if frame.dropped:
            warn(dropped_message(frame.dropped, frame.count))
    for term in parts.others:
        if not unseen and term.unseen_levels(rows.terms[term.variable]):
            raise ValueError(
                f"the new rows have a level of {term.name!r} that the model lacks. Declare every "
                "level in advance, with n_levels= or labels=."
            )
    parts.family.check(rows, response)
    return RowStore(own.followed_by(rows), formula_offset=offset, table=kept)


def other_rows(parts: Specification, new: Table) -> Rows:
    """Those that `more_rows` would add. The model's own need not be at hand."""
    held = parts.store.held
    return more_rows(replace(parts, store=RowStore(held)), new).held.take(slice(len(held), None))


def rebuilt_own_rows(parts: Specification, columns: Table, own: Rows) -> Rows | None:
    """The rows that a formula makes of `columns`, if they have the terms of `own`.

    They lack any offset= and any term given with effects=.
    """
    design = parts.design
    assert design is not None
    offset = 0 if "offset" in design.sources else None
    with notices_to(None):
        rows = rows_to_predict(parts, columns, "link", effects=design.term_names, offset=offset)
    for name, found in rows.terms.items():
        codes, values = own.terms[name].codes, own.terms[name].values
        if found.codes is not None and (codes is None or not np.array_equal(found.codes, codes)):
            return None
        if found.values is not None and (
            values is None or not np.allclose(found.values, values, _SAME_DIGITS, _NEAR_ZERO)
        ):
            return None
    return rows


def included_terms(parts: Specification, effects: bool | str | Iterable[str]) -> list[Term]:
    """The terms that `effects=` names, and those that are functions of the predictors."""
    if isinstance(effects, bool | np.bool_):
        return [term for term in parts.others if effects or term.population]
    if isinstance(effects, Mapping) or not isinstance(effects, Iterable):
        raise TypeError(
            "effects must be True, False or a list of the terms to include. The new rows of a "
            "basis go in terms=."
        )
    names = [effects] if isinstance(effects, str) else effects
    known = term_names(parts)
    wanted = {validate.choice("each of effects=", name, known) for name in names}
    named = _stated_names(parts).items()
    return [term for term, stated in named if {term.name, stated} & wanted or term.population]


def term_names(parts: Specification) -> list[str]:
    """Those that `effects=` takes. A term's plain name stands for it in every category."""
    return list(dict.fromkeys([*_stated_names(parts).values(), *parts.others_by_name]))


def _stated_names(parts: Specification) -> dict[Term, str]:
    """Each random term's name as the user gave it, before it was repeated for every category."""
    suffixes = parts.family.mean_suffixes
    return {term: term.name.removesuffix(suffixes.get(term.predictor, "")) for term in parts.others}


def _array_rows(
    parts: Specification, new: Table, included: Iterable[Term], terms: NewTerms, given: RowArguments
) -> Rows:
    if not isinstance(new, Mapping):
        raise TypeError(
            "for a model built from arrays, new must be a dict with 'X' and an entry for each "
            f"term, not {type(new).__name__}"
        )
    stated = dict.fromkeys(_stated_names(parts).values())
    for key in new:
        validate.choice("each key of new", key, ["X", "y", *ROW_ARGUMENTS, *stated])
    X, names = _entry(new, "X"), parts.fixed.names
    width = (np.shape(X)[1:] or (1,))[0]
    implied = parts.family.absorbs_intercept and parts.fixed.moments.intercept == 0
    if implied := implied and width < len(names):
        names = names[1:]
    if hasattr(X, "columns") and sorted(map(str, X.columns)) == sorted(names):
        X = X[sorted(X.columns, key=lambda column: names.index(str(column)))]
    arguments = {name: new.get(name) if value is None else value for name, value in given.items()}
    for name, value in arguments.items():
        if value is None and (parts.store.held.arguments[name] != ROW_ARGUMENTS[name]).any():
            raise _not_given(name, f"as new[{name!r}]")
    series = indexes_of({"X": X, "y": new.get("y"), **arguments})
    own = {name: rows for name, rows in {**new, **terms}.items() if name in stated}
    warn_if_misaligned(series | term_indexes(own))
    shape = np.shape(X)
    if not shape or (shape[1:] or (1,)) != (len(names),):
        raise ValueError(f"new['X'] must have {len(names)} columns, but has shape {shape}")
    found = rows_by_variable(_given_terms(parts, included, new, terms), shape[0])
    columns = fixed_rows(X, shape[0], names)
    found |= columns_by_variable(parts.family, with_intercept(columns) if implied else columns)
    return Rows.checked(np.full(shape[0], np.nan), found, None, **arguments)


def _entry(new: Table, key: str) -> Any:
    if key not in new:
        raise ValueError(f"new must have an entry {key!r}")
    return new[key]


def _table_rows(
    parts: Specification, design: FormulaDesign, new: Table, included: list[Term], terms: NewTerms,
    given: RowArguments, additions: set[str],
) -> Rows:  # fmt: skip
    stated = [term.name for term in included if term.name in design.term_names]
    slots = [name for name in stated if name in design.slots]
    arguments = _sources(design, new, given)
    _require_additions(design, new, additions)
    counts = design.trial_parts if "trials" in given and arguments["trials"] is None else []
    if not {name for part in counts for name in part.columns} <= set(map(str, column_names(new))):
        where = "cbind(...)" if design.counted else "trials(...)"
        raise _not_given("trials", f"with trials=, or in the columns of {where}")
    offsets = design.keeps_formula_offset(given["offset"])
    more = counts + design.addition_parts(additions) + design.formula.offsets * offsets
    frame = design.read_predictors(new, stated, arguments, more)
    others = [term for term in included if term.name not in stated]
    found = rows_by_variable(_given_terms(parts, others, new, terms), frame.count)
    warn_if_misaligned(frame.index | term_indexes(terms))
    codes = {}
    for name, (groups, values) in design.random(frame, slots).items():
        bar, group, *_ = design.slots[name]
        if group not in codes:
            factors = len(design.formula.bars[bar].group)
            codes[group] = extended_codes(group, groups, design.groups[group], factors)
        found[effect_variable(name)] = TermRows(codes[group], values)
    found |= coefficient_rows(design, frame) | called_rows(design, frame, included)
    offset = design.offset(frame) if offsets else frame.arguments["offset"]
    trials = design.trials(frame) if "trials" in given else None
    y, known = np.full(frame.count, np.nan), design.additions(frame, additions)
    check_ends(rows := Rows.checked(y, found, known, offset=offset, trials=trials))
    return rows


def _require_additions(design: FormulaDesign, new: Table, additions: set[str]) -> None:
    columns = set(map(str, column_names(new)))
    for name in sorted(additions):
        for lacking in {
            c for part in design.addition_parts([name]) for c in part.columns
        } - columns:
            raise ValueError(f"the new rows need the column {lacking!r}: {_ADDITION_USES[name]}")


def _sources(design: FormulaDesign, new: Table, given: RowArguments) -> dict[str, ArrayLike | None]:
    """Each argument as given, or else the column that held it in training."""
    found, columns = dict(given), set(map(str, column_names(new)))
    for name, column in design.sources.items():
        if name in given and given[name] is None:
            found[name] = column or name
            if found[name] not in columns:
                raise _not_given(name, f"with {name}=, or as a column {found[name]!r}")
    return found


def _not_given(name: str, how: str) -> ValueError:
    return ValueError(
        f"the model was fitted with {name}=, and those of the training rows do not carry over. "
        f"Give the new rows' {name} {how}; {ROW_ARGUMENTS[name]} leaves it out."
    )


def _given_terms(
    parts: Specification, wanted: Iterable[Term], new: Table, terms: NewTerms
) -> dict[Term, TermRows]:
    """The new rows of terms that no formula describes."""
    stated, slots = _stated_names(parts), parts.design.term_names if parts.design else []
    for name in terms:
        if name not in [text for term, text in stated.items() if term.name not in slots]:
            raise ValueError(f"terms= names {name!r}, which is not a term given with effects=")
    given = {**new, **terms} if isinstance(new, Mapping) else terms
    found = {}
    for term in wanted:
        if (name := stated[term]) not in given:
            raise ValueError(
                f"the term {name!r} needs its new rows. Pass terms={{{name!r}: ...}}, or leave "
                "the term out with effects=."
            )
        found[term] = new_term_rows(term, given[name])
    return found
