"""How many MCMC moves the particles need after a resampling."""

import math

import numpy as np

from psomh._typing import Floats

_SMALL_CORRELATION = 0.1  # with the start of the moves: lowering it further gains little
# Doubling the moves of a slow walk doubles its squared distance from the start. If the distance
# grows by less than this factor, the walk is confined, as to one mode, and more moves are wasted.
_STALLED_GROWTH = 1.1
_LEAST_MOVES_TO_STALL = 16  # over fewer, that growth is too noisy to judge


class MixingMonitor:
    """Follows the correlation of some quantities with their values when the moves began.

    `quantities` have a row for each quantity, and a column for each particle.
    """

    def __init__(self, quantities: Floats) -> None:
        rows, count = quantities.shape
        self._start, self._variance = quantities, quantities.var(axis=1)
        # The second term is the largest of `rows` sample correlations that chance alone gives.
        self._limit = _SMALL_CORRELATION + math.sqrt(2 * math.log(rows) / count)
        self._distances: list[Floats] = []  # after each move, one minus each correlation

    def mixed(self, quantities: Floats) -> bool:
        """Note one more move, and say whether further ones would be of little use."""
        steps = quantities - self._start
        spread = self._variance + quantities.var(axis=1)
        squares = np.vecdot(steps, steps) / steps.shape[1]
        # A quantity that is constant counts as uncorrelated, once any particle has moved.
        constant = np.full(len(spread), float(squares.any()))
        self._distances.append(np.divide(squares, spread, out=constant, where=spread > 0))
        return bool(self.correlations().max() < self._limit)

    def correlations(self) -> Floats:
        """Each quantity's correlation with its start; zero if more moves would not lower it."""
        moves, now = len(self._distances), self._distances[-1]
        stalled = now < _STALLED_GROWTH * self._distances[moves // 2 - 1]
        return np.where(stalled & (moves >= _LEAST_MOVES_TO_STALL), 0, 1 - now)


def drift(before: Floats, after: Floats) -> float:
    """The change in a quantity's mean over some moves, in standard errors: small at equilibrium."""
    steps = after - before
    return abs(steps.sum()) / math.sqrt(steps @ steps) if steps.any() else 0.0
