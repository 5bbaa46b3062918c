"""Independence Metropolis-Hastings, for any proposal."""

from collections.abc import Mapping
from dataclasses import dataclass
from threading import Event
from typing import TYPE_CHECKING, Annotated, TypeAlias

import numpy as np

from psomh._core.independence_scan import ScanPosition, scan
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.approx.proposals import MixtureProposal, Proposal, Proposed, laplace_mixture
from psomh.latent.latent_posterior import latent_structure
from psomh.numerics.importance_weights import WeightDiagnostics, importance_evidence
from psomh.posterior import Posterior
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.runtime.threads import parallel_map
from psomh.sampling.sampler import Job, Kernel, Sampler, block_size
from psomh.sampling.tail_survey import survey_tails

if TYPE_CHECKING:
    from psomh.optimize.mode.find_mode import Mode

_WARMUP = 32
"""A chain forgets its past at each acceptance, so it needs only a few."""
_PILOT_DRAWS, _FIRST_DRAWS, _HOPELESS = 512, 64, 0.1
"""A pilot needs hundreds of weights to judge their tail. If they are costly, it stops after the
first few when those have an effective sample size, per draw, that is hopeless."""
_DF_PER_COORDINATE, _LEAST_DF, _MOST_DF = 4, 6, 100
"""Heavy tails make a proposal safe, but waste more draws the more dimensions there are."""
_HARMLESS_SHARE = 0.05
"""Of a variance. To miss less moves an sd by about its Monte Carlo error in a usual run."""
_MOST_SHORTFALL = 0.7
"""Standard errors by which a variance may be expected to fall short. A run that misses a tail also
understates its error, so with more than this it is often several errors off."""


@dataclass
class _ScanState:
    position: ScanPosition
    warmup: int


