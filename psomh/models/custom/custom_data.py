"""The `data` of a `Model`: arrays by name, with a row for each observation."""

from collections.abc import Collection, Mapping

import numpy as np

from psomh._typing import Table, Values
from psomh.runtime import validate
from psomh.tables.row_alignment import indexes_of, warn_if_misaligned


def entries(argument: str, data: Table, wanted: Collection[str] | None = None) -> Values:
    """Copies of the entries of a dict or a data frame."""
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise TypeError(f"{argument} must be a dict of arrays or a data frame, not {type(data)}")
    keys = data if isinstance(data, Mapping) else data.columns
    present = [name for name in keys if isinstance(name, str)]
    if missing := [name for name in wanted or () if name not in present]:
        raise ValueError(f"{argument} lacks {', '.join(map(repr, missing))}")
    return {name: np.array(data[name]) for name in (present if wanted is None else wanted)}


def columns(argument: str, data: Table, wanted: Collection[str] | None = None) -> Values:
    """Read-only `entries`, which have the same rows."""
    arrays = entries(argument, data, wanted)
    for name, array in arrays.items():
        if array.ndim == 0:
            raise ValueError(
                f"{argument}[{name!r}] must have a row for each observation: "
                "let the functions hold their own constants"
            )
        first = next(iter(arrays))
        if len(array) != len(arrays[first]):
            raise ValueError(
                f"{argument}[{name!r}] has {len(array)} rows, but {argument}[{first!r}] has "
                f"{len(arrays[first])}"
            )
        array.flags.writeable = False
    warn_if_misaligned(indexes_of({f"{argument}[{name!r}]": data[name] for name in arrays}))
    return arrays


def response_name(response: str | None, data: Values) -> str | None:
    """The entry that a simulator replicates: as named, or else "y", or else the only one."""
    if response is not None:
        return validate.choice("response", response, data)
    return "y" if "y" in data else next(iter(data)) if len(data) == 1 else None


def rows_of(data: Values, rows: slice) -> Values:
    """Some of the observations."""
    return {name: array[rows] for name, array in data.items()}


def followed_by(data: Values, new: Table) -> Values:
    """`data`, and then the observations in a user's `new`."""
    if len(data) == 1 and not isinstance(new, Mapping) and not hasattr(new, "columns"):
        new = dict.fromkeys(data, new)
    more = columns("the new data", new, data)
    for name, array in data.items():
        if more[name].shape[1:] != array.shape[1:]:
            raise ValueError(
                f"the new data's {name!r} must have rows of shape {array.shape[1:]}, "
                f"not {more[name].shape[1:]}"
            )
    return {name: np.concatenate([array, more[name]]) for name, array in data.items()}
