"""Simulated mixed models, and their densities written out with SciPy."""

import inspect

import numpy as np
from scipy import special, stats

import psomh
from psomh.models.glmm.families import all_families

# A line for each family: its SciPy distribution, from the inverse link of the predictor and from
# any of `trials` and the family's own parameters, named as in a fit.
FAMILIES = {
    "bernoulli": lambda mean: stats.bernoulli(mean),
    "binomial": lambda mean, trials: stats.binom(trials, mean),
    "poisson": lambda mean: stats.poisson(mean),
    "negative_binomial": lambda mean, shape: stats.nbinom(shape, shape / (shape + mean)),
    "gaussian": lambda mean, sd_residual: stats.norm(mean, sd_residual),
    "lognormal": lambda mean, sd_residual: stats.lognorm(sd_residual, scale=np.exp(mean)),
    "gamma": lambda mean, shape: stats.gamma(shape, scale=mean / shape),
    "beta": lambda mean, shape: stats.beta(mean * shape, (1 - mean) * shape),
    "student_t": lambda mean, sd_residual, df: stats.t(df, mean, sd_residual),
}
INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
}
# Every family with every link, except that the binomial stands for the Bernoulli's other links.
KINDS = [("bernoulli", "logit")] + [
    (family, link.name)
    for family in FAMILIES
    for link in all_families()[family].kernels
    if family != "bernoulli"
]


def parameters(family):
    """The lower bound of each of the family's own parameters, by name."""
    return {each.name: each.lower for each in all_families()[family].parameters}


def shapes(family):
    """Those of them whose prior is set by `Priors(shape=)`."""
    return {name: lower for name, lower in parameters(family).items() if name != "sd_residual"}


def response(family, link, eta, values, trials=1):
    """The frozen distribution. `values` has the family's parameters, or is one value for all."""
    if not isinstance(values, dict):
        values = {name: lower + values for name, lower in parameters(family).items()}
    known = {**values, "mean": INVERSE_LINKS[link](eta), "trials": trials}
    return FAMILIES[family](*map(known.get, inspect.signature(FAMILIES[family]).parameters))


def log_density(frozen, y):
    return frozen.logpmf(y) if hasattr(frozen.dist, "pmf") else frozen.logpdf(y)


def one_way(family, link=None, *, groups=8, size=10, sd=0.7, priors=None, seed=0):
    """An intercept, a slope and one grouping factor."""
    rng = np.random.default_rng(seed)
    link = link or dict(reversed(KINDS))[family]
    codes = np.repeat(np.arange(groups), size)
    X = np.c_[np.ones(len(codes)), rng.normal(size=len(codes))]
    eta = X @ [0.3, 0.5] + sd * rng.normal(size=groups)[codes]
    values = {"sd_residual": 0.8} | dict.fromkeys(shapes(family), 4.0)
    y = response(family, link, eta, values, 5).rvs(random_state=rng)
    return psomh.GLMM(
        y, X, effects={"g": psomh.Grouped(codes)}, family=family, link=link, priors=priors,
        trials=5 if all_families()[family].takes_trials else None, names=["Intercept", "x"],
    )  # fmt: skip
