"""Names and labels from the data, made fit to show."""

import unicodedata
from collections.abc import Container


def printable(text: str) -> str:
    """Escape control characters, with which a label could steer a terminal or reverse a line.

    The joiners stay, because Persian and Indic words are spelt with them.
    """
    kept = "\u200c\u200d"
    return "".join(
        c if c.isprintable() or c in kept or unicodedata.category(c) == "Zs" else repr(c)[1:-1]
        for c in text
    )


def unused_name(name: str, taken: Container[object]) -> str:
    """`name`, with as many underscores after it as make it new."""
    while name in taken:
        name += "_"
    return name
