"""Where to climb from in the search for further modes: swarms, and sweeps along the axes."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import SearchRecord
from psomh._typing import Floats, Ints
from psomh.optimize.mode.mode_checks import ModeCandidate
from psomh.optimize.objective import ROUGH_GAIN, Objective
from psomh.optimize.swarm.variants import AtPso
from psomh.runtime.errors import TOO_FAR

_EXPLORERS = AtPso(topology="ring-1", inertia=0.7)  # a thin ring stays spread out
_OWN_MASS, _FARTHEST = 3, 30  # standard deviations; a mode explains all that is nearer
_CLIMB_MULTIPLES = 1.5, 15  # of the first climb's length, another guide to where modes may lie
_VALLEY_PROBES = 4  # points between a start and a mode; a few reveal a broad valley
# A normal's steepness is a half. Under a vague prior, exp() makes cliffs that take long to climb.
_CLIFF = 50
# A sweep first tries this many points. Only one that shows more peaks than a mode and one rival is
# made again, with points close enough to land on any peak as wide as the mode, up to a limit.
_COARSE, _FEW_PEAKS, _FINE_SDS, _FINEST = 64, 2, 2.0, 20_000
_SWEEP_PEAKS = 16  # the highest of each sweep; about as many as one round can climb from


def tolerant_values(objective: Objective, points: Floats) -> Floats:
    """As `objective.values`, with -inf where the density is not finite or raises an error."""
    try:
        values = objective.values(points) if len(points) else np.empty(0)
    except TOO_FAR:
        if len(points) == 1:
            return np.array([-np.inf])
        return np.concatenate([tolerant_values(objective, point[None]) for point in points])
    return np.where(np.isfinite(values), values, -np.inf)


def near_points(
    peak: Floats, root: Floats | None, start: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Half around `peak`, and half around the search's `start`, at a range of distances.

    `root` is that of the covariance at the peak, if it has one.
    """
    pairs, reach = count // 4, np.maximum(np.abs(peak - start), 1.0)
    # Opposite pairs leave no side unvisited.
    around, across = rng.uniform(-1, 1, (2, pairs, len(start)))
    around = np.geomspace(_OWN_MASS, _FARTHEST, pairs)[:, None] * around
    around = around * reach if root is None else around @ root.T
    across = np.geomspace(*_CLIMB_MULTIPLES, pairs)[:, None] * across * reach
    return np.concatenate([peak + around, start + across, peak - around, start - across])


def swarm_bests(
    objective: Objective, points: Floats, snapshots: Sequence[int], stream: Stream
) -> tuple[Floats, Floats]:
    """The personal bests at some iterations of a swarm from `points`, highest first, and heights.

    The swarm's first speeds are the same in every coordinate, so it flies in scaled ones.
    """
    centre = np.median(points, axis=0)
    scale = np.abs(points - centre).mean(axis=0) + 1e-300
    swarm = _EXPLORERS.swarm((points - centre) / scale, SearchRecord(objective.dim), stream)
    kept = []
    for iteration in range(snapshots[-1] + 1):
        swarm.tell(-tolerant_values(objective, centre + scale * swarm.ask()))
        if iteration in snapshots:
            kept.append(swarm.personal_bests())
    bests, costs = map(np.concatenate, zip(*kept, strict=True))
    costs, distinct = np.unique(costs, return_index=True)
    return centre + scale * bests[distinct][costs < np.inf], -costs[costs < np.inf]


def nearest_modes(modes: Sequence[ModeCandidate], points: Floats) -> tuple[Ints, Floats]:
    """For each point, the index of the mode that is fewest standard deviations away, and those."""
    distances = np.array([[mode.distance(point) for point in points] for mode in modes])
    return distances.argmin(axis=0), distances.min(axis=0)


def across_valleys(
    objective: Objective, points: Floats, heights: Floats, ends: Floats
) -> NDArray[np.bool_]:
    """Whether the density dips on the straight way from each point up to its row of `ends`."""
    fractions = np.linspace(0, 1, _VALLEY_PROBES + 2)[1:-1, None, None]
    probes = (points + fractions * (ends - points)).reshape(-1, objective.dim)
    profile = np.vstack([heights, tolerant_values(objective, probes).reshape(_VALLEY_PROBES, -1)])
    return np.asarray(~(np.diff(profile, axis=0) > -ROUGH_GAIN).all(axis=0))


def by_promise(
    objective: Objective, modes: Sequence[ModeCandidate], points: Floats, heights: Floats
) -> Floats:
    """Points given highest first, in the order in which to climb from them.

    Two kinds alternate: those that a valley separates from the nearest of `modes`, the most
    isolated first; and the rest, by how slowly the density falls from that mode to them. Those at
    the foot of a cliff are left out.
    """
    if not len(points):
        return points
    nearest, distances = nearest_modes(modes, points)
    ends = np.array([mode.point for mode in modes])[nearest]
    tops = np.array([mode.log_density for mode in modes])[nearest] - objective.target.offset
    beyond = across_valleys(objective, points, heights, ends) | (heights > tops + ROUGH_GAIN)
    steepness = np.where(distances > _OWN_MASS, (tops - heights) / distances**2, np.inf)
    turn = np.empty(len(points))  # an argsort of an argsort gives ranks
    turn[beyond] = (-_isolation(points[beyond], modes[0].point)).argsort().argsort()
    turn[~beyond] = 0.5 + steepness[~beyond].argsort().argsort()
    kept = beyond | (steepness < _CLIFF) | bool(modes[0].fault)  # then distances mean little
    return points[kept][np.argsort(turn[kept])]


def _isolation(points: Floats, centre: Floats) -> Floats:
    """For points given best first, each one's scaled distance from the nearest better point."""
    if len(points):
        points = points / (np.abs(points - centre).mean(axis=0) + 1e-300)
    gaps = (np.linalg.norm(points[:index] - point, axis=1) for index, point in enumerate(points))
    return np.array([gap.min(initial=np.inf) for gap in gaps])


def axis_peaks(
    objective: Objective, modes: Sequence[ModeCandidate], spread: Floats, rng: np.random.Generator
) -> Floats:
    """The peaks on the lines through `modes` along each axis, highest first.

    A line's points are distributed as that column of `spread` is. This finds a peak that is too
    narrow for a swarm to land on, such as that of a frequency.
    """
    levels = np.linspace(0, 1, _COARSE)
    peaks, heights = [], []
    for mode, (axis, knots) in product(modes, enumerate(np.quantile(spread, levels, axis=0).T)):
        sd = mode.ascent.precision[axis, axis] ** -0.5
        fine = np.median(np.diff(knots)) * _COARSE / (_FINE_SDS * sd)
        for count in sorted({_COARSE, int(np.clip(fine, _COARSE, _FINEST))}):
            line = np.tile(mode.point, (count, 1))
            line[:, axis] = np.interp((np.arange(count) + rng.random()) / count, levels, knots)
            values = np.pad(tolerant_values(objective, line), 1, constant_values=-np.inf)
            tops = np.flatnonzero(values[1:-1] > np.maximum(values[:-2], values[2:]) + ROUGH_GAIN)
            if len(tops) <= _FEW_PEAKS:
                break
        tops = tops[np.argsort(-values[tops + 1])[:_SWEEP_PEAKS]]
        peaks.append(line[tops])
        heights.append(values[tops + 1])
    return np.concatenate(peaks)[np.argsort(-np.concatenate(heights))]
