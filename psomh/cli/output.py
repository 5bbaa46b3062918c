"""Results on standard output, and everything else on standard error."""

import csv
import json
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from psomh.results.display import _rounded, wrapped
from psomh.results.fit import Fit

OK, BAD_INPUT, UNTRUSTWORTHY, INTERRUPTED, BROKEN_PIPE = 0, 2, 3, 130, 141
Results = Mapping[str, Any]
"""Columns by name. The first one names the rows."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def say(text: str) -> None:
    """Tell the user. A closed standard error must not cost them the fit."""
    with suppress(OSError):
        if sys.stderr is not None:
            print("\n".join(map(_printable, text.split("\n"))), file=sys.stderr, flush=True)


def verdict_lines(fit: Fit) -> list[str]:
    if fit.ok:
        return ["Verdict: ok"]
    lines = ["Verdict: NOT OK. These draws cannot be trusted."]
    lines += [f"- {problem.message}" for problem in fit._problems]
    if all(problem.kind == "short" for problem in fit._problems):
        return [*lines, "Fit again with more --draws, or with --target-ess 1000."]
    return [*lines, "For the likely cause and a remedy, run psomh.load(FILE).advice() in Python."]


def judge(fit: Fit) -> int:
    """Give the verdict, and return the exit status that goes with it."""
    say("\n".join(map(wrapped, verdict_lines(fit))))
    return OK if fit.ok else UNTRUSTWORTHY


def write(results: Results, form: str, fit: Fit, key: str) -> None:
    """Print a table. In JSON it stands under `key`, beside the verdict."""
    if form == "table":
        _write_table(results)
    elif form == "csv":
        writer = csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(results)
        writer.writerows([*map(_for_spreadsheets, row)] for row in _rows(results))
    else:
        document = {
            "ok": fit.ok,
            "method": fit.method,
            "problems": [problem.message for problem in fit._problems],
            key: [dict(zip(results, row, strict=True)) for row in _rows(results)],
        }
        print(json.dumps(document, allow_nan=False))
    sys.stdout.flush()


def cells(results: Results) -> list[list[str]]:
    """The header and the rows, rounded for reading."""
    rows = [list(results)]
    for name, *numbers in zip(*results.values(), strict=True):
        row = dict(zip(rows[0][1:], numbers, strict=True))
        rows.append([str(name), *(_shown(key, value, row["sd"]) for key, value in row.items())])
    return rows


def _shown(key: str, value: float, sd: float) -> str:
    if key.startswith("ess"):
        return f"{value:.0f}"
    if key.startswith("mcse"):
        return f"{value:.2g}"
    return f"{value:.3f}" if key == "r_hat" else _rounded(value, sd)


def _write_table(results: Results) -> None:
    rows = [[_printable(name), *rest] for name, *rest in cells(results)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *rest in rows:
        print("  ".join([name.ljust(first), *map(str.rjust, rest, widths)]))


def _rows(results: Results) -> Iterator[list[Any]]:
    """Plain Python values, with None for those that are not finite."""
    columns = (np.asarray(column).tolist() for column in results.values())
    for row in zip(*columns, strict=True):
        yield [None if isinstance(x, float) and not math.isfinite(x) else x for x in row]


def _for_spreadsheets(value: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, even within quotes."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _printable(text: str) -> str:
    """A label must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
