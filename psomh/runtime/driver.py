"""The one loop that runs every sampler: seeds, threads, executors, checkpoints and Ctrl-C."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Condition, Event
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from psomh._core.stream import Cancelled, Stream
from psomh._typing import Floats, Values
from psomh.runtime.progress import Progress
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import POLL_SECONDS, run_workers

if TYPE_CHECKING:
    from psomh.runtime.checkpoint import Checkpoint

State = TypeVar("State")
Result = TypeVar("Result")
Recorder = Callable[[Floats, np.random.Generator], Values]
_SNAPSHOT_SECONDS = 0.5  # between states of a chain in a checkpoint: the most that a kill can undo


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

    def propose(self, count: int, stream: Stream) -> object:
        """The part of a block that does not depend on the chain, so any thread can do it early."""
        raise NotImplementedError

    def advance(self, state: State, count: int, stream: Stream, proposals: Any) -> DrawBlock:
        """Make `count` iterations with no adaptation. `proposals` are from `propose`, or None."""
        raise NotImplementedError


class _RecordedBlock(NamedTuple):
    """The variables at a block's kept iterations, and the statistics of them all."""

    values: Values
    stats: Values


@dataclass(frozen=True)
class _Tasks(Generic[State]):
    """The three kinds of work. Each depends on its arguments alone, so any process can do it.

    Another process changes only its own copy of a state, which is why states are returned.
    """

    stepper: Stepper[State]
    record: Recorder

    def propose(self, count: int, seeds: Seeds, stop: Event | None = None) -> object:
        return self.stepper.propose(count, seeds.stream(stop))

    def warm(
        self, chain: int, state: State | None, seeds: Seeds, stop: Event | None = None
    ) -> tuple[State, int]:
        stream = seeds.stream(stop)
        state = self.stepper.start(chain, stream) if state is None else state
        return state, self.stepper.warm(state, stream)

    def advance(
        self, state: State, count: int, proposals: object, kept: slice, seeds: Seeds,
        stop: Event | None = None,
    ) -> tuple[State, _RecordedBlock]:  # fmt: skip
        stream = seeds.stream(stop)
        block = self.stepper.advance(state, count, stream, proposals)
        points = block.points[kept]
        values = self.record(points, stream.generator) if len(points) else {}
        return state, _RecordedBlock(values, block.stats)


@dataclass
class _ChainProgress(Generic[State]):
    state: State | None = None  # until the chain has started
    stretches: int = 0  # of warm-up
    warm: bool = False
    blocks: int = 0  # finished, over the whole run


@dataclass(frozen=True)
class Resources:
    """Where a run's work is done and reported. None of this changes the draws."""

    threads: int
    progress: bool | None = False
    executor: object = None  # a user's argument, which `RemoteCaller` checks
    checkpoint: "Checkpoint | None" = None


@dataclass(frozen=True)
class Drawn(Generic[State]):
    """Recorded values, shaped (chain, draw, ...), and the statistics of every iteration."""

    values: Values
    stats: Values
    states: list[State]
    interrupted: bool = False


class Run(Generic[State]):
    """The chains of one sampler. Each call of `draw` carries them on from where they stand."""

    def __init__(
        self, name: str, stepper: Stepper[State], record: Recorder, chains: int, seeds: Seeds
    ) -> None:
        self.name, self.tasks, self.seeds = name, _Tasks(stepper, record), seeds
        self.chains: list[_ChainProgress[State]] = [_ChainProgress() for _ in range(chains)]

    @property
    def states(self) -> list[State]:
        """The current state of each chain that has started."""
        return [chain.state for chain in self.chains if chain.state is not None]

    def draw(self, draws: int, thin: int, resources: Resources, reason: str = "") -> Drawn[State]:
        """Ctrl-C ends it early, and is raised again only if nothing has been drawn.

        `reason` is why this sampler was chosen, to be told if it is slow.
        """
        total = sum(
            draws * thin + (0 if c.warm else self.tasks.stepper.warmup) for c in self.chains
        )
        with Progress(resources.progress, self.name, total, reason) as bar:
            schedule = _Schedule(self, draws, thin, resources, bar)
            try:
                run_workers(schedule.work, schedule.threads)
            except KeyboardInterrupt:
                if (partial := schedule.partial()) is None:
                    raise
                return partial
        return Drawn(schedule.values, schedule.stats, self.states)


