"""A user's adjacency or covariance among levels, with the label of each of its rows."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from psomh._typing import Ints
from psomh.models.glmm.terms.known_covariance import inverted, require_symmetric
from psomh.models.glmm.terms.term_arguments import KnownCovariance
from psomh.models.spatial import adjacency_matrix
from psomh.runtime import validate
from psomh.tables.in_memory import read_column
from psomh.tables.level_tables import LevelTable, Pairs, Square
from psomh.tables.level_values import in_value_order
from psomh.tables.typed_column import Column, concatenated

_ROUNDING = 1e-6
"""The relative difference between two copies of a number that was written to six digits."""


def labelled_adjacency(
    name: str, given: Any, declared: list[str] | None, column: Column
) -> tuple[list[str], sparse.csr_array]:
    """The areas, and the weights of their neighbours."""
    source = _Source("adjacency", name, given, declared, column)
    labels, matrix = source.matrix()
    if np.shape(matrix) == (len(labels),) * 2 and len(labels) > 2:  # or else it may be pairs
        weights = matrix if sparse.issparse(matrix) else validate.float_array(source.what, matrix)
        require_symmetric(source.what, matrix := sparse.csr_array(weights, dtype=float), labels)
        matrix = (matrix + matrix.T) / 2
    try:
        return labels, adjacency_matrix(matrix, len(labels))
    except ValueError as error:
        raise ValueError(str(error).replace("adjacency", source.what, 1)) from None


def labelled_covariance(
    name: str, given: Any, declared: list[str] | None, column: Column | None
) -> tuple[list[str], KnownCovariance]:
    source = _Source("covariance", name, given, declared, column)
    labels, matrix = source.matrix()
    return labels, inverted(source.what, matrix, labels)


@dataclass(frozen=True)
class _Source:
    """What was `given` as an `argument` for the column `name`, whose levels may be `declared`."""

    argument: str
    name: str
    given: Any
    declared: list[str] | None
    column: Column | None

    @property
    def what(self) -> str:
        """As the user wrote it, which the command can reword."""
        if isinstance(self.given, str | os.PathLike):
            return f"{self.argument}={{{self.name!r}: '{os.fspath(self.given)}'}}"
        return f"{self.argument}[{self.name!r}]"

    def matrix(self) -> tuple[list[str], Any]:
        """The labels, which include all that the column has, and the matrix in their order."""
        try:
            found = self._read()
        except ValueError as error:
            raise ValueError(f"{self.what} cannot be read: {error}") from error
        except OSError as error:
            error.filename = self.what
            raise
        labels, matrix = (
            self._of_square(found) if isinstance(found, Square) else self._of_pairs(found)
        )
        if self.column is not None:
            islands = isinstance(found, Pairs) and self.argument == "adjacency"
            remedy = " An island needs a line of its own, with no neighbour." * islands
            codes_in_matrix(self.name, self.column, labels, self.what, remedy)
        return labels, matrix

    def _read(self) -> Square | Pairs:
        given = self.given
        known = {*(self.declared or ()), *(self.column.coded().labels if self.column else ())}
        if isinstance(given, str | os.PathLike):
            from psomh.tables.files.matrix_file import MatrixFile

            return (given if isinstance(given, MatrixFile) else MatrixFile(os.fspath(given))).read(
                known
            )
        if hasattr(given, "columns"):
            return LevelTable.of_frame(given, known).read()
        if isinstance(given, Mapping) and self.argument == "adjacency":
            return _listed_neighbours(given)
        if sparse.issparse(given):
            return Square(None, given)
        array = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
        if array.size and array.shape[1:] in ((2,), (3,)) and isinstance(array.flat[0], str):
            return LevelTable(None, list(array.T), known).listed()
        ordered = self.declared or (self.column and self.column.kind == "categories")
        if not ordered and array.shape[1:] == (2,) and len(array) > 2:
            return LevelTable(None, list(array.T), known).listed()
        return Square(None, given)  # with an order of levels, pairs of bare numbers are row numbers

    def _declares_others(self, labels: Iterable[str]) -> bool:
        """Whether as many levels were declared as these, but not the same ones."""
        own = set(labels)
        return len(own) == len(self.declared or ()) and own != set(self.declared or ())

    def _of_square(self, square: Square) -> tuple[list[str], Any]:
        labels, declared = square.labels, self.declared
        if labels is None or (square.numbered and self._declares_others(labels)):
            if declared:
                return declared, square.values
            if self.column is None or self.column.kind != "categories":
                raise ValueError(
                    f"{self.what} needs the level of each of its rows: pass "
                    f"levels={{{self.name!r}: [...]}}, name the rows and columns of a DataFrame, "
                    f"or make {self.name} a categorical column in order"
                )
            return list(self.column.labels), square.values
        if declared is None:
            return labels, square.values
        if odd := set(declared) ^ set(labels):
            raise ValueError(
                f"{min(odd)!r} is in only one of {self.what} and levels[{self.name!r}]"
            )
        rows = {text: i for i, text in enumerate(labels)}
        order = [rows[text] for text in declared]
        return declared, square.values[np.ix_(order, order)]

    def _of_pairs(self, pairs: Pairs) -> tuple[list[str], sparse.csr_array]:
        """A pair may be listed one way round or both, and a pair that is not listed is zero."""
        paired, adjacency = np.flatnonzero(~pairs.second.missing), self.argument == "adjacency"
        if not len(paired):
            raise ValueError(f"{self.what} has no pair of levels")
        if pairs.values is None and not adjacency:
            raise ValueError(f"{self.what} has pairs of levels, but no third column of values")
        ends = concatenated(self.what, [pairs.first, pairs.second.take(paired)])
        names = in_value_order(ends.used_labels())
        if not (pairs.numbered and self._declares_others(names)):
            names = self.declared or names
        labels, codes = self.declared or names, ends.spelt_as(names).positions(names)
        if codes.min() < 0:
            stranger = ends.labels[ends.values[codes.argmin()]]
            raise ValueError(f"{self.what} has {stranger!r}, which is not in levels[{self.name!r}]")
        first, second = codes[paired], codes[len(pairs.first) :]
        values = np.ones(len(paired)) if pairs.values is None else pairs.values[paired]
        places, back = first * len(labels) + second, second * len(labels) + first
        if pairs.directed and (alone := ~np.isin(back, places)).any():
            area, other = (labels[each[alone.argmax()]] for each in (first, second))
            raise ValueError(
                f"{self.what} must be symmetric, but {area!r} has the neighbour {other!r}, which "
                "lacks it"
            )
        values = np.tile(values, 2)
        places, kept, which = np.unique(np.concatenate([places, back]), True, True)
        if (odd := ~np.isclose(values, values[kept][which], _ROUNDING, 0)).any():
            at = int(odd.argmax())
            one, other = (labels[each] for each in divmod(places[which[at]], len(labels)))
            raise ValueError(
                f"{self.what} must be symmetric, but has both {values[kept[which[at]]]:g} and "
                f"{values[at]:g} for {one!r} and {other!r}"
            )
        matrix = sparse.csr_array((values[kept], divmod(places, len(labels))), (len(labels),) * 2)
        if (
            not adjacency
            and (lacking := np.setdiff1d(range(len(labels)), first[first == second])).size
        ):
            raise ValueError(f"{self.what} has no variance for {labels[lacking[0]]!r}")
        return labels, matrix


def _listed_neighbours(given: Mapping[Any, Any]) -> Pairs:
    for others in given.values():
        if isinstance(others, str) or not isinstance(others, Iterable):
            raise TypeError(f"an adjacency's dict must hold lists of neighbours, not {others!r}")
    pairs = [(area, other) for area, others in given.items() for other in [None, *others]]
    ends = (read_column("an adjacency", [pair[end] for pair in pairs]).coded() for end in (0, 1))
    return Pairs(next(ends), next(ends), directed=True)


def codes_in_matrix(
    name: str, column: Column, labels: list[str], matrix: str, remedy: str = ""
) -> Ints:
    """Each row's place in a `matrix`, which must have them all."""
    column = column.spelt_as(labels)
    if ((codes := column.positions(labels)) < 0).any():
        row = int(codes.argmin())
        text = column.labels[column.values[row]]
        padded = [each for each in labels if each.lstrip("0") == text.lstrip("0")]
        hint = (
            f" It has {padded[0]!r}: keep leading zeros by reading codes as text." if padded else ""
        )
        raise ValueError(
            f"{name} is {text!r} in row {row}, a label that {'the ' * matrix.isalpha()}{matrix} "
            f"lacks. It must have every level that is fitted or predicted."
            f"{hint or remedy or validate.suggestion(text, labels)}"
        )
    return codes.astype(np.int32)
