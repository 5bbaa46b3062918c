"""A quick normal approximation to a posterior that has a gradient, and a look for other modes.

It takes a few hundred gradients, where the full search for modes takes thousands of densities. So
that search is made only if some climb here ends at another peak.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from threading import Event

import numpy as np

from psomh._core.affine import Affine
from psomh._core.gradient.limited_bfgs import LimitedBfgs
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.numerics.finite_differences import scaled_steps
from psomh.numerics.newton import inverse_root
from psomh.optimize.mode.starting_points import near_points
from psomh.optimize.objective import ROUGH_GAIN
from psomh.posterior import Posterior
from psomh.runtime.errors import TOO_FAR
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import parallel_map

_FIRST_CLIMB, _RETURN_CLIMB = 300, 100
"""Gradients. Each part of the first climb is rescaled; the others start with its scale."""
_PARTS = 2
_JITTER = 0.2
"""Standard deviations. The start of a symmetric posterior is a saddle, which no climb leaves."""
_CLIMBS_RANGE, _CLIMBS_NANOSECONDS, _USUAL_CLIMB = (12, 48), 4e6, 30
"""Cheap gradients allow more climbs from afar: as many as take so long, at so many each."""
_HOME = 0.5
"""Standard deviations. A climb that comes this near the first peak will end there."""
_PATH_POINTS = 17
"""On the straight way between two peaks."""
_WIDEST = 100
"""A flat axis has no scale, so a standard deviation is at most this many times its coordinate."""
_MOST_SCALED = 1000
"""Scaling each axis takes several densities, which is too many for more coordinates than this."""
_NARROW, _REFITS, _SETTLED = 0.05, 3, 0.3
"""The first Hessian's steps, in sds. Later ones are a whole sd, until the mean moves less than the
last number of sds."""
_TRIALS, _HOPELESS = 16, 30.0
"""The draws that judge each normal, and a variance of their log weights that no refit mends."""
_THREADED = 1e6
"""Nanoseconds of work that repay starting threads."""


@dataclass(frozen=True, eq=False)
class GradientNormal:
    """Attributes:
    peak, sds: The end of the first climb, and the conditional sds there.
    mean, root: The normal, with covariance = root @ root.T; no root unless one fits.
    misfit: The variance of its log weights.
    """

    peak: Floats
    sds: Floats
    converged: bool
    other_peaks: bool
    mean: Floats
    root: Floats | None = None
    misfit: float = math.inf


@np.errstate(all="ignore")
def gradient_normal(
    posterior: Posterior, dense: bool, seeds: Seeds, threads: int
) -> GradientNormal:
    """Without `dense`, only the climbs are made."""
    target, stream = posterior.target, seeds.stream()
    threads = 1 if target.needs_gil else threads
    peak, converged = posterior.start, False
    sds = conditional_sds(target, peak)
    moved = peak + _JITTER * np.minimum(sds, 1) * stream.generator.standard_normal(len(peak))
    with suppress(*TOO_FAR):
        peak = moved if np.isfinite(target.log_density(moved)) else peak
    for _ in range(_PARTS):
        with suppress(*TOO_FAR):
            peak, _, converged = LimitedBfgs(target, peak, sds, stream).climb(peak, _FIRST_CLIMB)
        sds = conditional_sds(target, peak, sds)
    fits = _NormalFits(posterior, stream.generator, threads)
    laplace = fits.laplace(peak, sds) if dense and converged else None
    others = _other_peaks(posterior, peak, sds, laplace, seeds, threads)
    if laplace is None or others:
        return GradientNormal(peak, sds, converged, others, peak)
    return GradientNormal(peak, sds, converged, others, *fits.best(peak, laplace))


def conditional_sds(target: Target, point: Floats, guess: Floats | None = None) -> Floats:
    """From the curvature along each axis."""
    if len(point) > _MOST_SCALED:
        return np.ones(len(point))
    steps = None if guess is None else np.diag(guess)
    sds = np.abs(scaled_steps(target.log_density, point, steps, 1.0).diagonal())
    return np.minimum(sds, _WIDEST * np.maximum(np.abs(point), 1))


class _NormalFits:
    """Normals from the gradients a step either way along each axis of an earlier one."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator, threads: int) -> None:
        self.target, dim = posterior.target, len(posterior.start)
        self.threads = min(threads, 2 * dim) if 2 * dim * posterior.gradient_cost > _THREADED else 1
        self.trials = rng.standard_normal((_TRIALS, dim))

    def _gradients(self, points: Floats) -> Floats:
        def part(rows: Floats, _: Event) -> Floats:
            return np.array([self.target.gradient(row)[1] for row in rows])

        return np.vstack(parallel_map(part, np.array_split(points, self.threads), self.threads))

    def _refitted(self, mean: Floats, root: Floats, width: float) -> tuple[Floats, Floats] | None:
        """The new root, and the mean gradient under the old normal.

        Differences give the Hessian. Sums give the third derivatives that skew the mean gradient.
        """
        try:
            slopes = self._gradients(mean + np.vstack([width * root.T, -width * root.T]))
        except TOO_FAR:
            return None
        above, below, centre = *slopes.reshape(2, len(mean), -1), self.target.gradient(mean)[1]
        precision = (below - above) @ root / (2 * width)
        change, definite = inverse_root((precision + precision.T) / 2)
        skew = (above + below - 2 * centre).sum(axis=0) / (2 * width**2)
        return (root @ change, centre + skew) if definite else None

    def laplace(self, peak: Floats, sds: Floats) -> Floats | None:
        """A root of the Laplace approximation's covariance, if there is one."""
        found = self._refitted(peak, np.diag(sds), _NARROW)
        return None if found is None else found[0]

    def _misfit(self, mean: Floats, root: Floats) -> float:
        with suppress(*TOO_FAR):
            heights = self.target.log_density(mean + self.trials @ root.T)
            if np.isfinite(heights).all():
                return float(np.var(heights + np.vecdot(self.trials, self.trials) / 2))
        return math.inf

    def best(self, mean: Floats, root: Floats) -> tuple[Floats, Floats | None, float]:
        """Newton steps, while they help, toward a normal under which the mean gradient is zero."""
        best = mean, root, self._misfit(mean, root)
        for _ in range(_REFITS):
            if not best[2] < _HOPELESS or (found := self._refitted(mean, root, 1.0)) is None:
                break
            root, move = found[0], found[1] @ found[0]
            mean = mean + root @ move
            if (misfit := self._misfit(mean, root)) < best[2]:
                best = mean, root, misfit
            if move @ move < _SETTLED**2 or misfit > 2 * best[2]:
                break
        return best if best[2] < _HOPELESS else (best[0], None, best[2])


