"""Independent proposals for a few coordinates of a mixed model, fitted to their exact density."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.approx.proposals import MixtureProposal
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.quadratic import Quadratic
from psomh.latent.theta_search import scorer
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.numerics.mixture_adaptation import defended, fit_mixture
from psomh.numerics.ridge_mixture import (
    LocalNormal,
    mixture_of,
    ridge_components,
    skewed_axes,
    summit,
)
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.independence import IndependenceKernel, degrees_of_freedom
from psomh.sampling.sampler import Job

MOST_COORDINATES = 40
"""Their Hessian takes the square of this many values of the density."""
_PILOT, _REFIT_DRAWS, _REFITS, _EM_STEPS, _WORTH_REFITTING = 400, 50, 3, 3, 0.55
"""A refit takes these draws for each coordinate. A better proposal than this gains little by it."""
_RIDGE_SHARE = 0.25
"""A refit knows only where its draws fell, so the ridges keep this share of the proposal."""


def peak_near(fit: Quadratic, target: Target, coordinates: Ints) -> LocalNormal:
    """The mode of a density of some `coordinates`, theta last, that a quadratic's mode leads to."""
    effects = coordinates[: len(coordinates) - len(fit.theta)]
    root = block_diag(np.linalg.cholesky(fit.covariance(effects)), fit.root)
    return summit(scorer(target), fit.point[coordinates], root)


def ridge_proposal(
    target: Target, estimate: Callable[[Floats], Floats], peaks: Sequence[LocalNormal], scales: int,
    stream: Stream,
) -> tuple[TMixture, WeightDiagnostics]:  # fmt: skip
    """The best of a mixture along the ridges and a few refits of it, with its pilot's weights.

    The pilots use the log `estimate` of the target that the run will use.
    """

    def weigh(mixture: TMixture, count: int) -> tuple[Floats, Floats]:
        points, densities = mixture.sample(count, stream)
        return points, estimate(points) - densities

    if not (peaks := [peak for peak in peaks if math.isfinite(peak.height)]):
        raise NotApplicableError("the density is not finite near the mode")
    components = ridge_components(scorer(target), peaks, scales)
    core = ridges = mixture_of(components, degrees_of_freedom(None, target.dim))
    points, log_weights = weigh(best := defended(ridges), _PILOT)
    weights = WeightDiagnostics.of(log_weights)
    for _ in range(_REFITS):
        if weights.sound(_WORTH_REFITTING) or not weights.efficiency:
            break
        core = fit_mixture(points, log_weights, core, _EM_STEPS)
        mixture = defended(_blend(core, ridges))
        points, log_weights = weigh(mixture, max(_PILOT, _REFIT_DRAWS * target.dim))
        if not (found := WeightDiagnostics.of(log_weights)).efficiency > weights.efficiency:
            break
        best, weights = mixture, found
    return best, weights


def _blend(refit: TMixture, ridges: TMixture) -> TMixture:
    return TMixture(
        [*((1 - _RIDGE_SHARE) * refit.weights), *(_RIDGE_SHARE * ridges.weights)],
        [*refit.means, *ridges.means],
        [*refit.factors, *ridges.factors],
        [*refit.df, *ridges.df],
    )


@np.errstate(all="ignore")
def regression_pilot(
    posterior: LatentPosterior, job: Job
) -> tuple[IndependenceKernel, WeightDiagnostics] | None:
    """A proposal for all of a small model's coordinates, unless its posterior is nearly normal."""
    target, quadratic, every = (
        posterior.target,
        posterior.quadratic,
        np.arange(posterior.layout.dim),
    )
    peaks = [peak_near(fit, target, every) for fit in (quadratic, *quadratic.theta_modes)]
    if len(peaks) == 1 and not skewed_axes(target.log_density, peaks[0], 0):
        return None
    stream = job.seeds.child("pilot", "ridges").stream()
    mixture, weights = ridge_proposal(
        target, target.log_density, peaks, len(quadratic.theta), stream
    )
    kernel = IndependenceKernel(posterior, MixtureProposal(target, mixture, posterior.cost), job)
    kernel.spans_modes = True
    return kernel, weights
