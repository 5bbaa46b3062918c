"""The two samplers that build on a mixed model's quadratic: "nested" and "groupwise"."""

from dataclasses import dataclass

import numpy as np

from psomh._core.latent.groupwise_chain import Groupwise
from psomh._core.latent.theta_draws import ScaleProposal
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.latent.latent_posterior import NaturalPosterior
from psomh.models.glmm.mixed_model import GLMM
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.independence import IndependenceKernel
from psomh.sampling.latent.nested_proposal import NestedProposal
from psomh.sampling.latent.theta_proposal import fit_scales
from psomh.sampling.sampler import Job, Kernel, Sampler, block_size

_WARMUP = 40
_CENTRING_ROUNDS = 6
_SIGNIFICANT = 3.0
_LEAST_GROUP_RATE = 0.1


def mixed_posterior(job: Job, method: str, factorised: bool = False) -> NaturalPosterior:
    """The posterior, for a method that needs a mixed model, and perhaps its exact factor."""
    if not isinstance(job.model, GLMM):
        raise NotApplicableError(f"{method!r} needs the structure of a mixed model, a psomh.GLMM")
    posterior = job.model._natural()
    if factorised and not posterior.data.pattern.exact:
        raise NotApplicableError(
            f"{method!r} factorises the effects' precision for every draw, which this model's "
            "large crossed or structured terms make too slow. Use 'nuts', as the default does."
        )
    return posterior


def scale_proposal(posterior: NaturalPosterior, job: Job) -> ScaleProposal:
    return fit_scales(posterior.quadratic, job.seeds.child("scales").stream())


@dataclass(frozen=True)
class NestedSampler(Sampler):
    """Independence Metropolis-Hastings with the nested proposal."""

    def prepare(self, job: Job) -> IndependenceKernel:
        posterior = mixed_posterior(job, "nested", factorised=True)
        proposal = NestedProposal(posterior, scale_proposal(posterior, job), job.draws * job.chains)
        return IndependenceKernel(posterior, proposal, job)


@dataclass
class _State:
    values: Floats
    warmup: int


class GroupwiseKernel(Kernel[_State]):
    """See `Groupwise`. A pilot chain centres the shared proposal, and measures how it does."""

    def __init__(self, posterior: NaturalPosterior, scales: ScaleProposal, job: Job) -> None:
        self.posterior, quadratic = posterior, posterior.quadratic
        pattern, (_, likelihood) = quadratic.conditional.pattern, posterior.in_memory("'groupwise'")
        self.block = block_size(4 * posterior.cost + pattern.cost, len(posterior.start))
        self.warmup = job.warmup_or(_WARMUP)
        stream, centre = job.seeds.child("pilot", "groupwise").stream(), np.zeros(pattern.border)
        for _ in range(_CENTRING_ROUNDS):
            self.core = Groupwise(likelihood, quadratic.conditional, scales, centre)
            steps = self._pilot(100 + 2 * min(pattern.border + scales.dim, 200), stream)
            self.shared_rate, self.group_rate = steps[:, :2].mean(axis=0)
            tilt = _tilt(steps[:, 3:], steps[:, 2])
            if not tilt.any() or self.group_rate < _LEAST_GROUP_RATE:
                break
            # Tilting a normal by exp(g'v) moves its mean by its covariance times g.
            centre = centre + tilt[: pattern.border]
            shift = quadratic.root @ quadratic.root.T @ tilt[pattern.border :]
            scales = ScaleProposal(scales.mixture, scales.knots + shift[:, None])

    def _pilot(self, count: int, stream: Stream) -> Floats:
        state = self.core.start(stream)
        sizes = np.diff([*range(0, count + 5, self.block), count + 5])
        return np.concatenate([self.core.run(state, size, stream)[1] for size in sizes])[5:]

    def start(self, chain: int, stream: Stream) -> _State:
        return _State(self.core.start(stream), self.warmup)

    def warm(self, state: _State, stream: Stream) -> int:
        count = min(state.warmup, self.block)
        self.core.run(state.values, count, stream)
        state.warmup -= count
        return count

    def advance(self, state: _State, count: int, stream: Stream, proposals: None) -> DrawBlock:
        points, steps = self.core.run(state.values, count, stream)
        return DrawBlock(points, {"accepted": steps[:, 0] > 0, "groups_accepted": steps[:, 1]})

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
        spread = 1.5 * np.median(misses) / np.sqrt(1 - design.shape[1] / len(design))
        kept = misses <= 4 * spread
    clear = np.abs(slopes) > _SIGNIFICANT * spread * np.sqrt(inverse.diagonal())
    matters = np.abs(slopes) * design.std(axis=0) > 0.15
    return np.where(clear & matters, slopes, 0)[:-1]


@dataclass(frozen=True)
class GroupwiseSampler(Sampler):
    """For many small groups, where one joint proposal would seldom be accepted."""

    def prepare(self, job: Job) -> GroupwiseKernel:
        posterior = mixed_posterior(job, "groupwise", factorised=True)
        if not posterior.layout.grouped:
            raise NotApplicableError("'groupwise' needs a grouped term; use 'nested'")
        return GroupwiseKernel(posterior, scale_proposal(posterior, job), job)