class _Schedule(Generic[State]):
    """Hands the blocks of one `draw` call to threads, and stores their results.

    `number` is a chain's place in the run, and `index` a block's place in its chain in this call.
    """

    def __init__(
        self, run: Run[State], draws: int, thin: int, resources: Resources, bar: Progress
    ) -> None:
        self.run, self.draws, self.thin, self.bar = run, draws, thin, bar
        self.stepper, self.iterations = run.tasks.stepper, draws * thin
        self.blocks = -(-self.iterations // self.stepper.block)  # for each chain
        self.earlier_blocks = [chain.blocks for chain in run.chains]
        self.turn = Condition()
        self.values: Values = {}
        self.stats: Values = {}
        self.remote = self.journal = None
        threads = resources.threads
        if resources.executor is not None:
            from psomh.runtime.executors import RemoteCaller

            self.remote = RemoteCaller(resources.executor, run.tasks)
            # Local threads then only wait. With two for each worker, its next task is ready.
            threads = 2 * (self.remote.capacity or threads)
        self.threads = min(threads, len(run.chains) * (self.blocks if self.stepper.proposes else 1))
        if resources.checkpoint is not None:
            self.journal = _Journal(resources.checkpoint, run)
            self.journal.replay(self._store_block)
        self.claimed = [self._finished(number) for number in range(len(run.chains))]

    def _finished(self, number: int) -> int:
        return self.run.chains[number].blocks - self.earlier_blocks[number]

    def _claim(self) -> tuple[int, int] | None:
        """The next block of the idle chain that lags most, or else one to propose early."""
        with self.turn:
            waiting = [
                (claimed > self._finished(number), claimed, number)
                for number, claimed in enumerate(self.claimed)
                if claimed < self.blocks
            ]
            if not waiting:
                return None
            busy, index, number = min(waiting)
            if busy and not self.stepper.proposes:
                return None  # every chain that is left has a thread of its own
            self.claimed[number] += 1
            return number, index

    def work(self, stop: Event) -> None:
        while not stop.is_set() and (block := self._claim()) is not None:
            self._run_block(*block, stop)

    def _call(self, stop: Event, task: Callable[..., Result], *arguments: object) -> Result:
        if self.remote is None:
            return task(self.run.tasks, *arguments, stop)
        return self.remote.call(stop, task, *arguments)

    def _run_block(self, number: int, index: int, stop: Event) -> None:
        begin = index * self.stepper.block
        count = min(self.stepper.block, self.iterations - begin)
        seeds = self.run.seeds.child("block", number, self.earlier_blocks[number] + index)
        proposals = None
        if self.stepper.proposes:
            proposals = self._call(stop, _Tasks.propose, count, seeds.child("propose"))
        with self.turn:  # wait for the chain's earlier blocks
            while self._finished(number) < index:
                if stop.is_set():
                    raise Cancelled
                self.turn.wait(POLL_SECONDS)
        chain, kept = self.run.chains[number], slice(-begin % self.thin, None, self.thin)
        arguments = self._warmed_up(number, chain, stop), count, proposals, kept, seeds
        if self.stepper.proposes:  # what is left is too light to send to an executor
            state, block = self.run.tasks.advance(*arguments, stop)
        else:
            state, block = self._call(stop, _Tasks[State].advance, *arguments)
        self._store_block(number, index, block)
        after = _ChainProgress(state, chain.stretches, True, chain.blocks + 1)
        if self.journal is not None:
            self.journal.write(number, after, index, block, last=index + 1 == self.blocks)
        with self.turn:
            self.run.chains[number] = after
            self.turn.notify_all()

    def _warmed_up(self, number: int, chain: _ChainProgress[State], stop: Event) -> State:
        while chain.state is None or not chain.warm:
            if stop.is_set():
                raise Cancelled
            seeds = self.run.seeds.child("warmup", number, chain.stretches)
            chain.state, steps = self._call(stop, _Tasks[State].warm, number, chain.state, seeds)
            chain.stretches, chain.warm = chain.stretches + 1, not steps
            self.bar.add(steps)
            if self.journal is not None:
                self.journal.write(number, chain)
        return chain.state

    def _store_block(self, number: int, index: int, block: _RecordedBlock) -> None:
        begin = index * self.stepper.block
        self._store(self.values, block.values, number, -(-begin // self.thin), self.draws)
        self._store(self.stats, block.stats, number, begin, self.iterations)
        self.bar.add(min(self.stepper.block, self.iterations - begin))

    def _store(self, store: Values, arrays: Values, number: int, begin: int, length: int) -> None:
        for name, array in arrays.items():
            if name not in store:  # with `setdefault`, since another thread may get there first
                shape = (len(self.run.chains), length, *array.shape[1:])
                store.setdefault(name, np.empty(shape, array.dtype))
            store[name][number, begin : begin + len(array)] = array

    def partial(self) -> Drawn[State] | None:
        """The chains that have finished a block, cut to the length of the shortest of them."""
        begun = [number for number in range(len(self.run.chains)) if self._finished(number)]
        if not begun:
            return None
        reached = min(min(map(self._finished, begun)) * self.stepper.block, self.iterations)
        chains = slice(None) if len(begun) == len(self.run.chains) else begun  # to avoid a copy
        return Drawn(
            {name: a[chains, : -(-reached // self.thin)] for name, a in self.values.items()},
            {name: a[chains, :reached] for name, a in self.stats.items()},
            [state for number in begun if (state := self.run.chains[number].state) is not None],
            interrupted=True,
        )


class _Journal(Generic[State]):
    """One `draw` call's records in a checkpoint: every block, and now and then a chain's state."""

    def __init__(self, checkpoint: "Checkpoint", run: Run[State]) -> None:
        from psomh.runtime.state_pickling import StatePickler

        self.checkpoint, self.run, self.pickler = checkpoint, run, StatePickler(run.tasks)
        self.key = f"{run.name} from block {run.chains[0].blocks}"
        self.snapshot_due = [0.0] * len(run.chains)

    def replay(self, store: Callable[[int, int, _RecordedBlock], None]) -> None:
        """Restore what was written. Blocks after a chain's last state will be drawn again."""
        for record in self.checkpoint.read(self.key):
            number, chain, index, block = self.pickler.loads(record)
            if block is not None:
                store(number, index, block)
            if chain is not None:
                self.run.chains[number] = chain

    def write(
        self, number: int, chain: _ChainProgress[State], index: int = 0,
        block: _RecordedBlock | None = None, last: bool = False,
    ) -> None:  # fmt: skip
        snapshot = last or time.monotonic() >= self.snapshot_due[number]
        if snapshot:
            self.snapshot_due[number] = time.monotonic() + _SNAPSHOT_SECONDS
        if snapshot or block is not None:
            record = number, chain if snapshot else None, index, block
            self.checkpoint.write(self.key, self.pickler.dumps(record))
