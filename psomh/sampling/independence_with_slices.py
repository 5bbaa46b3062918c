"""Independence Metropolis-Hastings, with slice steps wherever its proposal is thin.

A plain chain seldom reaches such a place, and then stays put. This one enters at the edge, where
proposals still land, and spreads through the rest by steps that do not depend on them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from psomh._core.stream import Stream
from psomh._core.tail_slices import TailSlices
from psomh._typing import Floats, Values
from psomh.approx.proposals import MixtureProposal, Proposed
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import TOO_FAR
from psomh.sampling.independence import IndependenceKernel
from psomh.sampling.sampler import Job, Kernel

_LEAST_WEIGHT = 3.0
"""Steps begin at this multiple of the mean weight, or at half the stride if that is more. Below
both, a chain has moved on by its next draw."""
_LEVELS, _WEIGHT_FACTOR, _STEP_FACTOR = 4, 3.0, 2
"""Each level has so many times the weight and the steps of the last. A deeper tail takes longer to
cross, but holds so much less mass that its steps cost little."""
_FIRST_STEPS = 2
"""After each proposal, at the first level. A stay there then has a step for each coordinate."""
_LONGEST_STAY, _BRIEF_STAY = 0.015, 80
"""A stay without an accepted proposal may be this share of all iterations, or else this many. A
longer one shows a part of the posterior that the run cannot weigh, such as another mode."""


@dataclass
class SlicePosition:
    point: Floats
    log_weight: float
    warmup: int


class IndependenceWithSlices(Kernel[SlicePosition]):
    """`stride` is the iterations that will be made for each draw."""

    proposes = True

    def __init__(
        self, proposal: MixtureProposal, log_mean_weight: float, stride: int, job: Job,
        notes: Mapping[str, object],
    ) -> None:  # fmt: skip
        self.posterior, self.proposal = job.posterior, proposal
        self.plain = IndependenceKernel(job.posterior, proposal, job, notes)
        self.block, self.warmup = self.plain.block, stride * self.plain.warmup
        first, depths = max(_LEAST_WEIGHT, stride / 2), np.arange(_LEVELS, dtype=np.intp)
        self.levels = log_mean_weight + np.log(first * _WEIGHT_FACTOR**depths)
        self.steps = _FIRST_STEPS * _STEP_FACTOR**depths

    def start(self, chain: int, stream: Stream) -> SlicePosition:
        # The start's weight is zero, so the first proposal inside the support replaces it.
        return SlicePosition(self.posterior.start.copy(), -math.inf, self.warmup)

    def warm(self, state: SlicePosition, stream: Stream) -> int:
        if count := min(state.warmup, self.block):
            self.advance(state, count, stream, self.propose(count, stream))
            state.warmup -= count
        return count

    def propose(self, count: int, stream: Stream) -> Proposed:
        return self.plain.propose(count, stream)

    def advance(
        self, state: SlicePosition, count: int, stream: Stream, proposals: Proposed
    ) -> DrawBlock:
        slices = TailSlices(self.proposal.target, self.proposal.mixture, stream, TOO_FAR)
        with np.errstate(all="ignore"):  # a step may try a point far beyond the posterior
            accepted, steps, state.log_weight = slices.scan(
                proposals.points, proposals.log_weights, proposals.thresholds, state.point,
                state.log_weight, self.levels, self.steps,
            )  # fmt: skip
        stats = {"accepted": accepted, "slice_steps": steps, **proposals.stats}
        return DrawBlock(proposals.points, stats)

    def report(self, states: list[SlicePosition], stats: Values) -> SamplerReport:
        """Heavy weights are no fault here. Whether the steps undid them shows in the stays."""
        report, accepted = self.plain.report([], stats), stats["accepted"]
        report.problems.clear()
        stay = max(np.diff(np.flatnonzero(np.r_[True, row, True])).max() - 1 for row in accepted)
        if stay > max(_LONGEST_STAY * accepted.size, _BRIEF_STAY):
            message = (
                f"A chain is stuck where the proposal is thin: it accepted none in {stay} of its "
                f"{accepted.shape[1]} iterations."
            )
            report.problems.append(Problem("stuck", message))
        return report
