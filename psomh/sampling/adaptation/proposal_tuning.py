"""Adaptation rules. Each writes to arrays that a compiled move reads, and only in warm-up."""

from dataclasses import dataclass, field

import numpy as np

from psomh._core.moves.chain import Move
from psomh._typing import Floats, Values
from psomh.approx.proposals import lower_root
from psomh.results.sampler_report import Problem
from psomh.sampling.moves.move_context import principal_axes

BATCH = 50
"""Iterations between adaptations."""


class Rule:
    def learn(self, points: Floats, shares: Floats) -> None:
        """Adapt to a batch: its points and shares of proposals accepted, by walker and step."""

    def summary(self) -> Values:
        """What a fit's `stats` should hold for this chain."""
        return {}

    def problems(self) -> list[Problem]:
        return []


@dataclass
class Update(Rule):
    """One chain's move, and the rules that tune it."""

    move: Move
    rules: list[Rule] = field(default_factory=list)

    def learn(self, points: Floats, shares: Floats) -> None:
        for rule in self.rules:
            rule.learn(points, shares)

    def summary(self) -> Values:
        return {name: value for rule in self.rules for name, value in rule.summary().items()}

    def problems(self) -> list[Problem]:
        return [problem for rule in self.rules for problem in rule.problems()]


@dataclass
class RobbinsMonro(Rule):
    """Moves each log scale in proportion to the error of its acceptance rate.

    A scale belongs to a walker, or to a line if there is `feedback` that counts acceptances.
    """

    scales: Floats
    target_rate: float
    feedback: Floats | None = None
    batches: int = 0

    def change(self, errors: Floats) -> Floats:
        return 3 * errors / np.sqrt(self.batches)

    def learn(self, points: Floats, shares: Floats) -> None:
        self.batches += 1
        rates = shares.mean(axis=1) if self.feedback is None else drained(self.feedback, shares)
        self.scales *= np.exp(self.change(rates - self.target_rate))

    def summary(self) -> Values:
        return {"scale": self.scales.copy()}


class SignRule(RobbinsMonro):
    """Roberts and Rosenthal's rule: only the sign of the error counts."""

    def change(self, errors: Floats) -> Floats:
        # Their fixed step of 0.01 suits endless adaptation, and would not arrive in a warm-up.
        return np.sign(errors) * min(0.5, 2 / self.batches)


@dataclass
class MatchSpread(Rule):
    """Sets each line's scale to the mean of the standard deviations in `feedback`."""

    scales: Floats
    feedback: Floats

    def learn(self, points: Floats, shares: Floats) -> None:
        self.scales[:] = np.maximum(drained(self.feedback, shares), 0.1 * self.scales)

    def summary(self) -> Values:
        return {"scale": self.scales.copy()}


def drained(feedback: Floats, shares: Floats) -> Floats:
    """The mean feedback per step of a batch. Empties `feedback` for the next."""
    means = feedback / shares.shape[1]
    feedback[:] = 0
    return means


@dataclass
class ShrinkIfStuck(Rule):
    """Halves a covariance's `factor` while under 5% of proposals are accepted."""

    factor: Floats

    def learn(self, points: Floats, shares: Floats) -> None:
        if shares.mean() < 0.05:
            self.factor *= 0.5

    def summary(self) -> Values:
        return {"covariance": self.factor @ self.factor.T}


class LearnCovariance(Rule):
    """Keeps `factor` that of the history's covariance, and `axes` its principal axes.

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
