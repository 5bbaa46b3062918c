"""The matrices of random walks of the first and second order, each in time linear in the length.

For uneven times, the second order is that of Lindgren and Rue (2008).
"""

import math

import numpy as np
from scipy import sparse

from psomh._typing import Floats, Ints

_MOST_ROUNDING, _SHORTEST_BLOCK = 4e12, 16
"""Rounding in the marginal density is about 1e-18 times the length of the series times that of a
block to the power 2 order + 1. More than the first would spoil that density's curvature."""


def differences(times: Floats, order: int) -> sparse.csr_array:
    """Takes a walk at rising `times` to independent standard normals."""
    gaps = np.diff(times)
    if order == 1:
        return sparse.csr_array(sparse.diags_array(gaps**-0.5) @ _differences(len(times)))
    slopes = sparse.diags_array(1 / gaps) @ _differences(len(times))
    spans = (gaps[1:] + gaps[:-1]) / 2
    return sparse.csr_array(sparse.diags_array(spans**-0.5) @ _differences(len(gaps)) @ slopes)


def _differences(count: int) -> sparse.csr_array:
    return sparse.csr_array(
        sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
    )


def typical_variance(times: Floats, order: int) -> float:
    """The geometric mean of the walk's variances, once its mean and any trend are taken out."""
    extent = float(np.ptp(times))
    t = (times - times[0]) / extent
    gaps = np.diff(t)
    # The value at time i sums independent parts j <= i, each times (t_i - t_j)^(order - 1).
    parts = np.append(0, gaps) if order == 1 else np.pad((gaps[1:] + gaps[:-1]) / 2, 1)
    lines = np.linalg.qr(np.vander(t, order)).Q
    if order == 1:
        variances = parts.cumsum()
        pulled = (parts[:, None] * _tail_sums(lines)).cumsum(axis=0)
    else:
        variances = t**2 * parts.cumsum() - 2 * t * (parts * t).cumsum() + (parts * t**2).cumsum()
        t = t[:, None]
        weighed = parts[:, None] * (_tail_sums(t * lines) - t * _tail_sums(lines))
        pulled = t * weighed.cumsum(axis=0) - (t * weighed).cumsum(axis=0)
    variances += np.sum(lines * (lines @ (lines.T @ pulled) - 2 * pulled), axis=1)
    return float(np.exp(np.log(variances).mean())) * extent ** (2 * order - 1)


def _tail_sums(values: Floats) -> Floats:
    return values[::-1].cumsum(axis=0)[::-1]


def constrained_basis(times: Floats, order: int) -> sparse.csr_array:
    """Of the series that sum to zero and, for the second order, end where they began.

    The differences of neighbours span the first, with two entries in a row. But their precision's
    condition grows as the length to the power 2 order + 2. So a long series has them only within
    blocks. What varies from block to block is carried in the same way by the differences of
    quadratic B-splines, and so on up through a few tiers.
    """
    count = len(times)
    longest = max((_MOST_ROUNDING / count) ** (1 / (2 * order + 1)), _SHORTEST_BLOCK)
    tiers = math.ceil(math.log(count) / math.log(longest))
    starts, parts = np.arange(count), []
    for tier in range(1, tiers + 1):
        bumps = _bumps(times, starts) if tier > 1 else sparse.eye_array(count, format="csc")
        blocks = round(count ** (1 - tier / tiers))
        firsts = np.linspace(0, len(starts), blocks + 1).astype(int)[:-1]
        within = np.setdiff1d(np.arange(len(starts) - 1), firsts - 1)
        parts.append(bumps @ _differences(len(starts))[within].T)
        starts = starts[firsts]
    basis = sparse.hstack(parts, "csc")
    if order == 2:
        rise = (basis[[-1]] - basis[[0]]).tocsr()
        basis = basis[:, :-1] - basis[:, [-1]] @ (rise[:, :-1] / rise[0, basis.shape[1] - 1])
    return sparse.csr_array(basis)


def _bumps(times: Floats, starts: Ints) -> sparse.csc_array:
    """A quadratic B-spline for each block, given their `starts`. The splines' sums are equal."""
    from scipy.interpolate import BSpline

    edges = (times[starts[2:-1]] + times[starts[2:-1] - 1]) / 2
    knots = np.concatenate([times[[0, 0, 0]], edges, times[[-1, -1, -1]]])
    splines = sparse.csc_array(BSpline.design_matrix(times, knots, 2))
    return splines @ sparse.diags_array(len(times) / len(starts) / splines.sum(axis=0))
