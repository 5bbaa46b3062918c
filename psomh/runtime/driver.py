"""The one loop that runs every sampler: seeds, threads, progress and Ctrl-C."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from psomh._core.stream import Cancelled, Stream
from psomh._typing import Floats, Values
from psomh.runtime.progress import Progress
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import run_workers

State = TypeVar("State")
Recorder = Callable[[Floats, np.random.Generator], Values]


@dataclass
class Block:
    """Consecutive iterations of one chain: a point per row, and statistics per iteration."""

    points: Floats
    stats: Values = field(default_factory=dict)


class Stepper(Generic[State]):
    """A sampler as the driver sees it. It is immutable; all that changes is in a chain's state.

    Each block gets a fresh stream named by its chain and position, so the draws depend on
    neither the number of threads nor their timing. `block` must not depend on them either.
    """

    block = 256
    """Iterations in a block: long enough to hide Python's overhead, short enough to stay small."""
    warmup = 0
    """The expected number of warm-up iterations, for the progress bar."""
    proposes = False
    """Whether `propose` is used."""

    def start(self, chain: int, stream: Stream) -> State:
        """A chain's first state."""
        raise NotImplementedError

    def warm(self, state: State, stream: Stream) -> int:
        """Run the next stretch of warm-up and return its iterations; 0 once there is no more."""
        return 0

    def propose(self, count: int, stream: Stream) -> Any:
        """The part of a block that does not depend on the chain, so any thread can do it early."""
        raise NotImplementedError

    def advance(self, state: State, count: int, stream: Stream, proposals: Any) -> Block:
        """Move `state` on by `count` iterations, with no adaptation."""
        raise NotImplementedError


@dataclass
class _Chain:
    state: Any = None
    warm: bool = False
    blocks: int = 0  # finished, over the whole run


class Run:
    """The chains of one sampler. Each call of `draw` carries them on from where they stand."""

    def __init__(self, stepper: Stepper[Any], record: Recorder, chains: int, seeds: Seeds) -> None:
        self.stepper = stepper
        self.record = record
        self.seeds = seeds
        self.chains = [_Chain() for _ in range(chains)]

    @property
    def states(self) -> list[Any]:
        """Each chain's current state."""
        return [chain.state for chain in self.chains]

    def draw(
        self, draws: int, thin: int, threads: int, progress: bool | None, label: str
    ) -> tuple[Values, Values]:
        """Recorded values shaped (chain, draw, ...), and statistics of every iteration."""
        iterations = draws * thin
        total = sum(iterations + (0 if c.warm else self.stepper.warmup) for c in self.chains)
        with Progress(progress, label, total) as bar:
            schedule = _Schedule(self, draws, thin, bar)
            tasks = len(self.chains) * (schedule.length if self.stepper.proposes else 1)
            run_workers(schedule.work, min(threads, tasks))
        return schedule.values, schedule.stats


class _Schedule:
    """Hands the blocks of one `draw` call to threads, and stores their results."""

    def __init__(self, run: Run, draws: int, thin: int, bar: Progress) -> None:
        self.run, self.draws, self.thin, self.bar = run, draws, thin, bar
        self.length = -(-draws * thin // run.stepper.block)
        self.first = [chain.blocks for chain in run.chains]
        self.claimed = [0] * len(run.chains)
        self.turn = threading.Condition()
        self.values: Values = {}
        self.stats: Values = {}

    def _finished(self, chain: int) -> int:
        return self.run.chains[chain].blocks - self.first[chain]

    def _claim(self) -> tuple[int, int] | None:
        """The next block of the idle chain that lags most, or else one to propose early."""
        with self.turn:
            waiting = [
                (claimed > self._finished(chain), claimed, chain)
                for chain, claimed in enumerate(self.claimed)
                if claimed < self.length
            ]
            if not waiting:
                return None
            busy, index, chain = min(waiting)
            if busy and not self.run.stepper.proposes:
                return None  # every chain that is left has a thread of its own
            self.claimed[chain] += 1
            return chain, index

    def work(self, stop: threading.Event) -> None:
        while not stop.is_set() and (task := self._claim()) is not None:
            self._run_block(*task, stop)

    def _run_block(self, number: int, index: int, stop: threading.Event) -> None:
        stepper, chain = self.run.stepper, self.run.chains[number]
        begin = index * stepper.block
        count = min(stepper.block, self.draws * self.thin - begin)
        stream = self.run.seeds.child("block", number, self.first[number] + index).stream(stop)
        proposals = stepper.propose(count, stream) if stepper.proposes else None
        with self.turn:
            while self._finished(number) < index:
                if stop.is_set():
                    raise Cancelled
                self.turn.wait(0.05)
        if not chain.warm:
            self._warm_up(number, stop)
        block = stepper.advance(chain.state, count, stream, proposals)
        with self.turn:
            chain.blocks += 1
            self.turn.notify_all()
        kept = block.points[-begin % self.thin :: self.thin]
        if len(kept):
            values = self.run.record(kept, stream.generator)
            self._store(self.values, values, number, -(-begin // self.thin), self.draws)
        self._store(self.stats, block.stats, number, begin, self.draws * self.thin)
        self.bar.add(count)

    def _warm_up(self, number: int, stop: threading.Event) -> None:
        stepper, chain = self.run.stepper, self.run.chains[number]
        stream = self.run.seeds.child("warmup", number).stream(stop)
        chain.state = stepper.start(number, stream)
        while steps := stepper.warm(chain.state, stream):
            self.bar.add(steps)
            stream.check()
        chain.warm = True

    def _store(self, store: Values, arrays: Values, chain: int, begin: int, length: int) -> None:
        for name, array in arrays.items():
            if name not in store:
                shape = (len(self.claimed), length, *array.shape[1:])
                store.setdefault(name, np.empty(shape, array.dtype))
            store[name][chain, begin : begin + len(array)] = array
