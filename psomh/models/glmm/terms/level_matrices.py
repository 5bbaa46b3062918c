"""A user's adjacency or covariance among levels, with the label of each of its rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from psomh._typing import Ints
from psomh.models.formula.levels import given_levels
from psomh.models.spatial import adjacency_matrix
from psomh.runtime import validate
from psomh.tables.in_memory import read_column
from psomh.tables.typed_column import Column, concatenated


def labelled_adjacency(
    name: str, given: Any, declared: list[str] | None, column: Column
) -> tuple[list[str], sparse.csr_array]:
    """From pairs of labels, a dict of each area's neighbours, or what `labelled_matrix` takes."""
    if (pairs := _pairs_of_labels(given)) is None:
        labels, matrix = labelled_matrix("adjacency", name, given, declared, column)
        return labels, adjacency_matrix(matrix, len(labels))
    what = f"adjacency[{name!r}]"
    first, second = (read_column(what, list(each)) for each in pairs)
    if first.missing.any() or not len(first):
        raise ValueError(f"{what} must be pairs of areas, with none missing from the first column")
    ends = concatenated(what, [first.coded(), second.take(np.flatnonzero(~second.missing)).coded()])
    labels = declared or ends.used_labels()
    codes = ends.spelt_as(labels).positions(labels)
    if codes.min() < 0:
        stranger = ends.labels[ends.values[codes.argmin()]]
        raise ValueError(f"{what} has the area {stranger!r}, which is not in levels[{name!r}]")
    places = codes[: len(first)][~second.missing], codes[len(first) :]
    graph = sparse.coo_array((np.ones(len(places[1])), places), shape=(len(labels),) * 2).tocsr()
    if (
        isinstance(given, Mapping)
        and (one_way := sparse.coo_array((graph > 0) > (graph.T > 0))).nnz
    ):
        area, other = (labels[each[0]] for each in one_way.coords)
        raise ValueError(
            f"{what} must be symmetric, but {area!r} has the neighbour {other!r}, which lacks it"
        )
    return labels, adjacency_matrix((graph + graph.T) > 0, len(labels))


def _pairs_of_labels(given: Any) -> tuple[Any, Any] | None:
    """The two ends, with None beside an area that is only named. Bare numbers are row numbers."""
    if isinstance(given, Mapping):
        for others in given.values():
            if isinstance(others, str) or not isinstance(others, Iterable):
                raise TypeError(
                    f"an adjacency's dict must hold lists of neighbours, not {others!r}"
                )
        pairs = [(area, other) for area, others in given.items() for other in [None, *others]]
        return [area for area, _ in pairs], [other for _, other in pairs]
    if hasattr(given, "columns"):
        if len(given.columns) != 2 or (len(given) == 2 and _own_labels(given)):
            return None
        return given[given.columns[0]], given[given.columns[1]]
    if sparse.issparse(given) or isinstance(given, str):
        return None
    array = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    worded = array.size and array.shape[1:] == (2,) and isinstance(array.flat[0], str)
    return (array[:, 0], array[:, 1]) if worded else None


def _own_labels(matrix: Any) -> list[str] | None:
    """Those of a table whose rows and columns have the same names, in any order."""
    if not hasattr(matrix, "columns") or type(matrix.columns).__name__ == "RangeIndex":
        return None
    columns = given_levels("the matrix's columns", list(matrix.columns))
    index = getattr(matrix, "index", None)
    if index is None or type(index).__name__ == "RangeIndex":
        return columns if len(columns) == len(matrix) > 2 else None
    rows = given_levels("the matrix's rows", list(index))
    return rows if sorted(rows) == sorted(columns) else None


def labelled_matrix(
    argument: str, name: str, given: Any, declared: list[str] | None, column: Column | None
) -> tuple[list[str], Any]:
    """Its rows follow the names of a table, `declared` levels, or the categories of `column`."""
    what = f"{argument}[{name!r}]"
    if hasattr(given, "columns") and type(given.columns).__name__ != "RangeIndex":
        if (labels := _own_labels(given)) is None:
            raise ValueError(f"{what} must have the same names for its rows and its columns")
        places = {text: j for j, text in enumerate(given_levels(what, list(given.columns)))}
        matrix = validate.float_array(what, np.asarray(given), ndim=2)[
            :, [places[t] for t in labels]
        ]
        if declared is None:
            return labels, matrix
        if odd := set(declared) ^ set(labels):
            raise ValueError(f"{min(odd)!r} is in only one of {what} and levels[{name!r}]")
        rows = {text: i for i, text in enumerate(labels)}
        order = [rows[text] for text in declared]
        return declared, matrix[np.ix_(order, order)]
    if declared:
        return declared, given
    if column is None or column.kind != "categories":
        raise ValueError(
            f"{what} needs the level of each of its rows: pass levels={{{name!r}: [...]}}, name "
            f"the rows and columns of a DataFrame, or make {name} a categorical column in order"
        )
    return list(column.labels), given


def codes_in_matrix(name: str, column: Column, labels: list[str], argument: str) -> Ints:
    """Each row's place in a matrix, which must have them all."""
    column = column.spelt_as(labels)
    if ((codes := column.positions(labels)) < 0).any():
        row = int(codes.argmin())
        text = column.labels[column.values[row]]
        raise ValueError(
            f"{name} is {text!r} in row {row}, a label that the {argument} lacks."
            f"{validate.suggestion(text, labels)} Its levels must include every one that is fitted "
            "or predicted, with or without rows."
        )
    return codes.astype(np.int32)
