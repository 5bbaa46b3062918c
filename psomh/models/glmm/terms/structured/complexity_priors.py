"""Penalised-complexity priors that have no closed form (Simpson and others, 2017).

Such a prior is exponential in a distance from the simplest model: the root of twice the
Kullback-Leibler divergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import WithTabulatedPrior
from psomh._typing import Floats
from psomh.priors import PC

_STEP, _REACH = 0.01, 18.0
"""Of the table. Further out, a correlation rounds to 1 and a share to within 1e-8 of an end."""
_EDGES = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
_BEYOND = 1.0
"""The fall in the log density from the table's last cell to the next, which ends its tails."""
_RATES = 1e-6, 1e6


class PriorTable(NamedTuple):
    """The probability of each cell of a coordinate, between `_EDGES`."""

    log_masses: Floats

    def applied(self, inner: Precision, coordinate: int) -> Precision:
        heights = np.pad(self.log_masses - np.log(_STEP), 2, mode="edge")
        heights[[0, 1, -2, -1]] -= _BEYOND * np.array([2, 1, 1, 2])
        return WithTabulatedPrior(inner, coordinate, _EDGES[0] - 1.5 * _STEP, _STEP, heights)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return np.interp(rng.random(count), self.cumulative(), _EDGES)

    def cumulative(self) -> Floats:
        return np.concatenate([[0], np.cumsum(np.exp(self.log_masses))])


def complexity_prior(
    stated: PC, distance: Callable[[Floats], Floats], interval: Floats, probability: float
) -> PriorTable:
    """The prior under which a coordinate lies in `interval` with this `probability`.

    `distance` rises with the coordinate, so it is negative below the simplest model.
    """
    from scipy.optimize import brentq

    distances = distance(_EDGES)
    log_widths = np.log(np.maximum(np.diff(distances), np.finfo(np.float64).tiny))
    middles = np.abs(distances[1:] + distances[:-1]) / 2

    def table(log_rate: float) -> PriorTable:
        logs = log_widths - np.exp(log_rate) * middles
        return PriorTable(logs - np.logaddexp.reduce(logs))

    def excess(log_rate: float) -> float:
        return (
            float(np.ptp(np.interp(interval, _EDGES, table(log_rate).cumulative()))) - probability
        )

    low, high = np.log(_RATES)
    if not excess(low) < 0 < excess(high):
        limit = excess(low) + probability
        rule = f"above {limit:.3g}" if probability == stated.alpha else f"below {1 - limit:.3g}"
        raise ValueError(f"{stated} would not favour the simpler model: its alpha must be {rule}")
    return table(brentq(excess, low, high))
