"""The parts that a mixed model's columns play: predictor, offset or time of entry."""

from psomh.models.glmm.families.response_family import ResponseFamily
from psomh.models.glmm.specification import Specification


def fixed_columns(parts: Specification) -> set[str]:
    """Those that the coefficients and the smooths depend on."""
    if (design := parts.design) is None:
        return set(parts.fixed.names)
    formula = design.formula
    used = [formula.factors[text] for term in formula.every_fixed for text in term]
    for term in parts.others:
        if term.population and term.name in formula.calls:
            used += formula.calls[term.name].expressions
    return {name for each in used for name in each.columns}


def offset_columns(parts: Specification) -> set[str]:
    """Those that the offset is made of. One that was given as an array is called "offset"."""
    if (design := parts.design) is None:
        return {"offset"} if parts.store.held.offset.any() else set()
    given = {design.sources["offset"] or "offset"} if "offset" in design.sources else set()
    return given | {name for each in design.formula.offsets for name in each.columns}


def entry_columns(parts: Specification) -> set[str]:
    """Those of the lower bound of truncation."""
    bounds = parts.design.addition_parts(["lb"]) if parts.design else []
    return {name for each in bounds for name in each.columns}


def has_delayed_entry(family: ResponseFamily) -> bool:
    """Whether the response is a time to an event, so that its lower bound is a time of entry."""
    additions = family.options.additions
    timed = "censoring" in additions or family.name in ("cox", "weibull", "exponential")
    return family.has_survival and timed and "lb" in additions
