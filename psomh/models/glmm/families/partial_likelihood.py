"""Cox's partial likelihood, which shows whether a smooth baseline has bent the coefficients."""

import numpy as np
from numpy.typing import NDArray

from psomh._core.latent.family_kernel import FamilyKernel, RowDerivatives
from psomh._typing import Floats

_MOST_STEPS, _REACH = 25, 3.0
"""Of a refit, which starts near its end: its steps, and how far it may move any logarithm."""


def martingale_residuals(
    entry: Floats, time: Floats, event: NDArray[np.bool_], weights: Floats, eta: Floats
) -> Floats:
    """The derivative of the log partial likelihood in each row's predictor, with Efron's ties."""
    risk = weights * np.exp(eta - eta.max())
    times, which, tied = np.unique(time[event], return_inverse=True, return_counts=True)
    first, end = (np.searchsorted(times, each, side="right") for each in (entry, time))

    def from_the_end(places: NDArray[np.intp]) -> Floats:
        return np.bincount(places, risk, len(times) + 1)[:0:-1].cumsum()[::-1]

    at_risk, ending = from_the_end(end) - from_the_end(first), np.bincount(which, risk[event])
    # The jth of d tied events sees a share j / d of their risk gone.
    at = np.repeat(np.arange(len(times)), tied)
    gone = (np.arange(len(at)) - (tied.cumsum() - tied)[at]) / tied[at]
    steps = (np.bincount(which, weights[event]) / tied)[at] / (at_risk[at] - gone * ending[at])
    hazards = np.append(0, np.bincount(at, steps).cumsum())
    exposure = hazards[end] - hazards[first]
    exposure[event] -= np.bincount(at, gone * steps)[which]
    return weights * event - risk * exposure


def refitted_baseline(kernel: FamilyKernel, parameters: Floats, weights: Floats) -> RowDerivatives:
    """The rows' derivatives under the level and `parameters` that best suit their predictors."""
    from scipy.optimize import minimize

    ones = np.ones((1, len(weights)))

    def derivatives(change: Floats) -> RowDerivatives:
        return kernel.averaged(parameters + change[1:], ones, change[None, :1], np.ones(1))

    start = np.zeros(1 + len(parameters))
    with np.errstate(all="ignore"):
        best = minimize(
            lambda change: -weights @ derivatives(change).value, start, method="L-BFGS-B",
            bounds=[(-_REACH, _REACH)] * len(start), options={"maxiter": _MOST_STEPS},
        )  # fmt: skip
    return derivatives(best.x)
