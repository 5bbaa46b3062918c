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

    def faded(self, features: Floats) -> bool:
        """Note one more move, and say whether further ones would be of little use."""
        steps = features - self._start
        spread = self._variance + features.var(axis=1)
        distance = np.vecdot(steps, steps) / steps.shape[1]
        # One minus the correlation. Once any particle has moved, a constant has nothing to recall.
        constant = np.full(len(spread), float(distance.any()))
        self._travels.append(np.divide(distance, spread, out=constant, where=spread > 0))
        return bool(self._correlations().max() < self._limit)

    def typical(self) -> float:
        """The median correlation left. A few may stay high, as when modes exchange slowly."""
        return float(np.median(self._correlations()))

    def _correlations(self) -> Floats:
        """With the start; zero where more moves would not lower them."""
        moves, travel = len(self._travels), self._travels[-1]
        stalled = (moves >= _FIRST_STALL) & (travel < _STALLED * self._travels[moves // 2 - 1])
        return np.where(stalled, 0, 1 - travel)


def drift(before: Floats, after: Floats) -> float:
    """How far moves changed the mean of a quantity, in standard errors. At equilibrium, little."""
    steps = after - before
    return abs(steps.sum()) / math.sqrt(steps @ steps) if steps.any() else 0.0
