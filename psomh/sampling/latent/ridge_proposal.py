"""Independent proposals for a few coordinates of a mixed model, fitted to their exact density."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.approx.proposals import MixtureProposal, Proposal
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.quadratic import Quadratic
from psomh.latent.theta_search import scorer
from psomh.numerics.importance_weights import WeightDiagnostics, log_sum_exp
from psomh.numerics.mixture_adaptation import GOOD_ENOUGH, Weigh, defended, fit_mixture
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
from psomh.sampling.tail_coverage import cover_tails, is_covered, tail_stride
from psomh.sampling.tail_survey import survey_tails

MOST_COORDINATES = 40
"""Their Hessian takes the square of this many values of the density."""
_PILOT, _REFIT_DRAWS, _REFITS, _EM_STEPS, _WORTH_REFITTING = 400, 50, 3, 3, 0.5
"""A refit takes these draws for each coordinate. A better proposal than this gains little by it."""
_COSTLY = 6e4
"""Nanoseconds for a value. With more data, only the scales are apt to be far from normal. If
they are loose, a thorough search is worth twice as much."""
_TINY = 4e4
"""Nanoseconds for a value, times the coordinates. A survey of a larger model takes longer than a
fit should, and is made only if the pilot is in doubt."""
_LOOSE_LOG_SD = 0.45
"""A log scale with a larger posterior sd leaves room for tails that no one ridge follows."""
_HARMLESS_STAY = 20
"""Draws. Once a survey has found no tail uncovered, a weight that holds a chain for fewer is not a
sign of worse ones beyond."""
_NEARLY_NORMAL = (7.0, 9.5)
"""Falls in log density at four sds that a normal proposal can serve, although it has no tails."""
_RIDGE_SHARE = 0.25
"""A refit knows only where its draws fell, so the ridges keep this share of the proposal."""


def peak_near(fit: Quadratic, target: Target, coordinates: Ints) -> LocalNormal:
    """The mode of a density of some `coordinates`, theta last, that a quadratic's mode leads to."""
    effects = coordinates[: len(coordinates) - len(fit.theta)]
    root = block_diag(np.linalg.cholesky(fit.covariance(effects)), fit.root)
    return summit(scorer(target), fit.point[coordinates], root)


def is_loose(peak: LocalNormal, scales: int) -> bool:
    """Whether any of the last coordinates, `scales` in number, is poorly known."""
    sds = np.linalg.norm(peak.root[len(peak.point) - scales :], axis=1)
    return bool((sds > _LOOSE_LOG_SD).any())


class Ridges(NamedTuple):
    """A fitted mixture, and what its pilot showed."""

    mixture: TMixture
    weights: WeightDiagnostics
    stride: int
    """The proposals to make for each draw."""
    covered: bool = False
    """Whether a survey by local moves found no tail that it misses."""


