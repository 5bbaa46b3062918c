"""Results on standard output, and everything else on standard error."""

import csv
import json
import math
import re
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from psomh._typing import Saved, Values
from psomh.cli.flag_wording import with_flags
from psomh.results import display
from psomh.results.fit_record import FitRecord
from psomh.results.summary import QUANTILES, quantile_levels
from psomh.runtime.shown_names import printable

if TYPE_CHECKING:
    from pandas import DataFrame

# The exit statuses. The last two are a shell's: 128 plus the signal's number.
OK, BAD_INPUT, UNTRUSTWORTHY, INTERRUPTED, BROKEN_PIPE = 0, 2, 3, 130, 141
_WHOLE_DIGITS = 10
"""From here up, a table shows all of a number's whole digits, since scores differ in the last."""
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?")
Keys: TypeAlias = dict[str, Sequence[object]]
"""The columns that say what each line of a table is about, by their headings."""


def say(text: str) -> None:
    """Tell the user. A closed standard error must not cost them the fit."""
    with suppress(OSError):
        if sys.stderr is not None:
            print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


def say_method(record: FitRecord) -> None:
    """Tell how a new fit was made, with the seed that repeats it."""
    say(f"{display.method_line(record)}, seed {record.settings['seed']}")


def verdict_lines(record: FitRecord) -> list[str]:
    lines = display.caution_lines(replace(record, cautions=list(map(with_flags, record.cautions))))
    if record.ok:
        return [*lines, "Verdict: ok"]
    lines += ["Verdict: NOT OK. These draws cannot be trusted."]
    lines += [f"- {with_flags(problem.message)}" for problem in record.problems]
    if record.problem_kinds == {"short"}:
        return [*lines, "Fit again with more --draws, or with --target-ess 1000."]
    return [*lines, "For the likely cause and a remedy, run psomh.load(FILE).advice() in Python."]


def judge(record: FitRecord) -> int:
    """Give the verdict, and return the exit status that goes with it."""
    say("\n".join(map(display.filled, verdict_lines(record))))
    return status(record)


def status(record: FitRecord) -> int:
    return OK if record.ok else UNTRUSTWORTHY


def quantiles(arguments: Namespace) -> dict[str, float]:
    """The quantiles that were asked for, by column name."""
    return quantile_levels(arguments.quantiles or QUANTILES)


def write_summary(record: FitRecord, arguments: Namespace) -> None:
    """A table for people leaves out the group effects. CSV and JSON have everything."""
    columns = record.quantities.select(arguments.variables)
    brief = arguments.format == "table" and not (arguments.variables or arguments.all)
    shown = columns.main() if brief else columns
    table = record.summary_table(shown, quantiles(arguments))
    write(record, arguments.format, {"parameter": shown.names}, table)
    if brief and (hidden := len(columns.without_unit_diagonals()) - len(shown)):
        say(f"{hidden:,} effects are not shown: add --all.")


def write(
    record: FitRecord,
    form: str,
    keys: Keys,
    table: Values,
    key: str = "parameters",
    more: Saved | None = None,
) -> None:
    """Print the `keys` beside the table. JSON has them under `key`, after any `more` entries."""
    header = [*keys, *table]
    columns = ([x if math.isfinite(x) else None for x in each.tolist()] for each in table.values())
    if form == "table":
        lines = zip(*keys.values(), strict=True)
        names = (printable(", ".join(map(_as_text, line))) for line in lines)
        print("\n".join(display.aligned(display.cells(", ".join(keys), names, table))))
    elif form == "csv":
        writer = csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(_for_spreadsheets, header))
        safe = (map(_for_spreadsheets, each) for each in keys.values())
        writer.writerows(zip(*safe, *columns, strict=True))
    else:
        rows = zip(*keys.values(), *columns, strict=True)
        lines_by_name = [dict(zip(header, row, strict=True)) for row in rows]
        document = {**verdict_entries(record), **(more or {}), key: lines_by_name}
        print(json.dumps(document, allow_nan=False))
    sys.stdout.flush()


def verdict_entries(record: FitRecord) -> dict[str, object]:
    """For JSON. Programs match these, so they are the fit's own words, without the flags."""
    problems = [problem.message for problem in record.problems]
    return {
        "ok": record.ok,
        "method": record.method,
        "problems": problems,
        "cautions": record.cautions,
    }


def write_frames(form: str, head: dict[str, object], frames: Mapping[str, "DataFrame"]) -> None:
    """Print tables that are not estimates. JSON has them after `head`; CSV has the first."""
    document, texts = dict(head), []
    for name, table in frames.items():
        header, keys = [*table.index.names, *table], table.index.nlevels
        columns = (column.tolist() for _, column in table.reset_index().items())
        rows = [[x if _is_known(x) else None for x in row] for row in zip(*columns, strict=True)]
        if form == "csv":
            writer = csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
            writer.writerow(map(_for_spreadsheets, header))
            writer.writerows([*map(_for_spreadsheets, r[:keys]), *r[keys:]] for r in rows)
            break
        document[name] = [dict(zip(header, row, strict=True)) for row in rows]
        if form == "table" and rows:
            cells = [header, *([*map(_for_reading, row)] for row in rows)]
            texts.append("\n".join(display.aligned(cells)))
    if form != "csv":
        print(json.dumps(document, allow_nan=False) if form == "json" else "\n\n".join(texts))
    sys.stdout.flush()


def _is_known(value: object) -> bool:
    return not isinstance(value, float) or math.isfinite(value)


def _for_reading(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.1f}" if _WHOLE_DIGITS <= abs(value) < 1e12 else f"{value:.3g}"
    return "-" if value is None else printable(str(value))


def _as_text(key: object) -> str:
    return "" if key is None else f"{key:.10g}" if isinstance(key, float) else str(key)


def _for_spreadsheets(name: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, even within quotes."""
    runs = isinstance(name, str) and name.startswith(_FORMULA_STARTS)
    return f"'{name}" if runs and not _SIGNED_NUMBER.fullmatch(str(name)) else name
