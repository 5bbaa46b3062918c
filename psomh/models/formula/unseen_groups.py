"""Groups of new rows that a model has not seen, and the signs that they are only misspelt."""

import re
from collections.abc import Sequence

import numpy as np

from psomh._typing import Ints
from psomh.models.formula.levels import split_levels
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.notices import anyone_listening, notify
from psomh.tables.typed_column import Column
from psomh.tables.written_values import is_date


def extended_codes(name: str, column: Column, levels: Sequence[str], factors: int = 1) -> Ints:
    """Each row's position in `levels`, with unseen levels numbered after them.

    `column` is already spelt as `levels` are, and crosses this many `factors`.
    """
    unseen = sorted(set(column.used_labels()).difference(levels))
    codes = column.positions([*levels, *unseen])
    if unseen and anyone_listening():
        count = describe_unseen(name, codes, len(levels), unseen)
        if doubt := _near_miss(name, unseen, levels) or _other_dates(name, unseen, levels, factors):
            warn(f"{doubt}. {count}")
        elif len(unseen) > 1 and codes.min() >= len(levels):
            warn(f"no row is in a group that the model has, such as {levels[0]!r}. {count}")
        else:
            notify(count)
    return codes


def describe_unseen(name: str, codes: Ints, known: int, unseen: Sequence[object]) -> str:
    """Codes from `known` up are unseen."""
    rows = np.count_nonzero(codes >= known)
    return (
        f"{rows:,} of {len(codes):,} rows fell in {len(unseen):,} unseen "
        f"group{'s' * (len(unseen) > 1)} of {name} ({validate.listing(list(map(repr, unseen)))}), "
        "whose effects are drawn from the population."
    )


def _near_miss(name: str, unseen: Sequence[str], levels: Sequence[str]) -> str | None:
    similar = {_loose_spelling(text): text for text in levels}
    twin = next((text for text in unseen if _loose_spelling(text) in similar), None)
    return twin and (
        f"{name} {twin!r} is treated as a new group, although the model has "
        f"{similar[_loose_spelling(twin)]!r}"
    )


def _loose_spelling(text: str) -> str:
    if is_date(text):
        text = re.sub(r"\b0+(?=\d)", "", text)
    return text.strip().casefold().removesuffix(".0").lstrip("0")


def _other_dates(
    name: str, unseen: Sequence[str], levels: Sequence[str], factors: int
) -> str | None:
    """Which day 01/02/2020 is cannot be told, so all that is compared is how dates are laid out."""
    pairs = zip(split_levels(unseen, factors), split_levels(levels, factors), strict=True)
    for new, old in pairs:
        layouts = set(map(_layout, old))
        dated = next(filter(is_date, old), None)
        for text in new:
            if (dated or is_date(text)) and _layout(text) not in layouts and old:
                return (
                    f"{name} has {text!r}, but the model's dates or groups are written like "
                    f"{dated or old[0]!r}. Write them alike, with the same time zone or none"
                )
    return None


def _layout(text: str) -> str:
    """The text with a mark for each word, each number of a day's length and each longer one."""
    text = re.sub(r"[^\W\d]+", "a", text)
    return re.sub(r"\d+", lambda digits: "9" if len(digits[0]) <= 2 else "9999", text)
