"""Whether a prior or a posterior is proper: from what the model knows, or else by a search."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics import finite_differences
from psomh.posterior import Posterior
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

_PROBE_DISTANCES = 150 * 2.0 ** np.arange(100)
"""Where a density is tested along an axis. exp(2x) overflows at the third, exp(x) at the fourth."""
_RIDGE_DISTANCES, _RIDGE_DROP = 10.0 ** np.arange(1, 6), 0.5
"""A ridge's direction is known only to some digits, so it is followed less far, and may sag."""
_LEAST_PART = 1e-5
"""A coordinate with less of a ridge's direction hardly moves over those distances."""
_MOST_CLIMBED, _MOST_PROBED = 50, 2000
"""The dimensions up to which Hessians are taken, and up to which every axis is followed."""
_LOG_SCALES, _LEVEL = (5.0, 7.0, 9.0), 0.05
"""A scale's marginal is compared this far out, where that of a proper one changes by about 2."""
_NEWTON_STEPS, _HALVINGS, _SETTLED = 12, 20, 1e-6
"""Of a climb. It ends early once a step gains less than the last."""
_JITTER = 0.1
"""Lines start a little off the model's start, where a funnel's neck would pass for a flat tail."""


@dataclass(frozen=True)
class Propriety:
    """The answer of `model.is_proper`. It is true if the distribution is proper.

    Attributes:
        proper: The answer.
        certain: Whether it follows from the model's form, rather than from a numerical search.
        reason: A sentence that says why.
    """

    proper: bool
    certain: bool
    reason: str

    def __bool__(self) -> bool:
        return self.proper

    def __repr__(self) -> str:
        return self.reason


@np.errstate(all="ignore")
def propriety(posterior: Posterior, which: str) -> Propriety:
    """See `BaseModel.is_proper`."""
    which, posterior = validate.choice("which", which, ("prior", "posterior")), posterior.natural()
    known = _has_known_prior(posterior)
    if which == "prior" and known:
        return Propriety(True, True, "The prior is proper: it is made of proper distributions.")
    if which == "prior" and posterior.improper:
        return Propriety(
            False, True, f"The prior is improper: {posterior.improper} has a flat one."
        )
    target = posterior.prior() if which == "prior" else posterior.target
    fault = _flat_axis(target, posterior) if target.dim <= _MOST_PROBED or not known else None
    fault = fault and f"it does not fall off along {fault}"
    if not (fault or known or posterior.discrete or target.dim > _MOST_CLIMBED):
        fault = _flat_ridge(target, posterior) or _flat_scale(target, posterior)
    if fault:
        return Propriety(False, False, f"The {which} appears improper: {fault}.")
    if known:
        return Propriety(
            True, False,
            "The posterior is proper, since the prior is, unless the model fits some data exactly.",
        )  # fmt: skip
    return Propriety(
        True, False, f"The {which} appears proper: it falls off in every direction that was tried."
    )


def _has_known_prior(posterior: Posterior) -> bool:
    """Whether it is known to be proper, as one that can be sampled is."""
    if posterior.proper or posterior.improper:
        return posterior.proper
    try:
        posterior.sample_prior(1, np.random.default_rng(0))
    except NotApplicableError:
        return False
    return True


def improper_coordinate(posterior: Posterior) -> str | None:
    """The name of a coordinate along which the prior never falls off, if there is one.

    A prior that the model does not separate from its likelihood cannot be examined.
    """
    if _has_known_prior(posterior := posterior.natural()):
        return None
    try:
        return posterior.improper or _flat_axis(posterior.prior(), posterior)
    except NotApplicableError:
        return None


def _height(target: Target, point: Floats) -> float:
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
        return float(target.log_density(point))
    return math.nan


def _general_start(target: Target, posterior: Posterior) -> Floats:
    jitter = _JITTER * np.random.default_rng(0).standard_normal(target.dim)
    jitter[list(posterior.discrete)] = 0
    moved = posterior.start + jitter
    return moved if math.isfinite(_height(target, moved)) else posterior.start


