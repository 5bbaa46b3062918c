"""One run of Algorithm 3 of Fearnhead and Taylor: reweight, resample, move."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._core.smc.particle_moves import Proposer, accept, propose
from psomh._core.smc.resampling import resample, reweight
from psomh._core.stream import Stream
from psomh._typing import Floats
from psomh.sampling.adaptation.smc_kernel_tuning import KernelTuner, Pairs
from psomh.sampling.smc.genealogy import Generation
from psomh.sampling.smc.move_count import Memory, drift
from psomh.sampling.smc.preconditioner import CrossFit, Preconditioner
from psomh.sampling.smc.sequences import TargetSequence

_LAGGING = 4.0
"""A `drift` that calls for another round of moves."""


@dataclass(frozen=True)
class Rules:
    """When to resample, and how long to move."""

    moves: int | None
    max_moves: int
    max_steps: int
    resampling: str
    ess_threshold: float

    @property
    def move_limit(self) -> int:
        return self.moves or self.max_moves


@dataclass
class RunHistory:
    """What a run has found so far. It outlives the particles when new data come."""

    log_evidence: float = 0.0
    generations: list[Generation] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    cut_short: bool = False
    """Whether `max_steps` forced a jump to the end."""


class MoveOutcome(NamedTuple):
    """The outcome of one move, by particle."""

    others: Floats
    """The point that the particle left, or the one that it refused."""
    chances: Floats
    accepted: NDArray[np.bool_]


class ParticlePopulation:
    """Weighted particles on their way along a sequence of targets."""

    last_move: MoveOutcome
    bridge: tuple[float, float]
    """The log evidence from the last particles alone, and its standard error."""

    def __init__(
        self, sequence: TargetSequence, tuner: KernelTuner, rules: Rules, points: Floats,
        frames: CrossFit, pairs: Pairs, record: RunHistory, stream: Stream,
    ) -> None:  # fmt: skip
        self.sequence, self.tuner, self.rules = sequence, tuner, rules
        self.points, self.frames, self.pairs, self.record = points, frames, pairs, record
        self.log_weights = np.full(len(points), -math.log(len(points)))
        self.index, self.temperature, self.steps = 0, 0.0, 0
        self.stage = sequence.stage(0)
        self.scores = self.stage.score(points, self.log_weights, stream)
        self.handed_out = False

    @property
    def finished(self) -> bool:
        return self.temperature == 1 and self.index == self.sequence.length - 1

    @property
    def favourite(self) -> int:
        """The ordering of the most common kernel."""
        return self.tuner.types[int(np.bincount(self.pairs.kernels).argmax())].ordering

    def step(self, stream: Stream) -> None:
        """Reweight until the weights have degenerated or the posterior is reached; then move."""
        while True:
            if self.temperature == 1:
                self._next_stage(stream)
            weights, ess = self._reweight()
            if self.finished or self.temperature < 1:
                break
            if ess < self.rules.ess_threshold * len(weights) and not self.record.cut_short:
                break
        self._resample(weights, stream)
        place = {"rows": self.stage.rows or math.nan, "temperature": self.temperature, "ess": ess}
        self.record.history.append(
            place | {"log_evidence": self.record.log_evidence} | self._rejuvenate(stream)
        )
        self.steps += 1

    def _next_stage(self, stream: Stream) -> None:
        self.index, self.temperature = self.index + 1, 0.0
        self.stage = self.sequence.stage(self.index)
        self.scores = self.stage.follow(self.scores, self.points, stream)

    def _reweight(self) -> tuple[Floats, float]:
        gains, left = self.stage.gains(self.scores), 1 - self.temperature
        aim = self.rules.ess_threshold * len(gains)
        # Data come in whole batches, unless one is so surprising that it must be tempered.
        least = aim / 2 if self.sequence.batch else aim
        forced = self.steps + 1 >= self.rules.max_steps
        step, weights, log_total, ess = reweight(
            self.log_weights, gains, left, 0 if forced else least, aim
        )
        if ess == 0:
            raise ValueError(
                f"every particle has zero weight: {self.stage.subject} is zero or NaN at all "
                f"{len(gains)} of them. Check the data and the prior, or raise draws"
            )
        self.temperature = 1.0 if step == left else min(self.temperature + step, 1.0)
        self.record.log_evidence += log_total + step * self.stage.offset
        self.record.cut_short |= forced and ess < (least if self.finished else aim)
        return weights, ess

    def _resample(self, weights: Floats, stream: Stream) -> None:
        parents = resample(weights, self.rules.resampling, stream)
        self.record.generations.append(Generation(weights, parents))
        self.points = self.points.take(parents, axis=0)
        self.scores = self.scores.take(parents, axis=1)
        self.log_weights.fill(-math.log(len(parents)))
        self.frames.refit(self.points, parents)

    def _rejuvenate(self, stream: Stream) -> dict[str, float]:
        """Move the particles, and describe the moves for the history."""
        self._tally: list[tuple[float, float]] = []
        mixing = self._round(stream)
        while mixing["drift"] > _LAGGING and len(self._tally) < self.rules.move_limit:
            # The particles were behind their target, and so were the proposals fitted to them.
            self.frames.refit(self.points, np.arange(len(self.points)))
            mixing = self._round(stream)
        acceptance, jump = np.mean(self._tally, axis=0)
        moves = {"moves": len(self._tally), "acceptance": acceptance, "jump": jump}
        return moves | mixing | self.tuner.describe(*self._scored_pairs)

    def _round(self, stream: Stream) -> dict[str, float]:
        """Move with fixed moments, until the limit or until the particles forget their start."""
        proposers, before = self.frames.proposers(self.tuner.types, self.points), self._gains()
        frame, _ = self.frames.halves(self.favourite)[0]
        memory = None if self.rules.moves else Memory(self._features(frame))
        while len(self._tally) < self.rules.move_limit:
            self._move(proposers, stream)
            if memory and memory.faded(self._features(frame)):
                break
        left = memory.typical() if memory else math.nan
        return {"correlation": left, "drift": drift(before, self._gains())}

    def _gains(self) -> Floats:
        """What the next weights will depend on, in units that keep it moderate."""
        return self.temperature * self.stage.gains(self.scores)

    def _features(self, frame: Preconditioner) -> Floats:
        return np.array([*frame.standardise(self.points).T, self._gains()])

    def _move(self, proposers: list[Proposer], stream: Stream) -> None:
        powers = self.stage.powers(self.temperature)
        kernels, scales, tails = self.pairs
        dealt = kernels + len(self.tuner.types) * self.frames.sides
        others, log_ratios, jumps = propose(proposers, dealt, scales, tails, self.points, stream)
        scores = self.stage.score(others, log_ratios, stream)
        chances, accepted = accept(
            self.points, self.scores, others, scores, powers, log_ratios, stream
        )
        jumps *= chances
        self.last_move = MoveOutcome(others, chances, accepted)
        self._tally.append((chances.mean(), jumps.mean()))
        self._scored_pairs = self.pairs, self.tuner.fitness(jumps)
        self.pairs = self.tuner.next(*self._scored_pairs, stream)
