"""A fit on one screen, and any table of estimates, as text and as HTML."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable

from psomh._typing import Values
from psomh.results.fit_record import FitRecord
from psomh.runtime import html_text
from psomh.runtime.shown_names import printable
from psomh.runtime.validate import listing

# These make a printed fit fill one screen at most. A name is not cut so far as to be unreadable.
_WIDTH, _MOST_ROWS, _LEAST_NAME_WIDTH, _MOST_NAME_LINES = 100, 20, 16, 3
_PIECES = re.compile(r"[^ :,_/]*[ :,_/]*")
"""A line may break after a space, or after the punctuation that joins the parts of a name."""
_FORMATS = {
    "mcse_mean": ".2g", "mcse_sd": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f",
}  # fmt: skip

Cells = list[list[str]]
"""A table as text, row by row, with its header first."""


def as_text(record: FitRecord) -> str:
    rows, footer = _brief_table(record)
    longest, *widths = _widths(rows)
    room = min(longest, max(_WIDTH - sum(widths) - 2 * len(widths), _LEAST_NAME_WIDTH))
    table = aligned([row for name, *rest in rows for row in _folded(name, rest, room)])
    return "\n".join([*map(filled, _heading(record)), "", *table, filled(footer)]).rstrip()


def _folded(name: str, rest: list[str], room: int) -> Cells:
    """A row whose name is too long goes on over further lines."""
    first, *others = wrapped(name, room, _MOST_NAME_LINES, indent="  ")
    return [[first, *rest], *([line, *[""] * len(rest)] for line in others)]


def as_html(record: FitRecord) -> str:
    rows, footer = _brief_table(record)
    facts = html_text.description("\n".join(_model_lines(record)))
    problems = (problem.message for problem in record.problems)
    boxes = [html_text.callout("good" if record.ok else "bad", _verdict(record), problems)]
    if record.cautions:
        boxes.append(html_text.callout("warning", "Warnings", record.cautions))
    note = footer and html_text.paragraph(footer)
    return html_text.for_notebook(facts, *boxes, html_text.table(rows), note)


def _model_lines(record: FitRecord) -> list[str]:
    first, *rest = repr(record.model).splitlines()
    formula = (line for line in rest if line.startswith("Formula"))
    return [textwrap.shorten(first, _WIDTH), *formula, method_line(record)]


def _verdict(record: FitRecord) -> str:
    return "Verdict: ok" if record.ok else "Verdict: NOT OK. See fit.advice()."


def _heading(record: FitRecord) -> list[str]:
    problems = (f"- {problem.message}" for problem in record.problems)
    return [*_model_lines(record), _verdict(record), *problems, *caution_lines(record)]


def caution_lines(record: FitRecord) -> list[str]:
    return [f"Warning: {caution}" for caution in record.cautions]


def method_line(record: FitRecord) -> str:
    report = record.report
    run, draw = ("chain", "draws") if report.markov else ("run", "particles")
    facts = [f"{record.chains} {run}{'s' if record.chains > 1 else ''} of {record.length:,} {draw}"]
    if math.isfinite(report.acceptance_rate):
        facts.append(f"acceptance {report.acceptance_rate:.2f}")
    if "seconds" in report.stats:
        facts.append(f"{report.stats['seconds']:.3g} s")
    return f"Method: {record.method}, {', '.join(facts)}"


def _brief_table(record: FitRecord) -> tuple[Cells, str]:
    """The main parameters, and a sentence on those that are left out."""
    shown = record.quantities.main().first_of_each(_MOST_ROWS)
    table = record.summary_table(shown, {"q5": 0.05, "q95": 0.95})
    del table["mcse_mean"], table["mcse_sd"]
    every = record.quantities.without_unit_diagonals()
    left = {part.name: len(part.elements) for part in every.parts}
    for part in shown.parts:
        left[part.name] -= 1
    hidden = [f"{name} ({count:,})" for name, count in left.items() if count]
    footer = f"Not shown: {listing(hidden, 6)}. See fit.summary()." if hidden else ""
    return cells("", shown.names, table), footer


def cells(title: str, names: Iterable[object], table: Values) -> Cells:
    """A table with a column "sd", rounded for reading, after a column of `names`."""
    return [[title, *table]] + [
        [str(name), *(_rounded(key, table[key][k], table["sd"][k]) for key in table)]
        for k, name in enumerate(names)
    ]


def _rounded(key: str, value: float, sd: float) -> str:
    """An estimate goes to the second digit of its sd, and to two decimals unless that is large."""
    if key in _FORMATS:  # a constant has no diagnostics
        return "-" if sd == 0 else format(value, _FORMATS[key])
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    if decimals > 8 or abs(value) >= 1e9:
        return f"{value:.4g}"
    return f"{value:.{max(decimals, 2 if sd < 100 else 0)}f}"


def _widths(rows: Cells) -> list[int]:
    return [max(map(text_width, column)) for column in zip(*rows, strict=True)]


def aligned(rows: Cells) -> list[str]:
    first, *widths = _widths(rows)
    return [
        "  ".join([name + " " * (first - text_width(name)), *map(str.rjust, rest, widths)]).rstrip()
        for name, *rest in rows
    ]


def filled(text: str) -> str:
    """A paragraph broken into lines that fit the screen."""
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def text_width(text: str) -> int:
    """In columns, of which a Chinese character takes two and a combining accent none."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def wrapped(name: str, room: int, most: int, indent: str = "") -> list[str]:
    """A name in lines of `room` columns. If it needs over `most`, some before the last are lost."""
    lines = [""]
    for piece in _PIECES.findall(printable(" ".join(name.split()))):
        for part in [piece] if text_width(indent + piece.rstrip()) <= room else piece:
            if lines[-1].strip() and text_width((lines[-1] + part).rstrip()) > room:
                lines.append(indent)
            lines[-1] += part
    lines = [line.rstrip() for line in lines]
    if len(lines) > most:
        lines[most - 2 : -1] = [f"{lines[most - 2][:-1]}…"]
    return lines
