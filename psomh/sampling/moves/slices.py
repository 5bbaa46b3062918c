"""Slice samplers, whose efficiency depends little on their scale."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.moves.line_moves import LineStep, SliceStep
from psomh._core.moves.slice_moves import Elliptical, Hyperrectangle, Reflective
from psomh.sampling.adaptation.tuned_chain import TunedMove
from psomh.sampling.adaptation.tuning_rules import LearnCovariance, principal_axes
from psomh.sampling.moves.componentwise import AlongEigenvectors, Componentwise
from psomh.sampling.moves.move_sampler import MoveContext, MoveSampler
from psomh.sampling.sampler import Count, Scale

_BOX_WIDTH = 5
"""In standard deviations. The box can only shrink, so it must start wider than the slice."""
_FIRST_WEIGHT = 10
"""The first covariance weighs as much as this times dim² points, as a box mixes like a walk."""
_REFLECTIVE_STEP, _REFLECTIVE_PATH = 0.5, 2
"""In standard deviations. A normal's slice is crossed in a time of order 1 / sqrt(dim), which
the step is scaled by, and a path should last long enough to forget its start."""


@dataclass(frozen=True, kw_only=True)
class Slice(Componentwise):
    """Neal's stepping out and shrinkage, one coordinate at a time."""

    max_steps: Count = 100
    length = 3.0

    def step(self, context: MoveContext) -> LineStep:
        return SliceStep(self.max_steps)


@dataclass(frozen=True, kw_only=True)
class EigenvectorSlice(AlongEigenvectors, Slice):
    """Thompson's univariate updates along the eigenvectors of the history's covariance."""


@dataclass(frozen=True, kw_only=True)
class JointSlice(MoveSampler):
    """A slice sampler that moves all coordinates at once."""

    scale: Scale = 1.0
    """Multiplies the size of the box, the ellipse or the steps."""

    warmup_per_coordinate = 100


@dataclass(frozen=True, kw_only=True)
class ObliqueSlice(JointSlice):
    """Thompson's box, with edges along the eigenvectors of the history's covariance."""

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        axes = principal_axes(context.factor)
        rule = LearnCovariance(context.factor.copy(), _FIRST_WEIGHT * context.dim**2, axes)
        return TunedMove(Hyperrectangle(axes, _BOX_WIDTH * self.scale), [rule])


@dataclass(frozen=True, kw_only=True)
class EllipticalSlice(JointSlice):
    """Murray, Adams and MacKay's sampler, with the Laplace approximation as its normal factor."""

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        # A normal that is too narrow traps the chain in the tails; one too wide only costs shrinks.
        widening = self.scale * (1 + 1 / math.sqrt(context.dim))
        return TunedMove(Elliptical(context.centre, widening * context.factor))


@dataclass(frozen=True, kw_only=True)
class ReflectiveSlice(JointSlice):
    """Neal's reflection from outside the slice."""

    steps: Count | None = None

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        size = _REFLECTIVE_STEP / math.sqrt(context.dim)
        steps = self.steps or math.ceil(_REFLECTIVE_PATH / size)
        return TunedMove(Reflective(context.factor, self.scale * size, steps))
