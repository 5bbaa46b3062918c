import os
import subprocess

import arviz as az
import numpy as np
import pytest
from support.fits import fit_of
from support.models import BareModel
from support.regression import Regression

import psomh
from psomh.models.definition import definition_of
from psomh.posterior import Variable

READER = """
import sys, arviz as az
assert int(az.__version__.split(".")[0]) >= 1
data = az.from_netcdf(sys.argv[1])
assert list(az.summary(data).index) == ["coef[x0]", "coef[x1]", "coef[x2]"]
assert data.sample_stats["diverging"].dtype == bool
print(float(data.posterior["coef"].sel(term="x1").mean()), float(az.loo(data).elpd))
"""


@pytest.fixture(scope="module")
def fit():
    return Regression.simulated().fit(250, sample_stats={"diverging": np.zeros((4, 250), bool)})


@pytest.fixture(scope="module")
def path(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "fit.nc"
    fit.to_netcdf(path, log_likelihood=True, predictive=True, seed=1)
    return path


def test_tree(fit):
    tree = fit.to_arviz()
    assert set(tree.children) == {"posterior", "sample_stats", "observed_data"}
    assert tree.posterior["coef"].dims == ("chain", "draw", "term")
    ours, theirs = fit.summary(), az.summary(tree.posterior.to_dataset(), round_to="none")
    np.testing.assert_allclose(ours["ess_bulk"], theirs.loc[ours.index, "ess_bulk"])


def test_arviz_0_opens_the_file(fit, path):
    data = az.from_netcdf(path)
    assert np.array_equal(data.posterior["coef"].sel(term="x1"), fit.draws["coef"][..., 1])
    assert data.posterior_predictive["y"].shape == (4, 250, 60)
    assert az.loo(data).elpd_loo == pytest.approx(fit.criterion("loo").elpd)


def test_arviz_1_opens_the_file(fit, path):
    python = os.environ.get("PSOMH_ARVIZ1_PYTHON")
    if not python:
        pytest.skip("$PSOMH_ARVIZ1_PYTHON names no interpreter with ArviZ 1 and h5netcdf")
    mean, elpd = map(float, subprocess.check_output([python, "-c", READER, path]).split())
    assert mean == pytest.approx(fit.draws["coef"][..., 1].mean())
    assert elpd == pytest.approx(fit.criterion("loo").elpd, abs=0.02)  # its tails differ a little


@pytest.mark.parametrize(
    ("family", "kind"), [("binomial", "i"), ("poisson", "i"), ("gaussian", "f")]
)
def test_counts_are_integers(family, kind):
    model = psomh.GLMM([2, 3, 4], np.ones(3), family=family, trials=9 if "bi" in family else None)
    variables = definition_of(model).variables.items()
    fit = fit_of({name: np.ones((2, 50, *each.shape)) for name, each in variables}, model)
    tree = fit.to_arviz(predictive=True)
    arrays = tree.posterior_predictive["y"], tree.observed_data["y"]
    assert {y.dtype.kind for y in (*arrays, fit.to_arviz().observed_data["y"])} == {kind}


def test_a_failed_export_keeps_the_earlier_file(fit, path, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr("h5netcdf.Group.create_variable", None)  # fails once the file is open
    with pytest.raises(TypeError):
        fit.to_netcdf(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_names_that_clash(tmp_path):
    model = BareModel()
    model.variables = {
        "a/b": Variable({"level": ["é", "<b>"]}),
        "level": Variable({"chain": ["x", "y"]}),
        "draw": Variable({"level": ["p", "q"]}),
    }
    x = np.random.default_rng(1).normal(size=(2, 50, 2))
    fit_of(dict.fromkeys(definition_of(model).variables, x), model).to_netcdf(tmp_path / "odd.nc")
    posterior = az.from_netcdf(tmp_path / "odd.nc").posterior
    assert set(posterior.data_vars) == {"a_b", "level", "draw_"}
    assert list(posterior["a_b"][posterior["a_b"].dims[2]]) == ["é", "<b>"]
