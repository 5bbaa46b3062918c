"""A global search along each axis in turn, which solves separable problems outright."""

from collections.abc import Generator

import numpy as np

from psomh._core.swarm.search_population import SearchRecord
from psomh._typing import Floats
from psomh.optimize.search_space import SearchSpace

# A coarse grid may rank the dips wrongly, so several are refined at first, and fewer each round.
_GRID, _REFINEMENTS = 40, (6, 4, 3, 2, 1)
SWEEP_COST = _GRID + 2 * sum(_REFINEMENTS)  # the most evaluations for each coordinate


def sweep_axes(
    space: SearchSpace, record: SearchRecord, rng: np.random.Generator
) -> Generator[Floats, Floats, None]:
    """Improve the best point, one coordinate at a time. Yields points, and is sent their costs."""
    for axis in rng.permutation(space.dim):
        point = record.point
        reach = max(space.width[axis], abs(point[axis] - (space.low + space.width / 2)[axis]))
        low = max(space.lower[axis], point[axis] - 2 * reach)
        high = min(space.upper[axis], point[axis] + 2 * reach)
        if low == high:
            continue
        places, costs = point[axis : axis + 1], np.array([record.cost])
        new = low + (high - low) * ((np.arange(_GRID) + rng.random()) / _GRID)
        for dips in (*_REFINEMENTS, 0):
            trials = np.tile(point, (len(new), 1))
            trials[:, axis] = new = np.fmin(np.fmax(new, low), high)
            costs = np.concatenate([costs, (yield trials)])
            places, distinct = np.unique(np.concatenate([places, new]), return_index=True)
            costs = costs[distinct]
            if not len(new := _into_dips(places, costs, dips)):
                break


def _into_dips(places: Floats, costs: Floats, count: int) -> Floats:
    """For each of the lowest local minima, its parabola's vertex and its wider gap's middle."""
    inner = costs[1:-1]
    dips = 1 + np.flatnonzero((inner < costs[:-2]) & (inner <= costs[2:]))
    dips = dips[np.argsort(costs[dips])[:count]]
    left, right = places[dips - 1] - places[dips], places[dips + 1] - places[dips]
    fall, rise = (costs[dips - 1] - costs[dips]) / left, (costs[dips + 1] - costs[dips]) / right
    vertex = np.nan_to_num(0.5 * (rise * left - fall * right) / (rise - fall))
    middle = 0.5 * np.where(right > -left, right, left)
    return np.concatenate([places[dips] + vertex, places[dips] + middle])
