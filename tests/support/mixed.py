"""Simulated mixed models, and their densities written out with SciPy."""

import inspect

import numpy as np
from scipy import special, stats

import psomh
from psomh.models.glmm.families.names import all_families


class Tweedie:
    """A Poisson number of gamma jumps, summed term by term."""

    dist = None

    def __init__(self, mean, dispersion, power):
        self.jumps = stats.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
        self.shape, self.size = (
            (2 - power) / (power - 1),
            dispersion * (power - 1) * mean ** (power - 1),
        )

    def logpdf(self, y):
        j = np.arange(1, self.jumps.mean().max() * 3 + 200).reshape(
            -1, *[1] * self.jumps.mean().ndim
        )
        terms = self.jumps.logpmf(j) + stats.gamma.logpdf(
            y + (y == 0), j * self.shape, 0, self.size
        )
        return np.where(y == 0, self.jumps.logpmf(0), special.logsumexp(terms, axis=0))

    def rvs(self, random_state):
        return random_state.gamma(self.jumps.rvs(random_state=random_state) * self.shape, self.size)

    def mean(self):
        return self.jumps.mean() * self.shape * self.size


def asymmetric_laplace(mean, sd_residual, quantile):
    quantile = quantile or 0.5
    scale = sd_residual / np.sqrt(quantile * (1 - quantile))
    return stats.laplace_asymmetric(np.sqrt(quantile / (1 - quantile)), mean, scale)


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
    "nbinom1": lambda mean, dispersion: stats.nbinom(mean / dispersion, 1 / (1 + dispersion)),
    "beta_binomial": lambda mean, trials, shape: stats.betabinom(
        trials, mean * shape, (1 - mean) * shape
    ),
    "weibull": lambda mean, shape: stats.weibull_min(shape, scale=mean),
    "exponential": lambda mean: stats.expon(scale=mean),
    "tweedie": Tweedie,
    "quantile": asymmetric_laplace,
}
INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
    "cauchit": stats.cauchy.cdf,
    "sqrt": np.square,
    "inverse": np.reciprocal,
}
# The families and links of release 0.1.0, and Student's t. `support.family_cases` has the others.
KINDS = [
    ("bernoulli", "logit"), ("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"),
    ("poisson", "log"), ("negative_binomial", "log"), ("gaussian", "identity"),
    ("lognormal", "identity"), ("gamma", "log"), ("beta", "logit"), ("student_t", "identity"),
]  # fmt: skip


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
    return frozen(family, INVERSE_LINKS[link](eta), {**values, "trials": trials})


def frozen(family, mean, known):
    known = {**known, "mean": mean}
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
