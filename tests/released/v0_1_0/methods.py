"""Every method of each verb, with its settings and aliases, and a short run of it."""

from functools import cache
from math import inf

import numpy as np
from scipy import stats

import psomh

from .tables import read

_WALK = {"init": None, "covariance": None, "scale": 1.0}
_SMC = {
    "batch": None,
    "moves": None,
    "max_moves": 200,
    "max_steps": 1000,
    "resampling": "systematic",
    "ess_threshold": 0.5,
}
_VELOCITY = {
    "particles": 40,
    "topology": "ring-3",
    "cognitive": 1.496,
    "social": 1.496,
    "max_velocity": None,
}
_ADAPTIVE = {"target_rate": 0.5, "adapt_speed": 0.1, "adapt_rule": "difference"}
_SWARMS = {
    "at-bbpso-mc": {**_ADAPTIVE, "particles": 40, "topology": "global", "df": 3.0, "scale": 1.0},
    "at-bbpsoxp-mc": {**_ADAPTIVE, "particles": 40, "topology": "global", "df": 3.0, "scale": 1.0},
    "at-pso": {**_VELOCITY, **_ADAPTIVE, "inertia": 1.0},
    "bbpso": {"particles": 40, "topology": "ring-3", "df": inf, "scale": 1.0},
    "bbpso-mc": {"particles": 40, "topology": "ring-3", "df": inf, "scale": 1.0},
    "bbpsoxp": {"particles": 40, "topology": "ring-3", "df": inf, "scale": 1.0},
    "bbpsoxp-mc": {"particles": 40, "topology": "ring-3", "df": inf, "scale": 1.0},
    "di-pso": {**_VELOCITY, "alpha": None, "beta": 1.0},
    "pso": {**_VELOCITY, "inertia": 0.7298},
}

