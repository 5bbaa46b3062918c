"""The evidence (marginal likelihood), from importance weights or from a fit's draws."""

import math

import numpy as np

from psomh._typing import Floats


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
