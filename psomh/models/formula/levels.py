"""The levels of categorical predictors, grouping factors and two-valued responses."""

import json
import re
from collections.abc import Iterable, Sequence

import numpy as np

from psomh._typing import Ints
from psomh.runtime.errors import warn
from psomh.runtime.validate import label_list
from psomh.tables.level_values import ANSWERS, label, number_key
from psomh.tables.typed_column import Column
from psomh.tables.written_values import disguised_values, is_float

_NO_AND_YES = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("0", "1"))
# A text column is taken for numbers with typing errors if it has over this many distinct numbers
# for each distinct word, or if its words are in less than this share of the rows.
_NUMBERS_PER_WORD, _STRAY_SHARE = 3, 0.05
_JOINED_PART = re.compile(r'(?:^|:)("(?:[^"\\]|\\.)*"|[^:"]*)')
_SUCCESSES = ANSWERS | {"0": False, "1": True}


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


def split_levels(levels: Sequence[str], factors: int) -> list[Sequence[str]]:
    """For each of the factors that were crossed, the labels that it has in these levels."""
    if factors == 1:
        return [levels]
    rows = [row for text in levels if len(row := _JOINED_PART.findall(text)) == factors]
    parts = (dict.fromkeys(row[place] for row in rows) for place in range(factors))
    return [[json.loads(text) if text[:1] == '"' else text for text in part] for part in parts]


