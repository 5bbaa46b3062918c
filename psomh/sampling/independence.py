"""Independence Metropolis-Hastings, for any proposal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._core.independence_scan import Position, scan
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.approx.proposals import MixtureProposal, Proposal, Proposed, laplace_mixture
from psomh.numerics.importance_weights import WeightDiagnostics, importance_evidence
from psomh.posterior import Posterior
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.runtime.threads import parallel_map
from psomh.sampling.sampler import Job, Kernel, Sampler, block_size

_WARMUP = 32
_PILOT_DRAWS, _FIRST_DRAWS = 512, 64
_HOPELESS = 0.1


@dataclass
class _State:
    position: Position
    warmup: int


class IndependenceKernel(Kernel[_State]):
    """Proposals are drawn and weighed on any thread; a chain only scans them."""

    proposes = True

    def __init__(self, posterior: Posterior, proposal: Proposal, job: Job) -> None:
        self.posterior, self.proposal = posterior, proposal
        self.block = block_size(proposal.cost, len(posterior.start))
        self.warmup = job.warmup_or(_WARMUP)
        self.spans_modes = proposal.spans_modes
        self.notes: dict[str, Any] = {}

    def pilot(self, job: Job, label: str) -> WeightDiagnostics:
        """Judge the proposal by a few hundred draws, or by the first few if they are hopeless."""
        seeds = job.seeds.child("pilot", label)

        def log_weights(stage: int, count: int) -> list[Floats]:
            size = min(self.block, count // 2)
            return parallel_map(
                lambda i, stop: _unreleased(
                    self.propose(size, seeds.child(stage, i).stream(stop)).stats
                ),
                range(count // size),
                1 if self.proposal.target.needs_gil else job.threads,
            )

        logs = log_weights(0, _FIRST_DRAWS) if self.block < _PILOT_DRAWS else []
        if not logs or WeightDiagnostics.of(np.concatenate(logs)).efficiency > _HOPELESS:
            logs += log_weights(1, _PILOT_DRAWS - _FIRST_DRAWS * bool(logs))
        return WeightDiagnostics.of(np.concatenate(logs))

    def start(self, chain: int, stream: Stream) -> _State:
        # It has no weight, so it gives way to the first proposal that is inside the support.
        return _State(Position(self.posterior.start, self.posterior.start), self.warmup)

    def warm(self, state: _State, stream: Stream) -> int:
        count = min(state.warmup, self.block)
        if count:
            self.advance(state, count, stream, self.propose(count, stream))
            state.warmup -= count
        return count

    def propose(self, count: int, stream: Stream) -> Proposed:
        return self.proposal.weighed(count, stream)

    def advance(self, state: _State, count: int, stream: Stream, proposals: Proposed) -> DrawBlock:
        accepted = scan(
            proposals.points,
            proposals.log_weights,
            proposals.errors,
            proposals.thresholds,
            state.position,
            stream,
            self.proposal.move,
            self.proposal.correction,
        )
        return DrawBlock(proposals.points, {"accepted": accepted, **proposals.stats})

    def report(self, states: list[_State], stats: Values) -> SamplerReport:
        weights = WeightDiagnostics.of(_unreleased(stats))
        log_evidence, error = importance_evidence(stats["log_weight"])
        report = SamplerReport(
            float(stats["accepted"].mean()),
            {"pareto_k": weights.k, "weight_efficiency": weights.efficiency, **self.notes},
            log_evidence=log_evidence + self.proposal.target.offset,
            log_evidence_se=error,
        )
        if weights.heavy_tailed:
            message = (
                f"The proposal misses part of the posterior: its weights have Pareto k "
                f"{weights.k:.2f}, and {report.acceptance_rate:.0%} of proposals were accepted."
            )
            report.problems.append(Problem("pareto", message))
        return report


def _unreleased(stats: Values) -> Floats:
    """The log weights, less what a local move can undo: the part that can hold a chain."""
    return stats["log_weight"] - stats.get("released", 0)


def degrees_of_freedom(proposal_df: float | None, dim: int) -> float:
    """A `proposal_df` setting. A t's radius strays from a normal's sooner in more dimensions."""
    if proposal_df is None:
        return float(np.clip(4 * dim, 6, 100))
    return validate.number("proposal_df", proposal_df, 0, np.inf, "(]")


@dataclass(frozen=True, kw_only=True)
class IndependenceSampler(Sampler):
    """A multivariate t from the Laplace approximation; a mixture if there are several modes."""

    proposal_df: float | None = None

    def prepare(self, job: Job) -> IndependenceKernel:
        posterior = job.posterior
        df = degrees_of_freedom(self.proposal_df, len(posterior.start))
        modes = [job.mode, *job.mode.others]
        cost = posterior.cost + len(modes) * len(posterior.start) ** 2 / 4
        kernel = IndependenceKernel(
            posterior, MixtureProposal(job.mode.target, laplace_mixture(modes, df), cost), job
        )
        kernel.notes = {
            "proposal_df": df,
            "modes": len(modes),
            "mode_caveats": list(job.mode.caveats),
        }
        return kernel
