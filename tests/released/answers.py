"""Asks psomh questions, and compares its answers with a release's.

A question is a Python expression, as a user would write it. Its answer is kept as JSON.
"""

import io
import math
import runpy
import shlex
import sys
import warnings
from collections.abc import Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import psomh

RELATIVE, ABSOLUTE = 1e-7, 1e-10
"""The tolerances, which allow for another processor's rounding."""
LONGEST = 12
"""An array of more numbers than this is kept as a few checksums."""


@contextmanager
def quiet():
    """Nearly every run here is too short to trust, and says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psomh.PsomhWarning)
        yield


def ask(question, namespace):
    with quiet():
        return plain(eval(question, dict(namespace)))


def wrong_answers(recorded, namespace):
    """A line for each way in which today's answers differ from the recorded ones."""
    found = []
    for question, expected in recorded.items():
        try:
            found += differences(expected, ask(question, namespace), question)
        except Exception as error:
            found.append(f"{question} raises {error!r}")
    return found


def plain(value):
    """`value` in the types of JSON."""
    match value:
        case np.generic():
            return plain(value.item())
        case None | bool() | int() | str():
            return value
        case float():
            return float(f"{value:.11g}") if math.isfinite(value) else str(value)
        case np.ndarray():
            return _array(value)
        case pd.DataFrame():
            columns = {str(name): plain(column.to_numpy()) for name, column in value.items()}
            return {"index": plain(list(value.index)), "columns": columns}
        case psomh.Method():
            return {"name": value.name, "settings": plain(value.settings)}
        case Mapping():
            return {str(key): plain(item) for key, item in value.items()}
        case list() | tuple():
            return [plain(item) for item in value]
    raise TypeError(f"an answer cannot be a {type(value).__name__}")


def _array(array):
    if array.size <= LONGEST or array.dtype.kind not in "biuf":
        return plain(array.tolist())
    numbers = array.astype(float).ravel()
    finite = np.isfinite(numbers)
    numbers, place = np.where(finite, numbers, 0), np.arange(array.size)
    # The last two weigh each number by its place, so they show a change of order too.
    sums = [numbers**2, numbers * (1 + place**2 % 101), numbers * (1 + place / array.size)]
    return {
        "shape": list(array.shape),
        "not finite": int((~finite).sum()),
        "checksums": [plain(terms.mean()) for terms in sums],
    }


def differences(old, new, where):
    """Where `new` departs from `old`. A dict may gain keys, and so a table may gain columns."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, item in old.items():
            if key in new:
                yield from differences(item, new[key], f"{where} > {key}")
            else:
                yield f"{where} has lost {key!r}"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where} > {place}")
    elif not _same(old, new):
        yield f"{where} was {old!r}, and is now {new!r}"


def _same(old, new):
    if isinstance(old, float) and isinstance(new, int | float):
        return math.isclose(old, new, rel_tol=RELATIVE, abs_tol=ABSOLUTE)
    return old == new


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def command(line, stdin=b""):
    """Run `python -m psomh LINE`, but in this process, which saves a second of imports."""
    source, out, err = (
        io.TextIOWrapper(io.BytesIO(content), "utf-8", write_through=True)
        for content in (stdin, b"", b"")
    )
    argv, status = ["psomh", *shlex.split(line)], 0
    with (
        mock.patch.multiple(sys, argv=argv, stdin=source),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            runpy.run_module("psomh", run_name="__main__")
        except SystemExit as end:
            status = end.code or 0
    return Outcome(status, *(stream.buffer.getvalue().decode() for stream in (out, err)))


def output(line, stdin=b""):
    """What a command prints. It must succeed, though its fit need not be trustworthy."""
    outcome = command(line, stdin)
    if outcome.status not in (0, 3):
        raise RuntimeError(f"exit status {outcome.status}: {outcome.err}")
    return outcome.out
