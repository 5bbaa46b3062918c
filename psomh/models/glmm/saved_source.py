"""A mixed model in a saved fit. docs/files.md describes the entries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psomh._typing import Floats, Saved
from psomh.latent.data_scales import ColumnMoments, ResponseScale
from psomh.latent.rows import ROW_ARGUMENTS, Rows, TermRows
from psomh.latent.term import Term
from psomh.models.glmm.families.names import read_family, saved_family
from psomh.models.glmm.specification import (
    RowStore,
    Specification,
    UnsavedRows,
    coefficient_term,
    survey,
)
from psomh.models.glmm.terms.fixed_term import fixed_rows
from psomh.models.glmm.terms.term_arguments import given_terms, read_term, rows_by_variable
from psomh.priors import ScalePrior
from psomh.runtime import validate
from psomh.runtime.errors import PsomhWarning, muted

_CHECKED_ROWS = 16
"""Of a saved table, made into a design again. A few show a wrong column, and cost no time."""


def saved_entries(parts: Specification, parameter_priors: Sequence[ScalePrior]) -> Saved:
    rows, fixed, first = parts.store.held, parts.fixed, parameter_priors[:1]
    return {
        "kind": "glmm",
        **saved_family(parts.family),
        "y": rows.y,
        "additions": dict(rows.additions),
        **fixed.saved(rows.terms[fixed.variable]),
        "further_coefficients": [
            {**term.saved(rows.terms[term.variable]), **term.saved_prior(), **_moment_entries(term)}
            for term in parts.coefficients[1:]
        ],
        **{name: _compact(column) for name, column in rows.arguments.items()},
        "terms": {
            term.name: {**term.saved(rows.terms[term.variable]), "predictor": term.predictor}
            for term in parts.others
        },
        "priors": {
            **fixed.saved_prior(),
            "terms": {term.name: term.saved_prior() for term in parts.others},
            "dispersion": first[0].saved() if first else None,
            "further_parameters": [prior.saved() for prior in parameter_priors[1:]],
        },
        "scales": {
            "location": fixed.response.location,
            "scale": fixed.response.scale,
            "raw": (raw := fixed.response.raw) and [raw.location, raw.scale],
            **_moment_entries(fixed),
            "terms": {term.name: term.moments.sds for term in parts.others},
        },
        "design": None if parts.design is None else parts.design.to_state(),
        "formula_offset": parts.store.formula_offset,
        "table": parts.store.table and parts.store.table.saved(),
    }


def _moment_entries(term: Term) -> Saved:
    return {"means": term.moments.means, "sds": term.moments.sds}


def _compact(column: Floats) -> Floats | float:
    return float(column[0]) if len(column) and (column == column[0]).all() else column


def _saved_parts(saved: Saved) -> Specification:
    family = read_family(saved)
    y = validate.float_array(
        "y", saved["y"], ndim=1 + (family.takes_trials and bool(family.categories))
    )
    entries = [saved, *saved.get("further_coefficients", [])]
    if len(entries) != len(family.predictors):
        raise ValueError("the coefficients do not match the family")
    terms: dict[Term, TermRows] = {}
    coefficients = []
    for k, entry in enumerate(entries):
        columns = fixed_rows(entry["X"], len(y), entry["names"])
        names = validate.label_list("names", entry["names"], columns.matrix.shape[1])
        coefficients.append(coefficient_term(family, k, names))
        terms[coefficients[k]] = columns
    for name, entry in saved["terms"].items():
        k = validate.integer("a term's predictor", entry.get("predictor", 0), 0, len(entries) - 1)
        if "state" in entry:
            from psomh.models.glmm.terms.structured.kinds import read_structured

            terms |= dict([read_structured(entry, name, k)])
        else:
            terms |= given_terms({name: read_term(entry)}, {k: ""})
    additions = {k: np.asarray(v, np.float64) for k, v in saved.get("additions", {}).items()}
    if {*additions} != {*family.options.additions} or any(
        v.shape != y.shape for v in additions.values()
    ):
        raise ValueError("the additions to the response do not match the family")
    arguments = {name: saved[name] for name in ROW_ARGUMENTS}
    rows = Rows.checked(y, rows_by_variable(terms, len(y)), additions, **arguments)
    store = RowStore(rows, [survey(family, [*terms], rows, "y")])
    return Specification(family, tuple(coefficients), tuple(terms)[len(entries) :], store)


def from_saved(saved: Saved) -> Specification:
    """The model, put through the checks that a new one gets."""
    parts = _saved_parts(saved)
    if not len(parts.store.held):
        parts = replace(parts, store=UnsavedRows(parts.store.held, str(saved["description"])))
    if saved["design"] is None:
        return parts
    from psomh.models.formula.formula_design import FormulaDesign
    from psomh.models.glmm.kept_table import KeptTable
    from psomh.models.glmm.new_rows import rebuilt_own_rows

    design = FormulaDesign.from_state(saved["design"])
    if design.column_names != {t.suffix: t.names for t in parts.coefficients} or not all(
        0 <= slot.bar < len(design.formula.bars)
        and slot.names == saved["terms"][name]["names"]
        and design.groups[slot.group] == saved["terms"][name]["labels"]
        for name, slot in design.slots.items()
    ):
        raise ValueError("the formula does not match the terms")
    if design.formula.calls.keys() != {name for name, t in saved["terms"].items() if "state" in t}:
        raise ValueError("the formula does not match the terms")
    family, stated = parts.family, design.formula.additions.keys() - ROW_ARGUMENTS.keys()
    categories = family.category_axis()
    if (design.categories, stated) != (family.categories, {*family.options.additions}) or (
        categories
        and (categories.labels, family.takes_trials) != (design.category_labels, design.counted)
    ):
        raise ValueError("the formula does not match the family")
    if (offset := saved.get("formula_offset")) is not None:
        rows = len(parts.store.held)
        parts.store.formula_offset = validate.float_array("formula_offset", offset, 1, rows)
    parts = replace(parts, design=design)
    if (table := saved.get("table")) is not None:
        parts.store.table = kept = KeptTable.read(table, len(held := parts.store.held))
        some = np.unique(np.linspace(0, len(held) - 1, _CHECKED_ROWS).astype(np.intp))
        columns = {name: column.take(some) for name, column in kept.columns.items()}
        with muted(PsomhWarning):
            if rebuilt_own_rows(parts, columns, held.take(some)) is None:
                raise ValueError("the table does not match the rows")
    return parts


def same_scales(parts: Specification, saved: Saved) -> bool:
    """Whether a model has a saved one's terms, and predictors of the same means and sds."""
    moments, scales = parts.fixed.moments, saved["scales"]
    shapes = {term.name: term.columns for term in parts.others}
    names = [entry["names"] for entry in (saved, *saved.get("further_coefficients", []))]
    return (
        (parts.family.name, [term.names for term in parts.coefficients]) == (saved["family"], names)
        and len(parts.family.parameters) == len(_parameter_priors(saved))
        and shapes == {name: len(term["names"]) for name, term in saved["terms"].items()}
        and np.allclose(moments.sds, scales["sds"], atol=0)
        and np.allclose(moments.means, scales["means"], atol=1e-8 * moments.sds)
    )


