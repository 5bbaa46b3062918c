"""Where chains start, and on what scale: the Laplace approximation, if there is one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.target import Target
from psomh._typing import Floats
from psomh.approx.gradient_normal import conditional_sds
from psomh.optimize.mode.find_mode import locate_start, search_mode, weighty_modes
from psomh.posterior import Posterior
from psomh.runtime.errors import ModeError, NotApplicableError
from psomh.sampling.sampler import Job

Init: TypeAlias = Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None
"""An `init=` setting: values on the user's scale for all chains, or for each."""

_MOST_DENSE = 1000
"""Above this many coordinates, a dense matrix costs more than it saves."""
_DROP_PER_COORDINATE, _DROP, _MOST_HALVINGS = 2, 10, 30
"""A first point is moved halfway to its origin until the log density has dropped by less than
this. On a normal, the usual drop is a half for each coordinate."""
_LEAST_DISCRETE_SD = 0.5
"""That of two neighbouring values. It keeps a parameter with one value from a scale of zero."""


@dataclass(frozen=True, eq=False)
class StartingRegion:
    """A normal approximation to a posterior, and the points around which chains begin."""

    posterior: Posterior
    target: Target
    """The posterior's density, scored most accurately near `centre`."""
    origins: Floats
    """A row for each mode that matters, or for each `init`. Chains take them in turn."""
    sds: Floats
    dense_root: Floats | None = None
    """R with covariance = R R', if there is a Laplace approximation."""
    fixed: bool = False
    """Whether chains begin exactly at their origins."""

    @property
    def centre(self) -> Floats:
        return self.origins[0]

    @np.errstate(all="ignore")
    def point(self, chain: int, rng: np.random.Generator) -> Floats:
        """A first point with a finite density. They are overdispersed, as R-hat requires."""
        origin = self.origins[chain % len(self.origins)]
        if self.fixed:
            return origin.copy()
        dim = len(origin)
        noise = (1 + 1 / math.sqrt(dim)) * rng.standard_normal(dim)
        move = self.sds * noise if self.dense_root is None else self.dense_root @ noise
        lowest = self.target.log_density(origin) - _DROP_PER_COORDINATE * dim - _DROP
        for shrink in 0.5 ** np.arange(_MOST_HALVINGS):
            point = origin + shrink * move
            for j, values in self.posterior.discrete.items():
                point[j] = rng.choice(values) if rng.random() < shrink else origin[j]
            if self.target.log_density(point) > lowest:
                return point
        return origin.copy()


def with_finite_density(target: Target, origin: Floats, moves: Floats) -> Floats:
    """`origin` plus each row of `moves`, which is halved until the density there is finite."""
    for _ in range(_MOST_HALVINGS):
        if (inside := np.isfinite(target.log_density(origin + moves))).all():
            return origin + moves
        moves = np.where(inside[:, None], moves, moves / 2)
    raise NotApplicableError("the density is not finite near the mode")


def starting_region(
    job: Job, init: Init = None, posterior: Posterior | None = None
) -> StartingRegion:
    """Where chains start on `posterior`, which is the job's own by default."""
    posterior = posterior or job.posterior
    if init is not None:
        return _around(posterior, _given_points(posterior, init, job), fixed=True)
    if posterior.has_gradient and not posterior.discrete and not job.normal.other_peaks:
        normal = job.normal
        if normal.root is None:  # a peak that no normal fits is far from the bulk of the posterior
            return _around(posterior, posterior.start[None])
        sds = np.linalg.norm(normal.root, axis=1)
        return StartingRegion(posterior, posterior.target, normal.mean[None], sds, normal.root)
    if posterior.whitened or posterior.discrete or len(posterior.start) > _MOST_DENSE:
        return _around(posterior, posterior.start[None])
    try:
        own = posterior is job.posterior
        mode = job.mode if own else search_mode(posterior, job.seeds.child("mode"), job.threads)
    except ModeError:
        return _around(posterior, posterior.start[None])
    origins = np.array([each.point for each in weighty_modes(mode)])
    return StartingRegion(
        posterior, mode.target, origins, np.linalg.norm(mode.root, axis=1), mode.root
    )


@np.errstate(all="ignore")
def _given_points(posterior: Posterior, init: Init, job: Job) -> Floats:
    each = [init] if isinstance(init, Mapping) else init
    if not isinstance(each, list | tuple) or not all(isinstance(e, Mapping) for e in each):
        raise TypeError(f"init must be a dict of starting values, or a list of them, not {init!r}")
    if len(each) not in (1, job.chains):
        raise ValueError(f"init must have a dict for each of {job.chains} chains, not {len(each)}")
    try:
        points = np.array([locate_start(posterior, values, job.seeds) for values in each])
    except ValueError as error:
        raise ValueError(f"init is not a valid start: {error}") from None
    if not (finite := np.isfinite(posterior.target.log_density(points))).all():
        raise ValueError(
            f"the log density must be finite at init, but is not at {each[finite.argmin()]}"
        )
    return points


def _around(posterior: Posterior, origins: Floats, fixed: bool = False) -> StartingRegion:
    """A diagonal approximation, from the curvature along each axis."""
    target, sds = posterior.target.recentred(origins[0]), np.ones(origins.shape[1])
    if not posterior.whitened:
        sds = conditional_sds(target, origins[0])
    for j, values in posterior.discrete.items():
        sds[j] = max(values.std(), _LEAST_DISCRETE_SD)
    return StartingRegion(posterior, target, origins, sds, fixed=fixed)
