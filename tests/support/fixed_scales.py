"""Exact posteriors of small mixed models in which some scales and shapes are `Fixed`."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special, stats

import psomh
from psomh import Fixed, HalfNormal
from psomh.models.definition import definition_of
from support.mixed import log_density, response
from support.montecarlo import LIMIT, assert_expectation

COEF = psomh.Normal(0.2, 1.5)
LOG_SDS = np.arange(-9, 3, 0.05)
SD_MASSES = stats.halfnorm.pdf(np.exp(LOG_SDS)) * np.exp(LOG_SDS) * 0.05


@dataclass
class Exact:
    model: psomh.GLMM
    moments: dict
    """The mean and the mean square of elements, by their variable and place in it."""
    log_evidence: float
    constants: dict

    def check(self, fit):
        assert fit.ok, str(fit)
        for (name, j), (mean, square) in self.moments.items():
            draws = element(fit, name, j)
            assert_expectation(draws, mean, what=f"mean of {name}[{j}]")
            assert_expectation((draws - mean) ** 2, square - mean**2, what=f"variance of {name}")
        for (name, j), value in self.constants.items():
            assert (element(fit, name, j) == value).all()

    def check_evidence(self, fit):
        assert fit.log_evidence_se < 0.1
        assert abs(fit.log_evidence - self.log_evidence) < LIMIT * fit.log_evidence_se + 1e-5


def element(fit, name, j):
    return fit.draws[name].reshape(*fit.draws[name].shape[:2], -1)[..., j]


def table():
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(6), 5), rng.normal(size=30)
    y = 0.5 * x + rng.normal(0, 0.6, 6)[g] * (1 + x) + rng.normal(0, 0.7, 30)
    return {"y": y, "x": x, "g": g, "row": np.arange(30)}


@cache
def gaussian(case):
    """By dense algebra, at each node of a grid for any hyperparameter that is free."""
    data, sds, corr, masses = table(), np.exp(LOG_SDS), 0.0, SD_MASSES
    X, Z = np.c_[np.ones(30), data["x"]], np.eye(6)[data["g"]]
    term, moments = "(1|g)", {}
    if case == "all":
        given, scales, masses = (
            {"variance": {"g": Fixed(0.25), "residual": Fixed(0.49)}},
            (0.5, 0.7),
            1,
        )
        constants = {("sd_g", 0): 0.5, ("sd_residual", 0): np.sqrt(0.49)}
    elif case == "term":
        given, scales = {"sd": {"g": Fixed(0.1), "residual": HalfNormal(1)}}, (0.1, sds)
        constants, free = {("sd_g", 0): 0.1}, ("sd_residual", 0, sds)
    elif case == "residual":
        given, scales = {"sd": {"g": HalfNormal(1), "residual": Fixed(0.7)}}, (sds, 0.7)
        constants, free = {("sd_residual", 0): 0.7}, ("sd_g", 0, sds)
    elif case == "tiny residual":
        term, Z = "(1|row)", np.eye(30)
        given, scales = {"sd": {"row": HalfNormal(1), "residual": Fixed(1e-4)}}, (sds, 1e-4)
        constants, free = {("sd_residual", 0): 1e-4}, ("sd_row", 0, sds)
    else:
        assert case == "correlated"
        term, Z = "(x|g)", (Z[:, :, None] * X[:, None]).reshape(30, -1)
        corr, masses = np.polynomial.legendre.leggauss(60)
        given, scales = (
            {"sd": {"g": Fixed(0.6), "g[x]": Fixed(0.3), "residual": Fixed(0.7)}},
            (0.6, 0.7),
        )
        constants, free, masses = (
            {("sd_g", 0): 0.6, ("sd_g", 1): 0.3},
            ("corr_g", 1, corr),
            masses / 2,
        )
    design, residual, logs, means, squares = (
        np.c_[X, Z],
        data["y"] - X.sum(1) * COEF.mean,
        [],
        [],
        [],
    )
    for sd, noise, r in np.broadcast(*scales, corr):
        block = [[sd**2, r * sd * 0.3], [r * sd * 0.3, 0.09]] if case == "correlated" else [[sd**2]]
        prior = np.diag(np.full(design.shape[1], COEF.sd**2))
        prior[2:, 2:] = np.kron(np.eye(Z.shape[1] // len(block)), block)
        marginal = design @ prior @ design.T + noise**2 * np.eye(30)
        gain = np.linalg.solve(marginal, design @ prior).T
        quadratic = residual @ np.linalg.solve(marginal, residual)
        logs.append(-0.5 * (quadratic + np.linalg.slogdet(2 * np.pi * marginal)[1]))
        means.append(gain @ residual + COEF.mean * (np.arange(len(prior)) < 2))
        squares.append(np.diag(prior - gain @ design @ prior) + means[-1] ** 2)
    weights = special.softmax(logs + np.log(masses))
    for j, key in enumerate([("coef", 0), ("coef", 1), (f"effect_{term[3:-1]}", 0)]):
        moments[key] = (weights @ means)[j], (weights @ squares)[j]
    if case != "all":
        moments[free[:2]] = weights @ free[2], weights @ free[2] ** 2
    model = psomh.GLMM.from_formula(
        f"y ~ x + {term}", data, priors=psomh.Priors(coef=COEF, **given)
    )
    return Exact(model, moments, special.logsumexp(logs, b=masses), constants)


@cache
def one_way(family, link, free=None):
    """An intercept and five groups, by quadrature. Any scale or shape but `free` is fixed."""
    rng, codes = np.random.default_rng(3), np.repeat(np.arange(5), 4)
    known = {"sd_g": 0.6, "sd_residual": 0.8, "shape": 3.0, "df": 3.0, "dispersion": 3.0}
    y = response(family, link, rng.normal(0, 0.6, 5)[codes], known, 5).rvs(random_state=rng)
    sds = {"g": HalfNormal(1) if free == "sd_g" else Fixed(0.6)}
    if family in ("student_t", "lognormal", "quantile"):
        sds["residual"] = HalfNormal(1) if free == "sd_residual" else Fixed(0.8)
    shape = None if family in ("poisson", "lognormal", "quantile") else Fixed(3)
    model = psomh.GLMM(
        y, np.ones(20), effects={"g": psomh.Grouped(codes)}, family=family, link=link,
        priors=psomh.Priors(coef=COEF, sd=sds, shape=shape),
        trials=5 if family == "beta_binomial" else None,
    )  # fmt: skip
    eta, grid = np.arange(-6, 6, 0.04), np.exp(LOG_SDS[::4])
    mass = []
    for value in grid if free else [None]:
        values = known | {free: value}
        with np.errstate(all="ignore"):
            rows = log_density(response(family, link, eta, values, 5), y[:, None])
        kernel = special.softmax(-0.5 * ((eta - eta[:, None]) / values["sd_g"]) ** 2, axis=1)
        mass.append((kernel @ np.exp(rows.reshape(5, 4, -1).sum(axis=1)).T).prod(axis=1))
    mass = np.array(mass) * stats.norm(COEF.mean, COEF.sd).pdf(eta) * 0.04
    mass *= 4 * SD_MASSES[::4, None] if free else 1
    share = mass / mass.sum()
    moments = {("coef", 0): (share.sum(0) @ eta, share.sum(0) @ eta**2)}
    if free:
        moments[free, 0] = share.sum(1) @ grid, share.sum(1) @ grid**2
    names = definition_of(model).variables.keys() & known.keys() - {free}
    return Exact(model, moments, np.log(mass.sum()), {(name, 0): known[name] for name in names})
