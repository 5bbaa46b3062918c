"""Pieces of HTML, for notebooks and reports. Whatever text they are given stays text."""

from collections.abc import Iterable, Sequence
from html import escape

from psomh.runtime.shown_names import printable


def escaped(text: object) -> str:
    return escape("\n".join(map(printable, str(text).split("\n"))))


def paragraph(text: object) -> str:
    return f"<p>{escaped(text)}</p>"


def bullets(lines: Iterable[object]) -> str:
    items = "".join(f"<li>{escaped(line)}</li>" for line in lines)
    return items and f"<ul>{items}</ul>"


def table(rows: Sequence[Sequence[str]], keys: int = 1, header: bool = True) -> str:
    """The first `keys` cells of a row say what it is about, and stand on the left."""

    def line(row: Sequence[str], tag: str) -> str:
        names = (f'<th style="text-align: left"><bdi>{escaped(x)}</bdi></th>' for x in row[:keys])
        rest = (f"<{tag}>{escaped(cell)}</{tag}>" for cell in row[keys:])
        return f"<tr>{''.join(names)}{''.join(rest)}</tr>"

    head = f"<thead>{line(rows[0], 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows[header:])
    return f'<div style="overflow-x: auto"><table>{head}<tbody>{body}</tbody></table></div>'


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    """Names, each beside its text."""
    cell = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
    rows = (f"<tr><th {cell}>{escaped(k)}</th><td {cell}>{escaped(v)}</td></tr>" for k, v in pairs)
    return f'<table class="facts"><tbody>{"".join(rows)}</tbody></table>'


def description(text: str) -> str:
    """Printed lines of the form "name: value" as `facts`. An indented line goes with the last."""
    pairs: list[tuple[str, str]] = []
    for line in text.splitlines():
        name, colon, value = f"{line} ".partition(": ")
        if pairs and (line.startswith(" ") or not colon):
            pairs[-1] = pairs[-1][0], f"{pairs[-1][1]}\n{' '.join(line.split())}".strip()
        else:
            pairs.append((name, value.strip()) if colon else ("", line))
    return facts(pairs)


def callout(level: str, heading: str, lines: Iterable[object] = ()) -> str:
    """A box of the level "good", "warning" or "bad". Its tint suits a light or a dark page."""
    colour = {"good": "46, 140, 70", "warning": "215, 145, 0", "bad": "205, 50, 40"}[level]
    style = (
        f"border-left: 5px solid rgb({colour}); background: rgba({colour}, .1); "
        "padding: .5em .9em; margin: .6em 0"
    )
    body = f"<br>{escaped(texts[0])}" if len(texts := [*lines]) == 1 else bullets(texts)
    return f'<div class="{level}" style="{style}"><b>{escaped(heading)}</b>{body}</div>'


def for_notebook(*parts: str) -> str:
    """The classes stop MathJax 2 and 3 from reading a label's dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