SETTINGS = {
    "sample": {
        "adaptive-griddy-gibbs": {**_WALK, "nodes": 9},
        "adaptive-hmc": {"step_size": None, "init": None, "steps": 10},
        "adaptive-metropolis": _WALK,
        "adaptive-mixture": {**_WALK, "fixed_weight": 0.05},
        "adaptive-within-gibbs": {**_WALK, "target_rate": 0.44},
        "asmc": {
            **_SMC,
            "sequence": "auto",
            "kernels": None,
            "scale": (0.0, 2.0),
            "jitter": 0.015,
            "base_weight": 0.0,
            "explore": 0.3,
        },
        "auto": {},
        "block-rwwg": {"target_rate": 0.234},
        "blocks": {"blocks": None, "init": None},
        "componentwise-hit-and-run": {**_WALK, "target_rate": None},
        "delayed-rejection": {**_WALK, "shrink": 0.5},
        "delayed-rejection-adaptive": {**_WALK, "shrink": 0.5},
        "differential-evolution": {**_WALK, "walkers": 3, "snooker": 0.1},
        "directional-within-gibbs": {**_WALK, "target_rate": 0.44},
        "dual-averaging-hmc": {
            "target_rate": 0.65,
            "step_size": None,
            "init": None,
            "length": 2.0,
            "max_steps": 1000,
        },
        "eigenvector-slice": {**_WALK, "max_steps": 100},
        "elliptical-slice": _WALK,
        "ensemble": {"init": None, "covariance": None, "walkers": None, "stretch": 2.0},
        "gibbs": {"conditionals": None},
        "griddy-gibbs": {**_WALK, "nodes": 9},
        "groupwise": {},
        "hit-and-run": {**_WALK, "target_rate": None},
        "hmc": {"target_rate": 0.8, "step_size": None, "init": None, "steps": 10},
        "ibis": {**_SMC, "sequence": "data", "kernel": "rw", "scale": None},
        "imh": {"proposal_df": None},
        "imhwg": {"proposal_df": None, "laplace": "global", "conditionals": None},
        "independence": {"init": None, "covariance": None, "proposal_df": 5, "inflation": 1.1},
        "interchain": _WALK,
        "mala": {"target_rate": 0.574, "step_size": None, "init": None, "max_drift": None},
        "metropolis-within-gibbs": _WALK,
        "multiple-try": {**_WALK, "tries": 4},
        "nested": {},
        "nuts": {"target_rate": 0.8, "step_size": None, "init": None, "max_depth": 10},
        "oblique-slice": _WALK,
        "parallel-tempering": {
            "init": None,
            "covariance": None,
            "temperatures": None,
            "hottest": 200.0,
        },
        "random-dive": {"init": None, "covariance": None},
        "random-walk": _WALK,
        "reflective-slice": {**_WALK, "steps": None},
        "refractive": {"step_size": None, "init": None, "steps": 4, "ratio": 1.3},
        "reversible-jump": {
            **_WALK,
            "target_rate": 0.44,
            "select": None,
            "inclusion": None,
            "max_size": None,
            "slab": None,
        },
        "robust-adaptive": {**_WALK, "target_rate": 0.234, "decay": 2 / 3, "proposal_df": inf},
        "rwwg": {"target_rate": 0.44},
        "sequential-adaptive-within-gibbs": {**_WALK, "target_rate": 0.44, "states": None},
        "sequential-within-gibbs": {**_WALK, "states": None},
        "sgld": {
            "step_size": None,
            "steps": 40,
            "batch_size": None,
            "control_variates": True,
            "init": None,
        },
        "slice": {**_WALK, "max_steps": 100},
        "t-walk": {"init": None, "covariance": None, "moved": 4, "walk": 1.5, "traverse": 6.0},
        "tempered-hmc": {
            "target_rate": 0.9,
            "step_size": None,
            "init": None,
            "steps": 20,
            "temperature": 2.0,
        },
        "updating-adaptive-within-gibbs": {
            **_WALK,
            "target_rate": 0.44,
            "states": None,
            "previous": None,
        },
        "updating-within-gibbs": {**_WALK, "states": None, "previous": None},
    },
    "approximate": {
        "abc": {"summary": None, "simulations": None},
        "componentwise-quadrature": {"tolerance": 0.005, "max_nodes": 300000},
        "importance": {"proposal_df": 5, "proposals": None},
        "laplace": {},
        "pmc": {
            "proposal_df": 5,
            "proposals": None,
            "components": 5,
            "rounds": 10,
            "particles": 4000,
        },
        "quadrature": {"tolerance": 0.005, "max_nodes": 300000},
        "rejection": {"proposal_df": 4, "max_proposals": 2000000},
        "sparse-quadrature": {"tolerance": 0.005, "max_nodes": 300000},
        "variational": {"iterations": 400, "pairs": None},
    },
    "minimize": {
        **_SWARMS,
        "auto": {},
    },
    "find_mode": {
        **_SWARMS,
        "adaptive-gradient": {"step": 0.01, "max_gradient": 1000.0},
        "auto": {"particles": 16, "explore": None},
        "bfgs": {},
        "bhhh": {"max_blocks": 1000},
        "cg": {},
        "dfp": {},
        "hit-and-run": {"step": 1.0},
        "hooke-jeeves": {"step": 1.0},
        "l-bfgs": {},
        "levenberg-marquardt": {"damping": 1.0},
        "nelder-mead": {},
        "newton": {},
        "newton-cg": {},
        "rprop": {"step": 0.0125, "max_step": 50.0},
        "sgd": {"batch_size": 32, "step": 0.05},
        "soma": {"individuals": 10, "path_length": 3.0, "step": 0.11, "perturbation": 0.5},
        "spg": {"memory": 10},
        "sr1": {},
        "trust-region": {},
    },
}
"""By verb and method, each setting's default. None leaves the choice to the method."""

