"""The two samplers that build on a mixed model's quadratic: "nested" and "groupwise"."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psomh._core.latent.groupwise_chain import Groupwise, GroupwiseRun
from psomh._core.latent.theta_draws import SCORES, ThetaProposal
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.approx.proposals import Proposal
from psomh.latent.latent_posterior import LatentPosterior, latent_structure
from psomh.latent.theta_search import scorer
from psomh.numerics.ridge_mixture import summit
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.independence import IndependenceKernel
from psomh.sampling.latent.mode_mixture import ModeMixture
from psomh.sampling.latent.nested_proposal import NestedProposal
from psomh.sampling.latent.ridge_proposal import RidgeKernel, Ridges, fit_ridges
from psomh.sampling.latent.theta_proposal import fit_theta_proposal
from psomh.sampling.sampler import Job, Kernel, Sampler, block_size

_WARMUP, _PILOT_WARMUP = 40, 5
"""A chain starts from a draw of its proposal, and forgets it at the first acceptance."""
_CENTRING_ROUNDS = 6
"""Each round removes most of the tilt, so few are needed unless the proposal is hopeless."""
_NEARLY_BEST, _CLEAR_FALL = 0.7, 0.15
"""A round is kept if it has this share of the best acceptance rate so far. A fall of about three
standard errors ends the centring: the log weight is then far from linear, and tilts run away."""
_PILOT_STEPS, _MOST_SLOPES = 100, 200
"""A pilot has these steps for its rates, and two for each slope that the tilt estimates."""
_TRIM_SDS, _MAD_TO_SD = 4, 1.5
"""Log ratios have heavy tails, so those this many robust sds from the regression are left out."""
SWEEP_PASSES = 4
"""Densities that one sweep or one groupwise iteration costs, roughly."""
_SIGNIFICANT = 3.0
"""Standard errors. Among many slopes, smaller ones would mostly be noise."""
_NOTABLE_TILT = 0.15
"""A slope that changes the log weight by less than this barely lowers the acceptance rate."""
_WILD_TILT = 100.0
"""In sds of theta. Such a slope comes from a few absurd log ratios."""
_LEAST_GROUP_RATE = 0.1
"""Below this, a group's effects hold still for so long that its tails go unvisited."""


def latent_posterior(job: Job, method: str, factorised: bool = False) -> LatentPosterior:
    """The posterior, for a method that needs a mixed model, and perhaps its exact factor."""
    if (posterior := latent_structure(job.posterior)) is None:
        raise NotApplicableError(f"{method!r} needs the structure of a mixed model, a psomh.GLMM")
    posterior.check_method(method)
    if factorised and (posterior := posterior.factorised()) is None:
        raise NotApplicableError(
            f"{method!r} factorises the effects' precision for every draw, which this model's "
            "large crossed or structured terms make too slow. Use the default method."
        )
    return posterior


def theta_proposal(posterior: LatentPosterior, job: Job, refits: bool = True) -> ThetaProposal:
    return fit_theta_proposal(posterior.quadratic, job.seeds.child("scales").stream(), refits)


@np.errstate(all="ignore")
def scale_ridges(posterior: LatentPosterior, job: Job) -> Ridges:
    """For Gaussian data: a mixture along the ridges of the exact marginal of theta."""
    fitted, stream = posterior.quadratic, job.seeds.child("pilot", "scale ridges").stream()
    marginal, score = fitted.marginal, scorer(fitted.marginal)
    peaks = [summit(score, fit.theta, fit.root) for fit in (fitted, *fitted.theta_modes)]
    return fit_ridges(marginal, score, marginal.cost, peaks, marginal.dim, stream)


def ridge_kernel(posterior: LatentPosterior, job: Job) -> RidgeKernel:
    """With theta from its `scale_ridges`."""
    ridges = scale_ridges(posterior, job)
    thetas = ThetaProposal(ridges.mixture, np.tile(SCORES, (ridges.mixture.dim, 1)))
    proposal = NestedProposal(posterior, thetas, job.draws * job.chains)
    return RidgeKernel(posterior, proposal, ridges, job)


def nested_kernel(
    posterior: LatentPosterior, thetas: Callable[[], ThetaProposal], job: Job
) -> IndependenceKernel:
    """`thetas` fits the proposal for theta, which a mixture over modes does not need."""
    proposal: Proposal
    if posterior.quadratic.theta_modes and not posterior.layout.family.quadratic:
        proposal = ModeMixture(posterior)
    else:
        proposal = NestedProposal(posterior, thetas(), job.draws * job.chains)
    return IndependenceKernel(posterior, proposal, job)


@dataclass(frozen=True)
class NestedSampler(Sampler):
    """Independence Metropolis-Hastings with the nested proposal."""

    def prepare(self, job: Job) -> IndependenceKernel:
        posterior = latent_posterior(job, "nested", factorised=True)
        return nested_kernel(posterior, lambda: theta_proposal(posterior, job), job)


