"""Tables of estimates that say what they are of."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.results import summary
from psomh.results.fit_record import FitRecord
from psomh.runtime import html_text
from psomh.runtime.errors import warn
from psomh.runtime.shown_names import unused_name

_CAPTION_WIDTH = 88
_WHOLE_LABELS = "display.max_colwidth", None
"""pandas would cut off the ends of long labels, where they often differ."""
_WILD_SD = 3.0
"""An sd over this many times the width of the 90% interval is ten times a normal's."""
_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "neg", "abs")
_ARITHMETIC = [
    *(form.format(x) for x in _OPERATORS for form in ("{}", "r{}", "__{}__", "__r{}__", "__i{}__")),
    *("div", "rdiv", "divide", "multiply", "subtract", "apply", "map", "transform"),
    "__array_ufunc__",
]
"""The methods that give other quantities than the caption describes."""


class CaptionedTable(pd.DataFrame):
    """A DataFrame that shows `attrs["description"]` above its rows. Arithmetic drops that."""

    @property
    def _constructor(self) -> type["CaptionedTable"]:
        return CaptionedTable

    def __repr__(self) -> str:
        caption = textwrap.wrap(self.attrs.get("description", ""), _CAPTION_WIDTH)
        # Unlike a plain frame's, it shows every column: the one left out would be the mean.
        limits = {name: pd.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
        return "\n".join([*caption, self.to_string(**limits)])

    def _repr_html_(self) -> str | None:
        with pd.option_context(*_WHOLE_LABELS):
            body = super()._repr_html_()
        caption = html_text.paragraph(self.attrs.get("description", ""))
        return body and html_text.for_notebook(caption, body)


def _without_caption(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def computed(*arguments: Any, **options: Any) -> Any:
        if isinstance(result := method(*arguments, **options), pd.DataFrame | pd.Series):
            result.attrs = {}
        return result

    return computed


for _name in _ARITHMETIC:
    if hasattr(pd.DataFrame, _name):
        setattr(CaptionedTable, _name, _without_caption(getattr(pd.DataFrame, _name)))


def failure_note(record: FitRecord) -> str:
    """What ends a caption."""
    return " The fit failed its checks, so these cannot be trusted." * (not record.ok)


def captioned(table: pd.DataFrame, description: str, record: FitRecord) -> pd.DataFrame:
    table = CaptionedTable(table)
    table.attrs["description"] = description + failure_note(record)
    return table


def estimate_table(
    keys: Sequence[tuple[str, ArrayLike]], draws: Floats, levels: Mapping[str, float]
) -> pd.DataFrame:
    """The `keys`, and then the mean, sd and quantiles of each column of `draws`."""
    with np.errstate(all="ignore"):
        estimates = summary.estimates(draws.T, dict(levels))
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    if not np.isfinite(draws).all():
        warn("some draws of this quantity are infinite or undefined, and so are its mean and sd.")
    elif ((estimates["sd"] > _WILD_SD * (high - low)) & (high > low)).any():
        warn("the mean and sd of this quantity rest on a few extreme draws: use its quantiles.")
    return pd.DataFrame(_with_distinct_names(keys, [*estimates]) | estimates)


def draw_table(keys: Sequence[tuple[str, ArrayLike]], draws: Floats) -> pd.DataFrame:
    """A row for each draw, and a column for each row of the `estimate_table`."""
    named = _with_distinct_names(keys, []) or {"group": ["all"]}
    columns = pd.MultiIndex.from_arrays([*named.values()], names=[*named])
    flat = columns if len(named) > 1 else columns.get_level_values(0)
    return pd.DataFrame(draws, columns=flat).rename_axis("draw")


def _with_distinct_names(
    keys: Sequence[tuple[str, ArrayLike]], taken: Sequence[str]
) -> dict[str, ArrayLike]:
    named: dict[str, ArrayLike] = {}
    for name, values in keys:
        named[unused_name(name, [*named, *taken])] = values
    return named
