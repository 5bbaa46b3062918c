"""Tables as people save them."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_equal

from psomh import PsomhWarning
from psomh.tables.files import number_formats
from psomh.tables.files.reader import read_table
from psomh.tables.files.sheet import Dialect

ROLES = {"ok": "outcome", "x": "predictor", "town": "predictor", "code": "label"}
CLEAN = "ok,x,town,code\nyes,1.5,Besançon,007\nno,-2000.25,Köln,012\nno,,Köln,007\n"
EXPECTED = {
    "ok": [1, 0, 0],
    "x": [1.5, -2000.25, np.nan],
    "town": ["Besançon", "Köln", "Köln"],
    "code": ["007", "012", "007"],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": GERMAN.encode(),
    "thousands": GERMAN.replace("-2000", "\u22122.000").encode(),
    "quoted": CLEAN.replace("-2000.25", ' "-2,000.25" ').encode(),
    "hint": f"sep=;\r\n{GERMAN}".encode(),
    "title": f"Trial 7, by town\n,,,\n\n{CLEAN}\n,,,\n".encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0").encode(),
    "last separator": CLEAN.replace("\n", ",\n").replace("code,", "code").encode(),
    "joined": CLEAN.replace("no,,", "ok,x,town,code\nno,,").encode(),
    "decomposed": CLEAN.replace("ö", "o\u0308", 1).encode(),
    "answers": CLEAN.replace("yes", "Ja").replace("no,", "NEIN,").encode(),
    **{gap: CLEAN.replace(",,", f",{gap},").encode() for gap in ("NA", "#N/A", "None", ".", "-")},
}


@pytest.fixture
def read(tmp_path):
    def columns(content, roles=ROLES, levels=None, **dialect):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(str(path), roles, Dialect(**dialect, prefix="--"), levels)
        return {name: np.asarray(column).tolist() for name, column in table.columns.items()}

    return columns


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_gives_the_clean_result(read, name):
    assert_equal(read(VARIANTS[name]), EXPECTED)


def test_a_code_page_is_not_guessed_silently(read):
    with pytest.warns(PsomhWarning, match="cp1252.*'Besançon'.*--encoding"):
        assert_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("x\nŁódź\n".encode("cp1250"), {"x": "label"}, encoding="cp1250") == {"x": ["Łódź"]}


def test_options_are_spelt_as_the_caller_spells_them(tmp_path):
    (path := tmp_path / "data").write_text("x;z\n1.500;a\n20;b\n")
    with pytest.raises(ValueError, match="with decimal . or decimal ,"):
        read_table(str(path), {"x": "number"}, Dialect())


REFUSED = {
    "x is 'unknown' in line 4, which is not a number": "x,z\n0,a\n1,a\nunknown,a\n",
    "x is '1,500' in line 2.*--decimal": "x\tz\n1,500\ta\n20\tb\n",
    "x is '1.500' in line 2.*--decimal": "x;z\n1.500;a\n20;b\n",
    "x is '1,200' in line 2.*--decimal": "x;z\n1,200;0,5\n3;1\n",
    "x is '2,5' in line 3.*decimal mark is '.'": 'x,z\n1.5,a\n"2,5",b\n',
    "'12%' in line 2, which is not a plain number": "x,z\n12%,a\n15%,b\n",
    "'01/02/2024' in line 2": "x,z\n01/02/2024,a\n03/02/2024,b\n",
    "'0 kg' in line 2": "x,z\n" + "".join(f"{k} kg,a\n" for k in range(20)),
    r"'01' in line 2, which may be a code. Write C\(x\)": "x,z\n01,a\n10,b\n",
    "line 3 has 3 field": "x,z\n1,a\n2,5,b\n3,c\n",
    "line 4 has 1 field": "x,z\n1,a\n2,b\n3",
    "line 3 has a quote": 'x,z\n1,a\n2,"b\n3,c\n',
    "line 4, the last, says 'Total'": "x,z\n1,a\n2,b\n3,Total\n",
    "2 columns are named 'x'": "x,x\n1,2\n",
    "no column 'x'. Did you mean 'X'": "Title\nX;z\n1;2\n",
    "no rows": "x,z\n",
    "empty": "\n\n",
    "line 3 is not utf-8": "x,z\n1,é\n".encode() + b"2,\xe9\n",
    "not a CSV": bytes(range(128)),
    "not a workbook": b"PK\x03\x04 and no more",
    "not Parquet": b"PAR1\x15\x00 and no more",
    "gzip file is damaged": gzip.compress(b"x\n1\n")[:-6],
}


@pytest.mark.parametrize("message", REFUSED)
def test_doubt_is_named(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message], {"x": "predictor"})


@pytest.mark.parametrize(
    ("content", "dialect", "expected"),
    [
        ("x;z\n1.500;a\n", {"decimal": ","}, 1500),
        ("x;z\n1.500;0,5\n", {}, 1500),
        ("x;z\n1.500;0.5\n", {}, 1.5),
        ("x;z\n1,500;a\n", {}, 1.5),
        ('x,z\n"1,500",0.5\n', {}, 1500),
        ("x;z\n1.200e+3;0,5\n", {}, 1200),
        ("x\n1,5\n", {}, 1.5),
        ("x\n1.500\n", {}, 1.5),
        ("z x\na  2\n", {}, 2),
        ("x,z\n-99,a\n", {"na": ["-99"]}, np.nan),
    ],
)
def test_what_settles_a_number(read, content, dialect, expected):
    assert_equal(read(content, {"x": "number"}, **dialect), {"x": [expected]})


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_digits(value, marks):
    text = f"{value:,.4f}".translate(str.maketrans(",.", marks))
    assert number_formats.parse(text, marks[1]) == float(f"{value:.4f}")
    assert number_formats.proven_marks([text]) == {marks[1]}


def test_labels(read):
    def labels(*cells, known=None):
        content = "g,z\n" + "".join(f"{cell},a\n" for cell in cells)
        return read(content, {"g": "label"}, known and {"g": known})["g"]

    assert labels("1", "1.0", "1e+05") == [1, 1, 100_000]
    assert labels("1.1", "1.10") == ["1.1", "1.10"]
    assert labels("1.10", "2.0", "1E5", known={"1.1", "1.10"}) == ["1.10", "2", "1E5"]
    assert labels("9007199254740993", "9007199254740992")[0] == "9007199254740993"
    assert labels("NA", known={"NA"}) == ["NA"]
    with pytest.warns(PsomhWarning, match="both '07' and '7'"):
        assert labels("07", "7") == ["07", "7"]
    with pytest.raises(ValueError, match="spreadsheet has rounded"):
        labels("1.23457E+15")


def test_parquet(read):
    assert_equal(read(pd.DataFrame(EXPECTED).to_parquet()), EXPECTED)


def test_workbooks(read, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"notes": ["none"], "x": [1.234]}).to_excel(book, sheet_name="About")
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="Data", startrow=3, startcol=1)
        book.sheets["Data"]["A1"] = "A title"
        book.book.create_sheet("Blank")
    assert_equal(read(path.read_bytes()), EXPECTED)
    assert read(path.read_bytes(), {"x": "number"}, sheet="About", decimal=",") == {"x": [1.234]}
    with pytest.raises(ValueError, match="'About', 'Data'.*--sheet"):
        read(path.read_bytes(), {"x": "number"})
    with pytest.raises(ValueError, match="'Besançon' in row 5"):
        read(path.read_bytes(), {"town": "number"})


@pytest.mark.parametrize(
    ("module", "content"), [("pyarrow", b"PAR1\x15\x00"), ("python_calamine", b"PK\x03\x04")]
)
def test_an_absent_reader_says_what_to_install(read, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"pip install 'psomh\[files\]'"):
        read(content)
