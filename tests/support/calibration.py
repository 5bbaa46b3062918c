"""Simulation-based calibration of `sample` on a small mixed model."""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import stats

import psomh
from support.mixed import log_density, parameters, response, shapes

LEVEL = 1e-4
"""For each of about 120 tests in all, so a right sampler fails one time in 80."""
GROUPS, SIZE, TRIALS, RANKED = 8, 5, 4, 50


@dataclass
class Calibration:
    p_values: dict
    methods: Counter
    not_ok: int


def simulate(family, link, rng):
    """A model, its true parameters, and the log likelihood of any parameters."""
    codes = np.repeat(np.arange(GROUPS), SIZE)
    X = np.c_[np.ones(len(codes)), rng.normal(size=len(codes))]
    truth = {"coef": rng.normal(0, 0.5, 2), "sd_g": abs(rng.normal(0, 0.6))}
    truth["effect_g"] = rng.normal(0, truth["sd_g"], GROUPS)
    for name, lower in shapes(family).items():
        truth[name] = lower
        while truth[name] <= lower:
            truth[name] = rng.gamma(6, 2)
    if "sd_residual" in parameters(family):
        truth["sd_residual"] = abs(rng.normal(0, 0.6))

    def distribution(values):
        eta = values["coef"] @ X.T + values["effect_g"][..., codes]
        own = {name: np.asarray(values[name])[..., None] for name in parameters(family)}
        return response(family, link, eta, own, TRIALS)

    y = distribution(truth).rvs(random_state=rng)
    if family == "beta" and not ((y > 0) & (y < 1)).all():  # choosing by the data keeps calibration
        return simulate(family, link, rng)
    priors = psomh.Priors(
        coef=psomh.Normal(0, 0.5),
        sd=psomh.HalfNormal(0.6),
        shape=psomh.Gamma(6, 0.5) if shapes(family) else None,
    )
    model = psomh.GLMM(
        y, X, effects={"g": psomh.Grouped(codes)}, family=family, link=link, priors=priors,
        trials=TRIALS if family == "binomial" else None,
    )  # fmt: skip
    return model, truth, lambda values: log_density(distribution(values), y).sum(axis=-1)


def quantities(values, likelihood):
    scales = {name: x for name, x in values.items() if name not in ("coef", "effect_g")}
    return scales | {
        "intercept": values["coef"][..., 0],
        "slope": values["coef"][..., 1],
        "effect": values["effect_g"][..., 0],
        "log likelihood": likelihood(values),
    }


def calibrate(family, link, simulations, draws):
    """Uniformity is tested for the ranks, and for their distance from the middle."""
    rng = np.random.default_rng([1, *f"{family} {link}".encode()])
    ranks, methods, not_ok = defaultdict(list), Counter(), 0
    for _ in range(simulations):
        model, truth, likelihood = simulate(family, link, rng)
        with warnings.catch_warnings(action="ignore", category=psomh.PsomhWarning):
            fit = psomh.sample(model, draws=draws, chains=2, seed=rng, threads=1)
        methods[fit.method] += 1
        not_ok += not fit.ok
        step = 2 * draws // RANKED
        spaced = {name: x[:, ::step].reshape(RANKED, *x.shape[2:]) for name, x in fit.draws.items()}
        true = quantities(truth, likelihood)
        for name, values in quantities(spaced, likelihood).items():
            ranks[name].append((np.sum(values < true[name]) + rng.random()) / (RANKED + 1))
    p_values = {}
    for name, found in ranks.items():
        p_values[name] = stats.kstest(found, "uniform").pvalue
        p_values[f"spread of {name}"] = stats.kstest(abs(2 * np.array(found) - 1), "uniform").pvalue
    return Calibration(p_values, methods, not_ok)
