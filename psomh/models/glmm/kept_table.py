"""The columns that a formula model was built from, which its effects and refits start from."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import TYPE_CHECKING, Any, cast, get_args

import numpy as np

from psomh._typing import Ints, Saved, Table
from psomh.models.glmm.saved_index import index_from, saved_levels
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.tables.level_values import exact_number, label
from psomh.tables.typed_column import Column, Kind, Role, concatenated

if TYPE_CHECKING:
    from psomh.models.formula.model_frame import ModelFrame

_FLAGS = ("typed", "lost_order", "named_codes", "ranked")
"""The fields of a `Column` that are true or false."""
_FLOAT_EXPONENT = 324
"""No float has a larger power of ten, of either sign."""


@dataclass(frozen=True, slots=True)
class TableOrigin:
    """The user's own table or path, and how its columns were read. It is not copied or saved."""

    data: Table
    roles: Mapping[str, Role]
    known: Mapping[str, set[str]]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """It is pickled as None: workers have no use for the table, which may not pickle."""
        return type(None), ()


@dataclass(frozen=True)
class KeptTable:
    """The columns that the model uses, in its rows. The numbers given as offset= are "offset="."""

    columns: dict[str, Column]
    positions: Ints | None = None
    """Those of the rows in the user's table, or None if they are all of it."""
    index: Any = None
    """The rows' pandas index or its labels, if they had one."""
    origin: TableOrigin | None = field(default=None, repr=False)
    index_lost: bool = False
    """Whether they had an index that could not be saved."""

    @classmethod
    def of(cls, frame: "ModelFrame", origin: TableOrigin | None = None) -> "KeptTable":
        """The numbers are copied, since a user may go on to change their table."""
        columns = {k: replace(v, values=v.values.copy()) for k, v in frame.columns.items()}
        for name, value in frame.arguments.items():
            if not np.ndim(value):
                columns[f"{name}="] = Column(
                    np.full(frame.count, value), np.zeros(frame.count, bool)
                )
        index = next(iter(frame.index.values()), None)
        if index is not None and frame.kept is not None:
            index = index[frame.kept]
        return cls(columns, frame.kept, index, origin)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def row_labels(self) -> Any:
        """What lines a result for each row up with the user's table."""
        if self.index is not None:
            return self.index
        return range(len(self)) if self.positions is None else self.positions

    def pandas_index(self) -> Any:
        """None if the user's table had none. A saved fit omits one that only counts the rows."""
        import pandas as pd

        if self.index is None and self.origin is not None:
            return None
        return self.index if isinstance(self.index, pd.Index) else pd.Index(self.row_labels())

    def take(self, rows: Ints) -> "KeptTable":
        positions = (np.arange(len(self)) if self.positions is None else self.positions)[rows]
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        index = None if self.index is None else self.index[rows]
        return replace(self, columns=columns, positions=positions, index=index)

    def followed_by(self, frame: "ModelFrame") -> "KeptTable":
        """An argument that was an array has become a column of its own name in the new rows."""
        later = {f"{name}=": column for name, column in frame.columns.items()} | frame.columns
        return KeptTable({k: concatenated(k, [v, later[k]]) for k, v in self.columns.items()})

    def with_columns(self, roles: Mapping[str, Role]) -> "KeptTable":
        """With the columns in `roles` too, which are read from the user's table if need be."""
        from psomh.tables import sources
        from psomh.tables.in_memory import read_columns

        origin, lacking = self.origin, [name for name in roles if name not in self.columns]
        if origin is None:
            if lacking:
                raise NotApplicableError(
                    f"the model does not use the column {lacking[0]!r}, so the fit has not kept "
                    "it. Pass the table with data=."
                )
            return self
        if not sources.is_in_memory(origin.data):  # a file's cells are read by their role
            lacking = [name for name, role in roles.items() if origin.roles.get(name) != role]
        if not lacking:
            return self
        wanted = {**origin.roles, **{name: roles[name] for name in lacking}}
        with sources.loaded(origin.data, wanted, origin.known, gaps_allowed=True) as table:
            found = read_columns(table, wanted)
        if (rows := self.positions) is not None and len(found[lacking[0]]) > rows.max():
            found = {name: column.take(rows) for name, column in found.items()}
        if len(found[lacking[0]]) != len(self) or not all(
            _same(found[name], self.columns[name]) for name in wanted.keys() - lacking
        ):
            raise ValueError(
                f"the table has changed since the model was built, so its column {lacking[0]!r} "
                "may not match the model's rows. Pass the table with data=."
            )
        return replace(self, columns=self.columns | {name: found[name] for name in lacking})

    def saved(self) -> Saved:
        columns = {name: _saved_column(column) for name, column in self.columns.items()}
        return {"columns": columns, "positions": self.positions, **self._saved_index()}

    def _saved_index(self) -> Saved:
        """Whole numbers and text go as an array, which loads without pandas."""
        if self.index is None:
            return {"index": None, "index_lost": self.index_lost}
        labels = np.asarray(self.index)
        if labels.dtype.kind in "iu":
            implied = np.array_equal(labels, replace(self, index=None).row_labels())
            return {"index": None if implied else labels}
        if all(isinstance(x, str) for x in labels):
            return {"index": labels.astype(str)}
        levels = saved_levels(self.index)
        return {"index": None, "index_levels": levels, "index_lost": levels is None}

    @classmethod
    def read(cls, saved: Saved, rows: int) -> "KeptTable":
        columns = {name: _read_column(name, each, rows) for name, each in saved["columns"].items()}
        positions, levels = saved["positions"], saved.get("index_levels")
        index = index_from(levels) if levels else saved["index"]
        if not columns or any(x is not None and x.shape != (rows,) for x in (positions, index)):
            raise ValueError("the table does not match the rows")
        return cls(columns, positions, index, index_lost=bool(saved.get("index_lost")))


