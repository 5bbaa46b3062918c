"""A stretch of targets, indexed by a temperature that runs from 0 to 1."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from psomh._core.smc.particle_moves import score
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.posterior import Posterior


class TemperingStage:
    """The log target is `powers(temperature) @ scores`, with a row of scores for each part."""

    parts: Sequence[Target]
    offset: float
    """The constant that `gains` leaves out."""
    rows: int | None = None
    """The observations seen by its end, if it counts them."""
    subject = "the density"

    def powers(self, temperature: float) -> Floats:
        raise NotImplementedError

    def gains(self, scores: Floats) -> Floats:
        """How fast each particle's log weight grows with the temperature."""
        raise NotImplementedError

    def score(self, points: Floats, gate: Floats, stream: Stream) -> Floats:
        """Each part at each point whose `gate` is finite. Once one is -inf, so are the rest."""
        scores = np.empty((len(self.parts), len(points)))
        for row, part in zip(scores, self.parts, strict=True):
            gate = row[:] = score(part, points, gate, stream)
        return scores

    def follow(self, scores: Floats, points: Floats, stream: Stream) -> Floats:
        """The scores of `points`, made by overwriting those of the stage before."""
        raise NotImplementedError


class Path(TemperingStage):
    """From one density to another, by their weighted geometric means."""

    def __init__(self, first: Target, second: Target) -> None:
        self.parts, self.offset = (first, second), second.offset - first.offset

    def powers(self, temperature: float) -> Floats:
        return np.array([1 - temperature, temperature])

    def gains(self, scores: Floats) -> Floats:
        return np.subtract(scores[1], scores[0], out=scores[1].copy(), where=scores[1] > -np.inf)


class Batch(TemperingStage):
    """Brings in the likelihood of rows `begin` to `end`; of every row, if `end` is None."""

    def __init__(self, posterior: Posterior, begin: int, end: int | None) -> None:
        self._posterior, self._begin, self.rows = posterior, begin, end
        self._new = posterior.likelihood(slice(None) if end is None else slice(begin, end))
        self.offset = self._new.offset
        self.subject = "the likelihood"
        if end is not None:
            self.subject += f" of row {begin}" if end == begin + 1 else f" of rows {begin}:{end}"

    @cached_property
    def parts(self) -> list[Target]:  # type: ignore[override]
        """Made on demand, since most batches pass without a move."""
        seen = [self._posterior.likelihood(slice(0, self._begin))] if self._begin else []
        return [self._posterior.prior(), *seen, self._new]

    def powers(self, temperature: float) -> Floats:
        return np.array([1.0] * (len(self.parts) - 1) + [temperature])

    def gains(self, scores: Floats) -> Floats:
        return scores[-1]

    def follow(self, scores: Floats, points: Floats, stream: Stream) -> Floats:
        if len(scores) == 2:
            scores = np.vstack([scores, np.zeros(len(points))])
        scores[1] += scores[2]
        scores[2] = score(self._new, points, scores[1], stream)
        return scores
