"""Posteriors with exact marginals, each written in every form that some sampler needs."""

import csv
import math
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
import pytest
from scipy import optimize, stats

import psomh
from support.data import data_folder, reference
from support.montecarlo import assert_marginal

compiled = numba.cfunc("float64(int32, CPointer(float64))")


@dataclass
class Known:
    models: list
    """The same posterior several times, the quickest first."""
    marginals: dict
    """For each variable, the mean, sd, 5% and 95% quantiles of each element."""

    def check(self, draws, what=""):
        draws = {"sigma": draws.get("sd_residual"), **draws}
        for name, marginals in self.marginals.items():
            columns = draws[name].reshape(*draws[name].shape[:2], -1)
            stride = max(columns.shape[1] // 1500, 1)  # more draws would only slow ArviZ down
            for j, marginal in enumerate(marginals):
                assert_marginal(columns[:, ::stride, j], *marginal, what=f"{what} {name}[{j}]")


def described(*frozen):
    return [(each.mean(), each.std(), *each.ppf([0.05, 0.95])) for each in frozen]


@cache
def correlated_gaussian():
    mean, sds = np.array([1.0, -20.0, 0.3]), np.array([1.0, 10.0, 0.1])
    covariance = np.array([[1, 0.8, -0.5], [0.8, 1, -0.3], [-0.5, -0.3, 1]]) * np.outer(sds, sds)
    precision = np.linalg.inv(covariance)

    @compiled
    def log_density(n, x):
        total = 0.0
        for i in range(n):
            for j in range(n):
                total += (x[i] - mean[i]) * precision[i, j] * (x[j] - mean[j])
        return -0.5 * total

    # Three unit-variance observations that supply whatever precision the prior lacks.
    prior_sds = 5 * sds
    design = np.linalg.cholesky(precision - np.diag(prior_sds**-2)).T

    def log_likelihood(x, y, design):
        return -0.5 * (y - x @ design.T) ** 2

    parameters = {"x": psomh.Real(3)}
    split = psomh.Model(
        parameters=parameters,
        prior={"x": stats.norm(mean, prior_sds)},
        log_likelihood=log_likelihood,
        data={"y": design @ mean, "design": design},
        batch=True,
    )
    marginals = {"x": described(*map(stats.norm, mean, sds))}
    return Known([psomh.Model(log_density, parameters), split], marginals)


@cache
def skewed_bounded():
    """Conjugate updates of two Poisson rates and a chance, from one observation each."""

    @compiled
    def log_density(n, x):
        rates = math.log(x[0]) - 2 * x[0] + 4 * math.log(x[1]) - 2 * x[1]
        return rates + math.log(x[2]) + 6 * math.log1p(-x[2])

    def log_likelihood(rate, chance):
        binomial = np.log(chance) + 6 * np.log1p(-chance)
        return np.column_stack([[1, 4] * np.log(rate) - rate, binomial])

    parameters = {"rate": psomh.Positive(2), "chance": psomh.Interval(0, 1)}
    prior = {"rate": stats.expon(), "chance": stats.uniform()}
    split = psomh.Model(
        parameters=parameters, prior=prior, log_likelihood=log_likelihood, batch=True
    )
    marginals = {
        "rate": described(stats.gamma(2, scale=0.5), stats.gamma(5, scale=0.5)),
        "chance": described(stats.beta(2, 7)),
    }
    return Known([psomh.Model(log_density, parameters), split], marginals)


def snack_data():
    """The response and the design, and whether they are the real ones."""
    try:
        with open(data_folder() / "snacks.csv") as file:
            rows = list(csv.DictReader(file))
    except pytest.skip.Exception:
        rng = np.random.default_rng(0)
        X = np.column_stack([np.ones(39), rng.normal(0, 0.5, (39, 3))])
        return rng.normal(X @ [5, 0.6, 1.2, 0.9], 0.7), X, False
    names = ["Serving.Size", "Saturated.Fat", "Protein"]
    X = np.log1p([[float(row[name]) for name in names] for row in rows])
    X = np.column_stack([np.ones(len(X)), (X - X.mean(axis=0)) / (2 * X.std(axis=0, ddof=1))])
    return np.log([float(row["Calories"]) for row in rows]), X, True


def regression_marginals(y, X):
    """By quadrature over sigma, given which the coefficients are normal."""
    sigmas = np.linspace(0.2, 2.5, 2000)
    covariances = np.linalg.inv(X.T @ X / sigmas[:, None, None] ** 2 + np.eye(4) / 1000)
    means = covariances @ (X.T @ y) / sigmas[:, None] ** 2
    log_weights = stats.halfcauchy.logpdf(sigmas, scale=25) - len(y) * np.log(sigmas)
    log_weights += 0.5 * (np.linalg.slogdet(covariances)[1] - (y @ y - means @ X.T @ y) / sigmas**2)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    def mixture(centres, sds):
        def excess(x, level):
            return weights @ stats.norm.cdf(x, centres, sds) - level

        mean = weights @ centres
        tails = [optimize.brentq(excess, -10, 10, args=(level,)) for level in (0.05, 0.95)]
        return mean, math.sqrt(weights @ (sds**2 + (centres - mean) ** 2)), *tails

    return {
        "coef": [mixture(means[:, j], np.sqrt(covariances[:, j, j])) for j in range(4)],
        "sigma": [mixture(sigmas, sigmas[1] - sigmas[0])],
    }


@cache
def snacks():
    y, X, real = snack_data()
    gram, cross, squares, rows = X.T @ X, X.T @ y, y @ y, len(y)

    @compiled
    def log_density(n, x):
        residual, prior = squares, math.log1p((x[4] / 25) ** 2)
        for i in range(4):
            residual -= 2 * cross[i] * x[i]
            prior += x[i] ** 2 / 2000
            for j in range(4):
                residual += x[i] * gram[i, j] * x[j]
        return -rows * math.log(x[4]) - 0.5 * residual / x[4] / x[4] - prior

    marginals = regression_marginals(y, X)
    if real:
        for name, found in zip(reference("snacks"), sum(marginals.values(), []), strict=False):
            expected = reference("snacks")[name]
            np.testing.assert_allclose(found[:2], [expected["mean"], expected["sd"]], atol=1e-4)
    priors = psomh.Priors(coef=psomh.Normal(0, math.sqrt(1000)), sd=psomh.HalfT(1, 25))
    own = psomh.Model(log_density, {"coef": psomh.Real(4), "sigma": psomh.Positive()})
    return Known([own, psomh.GLMM(y, X, priors=priors)], marginals)
