"""Files whose columns have types: Arrow's formats, and those of Stata, SPSS, SAS and R."""

import io
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from psomh._typing import Floats, Table
from psomh.runtime import validate
from psomh.runtime.errors import ignoring_warnings_of
from psomh.runtime.extras import optional
from psomh.tables.files import sheet
from psomh.tables.files.sheet import Dialect
from psomh.tables.in_memory import column_names, read_columns
from psomh.tables.typed_column import Column

ValueLabels = Mapping[Any, str]
"""The names that Stata and SPSS attach to a column's numeric codes."""
_QUIET_RDATA = ignoring_warnings_of("rdata")


@dataclass(frozen=True)
class TypedFile:
    """The wanted columns of such a file."""

    columns: dict[str, Column]
    count: int
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)


_Contents = tuple[Table, Mapping[str, ValueLabels]]


def _parquet(file: BinaryIO, dialect: Dialect) -> _Contents:
    """Only a file that was packed or piped comes here. Others are read from the disk in parts."""
    arrow, parquet = optional("pyarrow", "files"), optional("pyarrow.parquet", "files")
    return parquet.ParquetFile(arrow.BufferReader(file.read())).read(), {}


def _feather(file: BinaryIO, dialect: Dialect) -> _Contents:
    arrow, feather = optional("pyarrow", "files"), optional("pyarrow.feather", "files")
    return feather.read_table(arrow.BufferReader(file.read())), {}


def _arrow_stream(file: BinaryIO, dialect: Dialect) -> _Contents:
    return optional("pyarrow", "files").ipc.open_stream(file.read()).read_all(), {}


def _stata(file: BinaryIO, dialect: Dialect) -> _Contents:
    import pandas as pd

    content = file.read()
    codes, value_labels = pd.read_stata(io.BytesIO(content), convert_categoricals=False), {}
    try:
        named = pd.read_stata(io.BytesIO(content))
    except ValueError:  # some column has one name for two codes, so take the columns singly
        named = pd.DataFrame({name: _stata_column(content, codes[name]) for name in codes})
    for name in named.select_dtypes("category"):
        first = codes[name].dropna().drop_duplicates()
        pairs = zip(first, named[name][first.index], strict=True)
        value_labels[name] = {code: text for code, text in pairs if isinstance(text, str)}
    return codes, value_labels


def _stata_column(content: bytes, codes: Any) -> Any:
    import pandas as pd

    try:
        return pd.read_stata(io.BytesIO(content), columns=[codes.name])[codes.name]
    except ValueError:
        return codes


def _by_readstat(function: str, file: BinaryIO, dialect: Dialect) -> _Contents:
    options = {"encoding": dialect.encoding} if dialect.encoding else {}
    frame, notes = getattr(optional("pyreadstat", "foreign"), function)(file, **options)
    return frame, notes.variable_value_labels


def _r_time(unit: str, values: Any, attributes: Mapping[str, Any]) -> Any:
    """R counts a Date in days and a POSIXct in seconds, from 1970."""
    import pandas as pd

    counts: Floats = np.ma.filled(np.ma.asarray(values, float), np.nan)
    times = pd.to_datetime(counts, unit=unit).round("us")
    if unit == "D":
        return times.array
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    return times.tz_localize("UTC").tz_convert(zone).array


def _r_long_integers(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps each in the bytes of a double, and its least value is NA."""
    import pandas as pd

    numbers = np.ma.getdata(values).astype(np.float64).view(np.int64)
    return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)


def _r(file: BinaryIO, dialect: Dialect) -> _Contents:
    """An .rds file's data frame, or the one in an .RData file. rdata runs no code of R's."""
    import pandas as pd

    rdata, content = optional("rdata", "foreign"), file.read()
    classes = {"Date": partial(_r_time, "D"), "POSIXct": partial(_r_time, "s")}
    workspace = content.startswith(b"RD")
    with _QUIET_RDATA.held():  # it warns of each class that it reads as its base
        found = rdata.conversion.convert(
            rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds"),
            {**rdata.conversion.DEFAULT_CLASS_MAP, **classes, "integer64": _r_long_integers},
            default_encoding=dialect.encoding or "utf-8",
        )
    objects = found if workspace else {"": found}
    frames = {str(k): value for k, value in objects.items() if isinstance(value, pd.DataFrame)}
    option = f"{dialect.prefix}sheet"
    if workspace and dialect.sheet:
        return frames[validate.choice(option, dialect.sheet, frames)], {}
    if len(frames) != 1:
        choose = f": choose among {', '.join(map(repr, frames))} with {option}" * bool(frames)
        raise ValueError(f"it holds {len(frames) or 'no'} data frames{choose}")
    return next(iter(frames.values())), {}


@dataclass(frozen=True)
class TypedFormat:
    name: str
    start: bytes
    """A pattern for the first bytes."""
    load: Callable[[BinaryIO, Dialect], _Contents]
    blank_is_gap: bool = False
    """Whether it has no other way to mark missing text."""

    def read(self, file: BinaryIO, wanted: Collection[str], dialect: Dialect) -> TypedFile:
        try:
            table, value_labels = self.load(file, dialect)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # on damaged files, these libraries raise errors of every kind
            raise ValueError(f"this is not {self.name} that can be read: {error}") from error
        names = sheet.stored_names([str(name) for name in column_names(table)], wanted)
        stored = read_columns(table, names.values())
        if self.blank_is_gap:
            stored = {name: _without_blanks(column) for name, column in stored.items()}
        columns = {name: stored[key] for name, key in names.items()}
        labelled = {name: value_labels[key] for name, key in names.items() if key in value_labels}
        return TypedFile(columns, len(table), labelled)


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
