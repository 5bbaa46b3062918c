"""Files whose columns have types, and folders of Parquet."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyreadstat
import pytest
from numpy.testing import assert_equal
from support.tables import cells

from psomh import GLMM, PsomhWarning
from psomh.tables.files.reader import read_table
from psomh.tables.files.sheet import Dialect

HERE, GAP = Path(__file__).parent, np.nan


def read(path, roles, levels=None, **dialect):
    return read_table([str(path)], roles, Dialect(**dialect), levels).columns


def shown(path, roles, levels=None, **dialect):
    return {name: cells(each) for name, each in read(path, roles, levels, **dialect).items()}


def test_files_that_r_wrote():
    expected = {
        "f": ["b", "a", GAP],
        "flag": [True, GAP, False],
        "n": [1, GAP, 3],
        "town": ["Köln", GAP, "Oslo"],
        "day": ["2020-01-01", GAP, "2020-01-03"],
        "time": ["2020-01-01 10:00:00+01:00", GAP, "2020-07-03 10:00:00+02:00"],
    }
    roles = dict.fromkeys(expected, "label")
    assert_equal(shown(HERE / "frame.rds", roles), expected)
    assert_equal(shown(HERE / "frames.RData", roles, sheet="frame"), expected)
    assert read(HERE / "frame.rds", roles)["f"].labels == ["z", "b", "a"]
    with pytest.raises(ValueError, match="2 data frames: choose among 'frame', 'other'"):
        read(HERE / "frames.RData", roles)


@pytest.mark.parametrize("writer", ["write_dta", "write_sav", "write_xport", "write_sas7bdat"])
def test_statistical_packages(writer, tmp_path):
    if not hasattr(pyreadstat, writer):
        pytest.skip("this pyreadstat cannot write the format")
    frame = pd.DataFrame({"x": [0, 1.5, None], "town": ["b", "", "a"]})
    getattr(pyreadstat, writer)(frame, path := tmp_path / "data")
    found = shown(path, {"x": "predictor", "town": "label"})
    assert_equal(found, {"x": [0, 1.5, GAP], "town": ["b", GAP, "a"]})


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels(write, tmp_path):
    frame = pd.DataFrame({"arm": [2, 1, 9], "age": [30, 99, 41], "twin": [1, 2, 2]})
    names = {"arm": {1: "placebo", 2: "drug", 9: "lost"}, "age": {99: "refused"}}
    write(
        frame, path := tmp_path / "data", variable_value_labels=names | {"twin": {1: "a", 2: "a"}}
    )
    assert read(path, {"arm": "predictor"})["arm"].labels == ["placebo", "drug", "lost"]
    assert shown(path, {"arm": "number"}) == {"arm": [2, 1, 9]}
    assert shown(path, {"arm": "label"}, {"arm": ["1", "2"]}) == {"arm": [2, 1, 9]}
    for gap in ("9", "lost"):
        assert read(path, {"arm": "outcome"}, na=[gap])["arm"].labels == ["placebo", "drug"]
    with pytest.warns(PsomhWarning, match="calls 99 'refused'"):
        assert shown(path, {"age": "predictor"}) == {"age": [30, 99, 41]}
    with pytest.warns(PsomhWarning, match="twin is read as numbers.*several of its codes 'a'"):
        assert shown(path, {"twin": "predictor"}) == {"twin": [1, 2, 2]}
    with pytest.warns(PsomhWarning, match="'arm' has value labels, so it is a factor"):
        assert "arm[T.9]" in str(GLMM.from_formula("twin ~ arm + I(twin * (arm == 2))", path))


def test_a_folder_has_the_rows_that_pyarrow_finds(tmp_path):
    names = ["a.parquet", "000001_0", "B.PARQUET", "day.parquet/p", "x/y/p.pq", "x/p.parquet"]
    names += ["_temporary/0/p.parquet", ".backup/p.parquet", "x/_p.parquet", "x/.p.parquet"]
    for number, name in enumerate(names):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"x": [number]}).to_parquet(tmp_path / name)
    for name in ("_SUCCESS", "notes.txt"):
        (tmp_path / name).write_text("x\n77\n")
    found = pyarrow.dataset.dataset(tmp_path, exclude_invalid_files=True).to_table()["x"]
    for source, expected in [
        ("", sorted(found.to_pylist())),
        ("**", range(6)),
        ("**/*.parquet", [0, 3, 5]),
        ("_temporary/*/*", [6]),
    ]:
        assert sorted(shown(tmp_path / source, {"x": "number"})["x"]) == list(expected)
    for name in ("half", "half.parquet"):
        (tmp_path / name).write_bytes((tmp_path / "a.parquet").read_bytes()[:-9])
    with pytest.warns(PsomhWarning, match="unfinished"), pytest.raises(ValueError, match="half"):
        read(tmp_path, {"x": "number"})


def test_hive_keys_and_saved_indexes_are_columns(tmp_path):
    keys = {"code": ["10", "7"], "year": [9, 10], "size": [0.5, None], "path": ["a/b", "c d"]}
    frame = pd.DataFrame(keys | {"flag": [False, True], "x": [1, 2]})
    frame.to_parquet(tmp_path / "hive", partition_cols=[*keys, "flag"])
    found = shown(tmp_path / "hive", dict.fromkeys(frame, "label"))
    assert_equal(found, frame.to_dict("list"))
    for index in (pd.RangeIndex(5, 9, 2, name="id"), pd.Index(["b", "a"], name="id")):
        frame.set_index(index).to_parquet(path := tmp_path / "one", row_group_size=1)
        assert shown(path, {"id": "label"}) == {"id": list(index)}


def test_categories_that_differ_between_files(tmp_path):
    def levels(*orders):
        for number, order in enumerate(orders):
            frame = pd.DataFrame({"f": pd.Categorical(list(order), list(order))})
            frame.to_parquet(tmp_path / str(number))
        return "".join(read(tmp_path, {"f": "label"})["f"].labels)

    assert levels("c", "ab") == "abc"
    assert levels("ba", "cba") == "cba"
    with pytest.warns(PsomhWarning, match="order the categories of 'f' differently"):
        assert levels("ba", "ab") == "ab"


def test_a_lost_order_of_outcomes_is_pointed_out(tmp_path):
    frame = pd.DataFrame({"y": pd.Categorical(["case", "control"], ["control", "case"]), "x": 1})
    frame.to_parquet(tmp_path, partition_cols=["y"])
    for source in (tmp_path, {"y": pa.array(frame.y)}):
        with pytest.warns(PsomhWarning, match="the success is 'control'"):
            GLMM.from_formula("y ~ 1", source, family="bernoulli")


def test_periods_keep_their_names(tmp_path):
    frame = pd.DataFrame({"month": pd.period_range("2020", periods=2, freq="M")})
    frame.to_parquet(path := tmp_path / "data")
    assert shown(path, {"month": "label"}) == {"month": ["2020-01", "2020-02"]}


def test_numbers_that_were_categories_stay_a_factor(tmp_path):
    pd.DataFrame({"y": [1, 2, 4], "f": pd.Categorical([1, 2, 3])}).to_parquet(
        path := tmp_path / "a"
    )
    with pytest.warns(PsomhWarning, match="'f' was categorical"):
        assert "f[T.3]" in str(GLMM.from_formula("y ~ f", path))


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather", "to_stata"])
def test_digits_stored_as_text_are_labels_as_in_a_frame(writer, tmp_path):
    frame = pd.DataFrame({"y": list("1221"), "f": list("1233"), "x": [1, 2, 4, 8]})
    getattr(frame, writer)(path := tmp_path / "data")
    with pytest.warns(PsomhWarning, match="'f' seems to hold numbers"):
        in_memory, from_file = (  # scale() has even Parquet read at once
            str(GLMM.from_formula("y ~ f + scale(x)", source, family="bernoulli"))
            for source in (frame, path)
        )
    assert from_file == in_memory


def test_only_in_parquet_does_the_command_read_text_as_numbers(tmp_path):
    frame, roles = pd.DataFrame({"f": list("123")}), {"f": "predictor"}
    frame.to_parquet(path := tmp_path / "data")
    with pytest.warns(PsomhWarning, match="read as numbers. In Python it is a factor"):
        assert shown(path, roles) == {"f": [1, 2, 3]}
    for write in (frame.to_feather, frame.to_stata):
        write(path)
        assert shown(path, roles) == {"f": ["1", "2", "3"]}


def test_odd_columns_of_r():
    roles = {"series": "number", "scaled": "number", "kept": "label"}
    with pytest.warns(PsomhWarning, match="row 2 .* says 'Total'"):
        found = shown(HERE / "odd.rds", roles)
    assert found == {"series": [30, 10, 20], "scaled": [1, -1, 0], "kept": ["a", "<NA>", "a"]}
    for name, cause in (("wide", "matrix"), ("nested", "list")):
        with pytest.raises(ValueError, match=f"'{name}' cannot be used: it is a {cause}"):
            read(HERE / "odd.rds", {name: "number"})


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("writer", ["to_parquet", "to_feather", "to_stata"])
def test_a_total_is_found_by_a_column_that_is_not_used(writer, kind, tmp_path):
    frame = pd.DataFrame(
        {"y": [1, 5, 3, 2], "shop": pd.Series(["a", "b", "Total", "a"], dtype=kind)}
    )
    options = {"to_parquet": {"row_group_size": 2}, "to_feather": {"chunksize": 2}}
    getattr(frame, writer)(path := tmp_path / "data", **options.get(writer, {}))
    with pytest.warns(PsomhWarning, match="row 3 .* says 'Total'"):
        read(path, {"y": "number"})
    with pytest.warns(PsomhWarning, match="says 'Total'"):
        GLMM.from_formula("y ~ 1", path)


@pytest.mark.parametrize("term", ["f", "C(n)"])
def test_a_lost_order_of_a_predictor_is_pointed_out(term, tmp_path):
    orders = {"f": ["low", "high"], "n": [1, 0]}
    frame = pd.DataFrame({k: pd.Categorical(v, v) for k, v in orders.items()} | {"y": [1, 2]})
    frame.to_parquet(tmp_path, partition_cols=["f"])
    with pytest.warns(PsomhWarning, match="the first level is '(high|0)'.*levels="):
        GLMM.from_formula(f"y ~ {term}", tmp_path)
    GLMM.from_formula("y ~ f + C(n)", tmp_path, levels=orders)


def test_intervals_keep_their_names_in_arrow():
    frame = pd.DataFrame({"y": [1, 2, 4], "f": pd.cut([1, 7, 12], [0, 5, 10, 15])})
    assert "f[T.(10, 15]]" in str(GLMM.from_formula("y ~ f", pa.Table.from_pandas(frame)))


def test_numbers_as_text_that_a_csv_file_would_order_otherwise():
    data = {"y": [1, 2, 4], "z": ["2", "10", "2"]}
    with pytest.warns(PsomhWarning, match="the first level is '10'"):
        assert "[T.2]" in str(GLMM.from_formula("y ~ C(z)", data))
    with pytest.warns(PsomhWarning, match="the success is '2'"):
        GLMM.from_formula("z ~ 1", data, family="bernoulli")
    GLMM.from_formula("y ~ C(z, ref='2')", data)
    GLMM.from_formula("y ~ C(z)", data | {"z": ["1", "10", "2"]})


def test_a_reference_that_r_takes_for_a_position():
    def model(reference, levels):
        data = {"y": [1, 2, 4], "i": levels}
        return str(GLMM.from_formula(f"y ~ relevel(factor(i), ref={reference})", data))

    with pytest.warns(PsomhWarning, match="is the level '2'. R would .* the level '1'"):
        assert "[T.2]" not in model(2, [0, 1, 2])
    assert "[T.2]" not in model("'2'", [0, 1, 2]) + model(2, [1, 2, 3])
    assert "[T.6]" not in model(2, [4, 6, 8])
