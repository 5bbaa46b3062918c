"""Whether the end of a climb is a proper mode, and if not, which parameters are at fault."""

import math
from dataclasses import dataclass, replace

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics.finite_differences import both_ways, not_finite
from psomh.numerics.newton import DenseQuadratic, equilibrated
from psomh.optimize.objective import Objective
from psomh.runtime.forks import cached_property

# One standard deviation from its mode, a normal log density has dropped by a half. Almost no drop
# means a plateau, a small one a kink, and a huge one that the standard deviation is far too large.
_LEAST_DROP, _KINK_DROP, _MOST_DROP = 1e-6, 0.05, 500.0
_RIDGE_SHARE = 0.1  # of the drop that the curvature predicts; less shows that it is not real
_KINK_WIDTH = 2.0  # standard deviations to average over, which cover most of the mass
_MOST_SHORTFALL = 0.05  # a step that promises more is a third of a standard deviation or longer
_ESCAPED = 1e12  # a failed climb that ends beyond this has run off up an endless slope
_MOST_NAMES, _LEAST_PART = 8, 0.2  # a message names only the coordinates that matter most
LEAST_LOG_SHARE = math.log(1e-3)  # a mode with less mass would get no draw in a thousand


@dataclass(frozen=True)
class ModeCandidate:
    """The end of a climb, which is a proper mode unless it has a `fault`."""

    ascent: DenseQuadratic
    target: Target  # the one that `ascent.value` came from
    fault: str = ""  # why the curvature here gives no covariance
    caveat: str = ""  # why a usable result should still be doubted
    endless: bool = False  # whether the density rises without end from here

    @property
    def point(self) -> Floats:
        return self.ascent.point

    @property
    def log_density(self) -> float:
        return self.ascent.value + self.target.offset

    @cached_property
    def log_evidence(self) -> float:
        """By Laplace's method. The root of a definite precision is triangular."""
        volume = np.log(self.ascent.root.diagonal()).sum()
        return float(self.log_density + volume + 0.5 * len(self.point) * math.log(2 * math.pi))

    def distance(self, point: Floats) -> float:
        """How many standard deviations away `point` is."""
        offset = point - self.point
        return math.sqrt(abs(offset @ self.ascent.precision @ offset))


def polish(objective: Objective, point: Floats) -> ModeCandidate:
    """Finish a climb with Newton's method, and judge where it ends."""
    objective.recentre(point)
    found = check_mode(objective, objective.newton(point))
    if objective.posterior.kinked:  # at a corner, the gradient does not vanish
        return replace(found, caveat="the density has kinks, so its curvature is an average")
    if not found.fault and not found.ascent.shortfall < _MOST_SHORTFALL:
        found = replace(found, fault=found.caveat)
    if found.fault and np.abs(found.point).max() > _ESCAPED:
        names = leading_names(objective, np.abs(found.point))
        found = replace(found, fault=f"the density rises without end along {names}")
    return found


def check_mode(objective: Objective, ascent: DenseQuadratic) -> ModeCandidate:
    """Check that the curvature is definite, and true of the density a standard deviation away."""
    found = ModeCandidate(ascent, objective.target)
    if not ascent.definite:
        return replace(found, fault=_indefinite(objective, ascent))
    axes = ascent.root.T
    drops = _drops(objective, ascent, 1.0)
    least = drops.min(axis=0)
    singular = least > _MOST_DROP
    if not objective.analytic:  # on a curved ridge, differences see a curvature that is not there
        width = objective.step_width(ascent.value) / 2
        singular |= _drops(objective, ascent, width).sum(axis=0) < _RIDGE_SHARE * width**2
    if singular.any():
        names = _along(objective, ascent, axes[singular])
        return replace(found, fault=f"the Hessian is singular: it is flat along {names}")
    if ascent.converged and (least < _LEAST_DROP).any():
        names = _along(objective, ascent, axes[least < _LEAST_DROP])
        return replace(found, fault=f"the density levels off instead of falling along {names}")
    kinked = (drops.max(axis=0) < _KINK_DROP) & (least > 0)
    if kinked.any() and not objective.analytic:
        names = _along(objective, ascent, axes[kinked])
        wide = objective.derivatives_at(ascent.point, _KINK_WIDTH)
        if wide.definite:
            caveat = f"the density has a kink along {names}, so its curvature is an average"
            return replace(found, ascent=replace(wide, shortfall=ascent.shortfall), caveat=caveat)
    if not ascent.converged:
        names = _along(objective, ascent, (ascent.gradient @ ascent.root @ axes)[None])
        return replace(found, caveat=f"the density is still rising along {names}")
    return found


def _drops(objective: Objective, ascent: DenseQuadratic, width: float) -> Floats:
    """The fall in log density `width` standard deviations out, both ways along each root column."""
    around = both_ways(objective.values, ascent.point, width * ascent.root.T)
    return np.where(np.isnan(around), np.inf, ascent.value - around)


def _indefinite(objective: Objective, ascent: DenseQuadratic) -> str:
    scaled, _ = equilibrated(ascent.precision)
    if not np.isfinite(scaled).all():
        names = leading_names(objective, not_finite(scaled))
        return f"the density rises to an edge where it is not finite, along {names}"
    values, vectors = np.linalg.eigh(scaled)
    flat = values <= max(values[0], 1e-10)
    names = leading_names(objective, np.linalg.norm(vectors[:, flat], axis=1))
    return f"the Hessian is not negative definite along {names}"


def _along(objective: Objective, ascent: DenseQuadratic, directions: Floats) -> str:
    """The coordinates that take part in these directions, each measured on its own scale."""
    shares = np.abs(directions) / equilibrated(ascent.precision)[1]
    return leading_names(objective, (shares / shares.max(axis=1, keepdims=True)).max(axis=0))


def leading_names(objective: Objective, weights: np.ndarray) -> str:
    """The names of the coordinates with the largest weights."""
    weights = np.nan_to_num(weights.astype(float), nan=1.0)
    order = np.argsort(-weights.round(6), kind="stable")
    chosen = order[weights[order] >= _LEAST_PART * weights.max()]
    names = objective.posterior.names
    more = f" and {len(chosen) - _MOST_NAMES} more" if len(chosen) > _MOST_NAMES else ""
    return ", ".join(names[j] for j in chosen[:_MOST_NAMES]) + more
