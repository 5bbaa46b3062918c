"""A fit's draws seen as named scalar columns, without copying them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints, Values
from psomh.posterior import Variable
from psomh.runtime.forks import cached_property
from psomh.runtime.shown_names import unused_name
from psomh.runtime.threads import parallel_map
from psomh.runtime.validate import suggestion

if TYPE_CHECKING:
    from pandas import DataFrame, Index, MultiIndex

Result = TypeVar("Result")
Names: TypeAlias = str | Sequence[str] | None
"""Variables, such as "coef", or their elements, such as "coef[Intercept]"."""

_BLOCK_NUMBERS = 1 << 17
"""The draws in a block of columns: 1 MB, so that the passes over it stay in a cache."""


@dataclass(frozen=True)
class VariableSlice:
    """Some elements of one variable."""

    name: str
    variable: Variable
    flat: Floats
    """Every element's draws, shaped (chain, draw, element), in their own type."""
    elements: Ints

    @property
    def names(self) -> list[str]:
        axes = [list(labels) for labels in self.variable.axes.values()]
        if not axes:
            return [self.name] * len(self.elements)
        places = zip(*np.unravel_index(self.elements, self.variable.shape), strict=True)
        labels = (", ".join(str(a[i]) for a, i in zip(axes, p, strict=True)) for p in places)
        return [f"{self.name}[{label}]" for label in labels]

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """Which elements the model holds constant, if their draws agree."""
        declared = np.isin(self.elements, self.variable.fixed)
        if declared.any():
            draws = self.flat[:, :, self.elements[declared]]
            declared[declared] = np.isclose(draws, draws[:1, :1], 1e-12, 1e-14).all(axis=(0, 1))
        return declared

    def only(self, which: slice | list[int] | NDArray[np.bool_]) -> "VariableSlice":
        return VariableSlice(self.name, self.variable, self.flat, self.elements[which])

    def constant(self) -> NDArray[np.bool_]:
        """Whether each element has one value in every draw."""
        return (self.flat.min(axis=(0, 1)) == self.flat.max(axis=(0, 1)))[self.elements]

    def unit_diagonal(self) -> NDArray[np.bool_]:
        """Whether each element is on the diagonal of a symmetric matrix, and is always 1."""
        found = np.zeros(len(self.elements), bool)
        if self.variable.symmetric:
            *_, row, column = np.unravel_index(self.elements, self.variable.shape)
            diagonal = self.flat[..., self.elements[row == column]]
            found[row == column] = np.isclose(diagonal, 1, rtol=1e-9).all(axis=(0, 1))
        return found

    def series(self) -> Floats:
        """A copy shaped (element, chain, draw)."""
        return np.ascontiguousarray(np.moveaxis(self.flat, 2, 0)[self.elements], dtype=np.float64)


