"""A loaded fit does all that the saved one did."""

import json
import pickle
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from support.fits import fit_of
from support.mixed import KINDS, one_way
from support.tables import clinics

import psomh
from psomh.models.definition import definition_of, wrapped
from psomh.results.fit import record_of
from psomh.results.sampler_report import Problem

pytestmark = pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
HERE = Path(__file__).parent
NEW = {"x": [0.5, -1.0], "arm": ["drug", "contrôle"], "clinic": ["004", "022"], "hours": [1, 3]}


def reloaded(fit, folder, **options):
    fit.save(folder / "fit.psomh")
    return psomh.load(folder / "fit.psomh", **options)


def assert_same(loaded, fit):
    assert_equal(loaded.draws, fit.draws)
    assert_equal(loaded.sample_stats, fit.sample_stats)
    assert_equal(loaded.stats, fit.stats)
    assert (loaded.labels, record_of(loaded).problems) == (fit.labels, record_of(fit).problems)
    assert repr(loaded.settings) == repr(fit.settings)
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(fit.model))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


def formula_model():
    priors = psomh.Priors(coef={"x": psomh.Normal(1, 2)}, variance=psomh.InverseGamma(2, 1))
    formula = "visits ~ x + poly(hours, 2) + arm + offset(log(hours)) + (1 + x|clinic)"
    return psomh.GLMM.from_formula(formula, clinics(), family="poisson", priors=priors)


def spatial_model():
    rng = np.random.default_rng(0)
    effects = {
        "walk": psomh.Grouped(np.arange(60) % 6, precision=psomh.random_walk(6)),
        "full": psomh.Basis(rng.normal(size=(60, 2)), covariance="full"),
        "iid": psomh.Basis(rng.normal(size=(60, 3))),
    }
    return psomh.GLMM(
        rng.normal(size=60), np.ones(60), effects=effects, weights=rng.integers(1, 3, 60), offset=2
    )


def updated_model():
    """Its default priors are scaled to the first rows only."""
    return wrapped(
        psomh.GLMM,
        definition_of(psomh.GLMM.from_formula("y ~ x", clinics()[:20])).with_rows(clinics()[20:]),
    )


MODELS = [formula_model, spatial_model, updated_model]
MODELS += [lambda kind=kind: one_way(*kind) for kind in KINDS]


@pytest.mark.parametrize("build", MODELS)
def test_a_mixed_model_comes_back_whole(build, tmp_path):
    fit = psomh.sample(build(), draws=50, chains=2, seed=1)
    loaded = reloaded(fit, tmp_path)
    assert_same(loaded, fit)
    assert_array_equal(
        loaded.predict(kind="response", seed=1), fit.predict(kind="response", seed=1)
    )
    assert_allclose(
        definition_of(loaded.model).log_prior(record_of(fit).pooled_draws()),
        definition_of(fit.model).log_prior(record_of(fit).pooled_draws()),
    )
    assert loaded.criterion("waic").elpd == fit.criterion("waic").elpd
    ours, theirs = definition_of(loaded.model).posterior(), definition_of(fit.model).posterior()
    if build is not updated_model:  # its coordinates are conditioned on other rows
        assert_allclose(*(p.target.log_density(p.start[None] + 0.1) for p in (ours, theirs)))


