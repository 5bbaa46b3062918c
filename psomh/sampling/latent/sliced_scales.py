"""For Gaussian data whose few scales have funnels that no one proposal covers.

A series with one row for each time has them. With no correlation it can trade its variance with the
residual's, so the marginal of theta is a sheet with a thin tube at one edge.
"""

import numpy as np

from psomh._core.latent.nested_draws import draw_effects
from psomh._core.stream import Stream
from psomh.approx.proposals import MixtureProposal, Proposed
from psomh.latent.latent_posterior import LatentPosterior
from psomh.numerics.importance_weights import log_sum_exp
from psomh.runtime.driver import DrawBlock
from psomh.sampling.independence_with_slices import IndependenceWithSlices, SlicePosition
from psomh.sampling.latent.ridge_proposal import Ridges
from psomh.sampling.sampler import Job, block_size

_PILOT = 200
"""Draws that measure the mean weight, which need only be right to a factor of about 1.2."""
_MOST_REPEATS = 4
"""Beyond this many proposals for each draw, the slice steps do better."""
_POOR, _CHEAP = 0.75, 1e4
"""With a lower efficiency, and fewer nanoseconds for a value, even twice as many are worth it."""


class SlicedScalesKernel(IndependenceWithSlices):
    """theta moves on its exact marginal, a few times for each draw. x is then drawn given it."""

    def __init__(self, posterior: LatentPosterior, ridges: Ridges, job: Job) -> None:
        self.marginal, self.origin = posterior.quadratic.marginal, posterior.quadratic.theta
        self.weights = ridges.weights
        self.repeats = min(ridges.stride, _MOST_REPEATS)
        if self.weights.efficiency < _POOR and self.marginal.cost < _CHEAP:
            self.repeats = 2 * _MOST_REPEATS
        proposal = MixtureProposal(self.marginal, ridges.mixture, self.marginal.cost)
        pilot = proposal.weighed(_PILOT, job.seeds.child("pilot", "mean weight").stream())
        level = log_sum_exp(pilot.log_weights) - np.log(_PILOT)
        super().__init__(
            proposal, float(level), self.repeats, job, {"proposals_per_draw": self.repeats}
        )
        self.posterior, self.spans_modes = posterior, True
        self.block = block_size((1 + self.repeats) * self.marginal.cost, len(posterior.start))
        self.warmup = self.plain.warmup

    def start(self, chain: int, stream: Stream) -> SlicePosition:
        return SlicePosition(self.origin.copy(), -np.inf, self.warmup)

    def propose(self, count: int, stream: Stream) -> Proposed:
        return super().propose(count * self.repeats, stream)

    def advance(
        self, state: SlicePosition, count: int, stream: Stream, proposals: Proposed
    ) -> DrawBlock:
        """A draw's statistics are those of its last proposal, but it is accepted if any was."""
        block = super().advance(state, count * self.repeats, stream, proposals)
        theta, stats = block.points, block.stats
        last = slice(self.repeats - 1, None, self.repeats)
        moved = np.asarray(stats["accepted"].reshape(count, -1).any(axis=1))
        points, _ = draw_effects(
            theta[last], self.marginal.conditional, stream, self.marginal.batched
        )
        return DrawBlock(points, {name: x[last] for name, x in stats.items()} | {"accepted": moved})
