"""Tells the kinds of source apart, and brings any of them into memory.

The readers of files are imported only when there is a file to read.
"""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager

from psomh._typing import Table
from psomh.tables.partitions import Partitions, Streamed, dask_partitions, gathered
from psomh.tables.summary_rows import Marks
from psomh.tables.typed_column import Role

MarkSearch = Callable[[int], Marks]
"""Finds the summary words in all the columns of the partition that has this index."""


def is_dask(data: Table) -> bool:
    return hasattr(type(data), "to_delayed")


def paths_in(data: Table) -> list[str]:
    """The paths or patterns that `data` is, or none if it is a table."""
    given = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(each, str | os.PathLike) for each in given):
        return []
    return [os.path.expanduser(each) for each in given]


def is_in_memory(data: Table) -> bool:
    return not (is_dask(data) or paths_in(data))


def is_one_file(data: Table) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.isfile(paths_in(data)[0])


def is_partitioned(data: Table) -> bool:
    """Whether it can be read a part at a time: a Dask frame, or any number of Parquet files."""
    if is_in_memory(data) or is_dask(data):
        return is_dask(data)
    from psomh.tables.files.parquet import names_parquet

    paths = paths_in(data)
    # What is not there is taken for a pattern, and reported as one that matches nothing.
    return names_parquet(paths) or not os.path.exists(paths[0])


def partition_columns(data: Table) -> list[str]:
    """The names of the columns of a source that `is_partitioned`."""
    if is_dask(data):
        return [name for name in data.columns if isinstance(name, str)]
    from psomh.tables.files.parquet import parquet_columns

    return parquet_columns(paths_in(data))


def open_partitions(data: Table, names: list[str]) -> tuple[Partitions[Table], MarkSearch | None]:
    """A source that `is_partitioned`, as tables in memory that have the named columns.

    Only files are searched beyond those columns.
    """
    if is_dask(data):
        return dask_partitions(data, names), None
    from psomh.tables.files.parquet import parquet_loaders
    from psomh.tables.files.typed_marks import joined_marks

    loaders = parquet_loaders(paths_in(data), names)
    return Streamed(loaders), lambda index: joined_marks(loaders[index].search())


@contextmanager
def loaded(
    data: Table, roles: Mapping[str, Role], levels: Mapping[str, Collection[str]] | None = None,
    gaps_allowed: bool = False, optional: Collection[str] = (),
) -> Iterator[Table]:  # fmt: skip
    """A table in memory with the columns in `roles`. An error about a row gets its place in a file.

    `levels` are the labels that a fitted model has for each column. The `optional` columns may
    always have gaps.
    """
    if is_in_memory(data):
        yield data
    elif is_dask(data):
        yield gathered(data, list(roles))
    else:
        from psomh.tables.files.reader import read_table
        from psomh.tables.files.sheet import Dialect

        dialect = Dialect(prefix="the command's --", keeps_text=True)
        table = read_table(paths_in(data), roles, dialect, levels).with_optional(optional)
        if not gaps_allowed:
            table.refuse_gaps(
                "Fill in the gaps, as psomh.impute does, or drop those rows, as missing='drop' "
                "does when a model is built."
            )
        with table.locating():
            yield table.data
