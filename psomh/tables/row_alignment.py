"""Rows are paired by position. pandas pairs them by index, and its users expect that."""

from collections.abc import Mapping
from typing import Any

from psomh.runtime.errors import warn

Indexes = dict[str, Any]
"""pandas indexes, by the name of what each belongs to."""


def indexes_of(arguments: Mapping[str, object]) -> Indexes:
    """Of those that are pandas series or frames."""
    found = {name: getattr(value, "index", None) for name, value in arguments.items()}
    return {name: index for name, index in found.items() if hasattr(index, "equals")}


def warn_if_misaligned(indexes: Indexes) -> Indexes:
    """Compare each index with the first, and return that one to stand for them all."""
    if not indexes:
        return {}
    (first, reference), *others = indexes.items()
    for name, index in others:
        if len(index) == len(reference) and not index.equals(reference):
            shuffled = index.nlevels == reference.nlevels and index.isin(reference).all()
            how = "is in another order than" if shuffled else "differs from"
            warn(
                f"the index of {name} {how} that of {first}, but rows are paired by position. "
                "Align them with reindex(), or pass to_numpy() if the positions are right."
            )
            break
    return {first: reference}
