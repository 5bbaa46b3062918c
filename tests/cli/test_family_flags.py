"""The command with second predictors, categories and censoring, against the library."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from support.family_cases import EVERY_SHAPE
from support.tables import command

import psomh
from psomh.models.glmm.glmm import parts_of

pytestmark = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
QUICK = "--draws", 20, "--chains", 1, "--seed", 1, "--method", "imh", "-o", "fit"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: command(capsys, *words)


def save(case):
    data = case.simulate(60, 4)[0]
    fit = psomh.sample(case.model(data), draws=20, chains=1, seed=1, method="imh")
    fit.save("fit")
    return data, fit


def predicted(run, new, *flags):
    new.to_csv("new.csv", index=False)
    _, out, err = run("predict", "fit", "new.csv", "--format", "csv", *flags)
    assert out, err
    return pd.read_csv(io.StringIO(out))


@pytest.mark.parametrize("case", EVERY_SHAPE[:3], ids=str)
def test_predict_has_a_line_for_each_row_and_category(run, case):
    data, fit = save(case)
    new, labels = data[["x", "g"]][:3], list(map(int, fit.labels["category"]))
    table = predicted(run, new, "--effects", "g")
    assert table[["row", "category"]].values.tolist() == [[r, k] for r in (1, 2, 3) for k in labels]
    assert_allclose(table["mean"], fit.predict(new).mean(axis=(0, 1)).ravel())
    link = predicted(run, new[["x"]], "--kind", "link", "--effects", "none")
    assert_allclose(link["mean"], fit.predict(new, kind="link", effects=False).mean((0, 1)).ravel())
    totals = predicted(run, data[:3], "--kind", "response").groupby("row")["mean"].sum()
    assert_allclose(totals, data.n[:3] if case.family == "multinomial" else 1)
    line = json.loads(run("predict", "fit", "new.csv", "--format", "json")[1])["predictions"][1]
    assert (line["row"], line["category"]) == (1, "2")
    assert run("predict", "fit", "new.csv")[1].startswith("row, category")


@pytest.mark.parametrize("case", [EVERY_SHAPE[k] for k in (3, 4, 5, 8)], ids=str)
def test_predict_reads_what_each_kind_needs(run, case):
    data, fit = save(case)
    for kind in ("mean", "link", *["zero", "dispersion"] * case.dispersion):
        expected = fit.predict(data[:9], kind=kind).mean(axis=(0, 1))
        assert_allclose(predicted(run, data[:9], "--kind", kind)["mean"], expected)
    assert (predicted(run, data, "--kind", "response")["q5"] >= data.get("lb", -np.inf)).all()
    if not case.dispersion:
        assert "--kind must be one of" in run("predict", "fit", "new.csv", "--kind", "zero")[2]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_censoring_codes_and_open_ends_are_read_from_files(run, suffix):
    data = pd.DataFrame({"t": [1.5, 2, 3, 4, 2.5], "end": [None, None, 5, None, np.inf]})
    data["code"] = ["none", "Right", "interval", "left", "interval"]
    data["lb"] = [-np.inf, 1, 1, 0.5, -np.inf]
    getattr(data, f"to_{suffix.replace('xlsx', 'excel')}")(f"d.{suffix}", index=False)
    formula = "t | cens(code, end) + trunc(lb) ~ 1"
    assert "warning" not in (
        err := run("fit", f"d.{suffix}", formula, "--family", "weibull", *QUICK)[2]
    )
    found = parts_of(psomh.load("fit").model).store.rows().additions
    assert_equal(found, {"censoring": [0, 1, 2, -1, 2], "upper": data.end, "lb": data.lb}, err)
    assert "5 rows" in repr(psomh.GLMM.from_formula(formula, f"d.{suffix}", family="weibull"))


def test_a_file_may_have_no_censored_row_and_errors_give_its_line(run):
    pd.DataFrame({"t": [1, 2, 0], "code": "none", "end": None}).to_csv("d.csv", index=False)
    err = run("fit", "d.csv", "t | cens(code, end) ~ 1", "--family", "gamma")[2]
    assert "(for zeros, use --hurdle), but line 4 of d.csv is 0" in err
    assert (
        "--quantile must be"
        in run("fit", "d.csv", "t ~ 1", "--family", "quantile", "--quantile", 9)[2]
    )
    err = run("fit", "d.csv", "t ~ 1", "--hurdle", "~ 1", "--zero-inflation", "~ 1")[2]
    assert "give --zero-inflation or --hurdle, not both" in err


def test_ordinal_labels_need_an_order(monkeypatch, run):
    labels = ["none", "mild", "severe"]
    data = pd.DataFrame({"pain": labels * 3 + ["mild"], "x": np.arange(10.0)})
    data.to_csv("d.csv", index=False)
    data.astype({"pain": "category"}).to_parquet("plain.parquet")
    ordered = data.assign(pain=pd.Categorical(data.pain, labels, ordered=True))
    ordered.to_parquet("ordered.parquet")
    ordered.to_stata("d.dta")
    fit = "pain ~ x", "--family", "ordinal", *QUICK
    for refused in ("d.csv", "plain.parquet"):
        assert "from lowest to highest with --levels" in run("fit", refused, *fit)[2]
    listed = "--levels", "pain=none,mild,severe"
    for source in (["d.csv", *listed], ["plain.parquet", *listed], ["ordered.parquet"], ["d.dta"]):
        err = run("fit", *source, *fit)[2]
        assert "(none < mild < severe)" in err and "--na" not in err
        assert_equal(parts_of(psomh.load("fit").model).store.rows().y, ordered.pain.cat.codes)
    monkeypatch.setattr("psomh.cli.report.page._figure", lambda figure, title: f"<{title}>")
    page = run("report", "fit")[1]
    assert "<Calibration>" in page and "cutpoints[none|mild]" in page
    assert "Not shown" not in page


def test_priors_reach_the_predictors_that_they_name(run):
    EVERY_SHAPE[4].simulate(60, 4)[0].to_csv("d.csv")
    priors = "slopes=Normal(0,3)", "slopes[z_zero]=Normal(1,2)", "sd[g_zero]=HalfNormal(7)"
    flags = "--family", "gamma", "--hurdle", "~ z + (1|g)", "--dispersion", "~ z", *QUICK
    err = run("fit", "d.csv", "y ~ x", *flags, *(w for p in priors for w in ("--prior", p)))[2]
    lines = dict(re.findall(r"^  (\S+) +~ (.*)", err, re.MULTILINE))
    assert (lines["coef[x]"], lines["coef_zero[z]"]) == ("Normal(0, 3)", "Normal(1, 2)")
    assert lines["sd_g_zero"] == "HalfNormal(7)" and lines["coef_dispersion[z]"] != "Normal(0, 3)"


def test_listed_numbers_and_answers_keep_their_meaning_in_a_file(run):
    pd.DataFrame({"y": [1.0, 3, 2, 2], "gone": ["yes", "No", "no", "Y"]}).to_csv("d.csv")
    err = run("fit", "d.csv", "y ~ 1", "--family", "ordinal", "--levels", "y=3,2,1", *QUICK)[2]
    assert "(3 < 2 < 1)" in err
    assert_equal(parts_of(psomh.load("fit").model).store.rows().y, [1, 3, 2, 2])
    rows = parts_of(
        psomh.GLMM.from_formula("Surv(y, gone) ~ 1", "d.csv", family="cox")
    ).store.rows()
    assert_equal(rows.additions["censoring"], [0, 1, 1, 0])
