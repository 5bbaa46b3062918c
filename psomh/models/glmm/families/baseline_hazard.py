"""The splines of a Cox model's baseline hazard, and where their knots go."""

import math

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

_DEGREE = 2
_MOST_SPLINES, _SPLINES_PER_ROOT = 10, 1.7
"""The splines grow as the fourth root of the events: 5 for 100 events, and 10 for 1,000."""
GRID_POINTS = 4097
"""Events are counted at this many times, evenly spaced in logs, and the knots are among them.
Unlike quantiles, such counts are the same however the data are split."""
_GUMBEL_QUARTILES = math.log(math.log(4) / math.log(4 / 3))
"""The log of a Weibull time has this interquartile range, over its shape."""
_POWERS = 0.1, 10.0
_LEAST_EXPOSURE = 1e-4
"""Under delayed entry, a spline may cover next to none of the time at risk."""
_FEW_ROWS = 256
"""With more rows than this, one row's whole integral is the least exposure."""
_TABLE_STEPS = 64
"""Between two knots, for inverting the cumulative hazard."""


def counts_on_grid(grid: Floats, times: Floats, weights: Floats) -> Floats:
    """The weight of the `times` that are nearest to each point."""
    middles = np.sqrt(grid[:-1]) * np.sqrt(grid[1:])
    return np.bincount(np.searchsorted(middles, times), weights, len(grid)).astype(np.float64)


class BaselineHazard:
    """M-splines (Ramsay, 1988) in the clock u = (time / the last knot)^power.

    The power is a rough Weibull shape, so that few splines can follow a hazard that is steep near
    zero. Beyond the last knot, each goes on at its mean rate since the knot before. Each is divided
    by its `exposures`, which is its mean integral over the rows' time at risk. A spline's weight is
    then about its share of the events, and says little of the hazard's level.
    """

    def __init__(self, knots: ArrayLike, power: float, exposures: ArrayLike | None = None) -> None:
        self.knots = validate.float_array("knots", knots, ndim=1)
        self.power = validate.number("power", power, *_POWERS, ends="[]")
        self.size = len(self.knots) + _DEGREE
        if not 0 < len(self.knots) <= _MOST_SPLINES or (np.diff(self.knots, prepend=0) <= 0).any():
            raise ValueError("the knots must be few, positive and rising")
        self._breaks = np.append(0, self._clock(self.knots))
        given = np.ones(self.size) if exposures is None else exposures
        self.exposures = validate.float_array("exposures", given, ndim=1, rows=self.size)
        validate.require("exposures", self.exposures, self.exposures > 0, "be positive")

    @classmethod
    def placed(cls, grid: Floats, events: Floats, last: float) -> "BaselineHazard":
        """With equal numbers of events between knots, given their `counts_on_grid`."""
        splines = min(round(_SPLINES_PER_ROOT * events.sum() ** 0.25), _MOST_SPLINES)
        pieces = max(splines - _DEGREE, 1)
        shares, totals = np.array([0.25, 0.75, *np.arange(1, pieces) / pieces]), events.cumsum()
        low, high, *inner = grid[np.searchsorted(totals, shares * totals[-1])]
        power = _GUMBEL_QUARTILES / math.log(high / low) if high > low else 1.0
        return cls(np.unique([*inner, last]), float(np.clip(power, *_POWERS)))

    def exposed_to(self, totals: Floats, rows: float) -> "BaselineHazard":
        """With `exposures`, given the `totals` of its integrals over the rows' time at risk."""
        least = max(1 / max(rows, _FEW_ROWS), _LEAST_EXPOSURE)
        return BaselineHazard(self.knots, self.power, np.maximum(totals / rows, least))

    def _clock(self, times: Floats) -> Floats:
        return (times / self.knots[-1]) ** self.power

    def log_pace(self, times: Floats) -> Floats:
        """The log of the clock's derivative in time."""
        return np.log(self.power / times) + self.power * np.log(times / self.knots[-1])

    def _within(self, clock: Floats, derivative: int) -> Floats:
        """The integral of each M-spline is a sum of B-splines of the next degree."""
        from scipy.interpolate import BSpline

        knots = np.pad(self._breaks, _DEGREE + 1, mode="edge")
        sums = np.tri(self.size + 1, self.size, -1) / self.exposures
        return BSpline(knots, sums, _DEGREE + 1)(np.minimum(clock, 1), derivative).T

    @cached_property
    def _last_rates(self) -> Floats:
        return np.diff(self._within(self._breaks[-2:], 0)) / (1 - self._breaks[-2])

    def rates(self, times: Floats) -> Floats:
        """The splines on the clock's scale, (spline, time)."""
        clock = self._clock(times)
        return np.where(clock > 1, self._last_rates, np.maximum(self._within(clock, 1), 0))

    def integrals(self, times: Floats) -> Floats:
        """Their integrals from time zero, (spline, time)."""
        clock = self._clock(times)
        return self._within(clock, 0) + self._last_rates * np.maximum(clock - 1, 0)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        places = np.arange(_TABLE_STEPS * len(self.knots) + 1) / _TABLE_STEPS
        clock = np.interp(places, np.arange(len(self._breaks)), self._breaks)
        return clock, self._within(clock, 0)

    def inverse(self, weights: Floats, hazards: Floats) -> Floats:
        """The times at which the cumulative `hazards`, (draw, row), are reached."""
        clock, integrals = self._table
        tables = weights @ integrals
        last = tables[:, -1:]
        # Scaled to run from 0 to 1, the draws' tables can be laid end to end and searched as one.
        starts = 2.0 * np.arange(len(weights))[:, None]
        sought = np.minimum(hazards / last, 1) + starts
        found = np.interp(sought, (tables / last + starts).ravel(), np.tile(clock, len(weights)))
        found += np.maximum(hazards - last, 0) / (weights @ self._last_rates)
        return self.knots[-1] * found ** (1 / self.power)
