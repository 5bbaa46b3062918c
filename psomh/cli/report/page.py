"""The frame and the style of a report, and its pictures. It has no scripts and loads nothing."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from psomh.runtime.errors import NotApplicableError, PsomhWarning, warn
from psomh.runtime.extras import optional
from psomh.runtime.html_text import escaped, paragraph

_PIXELS_PER_INCH, _SHARPNESS = 84, 2
"""A picture's size on the page, and the pixels drawn for each, for fine screens and for print."""
_LEAST_ZOOM = 0.55
"""A picture is not shrunk further on a narrow screen, where it scrolls instead."""
_STYLE = """
html { background: #fff; color: #1c2126; -webkit-text-size-adjust: 100% }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em;
  overflow-wrap: break-word }
h1 { font-size: 1.7em; line-height: 1.2; margin-bottom: .3em }
h2 { margin-top: 1.8em; padding-bottom: .2em; border-bottom: 1px solid #ccd }
h3 { margin: 1.5em 0 .3em }
p, li { max-width: 48em }
ul { margin: .3em 0; padding-left: 1.2em }
a { color: #17609c }
nav a { margin-right: 1em; display: inline-block }
code, pre { font-size: .92em }
pre { white-space: pre-wrap }
table { border-collapse: collapse; font-size: .9em; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: right; border-bottom: 1px solid #e3e5e8 }
td { white-space: nowrap }
tbody th { font-weight: normal; max-width: 28em }
.facts th { font-weight: 600; padding-left: 0 }
.facts td { overflow-wrap: anywhere }
.row { display: flex; flex-wrap: wrap; gap: .5em 1.5em; align-items: flex-start }
.row > * { max-width: 100%; min-width: 0 }
.contrasts { flex: 1 1 18em; max-width: 26em }
figure { margin: .7em 0; max-width: 100% }
figure div { overflow-x: auto }
img { display: block; max-width: 100%; height: auto }
.note { font-size: .88em; color: #515a63 }
details { margin: .8em 0 }
summary { cursor: pointer }
@media (max-width: 40em) { body { margin: 1em auto } th, td { padding: .2em .4em }
  .contrasts td { white-space: normal } div tbody th { overflow-wrap: anywhere; min-width: 8em } }
@media print { nav { display: none } figure, tr { break-inside: avoid }
  h2, h3 { break-after: avoid } img { min-width: 0 !important } }
"""


def page(title: str, opening: str, sections: Mapping[str, str]) -> str:
    """`sections` are HTML by heading. Those that are empty are left out."""
    filled = list(enumerate((heading, html) for heading, html in sections.items() if html))
    links = " ".join(f'<a href="#part{k}">{escaped(heading)}</a>' for k, (heading, _) in filled)
    body = "\n".join(f'<h2 id="part{k}">{escaped(name)}</h2>\n{html}' for k, (name, html) in filled)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escaped(title)}</title>
<style>{_STYLE}</style></head><body>
<h1>{escaped(title)}</h1>
{opening}
<nav>{links}</nav>
{body}
</body></html>
"""


def note(text: str) -> str:
    return f'<p class="note">{escaped(text)}</p>'


def heading(text: str) -> str:
    return f"<h3>{escaped(text)}</h3>"


def row(parts: Iterable[str]) -> str:
    """Side by side where there is room, and otherwise one above another."""
    return f'<div class="row">{"".join(parts)}</div>'


def folded(summary: str, html: str) -> str:
    return f"<details><summary>{escaped(summary)}</summary>{html}</details>"


def attempted(what: str, make: Callable[[], str]) -> str:
    """A part of the page with any warnings that it gave, or the reason why it cannot be made."""
    with warnings.catch_warnings(record=True) as caught:  # noqa: TID251
        warnings.simplefilter("always")
        try:
            html = make()
        except NotApplicableError as error:
            reason = re.sub(r" Pass the table.*", "", str(error))  # which a report cannot do
            return note(f"Not shown: {what}, because {reason}")
        except (ValueError, ArithmeticError) as error:  # such as draws that overflow
            return note(f"Not shown: {what}, which failed: {error}")
    if any("missing from font" in str(each.message) for each in caught):
        warn("no installed font has some letters of the labels, so pictures show boxes for them")
    said = (str(each.message) for each in caught if issubclass(each.category, PsomhWarning))
    return html + "".join(note(f"Warning: {text}") for text in dict.fromkeys(said))


class Pictures:
    """Turns plots into HTML, or into nothing if matplotlib is not installed."""

    def __init__(self) -> None:
        self.apology = ""
        try:
            optional("matplotlib", "plot").use("agg")
        except ImportError as error:
            warn(f"the report has no plots, because {error}")
            self.apology = paragraph(f"There are no plots, because {error}.")

    def one(self, title: str, draw: Callable[[], object]) -> str:
        """The figure that `draw` makes."""
        return self._made(title, lambda: _figure(np.asarray(draw()).flat[0].figure, title))

    def apart(
        self, title: str, draw: Callable[..., object], size: tuple[float, float], count: int = 1
    ) -> str:
        """The `count` panels of `draw(ax=...)`, each as a picture, so that they can wrap."""

        def make() -> str:
            from psomh.results.drawing.canvas import one_panel

            draw(ax=(axes := [one_panel(None, size) for _ in range(count)]))
            return "".join(_figure(ax.figure, title) for ax in axes)

        return self._made(title, make)

    def _made(self, title: str, make: Callable[[], str]) -> str:
        if self.apology:
            return ""
        from matplotlib import pyplot

        try:
            return attempted(f"the picture “{title}”", make)
        finally:
            pyplot.close("all")


def _figure(figure: Any, title: str) -> str:
    picture = io.BytesIO()
    figure.set_dpi(_SHARPNESS * _PIXELS_PER_INCH)
    figure.canvas.print_png(picture)  # which draws once, where savefig draws twice
    width, height = np.rint(figure.get_size_inches() * _PIXELS_PER_INCH).astype(int)
    image = (
        f'<img alt="{escaped(title)}" width="{width}" height="{height}" '
        f'style="min-width: {_LEAST_ZOOM * width:.0f}px" '
        f'src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )
    return f'<figure style="width: {width}px"><div>{image}</div></figure>'
