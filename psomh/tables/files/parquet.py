"""Finds the Parquet files that paths name, and reads them a part at a time."""

import glob
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np

from psomh.runtime.errors import warn
from psomh.runtime.extras import optional
from psomh.tables.files import sheet
from psomh.tables.files.number_formats import code_value
from psomh.tables.files.typed_marks import Found, is_plain_text, search_arrow, text_columns
from psomh.tables.in_memory import pandas_type, read_column, read_columns, saved_ranges
from psomh.tables.level_values import TRUTH, time_key
from psomh.tables.summary_rows import find_summary_word
from psomh.tables.typed_column import Column, from_codes

if TYPE_CHECKING:
    import pyarrow
    import pyarrow.parquet

_MAGIC = b"PAR1"
_SUFFIXES = (".parquet", ".parq", ".pq")
_HIDDEN = (".", "_")  # as in pyarrow's datasets: _SUCCESS, _temporary, .crc files
_WILDCARD = re.compile(r"[*?[]")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_LEAST_ROWS = 500_000
"""Row groups of a file are joined until they have this many rows: each partition has overheads."""


def starts_as_parquet(start: bytes) -> bool:
    """Text could start with PAR1 too, but not with the byte that opens a page's header."""
    return start.startswith(_MAGIC + b"\x15")


def _is_parquet(path: str | Path) -> bool:
    with open(path, "rb") as file:
        return starts_as_parquet(file.read(len(_MAGIC) + 1))


def names_parquet(paths: Sequence[str]) -> bool:
    """Whether these can only be Parquet: several paths, a folder, a pattern or such a file."""
    if len(paths) > 1 or os.path.isdir(path := paths[0]):
        return True
    if os.path.isfile(path):
        return _is_parquet(path)
    return not os.path.exists(path) and bool(_WILDCARD.search(path))


def _files_in_folder(folder: str) -> list[str]:
    arrow, dataset = optional("pyarrow", "files"), optional("pyarrow.dataset", "files")
    # Given a schema, pyarrow lists the files without opening any.
    return dataset.dataset(os.path.abspath(folder), arrow.schema([]), format="parquet").files


def _files_matching(pattern: str) -> Iterator[str]:
    """A hidden name counts only where the pattern spells its start."""
    spelt = [part for part in Path(pattern).parts if part.startswith(_HIDDEN)]
    for match in glob.iglob(pattern, recursive=True):
        hidden = (part for part in Path(match).parts if part.startswith(_HIDDEN))
        if all(part in spelt or any(map(Path(part).match, spelt)) for part in hidden):
            yield from _files_in_folder(match) if os.path.isdir(match) else [match]


def _files(given: str) -> list[Path]:
    """Files of other kinds are left out, unless they are named, or are called Parquet."""
    if os.path.isfile(given):
        return [Path(given).absolute()]
    names = _files_in_folder(given) if os.path.isdir(given) else _files_matching(given)
    found = []
    for path in sorted({Path(os.path.abspath(name)) for name in names}):
        if path.suffix.lower() in _SUFFIXES:
            found.append(path)
        elif path.is_file() and _is_parquet(path):
            with path.open("rb") as file:
                file.seek(-len(_MAGIC), os.SEEK_END)
                finished = file.read() == _MAGIC
            if finished:
                found.append(path)
            else:
                warn(f"{path} is left out: it starts as Parquet, but is unfinished")
    if not found:
        raise ValueError(
            f"data must be a table, a file or several Parquet files, and {given!r} names none"
        )
    return found


def _metadata(path: Path) -> "pyarrow.parquet.FileMetaData":
    arrow, parquet = optional("pyarrow", "files"), optional("pyarrow.parquet", "files")
    try:
        return parquet.read_metadata(path)
    except (arrow.ArrowInvalid, OSError) as error:
        raise ValueError(f"{path} is not Parquet that can be read: {error}") from None


def parquet_columns(paths: Sequence[str]) -> list[str]:
    """Those of the first file, with those that its folders name."""
    schema = _metadata(path := _files(paths[0])[0]).schema.to_arrow_schema()
    return list(dict.fromkeys([*schema.names, *saved_ranges(schema), *_hive_keys(path)]))


