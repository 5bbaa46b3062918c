"""The search for further modes: a wide swarm, then climbs from the places that it found."""

from contextlib import suppress
from itertools import islice

import numpy as np

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import SearchRecord
from psomh._typing import Floats
from psomh.numerics.quasi_newton import quasi_newton
from psomh.optimize.mode.mode_checks import ModeCandidate, polish
from psomh.optimize.objective import ROUGH_GAIN, Objective
from psomh.optimize.swarm.variants import AtPso

_EXPLORERS = AtPso(particles=32, topology="ring-1", inertia=0.7)  # a thin ring stays spread out
_SNAPSHOTS = (0, 4, 16)  # iterations whose personal bests are kept; later, low modes are abandoned
# Each climb costs about as much as the first, so the search ends once they stop paying.
_MOST_MISSES, _MOST_FAULTS, _MOST_MODES = 10, 2, 9
_OWN_MASS, _FARTHEST = 3, 30  # standard deviations; the first mode explains all that is nearer
_CLIMB_MULTIPLES = 1.5, 15  # of the first climb's length, another guide to where modes may lie
_VALLEY_PROBES = 4  # points between a start and the first mode; a few reveal a broad valley
_SAME_MODE = 0.5  # standard deviations; a climb that comes this near a known mode will end there
_RETURN_STEPS = 30  # plus one for each coordinate; a climb that takes longer may lead elsewhere
_TOO_FAR = (ArithmeticError, ValueError)  # a sound Python density may raise these far in the tails


def further_modes(
    objective: Objective, first: ModeCandidate, start: Floats, stream: Stream
) -> list[ModeCandidate]:
    """`first`, and the end of each climb that went somewhere new."""
    found, misses = [first], 0
    objective.recentre(first.point)
    for point in _starting_points(objective, first, start, stream):
        misses += 1
        with suppress(*_TOO_FAR):
            if new := _climb_elsewhere(objective, point, [c for c in found if not c.fault]):
                found, misses = [*found, new], 0
        faults = sum(bool(known.fault) for known in found)
        if misses == _MOST_MISSES or faults == _MOST_FAULTS or len(found) == _MOST_MODES:
            break
    objective.value(first.point)  # an error that was not confined to the tails must not be lost
    return found


def _values(objective: Objective, points: Floats) -> Floats:
    """As `objective.values`, with -inf where the density raises an error."""
    try:
        return objective.values(points)
    except _TOO_FAR:
        if len(points) == 1:
            return np.array([-np.inf])
        return np.concatenate([_values(objective, point[None]) for point in points])


def _scatter(first: ModeCandidate, start: Floats, rng: np.random.Generator) -> Floats:
    """The swarm's first points: half around the first mode, and half around the start."""
    half, dim = _EXPLORERS.particles // 2, len(start)
    reach = np.maximum(np.abs(first.point - start), 1.0)
    root = np.diag(reach) if first.fault else first.ascent.root
    # Opposite pairs leave no side unvisited.
    around, across = rng.uniform(-1, 1, (2, half // 2, dim))
    around = np.geomspace(_OWN_MASS, _FARTHEST, half // 2)[:, None] * around @ root.T
    across = np.geomspace(*_CLIMB_MULTIPLES, half // 2)[:, None] * across * reach
    return np.concatenate(
        [first.point + around, start + across, first.point - around, start - across]
    )


def _starting_points(
    objective: Objective, first: ModeCandidate, start: Floats, stream: Stream
) -> Floats:
    """Points to climb from, in order of promise.

    Two kinds alternate: those that a valley separates from the first mode, the most isolated
    first; and the rest, by how slowly the density falls from the mode to them.
    """
    scattered = _scatter(first, start, stream.generator)
    swarm = _EXPLORERS.swarm(scattered, SearchRecord(objective.dim), stream)
    snapshots = []
    for iteration in range(_SNAPSHOTS[-1] + 1):
        swarm.tell(-_values(objective, swarm.ask()))
        if iteration in _SNAPSHOTS:
            snapshots.append(swarm.personal_bests())
    points, costs = map(np.concatenate, zip(*snapshots, strict=True))
    costs, distinct = np.unique(costs, return_index=True)
    points, costs = points[distinct][costs < np.inf], costs[costs < np.inf]
    if not len(points):
        return points
    fractions = np.linspace(0, 1, _VALLEY_PROBES + 2)[1:-1, None, None]
    probes = (points + fractions * (first.point - points)).reshape(-1, objective.dim)
    top = np.full(len(points), first.log_density - objective.target.offset)
    profile = np.vstack([-costs, _values(objective, probes).reshape(_VALLEY_PROBES, -1), top])
    beyond = ~(np.diff(profile, axis=0) > -ROUGH_GAIN).all(axis=0)
    squares = np.array([first.distance(point) for point in points]) ** 2
    steepness = np.where(squares > _OWN_MASS**2, (top + costs) / squares, np.inf)
    turn = np.empty(len(points))  # an argsort of an argsort gives ranks
    turn[beyond] = (-_isolation(points[beyond], first.point)).argsort().argsort()
    turn[~beyond] = 0.5 + steepness[~beyond].argsort().argsort()
    return points[np.argsort(turn)]


def _isolation(points: Floats, centre: Floats) -> Floats:
    """For points given best first, each one's scaled distance from the nearest better point."""
    if len(points):
        points = points / (np.abs(points - centre).mean(axis=0) + 1e-300)
    gaps = (np.linalg.norm(points[:index] - point, axis=1) for index, point in enumerate(points))
    return np.array([gap.min(initial=np.inf) for gap in gaps])


def _climb_elsewhere(
    objective: Objective, point: Floats, known: list[ModeCandidate]
) -> ModeCandidate | None:
    """Climb from `point`, and give up on coming close to a known mode."""

    def is_known(point: Floats) -> bool:
        return any(mode.distance(point) < _SAME_MODE for mode in known)

    if known:  # most climbs return to it, and quickly if they start with its curvature
        root = known[0].ascent.root
        path = quasi_newton(objective.value, objective.gradient, point, root @ root.T)
        for point, _ in islice(path, _RETURN_STEPS + objective.dim):  # noqa: B020
            if is_known(point):
                return None
    point, _ = objective.climb(point)
    if is_known(point):
        return None
    found = polish(objective, point)
    return None if is_known(found.point) else found
