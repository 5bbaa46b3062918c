"""The exact posterior of a small one-way mixed model, by quadrature."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import signal, special, stats
from scipy.interpolate import CubicSpline

import psomh
from support.mixed import log_density, parameters, response, shapes
from support.montecarlo import assert_marginal

GROUPS, SIZE, TRIALS = 5, 4, 3


@dataclass
class Exact:
    model: psomh.GLMM
    marginals: dict
    bounds: dict
    log_evidence: float

    def check(self, fit, least_ess=200):
        found = {**fit.draws, "coef": fit.draws["coef"][..., 0]}
        for name, summary in self.marginals.items():
            draws = (
                found[name] if name == "coef" else np.log(found[name] - self.bounds.get(name, 0))
            )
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
    scale = {"variance": psomh.InverseGamma(3, 2)} if conjugate else {"sd": psomh.HalfNormal(1)}
    shape = psomh.Gamma(4, 2) if shapes(family) else None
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
    # Each of the family's parameters has a grid of log(value - lower). Near a bound, the posterior
    # of that logarithm has a long, smooth tail.
    bounds = parameters(family)
    grids = [np.arange(-12, 3, 0.5) if low else np.arange(-2.5, 3, 0.1) for low in bounds.values()]
    own, own_prior = {}, np.ones([len(grid) for grid in grids])
    for (name, lower), grid, t in zip(
        bounds.items(), grids, np.meshgrid(*grids, indexing="ij"), strict=True
    ):
        own[name] = lower + np.exp(t).ravel()
        gamma = stats.gamma(4, scale=0.5)
        of_shape = gamma.pdf(lower + np.exp(t)) / gamma.sf(lower) * np.exp(t)
        own_prior *= (of_shape if name in shapes(family) else of_log_sd(t)) * (grid[1] - grid[0])
    eta = np.arange(-12, 12.01, 0.1)
    with np.errstate(all="ignore"):
        rows = response(family, link, eta[:, None], own, TRIALS)
        logs = np.nan_to_num(log_density(rows, y[:, None, None]), nan=-np.inf)
        groups = np.exp(logs.reshape(GROUPS, SIZE, len(eta), -1).sum(axis=1))
    kernel = np.exp(-0.5 * ((eta - coef[:, None, None]) / np.exp(log_sd)[:, None]) ** 2)
    kernel /= kernel.sum(axis=2, keepdims=True)
    mass = own_prior.ravel()
    for group in groups:
        mass = mass * (kernel.reshape(-1, len(eta)) @ group).reshape(len(coef), len(log_sd), -1)
    mass *= (stats.norm(0, 1.5).pdf(coef) * 0.1)[:, None, None] * (of_log_sd(log_sd) / 8)[:, None]
    marginals = {
        "coef": summarise(coef, mass.sum(axis=(1, 2))),
        "sd_g": summarise(log_sd, mass.sum(axis=(0, 2))),
    }
    joint = mass.sum(axis=(0, 1)).reshape(own_prior.shape)
    for axis, (name, grid) in enumerate(zip(bounds, grids, strict=True)):
        marginals[name] = summarise(grid, np.moveaxis(joint, axis, 0).reshape(len(grid), -1).sum(1))
    return Exact(model, marginals, bounds, np.log(mass.sum()))


def binomial_groups(counts, priors):
    """Groups with one binomial row each, counted by (successes, trials), under `priors.coef`.

    Returns the model, a grid of log sds, and the log marginal likelihood at each.
    """
    (y, trials), repeats = np.array(list(counts)).T, list(counts.values())
    model = psomh.GLMM(
        np.repeat(y, repeats), np.ones(sum(repeats)), family="binomial",
        effects={"g": psomh.Grouped(range(sum(repeats)))},
        trials=np.repeat(trials, repeats), priors=priors,
    )  # fmt: skip
    log_sd, eta = np.arange(-9, 3.2, 0.05), np.arange(-82, 82, 0.01)
    rows = stats.binom.pmf(y[:, None], trials[:, None], special.expit(eta))
    near = np.abs(eta) < 12
    prior, logs = stats.norm(priors.coef.mean, priors.coef.sd).logpdf(eta[near]) + np.log(0.01), []
    for sd in np.exp(log_sd):
        kernel = np.exp(-0.5 * (np.arange(-7000, 7001) / (100 * sd)) ** 2)
        groups = signal.fftconvolve(rows, kernel[None] / kernel.sum(), "same", axes=1)[:, near]
        logs.append(special.logsumexp(repeats @ np.log(np.maximum(groups, 1e-15)) + prior))
    return model, log_sd, np.array(logs)
