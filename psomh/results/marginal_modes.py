"""The modes of each marginal posterior that stand out from the noise of its draws."""

import math
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import Names, frame
from psomh.results.summary import chain_ess

if TYPE_CHECKING:
    from pandas import DataFrame

_WINDOWS = (0.16, 0.06, 0.02)
"""The shares of the draws that a density is taken over: wide for shallow dips, then small modes."""
_LEAST_REACH = 5
"""Draws on each side. With fewer, the log of a window's width is far from normal."""
_PROMINENCE = 6.0
"""In standard errors of one window's log density. Noise on a flat density seldom spans as many."""
_FINEST = 1e-3
"""Of the usual width of a window. It gives an atom a high density, rather than an infinite one."""


def marginal_modes(record: FitRecord, variables: Names) -> "DataFrame":
    """See `Fit.modes`."""
    columns = record.quantities.select(variables)
    blocks = columns.map(lambda series: [_modes(chains) for chains in series], record.threads)
    found = [each for block in blocks for each in block]
    table = frame({"count": np.array([len(places) for places, _ in found])}, columns.names)
    table["locations"] = [tuple(places.tolist()) for places, _ in found]
    table["shares"] = [tuple(shares.tolist()) for _, shares in found]
    return table


def _modes(chains: Floats) -> tuple[Floats, Floats]:
    """Where the modes are, and the share of the draws between the valleys around each."""
    if not np.isfinite(chains).all():
        return np.empty(0), np.empty(0)
    if chains.min() == chains.max() or chains.size <= 2 * _LEAST_REACH:
        return np.array([np.median(chains)]), np.ones(1)
    if whole := (chains == np.round(chains)).all():  # spread over their bars in a histogram
        chains = chains + np.random.default_rng(0).uniform(-0.5, 0.5, chains.shape)
    draws = np.sort(chains, axis=None)
    ranks = draws.searchsorted(chains) / len(draws)
    found = (_peaks(draws, ranks, window) for window in _WINDOWS)
    places, shares = max(found, key=lambda peaks: len(peaks[0]))
    return np.round(places) if whole else places, shares


def _peaks(draws: Floats, ranks: Floats, window: float) -> tuple[Floats, Floats]:
    """Of the density that the width of each run of sorted draws gives."""
    from scipy.signal import find_peaks

    size = len(draws)
    reach = max(int(size * window / 2), _LEAST_REACH)
    widths = draws[2 * reach :] - draws[: -2 * reach]
    floor = _FINEST * np.median(widths[widths > 0])
    heights = -np.log(np.maximum(widths, floor))
    # Only autocorrelation at the window's own scale counts. Chains that seldom cross between
    # modes have few effective draws of the mean, and yet show the valley well.
    effective = np.fmin(chain_ess(np.sin(np.pi * ranks / window)[None])[0], size)
    least = _PROMINENCE * math.sqrt(size / (effective * 2 * reach))
    # Low ends let a mode lie at a bound. The slight tilt parts peaks of exactly equal height.
    tilted = heights + np.linspace(0, 1e-9, len(heights))
    padded = np.pad(tilted, 1, constant_values=heights.min() - 2 * least)
    peaks = find_peaks(padded, prominence=least)[0] - 1
    gaps = np.diff(draws)
    cuts = []
    for left, right in zip(peaks, peaks[1:], strict=False):
        lowest = left + heights[left:right].argmin()
        cuts.append(lowest + 1 + gaps[lowest : lowest + 2 * reach].argmax())
    return draws[peaks + reach], np.diff([0, *cuts, size]) / size
