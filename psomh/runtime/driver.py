"""The one loop that runs every sampler: seeds, threads, executors, checkpoints and Ctrl-C."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from psomh._core.stream import Cancelled, Stream
from psomh._typing import Floats, Values
from psomh.runtime.progress import Progress
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import run_workers

if TYPE_CHECKING:
    from psomh.runtime.checkpoint import Checkpoint

State = TypeVar("State")
Recorder = Callable[[Floats, np.random.Generator], Values]
_SNAPSHOT_SECONDS = 0.5
"""How often a checkpoint gets each chain's state: the most work that a kill can undo."""


@dataclass
class DrawBlock:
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

    def advance(self, state: State, count: int, stream: Stream, proposals: Any) -> DrawBlock:
        """Move `state` on by `count` iterations, with no adaptation."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Work:
    """The three kinds of task. Each depends on its arguments alone, so any process can do it."""

    stepper: Stepper[Any]
    record: Recorder

    def propose(self, count: int, seeds: Seeds, stop: threading.Event | None = None) -> Any:
        return self.stepper.propose(count, seeds.stream(stop))

    def warm(
        self, chain: int, state: Any, seeds: Seeds, stop: threading.Event | None = None
    ) -> tuple[Any, int]:
        stream = seeds.stream(stop)
        state = self.stepper.start(chain, stream) if state is None else state
        return state, self.stepper.warm(state, stream)

    def advance(
        self, state: Any, count: int, proposals: Any, kept: slice, seeds: Seeds,
        stop: threading.Event | None = None,
    ) -> tuple[Any, Values, Values]:  # fmt: skip
        stream = seeds.stream(stop)
        block = self.stepper.advance(state, count, stream, proposals)
        points = block.points[kept]
        return state, self.record(points, stream.generator) if len(points) else {}, block.stats


@dataclass
class _Chain:
    state: Any = None
    stretches: int = 0  # of warm-up
    warm: bool = False
    blocks: int = 0  # finished, over the whole run


@dataclass(frozen=True)
class Resources:
    """Where a run's work is done, and who hears of it. None of this changes the draws."""

    threads: int
    progress: bool | None = False
    executor: Any = None
    checkpoint: "Checkpoint | None" = None


@dataclass(frozen=True)
class Drawn:
    """Recorded values, shaped (chain, draw, ...), and the statistics of every iteration."""

    values: Values
    stats: Values
    states: list[Any]
    interrupted: bool = False


class Run:
    """The chains of one sampler. Each call of `draw` carries them on from where they stand."""

    def __init__(
        self, name: str, stepper: Stepper[Any], record: Recorder, chains: int, seeds: Seeds
    ) -> None:
        self.name, self.work, self.seeds = name, _Work(stepper, record), seeds
        self.chains = [_Chain() for _ in range(chains)]

    @property
    def states(self) -> list[Any]:
        """Each chain's current state."""
        return [chain.state for chain in self.chains]

    def draw(self, draws: int, thin: int, resources: Resources) -> Drawn:
        """Ctrl-C ends it early, and is raised again only if nothing has been drawn."""
        stepper = self.work.stepper
        total = sum(draws * thin + (0 if c.warm else stepper.warmup) for c in self.chains)
        with Progress(resources.progress, self.name, total) as bar:
            schedule = _Schedule(self, draws, thin, resources, bar)
            tasks = len(self.chains) * (schedule.length if stepper.proposes else 1)
            try:
                run_workers(schedule.work, min(schedule.threads, tasks))
            except KeyboardInterrupt:
                if (partial := schedule.partial()) is None:
                    raise
                return partial
        return Drawn(schedule.values, schedule.stats, self.states)


