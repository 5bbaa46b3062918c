"""Metropolis-Hastings samplers that propose all coordinates at once."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from psomh._core.moves.chain import Move
from psomh._core.moves.metropolis_moves import (
    DelayedRejection,
    HitAndRunJump,
    Independence,
    Jump,
    Metropolis,
    MixedJump,
    RobustMetropolis,
    StudentJump,
)
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.runtime import validate
from psomh.sampling.adaptation.proposal_tuning import (
    LearnCovariance,
    RobbinsMonro,
    ShrinkIfStuck,
    Update,
)
from psomh.sampling.initial_points import find_start
from psomh.sampling.moves.move_context import MoveContext
from psomh.sampling.moves.move_kernel import MoveKernel, MoveSampler, State
from psomh.sampling.sampler import Job

OPTIMAL_SCALE = 2.381204
"""Over the root of the dimension, the best random walk on a normal target, in its own units."""


@dataclass(frozen=True, kw_only=True)
class RandomWalk(MoveSampler):
    scale: float = 1.0
    """Multiplies the length of the steps."""

    def __post_init__(self) -> None:
        validate.number("scale", self.scale, low=0)

    def length(self, site: MoveContext) -> Floats:
        return np.array([self.scale * OPTIMAL_SCALE / math.sqrt(site.dim)])

    def move(self, site: MoveContext, factor: Floats) -> Move:
        return Metropolis(Jump(factor, self.length(site)))

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        return Update(self.move(site, site.factor))

    def default_warmup(self, dim: int) -> int:
        return 1000 + 200 * dim


@dataclass(frozen=True, kw_only=True)
class AdaptiveMetropolis(RandomWalk):
    """Haario, Saksman and Tamminen: the proposal follows the covariance of the history."""

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        factor = site.factor.copy()
        # A random walk takes about 3 dim steps for one effective draw.
        return Update(self.move(site, factor), [LearnCovariance(factor, 15 * site.dim**2)])


@dataclass(frozen=True, kw_only=True)
class AdaptiveMixture(AdaptiveMetropolis):
    """Roberts and Rosenthal: some proposals are small, independent and never adapted."""

    fixed_weight: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("fixed_weight", self.fixed_weight, 0, 1, "(]")

    def move(self, site: MoveContext, factor: Floats) -> Move:
        fixed = Jump(np.diag(site.conditional_sds), np.array([0.1 / math.sqrt(site.dim)]))
        return Metropolis(MixedJump(factor, self.length(site), fixed, self.fixed_weight))


@dataclass(frozen=True, kw_only=True)
class Delayed(RandomWalk):
    """Mira: a rejection is followed by a second, shorter proposal."""

    shrink: float = 0.5
    """The second proposal's covariance, over the first's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("shrink", self.shrink, low=0)

    def move(self, site: MoveContext, factor: Floats) -> Move:
        return DelayedRejection(Jump(factor, self.length(site)), math.sqrt(self.shrink))


@dataclass(frozen=True, kw_only=True)
class DelayedAdaptive(Delayed, AdaptiveMetropolis):
    """Haario, Laine, Mira and Saksman."""


@dataclass(frozen=True, kw_only=True)
class Robust(RandomWalk):
    """Vihola: each step reshapes the proposal along itself, towards `target_rate`."""

    target_rate: float = 0.234
    decay: float = 2 / 3
    proposal_df: float = math.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("target_rate", self.target_rate, 0.1, 0.99, "[]")
        validate.number("decay", self.decay, 0.5, 1, "(]")
        validate.number("proposal_df", self.proposal_df, low=0, ends="(]")

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        factor = site.factor.copy()
        jump = StudentJump(factor, self.length(site), self.proposal_df)
        return Update(RobustMetropolis(jump, self.target_rate, self.decay), [ShrinkIfStuck(factor)])


@dataclass(frozen=True, kw_only=True)
class HitAndRunMetropolis(RandomWalk):
    """A uniform direction and distance. With a `target_rate`, the longest distance adapts."""

    target_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_rate is not None:
            validate.number("target_rate", self.target_rate, 0, 1)

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        longest = np.array([self.scale * OPTIMAL_SCALE * math.sqrt(3)])  # the same mean square
        move = Metropolis(HitAndRunJump(site.factor, longest))
        if self.target_rate is None:
            return Update(move)
        return Update(move, [RobbinsMonro(longest, self.target_rate)])


@dataclass(frozen=True, kw_only=True)
class Independent(MoveSampler):
    """A fixed t proposal, with `inflation` times the covariance of the Laplace approximation."""

    proposal_df: float = 5
    inflation: float = 1.1

    def __post_init__(self) -> None:
        validate.number("proposal_df", self.proposal_df, low=0, ends="(]")
        validate.number("inflation", self.inflation, low=0)

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        factor = math.sqrt(self.inflation) * site.factor
        return Update(Independence(TMixture([1], [site.centre], [factor], self.proposal_df)))


class InterchainKernel(MoveKernel):
    """Warms all chains up in step, before the driver gets them, so that they can share a rule."""

    def warm_together(self, job: Job) -> None:
        streams = [job.seeds.child("interchain", k).stream() for k in range(job.chains)]
        self.states = [MoveKernel.start(self, k, stream) for k, stream in enumerate(streams)]
        while self.states[0].warmed < self.warmup:
            batches = list(map(self.next_batch, self.states, streams))
            points, shares = map(np.concatenate, zip(*batches, strict=True))
            for state in self.states:
                state.update.learn(points, shares)
        self.warmup = 0

    def start(self, chain: int, stream: object) -> State:
        return self.states[chain]


@dataclass(frozen=True, kw_only=True)
class Interchain(AdaptiveMetropolis):
    """Craiu, Rosenthal and Yang: the covariance is learnt from the histories of all chains."""

    alone: ClassVar[str | None] = "it adapts across chains"

    def prepare(self, job: Job) -> MoveKernel:
        kernel = self.kernel(InterchainKernel, job, find_start(job, self.init), self.update)
        kernel.warm_together(job)
        return kernel
