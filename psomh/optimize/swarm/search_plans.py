"""What `minimize` does for each method, as generators that ask for the points to be scored."""

import math
from collections.abc import Generator
from dataclasses import dataclass

from psomh._core.stream import Stream
from psomh._core.swarm.cma_es import CmaEs
from psomh._core.swarm.search_population import SearchPopulation, SearchRecord
from psomh._typing import Floats
from psomh.optimize.search_space import SearchSpace
from psomh.optimize.swarm.axis_search import SWEEP_COST, sweep_axes
from psomh.optimize.swarm.bounded_bfgs import MOST_DENSE, bounded_bfgs
from psomh.optimize.swarm.variants import AtBbpsoXpMc, SwarmVariant

Plan = Generator[Floats | SearchPopulation, Floats, str | None]
"""Yields points, and is sent their costs; or a population, and is resumed once that has finished.

It may return the reason that it ended. Once a stopping rule is met, it is not resumed.
"""

# The settings of "auto". docs/optimisation-benchmarks.md says on which problems they were chosen.
_SAMPLE = 10  # a descent starts from the best of this many points
_SWARM, _SWARM_STALL = AtBbpsoXpMc(particles=20, df=1), 30  # a Cauchy kernel makes long jumps
_MOST_GROWTH = 64  # of CMA-ES's population, beyond which it gets too few generations
_MOST_SWEEPS, _LEAST_SWEEP_GAIN = 4, 1e-3  # as a share of what all the sweeps have gained
# Budgets, in evaluations for each coordinate, so that no stage starves the others.
_FIRST_DESCENT, _LATER_DESCENT, _SWARM_RUN = 400, 50, 150
_LAST_POLISH, _LAST_POLISH_SHARE = 30, 20  # or one evaluation in so many, if that is less


@dataclass(frozen=True)
class AutoSearch:
    """The method "auto", which has no settings. See `Planner.portfolio`."""


class Planner:
    """Makes the plans of one search, whose best point and budget are in `record`."""

    def __init__(self, space: SearchSpace, record: SearchRecord, stream: Stream) -> None:
        self.space, self.record, self.stream = space, record, stream
        self.dim, self.rng = space.dim, stream.generator

    @property
    def left(self) -> int:
        """The evaluations that remain."""
        return self.record.max_evals - self.record.evaluations

    def swarm(self, variant: SwarmVariant, own: SearchRecord, polish: bool) -> Plan:
        """One named swarm, until its `own` record stops it."""
        start = self.space.draw(variant.particles, self.rng, with_x0=True)
        yield variant.swarm(start, own, self.stream, self.space.lower, self.space.upper)
        if polish:
            yield from bounded_bfgs(self.space, self.record, own.point, own.cost, self.left)
        return "polish" if polish else own.stop

    def portfolio(self) -> Plan:
        """Methods with different strengths take turns, the cheapest first.

        A descent settles smooth unimodal problems, and a sweep of the axes separable ones. Then
        CMA-ES with ever larger populations follows the broad trend of a rugged function, while a
        swarm and fresh descents try their luck where there is no trend.
        """
        space, record, growth = self.space, self.record, 2
        yield space.draw(_SAMPLE, self.rng, with_x0=True)
        yield from self._descend(record.point, record.cost, _FIRST_DESCENT)
        while True:
            for stage in (self._sweeps(), self._cma_es(growth)):
                before = record.cost
                yield from stage
                if record.cost < before:
                    yield from self._descend(record.point, record.cost)
            budget = min(self._population_budget(), _SWARM_RUN * self.dim)
            own = SearchRecord(self.dim, max_evals=budget, stall=_SWARM_STALL)
            start = space.draw(_SWARM.particles, self.rng)
            yield _SWARM.swarm(start, own, self.stream, space.lower, space.upper)
            yield from self._descend(own.point, own.cost)
            for _ in range(growth):
                points = space.draw(_SAMPLE, self.rng)
                costs = yield points
                yield from self._descend(points[costs.argmin()], costs.min())
            growth = min(2 * growth, _MOST_GROWTH)

    def _descend(self, point: Floats, cost: float, budget: int = _LATER_DESCENT) -> Plan:
        return bounded_bfgs(self.space, self.record, point, cost, budget * self.dim)

    def _population_budget(self) -> int:
        """The evaluations that remain, less some for a last polish."""
        reserve = min(self.record.max_evals // _LAST_POLISH_SHARE, _LAST_POLISH * self.dim)
        return self.left - reserve if self.left > 2 * reserve else self.left

    def _sweeps(self) -> Generator[Floats, Floats, None]:
        """Sweep for as long as it pays."""
        record, first = self.record, self.record.cost
        for _ in range(_MOST_SWEEPS):
            if self.left < SWEEP_COST * self.dim:
                return
            before = record.cost
            yield from sweep_axes(self.space, record, self.rng)
            if not before - record.cost > _LEAST_SWEEP_GAIN * (first - record.cost):
                return

    def _cma_es(self, growth: int) -> Generator[CmaEs, Floats, None]:
        """From a random point, with `growth` times the method's standard population."""
        space, dim = self.space, self.dim
        if dim > MOST_DENSE:
            return
        size = growth * (4 + int(3 * math.log(dim)))
        stall = 100 + int(100 * dim**1.5 / size)  # learning a covariance takes longer as dim grows
        own = SearchRecord(dim, max_evals=self._population_budget(), stall=stall)
        mean, scale = space.draw(1, self.rng)[0], space.width / 4
        yield CmaEs(size, mean, scale, space.lower, space.upper, self.record.cost, own, self.stream)