def _same(new: Column, old: Column) -> bool:
    if len(new) != len(old) or (new.kind == "numbers") != (old.kind == "numbers"):
        return False
    values = new.values if new.kind == "numbers" else new.positions(old.labels)
    return bool(((values == old.values) | old.missing).all())


def _saved_column(column: Column) -> Saved:
    values = column.values
    if column.kind != "numbers":
        values = values.astype(np.min_scalar_type(len(column.labels)))
    elif values.dtype == object:  # numbers that only Python holds exactly
        values = np.array([label(number) for number in values])
    missing = column.missing if column.missing.any() else None
    entries = {
        "values": values,
        "missing": missing,
        "kind": column.kind,
        "labels": [*column.labels],
    }
    return entries | {flag: getattr(column, flag) for flag in _FLAGS}


def _read_number(name: str, text: str) -> int | float | Decimal:
    """Only a float is saved with an exponent. A huge one would take hours to write out."""
    with suppress(InvalidOperation):
        if abs((number := Decimal(text)).adjusted()) <= max(len(text), _FLOAT_EXPONENT):
            return exact_number(number)
    raise ValueError(f"the column {name!r} holds {text[:20]!r} among its numbers")


def _read_column(name: str, saved: Saved, rows: int) -> Column:
    kind = cast(Kind, validate.choice("a column's kind", saved["kind"], get_args(Kind)))
    values, labels = saved["values"], [str(text) for text in saved["labels"]]
    missing = np.zeros(rows, bool) if saved["missing"] is None else saved["missing"].astype(bool)
    if kind != "numbers":
        values = values.astype(np.intp, casting="same_kind")
    elif values.dtype.kind == "U":
        values = np.array([_read_number(name, text) for text in values], object)
    in_range = kind == "numbers" or ((values >= 0) & (values < len(labels))).all()
    if not (in_range and values.shape == missing.shape == (rows,)):
        raise ValueError(f"the column {name!r} does not match the rows")
    return Column(values, missing, kind, labels, *(bool(saved[flag]) for flag in _FLAGS))
