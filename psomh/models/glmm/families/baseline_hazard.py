"""The splines of a Cox model's baseline hazard, and where their knots go."""

import math

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

_DEGREE = 2
_MOST_SPLINES, _SPLINES_POWER = 12, 0.34
"""The splines grow as this power of the events: 5 for 100 events, and 10 for 1,000."""
GRID_POINTS = 4097
"""Events are counted at this many times, evenly spaced in logs, and the knots are among them.
Unlike quantiles, such counts are the same however the data are split."""
_EVEN_SHARE, _TAIL_SHARE = 0.3, 0.05
"""This share of the knots' density is even in log time, leaving out each tail of the events. A
hazard often turns in a lull, such as that between an operation's risks and those of old age."""
_TABLE_STEPS = 64
"""Between two knots, for inverting the cumulative hazard."""


def counts_on_grid(grid: Floats, times: Floats, weights: Floats) -> Floats:
    """The weight of the `times` that are nearest to each point."""
    middles = np.sqrt(grid[:-1]) * np.sqrt(grid[1:])
    return np.bincount(np.searchsorted(middles, times), weights, len(grid)).astype(np.float64)


class BaselineHazard:
    """The log of the cumulative hazard as a rising spline in log time (Royston and Parmar, 2002).

    Each I-spline (Ramsay, 1988) rises by 1 from the first knot to the last. Outside them it goes on
    at its mean slope in the nearest piece, so the tails are Weibull's. It is measured from its
    entry in `centres`, which is its mean at the events, so that it says little of the level.
    """

    def __init__(self, knots: ArrayLike, centres: ArrayLike | None = None) -> None:
        self.knots = validate.float_array("knots", knots, ndim=1)
        self.size = len(self.knots) - 1 + _DEGREE
        if not 1 < len(self.knots) < _MOST_SPLINES or (np.diff(self.knots, prepend=0) <= 0).any():
            raise ValueError("the knots must be few, positive and rising")
        self._breaks = np.log(self.knots)
        given = np.ones(self.size) if centres is None else centres
        self.centres = validate.float_array("centres", given, ndim=1, rows=self.size)

    @classmethod
    def placed(cls, grid: Floats, events: Floats) -> "BaselineHazard":
        """With knots where the events are, given their `counts_on_grid`, and no wide gap."""
        splines = min(round(events.sum() ** _SPLINES_POWER), _MOST_SPLINES)
        pieces, shares = max(splines - _DEGREE, 1), events / events.sum()
        first, last = np.searchsorted(shares.cumsum(), [_TAIL_SHARE, 1 - _TAIL_SHARE])
        density = (1 - _EVEN_SHARE) * shares
        density[first : last + 1] += _EVEN_SHARE / (last + 1 - first)
        inner = grid[np.searchsorted(density.cumsum(), np.arange(1, pieces) / pieces)]
        uncentred = cls(np.unique([grid[0], *inner, grid[-1]]))
        return cls(uncentred.knots, 1 + uncentred.heights(grid) @ shares)

    def _within(self, log_times: Floats, derivative: int = 0) -> Floats:
        """Each I-spline is a sum of B-splines of the next degree."""
        from scipy.interpolate import BSpline

        knots, sums = (
            np.pad(self._breaks, _DEGREE + 1, mode="edge"),
            np.tri(self.size + 1, self.size, -1),
        )
        return BSpline(knots, sums, _DEGREE + 1)(
            log_times.clip(*self._breaks[[0, -1]]), derivative
        ).T

    @cached_property
    def _outer_slopes(self) -> tuple[Floats, Floats]:
        slopes = np.diff(self._within(self._breaks)) / np.diff(self._breaks)
        return slopes[:, :1], slopes[:, -1:]

    def heights(self, times: Floats) -> Floats:
        """The splines, (spline, time). They stand for nothing at a time of zero."""
        logs, (early, late) = np.log(np.where(times > 0, times, self.knots[0])), self._outer_slopes
        beyond = early * np.minimum(logs - self._breaks[0], 0) + late * np.maximum(
            logs - self._breaks[-1], 0
        )
        return self._within(logs) + beyond - self.centres[:, None]

    def slopes(self, times: Floats) -> Floats:
        """Their derivatives in log time."""
        inside, (early, late) = np.maximum(self._within(np.log(times), 1), 0), self._outer_slopes
        return np.where(
            times < self.knots[0], early, np.where(times > self.knots[-1], late, inside)
        )

    def inverse(self, weights: Floats, log_hazards: Floats) -> Floats:
        """The times at which the cumulative hazards, whose logs are (draw, row), are reached."""
        places = np.arange(_TABLE_STEPS * (len(self.knots) - 1) + 1) / _TABLE_STEPS
        logs = np.interp(places, np.arange(len(self.knots)), self._breaks)
        totals, risen = (
            weights.sum(axis=1)[:, None],
            log_hazards + (weights @ self.centres)[:, None],
        )
        # Scaled to run from 0 to 1, the draws' tables can be laid end to end and searched as one.
        starts, (early, late) = 2.0 * np.arange(len(weights))[:, None], self._outer_slopes
        tables = (weights @ self._within(logs) / totals + starts).ravel()
        found = np.interp((risen / totals).clip(0, 1) + starts, tables, np.tile(logs, len(weights)))
        found += np.minimum(risen, 0) / (weights @ early) + np.maximum(risen - totals, 0) / (
            weights @ late
        )
        return np.exp(found)


def log_time_grid(first: float, last: float) -> Floats:
    """From the first event to the last time. If those are the same, it reaches back e times."""
    return np.geomspace(first if first < last else last / math.e, last, GRID_POINTS)
