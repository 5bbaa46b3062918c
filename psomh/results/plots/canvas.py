"""What all plots share: their kinds, axes to draw on, labels that fit, and densities."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.results.display import shortened
from psomh.results.kernel_density import density, grid_for
from psomh.results.quantities import Names
from psomh.runtime import validate
from psomh.runtime.extras import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panels: TypeAlias = "Axes | NDArray[np.object_]"
"""One set of axes, or an array of them."""

PARAMETER_KINDS = ("trace", "caterpillar", "pairs")
CHECK_KINDS = ("overlay", "fitted")
FIT_KINDS = (*PARAMETER_KINDS, "weights", "kernels", *CHECK_KINDS)
_MOST_POINTS, _MOST_BARS = 2000, 60
"""More markers than this only overprint, and more bars read better as a curve."""


def checked_kind(kind: str | None, kinds: Sequence[str], variables: Names = None) -> str:
    """One of `kinds`, by default the first, which must take `variables` if there are any."""
    kind = kinds[0] if kind is None else validate.choice("kind", kind, kinds)
    if variables is not None and kind not in PARAMETER_KINDS:
        raise ValueError(f"variables does not apply to the plot {kind!r}")
    return kind


def panels(given: object, shape: tuple[int, ...], size: tuple[float, float]) -> NDArray[np.object_]:
    """The user's axes, checked against `shape`, or those of a new figure of `size` inches."""
    count = int(np.prod(shape))
    if given is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        rows, columns = (1, 1, *shape)[-2:]
        given = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = np.asarray(given, dtype=object)
    if not all(hasattr(each, "set_xlabel") for each in axes.flat):
        raise TypeError(f"ax must be matplotlib axes, not {given!r}")
    if axes.size != count:
        wanted = " x ".join(map(str, shape)) or "1"
        raise ValueError(f"ax must hold {wanted} axes for this plot, not {axes.size}")
    return axes.reshape(shape)


def one_panel(given: object, size: tuple[float, float] = (7, 4)) -> "Axes":
    return panels(given, (), size).item()


def label(name: str, room: int) -> str:
    """A name that fits in `room`, and whose dollar signs matplotlib will not read as TeX."""
    return shortened(name, room).replace("$", r"\$")


def spaced(count: int, most: int = _MOST_POINTS) -> slice:
    """At most `most` of `count` items, evenly spaced."""
    return slice(None, None, max(-(-count // most), 1))


def distribution(ax: "Axes", samples: Iterable[Floats], pooled: Floats, **style: Any) -> None:
    """A density for each sample, or its frequencies if `pooled` holds a few whole numbers."""
    pooled = pooled[np.isfinite(pooled)]
    if not len(pooled):
        return
    grid = grid_for(pooled)
    discrete = grid[-1] - grid[0] <= _MOST_BARS and (pooled == np.round(pooled)).all()
    edges = np.arange(np.floor(grid[0]), np.ceil(grid[-1]) + 2) - 0.5 if discrete else grid
    for index, sample in enumerate(samples):
        options = {"color": f"C{index}", **style}
        if not len(sample := sample[~np.isnan(sample)]):
            continue
        if discrete:
            ax.stairs(np.histogram(sample, edges)[0] / len(sample), edges, **options)
        else:
            ax.plot(grid, density(sample, grid), **options)
        style.pop("label", None)
    if discrete:
        ax.locator_params(axis="x", integer=True)
    ax.set_yticks([])
