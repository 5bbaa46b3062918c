"""Axes to draw on, and labels that fit on them."""

from typing import Any

import numpy as np

from psomh.results.arviz_export import optional
from psomh.results.display import shortened

MOST_POINTS = 2000
"""More markers than this only overprint."""


def panels(ax: Any, shape: tuple[int, ...], size: tuple[float, float]) -> Any:
    """The user's axes, checked against `shape`, or those of a new figure of `size` inches."""
    count = int(np.prod(shape))
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        rows, columns = (1, 1, *shape)[-2:]
        ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
    given = np.asarray(ax, dtype=object)
    if not all(hasattr(each, "set_xlabel") for each in given.flat):
        raise TypeError(f"ax must be matplotlib axes, not {ax!r}")
    if given.size != count:
        wanted = " x ".join(map(str, shape)) or "1"
        raise ValueError(f"ax must hold {wanted} axes for this plot, not {given.size}")
    return given.reshape(shape)[()]


def label(name: str, room: int = 28) -> str:
    """Dollar signs would start mathematics."""
    return shortened(name, room).replace("$", r"\$")


def spaced(count: int, most: int = MOST_POINTS) -> slice:
    """At most `most` of `count` items, evenly spaced."""
    return slice(None, None, max(-(-count // most), 1))
