"""Slice samplers, whose efficiency depends little on their scale."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from psomh._core.moves.line_sweeps import Step
from psomh._core.moves.slice_moves import Elliptical, Hyperrectangle, Reflective, SliceStep
from psomh.runtime import validate
from psomh.sampling.adaptation.proposal_tuning import LearnCovariance, Update
from psomh.sampling.moves.componentwise import AlongEigenvectors, Componentwise
from psomh.sampling.moves.move_context import MoveContext, principal_axes
from psomh.sampling.moves.move_kernel import MoveSampler


@dataclass(frozen=True, kw_only=True)
class Slice(Componentwise):
    """Neal's stepping out and shrinkage, one coordinate at a time."""

    max_steps: int = 100
    length: ClassVar[float] = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.integer("max_steps", self.max_steps)

    def step(self, site: MoveContext) -> Step:
        return SliceStep(self.max_steps)


@dataclass(frozen=True, kw_only=True)
class EigenvectorSlice(AlongEigenvectors, Slice):
    """Thompson's univariate updates along the eigenvectors of the history's covariance."""


@dataclass(frozen=True, kw_only=True)
class JointSlice(MoveSampler):
    scale: float = 1.0
    """Multiplies the size of the box, the ellipse or the steps."""

    def __post_init__(self) -> None:
        validate.number("scale", self.scale, low=0)

    def default_warmup(self, dim: int) -> int:
        return 1000 + 100 * dim


@dataclass(frozen=True, kw_only=True)
class ObliqueSlice(JointSlice):
    """Thompson's box, with edges along the eigenvectors of the history's covariance."""

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        axes = principal_axes(site.factor)
        rule = LearnCovariance(site.factor.copy(), 10 * site.dim**2, axes)
        return Update(Hyperrectangle(axes, 5 * self.scale), [rule])


@dataclass(frozen=True, kw_only=True)
class EllipticalSlice(JointSlice):
    """Murray, Adams and MacKay's sampler, with the Laplace approximation as its normal factor."""

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        # A normal that is too narrow traps the chain in the tails; one too wide only costs shrinks.
        widening = self.scale * (1 + 1 / math.sqrt(site.dim))
        return Update(Elliptical(site.centre, widening * site.factor))


@dataclass(frozen=True, kw_only=True)
class ReflectiveSlice(JointSlice):
    """Neal's reflection from outside the slice."""

    steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps is not None:
            validate.integer("steps", self.steps)

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        # A normal's slice is crossed between two reflections in a time of order 1 / sqrt(dim).
        size = 0.5 / math.sqrt(site.dim)
        steps = self.steps or math.ceil(2 / size)
        return Update(Reflective(site.factor, self.scale * size, steps))