def _other_peaks(
    posterior: Posterior, peak: Floats, sds: Floats, root: Floats | None, seeds: Seeds, threads: int
) -> bool:
    """Whether any climb, from near `peak` or from across the prior, ends at another."""
    rng, cost = seeds.child("starts").generator(), _USUAL_CLIMB * posterior.gradient_cost
    count = int(np.clip(_CLIMBS_NANOSECONDS / cost, *_CLIMBS_RANGE))
    starts = near_points(peak, root, posterior.start, count - count // 3, rng)
    if np.isfinite(wide := posterior.scattered(count // 3, rng)).any():
        starts = np.vstack([starts, np.where(np.isfinite(wide), wide, peak)])
    target, home = posterior.target, peak
    if root is not None:
        target, starts = (
            Affine(target, peak, root),
            np.asarray(np.linalg.solve(root, (starts - peak).T).T, float),
        )
        home, sds = np.zeros(len(peak)), np.ones(len(peak))

    def leads_elsewhere(start: Floats, stream: Stream) -> bool:
        with suppress(*TOO_FAR):
            climber = LimitedBfgs(target, home, sds, stream)
            end, _, is_peak = climber.climb(start, _RETURN_CLIMB, _HOME)
            if is_peak:  # a dip on the way, or a real rise, tells it from a stall on the same hill
                heights = target.log_density(np.linspace(home, end, _PATH_POINTS))
                dips = heights.min() < min(heights[0], heights[-1]) - ROUGH_GAIN
                return bool(dips or heights[-1] > heights[0] + _HOME**2 / 2)
        return False

    def any_of(some: Floats, stop: Event) -> bool:
        stream = seeds.stream(stop)
        with np.errstate(all="ignore"):
            return any(leads_elsewhere(start, stream) for start in some)

    threads = threads if count * cost > _THREADED else 1
    return any(parallel_map(any_of, [starts[k::threads] for k in range(threads)], threads))
