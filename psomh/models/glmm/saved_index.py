"""A pandas index as plain arrays, so that a loaded fit's residuals line up with the table."""

from contextlib import suppress
from typing import Any

import numpy as np

from psomh._typing import Saved


def saved_levels(index: Any) -> list[Saved] | None:
    """An entry for each level of the index, or None if they would not give it back."""
    import pandas as pd

    index = index if isinstance(index, pd.Index) else pd.Index(index)
    with suppress(TypeError, ValueError, KeyError):
        levels = [_saved_level(index.get_level_values(k)) for k in range(index.nlevels)]
        if index_from(levels).equals(index):
            return levels
    return None


def _saved_level(level: Any) -> Saved:
    import pandas as pd

    if isinstance(level, pd.CategoricalIndex):
        level = level.astype(level.categories.dtype)
    entry: dict[str, Any] = {"name": level.name if isinstance(level.name, str | int) else None}
    if isinstance(level, pd.PeriodIndex):
        return entry | {"values": level.asi8, "period": level.freqstr}
    if isinstance(level, pd.DatetimeIndex) and level.tz is not None:
        entry["zone"], level = str(level.tz), level.tz_convert(None)
    values = np.asarray(level)
    if values.dtype.kind in "mM":
        return entry | {"values": values.view(np.int64), "time_type": values.dtype.name}
    return entry | {"values": values if values.dtype.kind in "biuf" else values.astype(str)}


def index_from(levels: list[Saved]) -> Any:
    """The inverse of `saved_levels`."""
    import pandas as pd

    found = []
    for entry in levels:
        values = entry["values"]
        if "period" in entry:
            values = pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(entry["period"]))
        elif "time_type" in entry:
            if (time_type := np.dtype(str(entry["time_type"]))).kind not in "mM":
                raise ValueError("the index has no type of time")
            values = values.view(time_type)
        level = pd.Index(values, name=entry["name"])
        if (zone := entry.get("zone")) is not None:
            if zone.startswith("dateutil/"):  # pandas would open any file that follows this
                raise ValueError("the index has no known time zone")
            level = level.tz_localize("UTC").tz_convert(zone)
        found.append(level)
    return found[0] if len(found) == 1 else pd.MultiIndex.from_arrays(found)
