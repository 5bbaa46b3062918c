"""Every benchmark case, as a function that returns a fresh model."""

from collections.abc import Callable
from functools import cache, partial

import case_data
import numpy as np

import psomh
from psomh import GLMM, HalfNormal, InverseGamma, Normal, Priors
from psomh.models.definition import definition_of


@cache
def county_basis(rank: int) -> np.ndarray:
    """The Moran basis of the counties, for a model with only an intercept."""
    table, pairs = case_data.counties()
    return psomh.moran_basis(pairs, np.ones(len(table)), rank)


def county(family: str = "poisson", rank: int = 30, covariance: str = "iid") -> GLMM:
    """County populations on a Moran basis."""
    population = case_data.counties()[0].population.to_numpy()
    priors = Priors(
        coef=Normal(0, 10), variance=InverseGamma(1, 1), covariance=psomh.InverseWishart(rank + 1)
    )
    effects = {"basis": psomh.Basis(county_basis(rank), covariance=covariance)}
    X = np.ones((len(population), 1))
    return GLMM(population, X, effects=effects, family=family, priors=priors, names=["Intercept"])


def election(all_polls: bool = False) -> GLMM:
    """Support for Bush in 1988, in the last poll or in all."""
    formula = "bush ~ female*black + prev + (1|state) + (1|region) + (1|age:edu)"
    formula += " + (1|poll)" if all_polls else ""
    priors = Priors(coef=Normal(0, 1000**0.5), variance=InverseGamma(1, 1))
    return GLMM.from_formula(formula, case_data.polls(all_polls), family="bernoulli", priors=priors)


_UNIT = Priors(coef=Normal(0, 5), sd=HalfNormal(2))


def cbpp() -> GLMM:
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    data = case_data.from_r("lme4", "cbpp")
    return GLMM.from_formula(formula, data, family="binomial", priors=_UNIT)


def contraception() -> GLMM:
    formula = "use ~ age + I(age^2) + urban + livch + (1|district)"
    data = case_data.from_r("mlmRev", "Contraception")
    return GLMM.from_formula(formula, data, family="bernoulli", priors=_UNIT)


def epil() -> GLMM:
    formula = "y ~ lbase*trt + lage + V4 + (1|subject)"
    data = case_data.from_r("MASS", "epil")
    return GLMM.from_formula(formula, data, family="poisson", priors=_UNIT)


def grouseticks() -> GLMM:
    formula = "TICKS ~ C(YEAR) + cHEIGHT + (1|BROOD) + (1|LOCATION)"
    data = case_data.from_r("lme4", "grouseticks")
    return GLMM.from_formula(formula, data, family="poisson", priors=_UNIT)


def verbagg() -> GLMM:
    formula = "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)"
    data = case_data.from_r("lme4", "VerbAgg")
    return GLMM.from_formula(formula, data, family="bernoulli", priors=_UNIT)


def sleepstudy() -> GLMM:
    priors = Priors(coef=Normal(0, 500), sd=HalfNormal(50), correlation=psomh.LKJ(2))
    data = case_data.from_r("lme4", "sleepstudy")
    return GLMM.from_formula("Reaction ~ Days + (1 + Days|Subject)", data, priors=priors)


def quine() -> GLMM:
    priors = Priors(coef=Normal(0, 5), shape=psomh.Gamma(2, 0.1))
    data = case_data.from_r("MASS", "quine")
    formula = "Days ~ Eth + Sex + Age + Lrn"
    return GLMM.from_formula(formula, data, family="negative_binomial", priors=priors)


def county_icar() -> GLMM:
    """Simulated counts, with an effect for every county."""
    data, pairs = case_data.county_counts(), case_data.counties()[1]
    area = psomh.Grouped(np.arange(len(data)), precision=psomh.icar(pairs, n=len(data)))
    X, names = np.c_[np.ones(len(data)), data.x], ["Intercept", "x"]
    return GLMM(data.y, X, effects={"area": area}, family="poisson", priors=_UNIT, names=names)


def insteval() -> GLMM:
    formula = "y ~ service + (1|s) + (1|d) + (1|dept)"
    return GLMM.from_formula(formula, case_data.from_r("lme4", "InstEval"), priors=_UNIT)


REFERENCE_CASES: dict[str, Callable[[], GLMM]] = {
    "county_poisson_iid": partial(county, "poisson", 30, "iid"),
    "county_lognormal_iid": partial(county, "lognormal", 30, "iid"),
    "county_poisson_full": partial(county, "poisson", 7, "full"),
    "county_lognormal_full": partial(county, "lognormal", 7, "full"),
    "election_last": partial(election, False),
    "election_all": partial(election, True),
}
R_CASES: dict[str, Callable[[], GLMM]] = {
    case.__name__: case
    for case in (cbpp, contraception, epil, grouseticks, verbagg, sleepstudy, quine, insteval)
}
CASES = REFERENCE_CASES | R_CASES | {"county_icar": county_icar}


def quantities(fit: psomh.Fit) -> dict[str, np.ndarray]:
    """Each parameter's draws, shaped (chain, draw), under the names of reference.json.

    A county model also gets the linear predictors that are listed there.
    """
    found = {}
    for name, draws in fit.draws.items():
        elements = definition_of(fit.model).variables[name].element_names(name)
        columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
        found |= dict(zip(elements, columns, strict=True))
    if "effect_basis" in fit.draws:
        effects = fit.draws["effect_basis"]
        basis, areas = county_basis(effects.shape[2]), case_data.counties()[0].index
        for fips in case_data.COUNTIES_SHOWN:
            found[f"eta[{fips}]"] = found["coef[Intercept]"] + effects @ basis[areas.get_loc(fips)]
    return found
