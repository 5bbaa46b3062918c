"""Criteria and checks count a row of weight w as w observations."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from support.fits import fit_of
from support.montecarlo import LIMIT

import psomh

TABLE = pd.DataFrame(
    {
        "x": [0, 0, 0, 0, 1, 1, 1, 1],
        "y": [0, 1, 2, 6, 1, 3, 9, 40],
        "n": [30, 25, 9, 1, 12, 20, 3, 0],
    }
)
ROWS = TABLE.loc[TABLE.index.repeat(TABLE["n"])]


def model_of(data, **options):
    return psomh.GLMM.from_formula("y ~ x", data, family="poisson", **options)


@pytest.fixture(scope="module")
def fits():
    """The same draws, with the table of counts and with a row for each observation."""
    draws = psomh.sample(model_of(ROWS), draws=500, seed=1).draws
    return fit_of(draws, model_of(TABLE, weights="n")), fit_of(draws, model_of(ROWS))


def by_row(values):
    return np.bincount(ROWS.index, values, len(TABLE))


@pytest.mark.filterwarnings("ignore:WAIC is unreliable")
@pytest.mark.parametrize("name", ["loo", "waic", "dic", "bpic"])
def test_criteria_are_those_of_the_repeated_rows(fits, name):
    short, long = (fit.criterion(name) for fit in fits)
    assert_allclose([short.elpd, short.se, short.p], [long.elpd, long.se, long.p])
    assert_allclose(short.pointwise, by_row(long.pointwise))


def test_a_difference_has_the_error_of_the_repeated_rows(fits):
    shifted = [fit_of({"coef": fit.draws["coef"] + 0.1}, fit.model) for fit in fits]
    short, long = (psomh.compare(list(pair))["se_diff"] for pair in zip(fits, shifted, strict=True))
    assert_allclose(short, long)
    with pytest.raises(ValueError, match="the weights of"):
        psomh.compare([fits[0], fit_of(fits[0].draws, model_of(TABLE))])


def test_loo_leaves_out_one_observation_or_a_row_that_is_less():
    """A Poisson rate with a flat prior on its log has a gamma posterior."""
    y, weights = np.array([0, 2, 7, 4]), np.array([0.25, 20.5, 0.5, 6])
    rates = stats.gamma.rvs(weights @ y, scale=1 / weights.sum(), size=(1, 4000, 1), random_state=1)
    model = psomh.GLMM(y, np.ones(4), family="poisson", weights=weights)
    out = np.minimum(weights, 1)
    shape, rate = weights @ y - out * y, weights.sum() - out
    exact = stats.nbinom.logpmf(y, shape, rate / (rate + 1))
    found = fit_of({"coef": np.log(rates)}, model).criterion("loo").pointwise / weights
    errors = stats.sem(stats.poisson.logpmf(y, rates[0]))
    assert (np.abs(found - exact) < LIMIT * errors).all()


def test_a_check_counts_every_observation(fits):
    functions = {"mean": np.mean, "largest": np.max}
    short, long = (fit.check(discrepancies=functions, seed=1) for fit in fits)
    pd.testing.assert_frame_equal(short.discrepancies, long.discrepancies)
    assert short.concordance == pytest.approx(long.concordance)
    # A variance of counts with a mean near 1 has a relative error of about sqrt(3 / draws).
    error = LIMIT * np.sqrt(3 / 2000)
    assert short.chi_square == pytest.approx(long.chi_square, rel=error)
    assert short.l_criterion == pytest.approx(long.l_criterion, rel=error / 2)
    assert "100 observations" in repr(short)
    assert_allclose(*(fit.importance(draws=50, seed=1)["deviance"] for fit in fits))
    drawn = [check.plot(ax=Figure().subplots()).patches for check in (short, long)]
    assert_allclose(*([bar.get_height() for bar in patches] for patches in drawn))


def test_held_out_rows_count_by_their_weights(fits):
    short, long = fits[0].check(TABLE, seed=1), fits[1].check(ROWS, seed=1)
    assert_allclose(short.table["log_density"], by_row(long.table["log_density"]))
    with pytest.raises(ValueError, match="all zero"):
        fits[0].check(TABLE.assign(n=0))


def test_what_cannot_use_the_weights_says_so(fits):
    with pytest.warns(psomh.PsomhWarning, match="not whole numbers"):
        fits[0].check(TABLE.assign(n=0.5), discrepancies={"mean": np.mean}, draws=10)
    with pytest.warns(psomh.PsomhWarning, match="ArviZ's loo"):
        fits[0].to_arviz(log_likelihood=True)


def test_a_discrepancy_that_knows_the_rows_gets_each_once(fits):
    functions = {"mean": lambda y: np.average(y, weights=TABLE["n"])}
    with pytest.warns(psomh.PsomhWarning, match="'mean' needs one value for each row"):
        found = fits[0].check(discrepancies=functions, draws=10, seed=1).discrepancies
    assert found["observed"].item() == pytest.approx(ROWS["y"].mean())
