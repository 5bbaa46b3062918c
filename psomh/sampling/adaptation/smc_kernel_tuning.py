"""The population of (kernel, scale) pairs, and how it learns from the jumps it makes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psomh._core.smc.particle_moves import FAMILIES
from psomh._core.smc.resampling import resample
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints
from psomh.runtime import validate

_LEAST_SCALE = 1e-6
_LEAST_NEW_SCALE = 1e-3
_NEWCOMERS = 0.05
_NEGLIGIBLE = 1e-100
_HEAVIEST_TAIL = 1 / 3
"""One over the fewest degrees of freedom of a t kernel."""


class KernelType(NamedTuple):
    """A family of proposals under one ordering of the labels."""

    name: str
    family: str
    ordering: int

    @property
    def limit(self) -> float:
        """The largest valid scale."""
        return 1.0 if self.family.endswith("lw") else math.inf

    def best_scale(self, dim: int) -> float:
        """The best scale for a normal target."""
        return {"rw": 2.38 / math.sqrt(dim), "de": 2.38 / math.sqrt(2 * dim)}.get(self.family, 1.0)


def kernel_types(names: Sequence[str] | None, orderings: Sequence[str]) -> list[KernelType]:
    """The kernels that `names` mean for a model with these orderings, or its default ones."""
    known = {family: KernelType(family, family, 0) for family in FAMILIES}
    for index, ordering in enumerate(orderings):
        for family in FAMILIES:
            known[f"{family}-{ordering}"] = KernelType(f"{family}-{ordering}", family, index)
    if names is None:
        names = ["rw", *(f"lw-{ordering}" for ordering in orderings)] if orderings else FAMILIES
    return [known[validate.choice("kernel", name, known)] for name in dict.fromkeys(names)]


class Pairs(NamedTuple):
    """For each particle: a kernel, its scale h, and one over the degrees of freedom of a t."""

    kernels: Ints
    scales: Floats
    tails: Floats


@dataclass(frozen=True)
class KernelTuner:
    """Deals pairs to the particles, and breeds the next ones (equation 5 of the paper)."""

    types: Sequence[KernelType]
    scale: tuple[float, float]
    """The range of the first scales, before each kernel's own limit."""
    jitter: float = 0.0
    base_weight: float = 0.0
    explore: float = 0.0

    def _limits(self, kernels: Ints) -> Floats:
        return np.array([kind.limit for kind in self.types])[kernels]

    def first(self, count: int, rng: np.random.Generator) -> Pairs:
        kernels = rng.permutation(np.arange(count) % len(self.types))
        low, high = (np.minimum(end, self._limits(kernels)) for end in self.scale)
        scales = np.maximum(low + (high - low) * rng.random(count), _LEAST_SCALE)
        return Pairs(kernels, scales, _HEAVIEST_TAIL * rng.random(count))

    def fitness(self, jumps: Floats) -> Floats:
        """Each pair's weight, from its acceptance probability times its squared jump."""
        weights = self.base_weight + jumps
        return weights if 0 < weights.sum() < math.inf else np.ones(len(jumps))

    def _chances(self, kernels: Ints, fitness: Floats) -> Floats:
        """Fitness, but with the share `explore` split evenly between the kernels.

        The longest jumps come from near-independent proposals, which seldom reach a new mode or
        leave a tail. So a local kernel must survive, and keep a good scale, although it loses.
        """
        mass = np.bincount(kernels, fitness)
        alive = mass > _NEGLIGIBLE * mass.sum()
        even = np.divide(1 / alive.sum(), mass, out=np.zeros_like(mass), where=alive)
        return fitness * ((1 - self.explore) / mass.sum() + self.explore * even)[kernels]

    def next(self, pairs: Pairs, fitness: Floats, stream: Stream) -> Pairs:
        """Resample, jitter, and deal at random."""
        rng, count = stream.generator, len(fitness)
        chosen = resample(self._chances(pairs.kernels, fitness), "multinomial", stream)
        rng.shuffle(chosen)
        kernels, scales, tails = pairs.kernels[chosen], pairs.scales[chosen], pairs.tails[chosen]
        scales += self.jitter * rng.standard_normal(count)
        if any(kind.family == "t-lw" for kind in self.types):
            tails += self.jitter * rng.standard_normal(count)
            tails.clip(0, _HEAVIEST_TAIL, out=tails)
        # Newcomers let a scale that lost early come back when the target changes.
        new = rng.choice(count, math.ceil(_NEWCOMERS * self.explore * count), replace=False)
        kernels[new] = rng.integers(len(self.types), size=len(new))
        scales[new] = self.scale[1] * _LEAST_NEW_SCALE ** rng.random(len(new))
        return Pairs(kernels, scales.clip(_LEAST_SCALE, self._limits(kernels)), tails)

    def describe(self, pairs: Pairs, fitness: Floats) -> dict[str, float]:
        """Each kernel's share and mean scale under `fitness`, named as in a fit's history."""
        size = len(self.types)
        mass = np.bincount(pairs.kernels, fitness, size)
        sums = np.bincount(pairs.kernels, fitness * pairs.scales, size)
        row = {}
        for kind, weight, total in zip(self.types, mass, sums, strict=True):
            row[f"share_{kind.name}"] = weight / mass.sum()
            row[f"scale_{kind.name}"] = total / weight if weight else math.nan
        return row


class FixedTuner(KernelTuner):
    """Keeps the first pairs for ever."""

    def fitness(self, jumps: Floats) -> Floats:
        return np.ones(len(jumps))

    def next(self, pairs: Pairs, fitness: Floats, stream: Stream) -> Pairs:
        return pairs
