"""The named swarms: each is a move, a tuner and a topology, with checked settings."""

import math
import re
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.stream import Stream
from psomh._core.swarm import swarm_rules
from psomh._core.swarm.search_population import Ledger
from psomh._core.swarm.swarm_loop import Swarm
from psomh._typing import Floats
from psomh.runtime import validate

_LONGEST_PLAN = 10**9
_ASSUMED_ITERATIONS = 1000


def _topology(name: str, particles: int) -> swarm_rules.Topology:
    match = re.fullmatch(r"global|random|(ring|random)-([1-9]\d*)", str(name))
    if match is None:
        raise ValueError(
            f"topology must be 'global', 'ring-k', 'random' or 'random-k', with k a positive "
            f"integer as in 'ring-3', not {name!r}"
        )
    if name == "global":
        return swarm_rules.Topology()
    count = min(int(match[2] or 3), particles)
    return (
        swarm_rules.Ring(count)
        if match[1] == "ring"
        else swarm_rules.RandomInformants(particles, count)
    )


@dataclass(frozen=True, kw_only=True)
class Variant:
    """The settings that every swarm has."""

    particles: int = 40
    topology: str = "ring-3"

    least_particles: ClassVar[int] = 2

    def __post_init__(self) -> None:
        _topology(
            self.topology, validate.integer("particles", self.particles, self.least_particles)
        )
        self.move()
        self.tuner(_ASSUMED_ITERATIONS)

    def move(self) -> swarm_rules.SwarmMove:
        raise NotImplementedError

    def tuner(self, iterations: float) -> swarm_rules.InertiaTuner:
        """`iterations` is the planned length of the run."""
        return swarm_rules.InertiaTuner(1.0)

    def swarm(
        self,
        start: Floats,
        ledger: Ledger,
        stream: Stream,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> Swarm:
        """A new swarm with a particle at each row of `start`."""
        planned = min(ledger.max_iter, ledger.max_evals / len(start))
        tuner = self.tuner(planned if 0 < planned < _LONGEST_PLAN else _ASSUMED_ITERATIONS)
        topology = _topology(self.topology, len(start))
        return Swarm(start, lower, upper, self.move(), tuner, topology, ledger, stream)


@dataclass(frozen=True, kw_only=True)
class _Adapting:
    target_rate: float = 0.5
    """R*, the share of particles that should improve in each iteration."""
    adapt_speed: float = 0.1
    """c."""
    adapt_rule: str = "difference"
    """Adapt by c (R - R*), or by its "sign"."""

    def adaptive(self, value: float, power: int) -> swarm_rules.InertiaTuner:
        """The rule applies to the logarithm of `value` to this `power`."""
        return swarm_rules.AdaptiveTuner(
            value,
            validate.number("target_rate", self.target_rate, 0, 1),
            validate.number("adapt_speed", self.adapt_speed, 0, ends="[)") / power,
            validate.choice("adapt_rule", self.adapt_rule, ["difference", "sign"]) == "sign",
        )


@dataclass(frozen=True, kw_only=True)
class _Flying(Variant):
    cognitive: float = 1.496
    """phi 1, the pull of the personal best."""
    social: float = 1.496
    """phi 2, the pull of the group best."""
    max_velocity: ArrayLike | None = None
    """A limit for every coordinate, or one for each."""

    def move(self) -> swarm_rules.SwarmMove:
        limit: ArrayLike = math.inf
        if self.max_velocity is not None:
            limit = validate.float_array("max_velocity", self.max_velocity).ravel()
            validate.require("max_velocity", limit, np.greater(limit, 0), "be positive")
        return swarm_rules.Velocity(
            validate.number("cognitive", self.cognitive, 0, ends="[)"),
            validate.number("social", self.social, 0, ends="[)"),
            limit,
        )


@dataclass(frozen=True, kw_only=True)
class Pso(_Flying):
    inertia: float = 0.7298
    """omega."""

    def tuner(self, iterations: float) -> swarm_rules.InertiaTuner:
        return swarm_rules.InertiaTuner(validate.number("inertia", self.inertia, 0, ends="[)"))


@dataclass(frozen=True, kw_only=True)
class DiPso(_Flying):
    alpha: float | None = None
    """The iteration at which the inertia is a half; by default, a fifth of the run."""
    beta: float = 1.0

    def tuner(self, iterations: float) -> swarm_rules.InertiaTuner:
        alpha = 0.2 * iterations if self.alpha is None else validate.number("alpha", self.alpha, 0)
        return swarm_rules.Decreasing(alpha, validate.number("beta", self.beta, 0))


@dataclass(frozen=True, kw_only=True)
class AtPso(_Adapting, _Flying):
    inertia: float = 1.0
    """omega(0)."""

    def tuner(self, iterations: float) -> swarm_rules.InertiaTuner:
        return self.adaptive(validate.number("inertia", self.inertia, 0), power=1)


@dataclass(frozen=True, kw_only=True)
class Bbpso(Variant):
    df: float = math.inf
    """The degrees of freedom of the t kernel."""
    scale: float = 1.0
    """sigma, or sigma(0) if it is adapted."""

    keep: ClassVar[float] = 0.0
    """rho, the chance that a coordinate keeps its personal best."""
    mutate: ClassVar[bool] = False

    def move(self) -> swarm_rules.SwarmMove:
        return swarm_rules.BareBones(
            validate.number("df", self.df, 0, ends="(]"), self.keep, self.mutate
        )

    def tuner(self, iterations: float) -> swarm_rules.InertiaTuner:
        return swarm_rules.InertiaTuner(validate.number("scale", self.scale, 0))


class BbpsoXp(Bbpso):
    keep = 0.5


class BbpsoMc(Bbpso):
    mutate = True
    least_particles = 4


class BbpsoXpMc(BbpsoMc):
    keep = 0.5


@dataclass(frozen=True, kw_only=True)
class AtBbpsoMc(_Adapting, BbpsoMc):
    df: float = 3.0
    topology: str = "global"

    def tuner(self, iterations: float) -> swarm_rules.InertiaTuner:
        return self.adaptive(validate.number("scale", self.scale, 0), power=2)


class AtBbpsoXpMc(AtBbpsoMc):
    keep = 0.5
