"""Kernel density estimates on a grid."""

import numpy as np

from psomh._typing import Floats

_POINTS = 256
"""Enough for a smooth curve in a plot."""
_TRIM = 0.002
"""The share of each tail left off the grid, so that an outlier cannot stretch it."""


def grid_for(sample: Floats) -> Floats:
    """Evenly spaced points that span the sample, less its extreme tails."""
    low, high = np.quantile(sample, [_TRIM, 1 - _TRIM])
    if high == low:
        margin = max(0.5, 1e-6 * abs(low))
        low, high = low - margin, high + margin
    return np.linspace(low, high, _POINTS)


def masses(sample: Floats, grid: Floats) -> Floats:
    """The probability near each point of `grid`, with a Gaussian kernel reflected at the ends.

    Two more entries, first and last, hold the probability below and above the grid.
    """
    step = (grid[-1] - grid[0]) / (len(grid) - 1)
    places = np.clip(np.rint((sample - grid[0]) / step), -1, len(grid)).astype(np.intp)
    shares = np.bincount(places + 1, minlength=len(grid) + 2) / len(sample)
    # Silverman's rule, in grid steps.
    quartiles = np.subtract(*np.quantile(places, [0.75, 0.25])) / 1.34
    spread = min(places.std(), quartiles) if quartiles > 0 else places.std()
    width = max(0.9 * spread * len(sample) ** -0.2, 0.5)
    reach = min(int(4 * width), len(grid) - 1)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    padded = np.pad(shares[1:-1], reach, mode="symmetric")
    shares[1:-1] = np.convolve(padded, kernel / kernel.sum(), mode="valid")
    return shares


def density(sample: Floats, grid: Floats) -> Floats:
    """The density at each point of `grid`."""
    return masses(sample, grid)[1:-1] / (grid[1] - grid[0])


def hellinger(first: Floats, second: Floats) -> float:
    """The Hellinger distance between two samples' distributions, from 0 to 1."""
    both = np.concatenate([first, second])
    if not np.isfinite(both).all():
        return np.nan
    grid = grid_for(both)
    gap = np.sqrt(masses(first, grid)) - np.sqrt(masses(second, grid))
    return float(np.sqrt(np.square(gap).sum() / 2))
