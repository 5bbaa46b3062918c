"""Resolved priors in a saved fit. Reading checks them, because kernels trust their sizes."""

from collections.abc import Mapping
from typing import Any

from psomh import priors
from psomh.models.glmm.default_priors import ModelPriors, ScalePrior, TermPrior
from psomh.models.glmm.mixed_model import GLMM
from psomh.models.glmm.terms import Term
from psomh.priors import LKJ, InverseWishart, Normal, PositivePrior

Entries = Mapping[str, Any]

_POSITIVE = priors.HalfNormal, priors.HalfT, priors.Exponential, priors.Gamma, priors.InverseGamma
DISTRIBUTIONS = {kind.__name__: kind for kind in (Normal, *_POSITIVE, LKJ, InverseWishart)}
"""All that a file or a command line may name."""


def distribution_entries(prior: Any) -> Entries | None:
    return None if prior is None else {"distribution": type(prior).__name__, **vars(prior)}


def read_distribution(entries: Entries, kind: type) -> Any:
    parameters = dict(entries)
    found = DISTRIBUTIONS[parameters.pop("distribution")]
    if not issubclass(found, kind):
        raise ValueError(f"{found.__name__} is not a {kind.__name__}")
    return found(**parameters)


def prior_entries(resolved: ModelPriors) -> Entries:
    terms = {
        name: {
            "scales": [_scale_entries(scale) for scale in prior.scales],
            "correlation": distribution_entries(prior.correlation),
            "covariance": distribution_entries(prior.covariance),
        }
        for name, prior in resolved.terms.items()
    }
    return {
        "coef": [distribution_entries(prior) for prior in resolved.coef],
        "centred": resolved.centred,
        "terms": terms,
        "dispersion": resolved.dispersion and _scale_entries(resolved.dispersion),
    }


def read_priors(entries: Entries, model: GLMM) -> ModelPriors:
    coef = [read_distribution(prior, Normal) for prior in entries["coef"]]
    if len(coef) != len(model._names) or entries["centred"] not in (None, model._columns.intercept):
        raise ValueError("the priors do not match the coefficients")
    terms = {
        name: _read_term(entries["terms"][name], name, term)
        for name, term in model._rows.terms.items()
    }
    dispersion = _read_scale(entries["dispersion"]) if model._family.dispersion else None
    return ModelPriors(coef, entries["centred"], terms, dispersion)


def _scale_entries(scale: ScalePrior) -> Entries:
    return {
        "of": "variance" if scale.squared else "value",
        "prior": distribution_entries(scale.prior),
    }


def _read_scale(entries: Entries) -> ScalePrior:
    squared = {"value": False, "variance": True}[entries["of"]]
    return ScalePrior(read_distribution(entries["prior"], PositivePrior), squared)


def _read_term(entries: Entries, name: str, term: Term) -> TermPrior:
    size = len(term.names) if term._correlated else 1
    if term._correlated and entries["covariance"] is not None:
        prior = read_distribution(entries["covariance"], InverseWishart)
        return TermPrior(covariance=InverseWishart(prior.df, prior._matrix(size, name)))
    if len(entries["scales"]) != size:
        raise ValueError(f"the priors do not match the term {name!r}")
    correlation = read_distribution(entries["correlation"], LKJ) if term._correlated else None
    return TermPrior(tuple(map(_read_scale, entries["scales"])), correlation)
