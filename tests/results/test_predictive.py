import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.fits import altered, fit_of
from support.montecarlo import LIMIT
from support.regression import Regression

import psomh
from psomh.results import draw_matrix
from psomh.results.bootstrap import bayesian_bootstrap
from psomh.results.checks.predictive import check_prior

ERROR = LIMIT / np.sqrt(4000)
"""For the mean of 4000 independent draws with unit sd."""


@pytest.fixture(scope="module")
def model():
    return Regression.simulated()


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


def assert_table(table, exact, y):
    assert_allclose((table["mean"] - exact.mean()) / exact.std(), 0, atol=ERROR)
    assert_allclose(table["sd"] / exact.std(), 1, atol=ERROR / np.sqrt(2))
    assert_allclose(table["predictive_quantile"], exact.sf(y), atol=ERROR / 2)
    assert_allclose(exact.cdf(table["upper"]), 0.975, atol=ERROR * np.sqrt(0.975 * 0.025))


def test_table_matches_the_closed_form(model, fit, monkeypatch):
    monkeypatch.setattr(draw_matrix, "BLOCK_NUMBERS", 50_000)
    check, exact = fit.check(seed=1), model.predictive(model.X)
    assert_table(check.table, exact, model.y)
    z = (model.y - exact.mean()) / exact.std()
    assert check.chi_square == pytest.approx(z @ z, rel=ERROR)
    assert check.l_criterion == pytest.approx((exact.std() * np.hypot(1, z)).sum(), rel=ERROR / 4)
    assert np.mean(abs(z) < 1.75) <= check.concordance <= np.mean(abs(z) < 2.17)
    assert "Concordance" in repr(check)
    assert altered(fit, threads=2).check(seed=1).table.equals(check.table)


def test_hold_out(model, fit):
    new = Regression.simulated(rows=15, seed=9)
    table, exact = fit.check((new.y, new.X), seed=1).table, model.predictive(new.X)
    assert_table(table, exact, new.y)
    assert_allclose(table["log_density"], exact.logpdf(new.y), atol=ERROR)


def test_prior_check(model):
    exact = stats.norm(0, np.sqrt(1 + 9 * (model.X**2).sum(axis=1)))
    assert_table(check_prior(model, draws=4000, seed=1).table, exact, model.y)


def test_discrepancies(model):
    y = model.y.copy()
    y[0] = 15

    def squares(y, draw):
        return np.square(y - model.X @ draw["coef"]).sum()

    functions = {"max": max, "mean": np.mean, "squares": squares}
    table = Regression(y, model.X).fit().check(discrepancies=functions, seed=1).discrepancies
    assert table.loc["max", "observed"] == 15
    assert table.loc["max", "p_value"] == table.loc["squares", "p_value"] == 0
    assert table.loc["squares", "replicated"] == pytest.approx(60, abs=ERROR * np.sqrt(120))
    assert table.loc["mean", "p_value"] == pytest.approx(0.5, abs=ERROR)


def test_refusals(fit):
    with pytest.raises(ValueError, match=r"discrepancies\['all'\] must return one number"):
        fit.check(discrepancies={"all": np.sort})
    with pytest.raises(TypeError, match="dict of functions"):
        fit.check(discrepancies=np.std)
    with pytest.raises(psomh.NotApplicableError, match="observed response"):
        fit_of(fit.draws).check()
    with pytest.raises(ValueError, match="kind must be one of"):
        fit.predict(kind="median")


def test_predict(model, fit):
    assert_allclose(fit.predict(), fit.draws["coef"] @ model.X.T)
    assert np.array_equal(*(fit.predict(kind="response", seed=3) for _ in range(2)))


