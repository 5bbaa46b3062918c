"""Simulated mixed models, and their densities written out with SciPy."""

import numpy as np
from scipy import special, stats

import psomh

KINDS = [
    ("bernoulli", "logit"),
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("negative_binomial", "log"),
    ("gaussian", "identity"),
    ("lognormal", "identity"),
    ("gamma", "log"),
    ("beta", "logit"),
]
INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
}


def response(family, link, eta, extra, trials=1):
    """The frozen distribution of the response; `extra` is the residual sd or the shape."""
    mean = INVERSE_LINKS[link](eta)
    return {
        "bernoulli": lambda: stats.bernoulli(mean),
        "binomial": lambda: stats.binom(trials, mean),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(extra, extra / (extra + mean)),
        "gaussian": lambda: stats.norm(mean, extra),
        "lognormal": lambda: stats.lognorm(extra, scale=np.exp(mean)),
        "gamma": lambda: stats.gamma(extra, scale=mean / extra),
        "beta": lambda: stats.beta(mean * extra, (1 - mean) * extra),
    }[family]()


def log_density(frozen, y):
    return frozen.logpmf(y) if hasattr(frozen.dist, "pmf") else frozen.logpdf(y)


def one_way(family, link=None, *, groups=8, size=10, sd=0.7, priors=None, seed=0):
    """An intercept, a slope and one grouping factor."""
    rng = np.random.default_rng(seed)
    link = link or dict(reversed(KINDS))[family]
    codes = np.repeat(np.arange(groups), size)
    X = np.c_[np.ones(len(codes)), rng.normal(size=len(codes))]
    eta = X @ [0.3, 0.5] + sd * rng.normal(size=groups)[codes]
    extra = 0.8 if link == "identity" else 4.0
    y = response(family, link, eta, extra, 5).rvs(random_state=rng)
    return psomh.GLMM(
        y, X, effects={"g": psomh.Grouped(codes)}, family=family, link=link, priors=priors,
        trials=5 if family == "binomial" else None, names=["Intercept", "x"],
    )  # fmt: skip
