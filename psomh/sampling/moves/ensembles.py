"""Samplers whose chain is a population of walkers."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from psomh._core.moves.ensemble_moves import DifferentialEvolution, StretchMove, Tempering, TWalk
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.sampling.adaptation.proposal_tuning import RobbinsMonro, Rule, Update
from psomh.sampling.initial_points import find_start
from psomh.sampling.moves.move_context import MoveContext
from psomh.sampling.moves.move_kernel import MoveKernel, MoveSampler, State
from psomh.sampling.moves.random_walk import OPTIMAL_SCALE
from psomh.sampling.sampler import Job

_MOST_STORED = 1 << 22
"""Numbers that one chain may hold before they are handed out."""


class RelayKernel(MoveKernel):
    """Hands out a long leg of one walker's path, then the same leg of the next walker's.

    So every walker gives draws. Interleaving them instead would move the autocorrelation to lags
    where no diagnostic looks for it; a leg lasts several autocorrelation times for that reason.
    """

    def plan_legs(self, draws: int) -> None:
        dim = self.guess.target.dim
        steps = max(_MOST_STORED // dim, 1)
        self.leg = max(math.ceil(min(draws, steps) / self.walkers), 50 * dim + 50)
        self.followed = min(self.walkers, math.ceil(steps / self.leg))

    def advance(self, state: State, count: int, stream: Stream, proposals: Any) -> DrawBlock:
        while len(state.waiting[0]) < count:
            legs = state.chain.run(state.update.move, self.leg, self.followed, stream)
            state.waiting = [
                np.concatenate([old, *new]) for old, new in zip(state.waiting, legs, strict=True)
            ]
        points, shares = (array[:count] for array in state.waiting)
        state.waiting = [array[count:] for array in state.waiting]
        return DrawBlock(points, {"accepted": shares})


@dataclass(frozen=True, kw_only=True)
class PopulationSampler(MoveSampler):
    """Every walker has the posterior as its stationary distribution."""

    alone: ClassVar[str | None] = "its walkers would need the other blocks to stand still"

    def prepare(self, job: Job) -> MoveKernel:
        kernel = self.kernel(RelayKernel, job, find_start(job, self.init), self.update)
        kernel.plan_legs(job.draws)
        return kernel


@dataclass(frozen=True, kw_only=True)
class Ensemble(PopulationSampler):
    """Goodman and Weare's stretch move, on two halves as in Foreman-Mackey and others."""

    walkers: int | None = None
    stretch: float = 2.0

    def __post_init__(self) -> None:
        validate.number("stretch", self.stretch, low=1)
        if self.walkers is not None and validate.integer("walkers", self.walkers, minimum=4) % 2:
            raise ValueError(f"walkers must be even, not {self.walkers}")

    def population(self, dim: int) -> int:
        if self.walkers is not None and self.walkers < 2 * dim:
            raise ValueError(
                f"walkers must be at least {2 * dim}, twice the number of coordinates, "
                f"not {self.walkers}"
            )
        return self.walkers or max(32, 2 * dim + 2)

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        return Update(StretchMove(self.population(site.dim), site.dim, self.stretch))

    def default_warmup(self, dim: int) -> int:
        return 200 + 60 * dim


@dataclass(frozen=True, kw_only=True)
class DifferentialEvolutionSampler(PopulationSampler):
    """Ter Braak and Vrugt's DE-MC(Zs): differences of past points, and the snooker move."""

    walkers: int = 3
    snooker: float = 0.1
    scale: float = 1.0

    def __post_init__(self) -> None:
        validate.integer("walkers", self.walkers)
        validate.number("snooker", self.snooker, 0, 1, "[]")
        validate.number("scale", self.scale, low=0)

    def population(self, dim: int) -> int:
        return self.walkers

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        archive = site.centre + site.deviations(max(20 * site.dim + 200, 20 * self.walkers), rng)
        gamma = self.scale * OPTIMAL_SCALE / math.sqrt(2 * site.dim)
        return Update(DifferentialEvolution(self.walkers, archive, site.sds, gamma, self.snooker))

    def default_warmup(self, dim: int) -> int:
        return 1500 + 200 * dim


@dataclass(frozen=True, kw_only=True)
class Traverse(PopulationSampler):
    """Christen and Fox's t-walk; the settings are their n1, a_w and a_t."""

    moved: float = 4
    walk: float = 1.5
    traverse: float = 6.0

    def __post_init__(self) -> None:
        validate.number("moved", self.moved, low=1, ends="[)")
        validate.number("walk", self.walk, low=0)
        validate.number("traverse", self.traverse, low=1)

    def population(self, dim: int) -> int:
        return 2

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        return Update(TWalk(site.sds, self.moved, self.walk, self.traverse))

    def default_warmup(self, dim: int) -> int:
        return 1000 + 300 * dim


@dataclass
class Ladder(Rule):
    """Reports on the swaps. Unless `fixed`, moves the inner rungs until all swap equally often."""

    powers: Floats
    swaps: Floats
    fixed: bool
    batches: int = 0

    def rates(self) -> Floats:
        return self.swaps[0] / np.maximum(self.swaps[1], 1)

    def learn(self, points: Floats, shares: Floats) -> None:
        self.batches += 1
        if not self.fixed:
            gaps = -np.diff(np.log(self.powers))
            wanted = gaps * np.exp(self.rates() / math.sqrt(self.batches))
            self.powers[1:] = np.exp(-np.cumsum(wanted) * gaps.sum() / wanted.sum())
        self.swaps[:] = 0

    def summary(self) -> Values:
        return {"temperatures": 1 / self.powers, "swap_rate": self.rates()}

    def problems(self) -> list[Problem]:
        k = int(np.argmin(self.rates()))
        if self.rates()[k] >= 0.01 or self.swaps[1, k] < 500:
            return []
        message = (
            f"Under 1% of swaps were accepted between temperatures {1 / self.powers[k]:.3g} and "
            f"{1 / self.powers[k + 1]:.3g}, so hotter walkers cannot bring in other modes. "
            "Use more temperatures."
        )
        return [Problem("swaps", message)]


@dataclass(frozen=True, kw_only=True)
class Coupled(MoveSampler):
    """Geyer's Metropolis-coupled chains. Only the walker at temperature 1 gives draws."""

    temperatures: Any = None
    """How many to spread from 1 to `hottest`; or the temperatures, which then do not adapt."""
    hottest: float = 200.0

    alone: ClassVar[str | None] = PopulationSampler.alone

    def __post_init__(self) -> None:
        validate.number("hottest", self.hottest, low=1)
        self.ladder(1)

    def ladder(self, dim: int) -> Floats:
        if self.temperatures is None:
            # On a normal target, log temperatures 1.7 / sqrt(dim) apart swap 40% of the time.
            rungs = math.ceil(math.log(self.hottest) * math.sqrt(dim) / 1.7)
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

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        powers = 1 / self.ladder(site.dim)
        scales, swaps = OPTIMAL_SCALE / np.sqrt(site.dim * powers), np.zeros((2, len(powers) - 1))
        rules = [
            RobbinsMonro(scales, 0.234 + 0.2 / site.dim),
            Ladder(powers, swaps, fixed=np.ndim(self.temperatures) > 0),
        ]
        return Update(Tempering(site.factor, scales, powers, swaps), rules)

    def default_warmup(self, dim: int) -> int:
        return 2000 + 200 * dim
