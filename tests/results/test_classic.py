import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import coda
from support.fits import autoregression, fit_of

import psomh
from psomh.results.diagnostics.classic import TESTS
from psomh.results.kernel_density import hellinger

CODA = {k: np.array(v, dtype=float) for k, v in json.loads(coda.ANSWERS.read_text()).items()}


@pytest.fixture(scope="module")
def fit():
    return fit_of(coda.chains())


def test_geweke(fit):
    table = fit.diagnose("geweke")
    assert_allclose(table["z"], CODA["geweke_z"], rtol=1e-8)
    assert table.index[4] == ("x[1]", 1)


def test_heidelberger(fit):
    table = fit.diagnose("heidelberger")
    assert list(table["stationary"]) == list(CODA["heidel_stest"] == 1)
    assert list(table["precise"]) == list(CODA["heidel_htest"] == 1)
    assert_allclose(table["burn_in"] + 1, CODA["heidel_start"])
    assert_allclose(table["p_value"], CODA["heidel_pvalue"], atol=1e-4)  # coda sums four terms
    assert_allclose(table["mean"], CODA["heidel_mean"], rtol=1e-8)
    assert_allclose(table["halfwidth"], CODA["heidel_halfwidth"], rtol=1e-8)


def test_heidelberger_fails_a_huge_transient():
    x = np.random.default_rng(1).normal(size=(1, 1000))
    x[:, :450] += 100
    assert not fit_of(x).diagnose("heidelberger")["stationary"].item()


def test_raftery(fit):
    table = fit.diagnose("raftery")
    for ours, theirs in {"burn_in": "M", "total": "N", "minimum": "Nmin"}.items():
        assert list(table[ours]) == list(CODA[f"raftery_{theirs}"])
    with pytest.raises(ValueError, match="needs at least 93636 draws"):
        fit.diagnose("raftery", accuracy=0.001)


def test_times_errors_and_multivariate_r_hat(fit):
    times = fit.diagnose("autocorrelation")
    assert_allclose(12000 / times["spectral_time"], CODA["effective_size"], rtol=1e-8)
    assert times.loc["x[1]", "time"] == pytest.approx(19, rel=0.3)
    assert_allclose(fit.diagnose("batch-means", size=70)["mcse"], CODA["batch_se"], rtol=1e-8)
    # coda counts variables where Brooks and Gelman count chains, so take three of each.
    table = fit.diagnose("multivariate-rhat", ["x[0]", "x[2]", "x[4]"])
    assert table["r_hat"].item() == pytest.approx(CODA["mpsrf"].item(), rel=1e-9)


def test_multivariate_r_hat_sees_what_the_margins_hide():
    a, b = np.random.default_rng(2).normal(size=(2, 4, 500))
    gap = 0.01 * (b + np.arange(4)[:, None])
    fit = fit_of(np.stack([a + gap, a - gap, -2 * a, np.ones_like(a)], axis=-1))
    assert fit.ok
    assert fit.diagnose("multivariate-rhat")["r_hat"].item() > 1.5


def test_hellinger_distance_of_normals():
    a, b = np.random.default_rng(3).normal(size=(2, 50_000))
    assert hellinger(a, b + 2) == pytest.approx(np.sqrt(1 - np.exp(-0.5)), abs=0.01)
    assert hellinger(a, b + 1e3) == pytest.approx(1)


def test_distances_find_a_transient():
    x = np.random.default_rng(4).normal(size=(2, 1000))
    x[1, :200] += 6
    fit = fit_of(x)
    table = fit.diagnose("hellinger")
    assert list(table["burn_in"]) == [0, 200]
    assert table.loc[("x", 1), "2-3"] > 0.9
    early = fit.diagnose("gelfand")["first_200"]
    assert early["x", 0] < 0.15 < 0.6 < early["x", 1]
    running = fit.diagnose("cumulative", batches=4)
    assert running.loc[("x", 1, 500), "q50"] == np.median(x[1, :500])
    distance, p_value = fit.diagnose("ks").loc[("x", 1)]
    assert distance == pytest.approx(stats.ks_2samp(x[1, :500], x[1, 500:]).statistic)


def test_ks_p_values_allow_for_autocorrelation():
    x = autoregression(np.random.default_rng(5), (1, 2000, 200), 0.1)
    assert (fit_of(x).diagnose("ks")["p_value"] < 0.05).mean() < 0.05 + 3 * 0.0154
    drifting = fit_of(x + np.linspace(0, 3, 2000)[:, None])
    assert (drifting.diagnose("ks")["p_value"] < 0.05).mean() > 0.9


@pytest.mark.parametrize("test", TESTS)
def test_awkward_columns_give_a_table(test):
    x = np.random.default_rng(6).poisson(1.0, (2, 200, 3)).astype(float)
    x[..., 1], x[0, 5, 2] = 1, np.nan
    assert len(fit_of(x).diagnose(test, **({"accuracy": 0.05} if test == "raftery" else {})))


def test_refusals(fit):
    with pytest.raises(ValueError, match="Did you mean 'geweke'"):
        fit.diagnose("gewke")
    with pytest.raises(TypeError, match="no setting 'frist'"):
        fit.diagnose("geweke", frist=0.2)
    with pytest.raises(ValueError, match="last must be in"):
        fit.diagnose("geweke", first=0.6)
    with pytest.raises(psomh.NotApplicableError, match="particles"):
        fit_of(coda.chains(), markov=False).diagnose("geweke")


def test_highest_density_intervals(fit):
    table = fit.intervals(prob=0.9, kind="hdi")
    assert_allclose(table[["lower", "upper"]].to_numpy().ravel(), CODA["hpd"], rtol=1e-9)