def crossed(columns: Sequence[Column], known: Sequence[str] = (), rounded: bool = False) -> Column:
    """The combinations of levels that occur, each part spelt as it is in the `known` ones."""
    spellings = split_levels(known, len(columns))
    parts = [
        column.spelt_as(labels, rounded) if labels else column.coded()
        for column, labels in zip(columns, spellings, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        cells = codes * len(part.labels) + part.values
        _, first, codes = np.unique(cells, return_index=True, return_inverse=True)
    texts = ([part.labels[code] for code in part.values[first]] for part in parts)
    return Column(codes, parts[0].missing, "text", list(map(_join, zip(*texts, strict=True))))


def known_codes(name: str, column: Column, levels: Sequence[str], rounded: bool = False) -> Ints:
    """Each row's position in `levels`, where all must be."""
    column = column.spelt_as(levels, rounded)
    codes = column.positions(levels)
    if (codes < 0).any():
        row = int(codes.argmin())
        shown = ", ".join(map(repr, levels[:10])) + ", ..." * (len(levels) > 10)
        raise ValueError(
            f"{name} is {column.labels[column.values[row]]!r} in row {row}, which is not among "
            f"the model's levels ({shown}). Declare every level in advance with levels=."
        )
    return codes


def check_predictor(name: str, column: Column) -> None:
    """Dates, and numbers held as text, must not get a coefficient per value in silence."""
    advice = f"Convert it to numbers, or write C({name}) for a coefficient per level."
    if column.kind == "dates":
        raise TypeError(f"the predictor {name} holds dates or times. {advice}")
    if column.named_codes:
        warn(
            f"the predictor {name!r} has value labels, so it is a factor, although the formula "
            f"computes with its codes. Write C({name}) for a factor, or I({name}) for a slope."
        )
    elif column.kind == "numbers":
        warn(
            f"the predictor {name!r} was categorical when it was saved, so it is a factor, but "
            "the file does not record its order. Give the order with levels=, or write "
            f"I({name}) for a slope."
        )
    if column.kind != "text":
        return
    labels = column.used_labels()
    words = [text for text in labels if not is_float(text)]
    if not words and any("." in text for text in labels):
        raise TypeError(f"the predictor {name} holds decimal numbers as text. {advice}")
    numbers, wordy = len(labels) - len(words), column.positions(words) >= 0
    if words and (
        numbers > _NUMBERS_PER_WORD * len(words) or (numbers > 1 and wordy.mean() < _STRAY_SHARE)
    ):
        row = int(wordy.argmax())
        word = column.labels[column.values[row]]
        raise ValueError(f"{name} is mostly numbers, but row {row} is {word!r}. {advice}")
    if found := disguised_values(labels):
        warn(
            f"the predictor {name!r} seems to hold {found[0]} written as text, such as "
            f"{found[1]!r}, and is taken for a factor of {len(labels):,} levels. {advice}"
        )
    else:
        check_order(name, column)


def check_order(name: str, column: Column, first_only: bool = True) -> None:
    """Warn if another route would order a predictor's levels otherwise, and so change its signs."""
    if not (column.lost_order or column.kind == "text"):
        return
    used = column.coded().used_labels()
    if len(used) > 1 and (doubt := _doubt_of_order(name, column, used, first_only)):
        warn(f"the first level is {used[0]!r}: {doubt}. Give the order with levels=.")


def _doubt_of_order(name: str, column: Column, used: list[str], first_only: bool) -> str | None:
    if column.lost_order:
        return f"the categories of {name} are sorted, because their source does not record an order"
    numbers = {
        text: key for text in used if is_float(text) and (key := number_key(text)) is not None
    }
    if column.kind != "text" or len(set(numbers.values())) < len(used):
        return None
    rising, compared = sorted(used, key=numbers.__getitem__), 1 if first_only else len(used)
    if rising[:compared] == used[:compared]:
        return None
    return f"{name} holds numbers as text, which are not sorted by value as those of a CSV file are"


def failure_and_success(name: str, column: Column) -> list[str]:
    """The two levels of a response that is not numeric."""
    used = column.used_labels()
    choose = f"Choose with levels=, giving {name!r} the failure and then the success."
    if column.kind == "categories" and 2 in (len(column.labels), len(used)):
        pair = used if len(used) == 2 else list(column.labels)
        if _meanings(pair) == [True, False]:
            warn(f"the success is {pair[1]!r}, the second category of {name}. {choose}")
        return pair
    spelling = {text.casefold(): text for text in used}
    for words in _NO_AND_YES:
        if len(spelling) == len(used) and spelling.keys() <= set(words):
            return [spelling.get(word, word) for word in words]
    if None not in (meanings := _meanings(used)) and len(set(meanings)) == len(used):
        by_meaning = dict(zip(meanings, used, strict=True))
        return [by_meaning.get(False, "no"), by_meaning.get(True, "yes")]
    if len(used) != 2:
        raise ValueError(
            f"the response {name} must have two levels, but has {len(used)}: "
            f"{', '.join(map(repr, used[:10]))}. Name the success, as in {name} == {used[-1]!r}."
        )
    if meanings in ([True, True], [False, False]):
        warn(f"the success is {used[1]!r}, although {used[0]!r} seems to mean the same. {choose}")
    elif doubt := _doubt_of_order(name, column, used, first_only=True):
        warn(f"the success is {used[1]!r}: {doubt}. {choose}")
    return used


def response_categories(
    name: str, column: Column, ordered: bool, takes_levels: bool = True
) -> list[str]:
    """Those of a response whose levels the user has not listed. Empty ordered ones are kept."""
    if not ordered:
        check_order(name, column)
        return column.coded().used_labels()
    if column.kind == "numbers":
        return column.coded().used_labels()
    if column.kind != "categories" or column.lost_order or not column.ranked:
        found = ", ".join(map(repr, column.used_labels()[:10]))
        held = "categories that are not ordered" if column.kind == "categories" else column.kind
        remedy = "List them from lowest to highest with levels=, or use" if takes_levels else "Use"
        raise ValueError(
            f"an ordinal response needs an order, but {name} holds {held}: {found}. {remedy} "
            "ordered categories or numbers."
        )
    return list(column.labels)


def _meanings(labels: Iterable[str]) -> list[bool | None]:
    return [_SUCCESSES.get(text.strip().casefold()) for text in labels]
