"""The snack regression of the LaplacesDemon paper, against its printed results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.data import data_folder, reference
from support.montecarlo import LIMIT, assert_expectation

import psomh
from psomh.results.fit import record_of

# Mean, sd, ESS, and the 2.5%, 50% and 97.5% quantiles, from 1000 draws.
PAPER = {
    "coef[x0]": (5.04337, 0.11362, 1000, 4.833182, 5.04048, 5.27526),
    "coef[x1]": (0.57981, 0.27673, 887, 0.076972, 0.57316, 1.12600),
    "coef[x2]": (1.17592, 0.31228, 891, 0.544792, 1.18230, 1.79089),
    "coef[x3]": (0.89981, 0.33047, 852, 0.269623, 0.88176, 1.57237),
    "sd_residual": (0.71506, 0.09430, 1000, 0.566679, 0.70556, 0.92248),
}


@pytest.fixture(scope="module")
def fit():
    snacks = pd.read_csv(data_folder() / "snacks.csv")
    logs = np.log1p(snacks[["Serving.Size", "Saturated.Fat", "Protein"]])
    X = np.column_stack([np.ones(len(snacks)), (logs - logs.mean()) / (2 * logs.std())])
    priors = psomh.Priors(coef=psomh.Normal(0, np.sqrt(1000)), sd=psomh.HalfT(df=1, scale=25))
    model = psomh.GLMM(np.log(snacks["Calories"]), X, priors=priors)
    return psomh.sample(model, method="nested", draws=10_000, seed=1, threads=1)


@pytest.mark.parametrize("name", PAPER)
def test_posterior_table(fit, name):
    mean, sd, ess, *quantiles = PAPER[name]
    draws = record_of(fit).quantities.select(name).series()[0]
    assert_expectation(draws, mean, sd / np.sqrt(ess))
    squares = np.square(draws - draws.mean())
    assert_expectation(squares, sd**2, squares.std() / np.sqrt(ess))
    for level, quantile in zip((0.025, 0.5, 0.975), quantiles, strict=True):
        assert_expectation(draws <= quantile, level, np.sqrt(level * (1 - level) / ess))


def test_exact_means(fit):
    exact = reference("snacks")
    for draws, name in zip(record_of(fit).quantities.series(), exact, strict=False):
        assert_expectation(draws, exact[name]["mean"], what=name)


def test_predictive_check(fit):
    check = fit.check(draws=40_000, seed=1)
    table = check.table
    # The paper's 37 of 39 has row 6 on the very edge of its interval, at a quantile of 0.975.
    outside = set(np.flatnonzero(~table["observed"].between(table["lower"], table["upper"])) + 1)
    assert {8, 23} <= outside <= {6, 8, 23}
    assert check.concordance == 1 - len(outside) / 39
    paper = np.array([0.468, 0.975, 0.992, 0.983, 0.059])
    quantiles = table["predictive_quantile"][[0, 5, 7, 22, 38]]
    assert (abs(quantiles - paper) < LIMIT * np.sqrt(paper * (1 - paper) / 1000)).all()
    # Both sums share the error of the paper's residual sd, 0.4%, and each row adds 2% to its sd.
    assert_allclose(check.l_criterion, 37.325, rtol=LIMIT * 0.006)
    assert_allclose(check.chi_square, 29.34, rtol=LIMIT * 0.02)


def test_deviance(fit):
    dic = fit.criterion("dic")
    assert dic.deviance - dic.p == pytest.approx(82.958, abs=LIMIT * 0.115)
    # Half the variance of 1000 draws of a deviance, whose excess kurtosis is about 3.
    assert dic.p == pytest.approx(7.369, rel=LIMIT * np.sqrt(5 / 1000))
