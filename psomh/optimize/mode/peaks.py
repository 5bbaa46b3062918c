"""Whether the end of a climb is a proper mode, and if not, which parameters are at fault."""

import math
from dataclasses import dataclass, replace

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics.finite_differences import not_finite, step_width
from psomh.numerics.newton import Ascent, equilibrated
from psomh.optimize.objective import Objective

# One standard deviation from the mode, a Gaussian log density has dropped by a half.
_LEAST_DROP = 1e-6
_KINK_DROP = 0.05
_MOST_DROP = 500.0

_MOST_SHORTFALL = 0.05
_ESCAPED = 1e12
_MOST_NAMES = 8


@dataclass(frozen=True)
class Peak:
    """The end of a climb."""

    ascent: Ascent
    target: Target
    """The target that `ascent.value` came from."""
    fault: str = ""
    """Why the curvature here gives no covariance."""
    caveat: str = ""
    """Why a usable result should still be doubted."""

    @property
    def point(self) -> Floats:
        return self.ascent.point

    @property
    def log_density(self) -> float:
        return self.ascent.value + self.target.offset

    @property
    def log_evidence(self) -> float:
        """By Laplace's method. The root of a definite precision is triangular."""
        volume = np.log(self.ascent.root.diagonal()).sum()
        return float(self.log_density + volume + 0.5 * len(self.point) * math.log(2 * math.pi))

    def distance(self, point: Floats) -> float:
        """How many standard deviations away `point` is."""
        offset = point - self.point
        return math.sqrt(abs(offset @ self.ascent.precision @ offset))


def polish(surface: Objective, point: Floats) -> Peak:
    """Finish a climb with Newton's method, and judge where it ends."""
    surface.recentre(point)
    peak = judge(surface, surface.newton(point))
    if not peak.fault and not peak.ascent.shortfall < _MOST_SHORTFALL:
        peak = replace(peak, fault=peak.caveat)
    if peak.fault and np.abs(peak.point).max() > _ESCAPED:
        names = _named(surface, np.abs(peak.point))
        peak = replace(peak, fault=f"the density rises without end along {names}")
    return peak


def judge(surface: Objective, ascent: Ascent) -> Peak:
    """Check the curvature, and check it against the density one standard deviation away."""
    peak = Peak(ascent, surface.target)
    if not ascent.definite:
        return replace(peak, fault=_indefinite(surface, ascent))
    axes = ascent.root.T
    drops = _drops(surface, ascent, 1.0)
    least = drops.min(axis=0)
    singular = least > _MOST_DROP
    if not surface.analytic:  # along a curved ridge, differences see a curvature that is not there
        width = step_width(ascent.value) / 2
        singular |= _drops(surface, ascent, width).sum(axis=0) < 0.1 * width**2
    if singular.any():
        names = _along(surface, ascent, axes[singular])
        return replace(peak, fault=f"the Hessian is singular: it is flat along {names}")
    if ascent.converged and (least < _LEAST_DROP).any():
        names = _along(surface, ascent, axes[least < _LEAST_DROP])
        return replace(peak, fault=f"the density levels off instead of falling along {names}")
    kinked = (drops.max(axis=0) < _KINK_DROP) & (least > 0)
    if kinked.any() and not surface.analytic:
        names = _along(surface, ascent, axes[kinked])
        wide = surface.survey(ascent.point, width=2.0)
        if wide.definite:
            caveat = f"the density has a kink along {names}, so its curvature is an average"
            return Peak(replace(wide, shortfall=ascent.shortfall), surface.target, caveat=caveat)
    if not ascent.converged:
        names = _along(surface, ascent, (ascent.gradient @ ascent.root @ axes)[None])
        return replace(peak, caveat=f"the density is still rising along {names}")
    return peak


def _drops(surface: Objective, ascent: Ascent, width: float) -> Floats:
    """The fall in log density `width` standard deviations out, both ways along each root column."""
    moves = width * ascent.root.T
    around = surface.values(np.concatenate([ascent.point + moves, ascent.point - moves]))
    return np.where(np.isnan(around), np.inf, ascent.value - around).reshape(2, -1)


def _indefinite(surface: Objective, ascent: Ascent) -> str:
    scaled, _ = equilibrated(ascent.precision)
    if not np.isfinite(scaled).all():
        names = _named(surface, not_finite(scaled))
        return f"the density rises to an edge where it is not finite, along {names}"
    values, vectors = np.linalg.eigh(scaled)
    flat = values <= max(values[0], 1e-10)
    names = _named(surface, np.linalg.norm(vectors[:, flat], axis=1))
    return f"the Hessian is not negative definite along {names}"


def _along(surface: Objective, ascent: Ascent, directions: Floats) -> str:
    """The coordinates that take part in these directions, each measured on its own scale."""
    shares = np.abs(directions) / equilibrated(ascent.precision)[1]
    return _named(surface, (shares / shares.max(axis=1, keepdims=True)).max(axis=0))


def _named(surface: Objective, weights: np.ndarray) -> str:
    weights = np.nan_to_num(weights.astype(float), nan=1.0)
    order = np.argsort(-weights.round(6), kind="stable")
    chosen = order[weights[order] >= 0.2 * weights.max()]
    names = surface.posterior.names
    more = f" and {len(chosen) - _MOST_NAMES} more" if len(chosen) > _MOST_NAMES else ""
    return ", ".join(names[j] for j in chosen[:_MOST_NAMES]) + more
