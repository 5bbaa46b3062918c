"""Adjacencies and covariances from files and frames, and the terms that use them in the command."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.data import data_folder
from support.tables import command

import psomh
from psomh.models.glmm.terms.level_matrices import labelled_adjacency, labelled_covariance
from psomh.tables.in_memory import read_column

pytestmark = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
CODES = ["010", "002", "103", "007", "055"]
PAIRS = pd.DataFrame(
    [["010", "002"], ["002", "103"], ["007", "002"], ["055", None]], columns=["a", "b"]
)
A = pd.DataFrame(0, CODES, CODES)
for one, other in PAIRS.values[:3]:
    A.loc[one, other] = A.loc[other, one] = 1
K = A / 4 + np.diag([1, 1.5, 2, 2.5, 3])
ENTRIES = K.stack().loc[lambda values: values != 0].rename_axis(["i", "j"]).reset_index(name="k")
QUICK = "--draws", 20, "--chains", 1, "--seed", 1, "-o", "fit"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_given(source):
    if isinstance(source, str):
        Path("m.txt").write_text(source, "utf-8")
        return "m.txt"
    return source


def adjacency(source, levels=None, rows=CODES[:3]):
    labels, matrix = labelled_adjacency("g", as_given(source), levels, read_column("g", rows))
    return pd.DataFrame(matrix.toarray(), labels, labels)


def covariance(source, levels=None):
    column = read_column("g", CODES[:3])
    labels, (precision, _) = labelled_covariance("g", as_given(source), levels, column)
    return pd.DataFrame(np.linalg.inv(precision.toarray()), labels, labels)


def assert_same(found, expected):
    assert sorted(found.index) == sorted(expected.index)
    assert_allclose(found.loc[expected.index, expected.index], expected, atol=1e-12)


SQUARES = {
    "pandas": lambda m: m.to_csv(),
    "named corner": lambda m: m.rename_axis("area").to_csv(),
    "header alone": lambda m: m.to_csv(index=False),
    "first column alone": lambda m: m.to_csv(header=False),
    "columns in another order": lambda m: m.iloc[:, ::-1].to_csv(),
    "write.table": lambda m: m.to_csv(sep=" ", quoting=2, index_label=False),
    "names as R mangles them": lambda m: m.add_prefix("X").to_csv(quoting=2),
    "V1": lambda m: m.set_axis([f"V{j}" for j in range(1, 6)], axis=1).to_csv(),
    "numbered rows": lambda m: m.reset_index(drop=True).to_csv(),
    "title and semicolons": lambda m: "Our matrix\n\n" + m.to_csv(sep=";", decimal=","),
    "frame": lambda m: m.iloc[::-1],
    "labels in a column": lambda m: m.reset_index(),
    "filtered frame": lambda m: m.reset_index().set_axis([3, 5, 7, 8, 9]),
}


@pytest.mark.parametrize("form", SQUARES)
def test_a_square_table_keeps_its_labels(form):
    assert_same(adjacency(SQUARES[form](A)), A)
    assert_same(covariance(SQUARES[form](K)), K)


def test_typed_tables_and_workbooks():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    pytest.importorskip("openpyxl"), pytest.importorskip("python_calamine")
    K.to_excel("k.xlsx"), K.to_parquet("k.parquet"), ENTRIES.to_csv("k.csv.gz")
    frames = [polars.from_pandas(each) for each in (K, K.reset_index(), ENTRIES)]
    for source in [*Path().glob("k.*"), *frames, arrow.Table.from_pandas(K)]:
        assert_same(covariance(source), K)
    assert_same(covariance(polars.DataFrame(K.values), CODES), K)
    assert_same(adjacency(polars.from_pandas(PAIRS)), A)


@pytest.mark.parametrize(
    "options", [{}, {"index": False}, {"index": False, "header": False, "sep": ";", "decimal": ","}]
)
def test_a_matrix_without_labels_follows_the_levels(options):
    assert_same(covariance(pd.DataFrame(K.values).to_csv(**options), CODES), K)


def test_the_row_numbers_of_r_are_no_labels():
    text, levels = (
        pd.DataFrame(K.values, range(1, 6), range(1, 6)).add_prefix("V").to_csv(),
        [*"52143"],
    )
    assert_same(adjacency(text, levels, [1]), pd.DataFrame(A.values / 4, levels, levels))


@pytest.mark.parametrize(
    "source",
    [
        PAIRS,
        PAIRS.to_csv(),
        PAIRS.to_csv(index=False, header=False),
        PAIRS.set_axis([0, 1], axis=1).to_csv(index=False),
        PAIRS.fillna("055").to_csv(index=False, sep="\t"),
        PAIRS.assign(weight=1).to_csv(index=False),
        "055\n010,002\n002,010\n002,103\n002,007\n",
        '"a" "b"\n"1" "010" "002"\n"2" "002" "103"\n"3" "002" "007"\n"4" "055" NA\n',
        "0 5 map code\n010 1\n002\n055 0\n\n002 3\n010 103 007\n103 1\n002\n007 1\n002\n",
    ],
    ids=range(9),
)
def test_lists_of_neighbours(source):
    assert_same(adjacency(source, rows=CODES[2:]), A)


def test_the_levels_name_islands_and_the_numbers_of_a_graph():
    assert_same(adjacency(PAIRS[:3].to_csv(index=False), CODES), A)
    graph = "5\n1 1 2\n2 3 1 3 4\n3 1 2\n5 0\n4 1 2\n"
    assert_same(adjacency(graph, CODES), A)
    numbers = list("12345")
    assert_same(adjacency(graph, rows=[3, 1]), pd.DataFrame(A.values, numbers, numbers))


def test_small_lists_are_not_taken_for_matrices():
    for text in ("1,2\n2,3\n", "a,b\n1,2\n2,3\n", "1,2,1\n2,3,1\n3,2,1\n", ",a,b\n0,1,2\n1,2,3\n"):
        assert adjacency(text, rows=[1, 2]).values.tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert_same(covariance(K.iloc[:3, :3].to_csv(index=False)), K.iloc[:3, :3])


def test_entries_may_be_one_triangle():
    for entries in (ENTRIES, ENTRIES[ENTRIES.i <= ENTRIES.j]):
        assert_same(covariance(entries.to_csv(index=False)), K)


def test_the_counties_keep_their_zeros_and_islands():
    codes = pd.read_csv(data_folder() / "county_population.csv", dtype=str).fips.tolist()
    file = data_folder() / "county_adjacency.csv"
    labels, graph = labelled_adjacency("g", file, codes, read_column("g", codes))
    assert (labels, graph.nnz, np.sum(graph.sum(axis=1) == 0)) == (codes, 2 * 9288, 3)


def write_rows():
    rng, days = np.random.default_rng(1), pd.date_range("2020-01-06", periods=12, freq="7D")
    rows = pd.DataFrame({"g": CODES * 12, "day": days.repeat(5), "x": rng.normal(size=60)})
    rows = rows.assign(h=rng.choice(CODES, 60), y=rng.normal(size=60), grade=np.arange(60) % 4)
    rows.to_csv("rows.csv", index=False)
    return rows


LOPSIDED = K.mask(np.eye(5, k=1) > 0, 0.5)


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("adjacency", LOPSIDED.to_csv(), "symmetric, but has 0.5 for '103' and '007', and 0 "),
        ("adjacency", (-A).to_csv(), "not negative"),
        ("adjacency", PAIRS[:3].to_csv(index=False), "'055' in line 6 of rows.csv.*An island"),
        ("adjacency", "2\n010 1 002\n002 0\n", "'010' has the neighbour '002', which lacks it"),
        ("adjacency", "3\n010 1 002\n002 1 010\n", "a graph of 3 areas"),
        ("adjacency", "a,b,c\n010,002,near\n", "has 'near' for '010' and '002'"),
        ("adjacency", "", "empty"),
        ("adjacency", None, "No such file"),
        ("covariance", LOPSIDED.to_csv(), "symmetric, but has 0.5 for '103' and '007'"),
        ("covariance", (K + 4 * A).to_csv(), "positive definite"),
        ("covariance", K.iloc[:4, :4].to_csv(), "'055' in line 6 of rows.csv"),
        ("covariance", K.iloc[:3].to_csv(), "3 row.s. of 6 column.s.|must be a square"),
        ("covariance", K.replace(2, "x").to_csv(), "'x' in column 4 of the row '103'"),
        ("covariance", K.rename(columns={"103": "z"}).to_csv(), "no column is called '103'"),
        ("covariance", K.to_csv(index=False, header=False), "pass --levels g=..., or add a header"),
        ("covariance", ENTRIES[1:].to_csv(), "no variance for '010'"),
        ("covariance", ENTRIES.assign(k=ENTRIES.index).to_csv(), "has both 2 and 1 for"),
        ("covariance", PAIRS.to_csv(), "no third column"),
    ],
    ids=range(18),
)
def test_errors_name_the_flag_and_the_file(capsys, flag, text, message):
    write_rows(), as_given(text)
    formula = "y ~ icar(g)" if flag == "adjacency" else "y ~ (1|g)"
    status, _, err = command(capsys, "fit", "rows.csv", formula, f"--{flag}", "m.txt")
    assert status == 2
    assert f"--{flag} g=m.txt" in err
    assert re.search(message, err), err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["y ~ icar(g)"], "pass --adjacency g=FILE"),
        (["y ~ x", "--adjacency", "m"], "no term like icar"),
        (["y ~ (1|g) + (1|h)", "--covariance", "m"], "--covariance g=m or --covariance h=m"),
        (["y ~ icar(g)", "--adjacency", "h=m"], "must be one of 'g', not 'h'"),
        (["y ~ icar(g)", "--adjacency", "m", "--adjacency", "g=n"], "twice"),
        (["y ~ icar(g)", "--adjacency", "m", "-o", "m"], "would overwrite the adjacency"),
    ],
)
def test_mistaken_flags(capsys, words, message):
    write_rows()
    status, _, err = command(capsys, "fit", "rows.csv", *words)
    assert (status, message in err) == (2, True), err


def test_a_date_must_leave_no_doubt(capsys):
    write_rows().to_csv("rows.csv", date_format="%d/%m/%Y")
    err = command(capsys, "fit", "rows.csv", "y ~ rw1(day)")[2]
    assert "day is '06/01/2020' in line 2, which is not a date in the form 2020-01-31" in err


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
def test_the_command_fits_and_predicts_as_the_library_does(capsys):
    rows, formula = write_rows(), "y ~ bym2(g) + (1|h) + ar1(day) + mo(grade) + s(x, k=4)"
    PAIRS.to_csv("pairs.csv", index=False), K.to_csv("k.csv")
    flags = ["--adjacency", "pairs.csv", "--covariance", "h=k.csv"]
    flags += ["--prior", "sd[bym2(g)]=PC(1, 0.01)", "--prior", "mixing=PC(0.5, 0.9)"]
    assert command(capsys, "fit", "rows.csv", formula, *flags, *QUICK)[1]
    priors = psomh.Priors(sd={"bym2(g)": psomh.PC(1, 0.01)}, mixing=psomh.PC(0.5, 0.9))
    model = psomh.GLMM.from_formula(
        formula, rows, adjacency={"g": PAIRS}, covariance={"h": K}, priors=priors
    )
    assert str((fit := psomh.load("fit")).model) == str(model)
    rows[:7].to_csv("new.csv", index=False)
    out = command(capsys, "predict", "fit", "new.csv", "--format", "csv")[1]
    assert_allclose(pd.read_csv(io.StringIO(out))["mean"], fit.predict(rows[:7]).mean(axis=(0, 1)))
