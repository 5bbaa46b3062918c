"""`psomh effects`, and what `psomh predict` carries through, against the library."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from support.family_cases import Case
from support.made_up_fits import made_up_fit
from support.tables import command

import psomh


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: command(capsys, *words)


@pytest.fixture
def fit(run):
    data = Case("weibull", "log").simulate(36)[0]
    data.assign(arm=["01", "02", "=x"] * 12, old=data.z > 0).to_csv("rows.csv", index=False)
    model = psomh.GLMM.from_formula("y ~ x * C(arm) + old + (1|g)", "rows.csv", family="weibull")
    (fit := made_up_fit(model, 20)).save("fit")
    return fit


@pytest.mark.parametrize(
    ("words", "ask"),
    [
        ("x --at x=-1,0.5 --by arm", lambda f: f.effects("x", at={"x": [-1, 0.5]}, by="arm")),
        (
            "--at old=TRUE --at g=3 --times 1 2",
            lambda f: f.effects(at={"old": True, "g": 3}, times=[1, 2]),
        ),
        ("arm --contrast --at arm=02,01", lambda f: f.contrast("arm", at={"arm": ["02", "01"]})),
        (
            "arm --contrast ratio --versus pairwise",
            lambda f: f.contrast("arm", kind="ratio", versus="pairwise"),
        ),
        ("x --slope --average population", lambda f: f.slope("x", average="population")),
        (
            "x --slope --scale link --data rows.csv --by n",
            lambda f: f.slope("x", scale="link", by="n"),
        ),
    ],
)
def test_effects_are_the_librarys(run, fit, words, ask):
    status, out, err = run("effects", "fit", *words.split(), "--format", "json")
    expected, found = ask(fit), json.loads(out)
    assert status == 0 and found["description"] == expected.attrs["description"]
    pd.testing.assert_frame_equal(
        pd.DataFrame(found["effects"]), pd.DataFrame(expected), check_dtype=False
    )
    assert len(run("effects", "fit", *words.split())[1].splitlines()) == len(expected) + 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("x arm --slope", "exactly one predictor"),
        ("arm --slope", "Use --contrast"),
        ("arm --contrast odds_ratio", "Use --contrast ratio"),
        ("arm --contrast mean", "--contrast must be one of"),
        ("x --at x=low", "--at x must be numbers"),
        ("x --by n", "Pass the table with --data"),
    ],
)
def test_errors_name_the_flags(run, fit, words, message):
    status, _, err = run("effects", "fit", *words.split())
    assert status == 2 and message in err, err


def test_predict_carries_identifiers_as_they_are_written(run, fit):
    ids = ["007", "1.10", "NA", "", "=1+1"]
    new = pd.DataFrame({"id": ids, "mean": "a", "x": 0.5, "arm": "01", "old": True, "g": range(5)})
    new.to_csv("new.csv", index=False)
    line = "predict fit new.csv --id id mean g x --kind survival --times 1 2 --format"
    words = line.split()
    table = pd.read_csv(
        io.StringIO(run(*words, "csv")[1]), dtype={"id": str}, keep_default_na=False
    )
    assert table.columns.tolist()[:7] == ["row", "id", "mean_", "g", "x", "time", "mean"]
    assert table.id[::2].tolist() == [*ids[:4], "'=1+1"] and table.g[1::2].tolist() == [*range(5)]
    expected = fit.predict(new, kind="survival", times=[1, 2]).mean(axis=(0, 1))
    np.testing.assert_allclose(table["mean"], expected.ravel())
    assert [line["id"] for line in json.loads(run(*words, "json")[1])["predictions"][4:8:2]] == [
        "NA",
        None,
    ]


def test_the_predictor_may_follow_the_contrast(run, fit):
    assert run("effects", "fit", "--contrast", "old") == run("effects", "fit", "old", "--contrast")
    ratio = "--contrast", "ratio"
    assert run("effects", "fit", *ratio, "old") == run("effects", "fit", "old", *ratio)


def test_signed_identifiers_stay_and_headings_are_guarded(run):
    made_up_fit(psomh.GLMM.from_formula("y ~ x", {"y": [1.0, 3, 4], "x": [0, 1, 2]})).save("fit")
    pd.DataFrame({"x": 0, "=k": ["-1", "+4412", "-1+A1", "007"]}).to_csv("new.csv", index=False)
    out = run("predict", "fit", "new.csv", "--id", "=k", "--format", "csv")[1]
    assert pd.read_csv(io.StringIO(out), dtype=str)["'=k"].tolist() == [
        "-1",
        "+4412",
        "'-1+A1",
        "007",
    ]
