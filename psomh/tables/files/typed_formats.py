"""Files whose columns have types: Arrow's formats, and those of Stata, SPSS, SAS and R."""

import io
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple

from psomh._typing import Table
from psomh.runtime.extras import optional
from psomh.tables.files import sheet
from psomh.tables.files.sheet import Dialect
from psomh.tables.files.typed_marks import is_plain_text, joined_marks, search_arrow, search_pandas
from psomh.tables.in_memory import column_names, read_columns
from psomh.tables.summary_rows import Marks
from psomh.tables.typed_column import Column

TELLING_BYTES = 256  # every format's signature is within these
ValueLabels = Mapping[Any, str]
"""The names that Stata and SPSS attach to a column's numeric codes."""


@dataclass(frozen=True)
class TypedFile:
    """The wanted columns of such a file."""

    columns: dict[str, Column]
    count: int
    marks: Marks
    """From all of its columns."""
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    parquet_text: Collection[str] = ()
    """Parquet's columns of plain text, in which the command of release 0.1.0 read numbers."""


class _Contents(NamedTuple):
    table: Table
    """Arrow's or pandas'."""
    value_labels: Mapping[str, ValueLabels] = {}
    faults: Mapping[str, str] = {}
    """Why a column cannot be used, by its name."""


def _parquet(file: BinaryIO, dialect: Dialect) -> _Contents:
    """Only a file that was packed or piped comes here. Others are read from the disk in parts."""
    arrow, parquet = optional("pyarrow", "files"), optional("pyarrow.parquet", "files")
    return _Contents(parquet.ParquetFile(arrow.BufferReader(file.read())).read())


def _feather(file: BinaryIO, dialect: Dialect) -> _Contents:
    arrow, feather = optional("pyarrow", "files"), optional("pyarrow.feather", "files")
    return _Contents(feather.read_table(arrow.BufferReader(file.read())))


def _arrow_stream(file: BinaryIO, dialect: Dialect) -> _Contents:
    return _Contents(optional("pyarrow", "files").ipc.open_stream(file.read()).read_all())


def _stata(file: BinaryIO, dialect: Dialect) -> _Contents:
    import pandas as pd

    content = file.read()
    codes, value_labels = pd.read_stata(io.BytesIO(content), convert_categoricals=False), {}
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        # pandas does not tell which set of labels a column has, and refuses to apply a set that
        # has one label for two codes. So each label is first made distinct by its code.
        for labels in reader.value_labels().values():
            labels.update({code: f"{code} {text}" for code, text in labels.items()})
        named = reader.read()
    for name in named.select_dtypes("category"):
        texts = (text for text in named[name].cat.categories if isinstance(text, str))
        pairs = (text.split(" ", 1) for text in texts)
        value_labels[name] = {int(code): text for code, text in pairs}
    return _Contents(codes, value_labels)


def _by_readstat(function: str, file: BinaryIO, dialect: Dialect) -> _Contents:
    options = {"encoding": dialect.encoding} if dialect.encoding else {}
    frame, notes = getattr(optional("pyreadstat", "foreign"), function)(file, **options)
    return _Contents(frame, notes.variable_value_labels)


def _r(file: BinaryIO, dialect: Dialect) -> _Contents:
    from psomh.tables.files.r_frames import read_frame

    frame, faults = read_frame(file.read(), dialect)
    return _Contents(frame, faults=faults)


@dataclass(frozen=True)
class TypedFormat:
    name: str
    start: bytes
    """A pattern for the first bytes."""
    load: Callable[[BinaryIO, Dialect], _Contents]
    blank_is_gap: bool = False
    """Whether it has no other way to mark missing text."""

    def contents(self, file: BinaryIO, dialect: Dialect) -> _Contents:
        try:
            return self.load(file, dialect)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # on damaged files, these libraries raise errors of every kind
            raise ValueError(f"this is not {self.name} that can be read: {error}") from error

    def read(self, file: BinaryIO, wanted: Collection[str], dialect: Dialect) -> TypedFile:
        table, value_labels, faults = self.contents(file, dialect)
        names = sheet.stored_names([str(name) for name in column_names(table)], wanted)
        if key := next((key for key in names.values() if key in faults), None):
            raise ValueError(f"the column {key!r} cannot be used: {faults[key]}")
        stored = read_columns(table, names.values())
        if self.blank_is_gap:
            stored = {name: _without_blanks(column) for name, column in stored.items()}
        columns = {name: stored[key] for name, key in names.items()}
        labelled = {name: value_labels[key] for name, key in names.items() if key in value_labels}
        in_arrow = hasattr(type(table), "schema")
        found = search_arrow(table) if in_arrow else search_pandas(table, value_labels)
        fields = table.schema if self.load is _parquet else ()
        plain = {each.name for each in fields if is_plain_text(each.type)}
        texts = [name for name, key in names.items() if key in plain]
        return TypedFile(columns, len(table), joined_marks(found), labelled, texts)


def _without_blanks(column: Column) -> Column:
    if "" not in column.labels:
        return column
    return replace(column, missing=column.missing | (column.positions([""]) == 0))


_FORMATS = [
    TypedFormat("Parquet", rb"PAR1\x15", _parquet),
    TypedFormat("Feather", rb"ARROW1\0|FEA1[^\n]*\0", _feather),
    TypedFormat("an Arrow stream", rb"\xff\xff\xff\xff..\0\0.\0\0\0", _arrow_stream),
    TypedFormat("a Stata file", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", _stata, True),
    TypedFormat("an SPSS file", rb"\$FL[23]@", partial(_by_readstat, "read_sav"), True),
    TypedFormat("an SPSS file", rb".{40}ASCII SPSS PORT", partial(_by_readstat, "read_por"), True),
    TypedFormat(
        "a SAS file", rb"\0{12}\xc2\xea\x81\x60", partial(_by_readstat, "read_sas7bdat"), True
    ),
    TypedFormat("a SAS file", rb"HEADER RECORD\*{7}LIB", partial(_by_readstat, "read_xport"), True),
    TypedFormat(
        "an R file", rb"(RD[XA][23]\n)?(X\n\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n1\d{5}\r?\n)", _r
    ),
]


def typed_format(start: bytes) -> TypedFormat | None:
    """The format of a file that starts so, if it is one of these."""
    return next((each for each in _FORMATS if re.match(each.start, start, re.DOTALL)), None)
