"""Metropolis-Hastings samplers that propose all coordinates at once."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from psomh._core.moves import metropolis_moves as moves
from psomh._core.moves.chain import Move
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.sampling.adaptation.tuned_chain import TunedChain, TunedMove, warm_together
from psomh.sampling.adaptation.tuning_rules import LearnCovariance, RobbinsMonro, ShrinkIfStuck
from psomh.sampling.move_kernel import MoveKernel
from psomh.sampling.moves.move_sampler import MoveContext, MoveSampler, MoveSetup
from psomh.sampling.sampler import Job, Rate, Scale, number_in

OPTIMAL_SCALE = 2.381204
"""On a normal in d dimensions, the best step of a random walk is this many sds over sqrt(d)."""
_FIXED_SCALE = 0.1
"""Roberts and Rosenthal's small steps, nearly always accepted, are this many sds over sqrt(d)."""
_FIRST_WEIGHT = 15
"""The first covariance weighs as much as this times dim² points. A walk takes about 3 dim steps for
one effective draw, so this is five draws for each coordinate."""


@dataclass(frozen=True, kw_only=True)
class RandomWalk(MoveSampler):
    """Normal steps, shaped like the Laplace approximation and never adapted."""

    scale: Scale = 1.0
    """Multiplies the length of the steps."""

    warmup_per_coordinate = 200

    def length(self, context: MoveContext) -> Floats:
        return np.array([self.scale * OPTIMAL_SCALE / math.sqrt(context.dim)])

    def move(self, context: MoveContext, factor: Floats) -> Move:
        return moves.Metropolis(factor, self.length(context))

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        return TunedMove(self.move(context, context.factor))


@dataclass(frozen=True, kw_only=True)
class AdaptiveMetropolis(RandomWalk):
    """Haario, Saksman and Tamminen: the proposal follows the covariance of the history."""

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        factor = context.factor.copy()
        rule = LearnCovariance(factor, _FIRST_WEIGHT * context.dim**2)
        return TunedMove(self.move(context, factor), [rule])


@dataclass(frozen=True, kw_only=True)
class AdaptiveMixture(AdaptiveMetropolis):
    """Roberts and Rosenthal: some proposals are small, independent and never adapted."""

    fixed_weight: Annotated[float, number_in(0, 1, "(]")] = 0.05

    def move(self, context: MoveContext, factor: Floats) -> Move:
        length = np.array([_FIXED_SCALE / math.sqrt(context.dim)])
        fixed = moves.Metropolis(np.diag(context.conditional_sds), length)
        return moves.MixedMetropolis(factor, self.length(context), fixed, self.fixed_weight)


@dataclass(frozen=True, kw_only=True)
class DelayedRejectionSampler(RandomWalk):
    """Mira: a rejection is followed by a second, shorter proposal."""

    shrink: Scale = 0.5
    """The second proposal's covariance, over the first's."""

    def move(self, context: MoveContext, factor: Floats) -> Move:
        return moves.DelayedRejection(factor, self.length(context), math.sqrt(self.shrink))


@dataclass(frozen=True, kw_only=True)
class DelayedRejectionAdaptive(DelayedRejectionSampler, AdaptiveMetropolis):
    """Haario, Laine, Mira and Saksman."""


@dataclass(frozen=True, kw_only=True)
class RobustAdaptive(RandomWalk):
    """Vihola: each step reshapes the proposal along itself, towards `target_rate`."""

    target_rate: Annotated[float, number_in(0.1, 0.99, "[]")] = 0.234
    decay: Annotated[float, number_in(0.5, 1, "(]")] = 2 / 3
    proposal_df: Annotated[float, number_in(0, ends="(]")] = math.inf

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        factor, length, df = context.factor.copy(), self.length(context), self.proposal_df
        move = moves.RobustMetropolis(factor, length, df, self.target_rate, self.decay)
        return TunedMove(move, [ShrinkIfStuck(factor)])


@dataclass(frozen=True, kw_only=True)
class HitAndRunMetropolis(RandomWalk):
    """A uniform direction and distance. With a `target_rate`, the longest distance adapts."""

    target_rate: Rate | None = None

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        longest = np.array([self.scale * OPTIMAL_SCALE * math.sqrt(3)])  # the same mean square
        rules = [] if self.target_rate is None else [RobbinsMonro(longest, self.target_rate)]
        return TunedMove(moves.HitAndRun(context.factor, longest), rules)


@dataclass(frozen=True, kw_only=True)
class FixedProposal(MoveSampler):
    """A fixed t proposal, with `inflation` times the covariance of the Laplace approximation."""

    proposal_df: Annotated[float, number_in(0, ends="(]")] = 5
    inflation: Scale = 1.1

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        factor = math.sqrt(self.inflation) * context.factor
        proposal = TMixture([1], [context.centre], [factor], self.proposal_df)
        return TunedMove(moves.Independence(proposal))


class _InterchainSetup(MoveSetup):
    """Warms all chains up before the driver gets them, since the driver runs each on its own."""

    def __init__(self, sampler: MoveSampler, job: Job) -> None:
        super().__init__(sampler, job)
        streams = [job.seeds.child("interchain", k).stream() for k in range(job.chains)]
        # A checkpoint must copy the chains as they move, and only refers to what is in a list.
        self.chains = deque(map(super().new_chain, range(job.chains), streams))
        warm_together(list(self.chains), streams)
        self.warmup = 0

    def new_chain(self, number: int, stream: Stream) -> TunedChain:
        return self.chains[number]


@dataclass(frozen=True, kw_only=True)
class Interchain(AdaptiveMetropolis):
    """Craiu, Rosenthal and Yang: the covariance is learnt from the histories of all chains."""

    why_not_in_block = "it adapts across chains"

    def prepare(self, job: Job) -> MoveKernel:
        return MoveKernel(_InterchainSetup(self, job))
