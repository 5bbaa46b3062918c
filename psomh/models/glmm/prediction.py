"""A mixed model's predictions, and its rows for new data."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Floats, Ints, Values
from psomh.latent.rows import Rows
from psomh.models.formula import levels
from psomh.models.glmm.terms import Basis, Grouped, Term
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.tables import typed_column

if TYPE_CHECKING:
    from psomh.models.formula.formula_design import FormulaDesign
    from psomh.models.glmm.mixed_model import GLMM

_ARGUMENTS = {"offset": 0, "trials": 1, "weights": 1}
"""What goes with each row, and its value in a model that was not given it."""


def predict(
    model: "GLMM", values: Values, new: Any, kind: str, rng: np.random.Generator, *,
    effects: bool | str | Iterable[str] = True, terms: Mapping[str, Any] | None = None,
    offset: Any = None, trials: Any = None,
) -> Floats:  # fmt: skip
    """Predictions shaped (draw, row).

    Args:
        new: A table for a formula model, a dict of arrays otherwise, or None for the own rows.
        effects: The random terms to include: all, none or those named.
        terms: The new rows of terms that were given as `Basis` or `Grouped`.
        offset: The new rows' offset, if `new` does not hold it.
        trials: Likewise. Only simulated responses need them; means are per trial.
    """
    included = _included(model, effects)
    if trials is not None and not model._family.takes_trials:
        raise ValueError(f"trials= is for the binomial family, not {model._family.name}")
    if not isinstance(terms, Mapping | None):
        raise TypeError(f"terms must be a dict by name, not {type(terms).__name__}")
    given = {"offset": offset} | ({"trials": trials} if kind == "response" else {})
    if new is None:
        if terms:
            raise ValueError("terms= gives the terms of new rows, but there are no new rows")
        rows = _own_rows(model, included, given)
    elif model._design is None:
        rows = _array_rows(model, new, included, terms or {}, given)
    else:
        rows = _table_rows(model, new, included, terms or {}, given)
    eta = rows.linear_predictor(_with_unseen(values, rows, rng))
    if kind == "link":
        return eta
    if kind == "response":
        return model._family.simulate(eta, model._dispersion(values), rows.trials, rng)
    needs_dispersion = model._family.name == "lognormal"
    return model._family.mean(eta, model._dispersion(values) if needs_dispersion else None)


def more_rows(model: "GLMM", new: Any) -> Rows:
    """The model's rows, and then those of `new`, which has responses and no unseen groups."""
    design, own = model._design, model._rows
    if design is None:
        rows = _array_rows(model, new, list(own.terms), {}, dict.fromkeys(_ARGUMENTS))
        y = validate.float_array("y", _entry(new, "y"), ndim=1, rows=len(rows))
        rows, response = replace(rows, y=y), "y"
    else:
        frame = design.read(new, **_sources(design, new, dict.fromkeys(_ARGUMENTS)))
        extra = _given_terms(model, own.terms.keys() - design.slots.keys(), new, {})
        with frame.numbering():
            rows, response = design.rows(frame, extra), design.formula.response[0].text
        if frame.dropped:
            warn(frame.report())
    for name, term in rows.terms.items():
        if _unseen(term):
            raise ValueError(
                f"the new rows have a level of {name!r} that the model lacks. Declare every level "
                "in advance, with n_levels= or labels=."
            )
    model._family.check(rows, response)
    return own.followed_by(rows)


def _included(model: "GLMM", effects: Any) -> list[str]:
    known = list(model._rows.terms)
    if isinstance(effects, bool | np.bool_):
        return known if effects else []
    if isinstance(effects, Mapping) or not isinstance(effects, Iterable):
        raise TypeError(
            "effects must be True, False or a list of the terms to include. The new rows of a "
            "basis go in terms=."
        )
    names = [effects] if isinstance(effects, str) else effects
    wanted = {validate.choice("each of effects=", name, known) for name in names}
    return [name for name in known if name in wanted]


def _own_rows(model: "GLMM", included: list[str], given: Mapping[str, Any]) -> Rows:
    own = model._rows
    arguments = {name: getattr(own, name) if v is None else v for name, v in given.items()}
    terms = {name: own.terms[name] for name in included}
    return Rows.checked(own.y, own.X, terms, model._names, **arguments)


def _array_rows(
    model: "GLMM", new: Any, included: list[str], terms: Mapping[str, Any],
    given: Mapping[str, Any],
) -> Rows:  # fmt: skip
    if not isinstance(new, Mapping):
        raise TypeError(
            "for a model built from arrays, new must be a dict with 'X' and an entry for each "
            f"term, not {type(new).__name__}"
        )
    for key in new:
        validate.choice("each key of new", key, ["X", "y", *_ARGUMENTS, *model._rows.terms])
    X = _entry(new, "X")
    if hasattr(X, "columns") and sorted(map(str, X.columns)) == sorted(model._names):
        X = X[sorted(X.columns, key=lambda column: model._names.index(str(column)))]
    arguments = {name: new.get(name) if value is None else value for name, value in given.items()}
    for name, value in arguments.items():
        if value is None and (getattr(model._rows, name) != _ARGUMENTS[name]).any():
            raise _not_given(name, f"as new[{name!r}]")
    shape = np.shape(X)
    if not shape or (shape[1:] or (1,)) != (len(model._names),):
        raise ValueError(f"new['X'] must have {len(model._names)} columns, but has shape {shape}")
    found = _given_terms(model, included, new, terms)
    return Rows.checked(np.full(shape[0], np.nan), X, found, model._names, **arguments)


def _entry(new: Mapping[str, Any], key: str) -> Any:
    if key not in new:
        raise ValueError(f"new must have an entry {key!r}")
    return new[key]