ALIASES = {
    "sample": {
        "admg": "directional-within-gibbs",
        "agg": "adaptive-griddy-gibbs",
        "ahmc": "adaptive-hmc",
        "aies": "ensemble",
        "am": "adaptive-metropolis",
        "amm": "adaptive-mixture",
        "amwg": "adaptive-within-gibbs",
        "charm": "componentwise-hit-and-run",
        "demc": "differential-evolution",
        "dram": "delayed-rejection-adaptive",
        "drm": "delayed-rejection",
        "ess": "elliptical-slice",
        "gg": "griddy-gibbs",
        "harm": "hit-and-run",
        "hmcda": "dual-averaging-hmc",
        "im": "independence",
        "inca": "interchain",
        "mcmcmc": "parallel-tempering",
        "metropolis-coupled": "parallel-tempering",
        "mtm": "multiple-try",
        "mwg": "metropolis-within-gibbs",
        "ohss": "oblique-slice",
        "ram": "robust-adaptive",
        "rdmh": "random-dive",
        "rj": "reversible-jump",
        "rss": "reflective-slice",
        "rwm": "random-walk",
        "samwg": "sequential-adaptive-within-gibbs",
        "smc": "asmc",
        "smwg": "sequential-within-gibbs",
        "thmc": "tempered-hmc",
        "twalk": "t-walk",
        "uess": "eigenvector-slice",
        "usamwg": "updating-adaptive-within-gibbs",
        "usmwg": "updating-within-gibbs",
    },
    "approximate": {
        "agh": "quadrature",
        "aghsg": "sparse-quadrature",
        "cagh": "componentwise-quadrature",
        "population-monte-carlo": "pmc",
        "psis": "importance",
        "salimans2": "variational",
        "sir": "importance",
        "vb": "variational",
    },
    "minimize": {},
    "find_mode": {
        "adaptive-gradient-ascent": "adaptive-gradient",
        "aga": "adaptive-gradient",
        "conjugate-gradient": "cg",
        "har": "hit-and-run",
        "hj": "hooke-jeeves",
        "l-bfgs-b": "l-bfgs",
        "lbfgs": "l-bfgs",
        "lm": "levenberg-marquardt",
        "newton-raphson": "newton",
        "nm": "nelder-mead",
        "nr": "newton",
        "spectral-projected-gradient": "spg",
        "stochastic-gradient": "sgd",
        "tr": "trust-region",
    },
}

_UPDATING = ("updating-within-gibbs", "updating-adaptive-within-gibbs")
_OF_GROUPS = ("groupwise", "nested", "imhwg", "rwwg", "block-rwwg")


@cache
def _regression(formula):
    return psomh.GLMM.from_formula(formula, read("rows"))


def _states(periods):
    return psomh.Model(
        lambda level, state: -(level**2) - np.sum((state - level) ** 2),
        {"level": psomh.Real(), "state": psomh.Real(periods)},
    )


def _simulator():
    return psomh.Model(
        parameters={"mean": psomh.Real()},
        prior={"mean": stats.norm()},
        log_likelihood=lambda mean, y: -((y - mean) ** 2) / 2,
        simulate=lambda mean, y, rng: rng.normal(mean, 1, len(y)),
        data={"y": np.array([0.2, 0.9])},
    )


def needed(name):
    """The settings without which a method does not run."""
    if name not in _UPDATING:
        return {}
    return {"previous": psomh.sample(_states(2), method="rwm", draws=40, chains=1, seed=1)}


def run(verb, method):
    """Numbers from a short run with a fixed seed."""
    name = getattr(method, "name", method)
    name, model = ALIASES[verb].get(name, name), _regression("real ~ x")
    options = {"method": method, "seed": 1}
    if verb == "minimize":
        bounds = [(-1, 2)] * 3
        return psomh.minimize(lambda x: x @ x, bounds=bounds, max_evals=400, **options).x
    if verb == "find_mode":
        budget = {} if name == "auto" else {"max_evals": 400, "polish": True}
        mode = psomh.find_mode(model, threads=1, **budget, **options)
        return [*mode.point, *(stage.gain for stage in mode.stages), mode.evaluations]
    if verb == "approximate":
        model = _simulator() if name == "abc" else model
        return psomh.approximate(model, draws=20, threads=1, **options).mean
    if name in _UPDATING:
        model = _states(3)
    elif name in _OF_GROUPS:
        model = _regression("real ~ x + (1|g)")
    fit = psomh.sample(model, draws=40, warmup=100, chains=2, threads=1, **options)
    return np.concatenate([draws.ravel() for draws in fit.draws.values()])
