"""A fit on one screen, and any table of estimates, as text and as HTML."""

import math
import textwrap
from collections.abc import Iterable
from html import escape

from psomh._typing import Values
from psomh.results.fit_record import FitRecord
from psomh.runtime.validate import listing

# These make a printed fit fill one screen at most. A name is not cut so far as to be unreadable.
_WIDTH, _MOST_ROWS, _LEAST_NAME_WIDTH = 100, 20, 16
_FORMATS = {
    "mcse_mean": ".2g", "mcse_sd": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f",
}  # fmt: skip

Cells = list[list[str]]
"""A table as text, row by row, with its header first."""


def as_text(record: FitRecord) -> str:
    rows, footer = _brief_table(record)
    longest, *widths = _widths(rows)
    room = min(longest, max(_WIDTH - sum(widths) - 2 * len(widths), _LEAST_NAME_WIDTH))
    table = aligned([[shortened(name, room).ljust(room), *rest] for name, *rest in rows])
    return "\n".join([*map(filled, _heading(record)), "", *table, filled(footer)]).rstrip()


def as_html(record: FitRecord) -> str:
    rows, footer = _brief_table(record)
    heading = "<br>".join(map(escape, _heading(record)))
    return f"<div><p>{heading}</p>{html_table(rows)}<p>{escape(footer)}</p></div>"


def _heading(record: FitRecord) -> list[str]:
    first, *rest = repr(record.model).splitlines()
    return [
        textwrap.shorten(first, _WIDTH),
        *(line for line in rest if line.startswith("Formula")),
        method_line(record),
        "Verdict: ok" if record.ok else "Verdict: NOT OK. See fit.advice().",
        *(f"- {problem.message}" for problem in record.problems),
        *caution_lines(record),
    ]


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
    main = record.quantities.main()
    # Each variable's first element, then each one's second, and so on, until the table is full.
    depths = [depth for size in main.sizes for depth in range(size)]
    shown = main.take(sorted(sorted(range(len(main)), key=depths.__getitem__)[:_MOST_ROWS]))
    table = record.summary_table(shown, {"q5": 0.05, "q95": 0.95})
    del table["mcse_mean"], table["mcse_sd"]
    left = {part.name: len(part.elements) for part in record.quantities.parts}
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
    if key in _FORMATS:
        return format(value, _FORMATS[key])
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    if decimals > 8 or abs(value) >= 1e9:
        return f"{value:.4g}"
    return f"{value:.{max(decimals, 2 if sd < 100 else 0)}f}"


def _widths(rows: Cells) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def aligned(rows: Cells) -> list[str]:
    first, *widths = _widths(rows)
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]


def html_table(rows: Cells) -> str:
    def line(row: list[str], tag: str) -> str:
        rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row[1:])
        return f'<tr><th style="text-align: left">{escape(row[0])}</th>{rest}</tr>'

    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def filled(text: str) -> str:
    """A paragraph broken into lines that fit the screen."""
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def shortened(name: str, room: int) -> str:
    """A name on one line, without its middle if it is longer than `room`."""
    name, half = " ".join(name.split()), room // 2 - 1
    return name if len(name) <= room else f"{name[:half]}..{name[-half:]}"
