"""Work on a (draw, row) matrix in blocks, so that the whole of it is never held."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn, TypeVar

import numpy as np

from psomh._typing import Floats, Ints, Values
from psomh.models.definition import ModelDefinition
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.runtime.threads import parallel_map, serial_blas

if TYPE_CHECKING:
    from psomh.latent.row_integrals import RowIntegrals

Result = TypeVar("Result")
BLOCK_NUMBERS = 1 << 21
"""The numbers in a block: 16 MB, so that every thread can hold a few copies of one."""


class Draws(Values):
    """Values with one axis of draws. Asking for one that `keep` left out gives a helpful error."""

    def __missing__(self, name: str) -> NoReturn:
        raise NotApplicableError(
            f"this needs the draws of {name!r}, which were not stored: sample again without `keep`"
        )

    @property
    def count(self) -> int:
        return len(next(iter(self.values())))

    def take(self, which: int | slice | Ints) -> "Draws":
        return Draws((name, array[which]) for name, array in self.items())

    def at_most(self, count: int) -> "Draws":
        """Evenly spaced draws."""
        return self if count >= self.count else self.take(np.arange(count) * self.count // count)


def blocks(start: int, stop: int, other: int) -> list[slice]:
    """Slices along one axis of a matrix whose other axis has length `other`."""
    step = max(BLOCK_NUMBERS // max(other, 1), 1)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


@dataclass(frozen=True)
class ModelAtDraws:
    """A model, and the draws at which its rows are scored or simulated."""

    definition: ModelDefinition
    draws: Draws
    threads: int = 1
    first_row: int = 0
    """Above zero for held-out rows, which follow the fitted ones."""

    @cached_property
    def weights(self) -> Floats:
        """The number of observations that each row stands for, from row 0."""
        given = self.definition.weights()
        return np.broadcast_to(1.0, self.definition.row_count()) if given is None else given

    def log_likelihood(self, rows: slice) -> Floats:
        """That of one observation in each row. It is 0 in a row that has none."""
        whole, weights = self.definition.log_likelihood(self.draws, rows), self.weights[rows]
        return whole if (weights == 1).all() else whole / np.where(weights > 0, weights, 1)

    def of_observations(self, rows: Ints) -> "ModelAtDraws":
        """The model with one observation for each entry of `rows`, counted from `first_row`."""
        return ModelAtDraws(
            self.definition.unweighted(self.first_row + rows), self.draws, self.threads
        )

    def map_rows(
        self, compute: Callable[[slice], Floats], reduce: Callable[[Floats, slice], Result]
    ) -> list[Result]:
        """`compute` each block of rows as (draw, row, ...), and `reduce` it with the draws last."""
        turn = nullcontext() if self.definition.thread_safe else threading.Lock()

        def work(rows: slice, _: object) -> Result:
            with turn:
                matrix = compute(rows)
            with np.errstate(all="ignore"):
                return reduce(np.ascontiguousarray(np.moveaxis(matrix, 0, -1), np.float64), rows)

        pieces = blocks(self.first_row, self.definition.row_count(), self.draws.count)
        with serial_blas():
            return parallel_map(work, pieces, self.threads)

    def row_integrals(self, fitted: Floats) -> "RowIntegrals | None":
        """See `ModelDefinition.row_integrals`. It is also None if `keep` left a variable out."""
        if not self.definition.variables.keys() <= self.draws.keys():
            return None
        return self.definition.row_integrals(self.draws, fitted)

    def each_row(self, work: Callable[[int], None], rows: Ints) -> None:
        """Share rows among the threads, for work that calls none of the user's functions."""

        def quietly(row: int, _: object) -> None:
            with np.errstate(all="ignore"):
                work(row)

        parallel_map(quietly, rows.tolist(), self.threads)
