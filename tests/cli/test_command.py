"""The command from end to end, against the library."""

import csv
import html
import io
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from support.fits import fit_of
from support.tables import clinics, command

import psomh
from psomh.cli.flag_wording import with_flags
from psomh.results.fit_record import FitRecord

FORMULA = "y ~ x + arm + (1|clinic)"
PSOMH = [sys.executable, "-m", "psomh"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clinics().to_csv("data.csv", index=False)
    return lambda *words: command(capsys, *words)


def saved(formula, data=None, **options):
    model = psomh.GLMM.from_formula(formula, clinics() if data is None else data, **options)
    fit = psomh.sample(model, seed=1)
    fit.save("fit")
    return fit


def test_fit_prints_and_saves_what_the_library_gives(run):
    status, out, err = run("fit", "data.csv", FORMULA, "--seed", 1, "-o", "out", "--format", "csv")
    fit = saved(FORMULA)
    assert status == 0 and "Verdict: ok" in err and "seed 1" in err
    assert_equal(psomh.load("out").draws, fit.draws)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out), index_col=0), fit.summary())
    assert run("summary", "out", "--format", "csv")[:2] == (0, out)


def test_every_flag_reaches_the_library(run):
    data = clinics().assign(hit=lambda d: np.minimum(d.visits, d.hours))
    data.loc[3, "x"] = np.nan
    data.to_csv("data.csv", index=False)
    flags = (
        "--family binomial --link probit --trials hours --weights ward --offset y --missing drop "
        "--levels arm=drug,diet,contrôle --prior coef=normal(0,3) --prior coef[x]~Normal(1,sd=2) "
        "--prior sd[ward]=half_t(4) --method imh(proposal_df=9) --draws 60 --chains 2 --thin 2 "
        "--warmup 5 --threads 1 --seed 4 --checkpoint state --out out"
    )
    assert (
        "dropped 1 of 120" in run("fit", "data.csv", "hit ~ x + arm + (1|ward)", *flags.split())[2]
    )
    names = ["Intercept", "arm[T.diet]", "arm[T.contrôle]"]
    coef = dict.fromkeys(names, psomh.Normal(0, 3)) | {"x": psomh.Normal(1, 2)}
    with pytest.warns(psomh.PsomhWarning):
        model = psomh.GLMM.from_formula(
            "hit ~ x + arm + (1|ward)", data, family="binomial", link="probit", trials="hours",
            weights="ward", offset="y", missing="drop",
            levels={"arm": ["drug", "diet", "contrôle"]},
            priors=psomh.Priors(coef=coef, sd=psomh.HalfT(4)),
        )  # fmt: skip
        method = psomh.Method("imh", proposal_df=9)
        fit = psomh.sample(model, method=method, draws=60, chains=2, thin=2, warmup=5, seed=4)
    assert_equal(psomh.load("out").draws, fit.draws)
    assert os.path.getsize("state")


def test_an_untrustworthy_fit_is_saved_and_has_its_own_status(run):
    status, out, err = run(
        "fit", "data.csv", FORMULA, "--draws", 3, "-o", "out", "--format", "json"
    )
    result = json.loads(out)
    assert (status, result["ok"], result["parameters"][0]["r_hat"]) == (3, False, None)
    assert "NOT OK" in err and "--draws" in err
    assert run("summary", "out")[0] == run("predict", "out", "data.csv")[0] == 3
    assert run("fit", "data.csv", FORMULA, "--draws", 30, "--target-ess", 800, "--seed", 1)[0] == 0


def test_the_table_folds_effects_away(run):
    saved(FORMULA)
    assert "effect_clinic" not in run("summary", "fit")[1]
    assert "effect_clinic[004]" in run("summary", "fit", "--all")[1]
    lines = run("summary", "fit", "--variables", "coef[x]", "--quantiles", 0.025)[1].splitlines()
    assert len(lines) == 2 and "q2.5" in lines[0]


