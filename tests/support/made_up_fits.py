"""Fits of mixed models whose draws are made up, for what needs no posterior."""

import numpy as np

from psomh.models.definition import definition_of
from psomh.results.fit import Fit
from psomh.results.fit_record import FitRecord
from psomh.results.sampler_report import SamplerReport


def fit_at(model, draws):
    """`draws` have one leading axis."""
    report = SamplerReport(acceptance_rate=1.0)
    return Fit(FitRecord(model, {k: v[None] for k, v in draws.items()}, {}, "test", {}, report))


def made_up_fit(model, count=5, seed=0, **known):
    """Each variable is at its `known` value in every draw, or else moderate and random."""
    rng, draws = np.random.default_rng(seed), {}
    for name, variable in definition_of(model).variables.items():
        shape = (count, *variable.shape)
        if name in known:
            draws[name] = np.broadcast_to(known[name], shape).astype(float)
        elif name.startswith(("coef", "effect")):
            draws[name] = rng.normal(0, 0.3, shape)
        elif variable.symmetric:
            draws[name] = 0.4 + 0.6 * np.broadcast_to(np.eye(shape[-1]), shape)
        elif name.startswith(("corr", "pacf", "partial")):
            draws[name] = rng.uniform(0, 0.4, shape)
        elif name == "cutpoints":
            draws[name] = np.sort(rng.normal(size=shape))
        else:
            draws[name] = rng.uniform(0.4, 0.9, shape) + {"df": 4, "power": 1, "shape": 1}.get(
                name, 0
            )
    return fit_at(model, draws)
