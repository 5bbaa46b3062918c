"""The exact posterior of a small one-way mixed model, by quadrature."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

import psomh
from support.mixed import log_density, response
from support.montecarlo import assert_marginal

GROUPS, SIZE, TRIALS = 5, 4, 3


@dataclass
class Exact:
    model: psomh.GLMM
    marginals: dict
    log_evidence: float

    def check(self, fit, least_ess=200):
        found = {**fit.draws, "coef": fit.draws["coef"][..., 0]}
        for name, summary in self.marginals.items():
            draws = found[name] if name == "coef" else np.log(found[name])
            assert_marginal(draws, *summary, what=name, least_ess=least_ess)


def summarise(grid, mass):
    mass = mass / mass.sum()
    mean = grid @ mass
    # Tail areas come from a finer grid, on which the log density is interpolated.
    fine = np.linspace(grid[0], grid[-1], 20_000)
    density = np.exp(CubicSpline(grid, np.log(mass + 1e-30))(fine))
    tails = np.interp([0.05, 0.95], (np.cumsum(density) - density / 2) / density.sum(), fine)
    return mean, np.sqrt((grid - mean) ** 2 @ mass), *tails


@cache
def one_way(family, link, conjugate=True):
    """Few rows per group, so that no normal approximation is close."""
    rng = np.random.default_rng(3)
    codes = np.repeat(np.arange(GROUPS), SIZE)
    y = response(family, link, rng.normal(size=GROUPS)[codes], 2.0, TRIALS).rvs(random_state=rng)
    extra = {"identity": "sd_residual"}.get(link)
    extra = "shape" if family in ("negative_binomial", "gamma", "beta") else extra
    scale = {"variance": psomh.InverseGamma(3, 2)} if conjugate else {"sd": psomh.HalfNormal(1)}
    shape = psomh.Gamma(4, 2) if extra == "shape" else None
    model = psomh.GLMM(
        y, np.ones(len(y)), effects={"g": psomh.Grouped(codes)}, family=family, link=link,
        priors=psomh.Priors(coef=psomh.Normal(0, 1.5), shape=shape, **scale),
        trials=TRIALS if family == "binomial" else None,
    )  # fmt: skip

    def of_log_sd(t):
        if conjugate:
            return stats.invgamma(3, scale=2).pdf(np.exp(2 * t)) * 2 * np.exp(2 * t)
        return stats.halfnorm.pdf(np.exp(t)) * np.exp(t)

    coef, log_sd = np.arange(-6, 6.01, 0.1), np.arange(-12, 2.5, 0.125)
    phi = np.arange(-2.5, 3, 0.1) if extra else np.zeros(1)
    if extra == "shape":
        phi_prior = stats.gamma(4, scale=0.5).pdf(np.exp(phi)) * np.exp(phi) * 0.1
    else:
        phi_prior = of_log_sd(phi) * 0.1 if extra else np.ones(1)
    eta = np.arange(-12, 12.01, 0.1)
    with np.errstate(all="ignore"):
        rows = response(family, link, eta[:, None], np.exp(phi), TRIALS)
        logs = np.nan_to_num(log_density(rows, y[:, None, None]), nan=-np.inf)
        groups = np.exp(logs.reshape(GROUPS, SIZE, len(eta), -1).sum(axis=1))
    kernel = np.exp(-0.5 * ((eta - coef[:, None, None]) / np.exp(log_sd)[:, None]) ** 2)
    kernel /= kernel.sum(axis=2, keepdims=True)
    mass = np.prod([kernel @ group for group in groups], axis=0) * phi_prior
    mass *= (stats.norm(0, 1.5).pdf(coef) * 0.1)[:, None, None] * (of_log_sd(log_sd) / 8)[:, None]
    marginals = {
        "coef": summarise(coef, mass.sum(axis=(1, 2))),
        "sd_g": summarise(log_sd, mass.sum(axis=(0, 2))),
    }
    if extra:
        marginals[extra] = summarise(phi, mass.sum(axis=(0, 1)))
    return Exact(model, marginals, np.log(mass.sum()))
