"""Random streams that depend on the seed and on their purpose, never on timing or threads."""

import zlib
from dataclasses import dataclass
from threading import Event

import numpy as np

from psomh._core.stream import Stream
from psomh._typing import Seed
from psomh.runtime.validate import integer


@dataclass(frozen=True)
class Seeds:
    """A node in a tree of independent streams."""

    entropy: int
    path: tuple[int, ...] = ()

    @classmethod
    def from_user(cls, seed: Seed) -> "Seeds":
        """The root for a `seed=` argument. A generator is advanced, so a second use differs."""
        if seed is None or isinstance(seed, np.random.Generator):
            return cls(int.from_bytes(np.random.default_rng(seed).bytes(16), "little"))
        return cls(integer("seed", seed, minimum=0))

    def child(self, *keys: int | str) -> "Seeds":
        """The node below this one that `keys` name."""
        steps = (zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys)
        return Seeds(self.entropy, (*self.path, *steps))

    def generator(self) -> np.random.Generator:
        """This node's generator, from its beginning."""
        sequence = np.random.SeedSequence(self.entropy, spawn_key=self.path)
        return np.random.Generator(np.random.SFC64(sequence))

    def stream(self, stop: Event | None = None) -> Stream:
        """The same generator, for a compiled kernel."""
        return Stream(self.generator(), stop)


def idle_stream() -> Stream:
    """For a compiled loop that needs no random numbers, but polls a stream to notice Ctrl-C."""
    return Stream(np.random.default_rng(0))
