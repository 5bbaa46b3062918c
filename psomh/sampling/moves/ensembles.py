"""Samplers whose chain is a population of walkers."""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.moves.ensemble_moves import DifferentialEvolution, StretchMove, TWalk
from psomh._core.moves.metropolis_moves import TemperingMove
from psomh._core.stream import Stream
from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.sampling.adaptation.tempering_reference import reference_for
from psomh.sampling.adaptation.tuned_chain import TunedChain, TunedMove
from psomh.sampling.adaptation.tuning_rules import RobbinsMonro, TemperatureLadder
from psomh.sampling.move_kernel import MoveKernel
from psomh.sampling.moves.move_sampler import MoveContext, MoveSampler, MoveSetup
from psomh.sampling.moves.random_walk import OPTIMAL_SCALE
from psomh.sampling.sampler import Count, Job, Scale, number_in

_MOST_STORED = 1 << 22
"""Numbers that one chain may hold before they are handed out: 32 MB."""
_LEG_PER_COORDINATE = 50
"""A walker's autocorrelation time grows with the dimension, and a leg should span several."""
_LEAST_WALKERS = 32
"""Of an ensemble. Fewer offer each other too few directions."""
_ARCHIVE_PER_COORDINATE, _ARCHIVE_PER_WALKER, _ARCHIVE = 20, 20, 200
"""Past points must be many enough that their differences have the posterior's shape."""
_RUNG = 1.7
"""On a normal target, log temperatures this far apart over sqrt(dim) swap 40% of the time."""
_BEST_RATE, _ONE_COORDINATE_EXTRA = 0.234, 0.2
"""A random walk's best acceptance rate falls from about 0.44 in one dimension to this in many."""


@dataclass(kw_only=True)
class _WalkersInTurn(TunedChain):
    """Draws are a long `leg` of one walker's path, then the same leg of the next walker's.

    So every walker gives draws. Interleaving them instead would move the autocorrelation to lags
    where no diagnostic looks for it; a leg lasts several autocorrelation times for that reason.
    """

    leg: int
    followed: int
    points: Floats
    """Those made but not yet handed out, with their `shares` of proposals accepted."""
    shares: Floats

    def draw(self, count: int, stream: Stream) -> DrawBlock:
        while len(self.points) < count:
            legs = self.chain.run(self.tuned.move, self.leg, self.followed, stream)
            self.points = np.concatenate([self.points, *legs.points])
            self.shares = np.concatenate([self.shares, *legs.shares])
        block = DrawBlock(self.points[:count], {"accepted": self.shares[:count]})
        self.points, self.shares = self.points[count:], self.shares[count:]
        return block