@dataclass
class _State:
    values: Floats
    warmup: int


class GroupwiseKernel(Kernel[_State]):
    """See `Groupwise`. A pilot chain centres the shared proposal, and measures how it does."""

    def __init__(self, posterior: LatentPosterior, thetas: ThetaProposal, job: Job) -> None:
        self.posterior, quadratic = posterior, posterior.quadratic
        pattern, likelihood = quadratic.conditional.pattern, posterior.compiled_rows("'groupwise'")
        self.block = block_size(SWEEP_PASSES * posterior.cost + pattern.cost, len(posterior.start))
        self.warmup = job.warmup_or(_WARMUP)
        stream, centre = job.seeds.child("pilot", "groupwise").stream(), np.zeros(pattern.border)
        steps = _PILOT_STEPS + 2 * min(pattern.border + thetas.dim, _MOST_SLOPES)
        best = 0.0
        for _ in range(_CENTRING_ROUNDS):
            core = Groupwise(
                likelihood, quadratic.conditional, thetas, centre, posterior.correction
            )
            run = self._pilot(core, steps, stream)
            rate = run.accepted.mean()
            if rate >= _NEARLY_BEST * (best := max(best, rate)):
                self.core, self.shared_rate, self.group_rate = core, rate, run.group_shares.mean()
            tilt = _tilt(run.changes, run.log_ratios)
            if not tilt.any() or self.group_rate < _LEAST_GROUP_RATE or rate < best - _CLEAR_FALL:
                break
            shift = quadratic.root @ (standard := quadratic.root.T @ tilt[pattern.border :])
            if not np.abs(standard).max(initial=0) < _WILD_TILT:
                break
            # Tilting a normal by exp(g'v) moves its mean by its covariance times g.
            centre = centre + tilt[: pattern.border]
            thetas = ThetaProposal(thetas.mixture, thetas.knots + shift[:, None])

    def _pilot(self, core: Groupwise, count: int, stream: Stream) -> GroupwiseRun:
        """A short chain, less its start. Its points are not kept."""
        state, total = core.start(stream), count + _PILOT_WARMUP
        sizes = np.diff([*range(0, total, self.block), total])
        runs = [core.run(state, size, stream)._replace(points=np.empty(0)) for size in sizes]
        return GroupwiseRun(
            *(np.concatenate(part)[_PILOT_WARMUP:] for part in zip(*runs, strict=True))
        )

    def start(self, chain: int, stream: Stream) -> _State:
        return _State(self.core.start(stream), self.warmup)

    def warm(self, state: _State, stream: Stream) -> int:
        count = min(state.warmup, self.block)
        self.core.run(state.values, count, stream)
        state.warmup -= count
        return count

    def advance(self, state: _State, count: int, stream: Stream, proposals: None) -> DrawBlock:
        run = self.core.run(state.values, count, stream)
        stats = {"accepted": run.accepted > 0, "groups_accepted": run.group_shares}
        return DrawBlock(run.points, stats)

    def report(self, states: list[_State], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        report.stats["group_acceptance_rate"] = rate = float(stats["groups_accepted"].mean())
        if rate < _LEAST_GROUP_RATE:
            message = f"Only {rate:.0%} of the proposals for groups' effects were accepted."
            report.problems.append(Problem("stuck", message))
        return report


def _tilt(changes: Floats, log_ratios: Floats) -> Floats:
    """The slope of the log weight, where it is clearly not zero. Outliers are set aside."""
    usable = np.isfinite(log_ratios)
    if not changes.shape[1] or usable.sum() < 1.5 * changes.shape[1] + 10:
        return np.zeros(changes.shape[1])
    design = np.column_stack([changes[usable], np.ones(usable.sum())])
    ratios, kept = log_ratios[usable], np.ones(len(design), dtype=bool)
    for _ in range(3):
        inverse = np.linalg.pinv(design[kept].T @ design[kept], hermitian=True)
        slopes = inverse @ (design[kept].T @ ratios[kept])
        misses = np.abs(ratios - design @ slopes)
        spread = _MAD_TO_SD * np.median(misses) / np.sqrt(1 - design.shape[1] / len(design))
        kept = misses <= _TRIM_SDS * spread
    clear = np.abs(slopes) > _SIGNIFICANT * spread * np.sqrt(inverse.diagonal())
    matters = np.abs(slopes) * design.std(axis=0) > _NOTABLE_TILT
    return np.where(clear & matters, slopes, 0)[:-1]


@dataclass(frozen=True)
class GroupwiseSampler(Sampler):
    """For many small groups, where one joint proposal would seldom be accepted."""

    def prepare(self, job: Job) -> GroupwiseKernel:
        posterior = latent_posterior(job, "groupwise", factorised=True)
        if not posterior.layout.sparse:
            raise NotApplicableError("'groupwise' needs a grouped term; use 'nested'")
        return GroupwiseKernel(posterior, theta_proposal(posterior, job), job)
