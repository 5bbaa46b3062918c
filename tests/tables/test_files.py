"""Tables as people save them."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_equal
from support.tables import cells

from psomh import PsomhWarning
from psomh.tables.files import number_formats
from psomh.tables.files.reader import read_table
from psomh.tables.files.sheet import Dialect
from psomh.tables.subtotals import unlabelled_subtotals


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


ROLES = {"ok": "outcome", "x": "predictor", "town": "predictor", "code": "label"}
CLEAN = "ok,x,town,code\nyes,1.5,Besançon,007\nno,-2000.25,Köln,012\nno,,Köln,007\n"
EXPECTED = {
    "ok": ["yes", "no", "no"],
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
    "full width": CLEAN.replace("1.5", "\uff11\uff0e\uff15").encode(),
    "hint": f"sep=;\r\n{GERMAN}".encode(),
    "title": f"Trial 7, by town\n,,,\n\n{CLEAN}\n,,,\n".encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0").encode(),
    "last separator": CLEAN.replace("\n", ",\n").replace("code,", "code").encode(),
    "joined": CLEAN.replace("no,,", "ok,x,town,code\nno,,").encode(),
    "decomposed": CLEAN.replace("ö", "o\u0308", 1).encode(),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"a/": "", "a/rows.csv": CLEAN, "__MACOSX/a/._rows.csv": "\0"}),
    "write.table": (
        '"ok" "x" "town" "code" "note"\n"1" "yes" 1.5 "Besançon" "007" "a \\"b\\" c"\n'
        '"4" "no" -2000.25 "Köln" "012" NA\n"5" "no" NA "Köln" "007" "d"\n'
    ).encode(),
    **{gap: CLEAN.replace(",,", f",{gap},").encode() for gap in ("NA", "#N/A", "None", ".", "-")},
}


@pytest.fixture
def read(tmp_path):
    def columns(content, roles=ROLES, levels=None, **dialect):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table([str(path)], roles, Dialect(**dialect, prefix="--"), levels)
        return {name: cells(column) for name, column in table.columns.items()}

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
        read_table([str(path)], {"x": "number"}, Dialect())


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
    "binary file of an unknown format": np.random.default_rng(0).bytes(3000),
    "line 3 has a zero byte": b"x\n1\n2\x003\n",
    "not a workbook": zipped({"mimetype": ""}),
    "zip file is damaged": b"PK\x03\x04 and no more",
    "xz file is damaged": lzma.compress(b"x\n1\n")[:-20],
    "zstd file is damaged": pa.compress(CLEAN.encode(), "zstd", asbytes=True)[:-9],
    r"holds 2 files \('a', 'b'\)": zipped({"a": "x", "b": "x"}),
    "not a Stata file": b"<stata_dta> and no more",
    "not an R file": b"X\n\0\0\0\3",
    "line 2 has 3 field": "x,z\n7,5,a\n2,5,b\n",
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
    assert labels("9007199254740993", "9007199254740992") == [2**53 + 1, 2**53]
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
    ("module", "extra", "content"),
    [
        ("pyarrow", "files", b"PAR1\x15\x00"),
        ("pyarrow", "files", VARIANTS["zstd"]),
        ("python_calamine", "files", zipped({"mimetype": ""})),
        ("pyreadstat", "foreign", b"$FL2@(#)"),
        ("rdata", "foreign", b"X\n\0\0\0\3"),
    ],
    ids=range(5),
)
def test_an_absent_reader_says_what_to_install(read, monkeypatch, module, extra, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install 'psomh\[{extra}\]'"):
        read(content)


@pytest.mark.parametrize("separator", [" ", "\t", ";"])
def test_write_table_of_one_column(read, separator):
    assert read(f'"x"\n"1"{separator}7\n"2"{separator}9\n', {"x": "number"}) == {"x": [7, 9]}


def test_a_code_with_grouped_digits_is_not_its_first_group(read):
    roles = {"g": "label"}
    assert read('g,x\n1,0\n"1,000",0\n', roles) == {"g": ["1", "1,000"]}
    assert read("g;x\n1;0\n1.000;0\n", roles) == {"g": ["1", "1.000"]}
    assert read("g,x\n1,0\n1.000,0\n", roles) == {"g": [1, 1]}


def test_answers_in_any_spelling(read):
    assert read("y\nJa\nNEIN\nja\n", {"y": "outcome"}) == {"y": [1, 0, 1]}


def test_a_code_for_gaps_matches_by_value(read):
    roles, nan = {"x": "predictor", "g": "label", "f": "predictor"}, np.nan
    frame = pd.DataFrame({"x": [-999, 1.5, -99.9], "g": [7, -999, 8], "f": ["a", "-999.0", "b"]})
    expected = {"x": [nan, 1.5, nan], "g": [7, nan, 8], "f": ["a", nan, "b"]}
    typed = frame.astype({"x": "float32", "f": "category"})
    frame.to_excel(book := io.BytesIO())
    for content in (
        frame.to_csv(),
        frame.to_csv(sep=";", decimal=",", float_format="%.3f"),
        typed.to_parquet(),
        book.getvalue(),
    ):
        assert_equal(read(content, roles, na=["-999", "-99.90"]), expected)
    assert read('x,z\n"1,000",0.5\n', {"x": "number"}, na=["1"]) == {"x": [1000]}


def test_a_label_that_may_be_a_gap_is_pointed_out(read):
    frame, roles = pd.DataFrame({"f": ["+", "-", "o"]}), {"f": "predictor"}
    with pytest.warns(PsomhWarning, match="'-' is taken for a gap.*--na"):
        assert_equal(read(frame.to_csv(), roles), {"f": ["+", np.nan, "o"]})
    with pytest.warns(PsomhWarning, match="has the label '-'.*--na"):
        assert read(frame.to_parquet(), roles) == read(frame.to_csv(), roles, na=[""])


def with_summaries(label, how, at):
    """Four sites, with a summary before or after each one's rows, or else one at the `at`."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": np.repeat(list("abcd"), 4), "x": rng.normal(5, 1, 16).round(2)})
    blocks = [part for _, part in rows.groupby("site")] if isinstance(at, str) else [rows]
    joined = []
    for part in blocks:
        row = pd.DataFrame(
            {"site": [label.format(part.site.iloc[0])], "x": round(part.x.agg(how), 2)}
        )
        place = {"before": 0, "after": len(part)}.get(at, at)
        joined += [part[:place], row, part[place:]]
    return pd.concat(joined)


