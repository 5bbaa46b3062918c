"""Fits made from arrays, with no sampler."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from psomh.posterior import Variable
from psomh.results.diagnostics.verdict import checked
from psomh.results.fit import Fit, record_of
from psomh.results.fit_record import FitRecord
from psomh.results.sampler_report import SamplerReport
from support.models import BareModel


def autoregression(rng, shape, efficiency=1.0):
    """Stationary standard normal chains (chain, draw, ...) with this ESS per draw."""
    rho = (1 - efficiency) / (1 + efficiency)
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return np.ascontiguousarray(lfilter([1], [1, -rho], noise, axis=1))


def with_rejections(rng, draws, acceptance):
    """The same draws, but each is replaced by the one before with chance 1 - `acceptance`."""
    chains, length = draws.shape[:2]
    moved = rng.random((chains, length)) < acceptance
    source = np.maximum.accumulate(np.where(moved, np.arange(length), 0), axis=1)
    return draws[np.arange(chains)[:, None], source]


def numbered(name, shape, **flags):
    axes = {f"{name}_dim_{k}": [str(i) for i in range(n)] for k, n in enumerate(shape)}
    return Variable(axes, **flags)


def fit_of(draws, model=None, sample_stats=None, method="test", **report):
    """A fit of a dict of draws, or of one array named "x"."""
    draws = draws if isinstance(draws, dict) else {"x": draws}
    if model is None:
        model = BareModel()
        model.variables = {name: numbered(name, x.shape[2:]) for name, x in draws.items()}
    report = SamplerReport(**{"acceptance_rate": 0.9, **report})
    return Fit(checked(FitRecord(model, draws, sample_stats or {}, method, {}, report)))


def altered(fit, **changes):
    """The same fit, with other values for some fields of its record."""
    return Fit(replace(record_of(fit), **changes))
