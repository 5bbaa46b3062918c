"""PyMC models of many kinds, on simulated data, for versus_nutpie_own.py."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

MODELS = {}


def case(function):
    """The function fills the current model, with data from a generator."""

    def build(seed=1):
        with pm.Model() as model:
            function(np.random.default_rng(seed))
        return model

    MODELS[function.__name__] = build
    return build


def predictors(rng, rows, columns, correlation=0.3):
    shared = np.sqrt(correlation) * rng.normal(size=(rows, 1))
    return shared + np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))


def linear_predictor(X, scale):
    return pm.Normal("intercept", 0, 5) + X @ pm.Normal("slopes", 0, scale, shape=X.shape[1])


@case
def linear(rng):
    X = predictors(rng, 1000, 5)
    y = rng.normal(1 + X @ rng.normal(size=5), 2)
    pm.Normal("y", linear_predictor(X, 5), pm.HalfNormal("sigma", 5), observed=y)


@case
def logistic(rng):
    X = predictors(rng, 3000, 20, 0.6)
    y = rng.binomial(1, expit(X @ rng.normal(0, 0.3, 20)))
    pm.Bernoulli("y", logit_p=linear_predictor(X, 2), observed=y)


@case
def negative_binomial(rng):
    X = predictors(rng, 800, 6)
    y = rng.poisson(np.exp(1 + X @ rng.normal(0, 0.3, 6)) * rng.gamma(3, 1 / 3, 800))
    mean = pt.exp(linear_predictor(X, 2))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("alpha", 0.2), observed=y)


@case
def robust(rng):
    X = predictors(rng, 500, 3) + 4
    y = X @ [1, -1, 0.5] + rng.standard_t(4, 500)
    spread = {"nu": pm.Gamma("nu", 2, 0.1), "sigma": pm.HalfNormal("sigma", 3)}
    pm.StudentT("y", mu=linear_predictor(X, 5), observed=y, **spread)


@case
def wide_poisson(rng):
    X = predictors(rng, 700, 220, 0.1)
    y = rng.poisson(np.exp(4 + X @ rng.normal(0, 0.03, 220)))
    pm.Poisson("y", pt.exp(linear_predictor(X, 1)), observed=y)


@case
def eight_schools(rng):
    """Rubin's (1981) data."""
    y, errors = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    spread = pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", pm.Deterministic("theta", pm.Normal("mu", 0, 5) + spread), errors, observed=y)


@case
def centred_groups(rng):
    group, x = np.repeat(np.arange(100), 10), rng.normal(size=1000)
    y = rng.normal(rng.normal(2, 1, 100)[group] + 0.5 * x, 1)
    means = pm.Normal("means", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=100)
    pm.Normal("y", means[group] + pm.Normal("slope", 0, 2) * x, pm.HalfNormal("sigma"), observed=y)


@case
def noncentred_groups(rng):
    group, X = rng.integers(100, size=800), predictors(rng, 800, 2)
    y = rng.binomial(1, expit(rng.normal(0, 0.7, 100)[group] + X @ [0.5, -0.5]))
    effects = pm.HalfNormal("tau") * pm.Normal("z", shape=100)
    pm.Bernoulli("y", logit_p=linear_predictor(X, 2) + effects[group], observed=y)


@case
def correlated_slopes(rng):
    group, time = np.repeat(np.arange(30), 8), np.tile(np.arange(8.0), 30)
    true = rng.multivariate_normal([10, 1], [[4, 0.4], [0.4, 0.25]], 30)[group]
    sds = pm.HalfNormal.dist(3, shape=2)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=sds)
    lines = (pm.Normal("mu", 0, 20, shape=2) + pm.Normal("z", shape=(30, 2)) @ factor.T)[group]
    y = rng.normal(true[:, 0] + true[:, 1] * time, 1.5)
    pm.Normal("y", lines[:, 0] + lines[:, 1] * time, pm.HalfNormal("sigma", 3), observed=y)


@case
def autoregression(rng):
    y = np.zeros(600)
    for t in range(2, 600):
        y[t] = 0.5 + 1.2 * y[t - 1] - 0.4 * y[t - 2] + rng.normal()
    rho, first = pm.Normal("rho", shape=3), pm.Normal.dist(0, 10)
    pm.AR("y", rho, pm.HalfNormal("sigma", 2), constant=True, init_dist=first, observed=y)


@case
def volatility(rng):
    y = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.15, 300))))
    steps = pm.HalfNormal("step", 0.3) * pm.Normal("z", shape=300)
    pm.Normal("y", 0, pt.exp(pm.Normal("level", 0, 2) + steps.cumsum()), observed=y)


@case
def mixture(rng):
    y = rng.normal(rng.choice([-2, 1.5], 500, p=[0.35, 0.65]), 1)
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", 0, 4, shape=2, transform=ordered, initval=[-1, 1])
    sds = pm.LogNormal("sds", 0, 0.5, shape=2)
    pm.NormalMixture("y", pm.Dirichlet("weights", [3, 3]), means, sds, observed=y)


@case
def gaussian_process(rng):
    x = np.sort(rng.uniform(0, 10, 60))
    length, height = pm.InverseGamma("length", 5, 5), pm.HalfNormal("height", 2)
    process = pm.gp.Marginal(cov_func=height**2 * pm.gp.cov.Matern52(1, length))
    y = rng.normal(np.sin(x) + 0.3 * np.cos(3 * x), 0.3)
    process.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("sigma"))


@case
def growth_curve(rng):
    age = rng.uniform(0, 12, 200)
    top, middle = pm.LogNormal("top", 3, 1), pm.Normal("middle", 5, 5)
    curve = top * pm.math.invlogit(pm.LogNormal("rate", 0, 1) * (age - middle))
    y = rng.normal(20 * expit(0.6 * (age - 7)), 1.5)
    pm.Normal("y", curve, pm.HalfNormal("sigma", 3), observed=y)


@case
def item_response(rng):
    chance = expit(rng.normal(size=(300, 1)) - rng.normal(size=15))
    ability = pm.HalfNormal("spread", 2) * pm.Normal("z", shape=(300, 1))
    logits = ability - pm.Normal("difficulty", 0, 2, shape=15)
    pm.Bernoulli("y", logit_p=logits, observed=rng.binomial(1, chance))
