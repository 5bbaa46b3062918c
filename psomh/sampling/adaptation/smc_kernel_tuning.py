"""How SMC learns which proposal kernels and scales jump furthest (Fearnhead and Taylor)."""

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

_LEAST_SCALE = 1e-6  # jitter could otherwise make a scale zero or negative
# At each move, this fraction of `explore` is the share of particles that get a fresh kernel and
# scale, so that one which lost early can come back when the target changes.
_FRESH_SHARE = 0.05
_FRESH_SCALE_RANGE = 1e-3  # fresh scales are log-uniform, from this times the top of `scale` up
_NEGLIGIBLE_SHARE = 1e-100  # dividing by a smaller share of the fitness could overflow
_HEAVIEST_TAIL = 1 / 3  # one over a t's degrees of freedom; its variance must stay finite
_PAPER_WALK_SCALE = 2.38
"""The best step of a walk on a normal, in sds times sqrt(d), to the digits that the paper has."""


class KernelType(NamedTuple):
    """A family of proposals, and the index of the ordering of labels that it works under."""

    name: str
    family: str
    ordering: int

    @property
    def largest_scale(self) -> float:
        return 1.0 if self.family.endswith("lw") else math.inf

    def best_scale(self, dim: int) -> float:
        """The best scale for a normal target."""
        walk = _PAPER_WALK_SCALE / math.sqrt(dim)
        return {"rw": walk, "de": walk / math.sqrt(2)}.get(self.family, 1.0)


def kernel_types(names: Sequence[str] | None, orderings: Sequence[str]) -> list[KernelType]:
    """The kernels that `names` mean for a model with these orderings, or its default ones."""
    known = {family: KernelType(family, family, 0) for family in FAMILIES}
    for index, ordering in enumerate(orderings):
        for family in FAMILIES:
            known[f"{family}-{ordering}"] = KernelType(f"{family}-{ordering}", family, index)
    if names is None:
        names = ["rw", *(f"lw-{ordering}" for ordering in orderings)] if orderings else FAMILIES
    return [known[validate.choice("kernel", name, known)] for name in dict.fromkeys(names)]


class KernelAssignment(NamedTuple):
    """Each particle's kernel, by index, its scale h, and one over the degrees of freedom of a t."""

    kernels: Ints
    scales: Floats
    tails: Floats


@dataclass(frozen=True)
class KernelTuner:
    """Gives each particle a kernel and a scale, and resamples these after each move by how far
    they jumped (equation 5 of the paper). The fields after `types` are settings of "asmc".
    """

    types: Sequence[KernelType]
    scale: tuple[float, float]
    jitter: float = 0.0
    base_weight: float = 0.0
    explore: float = 0.0

    def _largest_scales(self, kernels: Ints) -> Floats:
        return np.array([kind.largest_scale for kind in self.types])[kernels]

    def first(self, count: int, rng: np.random.Generator) -> KernelAssignment:
        kernels = rng.permutation(np.arange(count) % len(self.types))
        low, high = (np.minimum(end, self._largest_scales(kernels)) for end in self.scale)
        scales = np.maximum(low + (high - low) * rng.random(count), _LEAST_SCALE)
        return KernelAssignment(kernels, scales, _HEAVIEST_TAIL * rng.random(count))

    def fitness(self, jumps: Floats) -> Floats:
        """Weights for resampling, from each acceptance probability times its squared jump."""
        weights = self.base_weight + jumps
        return weights if 0 < weights.sum() < math.inf else np.ones(len(jumps))

    def _chances(self, kernels: Ints, fitness: Floats) -> Floats:
        """Fitness, but with the share `explore` split evenly between the kernels.

        The longest jumps come from near-independent proposals, which seldom reach a new mode or
        leave a tail. So a local kernel must survive, and keep a good scale, although it loses.
        """
        mass = np.bincount(kernels, fitness)
        alive = mass > _NEGLIGIBLE_SHARE * mass.sum()
        even = np.divide(1 / alive.sum(), mass, out=np.zeros_like(mass), where=alive)
        return fitness * ((1 - self.explore) / mass.sum() + self.explore * even)[kernels]

    def next(self, last: KernelAssignment, fitness: Floats, stream: Stream) -> KernelAssignment:
        """Resample the kernels and scales, jitter them, and give them to particles at random."""
        rng, count = stream.generator, len(fitness)
        chosen = resample(self._chances(last.kernels, fitness), "multinomial", stream)
        rng.shuffle(chosen)
        kernels, scales, tails = last.kernels[chosen], last.scales[chosen], last.tails[chosen]
        scales += self.jitter * rng.standard_normal(count)
        if any(kind.family == "t-lw" for kind in self.types):
            tails += self.jitter * rng.standard_normal(count)
            tails.clip(0, _HEAVIEST_TAIL, out=tails)
        fresh = rng.choice(count, math.ceil(_FRESH_SHARE * self.explore * count), replace=False)
        kernels[fresh] = rng.integers(len(self.types), size=len(fresh))
        scales[fresh] = self.scale[1] * _FRESH_SCALE_RANGE ** rng.random(len(fresh))
        scales = scales.clip(_LEAST_SCALE, self._largest_scales(kernels))
        return KernelAssignment(kernels, scales, tails)

    def describe(self, used: KernelAssignment, fitness: Floats) -> dict[str, float]:
        """Each kernel's share and mean scale under `fitness`, named as in a fit's history."""
        mass = np.bincount(used.kernels, fitness, len(self.types))
        sums = np.bincount(used.kernels, fitness * used.scales, len(self.types))
        row = {}
        for kind, weight, total in zip(self.types, mass, sums, strict=True):
            row[f"share_{kind.name}"] = weight / mass.sum()
            row[f"scale_{kind.name}"] = total / weight if weight else math.nan
        return row


class FixedTuner(KernelTuner):
    """Never changes the first assignment, as in IBIS."""

    def fitness(self, jumps: Floats) -> Floats:
        return np.ones(len(jumps))

    def next(self, last: KernelAssignment, fitness: Floats, stream: Stream) -> KernelAssignment:
        return last
