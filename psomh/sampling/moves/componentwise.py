"""Samplers that move along one line at a time, in a new random order for each sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from psomh._core.moves.line_steps import Dive, Griddy, MultipleTry, NormalStep, UniformStep
from psomh._core.moves.line_sweeps import Enumeration, Lines, LineSweep, ObliqueLines, Step
from psomh._typing import Floats, Ints
from psomh.runtime import validate
from psomh.sampling.adaptation.proposal_tuning import (
    LearnCovariance,
    MatchSpread,
    RobbinsMonro,
    Rule,
    SignRule,
    Update,
)
from psomh.sampling.moves.move_context import MoveContext, principal_axes
from psomh.sampling.moves.move_kernel import MoveSampler

LineSet: TypeAlias = tuple[Floats, Lines, list[Rule]]
"""The lines' scales, the lines, and any rules that turn them."""


@dataclass(frozen=True, kw_only=True)
class Componentwise(MoveSampler):
    """Metropolis-within-Gibbs. Subclasses change the step, its tuning or the lines."""

    scale: float = 1.0
    """Multiplies the length of the steps."""

    takes_discrete: ClassVar[bool] = True
    length: ClassVar[float] = 2.4
    """A step's scale, in conditional standard deviations."""

    def __post_init__(self) -> None:
        validate.number("scale", self.scale, low=0)

    def step(self, site: MoveContext) -> Step:
        return NormalStep()

    def rules(self, scales: Floats, feedback: Floats) -> list[Rule]:
        return []

    def lines(self, site: MoveContext) -> LineSet:
        scales = self.scale * self.length * site.conditional_sds
        return scales, Lines(scales), []

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        return self.sweep(site, self.step(site), self.lines(site))

    def sweep(
        self, site: MoveContext, step: Step, line_set: LineSet, groups: Sequence[Ints] = ()
    ) -> Update:
        """Takes `groups` in turn, and the lines of each in random order."""
        scales, lines, turning = line_set
        groups = groups or [np.arange(site.dim)]
        if site.discrete:
            step = Enumeration(step, site.discrete, site.dim)
        order = np.concatenate(groups).astype(np.intp)
        ends = np.cumsum([len(group) for group in groups], dtype=np.intp)
        feedback = np.zeros(site.dim)
        move = LineSweep(step, lines, order, ends, feedback)
        return Update(move, self.rules(scales, feedback) + turning)


@dataclass(frozen=True, kw_only=True)
class AlongEigenvectors(Componentwise):
    """The lines are the principal axes of the history's covariance."""

    takes_discrete: ClassVar[bool] = False

    def lines(self, site: MoveContext) -> LineSet:
        scales, axes = np.full(site.dim, self.scale * self.length), principal_axes(site.factor)
        rule = LearnCovariance(site.factor.copy(), 20 * site.dim, axes)
        return scales, ObliqueLines(scales, axes), [rule]


@dataclass(frozen=True, kw_only=True)
class AdaptiveComponentwise(Componentwise):
    """Roberts and Rosenthal: each coordinate's scale is tuned to `target_rate`."""

    target_rate: float = 0.44

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("target_rate", self.target_rate, 0, 1)

    def rules(self, scales: Floats, feedback: Floats) -> list[Rule]:
        return [SignRule(scales, self.target_rate, feedback)]


@dataclass(frozen=True, kw_only=True)
class Directional(AlongEigenvectors, AdaptiveComponentwise):
    """Bai: adaptive Metropolis-within-Gibbs in rotated coordinates."""


@dataclass(frozen=True, kw_only=True)
class ComponentwiseHitAndRun(Componentwise):
    """A uniform distance either way. With a `target_rate`, the longest distance adapts."""

    target_rate: float | None = None
    length: ClassVar[float] = 3.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_rate is not None:
            validate.number("target_rate", self.target_rate, 0, 1)

    def step(self, site: MoveContext) -> Step:
        return UniformStep()

    def rules(self, scales: Floats, feedback: Floats) -> list[Rule]:
        rate = self.target_rate
        return [] if rate is None else [RobbinsMonro(scales, rate, feedback)]


@dataclass(frozen=True, kw_only=True)
class RandomDive(MoveSampler):
    """Dutta: multiplicative steps, which need no scale."""

    takes_discrete: ClassVar[bool] = True

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        # A dive can never leave its origin, so that is put where no chain will start.
        origin = site.centre + site.conditional_sds * rng.uniform(-0.5, 0.5, site.dim)
        return Componentwise().sweep(site, Dive(origin), (site.sds, Lines(site.sds), []))


@dataclass(frozen=True, kw_only=True)
class ManyTries(Componentwise):
    """Liu, Liang and Wong."""

    tries: int = 4
    length: ClassVar[float] = 3.5

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.integer("tries", self.tries, minimum=2)

    def step(self, site: MoveContext) -> Step:
        return MultipleTry(self.tries)


@dataclass(frozen=True, kw_only=True)
class GriddyGibbs(Componentwise):
    """Ritter and Tanner's draw from an even grid, made exact by a Metropolis-Hastings test."""

    nodes: int = 9
    length: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if validate.integer("nodes", self.nodes, minimum=3) % 2 == 0 or self.nodes > 199:
            raise ValueError(f"nodes must be odd and under 200, not {self.nodes}")

    def step(self, site: MoveContext) -> Step:
        return Griddy(np.linspace(-4, 4, self.nodes))


@dataclass(frozen=True, kw_only=True)
class AdaptiveGriddyGibbs(GriddyGibbs):
    """A grid of Gauss-Hermite nodes, scaled to the conditional standard deviation."""

    def step(self, site: MoveContext) -> Step:
        return Griddy(hermegauss(self.nodes)[0])

    def rules(self, scales: Floats, feedback: Floats) -> list[Rule]:
        return [MatchSpread(scales, feedback)]
