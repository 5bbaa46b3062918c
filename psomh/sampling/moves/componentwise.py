"""Samplers that move along one line at a time, in a new random order for each sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from psomh._core.moves import line_moves
from psomh._core.moves.line_moves import Lines, LineStep, LineSweep
from psomh._typing import Floats, Ints
from psomh.runtime import validate
from psomh.sampling.adaptation.tuned_chain import TunedMove, TuningRule
from psomh.sampling.adaptation.tuning_rules import (
    LearnCovariance,
    MatchSpread,
    RobbinsMonro,
    SignRule,
    principal_axes,
)
from psomh.sampling.moves.move_sampler import MoveContext, MoveSampler
from psomh.sampling.sampler import Rate, Scale

_FIRST_WEIGHT = 20
"""The first covariance weighs as much as this times dim sweeps. Fewer would give noisy axes."""
_GRID_REACH, _MOST_NODES = 4, 199
"""Beyond 4 standard deviations a normal has next to no mass. Each step scores every node twice,
and a finer grid than this gains nothing."""


@dataclass(frozen=True, kw_only=True)
class Componentwise(MoveSampler):
    """Metropolis-within-Gibbs. Subclasses change the step, its tuning or the lines."""

    scale: Scale = 1.0
    """Multiplies the length of the steps."""

    takes_discrete = True
    length: ClassVar[float] = 2.4
    """A step's scale, in conditional standard deviations: 2.4 is the best normal step on a normal
    target. Uniform steps and several tries can go further, and a grid has a reach of its own."""

    def step(self, context: MoveContext) -> LineStep:
        return line_moves.NormalStep()

    def rules(self, scales: Floats, feedback: Floats) -> list[TuningRule]:
        return []

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        return self.along_axes(context)

    def along_axes(self, context: MoveContext, groups: Sequence[Ints] = ()) -> TunedMove:
        scales = self.scale * self.length * context.conditional_sds
        return self.sweep(context, self.step(context), scales, groups=groups)

    def sweep(
        self, context: MoveContext, step: LineStep, scales: Floats,
        directions: Floats | None = None, groups: Sequence[Ints] = (),
    ) -> TunedMove:  # fmt: skip
        """Takes `groups` in turn, and the lines of each in random order. Tunes their `scales`."""
        groups = groups or [np.arange(context.dim)]
        if context.discrete:
            step = line_moves.EnumerationStep(step, context.discrete, context.dim)
        order = np.concatenate(groups).astype(np.intp)
        ends = np.cumsum([len(group) for group in groups], dtype=np.intp)
        feedback = np.zeros(context.dim)
        move = LineSweep(step, Lines(scales, directions), order, ends, feedback)
        return TunedMove(move, self.rules(scales, feedback))


@dataclass(frozen=True, kw_only=True)
class AlongEigenvectors(Componentwise):
    """The lines are the principal axes of the history's covariance."""

    takes_discrete = False

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        scales = np.full(context.dim, self.scale * self.length)
        axes = principal_axes(context.factor)
        sweep = self.sweep(context, self.step(context), scales, axes)
        rule = LearnCovariance(context.factor.copy(), _FIRST_WEIGHT * context.dim, axes)
        return TunedMove(sweep.move, [*sweep.rules, rule])


@dataclass(frozen=True, kw_only=True)
class AdaptiveComponentwise(Componentwise):
    """Roberts and Rosenthal: each coordinate's scale is tuned to `target_rate`."""

    target_rate: Rate = 0.44

    def rules(self, scales: Floats, feedback: Floats) -> list[TuningRule]:
        return [SignRule(scales, self.target_rate, feedback)]


@dataclass(frozen=True, kw_only=True)
class DirectionalWithinGibbs(AlongEigenvectors, AdaptiveComponentwise):
    """Bai: adaptive Metropolis-within-Gibbs in rotated coordinates."""


@dataclass(frozen=True, kw_only=True)
class ComponentwiseHitAndRun(Componentwise):
    """A uniform distance either way. With a `target_rate`, the longest distance adapts."""

    target_rate: Rate | None = None
    length = 3.5

    def step(self, context: MoveContext) -> LineStep:
        return line_moves.UniformStep()

    def rules(self, scales: Floats, feedback: Floats) -> list[TuningRule]:
        rate = self.target_rate
        return [] if rate is None else [RobbinsMonro(scales, rate, feedback)]


@dataclass(frozen=True, kw_only=True)
class RandomDive(MoveSampler):
    """Dutta: multiplicative steps, which need no scale."""

    takes_discrete = True

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        # A dive can never leave its origin, so that is put where no chain will start.
        origin = context.centre + context.conditional_sds * rng.uniform(-0.5, 0.5, context.dim)
        return Componentwise().sweep(context, line_moves.DiveStep(origin), context.sds)


@dataclass(frozen=True, kw_only=True)
class MultipleTry(Componentwise):
    """Liu, Liang and Wong: one of several proposals is picked by its density, and then tested."""

    tries: Annotated[int, partial(validate.integer, minimum=2)] = 4
    length = 3.5

    def step(self, context: MoveContext) -> LineStep:
        return line_moves.MultipleTryStep(self.tries)


@dataclass(frozen=True, kw_only=True)
class GriddyGibbs(Componentwise):
    """Ritter and Tanner's draw from an even grid, made exact by a Metropolis-Hastings test."""

    nodes: int = 9
    length = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if validate.integer("nodes", self.nodes, minimum=3) % 2 == 0 or self.nodes > _MOST_NODES:
            raise ValueError(f"nodes must be odd and under {_MOST_NODES + 1}, not {self.nodes}")

    def step(self, context: MoveContext) -> LineStep:
        return line_moves.GriddyStep(np.linspace(-_GRID_REACH, _GRID_REACH, self.nodes))


@dataclass(frozen=True, kw_only=True)
class AdaptiveGriddyGibbs(GriddyGibbs):
    """A grid of Gauss-Hermite nodes, scaled to the conditional standard deviation."""

    def step(self, context: MoveContext) -> LineStep:
        return line_moves.GriddyStep(hermegauss(self.nodes)[0])

    def rules(self, scales: Floats, feedback: Floats) -> list[TuningRule]:
        return [MatchSpread(scales, feedback)]
