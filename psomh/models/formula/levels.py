"""The levels of categorical predictors, grouping factors and two-valued responses."""

import json
from collections.abc import Iterable, Sequence

import numpy as np

from psomh._typing import Ints
from psomh.runtime.errors import warn
from psomh.runtime.validate import label_list
from psomh.tables.typed_column import Column, is_number, label

_NO_AND_YES = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("0", "1"))
# A text column is taken for numbers with typing errors if it has over this many distinct numbers
# for each distinct word, or if its words are in less than this share of the rows.
_NUMBERS_PER_WORD, _STRAY_SHARE = 3, 0.05


def given_levels(name: str, values: object) -> list[str]:
    """One entry of `levels=`. A tuple is a level of an interaction."""
    if isinstance(values, str | set) or not isinstance(values, Iterable):
        raise TypeError(f"levels[{name!r}] must be a list of levels, not {values!r}")
    values = values.to_pylist() if hasattr(values, "to_pylist") else values
    labels = [_join(map(label, v)) if isinstance(v, tuple) else label(v) for v in values]
    return label_list(f"levels[{name!r}]", labels, len(labels))


def _join(labels: Iterable[str]) -> str:
    """Quotes keep ("a:b", "c") apart from ("a", "b:c")."""
    return ":".join(json.dumps(text) if ":" in text or '"' in text else text for text in labels)


def crossed(columns: Sequence[Column]) -> Column:
    """The combinations of levels that occur."""
    parts = [column.coded() for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        cells = codes * len(part.labels) + part.values
        _, first, codes = np.unique(cells, return_index=True, return_inverse=True)
    texts = ([part.labels[code] for code in part.values[first]] for part in parts)
    return Column(codes, parts[0].missing, "text", list(map(_join, zip(*texts, strict=True))))


def known_codes(name: str, column: Column, levels: Sequence[str]) -> Ints:
    """Each row's position in `levels`, where all must be."""
    codes = column.positions(levels)
    if (codes < 0).any():
        row = int(codes.argmin())
        shown = ", ".join(map(repr, levels[:10])) + ", ..." * (len(levels) > 10)
        raise ValueError(
            f"{name} is {column.labels[column.values[row]]!r} in row {row}, which is not among "
            f"the model's levels ({shown}). Declare every level in advance with levels=."
        )
    return codes


def extended_codes(name: str, column: Column, levels: Sequence[str]) -> Ints:
    """Each row's position in `levels`, with unseen levels numbered after them."""
    unseen = sorted(set(column.used_labels()).difference(levels))
    similar = {_loose_spelling(text): text for text in levels} if unseen else {}
    if twin := next((text for text in unseen if _loose_spelling(text) in similar), None):
        warn(
            f"{name} {twin!r} is treated as a new group, although the model has "
            f"{similar[_loose_spelling(twin)]!r}"
        )
    return column.positions([*levels, *unseen])


def _loose_spelling(text: str) -> str:
    return text.strip().casefold().removesuffix(".0").lstrip("0")


def check_predictor(name: str, column: Column) -> None:
    """Refuse dates, and numbers held as text, which would silently get a coefficient per value."""
    advice = f"Convert it to numbers, or write C({name}) for a coefficient per level."
    if column.kind == "dates":
        raise TypeError(f"the predictor {name} holds dates or times. {advice}")
    if column.kind != "text":
        return
    labels = column.used_labels()
    words = [text for text in labels if not is_number(text)]
    if not words and any("." in text for text in labels):
        raise TypeError(f"the predictor {name} holds decimal numbers as text. {advice}")
    numbers, wordy = len(labels) - len(words), column.positions(words) >= 0
    if words and (
        numbers > _NUMBERS_PER_WORD * len(words) or (numbers > 1 and wordy.mean() < _STRAY_SHARE)
    ):
        row = int(wordy.argmax())
        word = column.labels[column.values[row]]
        raise ValueError(f"{name} is mostly numbers, but row {row} is {word!r}. {advice}")


def failure_and_success(name: str, column: Column) -> list[str]:
    """The two levels of a response that is not numeric."""
    used = column.used_labels()
    if column.kind == "categories" and 2 in (len(column.labels), len(used)):
        return used if len(used) == 2 else list(column.labels)
    spelling = {text.casefold(): text for text in used}
    for pair in _NO_AND_YES:
        if len(spelling) == len(used) and spelling.keys() <= set(pair):
            return [spelling.get(word, word) for word in pair]
    if len(used) != 2:
        raise ValueError(
            f"the response {name} must have two levels, but has {len(used)}: "
            f"{', '.join(map(repr, used[:10]))}. Name the success, as in {name} == {used[-1]!r}."
        )
    return used
