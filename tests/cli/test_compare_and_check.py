"""`psomh compare` and `psomh check`, against the library."""

import io
import json

import pandas as pd
import pytest
from support.tables import clinics, command

import psomh


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, data, fits = tmp_path_factory.mktemp("fits"), clinics(), {}
    for name, formula in {"=pooled": "y ~ x", "grouped": "y ~ x + (1|clinic)"}.items():
        fits[name] = psomh.sample(psomh.GLMM.from_formula(formula, data), seed=1)
        fits[name].save(folder / name)
    fits["grouped"].thin(1).save(folder / "copy")
    new = data[:6].assign(clinic=["elsewhere", *data.clinic[1:6]])
    new.to_csv(folder / "new.csv", index=False)
    new.drop(columns="y").to_csv(folder / "no_response.csv", index=False)
    return folder, fits, new


@pytest.fixture
def run(capsys, saved, monkeypatch):
    monkeypatch.chdir(saved[0])
    return lambda *words: command(capsys, *words)


@pytest.mark.parametrize(
    ("by", "option", "value"), [("kfold", "folds", 2), ("logo", "groups", "clinic")]
)
def test_compare_prints_the_librarys_ranking(run, saved, by, option, value):
    words = "--by", by, f"--{option}", value, "--format", "csv"
    status, out, _ = run("compare", "=pooled", "grouped", *words)
    expected = psomh.compare(saved[1], by=by, **{option: value})
    expected = expected.rename({"=pooled": "'=pooled"}).astype({"reliable": bool})
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out), index_col=0), expected)
    document = json.loads(run("compare", "=pooled", "grouped", "--format", "json")[1])
    assert document["ok"] and document["models"][0]["elpd"] == psomh.compare(saved[1]).elpd.iloc[0]


def test_an_unreliable_ranking_has_its_own_status(run, saved):
    with pytest.warns(psomh.ConvergenceWarning):
        saved[1]["grouped"].thin(100).save("short")
    status, out, err = run("compare", "short", "grouped")
    assert status == 3 and "False" in out and "NOT OK" in err and "--refits" in err


def test_check_prints_the_librarys_check(run, saved):
    _, fits, new = saved
    status, out, err = run("check", "grouped", "new.csv", "--format", "json")
    document, check = json.loads(out), fits["grouped"].check(new, discrepancies=["mean"], seed=0)
    values = {each["statistic"]: each["value"] for each in document["statistics"]}
    assert status == 0 and "1 unseen group" in err
    assert values["log_density"] == pytest.approx(check.table.log_density.sum())
    assert document["discrepancies"][0]["p_value"] == check.discrepancies.p_value["mean"]
    out = run("check", "grouped", "--rows", "--format", "csv", "--draws", 50)[1]
    assert list(pd.read_csv(io.StringIO(out)).row[:2]) == [1, 2]
    assert "skewness" in run("check", "grouped", "--discrepancies", "skewness", "--draws", 50)[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("compare grouped", "two or more"),
        ("compare grouped grouped", "each named once"),
        ("compare grouped absent", "absent"),
        ("compare grouped copy --folds 3", "--folds is for 'kfold'"),
        ("compare grouped copy --by kfold --folds 1", "--folds must be"),
        ("compare grouped copy --by logo --groups ward", "--groups ward cannot be used"),
        ("compare grouped copy --by logo --refits 2", "Pass --refits"),
        ("check grouped --discrepancies maks", "'max'"),
        ("check grouped --prob 2", "--prob must"),
        ("check grouped no_response.csv", "'y'"),
    ],
)
def test_bad_input_names_its_cause(run, words, message):
    status, out, err = run(*words.split())
    assert (status, out) == (2, "") and message in err
