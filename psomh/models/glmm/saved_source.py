"""A mixed model in a saved fit. docs/files.md describes the entries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psomh._typing import Floats, Saved
from psomh.latent.data_scales import ColumnMoments, ResponseScale
from psomh.latent.rows import ROW_ARGUMENTS
from psomh.latent.term import Term
from psomh.models.glmm.array_source import from_arrays
from psomh.models.glmm.families import family_named
from psomh.models.glmm.specification import Specification, UnsavedRows
from psomh.models.glmm.terms.term_arguments import read_term
from psomh.priors import ScalePrior
from psomh.runtime import validate


def saved_entries(parts: Specification, parameter_priors: Sequence[ScalePrior]) -> Saved:
    rows, fixed, first = parts.store.held, parts.fixed, parameter_priors[:1]
    return {
        "kind": "glmm",
        "family": parts.family.name,
        "link": parts.family.link.name,
        "y": rows.y,
        **fixed.saved(rows.terms[fixed.variable]),
        **{name: _compact(column) for name, column in rows.arguments.items()},
        "terms": {term.name: term.saved(rows.terms[term.variable]) for term in parts.others},
        "priors": {
            **fixed.saved_prior(),
            "terms": {term.name: term.saved_prior() for term in parts.others},
            "dispersion": first[0].saved() if first else None,
            "further_parameters": [prior.saved() for prior in parameter_priors[1:]],
        },
        "scales": {
            "location": fixed.response.location,
            "scale": fixed.response.scale,
            "means": fixed.moments.means,
            "sds": fixed.moments.sds,
            "terms": {term.name: term.moments.sds for term in parts.others},
        },
        "design": None if parts.design is None else parts.design.to_state(),
        "formula_offset": parts.store.formula_offset,
    }


def _compact(column: Floats) -> Floats | float:
    return float(column[0]) if len(column) and (column == column[0]).all() else column


def from_saved(saved: Saved) -> Specification:
    """The model, put through the checks that a new one gets."""
    parts = from_arrays(
        family_named(saved["family"], saved["link"]),
        saved["y"],
        saved["X"],
        saved["names"],
        {name: read_term(term) for name, term in saved["terms"].items()},
        {name: saved[name] for name in ROW_ARGUMENTS},
    )
    if not len(parts.store.held):
        parts = replace(parts, store=UnsavedRows(parts.store.held, str(saved["description"])))
    if saved["design"] is None:
        return parts
    from psomh.models.formula.formula_design import FormulaDesign

    design = FormulaDesign.from_state(saved["design"])
    if design.names != parts.fixed.names or not all(
        0 <= slot.bar < len(design.formula.bars)
        and slot.names == saved["terms"][name]["names"]
        and design.groups[slot.group] == saved["terms"][name]["labels"]
        for name, slot in design.slots.items()
    ):
        raise ValueError("the formula does not match the terms")
    if (offset := saved.get("formula_offset")) is not None:
        rows = len(parts.store.held)
        parts.store.formula_offset = validate.float_array("formula_offset", offset, 1, rows)
    return replace(parts, design=design)


def same_scales(parts: Specification, saved: Saved) -> bool:
    """Whether a model has a saved one's terms, and predictors of the same means and sds."""
    moments, scales = parts.fixed.moments, saved["scales"]
    shapes = {term.name: term.columns for term in parts.others}
    return (
        (parts.family.name, parts.fixed.names) == (saved["family"], saved["names"])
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
        response = ResponseScale(
            validate.number("location", scales["location"]),
            validate.number("scale", scales["scale"], low=0),
        )
        means, sds = (_vector(scales, key, parts.fixed.size) for key in ("means", "sds"))
        terms: list[Term] = [
            parts.fixed.with_saved_prior(response, _moments(parts, parts.fixed, means, sds), priors)
        ]
        for term in parts.others:
            sizes = _vector(scales["terms"], term.name, term.columns)
            moments = _moments(parts, term, np.zeros(term.columns), sizes)
            terms.append(term.with_saved_prior(response, moments, priors["terms"][term.name]))
        listed = [priors["dispersion"], *priors.get("further_parameters", [])]
        if len(listed) < len(parts.family.parameters):
            raise ValueError("the priors do not match the family")
        return terms, [ScalePrior.read(each) for each in listed[: len(parts.family.parameters)]]


def _moments(parts: Specification, term: Term, means: Floats, sds: Floats) -> ColumnMoments:
    """The saved means and sds, with the cross-product of the rows if they are at hand."""
    if not parts.store.surveys:
        return ColumnMoments(means, sds)
    return replace(parts.store.moments(term), means=means, sds=sds)


def _vector(saved: Saved, key: str, size: int) -> Floats:
    return validate.float_array(f"the scales' {key}", saved[key], ndim=1, rows=size)
