"""The random terms of a mixed model."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints
from psomh.runtime import validate

if TYPE_CHECKING:
    from psomh.models.glmm.known_precision import Structure

MAX_LEVELS = 10_000_000
_COVARIANCES = ("iid", "full")


def label_list(
    name: str, labels: Sequence[object] | None, count: int, prefix: str = ""
) -> list[str]:
    """`count` distinct labels as strings; by default, numbers from zero."""
    if labels is None:
        return [f"{prefix}{i}" for i in range(count)]
    if isinstance(labels, str):
        raise TypeError(f"{name} must be a list of strings, not the string {labels!r}")
    strings = [str(label) for label in labels]
    if len(strings) != count:
        raise ValueError(f"{name} must have {count} entries, not {len(strings)}")
    if len(set(strings)) != count:
        ordered = sorted(strings)
        twice = next(a for a, b in zip(ordered, ordered[1:], strict=False) if a == b)
        raise ValueError(f"{name} must be distinct, but {twice!r} appears twice")
    return strings


class Term:
    """Effects with a normal prior, one for each level and each column of `values`."""

    codes: Ints | None
    """Each row's level; None if all rows share one."""
    values: Floats | None
    """What the effects multiply, (row, column); None for one column of ones."""
    labels: list[str]
    names: list[str]
    covariance: str
    precision: Any = None
    _structure: "Structure | None" = None

    @property
    def _correlated(self) -> bool:
        return self.covariance == "full" and (len(self.names) > 1 or self.codes is None)

    def __len__(self) -> int:
        return len(self.codes if self.codes is not None else np.asarray(self.values))

    def _with(self, codes: Ints | None, values: Floats | None) -> Self:
        """The same term on other rows."""
        other = copy.copy(self)
        other.codes, other.values = codes, values
        return other

    def _take(self, rows: slice | Ints) -> Self:
        codes = None if self.codes is None else self.codes[rows]
        return self._with(codes, None if self.values is None else self.values[rows])

    def _contribution(self, effects: Floats) -> Floats:
        """The term's share of the linear predictor, (draw, row), from draws of its effects."""
        if self.codes is None:
            return effects @ np.asarray(self.values).T
        if self.values is None:
            return effects[:, self.codes]
        columns = effects.reshape(len(effects), -1, len(self.names))
        return sum(columns[:, self.codes, j] * column for j, column in enumerate(self.values.T))


class Grouped(Term):
    """An effect for each level of a grouping factor.

    Args:
        codes: Each row's level, from 0.
        n_levels: The number of levels, if some have no rows.
        labels: A name for each level.
        values: Columns that the effects multiply, for random slopes; by default, ones.
        names: A name for each column of `values`.
        covariance: Among a level's effects: "full" (correlated) or "iid" (one variance).
        precision: A known precision matrix among the levels, up to the variance, such as
            `icar(...)` or `random_walk(...)`. Where its rows sum to zero, so do the effects.
    """

    codes: Ints

    def __init__(
        self,
        codes: ArrayLike,
        n_levels: int | None = None,
        *,
        labels: Sequence[object] | None = None,
        values: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        covariance: str = "full",
        precision: Any = None,
    ) -> None:
        numbers = validate.float_array("codes", codes, ndim=1)
        if n_levels is None and labels is not None:
            n_levels = len(labels)
        if n_levels is None and precision is not None:
            n_levels = np.shape(precision)[0]
        if n_levels is None:
            n_levels = int(numbers.max(initial=0)) + 1
        if validate.integer("n_levels", n_levels) > MAX_LEVELS:
            raise ValueError(
                f"codes imply {n_levels} levels, above the limit of {MAX_LEVELS}. Codes must "
                "count from 0: convert identifiers with numpy.unique(ids, return_inverse=True)."
            )
        valid = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers < n_levels)
        validate.require("codes", numbers, valid, f"be whole numbers from 0 to {n_levels - 1}")
        self.codes = numbers.astype(np.int32)
        self.labels = label_list("labels", labels, n_levels)
        self.values = None if values is None else _columns("values", values, len(numbers))
        self.names = label_list("names", names, 1 if self.values is None else self.values.shape[1])
        self.covariance = validate.choice("covariance", covariance, _COVARIANCES)
        if precision is not None:
            from psomh.models.glmm.known_precision import Structure

            if len(self.names) > 1:
                raise ValueError("a term with a known precision must have one effect per level")
            self._structure = Structure(precision, n_levels)
            self.precision = self._structure.matrix

    def __repr__(self) -> str:
        return f"Grouped({len(self.labels)} levels x {len(self.names)})"


class Basis(Term):
    """An effect for each column of a matrix, such as a `moran_basis`.

    Args:
        matrix: The basis functions, one per column, at each row.
        covariance: Among the effects: "iid" (one variance) or "full" (inverse-Wishart).
        names: A name for each column.
    """

    values: Floats

    def __init__(
        self, matrix: ArrayLike, *, covariance: str = "iid", names: Sequence[str] | None = None
    ) -> None:
        self.codes, self.labels = None, ["all"]
        self.values = _columns("the basis matrix", matrix, None)
        self.names = label_list("names", names, self.values.shape[1])
        self.covariance = validate.choice("covariance", covariance, _COVARIANCES)

    def __repr__(self) -> str:
        return f"Basis(rank {len(self.names)}, {self.covariance})"


def _columns(name: str, value: Any, rows: int | None) -> Floats:
    dense = value.toarray() if hasattr(value, "toarray") else value
    array = validate.float_array(name, dense, rows=rows)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"{name} must be a matrix with at least one column, not {array.shape}")
    return array[:, None] if array.ndim == 1 else array
