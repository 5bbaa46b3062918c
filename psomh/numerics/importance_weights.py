"""What the importance weights of independent proposals say of the proposal."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats
from psomh.numerics.pareto_smoothing import pareto_k

_K_LIMIT = 0.7
_HARMLESS = 8.0
"""A largest weight below this multiple of the mean holds a chain for only a few steps."""


@dataclass(frozen=True)
class WeightDiagnostics:
    """A summary of log weights."""

    k: float
    """The Pareto shape of their tail."""
    efficiency: float
    """Their effective sample size, per proposal."""
    peak: float
    """The largest over the mean."""

    @classmethod
    def of(cls, log_weights: Floats) -> "WeightDiagnostics":
        logs = np.fmax(log_weights.ravel(), -np.inf)
        if not math.isfinite(top := logs.max()):
            return cls(math.inf, 0.0, math.inf)
        weights = np.exp(logs - top)
        mean = float(weights.mean())
        return cls(pareto_k(logs), len(logs) * mean**2 / float(weights @ weights), 1 / mean)

    @property
    def heavy_tailed(self) -> bool:
        """Whether part of the posterior may be out of reach. k alone ignores the tail's size."""
        return self.k > _K_LIMIT and self.peak > _HARMLESS

    def __str__(self) -> str:
        return f"ESS {self.efficiency:.2f} per proposal, Pareto k {self.k:.2f}"


def importance_evidence(log_weights: Floats) -> tuple[float, float]:
    """The log of the mean weight of independent proposals, and its standard error.

    A NaN marks a proposal outside the support, and counts as a weight of zero.
    """
    logs = np.where(np.isnan(log_weights), -np.inf, log_weights).ravel()
    peak = float(logs.max())
    if not math.isfinite(peak) or logs.size < 2:
        return peak, math.inf
    weights = np.exp(logs - peak)
    mean = float(weights.mean())
    return peak + math.log(mean), float(weights.std(ddof=1)) / (mean * math.sqrt(logs.size))