class RidgeKernel(IndependenceKernel):
    """For a `proposal` that is built on `ridges`."""

    def __init__(
        self, posterior: LatentPosterior, proposal: Proposal, ridges: Ridges, job: Job,
        notes: Mapping[str, object] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(posterior, proposal, job, notes)
        self.weights, self.stride, self.spans_modes = ridges.weights, ridges.stride, True
        self.harmless_weight = ridges.covered * _HARMLESS_STAY * ridges.stride
        self.warmup = job.warmup_or(self.warmup * ridges.stride)

    def usable(self, least: float) -> bool:
        """Whether the pilot's weights have this efficiency, and no tail that could do harm."""
        harmless = self.weights.peak < self.harmless_weight
        return self.weights.efficiency >= least and (harmless or not self.weights.heavy_tailed)


def fit_ridges(
    target: Target, estimate: Callable[[Floats], Floats], cost: float,
    peaks: Sequence[LocalNormal], scales: int, stream: Stream,
) -> Ridges:  # fmt: skip
    """A mixture along the ridges, refitted if it is poor and grown wherever it misses a tail.

    The last coordinates, `scales` in number, are theta. Pilots use the log `estimate` of the target
    that the run will use.
    """

    def weigh(mixture: TMixture, count: int) -> tuple[Floats, Floats]:
        points, densities = mixture.sample(count, stream)
        return points, estimate(points) - densities

    if not (peaks := [peak for peak in peaks if math.isfinite(peak.height)]):
        raise NotApplicableError("the density is not finite near the mode")
    loose = is_loose(peaks[0], scales)
    thorough = cost < _COSTLY * (1 + loose)
    components = ridge_components(scorer(target), peaks, scales, thorough)
    ridges = mixture_of(components, degrees_of_freedom(None, target.dim))
    pilot = weigh(defended(ridges), _PILOT if thorough else _PILOT // 2)
    mixture, weights = _refitted(ridges, weigh, *pilot)
    if not (thorough or loose or len(peaks) > 1):  # no narrow part can be pushed out of place
        mixture = _recentred(mixture, *pilot)
    proposal = MixtureProposal(target, mixture, cost)
    tiny = cost * target.dim < _TINY
    suspect = (thorough and weights.heavy_tailed) or (tiny and (loose or not scales))
    if not suspect or (survey := survey_tails(proposal, stream)) is None:
        return Ridges(mixture, weights, weights.stride())
    if grown := not is_covered(survey):
        proposal, survey = cover_tails(proposal, survey, stream)
        weights = WeightDiagnostics.of(weigh(proposal.mixture, _PILOT)[1])
    stride = max(weights.stride(), tail_stride(survey, grown))
    return Ridges(proposal.mixture, weights, stride, is_covered(survey))


def _recentred(mixture: TMixture, points: Floats, log_weights: Floats) -> TMixture:
    """Moved as far as its pilot's weights move their mean, since a skew puts that off the mode."""
    if not _WORTH_REFITTING <= WeightDiagnostics.of(log_weights).efficiency < GOOD_ENOUGH:
        return mixture
    logs = np.fmax(log_weights, -np.inf)
    shift = np.exp(logs - log_sum_exp(logs)) @ points - points.mean(axis=0)
    return TMixture(mixture.weights, mixture.means + shift, mixture.factors, mixture.df)


def _refitted(
    ridges: TMixture, weigh: Weigh, points: Floats, log_weights: Floats
) -> tuple[TMixture, WeightDiagnostics]:
    """The best of the mixture, given its pilot, and a few refits; and the weights that chose it."""
    core, best, weights = ridges, defended(ridges), WeightDiagnostics.of(log_weights)
    for _ in range(_REFITS):
        if not 0 < weights.efficiency < _WORTH_REFITTING:
            break
        core = fit_mixture(points, log_weights, core, _EM_STEPS)
        mixture = defended(_blend(core, ridges))
        points, log_weights = weigh(mixture, max(_PILOT, _REFIT_DRAWS * ridges.dim))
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
def regression_peaks(posterior: LatentPosterior) -> list[LocalNormal]:
    """The modes of a small model's joint density."""
    quadratic, every = posterior.quadratic, np.arange(posterior.target.dim)
    return [peak_near(fit, posterior.target, every) for fit in (quadratic, *quadratic.theta_modes)]


@np.errstate(all="ignore")
def is_skewed(target: Target, peaks: list[LocalNormal]) -> bool:
    """Whether a normal proposal would miss a tail or a mode."""
    return len(peaks) > 1 or bool(skewed_axes(target.log_density, peaks[0], 0, _NEARLY_NORMAL))


@np.errstate(all="ignore")
def regression_kernel(
    posterior: LatentPosterior, peaks: list[LocalNormal], job: Job
) -> RidgeKernel:
    """For all of a small model's coordinates."""
    target, quadratic = posterior.target, posterior.quadratic
    stream, scales = job.seeds.child("pilot", "ridges").stream(), len(quadratic.theta)
    ridges = fit_ridges(target, target.log_density, posterior.cost, peaks, scales, stream)
    proposal = MixtureProposal(target, ridges.mixture, posterior.cost)
    return RidgeKernel(posterior, proposal, ridges, job)
