"""A prior on model size: the number of optional elements that reversible jump keeps in."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints
from psomh.runtime import validate


class _DiscreteDistribution(Protocol):
    def logpmf(self, k: Ints, /) -> Floats: ...


SizePrior: TypeAlias = _DiscreteDistribution | ArrayLike


@np.errstate(divide="ignore", invalid="ignore")
def size_log_odds(prior: SizePrior | None, log_odds: Floats, max_size: int | None) -> Floats:
    """For each size k, what a step to k + 1 adds to the elements' own `log_odds` of being in.

    The size then has the distribution `prior`, cut at `max_size`. Models of one size keep the
    ratios that `log_odds` gives them.
    """
    count = len(log_odds)
    weights = np.zeros(count + 1)
    if prior is not None:
        weights = _log_masses(prior, count) - _log_totals_by_size(log_odds)
    weights[(max_size or count) + 1 :] = -np.inf
    allowed = np.flatnonzero(weights > -np.inf)
    if len(allowed) < min(2, count + 1) or (np.diff(allowed) > 1).any():
        raise ValueError(
            "elements enter and leave one at a time, so size_prior must allow two or more sizes "
            f"with no gap between them, but it allows {allowed.tolist()}"
        )
    steps = np.diff(weights)
    steps[: allowed[0]], steps[allowed[-1] :] = np.inf, -np.inf
    return steps


def _log_masses(prior: SizePrior, count: int) -> Floats:
    if hasattr(prior, "logpmf"):
        masses = np.asarray(prior.logpmf(np.arange(count + 1)), dtype=np.float64)
        if masses.shape != (count + 1,) or np.isnan(masses).any():
            raise ValueError("size_prior must be one distribution, with valid arguments")
        return masses
    if callable(prior) or hasattr(prior, "logpdf"):
        raise TypeError(
            "size_prior must be a frozen discrete SciPy distribution, such as "
            f"scipy.stats.poisson(2), or a probability for each size, not {prior!r}"
        )
    masses = validate.float_array("size_prior", prior, ndim=1)
    if len(masses) != count + 1:
        raise ValueError(
            f"size_prior must have a probability for each size from 0 to {count}, the number of "
            f"optional elements, but it has {len(masses)}"
        )
    validate.require("size_prior", masses, masses >= 0, "not be negative")
    return np.log(masses)


def _log_totals_by_size(log_odds: Floats) -> Floats:
    """Over all models of each size, the sum of the products of their elements' odds."""
    totals = np.append(0.0, np.full(len(log_odds), -np.inf))
    for each in log_odds:
        totals[1:] = np.logaddexp(totals[1:], totals[:-1] + each)
    return totals
