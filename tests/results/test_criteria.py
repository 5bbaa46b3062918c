import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.fits import altered, fit_of, with_rejections
from support.regression import Regression

import psomh
from psomh.models.definition import definition_of
from psomh.posterior import Variable
from psomh.results import draw_matrix
from psomh.results.fit import record_of


@pytest.fixture(scope="module")
def model():
    return Regression.simulated()


@pytest.fixture(scope="module")
def fit(model):
    coef = with_rejections(np.random.default_rng(1), model.fit().draws["coef"], 0.6)
    return fit_of({"coef": coef}, model)


def inference_data(fit):
    return az.InferenceData.from_datatree(fit.to_arviz(log_likelihood=True))


@pytest.mark.filterwarnings("ignore:WAIC is unreliable", "ignore:For one or more samples")
@pytest.mark.parametrize("name", ["loo", "waic"])
def test_agrees_with_arviz(fit, name):
    ours, theirs = fit.criterion(name), getattr(az, name)(inference_data(fit), pointwise=True)
    assert_allclose(ours.pointwise, theirs[f"{name}_i"], rtol=1e-6)
    assert_allclose([ours.se, ours.p], [theirs["se"], theirs[f"p_{name}"]], rtol=1e-5)
    if name == "loo":
        assert_allclose(ours.pareto_k, theirs["pareto_k"], atol=1e-6)


def test_loo_matches_refitting(model):
    loo = model.fit().criterion("loo")
    for row in range(5):
        rest = Regression(np.delete(model.y, row), np.delete(model.X, row, axis=0))
        exact = rest.predictive(model.X[[row]]).logpdf(model.y[row]).item()
        # The log likelihood's sd is under 0.6, and there are 4000 independent draws.
        assert loo.pointwise[row] == pytest.approx(exact, abs=4.5 * 0.6 / np.sqrt(4000))


def test_dic_and_bpic(model, fit):
    deviance = -2 * definition_of(model).log_likelihood(
        record_of(fit).pooled_draws(), slice(None)
    ).sum(axis=1)
    p = deviance.var(ddof=1) / 2
    assert fit.criterion("dic").p == pytest.approx(p)
    assert fit.criterion("dic").deviance == pytest.approx(deviance.mean() + p)
    assert fit.criterion("bpic").deviance == pytest.approx(deviance.mean() + 2 * p)


@pytest.mark.parametrize("name", ["loo", "dic"])
def test_blocks_and_threads_change_nothing(monkeypatch, name):
    fit = Regression.simulated().fit(200)
    whole = fit.criterion(name)
    monkeypatch.setattr(draw_matrix, "BLOCK_NUMBERS", 6000)
    fit.model.largest_block, fit = 0, altered(fit, threads=2)
    assert_allclose(fit.criterion(name).pointwise, whole.pointwise)
    assert fit.model.largest_block <= 6000


def test_a_row_that_sways_the_fit_is_named(model):
    X = model.X.copy()
    X[17, 2] = 100
    fit = Regression(model.y, X).fit()
    with pytest.warns(psomh.PsomhWarning, match=r"Pareto k exceeds 0.70 in 1 of 60 rows \(17\)"):
        assert "unreliable" in repr(fit.criterion("loo"))
    with pytest.warns(psomh.PsomhWarning, match="WAIC is unreliable.*17"):
        fit.criterion("waic")


def test_compare_agrees_with_arviz(model, fit):
    fits = {"small": Regression(model.y, model.X[:, :1]).fit(), "full": fit}
    with pytest.warns(psomh.PsomhWarning, match="WAIC is unreliable"):
        assert not psomh.compare(fits, by="waic").loc["small", "reliable"]
    ours = psomh.compare(fits)
    theirs = az.compare({name: inference_data(each) for name, each in fits.items()})
    assert list(ours.index) == list(theirs.index) == ["full", "small"]
    assert_allclose(ours["elpd_diff"], -theirs["elpd_diff"].astype(float), rtol=1e-6)
    assert_allclose(ours["se_diff"], theirs["dse"].astype(float), rtol=1e-6)
    assert list(psomh.compare(*fits.values(), by="dic").index) == [1, 0]


def test_compare_by_evidence(model):
    fits = [model.fit(log_evidence=v, log_evidence_se=e) for v, e in [(-901, 0.3), (-900, 0.4)]]
    table = psomh.compare(fits, by="evidence")
    assert_allclose(table["bayes_factor"], [1, 1 / np.e])
    assert_allclose(table["probability"], [np.e / (1 + np.e), 1 / (1 + np.e)])
    assert_allclose(table["se_diff"], [0, 0.5])


def test_compare_refuses(model, fit):
    with pytest.raises(ValueError, match="0 has 60 rows and 1 has 59"):
        psomh.compare(fit, Regression(model.y[1:], model.X[1:]).fit())
    with pytest.raises(ValueError, match="same data.*row 3"):
        psomh.compare(fit, Regression(model.y + (np.arange(60) == 3), model.X).fit(), by="evidence")
    with pytest.raises(ValueError, match="at least two"):
        psomh.compare(fit)
    with pytest.raises(TypeError, match="psomh.Fit"):
        psomh.compare(fit, model)
    with pytest.warns(psomh.ConvergenceWarning, match="draws that failed: 1"):
        psomh.compare(fit, model.fit(30), by="dic")


def test_a_variable_that_was_not_kept_is_named():
    model = Regression.simulated()
    definition_of(model).variables["other"] = Variable({})
    with pytest.raises(psomh.NotApplicableError, match="'coef', which were not stored"):
        fit_of({"other": np.ones((1, 9))}, model).criterion("loo")
