"""Elicitation: the prior of a family that comes closest to stated quantiles."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.errors import warn

Prior = TypeVar("Prior")

_MOST_MISS = 0.1
"""Of the nearer tail. Beliefs are seldom stated finely enough to tell 5% from 5.5%."""
_FIRST_SHAPE = 3.0
"""For a shape or degrees of freedom: a moderate tail, from which the search can go either way."""
_DF_RANGE, _LOG_RANGE = (0.1, 1000), 60.0
"""The search's bounds. A t beyond the first is all but normal; the second prevents overflow."""
_TOLERANCE = 1e-13
"""Near rounding, so that quantiles which can be met exactly are."""


def matched_to_quantiles(
    family: type[Prior], quantiles: Mapping[float, float], fixed: Mapping[str, float]
) -> Prior:
    """By least squares on the quantiles, or on their logarithms for a positive quantity."""
    from scipy.optimize import least_squares

    arguments = list(inspect.signature(family).parameters)
    for name in fixed:
        validate.choice(f"an argument of {family.__name__}", name, arguments)
    free, positive = [name for name in arguments if name not in fixed], "mean" not in arguments
    levels, values = _checked(quantiles, family.__name__, free, positive)
    if positive:
        centre, unit = 0.0, float(np.exp(np.log(values).mean()))
    else:
        centre = fixed.get("mean", float(values.mean()))
        unit = float(np.abs(values - centre).max()) or 1.0
    first = {"shape": _FIRST_SHAPE, "df": _FIRST_SHAPE, "rate": 1 / unit}

    def prior_at(point: Floats) -> Any:
        found = {
            name: float(centre + unit * x if name == "mean" else first.get(name, unit) * np.exp(x))
            for name, x in zip(free, point, strict=True)
        }
        return family(**found, **fixed)

    def misses(point: Floats) -> Floats:
        found = prior_at(point).to_scipy().ppf(levels)
        return np.log(found / values) if positive else (found - values) / unit

    df_range = np.log(np.divide(_DF_RANGE, _FIRST_SHAPE))
    bounds = np.array([df_range if name == "df" else (-_LOG_RANGE, _LOG_RANGE) for name in free])
    with np.errstate(all="ignore"):
        best = least_squares(
            misses, np.zeros(len(free)), bounds=bounds.T, xtol=_TOLERANCE, ftol=_TOLERANCE,
            gtol=_TOLERANCE,
        )  # fmt: skip
    prior = prior_at(best.x)
    met = prior.to_scipy().cdf(values)
    if not (np.abs(met - levels) <= _MOST_MISS * np.minimum(levels, 1 - levels)).all():
        rows = zip(met, values, levels, strict=True)
        listed = "; ".join(f"{p:.3g} below {x:g}, not {wanted:g}" for p, x, wanted in rows)
        warn(
            f"No {family.__name__} has these quantiles. The closest, {prior}, has probability "
            f"{listed}. Try another family."
        )
    return prior


def _checked(
    quantiles: Mapping[float, float], family: str, free: list[str], positive: bool
) -> tuple[Floats, Floats]:
    """The probabilities in rising order, and their values."""
    if not isinstance(quantiles, Mapping):
        raise TypeError(
            "quantiles must be a dict from probabilities to values, such as {0.05: 1, 0.95: 8}, "
            f"not {quantiles!r}"
        )
    if not free:
        raise ValueError(f"every argument of {family} is fixed, so there is nothing to find")
    if len(quantiles) < len(free):
        raise ValueError(
            f"{family} needs {len(free)} or more quantiles to find {', '.join(free)}, not "
            f"{len(quantiles)}. An argument can also be fixed, by name."
        )
    for level, value in quantiles.items():
        validate.number("each key of quantiles, a probability,", level, 0, 1)
        validate.number(f"{family}'s quantile at {level}", value, 0 if positive else -np.inf)
    levels, values = np.array(sorted(quantiles.items()), dtype=float).T
    if (np.diff(values) <= 0).any():
        raise ValueError(f"quantiles must rise with their probabilities, unlike {dict(quantiles)}")
    return levels, values
