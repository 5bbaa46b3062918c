"""Recognises text that was meant as numbers or dates, and not as labels."""

import re
from collections.abc import Callable, Sequence

_MOST_CLASSES = 12
"""More labels than this that all hold a quantity are measurements, not classes like 18-29."""

_FORMATTED = re.compile(
    r"[-+(]?[$€£¥] ?-?[\d., ]+\)?|[-+]?[\d., ]+[$€£¥%]|\([\d., ]+\)|'-?[\d.,]+|=.*\d.*"
    r"|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?|\d\d?:\d\d(:\d\d)?"
)
"""Amounts, percentages, dates and times, as a spreadsheet formats them."""
_DIGITS = r"[-+\u2212]?(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?"
_CURRENCY = r"([A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|[SND][EOK]K|kr\.?)"
_AMOUNT = re.compile(rf"[-(]?({_CURRENCY}\s?)?{_DIGITS}\s?({_CURRENCY}|[%‰])?[-)]?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATE = re.compile(
    r"([a-z]{3,9},? )?"  # the day of the week
    r"(\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}|(19|20)\d\d[-/](0[1-9]|1[0-2])"
    rf"|(\d{{4}}[- ]|\d\d?(st|nd|rd|th|\.)?[- /]?){_MONTH}[- /,]*\d{{1,4}}"
    rf"|{_MONTH}[- /](\d\d?(st|nd|rd|th)?[-, /]+)?\d{{2,4}})"
    r"(,?[ T]\d.*)?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_QUANTITY = re.compile(r"[-+<>~≤≥=\s]*\d.*|\D*\d+[.,]\d+\D*")
"""A number and then anything, such as its unit; or a decimal fraction amid other text."""


def is_float(text: str) -> bool:
    """Whether Python reads the text as a number."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def is_date(text: str) -> bool:
    """Whether the text is a date in one of the usual spellings, perhaps with a time."""
    return bool(_DATE.fullmatch(text.strip()))


def formatted_cell(texts: Sequence[str]) -> str | None:
    """One of a column's distinct cells that shows it to hold a spreadsheet's formatted values."""
    if len(texts) > _MOST_CLASSES and all(text.lstrip("-+<>~ ")[:1].isdigit() for text in texts):
        return texts[0]
    return next(filter(_FORMATTED.fullmatch, texts), None)


def disguised_values(labels: Sequence[str]) -> tuple[str, str] | None:
    """What most of these distinct labels seem to be, with an example; None if they are labels."""
    tests: dict[str, Callable[[str], object]] = {
        "dates": is_date,
        "times": _CLOCK.fullmatch,
        "numbers": lambda text: _AMOUNT.fullmatch(text) or _FORMATTED.fullmatch(text),
    }
    if len(labels) > _MOST_CLASSES:
        tests["measurements"] = _QUANTITY.fullmatch
    for what, test in tests.items():
        found = [text for text in labels if test(text.strip())]
        # Classes such as 1, 2 and 3+ are labels, so a few words count against a few numbers.
        if len(found) == len(labels) or len(found) > max(len(labels) / 2, _MOST_CLASSES):
            return what, found[0]
    return None