def _flat_axis(target: Target, posterior: Posterior) -> str | None:
    start = _general_start(target, posterior)
    for j, name in enumerate(posterior.names):
        if j not in posterior.discrete and any(_never_falls(target, start, j, s) for s in (1, -1)):
            return name
    return None


def _never_falls(target: Target, start: Floats, j: int, sign: int) -> bool:
    """Whether the density falls along axis j no faster than 1 / distance, which has no integral."""
    point, last, level = start.copy(), -math.inf, True
    for reached, distance in enumerate(_PROBE_DISTANCES):
        point[j] = start[j] + sign * distance
        if not math.isfinite(value := _height(target, point)):
            # There a log scale overflows. Elsewhere the density has a bound.
            return level and reached in (2, 3)
        off_centre = 2 * (1 + abs(start[j])) / distance  # how far that can bend a power law
        if value < last - math.log(2) - min(off_centre, 1) - 1e-6:
            return False
        last, level = value, level and value >= last - 1e-6
    return True


def _climb(target: Target, point: Floats, free: list[int]) -> Iterator[tuple[Floats, Floats]]:
    """Newton's method in the `free` coordinates: each point, with minus its Hessian."""

    def density(rows: Floats) -> Floats:
        points = np.tile(point, (len(rows), 1))
        points[:, free] = rows
        return np.array([_height(target, each) for each in points])

    point = point.copy()
    for _ in range(_NEWTON_STEPS):
        value, slope = finite_differences.gradient(density, point[free])
        curvature = -finite_differences.hessian(density, point[free])
        if not np.isfinite([slope, *curvature]).all():
            return
        yield point.copy(), curvature
        sizes, axes = np.linalg.eigh(curvature)
        sizes = np.maximum(np.abs(sizes), np.finfo(float).eps ** 0.75 * (np.abs(sizes).max() or 1))
        trials = point[free] + 0.5 ** np.arange(_HALVINGS)[:, None] * (
            axes @ (slope @ axes / sizes)
        )
        gains = np.nan_to_num(density(trials) - value, nan=-np.inf)
        if gains.max() < _SETTLED:
            return
        point[free] = trials[gains.argmax()]


def _flat_ridge(target: Target, posterior: Posterior) -> str | None:
    """A ridge is left by parameters that act only together, or by data that are separated."""
    start = _general_start(target, posterior)
    if not (path := list(_climb(target, start, list(range(target.dim))))):
        return None
    top, curvature = path[-1]
    flattest = [np.linalg.eigh(each)[1][:, 0] for each in (path[0][1], curvature)]
    for way in (top - start, *flattest, *np.negative(flattest)):
        way = way / np.linalg.norm(way)
        names = [posterior.names[j] for j in np.flatnonzero(np.abs(way) > _LEAST_PART)]
        if len(names) < 2:  # an axis, which has been followed much further
            continue
        heights = [_height(target, top + distance * way) for distance in (0, *_RIDGE_DISTANCES)]
        if np.isfinite(heights).all() and min(heights) > heights[0] - _RIDGE_DROP:
            return f"it does not fall off along a line through {validate.listing(names)}"
    return None


def _flat_scale(target: Target, posterior: Posterior) -> str | None:
    """A positive scalar whose logarithm has a level marginal, by Laplace's method, at either end.

    The prior 1 / sd on the sd of group effects does that, though no straight line shows it.
    """
    start = _general_start(target, posterior)
    for j, name in enumerate(posterior.names):
        axis, others = np.arange(target.dim) == j, [k for k in range(target.dim) if k != j]
        pair = posterior.record(np.array([start, start + axis])).get(name)
        if not others or pair is None or not np.isclose(pair[1], math.e * pair[0]).all():
            continue
        for sign, end in ((-1, "zero"), (1, "infinity")):
            marginal = []
            for distance in _LOG_SCALES:
                if not (path := list(_climb(target, start + sign * distance * axis, others))):
                    break
                top, curvature = path[-1]
                marginal.append(
                    _height(target, top) - np.log(np.linalg.eigvalsh(curvature)).sum() / 2
                )
            else:
                if np.ptp(marginal) < _LEVEL:
                    return f"its mass does not fall off as {name} goes to {end}"
    return None
