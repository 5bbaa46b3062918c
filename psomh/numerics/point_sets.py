"""Distances among points, which are (point, dimension)."""

import numpy as np

from psomh._typing import Floats, Ints


def spread_points(points: Floats, count: int) -> Ints:
    """At most `count` of some distinct points, each the furthest from those before it."""
    if len(points) <= count:
        return np.arange(len(points))
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, np.square(points - points[chosen[-1]]).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)


def distances(first: Floats, second: Floats) -> Floats:
    """Between each pair of points."""
    pairs = zip(first.T, second.T, strict=True)
    return np.sqrt(np.asarray(sum(np.square(a[:, None] - b) for a, b in pairs)))
