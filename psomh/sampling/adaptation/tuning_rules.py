"""Rules that tune a proposal's scales, covariance or temperatures after each batch of warm-up."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats, Ints, Values
from psomh.approx.proposals import lower_root
from psomh.results.sampler_report import Problem
from psomh.sampling.adaptation.tuned_chain import TuningRule

_GAIN = 3
"""Near its best, an acceptance rate falls by about 1/3 as the log of the scale rises by 1."""
_LARGEST_SIGN_STEP, _SIGN_GAIN = 0.5, 2
"""Roberts and Rosenthal's step of 0.01 suits endless adaptation, but is too slow for a warm-up."""
_FASTEST_SHRINKAGE = 0.1
"""A grid that is far too wide measures a spread near 0, so one batch shrinks it only so far."""
_STUCK_RATE = 0.05
"""A batch that accepts less than this has too few distinct points to learn a covariance from."""
_LEAST_SWAP_RATE, _LEAST_SWAPS_TRIED = 0.01, 500
"""A lower rate cuts a ladder in two; fewer tries cannot show so low a rate."""


def principal_axes(factor: Floats) -> Floats:
    """The eigenvectors of factor @ factor.T as rows, each one standard deviation long."""
    return np.linalg.svd(factor)[2] @ factor.T


@dataclass
class RobbinsMonro(TuningRule):
    """Moves each log scale in proportion to the error of its acceptance rate.

    A scale belongs to a walker, or to a line if there is `feedback` that counts acceptances.
    """

    scales: Floats
    target_rate: float
    feedback: Floats | None = None
    batches: int = 0

    def change(self, errors: Floats) -> Floats:
        return _GAIN * errors / np.sqrt(self.batches)

    def learn(self, points: Floats, shares: Floats) -> None:
        self.batches += 1
        rates = shares.mean(axis=1) if self.feedback is None else _take_means(self.feedback, shares)
        self.scales *= np.exp(self.change(rates - self.target_rate))

    def summary(self) -> Values:
        return {"scale": self.scales.copy()}


class SignRule(RobbinsMonro):
    """Roberts and Rosenthal's rule: only the sign of the error counts."""

    def change(self, errors: Floats) -> Floats:
        return np.sign(errors) * min(_LARGEST_SIGN_STEP, _SIGN_GAIN / self.batches)


@dataclass
class MatchSpread(TuningRule):
    """Sets each line's scale to the mean of the standard deviations in `feedback`."""

    scales: Floats
    feedback: Floats

    def learn(self, points: Floats, shares: Floats) -> None:
        spreads = _take_means(self.feedback, shares)
        self.scales[:] = np.maximum(spreads, _FASTEST_SHRINKAGE * self.scales)

    def summary(self) -> Values:
        return {"scale": self.scales.copy()}


def _take_means(feedback: Floats, shares: Floats) -> Floats:
    """The mean feedback per step of a batch. Empties `feedback` for the next."""
    means = feedback / shares.shape[1]
    feedback[:] = 0
    return means


@dataclass
class ShrinkIfStuck(TuningRule):
    """Halves a covariance's `factor` after each batch in which few proposals are accepted."""

    factor: Floats

    def learn(self, points: Floats, shares: Floats) -> None:
        if shares.mean() < _STUCK_RATE:
            self.factor *= 0.5

    def summary(self) -> Values:
        return {"covariance": self.factor @ self.factor.T}


class LearnCovariance(TuningRule):
    """Sets `factor` to the Cholesky factor of the history's covariance, and `axes` to its axes.

    The first `factor` counts as `weight` points, in the place of Haario's small multiple of the
    identity. Batch b counts b times, so that the way in from a poor start is forgotten.
    """

    def __init__(self, factor: Floats, weight: float, axes: Floats | None = None) -> None:
        self.factor, self.axes = factor, axes
        self.first, self.weight = ShrinkIfStuck(factor.copy()), weight
        self.batches = self.count = 0
        self.mass, self.mean = 0.0, np.zeros(len(factor))
        self.root = np.zeros_like(factor)  # of the weighted sum of squares about the mean

    def learn(self, points: Floats, shares: Floats) -> None:
        self._add(points.reshape(-1, len(self.mean)))
        self.first.learn(points, shares)
        trust = self.count / (self.count + self.weight)
        parts = [np.sqrt(trust / self.mass) * self.root, np.sqrt(1 - trust) * self.first.factor]
        self.factor[:] = lower_root(np.hstack(parts))
        if self.axes is not None:
            self.axes[:] = principal_axes(self.factor)

    def summary(self) -> Values:
        return {"covariance": self.factor @ self.factor.T}

    def _add(self, rows: Floats) -> None:
        self.batches += 1
        self.count += len(rows)
        mass, mean = self.batches * len(rows), rows.mean(axis=0)
        between = np.sqrt(self.mass * mass / (self.mass + mass)) * (mean - self.mean)
        within = np.sqrt(self.batches) * (rows - mean)
        self.root = lower_root(np.column_stack([self.root, within.T, between]))
        self.mass += mass
        self.mean += mass / self.mass * (mean - self.mean)


@dataclass
class TemperatureLadder(TuningRule):
    """Reports on the swaps. Unless `fixed`, moves the inner rungs until all swap equally often."""

    powers: Floats
    swaps: Floats
    fixed: bool
    batches: int = 0

    def rates(self) -> Floats:
        return self.swaps[0] / np.maximum(self.swaps[1], 1)

    def learn(self, points: Floats, shares: Floats) -> None:
        self.batches += 1
        if not self.fixed:
            gaps = -np.diff(np.log(self.powers))
            wanted = gaps * np.exp(self.rates() / math.sqrt(self.batches))
            self.powers[1:] = np.exp(-np.cumsum(wanted) * gaps.sum() / wanted.sum())
        self.swaps[:] = 0

    def summary(self) -> Values:
        return {"temperatures": 1 / self.powers, "swap_rate": self.rates()}

    def problems(self) -> list[Problem]:
        k = int(np.argmin(self.rates()))
        if self.rates()[k] >= _LEAST_SWAP_RATE or self.swaps[1, k] < _LEAST_SWAPS_TRIED:
            return []
        message = (
            f"Under {_LEAST_SWAP_RATE:.0%} of swaps were accepted between temperatures "
            f"{1 / self.powers[k]:.3g} and {1 / self.powers[k + 1]:.3g}, so hotter walkers cannot "
            "bring in other modes. Use more temperatures."
        )
        return [Problem("swaps", message)]


@dataclass
class BlockTuning(TuningRule):
    """Tunes the move inside a `BlockMove`, on the points and acceptances as that move saw them."""

    inner: TuningRule
    label: str
    coordinates: Ints
    regression: Floats
    centre: Floats
    counts: Floats

    def rate(self) -> float:
        return self.counts[0] / max(self.counts[1], 1)

    def learn(self, points: Floats, shares: Floats) -> None:
        seen = points[..., self.coordinates] - (points - self.centre) @ self.regression.T
        self.inner.learn(seen, np.full_like(shares, self.rate()))
        self.counts[:] = 0

    def summary(self) -> Values:
        stats = {"acceptance_rate": np.array(self.rate()), **self.inner.summary()}
        return {f"{name}[{self.label}]": value for name, value in stats.items()}

    def problems(self) -> list[Problem]:
        return self.inner.problems()