MISTAKES = {
    "Did you mean 'clinic'": ["y ~ x + (1|clinc)"],
    "'response ~ terms'": ["y"],
    "not allowed": ["y ~ open(x)"],
    "Did you mean 'poisson'": [FORMULA, "--family", "poison"],
    "Did you mean '--draws'": [FORMULA, "--draw", 5],
    "Quote the formula": ["y", "~", "x"],
    "y must .* line 2 of data.csv": [FORMULA, "--family", "poisson"],
    "--trials is for the binomial": [FORMULA, "--trials", "hours"],
    "--target-ess must be in": [FORMULA, "--target-ess", -1],
    "--family must be one of": [FORMULA, "--family", "x"],
    "--prior shape was given": [FORMULA, "--prior", "shape=Gamma(1,1)"],
    "--prior sd takes HalfNormal": [FORMULA, "--prior", "sd=Normal(0,1)"],
    "--levels arm must be distinct": [FORMULA, "--levels", "arm=drug,drug"],
    "--weights must be zero or more": [FORMULA, "--weights", "x"],
    r"fewer --draws or --chains\.": [FORMULA, "--draws", 10**12],
    "--draws must be at least 1": [FORMULA, "--draws", 0],
    "Did you mean 'nuts'": [FORMULA, "--method", "nut"],
    "with constants": [FORMULA, "--prior", "coef=Normal(open('x'))"],
    r"Normal takes the numbers \(mean, sd\)": [FORMULA, "--prior", "coef=Normal(1,2,3)"],
    "--prior must read": [FORMULA, "--prior", "Normal"],
    "not in the draws": [FORMULA, "--variables", "cof"],
    "nowhere.fit: No such": [FORMULA, "--out", "nowhere/fit"],
    "would overwrite the data": [FORMULA, "--out", "data.csv"],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained_before_the_fit(run, message):
    status, out, err = run("fit", "data.csv", *MISTAKES[message])
    assert (status, out) == (2, "")
    assert re.search(message, err) and "Method:" not in err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("as missing='drop' does", "as --missing drop does"),
        ("pass levels={'arm': ['a', 'b c']}.", "pass --levels arm=a,b c."),
        ("use Method('asmc', moves=3)", 'use --method "asmc(moves=3)"'),
        ("checkpoint c is from a run with another model and target_ess. Repeat it",
         "--checkpoint c is from a run with another model and --target-ess. Repeat it"),
        ("draws must be whole numbers, but line 2 is 1.5", None),  # a column of that name
        ("C(arm, levels=['a']) is 'seed=' in line 2", None),
    ],
)  # fmt: skip
def test_only_arguments_are_spelt_as_flags(message, expected):
    assert with_flags(message) == (expected or message)


def test_the_verdict_names_flags_and_json_keeps_the_fits_words(run):
    path = Path(__file__).parents[1] / "released/v0_1_0/fits/mixture-smc.psomh"
    _, out, err = run("summary", path, "--format", "json")
    assert "raise draws" in out and "raise --draws" in " ".join(err.split())


def test_a_partial_fit_replaces_nothing(run, monkeypatch, tmp_path):
    def interrupted(_):
        raise KeyboardInterrupt

    saved(FORMULA)
    good = (tmp_path / "fit").rename("a.psomh").read_bytes()
    monkeypatch.setattr(FitRecord, "least_ess", interrupted)
    for name in ("a.partial.psomh", "a.partial-2.psomh"):
        status, _, err = run("fit", "data.csv", FORMULA, "--target-ess", 10**6, "-o", "a.psomh")
        assert status == 130 and name in err and not psomh.load(name).ok
    assert (tmp_path / "a.psomh").read_bytes() == good


