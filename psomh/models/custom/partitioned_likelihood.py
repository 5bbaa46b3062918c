"""A user's `log_likelihood`, summed over partitions that are never in memory together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psomh._core.callables import DelegatedTarget, JointTarget, as_target
from psomh._typing import Floats, Table, Values
from psomh.models.custom.custom_data import rows_of
from psomh.models.custom.user_functions import DensityTerm, UserFunction
from psomh.tables.in_memory import read_columns
from psomh.tables.partitions import Partitions, in_partition
from psomh.tables.plain_arrays import plain_array

_CALL_NUMBERS = 1 << 18
"""Points times rows in one call of a batch function: 2 MB for each array that it makes."""
_HEAD_ROWS = 16
"""From the start of each partition. Enough to try the functions on, and to show their types."""
_ROUNDING = 1e-6
"""A row's term may round differently when it is computed alone, even in single precision."""


def partition_arrays(table: Table, names: Sequence[str]) -> Values:
    """Read-only columns, of the types that a data frame in memory would give."""
    arrays = {name: plain_array(column) for name, column in read_columns(table, names).items()}
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


def count_and_head(index: int, table: Table, names: Sequence[str]) -> tuple[int, Values]:
    with in_partition(index):
        data = partition_arrays(table, names)
    return len(data[names[0]]), {name: x[:_HEAD_ROWS].copy() for name, x in data.items()}


def require_independent_rows(function: UserFunction, data: Values, trial: Floats) -> None:
    """Refuse a function whose terms at the flat vector `trial` change with their company."""
    count = len(next(iter(data.values())))
    with np.errstate(all="ignore"):
        terms = function.each(trial, data)[0]
        if terms.shape != (count,):
            raise ValueError(
                f"over partitions, log_likelihood must return a value for each of the {count} "
                f"rows that it is given, but returned shape {terms.shape}"
            )
        for name, array in data.items():  # a model may have a use for NaN, if it gives none back
            if array.dtype.kind == "f" and (gaps := np.isnan(array) & np.isnan(terms)).any():
                raise ValueError(f"data[{name!r}] has gaps, as in row {gaps.argmax()}")
        middle = count // 2
        for rows in slice(0, 1), slice(middle, middle + 1), slice(middle, None), slice(-1, None):
            try:
                alone = function.each(trial, rows_of(data, rows)).ravel()
                same = alone.shape == terms[rows].shape and np.allclose(
                    alone, terms[rows], _ROUNDING, _ROUNDING, equal_nan=True
                )
            except Exception:  # it worked on all the rows, so it needs the others
                same = False
            if not same:
                raise ValueError(
                    "log_likelihood gives a row a value that depends on other rows, so the answer "
                    "would depend on the partitions. Store lags, means and the like as columns, or "
                    "read the table into memory."
                )


class _Partition(NamedTuple):
    """Some rows, and the likelihood of their sum."""

    data: Values
    term: DensityTerm
    points_at_once: int

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.data.values())


@dataclass(frozen=True)
class PartitionReader:
    """The functions and the columns that make a `_Partition` of a table."""

    function: UserFunction
    gradient: UserFunction | None
    names: Sequence[str]

    def of_rows(self, data: Values) -> _Partition:
        at_once = max(_CALL_NUMBERS // max(len(data[self.names[0]]), 1), 1)
        return _Partition(data, self.function.term(data, self.gradient, summed=True), at_once)

    def __call__(self, index: int, table: Table) -> _Partition:
        return self.of_rows(partition_arrays(table, self.names))


def _within(part: _Partition, rows: slice, reader: PartitionReader) -> _Partition:
    whole = rows.stop - rows.start == len(part.data[reader.names[0]])
    return part if whole else reader.of_rows(rows_of(part.data, rows))


@dataclass(frozen=True)
class PartitionedLikelihood:
    """The log likelihood of the rows in `spans`, as a function of flat vectors."""

    partitions: Partitions[_Partition]
    reader: PartitionReader
    spans: dict[int, slice]
    """The rows of each partition that has any, by its index."""
    has_gradient: bool

    def check_rows(self, trial: Floats) -> None:
        self.partitions.map(_check_rows, self.reader.function, trial, only=[*self.spans])

    def row_count(self) -> int:
        return sum(span.stop - span.start for span in self.spans.values())

    def of_rows(self, rows: slice) -> "PartitionedLikelihood":
        """Rows are counted through the partitions in their order."""
        (begin, end, _), spans = rows.indices(self.row_count()), {}
        for index, span in self.spans.items():
            size = span.stop - span.start
            if max(begin, 0) < min(end, size):
                spans[index] = slice(span.start + max(begin, 0), span.start + min(end, size))
            begin, end = begin - size, end - size
        return replace(self, spans=spans)

    def log_density(self, flat: Floats) -> Floats:
        """At every row of `flat`, in one pass."""
        sums = self.partitions.map(_sums, self.spans, self.reader, flat, only=[*self.spans])
        return sum(sums, np.zeros(len(flat)))

    def gradient(self, flat: Floats) -> tuple[float, Floats]:
        pairs = self.partitions.map(_gradient, self.spans, self.reader, flat, only=[*self.spans])
        return sum(pair[0] for pair in pairs), sum((pair[1] for pair in pairs), 0 * flat)

    def each(self, flat: Floats) -> Floats:
        """The terms, shaped (draw, row)."""
        function = self.reader.function
        return np.hstack(
            self.partitions.map(_terms, self.spans, function, flat, only=[*self.spans])
        )

    def column(self, name: str) -> Floats:
        return np.concatenate(self.partitions.map(_column, name, only=[*self.spans]))

    def term(self) -> DensityTerm:
        """It claims the usual cost, so that blocks of proposals are long and the passes few."""
        size = self.reader.function.space.size
        if self.partitions.remote:  # the chains can wait for the workers at the same time
            return DensityTerm(DelegatedTarget(self, size, 0.0), self.has_gradient)
        values = as_target(self.log_density, size, batch=True)
        target = JointTarget(self.gradient, size, values) if self.has_gradient else values
        return DensityTerm(target, self.has_gradient)


def _check_rows(index: int, part: _Partition, function: UserFunction, trial: Floats) -> None:
    with in_partition(index):
        require_independent_rows(function, part.data, trial)


@np.errstate(all="ignore")
def _sums(
    index: int, part: _Partition, spans: dict[int, slice], reader: PartitionReader, flat: Floats
) -> Floats:
    _, term, step = _within(part, spans[index], reader)
    batches = (flat[first : first + step] for first in range(0, len(flat), step))
    return np.concatenate([term.target.log_density(batch) for batch in batches])


@np.errstate(all="ignore")
def _gradient(
    index: int, part: _Partition, spans: dict[int, slice], reader: PartitionReader, flat: Floats
) -> tuple[float, Floats]:
    return _within(part, spans[index], reader).term.target.gradient(flat)


def _terms(
    index: int, part: _Partition, spans: dict[int, slice], function: UserFunction, flat: Floats
) -> Floats:
    return function.each(flat, rows_of(part.data, spans[index])).astype(np.float64)


def _column(index: int, part: _Partition, name: str) -> Floats:
    return part.data[name]
