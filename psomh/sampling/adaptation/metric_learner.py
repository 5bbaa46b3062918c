"""The choice among metrics after each window of a gradient sampler's warm-up."""

from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats
from psomh.sampling.adaptation.axes import Axes, DenseAxes, LowRankAxes
from psomh.sampling.adaptation.low_rank import fewest_steps, fitting_cost, low_rank_axes, step_cost
from psomh.sampling.adaptation.metric import diagonal_misfit, diagonal_scale

_CLOSE_FIT = 1.03
"""A misfit under which no other axes are worth trying."""
_TELLING_WINDOW = 50
"""Shorter windows come while even the diagonal is being learnt, and the chain may still drift."""
_LEAST_SPARE = 0.1
"""This share of the steps is always taken to be one that a better metric could save."""
_USUAL_ITERATIONS, _FITTING_SHARE = 1000, 0.15
"""Fitting a metric may take the second share of what it could save in so many iterations."""
_POWER_STEPS = 4
"""Enough to find a direction that is much wider than the rest."""


@dataclass
class MetricLearner:
    """One chain's. The axes are its `first`, the model's own, or those with a low-rank stretch.

    Attributes:
        sds: The best diagonal metric on the model's own axes.
        diagonal_steps: The mean steps for a draw on those, once a long window has shown them.
        earlier: The last window's points and gradients, if it was long.
    """

    first: Axes
    sds: Floats
    gradient_cost: float
    learns_correlations: bool
    diagonal_steps: float = 0
    earlier: tuple[Floats, Floats] | None = None

    def refit(
        self, axes: Axes, scale: Floats, z: Floats, slopes: Floats, steps: float
    ) -> tuple[Axes, Floats]:
        """The next axes and their scale, from a window on these that took `steps` for a draw."""
        latest = points, gradients = axes.to_model(z), axes.gradients_to_model(slopes)
        if self.earlier is not None:
            points, gradients = map(np.vstack, zip(self.earlier, latest, strict=True))
        if len(z) >= _TELLING_WINDOW:
            self.earlier = latest
            self.diagonal_steps = steps if type(axes) is Axes else self.diagonal_steps
        self.sds = diagonal_scale(points, gradients, self.sds)

        def along(candidate: Axes) -> tuple[Floats, Floats]:
            return candidate.from_model(points), candidate.gradients_from_model(gradients)

        # The first axes may be wrong, as the Laplace approximation of a hierarchical model is.
        misfit = (
            diagonal_misfit(*along(self.first)) if isinstance(self.first, DenseAxes) else np.inf
        )
        best = self.first
        if not misfit < _CLOSE_FIT:
            best = axes if type(axes) is Axes else Axes()
            refits = isinstance(axes, LowRankAxes) or self._worth_fitting(
                z / scale, len(points), steps
            )
            if self.learns_correlations and refits:
                costs = self.gradient_cost, self.diagonal_steps
                best = low_rank_axes(points, gradients, self.sds, *costs) or best
            if np.isfinite(misfit) and not diagonal_misfit(*along(best)) < misfit:
                best = self.first
        ones = np.ones(len(scale))
        if isinstance(best, DenseAxes):
            return best, diagonal_scale(*along(best), scale if best is axes else ones)
        return best, ones if isinstance(best, LowRankAxes) else self.sds

    def _worth_fitting(self, z: Floats, count: int, steps: float) -> bool:
        """Whether the algebra costs little beside the time that a perfect metric would save."""
        dim = z.shape[1]
        spare = max(steps * _excess_width(z) - fewest_steps(dim), _LEAST_SPARE * steps)
        saving = spare * _USUAL_ITERATIONS * step_cost(self.gradient_cost, dim)
        return bool(fitting_cost(count, dim) < _FITTING_SHARE * saving)


@np.errstate(all="ignore")
def _excess_width(z: Floats) -> float:
    """The largest variance in any direction, over what chance gives standard normal draws.

    One wide direction among many does not lengthen the trajectories. It slows the mixing instead.
    """
    centred, direction = z - z.mean(axis=0), z[-1] - z[0]
    for _ in range(_POWER_STEPS):
        direction = (centred @ (direction / np.linalg.norm(direction))) @ centred / len(z)
    chance = (1 + np.sqrt(z.shape[1] / len(z))) ** 2
    return float(np.fmax(np.linalg.norm(direction) / chance, 1))
