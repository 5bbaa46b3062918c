"""The wide density toward which parallel tempering flattens its target.

A small power of a heavy-tailed density has no finite integral, so a walker on it would leave for
ever. A geometric mean of two proper densities is always proper. The second is a multivariate t,
made so wide that it barely touches a walker that has no need of it.
"""

import math
from typing import NamedTuple

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats

_DF = 4
"""Tails that leave distant modes within reach, but have the variance that a random walk needs."""
_WIDTH = 3.0
"""In reaches of the hottest walker. On a normal, it adds a ninth to that walker's precision."""
_DISTANCES = 2.0 ** np.arange(31)
"""In sds. Mass that still grows a billion sds away is taken to grow for ever."""
_FALL = 5.0
"""Once the log mass is this far below its peak, a walker seldom goes on, so neither do probes."""


class Reference(NamedTuple):
    """The density (1 + |(x - centre) / widths|^2)^-decay, as `TemperingMove` takes it."""

    centre: Floats
    widths: Floats
    decay: float


def reference_for(target: Target, centre: Floats, factor: Floats, hottest: float) -> Reference:
    """The reference for a target whose covariance near `centre` is about factor @ factor.T."""
    dim = len(centre)
    reaches = _reaches(target, centre, np.vstack([factor.T, -factor.T]), hottest)
    root = factor * reaches.reshape(2, dim).max(axis=0)
    sds = np.linalg.norm(root, axis=1)
    # The reference has no correlations, so it must be as wide as their longest axis.
    longest = np.linalg.norm(root / sds[:, None], 2)
    return Reference(centre, _WIDTH * math.sqrt(_DF + dim) * longest * sds, (_DF + dim) / 2)


@np.errstate(all="ignore")
def _reaches(target: Target, centre: Floats, directions: Floats, temperature: float) -> Floats:
    """Where the tempered target has most mass per log distance, along each of `directions`.

    It is no less than on a normal, and the normal's also stands in where the mass has no peak.
    """
    peaks, reaches = np.full(len(directions), -np.inf), np.zeros(len(directions))
    going = np.arange(len(directions))
    for distance in _DISTANCES:
        values = target.log_density(centre + distance * directions[going])
        masses = values / temperature + math.log(distance)
        higher = np.isfinite(masses) & (masses > peaks[going])
        peaks[going[higher]], reaches[going[higher]] = masses[higher], distance
        if not len(going := going[np.isfinite(masses) & (masses > peaks[going] - _FALL)]):
            break
    reaches[reaches == _DISTANCES[-1]] = 0
    return np.maximum(reaches, math.sqrt(temperature))
