"""`psomh report`: a fit on one self-contained page."""

import os
import sys
from argparse import Namespace
from pathlib import Path

from psomh.cli import output
from psomh.cli.report.sections import report
from psomh.results.fit import record_of
from psomh.results.verbs import load
from psomh.runtime import validate
from psomh.runtime.atomic import check_writable, replacing


def run(arguments: Namespace) -> int:
    prob = validate.number("--prob", arguments.prob, 0, 1)
    fit, path = load(arguments.file), arguments.out
    if path is None and sys.stdout.isatty():
        path = f"{arguments.file}.html"
    if path is not None:
        if os.path.realpath(path) == os.path.realpath(arguments.file):
            raise ValueError(f"--out {path} would overwrite the fit")
        check_writable(path)
    try:
        _write(report(fit, arguments.title or Path(arguments.file).name, prob), path)
    finally:
        status = output.judge(record_of(fit))
    return status


def _write(text: str, path: str | None) -> None:
    """In ASCII, so that no terminal's or mail program's encoding can spoil a label."""
    page = text.encode("ascii", "xmlcharrefreplace")
    if path is None:
        print(page.decode(), end="", flush=True)
    else:
        with replacing(path) as file:
            file.write(page)
        output.say(f"Wrote {path}.")
