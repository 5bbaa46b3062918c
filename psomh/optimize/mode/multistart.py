"""The search for further modes: a wide swarm, then climbs from the places that it found."""

import math
from itertools import islice

import numpy as np

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import Ledger
from psomh._typing import Floats
from psomh.numerics.quasi_newton import quasi_newton
from psomh.optimize.mode.peaks import Peak, polish
from psomh.optimize.objective import Objective
from psomh.optimize.swarm.variants import AtPso

_SCOUTS = AtPso(particles=32, topology="ring-1", inertia=0.7)
_SNAPSHOTS = (0, 4, 16)
"""The iterations whose personal bests are kept: later, a lower mode is abandoned for a higher."""
_MOST_MISSES = 10
_MOST_FAULTS = 2
_MOST_PEAKS = 9
_TOO_FAR = (ArithmeticError, ValueError)
"""What a sound Python density may raise far out in the tails, where no sampler would go."""


def scout(surface: Objective, first: Peak, start: Floats, stream: Stream) -> list[Peak]:
    """`first`, and each distinct peak found beyond it."""
    peaks, misses = [first], 0
    surface.recentre(first.point)
    for point in _candidates(surface, first, start, stream):
        try:
            peak = _new_peak(surface, point, peaks)
        except _TOO_FAR:
            peak = None
        if peak is None:
            misses += 1
        else:
            peaks.append(peak)
            misses = 0
        faults = sum(bool(known.fault) for known in peaks)
        if misses == _MOST_MISSES or faults == _MOST_FAULTS or len(peaks) == _MOST_PEAKS:
            break
    surface.value(first.point)  # an error that was not confined to the tails must not be lost
    return peaks


def _values(surface: Objective, points: Floats) -> Floats:
    try:
        return surface.values(points)
    except _TOO_FAR:
        if len(points) == 1:
            return np.array([-np.inf])
        return np.concatenate([_values(surface, point[None]) for point in points])


def _scatter(first: Peak, start: Floats, rng: np.random.Generator) -> Floats:
    """Half lie 3 to 30 standard deviations from the peak, half on the scale of the climb to it."""
    half, dim = _SCOUTS.particles // 2, len(start)
    reach = np.maximum(np.abs(first.point - start), 1.0)
    root = np.diag(reach) if first.fault else first.ascent.root
    # Opposite pairs leave no side unvisited.
    around, across = rng.uniform(-1, 1, (2, half // 2, dim))
    around = np.geomspace(3, 30, half // 2)[:, None] * around @ root.T
    across = np.geomspace(1.5, 15, half // 2)[:, None] * across * reach
    return np.concatenate(
        [first.point + around, start + across, first.point - around, start - across]
    )


def _candidates(surface: Objective, first: Peak, start: Floats, stream: Stream) -> Floats:
    """Points to climb from. Those beyond a valley take turns with the surprisingly high."""
    scattered = _scatter(first, start, stream.generator)
    swarm = _SCOUTS.swarm(scattered, Ledger(surface.dim), stream)
    snapshots = []
    for iteration in range(_SNAPSHOTS[-1] + 1):
        swarm.tell(-_values(surface, swarm.ask()))
        if iteration in _SNAPSHOTS:
            snapshots.append(swarm.personal_bests())
    points, costs = map(np.concatenate, zip(*snapshots, strict=True))
    costs, distinct = np.unique(costs, return_index=True)
    points, costs = points[distinct][costs < np.inf], costs[costs < np.inf]
    if not len(points):
        return points
    fractions = np.linspace(0, 1, 6)[1:-1, None, None]
    path = points + fractions * (first.point - points)
    profile = np.vstack(
        [
            -costs,
            _values(surface, path.reshape(-1, surface.dim)).reshape(len(path), -1),
            np.full(len(points), first.log_density - surface.target.offset),
        ]
    )
    beyond = ~(np.diff(profile, axis=0) > -1e-3).all(axis=0)
    turn = np.empty(len(points))
    turn[beyond] = _diverse_order(points[beyond], first)
    squares = np.array([first.distance(point) for point in points]) ** 2
    steepness = np.where(squares > 9, (profile[-1] + costs) / squares, np.inf)
    turn[~beyond] = 0.5 + _ranks(steepness[~beyond])
    return points[np.argsort(turn)]


def _diverse_order(points: Floats, first: Peak) -> Floats:
    """Ranks for points given best first: those far from every better point come early."""
    scaled = (
        points / (np.abs(points - first.point).mean(axis=0) + 1e-300) if len(points) else points
    )
    gaps = [
        np.linalg.norm(scaled[:index] - point, axis=1).min(initial=math.inf)
        for index, point in enumerate(scaled)
    ]
    return _ranks(np.negative(gaps))


def _ranks(keys: Floats) -> Floats:
    return np.argsort(np.argsort(keys)).astype(float)


def _new_peak(surface: Objective, point: Floats, peaks: list[Peak]) -> Peak | None:
    """Climb from `point`, and give up on coming close to a known peak."""
    proper = [peak for peak in peaks if not peak.fault]
    if proper:
        guess = proper[0].ascent.root @ proper[0].ascent.root.T
        path = quasi_newton(surface.value, surface.gradient, point, guess)
        for point, _ in islice(path, 30 + surface.dim):  # noqa: B020
            if any(peak.distance(point) < 0.5 for peak in proper):
                return None
    point, _ = surface.climb(point)
    if any(peak.distance(point) < 0.5 for peak in proper):
        return None
    peak = polish(surface, point)
    return None if any(known.distance(peak.point) < 0.5 for known in proper) else peak
