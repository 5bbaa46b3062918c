"""A fit on one screen, as text and as HTML."""

import math
import textwrap
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from psomh.results.quantities import listing

if TYPE_CHECKING:
    from psomh.results.fit import Fit

WIDTH = 100
_MOST_ROWS = 20
_LEVELS = {"q5": 0.05, "q95": 0.95}


@dataclass(frozen=True)
class Screen:
    heading: list[str]
    rows: list[list[str]]
    """The table, with its header first."""
    footer: str

    @classmethod
    def of(cls, fit: "Fit") -> "Screen":
        main = fit._columns.main()
        shown = main.take(_spread_over([len(part.elements) for part in main.parts]))
        table = fit._table(shown, _LEVELS)
        rows = [["", "mean", "sd", *_LEVELS, "ess_bulk", "ess_tail", "r_hat"]]
        for k, name in enumerate(shown.names):
            numbers = [_rounded(table[key][k], table["sd"][k]) for key in rows[0][1:5]]
            sizes = [f"{table[key][k]:.0f}" for key in ("ess_bulk", "ess_tail")]
            rows.append([name, *numbers, *sizes, f"{table['r_hat'][k]:.3f}"])
        left = {part.name: len(part.elements) for part in fit._columns.parts}
        for part in shown.parts:
            left[part.name] -= 1
        folded = [f"{name} ({count:,})" for name, count in left.items() if count]
        footer = f"Not shown: {listing(folded, 6)}. See fit.summary()." if folded else ""
        return cls([*_model_lines(fit), _method_line(fit), *_verdict(fit)], rows, footer)

    def text(self) -> str:
        longest, *widths = (max(map(len, column)) for column in zip(*self.rows, strict=True))
        room = min(longest, max(WIDTH - sum(widths) - 2 * len(widths), 16))
        table = [
            "  ".join([shortened(name, room).ljust(room), *map(str.rjust, cells, widths)])
            for name, *cells in self.rows
        ]
        lines = [*map(wrapped, self.heading), "", *table, wrapped(self.footer)]
        return "\n".join(lines).rstrip()

    def html(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align: left">{escape(cells[0])}</th>{rest}</tr>'

        body = "".join(line(row, "td") for row in self.rows[1:])
        return (
            f"<div><p>{'<br>'.join(map(escape, self.heading))}</p>"
            f"<table><thead>{line(self.rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
            f"<p>{escape(self.footer)}</p></div>"
        )


def wrapped(text: str) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _spread_over(sizes: list[int]) -> list[int]:
    """Positions that fill the table, so that a long variable does not crowd out the others."""
    starts = [sum(sizes[:k]) for k in range(len(sizes))]
    depths = sorted(
        (depth, start + depth)
        for start, size in zip(starts, sizes, strict=True)
        for depth in range(min(size, _MOST_ROWS))
    )
    return sorted(position for _, position in depths[:_MOST_ROWS])


def shortened(name: str, room: int) -> str:
    name, half = " ".join(name.split()), room // 2 - 1
    return name if len(name) <= room else f"{name[:half]}..{name[-half:]}"


def _rounded(value: float, sd: float) -> str:
    """To the second digit of the sd, and to at least two decimals if that is not silly."""
    if not (0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(sd))
    if decimals > 8 or abs(value) >= 1e9:
        return f"{value:.4g}"
    return f"{value:.{max(decimals, 2 if sd < 100 else 0)}f}"


def _model_lines(fit: "Fit") -> list[str]:
    first, *rest = repr(fit.model).splitlines()
    return [textwrap.shorten(first, WIDTH), *(line for line in rest if line.startswith("Formula"))]


def _method_line(fit: "Fit") -> str:
    chains, draws = fit._columns.shape
    run, draw = ("chain", "draws") if fit._report.markov else ("run", "particles")
    facts = [f"{chains} {run}{'s' if chains > 1 else ''} of {draws:,} {draw}"]
    if math.isfinite(fit.acceptance_rate):
        facts.append(f"acceptance {fit.acceptance_rate:.2f}")
    if "seconds" in fit.stats:
        facts.append(f"{fit.stats['seconds']:.3g} s")
    return f"Method: {fit.method}, {', '.join(facts)}"


def _verdict(fit: "Fit") -> list[str]:
    if fit.ok:
        return ["Verdict: ok"]
    causes = [f"- {problem.message}" for problem in fit._problems]
    return ["Verdict: NOT OK. See fit.advice().", *causes]
