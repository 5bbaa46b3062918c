"""Importance weights: their sum, their effective number, Pareto smoothing and the evidence.

A log weight of NaN marks a proposal outside the support, and counts as a weight of zero.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.diagnostics.pareto_tail import smooth_tails
from psomh._typing import Floats

K_LIMIT = 0.7  # with a larger Pareto k, no practical number of weights gives a reliable mean
_WEIGHTS_PER_DRAW, _MOST_STRIDE = 0.5, 20  # a chain's ESS is about half that of its weights
_HARMLESS_PEAK = 8.0  # a weight below this multiple of the mean holds a chain only briefly


def log_sum_exp(values: Floats) -> Floats:
    """log(sum(exp(values))) along the last axis."""
    top = values.max(axis=-1, keepdims=True)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore", over="ignore"):
        shifted = values - top
        return np.log(np.exp(shifted, out=shifted).sum(axis=-1)) + top[..., 0]


def _cleaned(log_weights: ArrayLike) -> Floats:
    copy = np.fmax(np.asarray(log_weights, dtype=np.float64), -np.inf, order="C")
    if copy.size == 0:
        raise ValueError("log_weights must not be empty")
    return copy


def _relative(log_weights: ArrayLike) -> tuple[Floats, float]:
    """All the weights divided by the largest, and its logarithm. They are zero if it is."""
    logs = _cleaned(log_weights).ravel()
    top = float(logs.max())
    return np.exp(logs - top) if math.isfinite(top) else 1.0 * (logs == np.inf), top


def _kish(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (np.square(weights).sum() or 1))


def importance_ess(log_weights: ArrayLike) -> float:
    """Kish's effective sample size, (sum w)² / sum w², of all the weights."""
    return _kish(_relative(log_weights)[0])


def importance_evidence(log_weights: Floats) -> tuple[float, float]:
    """The log of the mean weight of independent proposals, and its standard error."""
    weights, top = _relative(log_weights)
    if not math.isfinite(top) or len(weights) < 2:
        return top, math.inf
    mean = float(weights.mean())
    return top + math.log(mean), float(weights.std(ddof=1)) / (mean * math.sqrt(len(weights)))


def k_limit(draws: int) -> float:
    """The largest Pareto k at which `draws` weights give a reliable estimate."""
    return min(1 - 1 / math.log10(max(draws, 11)), K_LIMIT)


def threshold_index(count: int, efficiency: float) -> int:
    """Where the tail begins among sorted weights, by the usual rule of Pareto smoothing."""
    return max(count - 1 - math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency))), 0)


def pareto_k(log_weights: ArrayLike) -> float:
    """The tail shape of all the weights: 0 if they are constant, inf if it cannot be fitted."""
    values = _cleaned(log_weights).ravel()
    start = threshold_index(len(values), 1.0)
    values.partition(start)
    return float(smooth_tails(np.sort(values[start:])[None])[0])


def smooth(log_weights: ArrayLike, efficiency: float = 1.0) -> tuple[Floats, Floats]:
    """Pareto-smoothed log weights, on the scale of the raw ones, and k, along the last axis.

    `efficiency` is the effective sample size per draw of the sample that is being weighted.
    """
    values = _cleaned(log_weights)
    rows = values.reshape(-1, values.shape[-1])
    start = threshold_index(rows.shape[1], efficiency)
    each = np.arange(len(rows))[:, None]
    places = np.argpartition(rows, start, axis=1)[:, start:]
    places = places[each, np.argsort(rows[each, places], axis=1)]
    tails = np.ascontiguousarray(rows[each, places])
    shapes = smooth_tails(tails)
    rows[each, places] = tails
    return values, shapes.reshape(values.shape[:-1])


@dataclass(frozen=True)
class WeightDiagnostics:
    """What the weights of independent proposals say about the proposal."""

    k: float  # the Pareto shape of their tail
    efficiency: float  # their effective sample size, per proposal
    peak: float  # the largest divided by the mean

    @classmethod
    def of(cls, log_weights: Floats) -> "WeightDiagnostics":
        weights, top = _relative(log_weights)
        if not math.isfinite(top):
            return cls(math.inf, 0.0, math.inf)
        return cls(pareto_k(log_weights), _kish(weights) / len(weights), 1 / float(weights.mean()))

    @property
    def heavy_tailed(self) -> bool:
        """Whether part of the posterior may be out of reach. k alone ignores the tail's size."""
        return self.k > K_LIMIT and self.peak > _HARMLESS_PEAK

    def sound(self, least: float) -> bool:
        """Whether the efficiency is at least this, and the tail is not heavy."""
        return self.efficiency >= least and not self.heavy_tailed

    def stride(self) -> int:
        """The proposals for each kept draw that give a chain over one effective draw in four."""
        return math.ceil(_WEIGHTS_PER_DRAW / max(self.efficiency, _WEIGHTS_PER_DRAW / _MOST_STRIDE))

    def __str__(self) -> str:
        return f"ESS {self.efficiency:.2f} per proposal, Pareto k {self.k:.2f}"