def _whole(name: str, variable: Variable, draws: Floats) -> VariableSlice:
    flat = draws.reshape(*draws.shape[:2], int(np.prod(draws.shape[2:])))
    elements = np.arange(flat.shape[2])
    if variable.symmetric:
        side = draws.shape[-1]
        elements = elements[elements // side % side >= elements % side]
    return VariableSlice(name, variable, flat, elements)


@dataclass(frozen=True)
class Quantities:
    """An ordered selection of scalar quantities."""

    parts: Sequence[VariableSlice]

    @classmethod
    def of(cls, draws: Values, variables: Mapping[str, Variable]) -> "Quantities":
        """Every element, except the upper triangles of symmetric matrices."""
        parts = [_whole(name, variables[name], x) for name, x in draws.items() if x.size]
        if not parts:
            raise ValueError(f"there is nothing to store: {', '.join(draws)} has no elements")
        return cls(parts)

    def __len__(self) -> int:
        return sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        return [len(part.elements) for part in self.parts]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        chains, draws, _ = self.parts[0].flat.shape
        return chains, draws

    @cached_property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    def select(self, names: Names) -> "Quantities":
        """The columns that a user's `variables` argument names; all of them for None."""
        if names is None:
            return self
        wanted = [names] if isinstance(names, str) else list(names)
        if not wanted:
            raise ValueError("variables must name at least one variable")
        return Quantities([self._find(name) for name in dict.fromkeys(wanted)])

    def _find(self, name: str) -> VariableSlice:
        for part in self.parts:
            if name == part.name:
                return part
            if str(name).startswith(f"{part.name}[") and name in (names := part.names):
                return part.only([names.index(name)])
        known = [part.name for part in self.parts]
        raise ValueError(
            f"variables names {name!r}, which is not in the draws."
            f"{suggestion(name, known + self.names[:1000])} They hold {', '.join(known)}."
        )

    def main(self) -> "Quantities":
        """Without group effects and the like, unless there is nothing else."""
        parts = [part for part in self.parts if not part.variable.minor] or self.parts
        return Quantities(parts).without_unit_diagonals()

    def without_unit_diagonals(self) -> "Quantities":
        """Without the ones on a correlation matrix's diagonal, unless there is nothing else."""
        return self._without(VariableSlice.unit_diagonal)

    def varying(self) -> "Quantities":
        """Without the constants, unless there is nothing else."""
        return self._without(VariableSlice.constant)

    def _without(self, unwanted: Callable[[VariableSlice], NDArray[np.bool_]]) -> "Quantities":
        parts = [part.only(~unwanted(part)) for part in self.parts]
        return Quantities([part for part in parts if len(part.elements)] or self.parts)

    def first_of_each(self, count: int) -> "Quantities":
        """Each variable's first element, then each one's second, and so on, up to `count`."""
        depths = [depth for size in self.sizes for depth in range(size)]
        return self.take(sorted(sorted(range(len(self)), key=depths.__getitem__)[:count]))

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """For each column, whether the model holds it constant."""
        return np.concatenate([part.fixed for part in self.parts])

    def estimated(self) -> "Quantities":
        """Without the `fixed` columns, unless there is nothing else."""
        return self._without(lambda part: part.fixed)

    def take(self, indices: Sequence[int] | Ints) -> "Quantities":
        """The columns at these positions, in this order."""
        starts = np.cumsum([0, *self.sizes])
        owners = np.searchsorted(starts, indices, side="right") - 1
        pairs = zip(owners, indices, strict=True)
        return Quantities([self.parts[owner].only([i - starts[owner]]) for owner, i in pairs])

    def series(self) -> Floats:
        """A copy shaped (column, chain, draw)."""
        return np.concatenate([part.series() for part in self.parts])

    def blocks(self, width: int) -> list[VariableSlice]:
        """The columns in order, at most `width` at a time."""
        return [
            part.only(slice(start, start + width))
            for part in self.parts
            for start in range(0, len(part.elements), width)
        ]

    def map(self, function: Callable[[Floats], Result], threads: int) -> list[Result]:
        """`function` of consecutive blocks of `series()`, which is never held whole."""
        chains, draws = self.shape

        def apply(block: VariableSlice, _: object) -> Result:
            with np.errstate(all="ignore"):  # constant or infinite draws give NaN, quietly
                return function(block.series())

        return parallel_map(apply, self.blocks(max(1, _BLOCK_NUMBERS // (chains * draws))), threads)

    def table(self, function: Callable[[Floats], Values], threads: int) -> Values:
        """`map` for a function that gives some named statistics of each column."""
        return joined(self.map(function, threads))


def joined(tables: Sequence[Values], axis: int = 0) -> Values:
    """The arrays of each name, end to end."""
    return {key: np.concatenate([table[key] for table in tables], axis) for key in tables[-1]}


def by_category(index: "Index", labels: list[str]) -> "MultiIndex":
    """Each entry of `index` once for each category."""
    import pandas as pd

    repeated = index.repeat(len(labels))
    levels = [repeated.get_level_values(k) for k in range(index.nlevels)]
    name = unused_name("category", index.names)
    return pd.MultiIndex.from_arrays([*levels, labels * len(index)], names=[*index.names, name])


def frame(
    table: Mapping[str, object], index: Sequence[object] | None, name: str = "parameter"
) -> "DataFrame":
    """A pandas DataFrame whose index has a name."""
    import pandas as pd

    return pd.DataFrame(dict(table), index=index).rename_axis(name)
