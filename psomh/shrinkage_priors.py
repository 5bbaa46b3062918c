"""Priors for coefficients that are normal given a local scale, which each has to itself."""

from dataclasses import dataclass, fields
from typing import Any

from psomh.distribution import Distribution, Univariate
from psomh.runtime import validate

_WIDEST = 1e50
"""The squares of a horseshoe's scales are multiplied, and must not overflow."""


@dataclass(frozen=True, repr=False)
class StudentT(Univariate):
    """A heavy-tailed prior for coefficients, which gives way where the data contradict it.

    Args:
        df: The degrees of freedom. 1 gives the Cauchy.
        mean: Its centre.
        scale: What the t is multiplied by, in the coefficient's own units.

    Example:
        >>> psomh.Priors(slopes=psomh.StudentT(3, 0, 2.5)).slopes
        StudentT(3, 0, 2.5)
    """

    df: float
    mean: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        validate.number("StudentT's df", self.df, low=0)
        validate.number("StudentT's mean", self.mean)
        validate.number("StudentT's scale", self.scale, low=0)

    def _in_scipy(self, stats: Any) -> Any:
        return stats.t(self.df, self.mean, self.scale)


@dataclass(frozen=True, repr=False)
class Laplace(Univariate):
    """The lasso's prior for coefficients, with density proportional to exp(-|x - mean| / scale).

    Args:
        mean: Its centre.
        scale: The mean distance from the centre, in the coefficient's own units.

    Example:
        >>> psomh.Priors(slopes=psomh.Laplace(0, 0.5)).slopes
        Laplace(0, 0.5)
    """

    mean: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        validate.number("Laplace's mean", self.mean)
        validate.number("Laplace's scale", self.scale, low=0)

    def _in_scipy(self, stats: Any) -> Any:
        return stats.laplace(self.mean, self.scale)


@dataclass(frozen=True, repr=False, kw_only=True)
class Horseshoe(Distribution):
    """The regularised horseshoe, for slopes of which most are nearly zero.

    Its scales have no units. They are for a slope times its predictor's sd, over the response's
    scale. The fit gains the variables `horseshoe_global` and `horseshoe_slab`.

    Args:
        nonzero: A guess at the number of slopes that matter, or if below 1 at their share. By
            default it is the square root of the number of slopes, and at most half of them.
        global_scale: The scale of the global scale's half-t prior, instead of `nonzero`.
        df: The degrees of freedom of each local scale's half-t prior.
        global_df: Those of the global scale's.
        slab_scale, slab_df: Slopes far from zero have about a Student t prior with these.

    Example:
        >>> psomh.Priors(slopes=psomh.Horseshoe(nonzero=5)).slopes
        Horseshoe(nonzero=5)
    """

    nonzero: float | None = None
    global_scale: float | None = None
    df: float = 1.0
    global_df: float = 1.0
    slab_scale: float = 2.0
    slab_df: float = 4.0

    def __post_init__(self) -> None:
        for each in fields(self):
            if (value := getattr(self, each.name)) is not None or each.default is not None:
                validate.number(f"Horseshoe's {each.name}", value, 1 / _WIDEST, _WIDEST)
        if self.nonzero is not None and self.global_scale is not None:
            raise ValueError("give Horseshoe's nonzero or its global_scale, not both")

    def __repr__(self) -> str:
        given = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        return f"Horseshoe({', '.join(f'{name}={getattr(self, name):.4g}' for name in given)})"


Shrinking = StudentT | Laplace | Horseshoe