@pytest.mark.parametrize(
    ("label", "how", "at", "message"),
    [
        ("Total", "sum", 0, "line 2 .* 'Total'"),
        ("All", "mean", 7, "line 9 .* 'All'"),
        ("Subtotal", "sum", "after", "line 6 .* 'Subtotal'.* 3 more"),
        ("{} total", "sum", "before", "line 2 .* 'a total'"),
        ("Mean", "mean", "after", "line 6 .* 'Mean'"),
        ("", "sum", 16, "line 18 .* is the sum of the other rows"),
    ],
)
def test_summary_rows_anywhere(read, label, how, at, message):
    with pytest.warns(PsomhWarning, match=message):
        read(with_summaries(label, how, at).to_csv(index=False), {"x": "number"})


def test_a_summary_word_may_be_a_label(read):
    rng = np.random.default_rng(0)
    words = rng.choice(["total", "subtotal", "average", "other"], (200, 2))
    frame = pd.DataFrame({"a": words[:, 0], "b": words[:, 1], "x": rng.normal(5, 1, 200)})
    assert len(read(frame.to_csv(), {"a": "label", "x": "number"})["x"]) == 200


@pytest.mark.parametrize("at", ["before", "after"])
@pytest.mark.parametrize("label", ["", "{}_total", "Insgesamt", "合計"])
def test_exact_subtotals_need_no_known_word(read, label, at):
    with pytest.warns(PsomhWarning, match=f"line {2 if at == 'before' else 6} .* like a total"):
        read(with_summaries(label, "sum", at).to_csv(index=False), {"x": "number"})


def test_sums_by_chance_or_design_are_no_subtotals():
    rng = np.random.default_rng(0)
    for size in rng.integers(6, 60, 100):
        for values in (rng.poisson(2, size), rng.geometric(0.2, size), rng.integers(-9, 9, size)):
            assert unlabelled_subtotals([values]) is None
    assert unlabelled_subtotals([np.tile([1, 2, 3], 40)]) is None
    doses = np.outer(rng.uniform(50, 90, 20), [1, 2, 3]).ravel()
    assert unlabelled_subtotals([doses, rng.normal(size=60)]) is None


def test_na_is_pointed_out_only_where_it_may_be_a_label(read):
    roles, expected = {"f": "label"}, {"f": ["Asia", np.nan]}
    assert_equal(read('f,x\n"Asia",1\nNA,2\n', roles), expected)
    for text in ('f,x\n"Asia",1\n"NA",2\n', "f,x\nEU,1\nNA,2\n"):
        with pytest.warns(PsomhWarning, match="'NA' is taken for a gap"):
            read(text, roles)


def test_levels_that_differ_in_spaces_stay_apart_in_new_rows(read):
    with pytest.warns(PsomhWarning, match="both 'a' and 'a '"):
        found = read("f,x\na ,1\na,2\nb ,3\n", {"f": "label"}, {"f": ["a", "a ", "b"]})
    assert found == {"f": ["a ", "a", "b"]}


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_a_backslash_may_escape_a_quote_or_end_a_cell(read, separator):
    for cell, meant in [(r'"5\" pipe"', '5" pipe'), (r'"5\""', '5"'), (r'"C:\"', "C:\\")]:
        text = "\n".join(map(separator.join, [['"f"', '"x"'], [cell, "1"], ['"b"', "2"]]))
        assert read(text, {"f": "label", "x": "number"}) == {"f": [meant, "b"], "x": [1, 2]}
