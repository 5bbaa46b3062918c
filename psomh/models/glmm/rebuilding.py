"""A mixed model built again, with another formula, other data or other arguments."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from psomh.models.definition import wrapped
from psomh.models.formula import column_roles
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.formula_update import updated_formula
from psomh.models.formula.grammar import Formula
from psomh.models.formula.levels import given_levels
from psomh.models.glmm.formula_source import FamilyRequest, new_design
from psomh.models.glmm.glmm import GLMM, parts_of
from psomh.models.glmm.kept_table import KeptTable
from psomh.models.glmm.mixed_model import MixedModel, build_model, prior_keys
from psomh.models.glmm.new_rows import other_rows
from psomh.models.glmm.specification import RowStore, Specification, survey
from psomh.models.glmm.terms.known_precision import KnownPrecisionTerm
from psomh.models.glmm.terms.structured.maps import IcarTerm
from psomh.models.glmm.terms.term_arguments import TermArgument, read_term
from psomh.priors import Priors
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.notices import notify

MODEL_ARGUMENTS = [*inspect.signature(GLMM.from_formula).parameters]
_RIVALS = {
    "coef": ("slopes", "intercept"),
    "slopes": ("coef",),
    "intercept": ("coef",),
    "sd": ("variance", "covariance"),
    "variance": ("sd", "covariance"),
    "correlation": ("covariance",),
    "covariance": ("sd", "variance", "correlation"),
}
"""For an argument of `Priors`, the others that can be about the same parameters."""


def rebuilt(model: MixedModel, changes: Mapping[str, Any]) -> GLMM:
    """`changes` are arguments of `from_formula`. The model's own stand for the rest."""
    parts, changes = model.parts, dict(changes)
    earlier = model.given or parts.stated.get("priors")
    if earlier is None and "priors" not in changes:
        raise NotApplicableError(
            "a fit saved by release 0.1.0 does not say which priors were chosen and which were "
            "defaults. Give them with priors=, or priors=None for today's defaults."
        )
    later = changes.pop("priors", Priors())
    if earlier is None or not isinstance(later, Priors):  # None asks for the defaults
        earlier = Priors()
    if not changes:
        return wrapped(GLMM, model.with_priors(_overlaid(earlier, later)))
    if parts.design is None:
        return wrapped(GLMM, build_model(_array_parts(parts, changes), _overlaid(earlier, later)))
    if earlier == Priors():
        return _from_formula(parts, parts.design, changes | {"priors": later})
    new = _from_formula(parts, parts.design, changes)
    return new.with_priors(_overlaid(_applicable(earlier, parts_of(new)), later))


def _overlaid(earlier: Priors, later: Priors | None) -> Priors | None:
    """Each argument of `later` replaces its own and its `_RIVALS`; between dicts, key by key."""
    if not isinstance(later, Priors):
        return later
    kept = dict(vars(earlier))
    stated = {argument: given for argument, given in vars(later).items() if given is not None}
    for argument, given in stated.items():
        for other in (argument, *_RIVALS.get(argument, ())):
            by_key = isinstance(given, Mapping) and isinstance(kept[other], Mapping)
            rest = {k: v for k, v in kept[other].items() if k not in given} if by_key else None
            kept[other] = rest or None
    for argument, given in stated.items():
        kept[argument] = kept[argument] | given if kept[argument] else given
    return Priors(**kept)


def _array_parts(parts: Specification, changes: Mapping[str, Any]) -> Specification:
    if others := [name for name in changes if name != "data"]:
        raise NotApplicableError(
            f"a model from arrays can be refitted with other data or priors, but not with another "
            f"{others[0]}. Build a new GLMM."
        )
    rows = other_rows(parts, changes["data"])
    return replace(parts, store=RowStore(rows, [survey(parts.family, parts.terms, rows, "y")]))


def _applicable(priors: Priors, parts: Specification) -> Priors:
    """Without those of coefficients and terms that the new model lacks."""
    keys, dropped = prior_keys(parts), []
    lacks = {"shape": "shape" not in keys, "intercept": parts.fixed.moments.intercept is None}
    kept: dict[str, Any] = {}
    for argument, given in vars(priors).items():
        if isinstance(given, Mapping):
            kept[argument] = {k: v for k, v in given.items() if k in keys.get(argument, ())} or None
            dropped += [f"{argument}[{k}]" for k in given if k not in keys.get(argument, ())]
        elif given is not None and lacks.get(argument):
            dropped.append(argument)
        else:
            kept[argument] = given
    if dropped:
        notify(f"the new model has no use for the prior of {validate.listing(dropped)}.")
    return Priors(**kept)