def test_a_new_process_predicts_checks_compares_and_plots(tmp_path):
    fit = psomh.sample(formula_model(), draws=200, seed=1)
    fit.save(tmp_path / "fit")
    script = f"""
import json, sys, matplotlib, psomh
matplotlib.use("agg")
fit = psomh.load(sys.argv[1])
fit.check(seed=1), fit.plot("caterpillar"), fit.advice()
print(json.dumps([fit.predict({NEW!a}).mean(), psomh.compare(fit, fit).elpd[0], fit.log_evidence]))
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    expected = [fit.predict(NEW).mean(), fit.criterion("loo").elpd, fit.log_evidence]
    assert_allclose(json.loads(done.stdout), expected)


def test_the_first_format_still_opens():
    """Never write this file again: it stands for those that users have kept."""
    fit = psomh.load(HERE / "format-1.psomh")
    expected = json.loads((HERE / "format-1.json").read_text())
    assert fit.labels["coef"] == expected["coefficients"]
    assert_allclose(fit.summary("coef")["mean"], expected["means"])
    assert_allclose(fit.predict(NEW).mean(axis=(0, 1)), expected["predictions"])
    assert_allclose(fit.criterion("waic").elpd, expected["waic"])
    assert_allclose(
        definition_of(fit.model).log_prior(record_of(fit).pooled_draws()).mean(),
        expected["log_prior"],
    )
    assert [problem.kind for problem in record_of(fit).problems] == expected["problems"]


def own_model(y):
    return psomh.Model(
        log_likelihood=lambda mu, y: -0.5 * (y - mu) ** 2,
        parameters={"mu": psomh.Real()},
        prior=lambda mu: -0.5 * mu**2,
        data={"y": y},
    )


def test_a_users_model_is_asked_for_and_can_be_given_back(tmp_path):
    y = np.linspace(-1, 2, 12)
    fit = psomh.sample(own_model(y), method="nuts", draws=100, chains=2, seed=1)
    loaded = reloaded(fit, tmp_path)
    assert_same(loaded, fit)
    assert_same(reloaded(loaded, tmp_path), fit)
    for use in (loaded.predict, loaded.criterion, loaded.check, lambda: psomh.sample(loaded.model)):
        with pytest.raises(psomh.NotApplicableError, match=r"load\(path, model="):
            use()
    assert reloaded(fit, tmp_path, model=own_model(y)).criterion().elpd == fit.criterion().elpd
    with pytest.raises(ValueError, match="other data"):
        reloaded(fit, tmp_path, model=own_model(y + 1))
    with pytest.raises(ValueError, match="no variable 'mu'"):
        reloaded(fit, tmp_path, model=one_way("poisson"))


def test_a_mixture_comes_back_whole(tmp_path):
    y = np.random.default_rng(0).normal(np.arange(40) % 2 * 5)
    fit = psomh.sample(psomh.NormalMixture(y, order="variance"), method="asmc", draws=200, seed=1)
    loaded = reloaded(fit, tmp_path)
    assert_same(loaded, fit)
    assert (loaded.log_evidence, definition_of(loaded.model).saved()["order"]) == (
        fit.log_evidence,
        "variance",
    )
    assert_array_equal(*(f.model.predictive_density(f, [0, 5]) for f in (loaded, fit)))


def test_kept_variables_and_late_problems_survive(tmp_path):
    fit = psomh.sample(one_way("poisson"), keep=["coef"], seed=1).thin(2)
    record_of(fit).problems.append(Problem("stuck", "Found before thinning.", ("coef[x]",)))
    assert_same(reloaded(fit, tmp_path), fit)


def test_values_that_json_lacks(tmp_path):
    estimate = namedtuple("Estimate", "value se")(1.5, np.inf)
    stats = {"e": estimate, "$key": {1: (2, None)}, "n": np.int64(3), "big": 2**100, "x": np.nan}
    fit = fit_of(np.arange(60).reshape(2, 30), stats=stats)
    fit.settings["method"] = psomh.Method("rwm", scale=np.ones(2), move=len)
    loaded = pickle.loads(pickle.dumps(reloaded(reloaded(fit, tmp_path), tmp_path)))
    assert_equal(loaded.stats, stats)
    assert loaded.stats["e"].value == 1.5
    assert loaded.draws["x"].dtype == fit.draws["x"].dtype
    assert_equal(loaded.settings["method"].settings, {"scale": np.ones(2), "move": repr(len)})


def test_numpy_alone_reads_the_draws(tmp_path):
    fit = fit_of(np.linspace(0, 1, 60).reshape(2, 30))
    fit.save(tmp_path / "fit")
    with np.load(tmp_path / "fit") as file:
        assert_array_equal(
            file[json.loads(file["fit.json"])["draws"]["x"]["$array"]], fit.draws["x"]
        )


def test_a_model_over_partitions_predicts_without_them(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    for k in range(2):
        clinics()[k::2].to_parquet(folder / f"{k}.parquet")
    model = psomh.GLMM.from_formula("cured ~ x + arm + (1|clinic)", folder, family="bernoulli")
    fit = psomh.sample(model, draws=50, chains=2, seed=1)
    assert reloaded(fit, tmp_path, model=model).model is model
    shutil.rmtree(folder)
    loaded = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert_same(loaded, fit)
    assert_array_equal(loaded.predict(NEW), fit.predict(NEW))
    for use in (loaded.predict, loaded.criterion, loaded.check, lambda: psomh.sample(loaded.model)):
        with pytest.raises(psomh.NotApplicableError, match="model's rows"):
            use()