class IndependenceKernel(Kernel[_ScanState]):
    """Proposals are drawn and weighed on any thread; a chain only scans them.

    `notes` go into the fit's `stats`.
    """

    proposes = True
    harmless_weight = 0.0
    """A multiple of the mean weight up to which a heavy tail does not fail a run."""

    def __init__(
        self,
        posterior: Posterior,
        proposal: Proposal,
        job: Job,
        notes: Mapping[str, object] | None = None,
    ) -> None:
        self.posterior, self.proposal = posterior, proposal
        self.block = block_size(proposal.cost, len(posterior.start))
        self.warmup = job.warmup_or(_WARMUP)
        self.spans_modes, self.notes = proposal.spans_modes, notes or {}

    def pilot(self, job: Job, label: str) -> WeightDiagnostics:
        """Judge the proposal by a few hundred draws, or by the first few if they are hopeless."""
        seeds = job.seeds.child("pilot", label)

        def log_weights(stage: int, count: int) -> list[Floats]:
            size = min(self.block, count // 2)

            def weigh(i: int, stop: Event) -> Floats:
                return _sticky_weights(self.propose(size, seeds.child(stage, i).stream(stop)).stats)

            threads = 1 if self.proposal.target.needs_gil else job.threads
            return parallel_map(weigh, range(count // size), threads)

        logs = log_weights(0, _FIRST_DRAWS) if self.block < _PILOT_DRAWS else []
        if not logs or WeightDiagnostics.of(np.concatenate(logs)).efficiency > _HOPELESS:
            logs += log_weights(1, _PILOT_DRAWS - _FIRST_DRAWS * bool(logs))
        return WeightDiagnostics.of(np.concatenate(logs))

    def start(self, chain: int, stream: Stream) -> _ScanState:
        # The start's weight is zero, so the first proposal inside the support replaces it.
        return _ScanState(ScanPosition(self.posterior.start, self.posterior.start), self.warmup)

    def warm(self, state: _ScanState, stream: Stream) -> int:
        count = min(state.warmup, self.block)
        if count:
            self.advance(state, count, stream, self.propose(count, stream))
            state.warmup -= count
        return count

    def propose(self, count: int, stream: Stream) -> Proposed:
        return self.proposal.weighed(count, stream)

    def advance(
        self, state: _ScanState, count: int, stream: Stream, proposals: Proposed
    ) -> DrawBlock:
        accepted = scan(
            proposals.points, proposals.log_weights, proposals.errors, proposals.thresholds,
            state.position, stream, self.proposal.move, self.proposal.correction,
        )  # fmt: skip
        return DrawBlock(proposals.points, {"accepted": accepted, **proposals.stats})

    def report(self, states: list[_ScanState], stats: Values) -> SamplerReport:
        weights = WeightDiagnostics.of(_sticky_weights(stats))
        log_evidence, error = importance_evidence(stats["log_weight"])
        report = SamplerReport(
            float(stats["accepted"].mean()),
            {"pareto_k": weights.k, "weight_efficiency": weights.efficiency, **self.notes},
            log_evidence=log_evidence + self.proposal.target.offset,
            log_evidence_se=error,
        )
        if weights.heavy_tailed and weights.peak > self.harmless_weight:
            message = (
                f"The proposal misses part of the posterior: its weights have Pareto k "
                f"{weights.k:.2f}, and {report.acceptance_rate:.0%} of proposals were accepted."
            )
            report.problems.append(Problem("pareto", message))
        return report


class _SurveyedKernel(IndependenceKernel):
    """Also fails a run that is too short to reach the tails that local moves found before it."""

    def __init__(self, proposal: MixtureProposal, job: Job, notes: Mapping[str, object]) -> None:
        super().__init__(job.posterior, proposal, job, notes)
        self.survey = survey_tails(proposal, job.seeds.child("tails").stream(), job.threads)
        job.posterior.forget_incidents()  # the survey probes far beyond the posterior

    def report(self, states: list[_ScanState], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        if self.survey is None or report.problems:
            return report
        coordinate, share, errors = self.survey.shortfall(stats["accepted"].size)
        if errors > _MOST_SHORTFALL and share > _HARMLESS_SHARE:
            name = self.posterior.names[coordinate]
            message = (
                f"The proposal misses part of the posterior: local moves found {share:.0%} of the "
                f"variance of {name} in a tail that a run of this length seldom reaches."
            )
            report.problems.append(Problem("pareto", message))
        return report


def _sticky_weights(stats: Values) -> Floats:
    """The part of each log weight that can make a chain stick, as no local move will undo it."""
    return stats["log_weight"] - stats.get("released", 0)


def degrees_of_freedom(proposal_df: float | None, dim: int) -> float:
    """A `proposal_df` setting, or its default in `dim` dimensions."""
    if proposal_df is None:
        return float(np.clip(_DF_PER_COORDINATE * dim, _LEAST_DF, _MOST_DF))
    return validate.number("proposal_df", proposal_df, 0, np.inf, "(]")


def laplace_proposal(
    job: Job, proposal_df: float | None
) -> tuple[MixtureProposal, dict[str, object]]:
    """A t at each of the job's modes, and notes on it for the fit's `stats`."""
    dim, modes = len(job.posterior.start), [job.mode, *job.mode.others]
    df = degrees_of_freedom(proposal_df, dim)
    # Each mode's t costs a triangular solve, at about half a nanosecond for each entry.
    cost = job.posterior.cost + len(modes) * dim**2 / 4
    notes = {"proposal_df": df, "modes": len(modes), "mode_caveats": list(job.mode.caveats)}
    return MixtureProposal(job.mode.target, laplace_mixture(modes, df), cost), notes


def _require_mode(name: str, value: object) -> None:
    from psomh.optimize.mode.find_mode import Mode  # most fits of mixed models never import it

    if not isinstance(value, Mode):
        raise TypeError(f"{name} must be the result of psomh.find_mode, not {value!r}")


GivenMode: TypeAlias = Annotated["Mode", _require_mode]
"""A `mode` setting: where the Laplace approximation is made, in place of the default search."""


@dataclass(frozen=True, kw_only=True)
class IndependenceSampler(Sampler):
    """A multivariate t from the Laplace approximation; a mixture if there are several modes."""

    proposal_df: float | None = None
    mode: GivenMode | None = None

    def prepare(self, job: Job) -> IndependenceKernel:
        job.use_mode(self.mode)
        proposal, notes = laplace_proposal(job, self.proposal_df)
        if latent_structure(job.posterior) is not None:
            return IndependenceKernel(job.posterior, proposal, job, notes)
        return _SurveyedKernel(proposal, job, notes)
