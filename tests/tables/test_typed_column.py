import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from psomh.tables.in_memory import read_column, read_columns

BIG = 2**60


def spelled(source):
    column = read_column("c", source).coded()
    return [
        None if gap else column.labels[i]
        for i, gap in zip(column.values, column.missing, strict=True)
    ]


@pytest.mark.parametrize(
    "make",
    [
        list,
        lambda values: np.array(values, object),
        lambda values: pd.Series(pd.array(values), index=[7, 7, 1, 0]),
        lambda values: pd.Series(values, dtype=object).astype("category"),
        pl.Series,
        pa.array,
        lambda values: pa.chunked_array([pa.array(values)[:1], pa.array(values)[1:]]),
    ],
)
@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["b", None, "01", "b"], ["b", None, "01", "b"]),
        ([2.0, None, 0.5, 2.0], ["2", None, "0.5", "2"]),
        ([BIG, None, BIG + 1, 3], [str(BIG), None, str(BIG + 1), "3"]),
        ([True, None, False, True], ["True", None, "False", "True"]),
        ([datetime.date(2020, 1, 2), None] * 2, ["2020-01-02", None] * 2),
    ],
)
def test_every_library_gives_the_same_labels(make, values, expected):
    assert spelled(make(values)) == expected


@pytest.mark.parametrize(
    "source",
    [
        ["a", float("nan")],
        np.ma.array([1, 2], mask=[0, 1]),
        np.array(["2020-01-01", "NaT"], "datetime64[ns]"),
        pl.Series([1.0, float("nan")]),
        pa.array([1.0, float("nan")]),
        pd.Series(["a", pd.NA], dtype=object),
        pd.Series(pd.to_datetime(["2020-01-01", None])),
    ],
)
def test_spellings_of_missing(source):
    assert read_column("c", source).missing.tolist() == [False, True]


def test_only_a_chosen_order_is_kept():
    values, order = ["b", "a"], ["c", "b", "a"]
    chosen = pd.Categorical(values, order, ordered=True)
    for source in (chosen, pl.Series(values, dtype=pl.Enum(order)), pa.array(chosen)):
        assert read_column("c", source).labels == order
    for source in (pl.Series(values, dtype=pl.Categorical), pa.array(values).dictionary_encode()):
        assert read_column("c", source).labels == ["a", "b"]


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_tables(make):
    data = make({"weight": [1, 2], "unused": [[1], None]})
    assert read_columns(data, ["weight"])["weight"].values.tolist() == [1, 2]
    for misspelt in ("wieght", "WEIGHT"):
        with pytest.raises(ValueError, match="no column .* Did you mean 'weight'"):
            read_columns(data, [misspelt])
    with pytest.raises(TypeError, match="unused must hold one number or label"):
        read_columns(data, ["unused"])


def test_what_is_not_a_table():
    for data in (None, [1], np.eye(2), pd.Series([1]), pl.LazyFrame({"x": [1]})):
        with pytest.raises(TypeError, match="data must be"):
            read_columns(data, ["x"])
    with pytest.raises(ValueError, match="2 columns named 'x'"):
        read_columns(pd.DataFrame([[1, 2]], columns=["x", "x"]), ["x"])


def test_numeric_formulas_on_polars_import_no_other_table_library():
    code = """
import sys, polars, psomh
data = polars.DataFrame({"y": [1.0, 2, 4], "x": [1, 5, 2], "g": ["a", "b", "a"]})
psomh.GLMM.from_formula("y ~ x*log(x) + (x|g)", data)
assert not {"formulaic", "pandas", "pyarrow"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