def test_importance(model, fit):
    table = fit.importance(draws=4000, seed=1)
    assert list(table.index) == ["nothing", "coef[x0]", "coef[x1]", "coef[x2]"]
    without = stats.norm.logpdf(model.y, fit.draws["coef"] * [1, 0, 1] @ model.X.T).sum(axis=2)
    assert table.loc["coef[x1]", "deviance"] == pytest.approx(-2 * without.mean())
    assert table["l_criterion"].idxmax() == "coef[x1]"
    assert abs(table.loc["coef[x2]", "deviance_change"]) < 5


def test_sensitivity_matches_a_refit(model, fit):
    tight = Regression(model.y, model.X, prior_sd=0.7)
    table, sd = fit.sensitivity(tight), np.sqrt(np.diag(tight.covariance))
    error = LIMIT / np.sqrt(table["weight_ess"].iloc[0])
    assert abs(table.loc["coef[x1]", "shift"]) > 3 * error
    assert_allclose((table["new_mean"] - tight.mean) / sd, 0, atol=1.3 * error)
    assert_allclose(table["new_sd"] / sd, 1, atol=error)
    by_function = fit.sensitivity(lambda draw: -draw["coef"] @ draw["coef"] / (2 * 0.7**2))
    assert_allclose(by_function, table, rtol=1e-6)
    assert_allclose(fit.sensitivity(model)["shift"], 0, atol=1e-12)
    with pytest.warns(psomh.ConvergenceWarning, match="too far"):
        fit.sensitivity(Regression(model.y, model.X, prior_sd=0.1))


def test_bayesian_bootstrap():
    data = np.arange(20) < 3
    draws = bayesian_bootstrap(data, draws=4000, seed=1)
    assert stats.kstest(draws, stats.beta(3, 17).cdf).pvalue > 1e-4
    assert_allclose(bayesian_bootstrap(data, lambda x, w: w @ x, draws=4000, seed=1), draws)
    with pytest.raises(ValueError, match="row 1"):
        bayesian_bootstrap([1, np.nan])
    with pytest.raises(ValueError, match="at least one row"):
        bayesian_bootstrap([])


def test_built_in_discrepancies_are_scipys():
    model = Regression.simulated()
    own = {
        "median": np.median, "sd": np.std, "skewness": stats.skew, "kurtosis": stats.kurtosis,
        "durbin_watson": lambda y: np.sum(np.diff(y) ** 2) / np.sum((y - y.mean()) ** 2),
    }  # fmt: skip
    named, given = (model.fit().check(discrepancies=x, draws=50, seed=1) for x in ([*own], own))
    assert_allclose(named.discrepancies, given.discrepancies)
    with pytest.raises(ValueError, match="a discrepancy must be one of"):
        model.fit().check(discrepancies=["largest"])


def test_statistics_of_a_check_are_those_of_its_replicates():
    y = np.array([0, 3, 1, 9, 2, 2.0])
    fit = psomh.sample(psomh.GLMM(y, np.ones(6), family="poisson"), seed=1)
    check = fit.check(draws=30, seed=1)  # so few that all the replicates are kept
    rep = check.replicates
    errors, mean = np.mean((rep - y) ** 2, axis=0), rep.mean(axis=0)
    expected = {
        "mse": errors.mean(),
        "rmse": np.sqrt(errors).mean(),
        "mase": np.abs(y - mean).mean() / np.abs(np.diff(y)).mean(),
        "ppl": np.sum(rep.var(axis=0, ddof=1) + (y - mean) ** 2),
        "mismatch": np.mean(rep != y),
        "outlying": np.mean(np.mean(np.abs(rep - mean) >= np.abs(y - mean), axis=0) < 0.025),
        "skewness": stats.skew(rep).mean(),
        "kurtosis": stats.kurtosis(rep).mean(),
        "above_mean": np.mean(mean > y.mean()),
        "above_sd": np.mean(rep.std(axis=0, ddof=1) > y.std()),
        "above_max": np.mean(rep.max(axis=0) > y.max()),
        "below_min": np.mean(rep.min(axis=0) < y.min()),
    }
    assert check.statistics.to_dict() == pytest.approx(expected)
