"""pyarrow's share of a text file, against the csv module's reading of all of it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_equal
from support.tables import cells

from psomh.tables.files import bulk_text, delimited
from psomh.tables.files.reader import read_table
from psomh.tables.files.sheet import Dialect

ROLES = {"y": "outcome", "x": "predictor", "g": "label"}
NUMBERS = ["{!r}", "{:.3f}", "{:.0f}", "{:,.2f}", "{:,.0f}", "{:+.2e}", " {:.1f} "]
CELLS = [
    *(
        "",
        " ",
        "NA",
        "-",
        "None",
        "oops",
        "007",
        "-999.0",
        "1,5",
        "1.200",
        "\u22123",
        "1e999",
        ".5",
    ),
    *("Total", '"a\nb"', '"open', '5" nail', '"a"b', ' "7" ', '"x ""y"""', "é", "\u00a0"),
    *('"a\r\n\rb"', '"5\\" nail"', '5"', '"C:\\"'),
]


def random_text(rng):
    """Regular lines, but for an oddity or two."""
    separator, ending = rng.choice(list(",;\t ")), rng.choice(["\n", "\r\n", "\r"])
    spelling, marks = rng.choice(NUMBERS), rng.choice([",.", ".,"])
    rows = [["y", "x", "note", "g"]]
    for value in (rng.normal(size=60) * 10.0 ** rng.integers(4)).tolist():
        x = spelling.format(value).translate(str.maketrans(",.", marks))
        quoted = f'"{x}"' if separator in x else x
        rows.append([str(rng.integers(2)), quoted, "n", rng.choice(["a", '"b c"', "1.0"])])
    for row in rng.integers(20, 61, rng.integers(3)):
        if rng.random() < 0.75 and len(rows[row]) == 4:
            rows[row][rng.integers(4)] = CELLS[rng.integers(len(CELLS))]
        else:
            rows[row] = [[], [""] * 4, list(rows[0]), rows[row][:3], [*rows[row], "z"]][
                rng.integers(5)
            ]
    return ending.join(map(separator.join, rows)) + ending * int(rng.integers(2))


def outcome(path, dialect):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            table = read_table([str(path)], ROLES, dialect)
        except ValueError as error:
            return str(error)
    columns = {name: cells(column) for name, column in table.columns.items()}
    return columns, table.lines, [str(each.message) for each in said]


def test_the_values_lines_and_messages_are_the_same(tmp_path, monkeypatch):
    rng, path, in_bulk = np.random.default_rng(0), tmp_path / "data", []
    add = bulk_text.BulkSheet.add_regular_lines
    monkeypatch.setattr(
        bulk_text.BulkSheet, "add_regular_lines", lambda *a: in_bulk.append(add(*a)) or in_bulk[-1]
    )
    for _ in range(60):
        path.write_bytes((text := random_text(rng)).encode())
        dialect = Dialect(na=["-999", "NA"] if rng.random() < 0.3 else None)
        expected = outcome(path, dialect)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "_BLOCK_CHARACTERS", 200)
            assert_equal(outcome(path, dialect), expected, repr(text))
    assert np.count_nonzero(in_bulk) > len(in_bulk) / 2 > 60


def test_line_breaks_and_inches_are_read_in_bulk():
    found = bulk_text.BulkSheet(iter([(1, ["x", "note"]), (2, ["1", "a"])]), ["x"], "line")
    assert found.add_regular_lines('2,"a\r\nb\nc"\n3,5" pipe\n4,d\n', ",", 3) == 5
    assert found.lines().tolist() == [2, 3, 6, 7]
