"""Work on a (draw, row) matrix in blocks, so that the whole of it is never held."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from psomh._typing import Floats, Values
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.threads import parallel_map, serial_blas

Result = TypeVar("Result")
BLOCK_NUMBERS = 1 << 21


class Draws(dict[str, Any]):
    """Values with one axis of draws, which explain when a model wants one that `keep` left out."""

    def __missing__(self, name: str) -> Any:
        raise NotApplicableError(
            f"this needs the draws of {name!r}, which were not stored: sample again without `keep`"
        )

    @property
    def count(self) -> int:
        return len(next(iter(self.values())))

    def take(self, which: Any) -> "Draws":
        return Draws((name, array[which]) for name, array in self.items())

    def at_most(self, count: int) -> "Draws":
        """Evenly spaced draws."""
        return self if count >= self.count else self.take(np.arange(count) * self.count // count)


def blocks(start: int, stop: int, other: int) -> list[slice]:
    """Slices along one axis of a matrix whose other axis has length `other`."""
    step = max(BLOCK_NUMBERS // max(other, 1), 1)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def map_rows(
    ask: Callable[[slice], Floats], reduce: Callable[[Floats, slice], Result], rows: range,
    draws: int, threads: int,
) -> list[Result]:  # fmt: skip
    """`reduce` each block that `ask` gives as (draw, row), after turning it to (row, draw)."""
    turn = threading.Lock()  # a user's own functions need not be safe in threads

    def work(block: slice, _: object) -> Result:
        with turn:
            matrix = ask(block)
        with np.errstate(all="ignore"):
            return reduce(np.ascontiguousarray(matrix.T, dtype=np.float64), block)

    with serial_blas():
        return parallel_map(work, blocks(rows.start, rows.stop, draws), threads)


def joined(tables: list[Values]) -> Values:
    """Blocks of a table, end to end."""
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