class _PopulationSetup(MoveSetup):
    def __init__(self, sampler: MoveSampler, job: Job) -> None:
        super().__init__(sampler, job)
        dim = self.region.target.dim
        most = max(_MOST_STORED // dim, 1)
        needed = math.ceil(min(job.draws, most) / self.walkers)
        self.leg = max(needed, _LEG_PER_COORDINATE * (dim + 1))
        self.followed = min(self.walkers, math.ceil(most / self.leg))

    def new_chain(self, number: int, stream: Stream) -> TunedChain:
        plain = super().new_chain(number, stream)
        return _WalkersInTurn(
            plain.chain, plain.tuned, self.warmup, leg=self.leg, followed=self.followed,
            points=np.empty((0, self.region.target.dim)), shares=np.empty(0),
        )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class PopulationSampler(MoveSampler):
    """Every walker has the posterior as its stationary distribution."""

    why_not_in_block = "its walkers would need the other blocks to stand still"

    def prepare(self, job: Job) -> MoveKernel:
        return MoveKernel(_PopulationSetup(self, job))


@dataclass(frozen=True, kw_only=True)
class Ensemble(PopulationSampler):
    """Goodman and Weare's stretch move, on two halves as in Foreman-Mackey and others."""

    walkers: int | None = None
    stretch: Annotated[float, number_in(1)] = 2.0

    base_warmup, warmup_per_coordinate = 200, 60

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.walkers is not None and validate.integer("walkers", self.walkers, minimum=4) % 2:
            raise ValueError(f"walkers must be even, not {self.walkers}")

    def population(self, dim: int) -> int:
        if self.walkers is not None and self.walkers < 2 * dim:
            raise ValueError(
                f"walkers must be at least {2 * dim}, twice the number of coordinates, "
                f"not {self.walkers}"
            )
        return self.walkers or max(_LEAST_WALKERS, 2 * dim + 2)

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        return TunedMove(StretchMove(self.population(context.dim), context.dim, self.stretch))


@dataclass(frozen=True, kw_only=True)
class DifferentialEvolutionSampler(PopulationSampler):
    """Ter Braak and Vrugt's DE-MC(Zs): differences of past points, and the snooker move."""

    walkers: Count = 3
    snooker: Annotated[float, number_in(0, 1, "[]")] = 0.1
    scale: Scale = 1.0

    base_warmup, warmup_per_coordinate = 1500, 200

    def population(self, dim: int) -> int:
        return self.walkers

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        dim, walkers = context.dim, self.walkers
        size = max(_ARCHIVE + _ARCHIVE_PER_COORDINATE * dim, _ARCHIVE_PER_WALKER * walkers)
        archive = context.centre + context.deviations(size, rng)
        gamma = self.scale * OPTIMAL_SCALE / math.sqrt(2 * dim)
        return TunedMove(DifferentialEvolution(walkers, archive, context.sds, gamma, self.snooker))


@dataclass(frozen=True, kw_only=True)
class TWalkSampler(PopulationSampler):
    """Christen and Fox's t-walk; the settings are their n1, a_w and a_t."""

    moved: Annotated[float, number_in(1, ends="[)")] = 4
    walk: Scale = 1.5
    traverse: Annotated[float, number_in(1)] = 6.0

    warmup_per_coordinate = 300
    shares: ClassVar[tuple[float, ...]] = (0.4918, 0.4918, 0.0082, 0.0082)
    """Their chances of a walk, a traverse, a blow and a hop."""

    def population(self, dim: int) -> int:
        return 2

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        return TunedMove(TWalk(context.sds, self.moved, self.walk, self.traverse, self.shares))


@dataclass(frozen=True, kw_only=True)
class ParallelTempering(MoveSampler):
    """Geyer's Metropolis-coupled chains. Only the walker at temperature 1 gives draws."""

    temperatures: ArrayLike | None = None
    """How many to spread from 1 to `hottest`; or the temperatures, which then do not adapt."""
    hottest: Annotated[float, number_in(1)] = 200.0

    why_not_in_block = PopulationSampler.why_not_in_block
    base_warmup, warmup_per_coordinate = 2000, 200

    def __post_init__(self) -> None:
        super().__post_init__()
        self.ladder(1)

    def ladder(self, dim: int) -> Floats:
        if self.temperatures is None:
            rungs = math.ceil(math.log(self.hottest) * math.sqrt(dim) / _RUNG)
            return np.geomspace(1, self.hottest, 2 + rungs)
        if np.ndim(self.temperatures) == 0:
            count = validate.integer("temperatures", self.temperatures, minimum=2)
            return np.geomspace(1, self.hottest, count)
        given = validate.float_array("temperatures", self.temperatures, ndim=1)
        if len(given) < 2 or given[0] != 1 or (np.diff(given) <= 0).any():
            raise ValueError(f"temperatures must rise from 1, not {self.temperatures!r}")
        return given

    def population(self, dim: int) -> int:
        return len(self.ladder(dim))

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        powers = 1 / self.ladder(context.dim)
        scales = OPTIMAL_SCALE / np.sqrt(context.dim * powers)
        swaps = np.zeros((2, len(powers) - 1))
        fixed = self.temperatures is not None and np.ndim(self.temperatures) > 0
        rules = [
            RobbinsMonro(scales, _BEST_RATE + _ONE_COORDINATE_EXTRA / context.dim),
            TemperatureLadder(powers, swaps, fixed),
        ]
        reference = reference_for(context.target, context.centre, context.factor, 1 / powers[-1])
        return TunedMove(TemperingMove(context.factor, scales, powers, swaps, *reference), rules)
