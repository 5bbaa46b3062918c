"""How many moves the particles need."""

import math

import numpy as np

from psomh._typing import Floats

_FORGOTTEN = 0.1
"""A correlation with the start that is too small to matter."""
_STALLED = 1.1
"""Doubling the moves of a slow walk doubles its squared distance. Below this, it is confined."""
_FIRST_STALL = 16


class Memory:
    """What the particles still remember of where a run of moves began.

    `features` have a row for each quantity, and a column for each particle.
    """

    def __init__(self, features: Floats) -> None:
        width, count = features.shape
        self._start = features
        self._variance = features.var(axis=1)
        self._limit = _FORGOTTEN + math.sqrt(2 * math.log(width) / count)
        self._travels: list[Floats] = []
        self.left = 1.0
        """The highest correlation that more moves would lower."""

    def faded(self, features: Floats) -> bool:
        """Note one more move, and say whether further ones would be of little use."""
        steps = features - self._start
        spread = self._variance + features.var(axis=1)
        distance = np.vecdot(steps, steps) / steps.shape[1]
        # One minus the correlation. A feature that is constant has nothing to remember.
        travel = np.divide(distance, spread, out=np.ones_like(spread), where=spread > 0)
        self._travels.append(travel)
        if len(self._travels) >= _FIRST_STALL:
            travel = travel[travel >= _STALLED * self._travels[len(self._travels) // 2 - 1]]
        self.left = 1 - float(travel.min(initial=1.0)) if distance.any() else 1.0
        return self.left < self._limit


def drift(before: Floats, after: Floats) -> float:
    """How far moves changed the mean of a quantity, in standard errors. At equilibrium, little."""
    steps = after - before
    return abs(steps.sum()) / math.sqrt(steps @ steps) if steps.any() else 0.0