def _table_rows(
    model: "GLMM", new: Any, included: list[str], terms: Mapping[str, Any],
    given: Mapping[str, Any],
) -> Rows:  # fmt: skip
    design: FormulaDesign = model._design
    slots = [name for name in included if name in design.slots]
    arguments = _sources(design, new, given)
    counts = "trials" in given and arguments["trials"] is None and len(design.formula.response) == 2
    if counts and not set(design.response_columns) <= set(map(str, typed_column.column_names(new))):
        raise _not_given("trials", "with trials=, or in the columns of cbind(...)")
    # With no offset= of the model's own to stand for, a new one stands for offset(...).
    offsets = "offset" in design.sources or given["offset"] is None
    frame = design.read_predictors(new, slots, arguments, counts=counts, offsets=offsets)
    found = _given_terms(model, [name for name in included if name not in slots], new, terms)
    for name, (groups, values) in design.random(frame, slots).items():
        own = model._rows.terms[name]
        found[name] = own._with(levels.extended_codes(name, groups, own.labels), values)
    offset = design.offset(frame) if offsets else frame.arguments["offset"]
    trials = design.trials(frame) if "trials" in given else None
    y = np.full(frame.count, np.nan)
    return Rows.checked(y, design.fixed(frame), found, model._names, offset, trials)


def _sources(design: "FormulaDesign", new: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Each argument as given, or else the column that held it in training."""
    sources, columns = dict(given), set(map(str, typed_column.column_names(new)))
    for name, column in design.sources.items():
        if name in given and given[name] is None:
            sources[name] = column or name
            if sources[name] not in columns:
                raise _not_given(name, f"with {name}=, or as a column {sources[name]!r}")
    return sources


def _not_given(name: str, how: str) -> ValueError:
    return ValueError(
        f"the model was fitted with {name}=, and those of the training rows do not carry over. "
        f"Give the new rows' {name} {how}; {_ARGUMENTS[name]} leaves it out."
    )


def _given_terms(
    model: "GLMM", names: Iterable[str], new: Any, terms: Mapping[str, Any]
) -> dict[str, Term]:
    """The new rows of terms that no formula describes."""
    described = model._design.slots if model._design else {}
    for name in terms:
        if name not in model._rows.terms or name in described:
            raise ValueError(f"terms= names {name!r}, which is not a term given with effects=")
    given = {**new, **terms} if isinstance(new, Mapping) else terms
    found = {}
    for name in names:
        if name not in given:
            raise ValueError(
                f"the term {name!r} needs its new rows. Pass terms={{{name!r}: ...}}, or leave "
                "the term out with effects=."
            )
        found[name] = _like(name, model._rows.terms[name], given[name])
    return found


def _like(name: str, own: Term, given: Any) -> Term:
    """The model's term on the rows given as a term, a basis matrix, codes or labels."""
    values: Floats | None
    if own.codes is None:
        basis = given if isinstance(given, Basis) else Basis(given)
        codes, values = None, basis.values
    elif isinstance(given, Grouped):
        numbered = all(text == str(i) for i, text in enumerate(given.labels))
        groups = given.codes if numbered else np.array(given.labels, object)[given.codes]
        codes, values = _codes(name, own, groups), given.values
    else:
        codes, values = _codes(name, own, given), None
    if np.asarray(values).shape[1:] != np.asarray(own.values).shape[1:]:
        wanted = "no values" if own.values is None else f"{len(own.names)} column(s)"
        how = "" if own.codes is None else ", given as Grouped(codes, values=...)"
        raise ValueError(f"the new rows of {name!r} must have {wanted}{how}")
    return own._with(codes, values)


def _codes(name: str, own: Term, groups: Any) -> Ints:
    """Numbers are codes and anything else is a label. Unseen groups follow the model's own."""
    column = typed_column.read_column(name, groups)
    if where := typed_column.describe_missing({name: column}):
        raise ValueError(f"values are missing in {where}")
    if column.kind != "numbers":
        return levels.extended_codes(name, column, own.labels)
    codes = Grouped(column.values).codes
    unseen = np.unique(codes[codes >= len(own.labels)])
    return np.minimum(codes, len(own.labels)) + np.searchsorted(unseen, codes)


def _unseen(term: Term) -> int:
    """The number of levels that the term's rows have after the model's own."""
    return (
        0 if term.codes is None else max(0, int(term.codes.max(initial=0)) + 1 - len(term.labels))
    )


def _with_unseen(values: Values, rows: Rows, rng: np.random.Generator) -> Values:
    """The draws, with each unseen group's effects drawn from the population."""
    values = dict(values)
    for name, term in rows.terms.items():
        if not (count := _unseen(term)):
            continue
        if term.precision is not None:
            raise ValueError(
                f"{name!r} has a known precision, which says nothing of an unseen level. Include "
                "that level in the precision matrix and in the levels when building the model."
            )
        needed = [f"effect_{name}", f"sd_{name}"] + [f"corr_{name}"] * term._correlated
        if absent := [variable for variable in needed if variable not in values]:
            raise ValueError(f"this needs draws of {', '.join(absent)}, which keep= left out")
        seen, sd = values[f"effect_{name}"], values[f"sd_{name}"]
        fresh = rng.standard_normal((len(seen), count, len(term.names)))
        if term._correlated:
            # Unlike a Cholesky factor, this root exists for a correlation that rounds to 1.
            spectrum, axes = np.linalg.eigh(values[f"corr_{name}"])
            fresh = fresh * np.sqrt(spectrum.clip(0))[:, None] @ axes.swapaxes(1, 2)
        fresh *= sd.reshape(len(seen), 1, -1)
        fresh = fresh.reshape(len(seen), count, *seen.shape[2:])
        values[f"effect_{name}"] = np.concatenate([seen, fresh], axis=1)
    return values
