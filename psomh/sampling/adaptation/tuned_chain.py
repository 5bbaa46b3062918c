"""A chain with adaptation wrapped around its move. Nothing adapts once warm-up is over."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from psomh._core.moves.chain import Chain, ChainSegment, Move
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem
from psomh.runtime.driver import DrawBlock
from psomh.sampling.adaptation.tuning_log import TuningLog

_BATCH = 50
"""Iterations between adaptations: Roberts and Rosenthal's, enough to estimate a rate roughly."""


class TuningRule:
    """Tunes a move by writing to the arrays that the move reads, and reports on it."""

    def learn(self, points: Floats, shares: Floats) -> None:
        """Adapt to a batch: its points and shares of proposals accepted, by walker and step."""

    def summary(self) -> Values:
        """What a fit's `stats` should hold for this chain."""
        return {}

    def problems(self) -> list[Problem]:
        return []


@dataclass
class TunedMove(TuningRule):
    """One chain's move, and the rules that tune it."""

    move: Move
    rules: Sequence[TuningRule] = ()

    def learn(self, points: Floats, shares: Floats) -> None:
        for rule in self.rules:
            rule.learn(points, shares)

    def summary(self) -> Values:
        return {name: value for rule in self.rules for name, value in rule.summary().items()}

    def problems(self) -> list[Problem]:
        return [problem for rule in self.rules for problem in rule.problems()]


@dataclass
class TunedChain:
    """All that changes in one chain. Its rules learn after each `batch` of `warmup` iterations."""

    chain: Chain
    tuned: TunedMove
    warmup: int
    batch: int = _BATCH
    warmed: int = 0
    log: TuningLog = field(default_factory=TuningLog)

    def next_batch(self, stream: Stream) -> ChainSegment:
        count, first = min(self.batch, self.warmup - self.warmed), self.warmed + 1
        self.warmed += count
        return self.chain.run(self.tuned.move, count, len(self.chain.points), stream, first)

    def warm(self, stream: Stream) -> int:
        """Run the next part of warm-up and return its iterations; 0 once there is no more."""
        if self.warmed == self.warmup:
            return 0
        batch = self.next_batch(stream)
        self.tuned.learn(batch.points, batch.shares)
        return batch.shares.shape[1]

    def draw(self, count: int, stream: Stream) -> DrawBlock:
        """The path of the first walker."""
        segment = self.chain.run(self.tuned.move, count, 1, stream)
        return DrawBlock(segment.points[0], {"accepted": segment.shares[0], **segment.stats})

    def summary(self) -> Values:
        return self.tuned.summary()


def warm_together(chains: list[TunedChain], streams: list[Stream]) -> None:
    """Run the whole warm-up in step, with each chain's rules learning from all the chains."""
    while chains[0].warmed < chains[0].warmup:
        batches = list(map(TunedChain.next_batch, chains, streams))
        points = np.concatenate([batch.points for batch in batches])
        shares = np.concatenate([batch.shares for batch in batches])
        for chain in chains:
            chain.tuned.learn(points, shares)
            chain.log.note(shares.shape[1], chain.warmup, chain.summary)
