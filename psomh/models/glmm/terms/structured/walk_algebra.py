"""The matrices of random walks of the first and second order, each in time linear in the length.

For uneven times, the second order is that of Lindgren and Rue (2008).
"""

import math

import numpy as np
from scipy import sparse

from psomh._typing import Floats

_WORST_CONDITION = 1e10
"""Of a precision. Beyond it, rounding would show in the differences of a log density."""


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
    blocks, and the differences of quadratic B-splines carry what varies from block to block.
    """
    count = len(times)
    basis = sparse.csc_array(_differences(count).T)
    if float(count) ** (2 * order + 2) > _WORST_CONDITION:
        from scipy.interpolate import BSpline

        starts = np.linspace(0, count, math.isqrt(count) + 1).astype(int)[1:-1]
        edges = (times[starts] + times[starts - 1]) / 2
        knots = np.concatenate([times[[0, 0, 0]], edges[1:-1], times[[-1, -1, -1]]])
        splines = sparse.csc_array(BSpline.design_matrix(times, knots, 2))
        coarse = (
            splines @ sparse.diags_array(1 / splines.sum(axis=0)) @ _differences(len(starts) + 1).T
        )
        within = np.setdiff1d(np.arange(count - 1), starts - 1)
        basis = sparse.hstack([basis[:, within], coarse * math.sqrt(count)], "csc")
    if order == 2:
        rise = (basis[[-1]] - basis[[0]]).tocsr()
        basis = basis[:, :-1] - basis[:, [-1]] @ (rise[:, :-1] / rise[0, basis.shape[1] - 1])
    return sparse.csr_array(basis)