class _Schedule:
    """Hands the blocks of one `draw` call to threads, and stores their results."""

    def __init__(
        self, run: Run, draws: int, thin: int, resources: Resources, bar: Progress
    ) -> None:
        self.run, self.draws, self.thin, self.bar = run, draws, thin, bar
        self.stepper, self.threads = run.work.stepper, resources.threads
        self.length = -(-draws * thin // self.stepper.block)
        self.first = [chain.blocks for chain in run.chains]
        self.turn = threading.Condition()
        self.values: Values = {}
        self.stats: Values = {}
        self.remote = self.journal = None
        if resources.executor is not None:
            from psomh.runtime.executors import Remote, capacity

            self.remote = Remote(resources.executor, run.work)
            self.threads = 2 * (capacity(resources.executor) or self.threads)  # they only wait
        if resources.checkpoint is not None:
            self.journal = _Journal(resources.checkpoint, run)
            self.journal.replay(self._store_block)
        self.claimed = [self._finished(chain) for chain in range(len(run.chains))]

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
            if busy and not self.stepper.proposes:
                return None  # every chain that is left has a thread of its own
            self.claimed[chain] += 1
            return chain, index

    def work(self, stop: threading.Event) -> None:
        while not stop.is_set() and (task := self._claim()) is not None:
            self._run_block(*task, stop)

    def _call(self, stop: threading.Event, task: Callable[..., Any], *arguments: Any) -> Any:
        if self.remote is None:
            return task(self.run.work, *arguments, stop)
        return self.remote.call(stop, task, *arguments)

    def _run_block(self, number: int, index: int, stop: threading.Event) -> None:
        begin = index * self.stepper.block
        count = min(self.stepper.block, self.draws * self.thin - begin)
        seeds, proposals = self.run.seeds.child("block", number, self.first[number] + index), None
        if self.stepper.proposes:
            proposals = self._call(stop, _Work.propose, count, seeds.child("propose"))
        with self.turn:
            while self._finished(number) < index:
                if stop.is_set():
                    raise Cancelled
                self.turn.wait(0.05)
        chain = self.run.chains[number]
        self._warm_up(number, chain, stop)
        task = chain.state, count, proposals, slice(-begin % self.thin, None, self.thin), seeds
        if self.stepper.proposes:  # what is left is too light to send away
            state, values, stats = self.run.work.advance(*task, stop)
        else:
            state, values, stats = self._call(stop, _Work.advance, *task)
        self._store_block(number, index, values, stats)
        after = _Chain(state, chain.stretches, True, chain.blocks + 1)
        if self.journal is not None:
            self.journal.write(number, after, (index, values, stats), index + 1 == self.length)
        with self.turn:
            self.run.chains[number] = after
            self.turn.notify_all()

    def _warm_up(self, number: int, chain: _Chain, stop: threading.Event) -> None:
        while not chain.warm:
            if stop.is_set():
                raise Cancelled
            seeds = self.run.seeds.child("warmup", number, chain.stretches)
            chain.state, steps = self._call(stop, _Work.warm, number, chain.state, seeds)
            chain.stretches, chain.warm = chain.stretches + 1, not steps
            self.bar.add(steps)
            if self.journal is not None:
                self.journal.write(number, chain, None, False)

    def _store_block(self, chain: int, index: int, values: Values, stats: Values) -> None:
        begin, iterations = index * self.stepper.block, self.draws * self.thin
        self._store(self.values, values, chain, -(-begin // self.thin), self.draws)
        self._store(self.stats, stats, chain, begin, iterations)
        self.bar.add(min(self.stepper.block, iterations - begin))

    def _store(self, store: Values, arrays: Values, chain: int, begin: int, length: int) -> None:
        for name, array in arrays.items():
            if name not in store:
                shape = (len(self.first), length, *array.shape[1:])
                store.setdefault(name, np.empty(shape, array.dtype))
            store[name][chain, begin : begin + len(array)] = array

    def partial(self) -> Drawn | None:
        """The draws that every chain with any has reached."""
        begun = [chain for chain in range(len(self.first)) if self._finished(chain)]
        if not begun:
            return None
        reached = min(min(map(self._finished, begun)) * self.stepper.block, self.draws * self.thin)
        chains = slice(None) if len(begun) == len(self.first) else begun
        return Drawn(
            {name: a[chains, : -(-reached // self.thin)] for name, a in self.values.items()},
            {name: a[chains, :reached] for name, a in self.stats.items()},
            [self.run.chains[chain].state for chain in begun],
            interrupted=True,
        )


class _Journal:
    """One `draw` call's share of a checkpoint: every block, and now and then a chain's state."""

    def __init__(self, checkpoint: "Checkpoint", run: Run) -> None:
        from psomh.runtime.state_pickling import Freezer, shared_objects

        self.checkpoint, self.run = checkpoint, run
        self.key = f"{run.name} from block {run.chains[0].blocks}"
        self.freezer = Freezer(shared_objects(run.work))
        self.due = [0.0] * len(run.chains)

    def replay(self, store: Callable[[int, int, Values, Values], None]) -> None:
        """Blocks after a chain's last state are stored too, and will be drawn again the same."""
        for record in self.checkpoint.read(self.key):
            number, chain, block = self.freezer.thaw(record)
            if block is not None:
                store(number, *block)
            if chain is not None:
                self.run.chains[number] = chain

    def write(self, number: int, chain: _Chain, block: object, last: bool) -> None:
        snapshot = last or time.monotonic() >= self.due[number]
        if snapshot:
            self.due[number] = time.monotonic() + _SNAPSHOT_SECONDS
        if snapshot or block is not None:
            record = number, chain if snapshot else None, block
            self.checkpoint.write(self.key, self.freezer.freeze(record))
