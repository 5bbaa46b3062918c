"""The waves of a Gaussian process's basis: a quadrature rule for its spectral density.

In the Hilbert-space basis of Solin and Särkkä (2020) the frequencies are evenly spaced, which fails
once the length scale nears the width of the box. Here they close up toward zero, so one basis
serves all length scales above its shortest wave.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from psomh._typing import Floats

_PERIOD = 1.35
"""Of the evenly spaced waves, in the data's extents. The rest of it keeps the ends apart."""
_SPACING, _REFINEMENT = 2 * math.pi / _PERIOD, 50.0
"""The lowest frequencies are this many times closer, which serves lengths of ten extents."""
_GROWTHS = (0.35, 0.5, 0.5)
"""By dimension: of the spacing's log, from one frequency to the next. The variogram is then right
to about 0.2%, 0.6% and 5%."""
_SPHERES = (2, 2 * math.pi, 4 * math.pi)
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def graded_frequencies(dimensions: int, wanted: int) -> tuple[Floats, Floats]:
    """Frequencies for data of extent 1, and the volume that each stands for with its opposite.

    They are (frequency, dimension). About `wanted` are evenly spaced, and a few more are lower.
    """
    frequencies, volumes = [], []
    for radius, width in _shells(_GROWTHS[dimensions - 1]):
        directions = _directions(dimensions, radius)
        if width > _SPACING / 2 and (wanted := wanted - len(directions)) < 0:
            break
        volume = _SPHERES[dimensions - 1] * radius ** (dimensions - 1) * width
        frequencies.append(radius * directions)
        volumes.append(np.full(len(directions), volume / len(directions)))
    return np.concatenate(frequencies), np.concatenate(volumes)


def _shells(growth: float) -> Iterator[tuple[float, float]]:
    """The midpoint rule under a smooth map, whose error falls exponentially."""
    for j in count():
        stretched = math.sinh(u := growth * (j + 0.5)) / _REFINEMENT
        slope = math.cosh(u) / _REFINEMENT / math.hypot(1, stretched)
        yield _SPACING * math.asinh(stretched) / growth, _SPACING * slope


def _directions(dimensions: int, radius: float) -> Floats:
    """Over half a sphere, enough to average a wave of this frequency across the data."""
    if dimensions == 1:
        return np.ones((1, 1))
    around = math.ceil(0.5 * radius + radius ** (1 / 3) + 2)
    if dimensions == 2:
        angles = np.pi * np.arange(around) / around
        return np.column_stack([np.cos(angles), np.sin(angles)])
    turns = np.arange(around * (around + 1) // 2)
    heights = (turns + 0.5) / len(turns)
    across = np.sqrt(1 - heights**2)
    return np.column_stack(
        [across * np.cos(_GOLDEN_ANGLE * turns), across * np.sin(_GOLDEN_ANGLE * turns), heights]
    )
