"""Text from the data, made ready for matplotlib: wrapped, never read as TeX, and in a font that
has its letters."""

from collections.abc import Iterable
from functools import lru_cache
from typing import TYPE_CHECKING

from psomh.results.display import text_width, wrapped

if TYPE_CHECKING:
    from matplotlib.artist import Artist

_MOST_LINES = 4
"""A label that needs more is a paragraph, and would leave no room for the picture."""


def label(name: object, room: int = 60, most: int = _MOST_LINES) -> str:
    """`name` in lines of at most `room` columns."""
    return "\n".join(wrapped(str(name), room, most)).replace("$", r"\$")


def line_count(text: str) -> int:
    return text.count("\n") + 1


def widest(texts: Iterable[str]) -> int:
    """The columns in the longest line of any of them."""
    return max((text_width(line) for text in texts for line in text.split("\n")), default=0)


def legend_entry(name: object) -> str:
    """matplotlib leaves out of a legend any label that starts with an underscore."""
    text = label(name, 28)
    return f" {text}" if text.startswith("_") else text


def interval_name(prob: float) -> str:
    return f"{100 * prob:g}% interval"


def find_fonts(part: "Artist") -> None:
    """Let each text fall back on installed fonts for the letters that its own font lacks."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    for text in (each for each in part.findobj(Text) if not each.get_text().isascii()):
        letters = frozenset(text.get_text()) - {"\n"}
        if lacking := letters - _letters_in(findfont(text.get_fontproperties()), letters):
            text.set_fontfamily([*text.get_fontfamily(), *_families_with(lacking)])


def _letters_in(path: str, letters: frozenset[str]) -> set[str]:
    from matplotlib.font_manager import get_font

    try:
        font = get_font(path)
    except (OSError, RuntimeError):  # removed since matplotlib listed it, or not readable
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


@lru_cache(maxsize=256)
def _families_with(letters: frozenset[str]) -> list[str]:
    """Installed families that have these letters between them, sans serif first."""
    from matplotlib.font_manager import fontManager

    plain = (f for f in fontManager.ttflist if f.style == "normal" and f.weight in (400, "normal"))
    families = []
    for font in sorted(plain, key=lambda font: ("Sans" not in font.name, font.name)):
        # A last-resort font claims every letter, and draws each as a box.
        if letters and "Last" not in font.name and (found := _letters_in(font.fname, letters)):
            families.append(font.name)
            letters -= found
    return families
