"""Gives every parameter of a mixed model its prior: the user's, or one scaled to the data.

The defaults follow rstanarm. Unlike it, a log link centres the intercept's prior on the mean
response, and the shape has a heavy tail so that nearly Poisson data are not forced to spread.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from psomh.models.glmm.data_scales import DataScales
from psomh.models.glmm.families import Family
from psomh.models.glmm.terms import Term
from psomh.priors import (
    LKJ,
    Exponential,
    HalfT,
    InverseWishart,
    LogForm,
    Normal,
    PositivePrior,
    Priors,
)
from psomh.runtime import validate

_COEF_SCALE = 2.5
_SHAPE_PRIOR = HalfT(1, 10)
RESIDUAL = "residual"


@dataclass(frozen=True)
class ScalePrior:
    """A prior for a positive parameter, stated for it or for its square."""

    prior: PositivePrior
    squared: bool = False

    @property
    def form(self) -> LogForm:
        return self.prior._form().of_root() if self.squared else self.prior._form()


@dataclass(frozen=True)
class TermPrior:
    """Priors for the standard deviations and correlations of a term, or one for its covariance."""

    scales: tuple[ScalePrior, ...] = ()
    correlation: LKJ | None = None
    covariance: InverseWishart | None = None


@dataclass(frozen=True)
class ModelPriors:
    """A prior for everything."""

    coef: list[Normal]
    centred: int | None
    """The intercept, if its prior is for the linear predictor at the means of the columns."""
    terms: dict[str, TermPrior]
    dispersion: ScalePrior | None


def resolve(
    priors: Priors, names: list[str], terms: Mapping[str, Term], family: Family, columns: DataScales
) -> ModelPriors:
    """Fill the gaps in `priors`, and refuse entries that match nothing."""
    scaled = [name for name, term in terms.items() if not (term._correlated and term.codes is None)]
    if family.dispersion == "sd_residual":
        scaled.append(RESIDUAL)
    correlated = [name for name, term in terms.items() if term._correlated]
    _check_keys("coef", priors.coef, names)
    _check_keys("sd", priors.sd, scaled)
    _check_keys("variance", priors.variance, scaled)
    _check_keys("correlation", priors.correlation, (name for name in correlated if name in scaled))
    _check_keys("covariance", priors.covariance, correlated)
    if priors.shape is not None and family.dispersion != "shape":
        raise ValueError(f"Priors(shape=) was given, but the {family.name} family has no shape")

    given = [_entry(priors.coef, name) for name in names]
    intercept = columns.intercept
    dispersion = None
    if family.dispersion == "sd_residual":
        dispersion = _scale_prior(priors, RESIDUAL, columns.scale)
    elif family.dispersion == "shape":
        dispersion = ScalePrior(priors.shape or _SHAPE_PRIOR)
    return ModelPriors(
        coef=[prior or _default_coef(j, columns) for j, prior in enumerate(given)],
        centred=intercept if intercept is not None and given[intercept] is None else None,
        terms={name: _term_prior(priors, name, term, columns) for name, term in terms.items()},
        dispersion=dispersion,
    )


def _check_keys(argument: str, given: object, known: Iterable[str]) -> None:
    if isinstance(given, Mapping):
        options = list(known)
        for key in given:
            if not options:
                raise ValueError(f"Priors({argument}=) names {key!r}, but no term takes that prior")
            validate.choice(f"each key of Priors({argument}=)", key, options)


def _entry(given: Any, key: str) -> Any:
    return given.get(key) if isinstance(given, Mapping) else given


def _named(given: object, key: str) -> bool:
    return isinstance(given, Mapping) and key in given


def _default_coef(column: int, columns: DataScales) -> Normal:
    if column == columns.intercept:
        return Normal(columns.location, _COEF_SCALE * columns.scale)
    if columns.intercept is None:  # the coefficients must then carry the response's level too
        spread = math.hypot(columns.location, columns.scale)
        size = math.hypot(columns.means[column], columns.sds[column])
    else:
        spread, size = columns.scale, columns.sds[column] or abs(columns.means[column])
    return Normal(0, _COEF_SCALE * spread / (size or 1.0))


def _scale_prior(priors: Priors, name: str, typical: float) -> ScalePrior:
    if _named(priors.sd, name) and _named(priors.variance, name):
        raise ValueError(f"term {name!r} has a prior for both its sd and its variance")
    sd, variance = _entry(priors.sd, name), _entry(priors.variance, name)
    if variance is not None and not _named(priors.sd, name):
        return ScalePrior(variance, squared=True)
    return ScalePrior(sd or Exponential(1 / typical))


def _term_prior(priors: Priors, name: str, term: Term, columns: DataScales) -> TermPrior:
    if term._correlated:
        size, covariance = len(term.names), _entry(priors.covariance, name)
        separate = any(_named(p, name) for p in (priors.sd, priors.variance, priors.correlation))
        if separate and _named(priors.covariance, name):
            raise ValueError(f"term {name!r} has a prior for its covariance and for a part of it")
        if term.codes is None and covariance is None:
            covariance = InverseWishart(size + 1)
        if covariance is not None and not separate:
            return TermPrior(
                covariance=InverseWishart(covariance.df, covariance._matrix(size, name))
            )
    scales = tuple(_scale_prior(priors, name, sd) for sd in columns.typical_sds(name, term))
    return TermPrior(
        scales, (_entry(priors.correlation, name) or LKJ()) if term._correlated else None
    )