def test_a_fit_that_cannot_be_saved_is_still_printed_and_judged(run, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, out, err = run("fit", "data.csv", FORMULA, "--seed", 1, "-o", "out")
    assert status == 2 and "coef[x]" in out
    assert "not saved. out: No space" in err and "Verdict: ok" in err


def test_errors_point_into_the_file(run):
    with open("gaps.csv", "w") as file:
        file.write("Title\ny,x\n1,NA\n\n2,1\n-3,2\n")
    words = "fit", "gaps.csv", "y ~ x", "--family", "poisson"
    assert re.search("x is missing in line 3.*--missing drop", run(*words)[2])
    assert "line 6 of gaps.csv is -3" in run(*words, "--missing", "drop")[2]
    assert run("summary", "gaps.csv")[0] == run("summary", "absent")[0] == 2


def predicted(run, text, *flags):
    with open("new.csv", "w") as file:
        file.write(text)
    status, out, err = run("predict", "fit", "new.csv", "--format", "json", *flags)
    return [row["mean"] for row in json.loads(out)["predictions"]] if status == 0 else err


def test_predict_reads_codes_as_the_fit_did(run):
    fit = saved("y ~ (1|clinic) + (1|ward)")
    expected = fit.predict({"clinic": ["022", "004"], "ward": [7, 12]}).mean(axis=(0, 1))
    assert_allclose(predicted(run, "clinic;ward\n022;7,0\n004;12\n"), expected)
    assert_allclose(predicted(run, "ward,clinic\n7.0,022\n12.0,004\n"), expected)
    assert re.search("'22' would be a new group.*'022'", predicted(run, "clinic,ward\n22,7\n"))
    assert_allclose(predicted(run, "z\n1\n", "--effects", "none"), fit.draws["coef"].mean())


def test_predict_in_blocks_with_offsets_and_factors(run):
    fit = saved("visits ~ x + I(arm == 'drug') + C(ward) + offset(log(hours))", family="poisson")
    new = pd.concat([clinics()] * 5)
    assert_allclose(predicted(run, new.to_csv()), fit.predict(new).mean(axis=(0, 1)))
    new.iloc[-1, new.columns.get_loc("ward")] = 99
    assert "'99' in line 601 of new.csv" in predicted(run, new.to_csv())


def test_predict_counts_unseen_groups_once(run):
    saved("y ~ (x||clinic)")
    pd.concat([clinics()] * 5).replace({"004": "new"}).to_csv("new.csv")
    err = run("predict", "fit", "new.csv")[2]
    assert err.count("unseen") == 1 and "75 of 600 rows fell in 1 unseen group of clinic" in err


def test_labels_stay_text(run):
    label = '=1+1"><script>\x1b[2J'
    saved("y ~ arm + (1|clinic)", clinics().replace({"drug": label, "diet": label, "004": label}))
    assert run("report", "fit", "--out", "page.html", "--prob", "0.8")[0] == 0
    with open("page.html", encoding="utf-8") as file:
        page = file.read()
    assert "<script" not in page and "&lt;script&gt;" in page and "Verdict: ok" in page
    assert page.count('src="data:image/png') == page.count("src=") > 8 and "Not shown" not in page
    words = re.sub(r"<img[^>]*>|<style>.*</style>", "", page, flags=re.DOTALL)
    assert set(re.findall(r"(\d+)% (?:predictive )?interval", words)) == {"80"}
    assert words.index("Verdict") < words.index(">Effects</h2>") < words.index("the data?</h2>")
    gain = psomh.load("fit").contrast("arm", average="population", quantiles=[0.1, 0.9]).iloc[0]
    ends = re.search(r"80% interval (\S+) to (\S+)\)", html.unescape(words).replace("−", "-"))
    assert_allclose(np.float64(ends.groups()), [gain["q10"], gain["q90"]], atol=0.13 * gain["sd"])
    assert "\x1b" not in run("summary", "fit")[1]
    fit_of({label: np.random.default_rng(0).normal(size=(4, 500))}).save("fit")
    rows = list(csv.reader(io.StringIO(run("summary", "fit", "--format", "csv")[1])))
    assert rows[1][0] == f"'{label}"


def test_a_report_without_matplotlib_or_a_model(run, monkeypatch):
    fit_of(np.random.default_rng(0).normal(size=(4, 500))).save("fit")
    assert "in Python" in run("predict", "fit", "data.csv")[2]
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, out, err = run("report", "fit")
    assert status == 0 and "<table>" in out and "psomh[plot]" in err


def test_the_demo_recovers_the_truth(run):
    status, out, _ = run("demo", "--format", "json")
    table = pd.DataFrame(json.loads(out)["parameters"])
    assert status == 0 and (abs(table["mean"] - table["true"]) < 4 * table["sd"]).all()


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX pipes and signals")
class TestInAProcess:
    def test_a_broken_pipe_is_quiet_and_the_fit_is_saved(self, run):
        reader, writer = os.pipe()
        os.close(reader)
        words = [*PSOMH, "fit", "-", "y ~ x", "--out", "out"]
        with open("data.csv") as data:
            done = subprocess.run(words, stdin=data, stdout=writer, stderr=subprocess.PIPE)
        os.close(writer)
        assert done.returncode == 141 and b"Error" not in done.stderr
        assert psomh.load("out").labels["coef"] == ["Intercept", "x"]

    def test_ctrl_c_saves_what_was_drawn(self, run, tmp_path):
        flags = "--method nuts --draws 500000 --chains 1 --checkpoint state --out out"
        process = subprocess.Popen(
            [*PSOMH, "fit", "data.csv", FORMULA, *flags.split()],
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        state = tmp_path / "state"
        while process.poll() is None and not (state.exists() and state.stat().st_size > 200_000):
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert 0 < psomh.load("out").draws["coef"].shape[1] < 500_000
