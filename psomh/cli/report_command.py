"""`psomh report`: a fit on one self-contained page."""

import base64
import io
import os
import sys
from argparse import Namespace
from html import escape
from pathlib import Path

from psomh.cli import output
from psomh.results import display
from psomh.results.fit import Fit, record_of
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import Quantities
from psomh.results.summary import QUANTILES, quantile_levels
from psomh.results.verbs import load
from psomh.runtime import html_text
from psomh.runtime.atomic import check_writable, replacing
from psomh.runtime.errors import warn
from psomh.runtime.extras import optional

_MOST_EFFECTS = 2000
"""A longer table of effects is of more use as a file than on a page."""
_PLOTS = {
    "caterpillar": "Estimates",
    "trace": "Chains",
    "overlay": "The data beside replicates of them",
    "fitted": "Observed against predicted",
}
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: .15em .7em; text-align: right; border-bottom: 1px solid #ddd }}
img {{ max-width: 100% }}
pre {{ overflow-x: auto }}
.ok, .failed {{ padding: .7em 1em; border-left: 6px solid #2a7d3f; background: #eef7f0 }}
.failed {{ border-color: #b3261e; background: #fcefee }}
</style></head><body>
<h1>{title}</h1>
{body}
</body></html>
"""


def run(arguments: Namespace) -> int:
    fit, path = load(arguments.file), arguments.out
    if path is None and sys.stdout.isatty():
        path = f"{arguments.file}.html"
    if path is not None:
        if os.path.realpath(path) == os.path.realpath(arguments.file):
            raise ValueError(f"--out {path} would overwrite the fit")
        check_writable(path)
    try:
        _write(_page(fit, Path(arguments.file).name), path)
    finally:
        status = output.judge(record_of(fit))
    return status


def _write(text: str, path: str | None) -> None:
    if path is None:
        print(text, end="", flush=True)
    else:
        with replacing(path) as file:
            file.write(text.encode(errors="replace"))
        output.say(f"Wrote {path}.")


def _page(fit: Fit, title: str) -> str:
    record = record_of(fit)
    verdict = "<br>".join(map(escape, output.verdict_lines(record)))
    parts = [
        f'<p class="{"ok" if fit.ok else "failed"}">{verdict}</p>',
        f"<pre>{escape(repr(fit.model))}\n{escape(display.method_line(record))}</pre>",
        "<h2>Summary</h2>",
        _table(record, record.quantities.main()),
        _effects(record),
        *_plots(fit),
    ]
    return _PAGE.format(title=escape(title), body="\n".join(parts))


def _table(record: FitRecord, columns: Quantities) -> str:
    table = record.summary_table(columns, quantile_levels(QUANTILES))
    return html_text.table(display.cells("parameter", columns.names, table))


def _effects(record: FitRecord) -> str:
    main = {part.name for part in record.quantities.main().parts}
    rest = Quantities([part for part in record.quantities.parts if part.name not in main])
    if not len(rest):
        return ""
    if len(rest) > _MOST_EFFECTS:
        return f"<p>For the {len(rest):,} effects, run <code>psomh summary --all</code>.</p>"
    return f"<details><summary>{len(rest):,} effects</summary>{_table(record, rest)}</details>"


def _plots(fit: Fit) -> list[str]:
    try:
        optional("matplotlib", "plot").use("agg")
    except ImportError as error:
        warn(f"the report has no plots, because {error}")
        return [f"<p>There are no plots, because {escape(str(error))}.</p>"]
    return [f"<h2>{heading}</h2>\n{_plot(fit, kind, heading)}" for kind, heading in _PLOTS.items()]


def _plot(fit: Fit, kind: str, heading: str) -> str:
    from matplotlib import pyplot

    picture = io.BytesIO()
    try:
        fit.plot(kind)
        pyplot.savefig(picture, format="png", dpi=90)
    except ValueError as error:  # such as a model that cannot simulate, or draws that overflow
        return f"<p>Not drawn: {escape(str(error))}</p>"
    finally:
        pyplot.close("all")
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{heading}" src="data:image/png;base64,{encoded}">'
