"""Pareto-smoothed importance sampling. A log weight of NaN counts as a weight of zero."""

import math

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.diagnostics.pareto_tail import smooth_tails
from psomh._typing import Floats


def k_limit(draws: int) -> float:
    """The largest Pareto k at which `draws` weights give a reliable estimate."""
    return min(1 - 1 / math.log10(max(draws, 11)), 0.7)


def _cleaned(log_weights: ArrayLike) -> Floats:
    copy = np.fmax(np.asarray(log_weights, dtype=np.float64), -np.inf, order="C")
    if copy.size == 0:
        raise ValueError("log_weights must not be empty")
    return copy


def _threshold_index(count: int, efficiency: float) -> int:
    return max(count - 1 - math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency))), 0)


def pareto_k(log_weights: ArrayLike) -> float:
    """The tail shape of all the weights: 0 if they are constant, inf if it cannot be fitted."""
    values = _cleaned(log_weights).ravel()
    start = _threshold_index(len(values), 1.0)
    values.partition(start)
    return float(smooth_tails(np.sort(values[start:])[None])[0])


def smooth(log_weights: ArrayLike, efficiency: float = 1.0) -> tuple[Floats, Floats]:
    """Smoothed log weights, on the scale of the raw ones, and k, both along the last axis.

    `efficiency` is the effective sample size per draw of the sample that is being weighted.
    """
    values = _cleaned(log_weights)
    rows = values.reshape(-1, values.shape[-1])
    start = _threshold_index(rows.shape[1], efficiency)
    each = np.arange(len(rows))[:, None]
    places = np.argpartition(rows, start, axis=1)[:, start:]
    places = places[each, np.argsort(rows[each, places], axis=1)]
    tails = np.ascontiguousarray(rows[each, places])
    shapes = smooth_tails(tails)
    rows[each, places] = tails
    return values, shapes.reshape(values.shape[:-1])


def log_sum_exp(values: Floats) -> Floats:
    """log(sum(exp(values))) along the last axis."""
    top = values.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore", over="ignore"):
        shifted = values - top
        return np.log(np.exp(shifted, out=shifted).sum(axis=-1)) + top[..., 0]


def importance_ess(log_weights: ArrayLike) -> float:
    """Kish's effective sample size, (sum w)² / sum w², of all the weights."""
    values = _cleaned(log_weights).ravel()
    top = values.max()
    if not np.isfinite(top):
        return float(np.count_nonzero(values == np.inf))
    weights = np.exp(values - top)
    return float(weights.sum() ** 2 / np.square(weights).sum())