@dataclass(frozen=True)
class SavedPriors:
    """The priors that a fit was made with, and the scales that they were fitted to.

    Neither is worked out again: defaults may change between releases, and an updated model keeps
    the scales of the rows that it began with.
    """

    saved: Saved

    def restore(self, parts: Specification) -> tuple[list[Term], list[ScalePrior]]:
        """The terms with their priors, and the priors of the family's parameters."""
        priors, scales = self.saved["priors"], self.saved["scales"]
        raw = scales.get("raw") and _response_scale(*scales["raw"])
        response = replace(_response_scale(scales["location"], scales["scale"]), raw=raw)
        further = self.saved.get("further_coefficients", [])
        terms: list[Term] = []
        for term in parts.terms:
            if term in parts.coefficients:
                entry, prior = (
                    (scales, priors) if term is parts.fixed else [further[term.predictor - 1]] * 2
                )
                means, sds = (_vector(entry, key, term.size) for key in ("means", "sds"))
            else:
                means, sds = (
                    np.zeros(term.columns),
                    _vector(scales["terms"], term.name, term.columns),
                )
                prior = priors["terms"][term.name]
            scale = parts.family.predictor_scale(term.predictor, response)
            terms.append(term.with_saved_prior(scale, _moments(parts, term, means, sds), prior))
        if len(listed := _parameter_priors(self.saved)) < len(parts.family.parameters):
            raise ValueError("the priors do not match the family")
        return terms, [ScalePrior.read(each) for each in listed[: len(parts.family.parameters)]]


def _parameter_priors(saved: Saved) -> list[Saved]:
    priors = saved["priors"]
    return [each for each in (priors["dispersion"], *priors.get("further_parameters", [])) if each]


def _response_scale(location: object, scale: object) -> ResponseScale:
    return ResponseScale(
        validate.number("location", location), validate.number("scale", scale, low=0)
    )


def _moments(parts: Specification, term: Term, means: Floats, sds: Floats) -> ColumnMoments:
    """The saved means and sds, with the cross-product of the rows if they are at hand."""
    if not parts.store.surveys:
        return ColumnMoments(means, sds)
    return replace(parts.store.moments(term), means=means, sds=sds)


def _vector(saved: Saved, key: str, size: int) -> Floats:
    return validate.float_array(f"the scales' {key}", saved[key], ndim=1, rows=size)