def parquet_loaders(paths: Sequence[str], wanted: Collection[str]) -> list["ParquetPart"]:
    """The parts of the files, each of which reads its wanted columns when it is called."""
    files = [path for given in paths for path in _files(given)]
    keys = [_hive_keys(path) for path in files]
    by_folder: dict[str, Column] = {}
    loaders = []
    for number, path in enumerate(files):
        metadata = _metadata(path)
        schema = metadata.schema.to_arrow_schema()
        own = [*schema.names, *saved_ranges(schema)]
        try:
            names = sheet.stored_names(own + [k for k in keys[number] if k not in own], wanted)
        except ValueError as error:
            raise ValueError(f"in {path}, {error}") from None
        for key in set(names.values()).difference(own, by_folder):
            by_folder[key] = _hive_column([each.get(key) for each in keys], schema, key)
        constants = {
            key: _one_value(by_folder[key], number) for key in set(names.values()).difference(own)
        }
        plain = {field.name for field in schema if is_plain_text(field.type)}
        texts = [name for name, key in names.items() if key in plain]
        groups, start, stop = [], 0, 0
        for group in range(metadata.num_row_groups):
            groups.append(group)
            stop += metadata.row_group(group).num_rows
            if stop - start >= _LEAST_ROWS or group == metadata.num_row_groups - 1:
                rows = range(start, stop)
                loaders.append(
                    ParquetPart(path, path.stat(), groups, rows, names, constants, texts)
                )
                groups, start = [], stop
    return loaders


def _hive_keys(path: Path) -> dict[str, str | None]:
    """What folders such as year=2020 say of a file's rows."""
    pairs = (map(unquote, part.split("=", 1)) for part in path.parent.parts if "=" in part)
    return {key: None if value == _HIVE_NULL else value for key, value in pairs}


def _hive_column(texts: list[str | None], schema: "pyarrow.Schema", name: str) -> Column:
    """A key's value for each file: of the type that pandas noted, or else that all can have."""
    distinct, noted = list({text for text in texts if text is not None}), pandas_type(schema, name)
    values: Sequence[object] = distinct
    numbers = [code_value(text) for text in distinct]
    if noted in ("unicode", "bytes"):
        pass
    elif all(text.lower() in ("true", "false") for text in distinct):
        values = [TRUTH[text.lower()] for text in distinct]
    elif not any(isinstance(n, str) for n in numbers) and len(set(numbers)) == len(numbers):
        values = numbers
    elif all((time_key(text) or [""])[0] == "instant" for text in distinct):
        import pandas as pd

        values = [pd.Timestamp(text) for text in distinct]
    code = {text: i for i, text in enumerate(distinct)}
    column = from_codes(np.array([-1 if text is None else code[text] for text in texts]), values)
    return replace(column, lost_order=noted == "categorical")


def _one_value(column: Column, row: int) -> Column:
    single = column.take(np.array([row]))
    return single.relabelled(single.used_labels() or column.labels[:1]) if column.labels else single


@dataclass(frozen=True)
class ParquetPart:
    """Some row groups of a file."""

    path: Path
    status: os.stat_result
    groups: list[int]
    rows: range
    names: Mapping[str, str]
    """What the file calls each wanted column."""
    constants: Mapping[str, Column]
    """One row of each column that comes from the names of its folders."""
    texts: Collection[str]
    """The wanted columns that are plain text, and not dictionaries."""

    @contextmanager
    def _opened(self, dictionaries: Sequence[str] = ()) -> Iterator["pyarrow.parquet.ParquetFile"]:
        from pyarrow import ArrowException
        from pyarrow.parquet import ParquetFile

        now = self.path.stat()
        if (now.st_size, now.st_mtime_ns) != (self.status.st_size, self.status.st_mtime_ns):
            raise ValueError(f"{self.path} has changed since the model was built")
        try:
            with ParquetFile(self.path, read_dictionary=dictionaries) as file:
                yield file
        except (ArrowException, OSError) as error:
            raise ValueError(f"{self.path} is damaged: {error}") from None

    def search(self) -> Found:
        """The summary words in all of its text, wanted or not, read a column at a time."""
        for text in _hive_keys(self.path).values():
            if text and self.rows and find_summary_word(text):
                yield text, np.arange(len(self.rows))
        with self._opened() as file:
            schema = file.schema_arrow
        names = [schema.names[place] for place in text_columns(schema)]
        with self._opened(dictionaries=names) as file:
            for name in names:
                table = file.read_row_groups(self.groups, [name], use_threads=False)
                yield from search_arrow(table)

    def __call__(self) -> dict[str, Column]:
        path, names = self.path, dict.fromkeys(self.names.values())
        with self._opened() as file:
            schema, count = file.schema_arrow, file.metadata.num_rows
            stored = [name for name in names if name in schema.names]
            table = file.read_row_groups(self.groups, stored, use_threads=False)
        columns = read_columns(table.replace_schema_metadata(schema.metadata), stored)
        for name, index in saved_ranges(schema).items():
            if name in names:
                if len(index) != count:
                    raise ValueError(f"the saved index {name!r} does not match the rows of {path}")
                columns[name] = read_column(name, np.array(index[self.rows.start : self.rows.stop]))
        first = np.zeros(len(self.rows), np.intp)
        columns |= {name: one.take(first) for name, one in self.constants.items()}
        return {name: columns[stored_name] for name, stored_name in self.names.items()}
