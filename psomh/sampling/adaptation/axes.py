"""The coordinates z in which a gradient sampler moves: a linear map of the model's own, x.

Every array has a row for each point. A move's diagonal scale applies on top of these.
"""

from dataclasses import dataclass

from psomh._core.affine import Affine, LowRankAffine
from psomh._core.target import Target
from psomh._typing import Floats


class Axes:
    """The model's own."""

    def target(self, inner: Target) -> Target:
        """The density of z."""
        return inner

    def to_model(self, z: Floats) -> Floats:
        return z

    def from_model(self, x: Floats) -> Floats:
        return x

    def gradients_to_model(self, gradients: Floats) -> Floats:
        return gradients

    def gradients_from_model(self, gradients: Floats) -> Floats:
        return gradients


@dataclass(frozen=True, eq=False)
class DenseAxes(Axes):
    """x = centre + root @ z."""

    centre: Floats
    root: Floats
    inverse: Floats

    def target(self, inner: Target) -> Target:
        return Affine(inner, self.centre, self.root)

    def to_model(self, z: Floats) -> Floats:
        return self.centre + z @ self.root.T

    def from_model(self, x: Floats) -> Floats:
        return (x - self.centre) @ self.inverse.T

    def gradients_to_model(self, gradients: Floats) -> Floats:
        return gradients @ self.inverse

    def gradients_from_model(self, gradients: Floats) -> Floats:
        return gradients @ self.root


@dataclass(frozen=True, eq=False)
class LowRankAxes(Axes):
    """x / scale is z, stretched along each of some orthonormal `directions`."""

    scale: Floats
    directions: Floats
    stretch: Floats

    def _stretched(self, rows: Floats, power: int) -> Floats:
        return rows + (rows @ self.directions.T * (self.stretch**power - 1)) @ self.directions

    def target(self, inner: Target) -> Target:
        return LowRankAffine(inner, self.scale, self.directions, self.stretch)

    def to_model(self, z: Floats) -> Floats:
        return self.scale * self._stretched(z, 1)

    def from_model(self, x: Floats) -> Floats:
        return self._stretched(x / self.scale, -1)

    def gradients_to_model(self, gradients: Floats) -> Floats:
        return self._stretched(gradients, -1) / self.scale

    def gradients_from_model(self, gradients: Floats) -> Floats:
        return self._stretched(gradients * self.scale, 1)
