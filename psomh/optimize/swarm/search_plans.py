"""What `minimize` does for each method."""

import math
from dataclasses import dataclass

from psomh._core.swarm.cma_es import CmaEs
from psomh._core.swarm.search_population import Ledger
from psomh.optimize.swarm.axis_search import SWEEP_COST, sweep
from psomh.optimize.swarm.bounded_bfgs import MOST_DENSE, descend
from psomh.optimize.swarm.search import Arena, Plan
from psomh.optimize.swarm.variants import AtBbpsoXpMc, Variant

_SAMPLE = 10
"""A descent starts from the best of this many points."""
_SWARM = AtBbpsoXpMc(particles=20, df=1)
_MOST_GROWTH = 64

# Budgets, in evaluations for each coordinate.
_FIRST_DESCENT = 400
_LATER_DESCENT = 50
_SWARM_RUN = 150
_LAST_POLISH = 30


def single_swarm(arena: Arena, variant: Variant, ledger: Ledger, polish: bool) -> Plan:
    """One named swarm, until its own `ledger` stops it."""
    space = arena.space
    start = space.first_points(variant.particles, arena.stream.generator)
    yield variant.swarm(start, ledger, arena.stream, space.lower, space.upper)
    if polish:
        yield from descend(arena, ledger.point, ledger.cost, arena.left)
    return "polish" if polish else ledger.stop


@dataclass(frozen=True)
class AutoSearch:
    """Methods with different strengths take turns, the cheapest first.

    A descent settles smooth unimodal problems and a sweep separable ones. Then ever larger
    evolution strategies follow the broad trend of a rugged function, while a swarm and fresh
    descents try their luck where there is no trend.
    """

    def plan(self, arena: Arena) -> Plan:
        yield arena.space.first_points(_SAMPLE, arena.stream.generator)
        ledger, dim = arena.ledger, arena.space.dim
        yield from descend(arena, ledger.point, ledger.cost, _FIRST_DESCENT * dim)
        growth = 2
        while True:
            yield from _polished(arena, _sweeps(arena))
            yield from _polished(arena, _evolve(arena, growth))
            yield from _fly(arena)
            for _ in range(growth):
                yield from _descend_afresh(arena)
            growth = min(2 * growth, _MOST_GROWTH)


def _polished(arena: Arena, stage: Plan) -> Plan:
    ledger, before = arena.ledger, arena.ledger.cost
    yield from stage
    if ledger.cost < before:
        yield from descend(arena, ledger.point, ledger.cost, _LATER_DESCENT * arena.space.dim)


def _room(arena: Arena) -> int:
    """The evaluations that a population may use, which leaves some for a last polish."""
    reserve = min(arena.ledger.max_evals // 20, _LAST_POLISH * arena.space.dim)
    return arena.left - reserve if arena.left > 2 * reserve else arena.left


def _sweeps(arena: Arena) -> Plan:
    """Sweep for as long as it pays."""
    ledger, first = arena.ledger, arena.ledger.cost
    for _ in range(4):
        if arena.left < SWEEP_COST * arena.space.dim:
            return
        before = ledger.cost
        yield from sweep(arena)
        if not before - ledger.cost > 1e-3 * (first - ledger.cost):
            return


def _evolve(arena: Arena, growth: int) -> Plan:
    space, dim = arena.space, arena.space.dim
    if dim > MOST_DENSE:
        return
    size = growth * (4 + int(3 * math.log(dim)))
    own = Ledger(dim, max_evals=_room(arena), patience=100 + int(100 * dim**1.5 / size))
    mean, scale = space.draw(1, arena.stream.generator)[0], space.width / 4
    yield CmaEs(size, mean, scale, space.lower, space.upper, arena.ledger.cost, own, arena.stream)


def _fly(arena: Arena) -> Plan:
    space = arena.space
    own = Ledger(space.dim, max_evals=min(_room(arena), _SWARM_RUN * space.dim), patience=30)
    start = space.draw(_SWARM.particles, arena.stream.generator)
    yield _SWARM.swarm(start, own, arena.stream, space.lower, space.upper)
    yield from descend(arena, own.point, own.cost, _LATER_DESCENT * space.dim)


def _descend_afresh(arena: Arena) -> Plan:
    points = arena.space.draw(_SAMPLE, arena.stream.generator)
    costs = yield points
    best = costs.argmin()
    yield from descend(arena, points[best], costs[best], _LATER_DESCENT * arena.space.dim)
