"""What psomh needs from a model in another probabilistic language, which has its own transforms.

A "point" holds the unconstrained coordinates of the free variables. "Values" hold variables on
the user's scale, end to end. Every array has a row for each draw.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Values
from psomh.models.custom.user_functions import DensityTerm


@dataclass(frozen=True)
class Site:
    """A free variable, or a deterministic function of them, which has no coordinates."""

    shape: tuple[int, ...]
    coordinate_count: int = 0
    dims: Sequence[str | None] = ()
    """The name of each axis, where the model gave one."""
    whole: bool = False
    """Whether it holds integers."""
    support: Floats = field(default_factory=lambda: np.empty(0))
    """The integers that a free, discrete variable may take."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Program:
    """Compiled functions of one model. The prior holds the Jacobian of the transforms.

    A "potential" is a term of the likelihood that belongs to no observation.
    """

    language: str
    free: dict[str, Site]
    deterministics: dict[str, Site]
    labels: Mapping[str, Sequence[str]] = {}
    """Along each named axis that has any."""
    observed: dict[str, NDArray[np.generic]]
    row_counts: dict[str, int]
    """The likelihood's terms for each observed variable. A multivariate row has one."""
    has_potentials: bool
    flat_priors: Sequence[str] = ()
    """The free variables whose priors are improper."""
    unnormalised: Sequence[str] = ()
    """Those whose priors are known to be proper but for a wrong constant."""
    first_guess: Floats
    """The point at which the language itself would start."""
    density: DensityTerm
    """Prior times likelihood."""

    def prior(self) -> DensityTerm:
        raise NotImplementedError

    def likelihood(self, weights: Floats) -> DensityTerm:
        """With a weight for each row, and a last one for all the potentials."""
        raise NotImplementedError

    def constrain(self, points: Floats) -> Floats:
        """The values of the free variables, and then of the deterministics."""
        raise NotImplementedError

    def unconstrain(self, values: Floats) -> Floats:
        """The points of the free variables' values; not finite where they are out of range."""
        raise NotImplementedError

    def pointwise(self, points: Floats) -> Floats:
        """The log likelihood of each row."""
        raise NotImplementedError

    def log_prior(self, points: Floats) -> Floats:
        """Without the Jacobian."""
        raise NotImplementedError

    def draw_prior(self, count: int, rng: np.random.Generator) -> Floats | None:
        """Points, with NaN for any out of range; or None if a variable has no sampler."""
        raise NotImplementedError

    def simulate(
        self, values: Floats, names: Sequence[str], new: Values, rng: np.random.Generator
    ) -> Values:
        """Observed or deterministic variables, given the free ones and `new` in place of data."""
        raise NotImplementedError

    def terms_at(self, point: Floats) -> dict[str, float]:
        """Each variable's share of the log density, for a message."""
        raise NotImplementedError


def spans(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each part lies when they are laid end to end."""
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return {name: slice(*ends[k : k + 2]) for k, name in enumerate(sizes)}
