"""The data frame in an .rds or .RData file. rdata parses it, and runs no code of R's.

Columns are converted one at a time from their bare values. rdata's own conversion of a frame
would align some by an index, and would fail as a whole over one that the model does not use.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from psomh.runtime import validate
from psomh.runtime.errors import ignoring_warnings_of
from psomh.runtime.extras import optional
from psomh.tables.files.sheet import Dialect

_QUIET_RDATA = ignoring_warnings_of("rdata")
_VECTORS = ("LGL", "INT", "REAL", "STR")
_NA_LEVEL = "<NA>"  # as R prints the level that addNA() makes


class _Object(NamedTuple):
    """A node of rdata's parsed tree, and the encoding of any text that does not state its own."""

    node: Any
    encoding: str

    def entries(self) -> dict[str, "_Object"]:
        """The items of a pairlist, which is how R keeps attributes and a workspace."""
        found, node = {}, self.node
        while node is not None and node.info.type.name == "LIST":
            name = str(self._converted(node.tag))
            item, node = node.value
            found[name] = _Object(item, self.encoding)
        return found

    def attribute(self, name: str) -> list[Any]:
        found = _Object(self.node.attributes, self.encoding).entries().get(name)
        return [] if found is None else found.values().tolist()

    def values(self) -> Any:
        """A vector as an array, whatever its class, names and dimensions."""
        if (kind := self.node.info.type.name) not in _VECTORS:
            raise ValueError("it is a list" if kind == "VEC" else f"its type in R is {kind}")
        info = replace(self.node.info, object=False, attributes=False)
        return self._converted(replace(self.node, info=info, attributes=None))

    def _converted(self, node: Any) -> Any:
        return optional("rdata", "foreign").conversion.convert(node, default_encoding=self.encoding)


def read_frame(content: bytes, dialect: Dialect) -> tuple[pd.DataFrame, dict[str, str]]:
    """The frame, and why some of its columns are left empty, by their names."""
    arrays, faults = {}, {}
    with _QUIET_RDATA.held():
        frame = _chosen_frame(content, dialect)
        names, rows = list(map(str, frame.attribute("names"))), frame.attribute("row.names")
        count = abs(rows[1]) if len(rows) == 2 and rows[0] is None else len(rows)  # R's short form
        for place, (name, node) in enumerate(zip(names, frame.node.value, strict=True)):
            try:
                arrays[place] = _column(_Object(node, frame.encoding), count)
            except (ValueError, TypeError, LookupError, ArithmeticError) as error:
                arrays[place], faults[name] = np.full(count, np.nan), str(error)
    return pd.DataFrame(arrays, pd.RangeIndex(count)).set_axis(names, axis="columns"), faults


def _chosen_frame(content: bytes, dialect: Dialect) -> _Object:
    workspace, parser = content.startswith(b"RD"), optional("rdata", "foreign").parser
    parsed = parser.parse_data(content, extension=".rda" if workspace else ".rds")
    root = _Object(parsed.object, dialect.encoding or "utf-8")
    frames = {
        name: each
        for name, each in (root.entries() if workspace else {"": root}).items()
        if each.node.info.type.name == "VEC" and "data.frame" in each.attribute("class")
    }
    option = f"{dialect.prefix}sheet"
    if workspace and dialect.sheet:
        return frames[validate.choice(option, dialect.sheet, frames)]
    if len(frames) != 1:
        choose = f": choose among {', '.join(map(repr, frames))} with {option}" * bool(frames)
        raise ValueError(f"it holds {len(frames) or 'no'} data frames{choose}")
    return next(iter(frames.values()))


def _column(vector: _Object, count: int) -> Any:
    """An array that has no index."""
    values, classes = vector.values(), vector.attribute("class")
    if len(values) != count:
        raise ValueError(f"it is a matrix with {len(values) // max(count, 1)} values in each row")
    bare, missing = np.ma.getdata(values), np.ma.getmaskarray(values)
    if "factor" in classes:
        levels = [_NA_LEVEL if text is None else text for text in vector.attribute("levels")]
        codes = np.where(missing, 0, bare).astype(int) - 1
        return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
    if "integer64" in classes:  # each is in the bytes of a double, and the least value is NA
        numbers = bare.astype(np.float64).view(np.int64)
        return pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min)
    if "Date" in classes:
        return _times(np.where(missing, np.nan, bare), "D").array
    if "POSIXct" in classes:
        zone = next(iter(vector.attribute("tzone")), "") or "UTC"
        times = _times(np.where(missing, np.nan, bare), "s")
        return times.tz_localize("UTC").tz_convert(zone).array
    if bare.dtype.kind == "b":
        return pd.arrays.BooleanArray(bare, missing)
    if bare.dtype.kind == "i":
        return pd.arrays.IntegerArray(bare.astype(np.int64), missing)
    return np.where(missing, np.nan, bare) if bare.dtype.kind == "f" else bare.astype(object)


def _times(counts: Any, unit: Any) -> pd.DatetimeIndex:
    """R counts days or seconds from 1970."""
    return pd.to_datetime(counts, unit=unit).round("us")