def _family_request(
    parts: Specification, design: FormulaDesign, changes: Mapping[str, Any]
) -> FamilyRequest:
    family, options = parts.family, parts.family.options
    own: dict[str, Any] = {"family": "truncated_" * options.nonzero + family.name}
    if "family" not in changes:
        own |= {"link": family.link.name, "quantile": options.quantile}
    if options.dispersion:
        own["dispersion"] = design.further["_dispersion"]
    if options.zeros and not (changes.get("zero_inflation") or changes.get("hurdle")):
        own[options.zeros] = design.further["_zero"]
    return FamilyRequest(**own | {k: v for k, v in changes.items() if k in FamilyRequest._fields})


def _from_formula(parts: Specification, design: FormulaDesign, changes: Mapping[str, Any]) -> GLMM:
    given = {"missing": design.missing, **design.sources, **changes}
    change = changes.get("formula")
    given["formula"] = design.text if change is None else updated_formula(design.text, change)
    given |= (request := _family_request(parts, design, changes))._asdict()
    arguments = {name: given.get(name) for name in ("offset", "trials", "weights")}
    _, planned = new_design(given["formula"], request, given["missing"], arguments)
    given |= _levels_and_matrices(parts, design, planned.formula, changes)
    arrays = [name for name, column in design.sources.items() if not (column or name in changes)]
    terms = {} if "effects" in changes else _given_terms(parts, design)
    if "data" in changes:
        if stale := [*arrays, *["effects"] * bool(terms)]:
            raise ValueError(
                f"the model's {stale[0]}= was given for its own rows. Give it again for the new "
                f"data, or {stale[0]}=None to leave it out."
            )
        return _remembering_levels(GLMM.from_formula(**given), parts, changes)
    if (table := parts.store.table) is None:
        raise NotApplicableError(
            "this fit does not hold its table, as one over partitions or from release 0.1.0 does "
            "not. Pass the table with data=."
        )
    table = table.with_columns(column_roles.for_fitting(planned, given["levels"]))
    given |= {name: table.columns[f"{name}="].values for name in arrays}
    given.setdefault("effects", terms)
    model = GLMM.from_formula(**given, data=table.columns)
    store = parts_of(model).store
    assert store.table is not None
    store.table = _placed_within(store.table, table)
    return _remembering_levels(model, parts, changes)


def _remembering_levels(model: GLMM, old: Specification, changes: Mapping[str, Any]) -> GLMM:
    """The levels of a column that a refit drops serve again if a later one brings it back."""
    if "levels" not in changes:
        stated = cast("dict[str, Any]", parts_of(model).stated)  # the new model's own
        stated["levels"] = old.stated.get("levels", {}) | stated["levels"]
    return model


def _placed_within(new: KeptTable, old: KeptTable) -> KeptTable:
    """A table made from the columns of another takes that one's place in the user's table."""
    rows = old.take(np.arange(len(old)) if new.positions is None else new.positions)
    origin = old.origin and new.origin and replace(new.origin, data=old.origin.data)
    return replace(rows, columns=new.columns, origin=origin)


def _given_terms(parts: Specification, design: FormulaDesign) -> dict[str, TermArgument]:
    """Those of effects=, as a user would give them."""
    return {
        term.name.removesuffix(parts.family.suffix(0)): read_term(
            term.saved(parts.store.held.terms[term.variable])
        )
        for term in parts.others
        if term.name not in design.term_names and not term.predictor
    }


def _levels_and_matrices(
    parts: Specification, old: FormulaDesign, new: Formula, changes: Mapping[str, Any]
) -> dict[str, Any]:
    """The model's own, less those of what the `new` formula drops, with the user's `changes`."""
    groups = {":".join(bar.group) for bar in new.bars}
    calls = new.calls.values()
    labelled = {each.subject for each in [*new.factors.values(), new.response[0]]}
    labelled |= groups | {call.group_name for call in calls}
    own = {k: v for k, v in parts.stated.get("levels", {}).items() if k in labelled}
    levels = dict(changes.get("levels", own) or {})
    found: dict[str, Any] = {"levels": levels}
    for term in parts.others:
        if term.name in old.slots and isinstance(term, KnownPrecisionTerm):
            column, used, argument = old.slots[term.name].group, groups, term.argument
        elif term.name in old.formula.calls and isinstance(term, IcarTerm):
            column, used = old.formula.calls[term.name].arguments[0].subject, {*new.areas}
            argument = "adjacency"
        else:
            continue
        if column not in used or argument in changes:
            continue
        if given_levels(column, levels.setdefault(column, term.labels)) != term.labels:
            raise ValueError(
                f"the rows of the model's {argument}= follow other levels of {column}. Give that "
                "matrix again with the new levels."
            )
        key = term.name if argument == "precision" else column
        found.setdefault(argument, {})[key] = term.stated_matrix()
    return found
