"""The named swarms: each is a move, a tuner and a topology, with checked settings.

The symbols and the default settings are explained in docs/optimisation.md.
"""

import math
import re
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.stream import Stream
from psomh._core.swarm import particle_swarm as kernel
from psomh._core.swarm.search_population import SearchRecord
from psomh._typing import Floats
from psomh.runtime import validate

SWARMS = {
    "pso": "Pso",
    "di-pso": "DiPso",
    "at-pso": "AtPso",
    "bbpso": "Bbpso",
    "bbpsoxp": "BbpsoXp",
    "bbpso-mc": "BbpsoMc",
    "bbpsoxp-mc": "BbpsoXpMc",
    "at-bbpso-mc": "AtBbpsoMc",
    "at-bbpsoxp-mc": "AtBbpsoXpMc",
}
# A decreasing inertia needs the length of the run, so an unlimited run is taken to be a usual one.
_UNLIMITED, _ASSUMED_ITERATIONS = 10**9, 1000


def _topology(name: str, particles: int) -> kernel.Topology:
    match = re.fullmatch(r"global|random|(ring|random)-([1-9]\d*)", str(name))
    if match is None:
        raise ValueError(
            f"topology must be 'global', 'ring-k', 'random' or 'random-k', with k a positive "
            f"integer as in 'ring-3', not {name!r}"
        )
    if name == "global":
        return kernel.Topology()
    count = min(int(match[2] or 3), particles)
    return kernel.Ring(count) if match[1] == "ring" else kernel.RandomInformants(particles, count)


@dataclass(frozen=True, kw_only=True)
class SwarmVariant:
    """The settings that every swarm has."""

    particles: int = 40
    topology: str = "ring-3"

    least_particles: ClassVar[int] = 2

    def __post_init__(self) -> None:
        """Building each part once checks its settings."""
        validate.integer("particles", self.particles, self.least_particles)
        _topology(self.topology, self.particles)
        self.move()
        self.tuner(_ASSUMED_ITERATIONS)

    def move(self) -> kernel.SwarmMove:
        raise NotImplementedError

    def tuner(self, iterations: float) -> kernel.InertiaTuner:
        """`iterations` is the planned length of the run."""
        raise NotImplementedError

    def swarm(
        self,
        start: Floats,
        record: SearchRecord,
        stream: Stream,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> kernel.Swarm:
        """A new swarm with a particle at each row of `start`."""
        planned = min(record.max_iter, record.max_evals / len(start))
        tuner = self.tuner(planned if 0 < planned < _UNLIMITED else _ASSUMED_ITERATIONS)
        topology = _topology(self.topology, len(start))
        return kernel.Swarm(start, lower, upper, self.move(), tuner, topology, record, stream)


@dataclass(frozen=True, kw_only=True)
class _Adapting:
    target_rate: float = 0.5  # R*, the share of particles that should improve in each iteration
    adapt_speed: float = 0.1  # c, the size of each adaptation
    adapt_rule: str = "difference"  # adapt by c (R - R*), or with "sign" by c sign(R - R*)

    def adaptive(self, value: float, power: int) -> kernel.InertiaTuner:
        """The rule applies to the logarithm of `value` to this `power`."""
        return kernel.AdaptiveTuner(
            value,
            validate.number("target_rate", self.target_rate, 0, 1),
            validate.number("adapt_speed", self.adapt_speed, 0, ends="[)") / power,
            validate.choice("adapt_rule", self.adapt_rule, ["difference", "sign"]) == "sign",
        )


@dataclass(frozen=True, kw_only=True)
class _WithVelocity(SwarmVariant):
    cognitive: float = 1.496  # phi 1, the pull of the personal best
    social: float = 1.496  # phi 2, the pull of the group best
    max_velocity: ArrayLike | None = None  # a limit for every coordinate, or one for each

    def move(self) -> kernel.SwarmMove:
        limit: ArrayLike = math.inf
        if self.max_velocity is not None:
            limit = validate.float_array("max_velocity", self.max_velocity).ravel()
            validate.require("max_velocity", limit, np.greater(limit, 0), "be positive")
        return kernel.Velocity(
            validate.number("cognitive", self.cognitive, 0, ends="[)"),
            validate.number("social", self.social, 0, ends="[)"),
            limit,
        )


@dataclass(frozen=True, kw_only=True)
class Pso(_WithVelocity):
    inertia: float = 0.7298  # omega; with the default pulls, the usual constriction coefficients

    def tuner(self, iterations: float) -> kernel.InertiaTuner:
        return kernel.InertiaTuner(validate.number("inertia", self.inertia, 0, ends="[)"))


@dataclass(frozen=True, kw_only=True)
class DiPso(_WithVelocity):
    alpha: float | None = None
    """The iteration at which the inertia is a half; by default, a fifth of the run."""
    beta: float = 1.0

    def tuner(self, iterations: float) -> kernel.InertiaTuner:
        alpha = 0.2 * iterations if self.alpha is None else validate.number("alpha", self.alpha, 0)
        return kernel.DecreasingTuner(alpha, validate.number("beta", self.beta, 0))


@dataclass(frozen=True, kw_only=True)
class AtPso(_Adapting, _WithVelocity):
    inertia: float = 1.0  # omega at the start

    def tuner(self, iterations: float) -> kernel.InertiaTuner:
        return self.adaptive(validate.number("inertia", self.inertia, 0), power=1)


@dataclass(frozen=True, kw_only=True)
class Bbpso(SwarmVariant):
    df: float = math.inf  # the degrees of freedom of the t kernel
    scale: float = 1.0  # sigma; its first value, if it is adapted

    keep: ClassVar[float] = 0.0  # rho, the chance that a coordinate keeps its personal best
    mutate: ClassVar[bool] = False  # whether to use mutation and crossover

    def move(self) -> kernel.SwarmMove:
        df = validate.number("df", self.df, 0, ends="(]")
        return kernel.BareBones(df, self.keep, self.mutate)

    def tuner(self, iterations: float) -> kernel.InertiaTuner:
        return kernel.InertiaTuner(validate.number("scale", self.scale, 0))


class BbpsoXp(Bbpso):
    keep = 0.5


class BbpsoMc(Bbpso):
    mutate = True
    least_particles = 4  # mutation combines three other particles


class BbpsoXpMc(BbpsoMc):
    keep = 0.5


@dataclass(frozen=True, kw_only=True)
class AtBbpsoMc(_Adapting, BbpsoMc):
    df: float = 3.0
    topology: str = "global"

    def tuner(self, iterations: float) -> kernel.InertiaTuner:
        return self.adaptive(validate.number("scale", self.scale, 0), power=2)


class AtBbpsoXpMc(AtBbpsoMc):
    keep = 0.5
