"""The checks on a fit that a real sampler made of a real model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support.montecarlo import LIMIT

import psomh
from psomh.sampling.live_chains import estimate_memory


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.integers(2, size=600), "g": rng.integers(6, size=600)})
    return table.assign(y=rng.binomial(1, special.expit(table["x"] + table["g"] / 3 - 1)))


def model_of(data, sd=1):
    priors = psomh.Priors(coef=psomh.Normal(0, 3), sd=psomh.HalfNormal(sd))
    return psomh.GLMM.from_formula("y ~ x + (1|g)", data, family="bernoulli", priors=priors)


def sampled(model, seed=1):
    return psomh.sample(model, method="nested", seed=seed, threads=1)


@pytest.fixture(scope="module")
def fit(data):
    return sampled(model_of(data))


def test_print_gives_the_formula_and_folds_the_effects(fit):
    assert "y ~ x + (1" in str(fit)
    assert "effect_g (6)" in str(fit)


def test_pooled_rows_are_scored_one_by_one(data, fit):
    logs = stats.bernoulli.logpmf(data["y"].to_numpy(), fit.predict()).reshape(4000, 600)
    expected = np.log(np.exp(logs).mean(axis=0)) - logs.var(axis=0)
    assert_allclose(fit.criterion("waic").pointwise, expected)


def test_hold_out_rows_are_scored_by_their_predictions(data, fit):
    new = data[:20].assign(y=1)
    expected = np.log(fit.predict(new).mean(axis=(0, 1)))
    assert_allclose(fit.check(new, seed=1).table["log_density"], expected)


def test_binary_data_get_a_calibration_plot(fit):
    from matplotlib.figure import Figure

    check = fit.check(draws=500, seed=1)
    assert "binary" in repr(check)
    chance, share = check.plot("fitted", ax=Figure().subplots()).lines[0].get_data()
    assert_allclose(chance, share, atol=LIMIT * 0.5 / np.sqrt(600 / len(chance)))


def test_reweighting_matches_a_run_with_the_other_prior(data, fit):
    other = model_of(data, sd=0.5)
    row = fit.sensitivity(psomh.Priors(coef=psomh.Normal(0, 3), sd=psomh.HalfNormal(0.5))).loc[
        "sd_g"
    ]
    exact = sampled(other).summary().loc["sd_g"]
    error = np.sqrt(2.5) * exact["mcse_mean"]  # two runs, one of them with uneven weights
    assert abs(row["new_mean"] - exact["mean"]) < LIMIT * error < abs(row["mean"] - exact["mean"])


def test_runs_combine_if_their_models_are_equal(data, fit):
    assert fit.combine(sampled(model_of(data), 2)).draws["coef"].shape == (8, 1000, 2)
    with pytest.raises(ValueError, match="same data and priors"):
        fit.combine(sampled(model_of(data, sd=2), 2))


def test_blocks_join_the_intercept_to_the_effects(fit):
    assert fit.suggest_blocks() == [("coef", "effect_g"), ("sd_g",)]
    assert len(fit.suggest_blocks(threshold=0.999)) == 3


def test_memory_estimate_is_a_close_upper_bound(fit):
    stored = sum(array.nbytes for array in fit.draws.values())
    held = stored + sum(array.nbytes for array in fit.sample_stats.values())
    assert held <= estimate_memory(fit.model) <= stored + 4000 * 64
    saved = estimate_memory(fit.model) - estimate_memory(fit.model, keep=["coef", "sd_g"])
    assert saved == fit.draws["effect_g"].nbytes
