import pickle

import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from support.fits import autoregression, fit_of, with_rejections
from support.models import BareModel

from psomh._core.diagnostics.effective_size import normal_quantile
from psomh.posterior import Variable
from psomh.results.fit import record_of

az.Numba.disable_numba()  # its compiled MCSE of the sd fails with recent NumPy

KINDS = {
    "independent": lambda rng, shape: rng.normal(size=shape),
    "slow": lambda rng, shape: autoregression(rng, shape, 0.002),
    "antithetic": lambda rng, shape: autoregression(rng, shape, 5),
    "ties": lambda rng, shape: with_rejections(rng, rng.normal(size=shape), 0.4),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "counts": lambda rng, shape: rng.poisson(3, shape),
    "apart": lambda rng, shape: rng.normal(size=shape) + np.arange(shape[0])[:, None],
    "narrow": lambda rng, shape: 1e4 + 1e-4 * rng.normal(size=shape),
}


def assert_matches_arviz(x):
    row = fit_of(x).summary().loc["x"]
    x = x.astype(float)
    expected = {
        "mean": x.mean(),
        "sd": x.std(ddof=1),
        "q5": np.quantile(x, 0.05),
        "mcse_mean": az.mcse(x, method="mean"),
        "mcse_sd": az.mcse(x, method="sd"),
        "ess_bulk": az.ess(x, method="bulk"),
        # ArviZ's interpolation can land a rounding error below a tied draw, so cut exactly.
        "ess_tail": min(
            az.ess(1.0 * (x <= np.quantile(x, p, method="lower")), method="mean")
            for p in (0.05, 0.95)
        ),
    }
    if len(x) > 1:
        expected["r_hat"] = az.rhat(x)
    for name, value in expected.items():
        assert row[name] == pytest.approx(np.asarray(value).item(), rel=1e-6), name


@pytest.mark.parametrize("shape", [(4, 1000), (1, 501)])
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_arviz(kind, shape):
    assert_matches_arviz(KINDS[kind](np.random.default_rng(1), shape))


@given(st.integers(1, 5), st.integers(4, 60), st.floats(0.05, 3), st.integers(0, 99))
def test_agrees_with_arviz_on_short_chains(chains, draws, efficiency, seed):
    assert_matches_arviz(autoregression(np.random.default_rng(seed), (chains, draws), efficiency))


def test_tail_ess_is_arvizs():
    x = autoregression(np.random.default_rng(2), (4, 500), 0.3)
    assert fit_of(x).summary()["ess_tail"].item() == pytest.approx(az.ess(x, method="tail"))


@given(st.floats(1e-15, 1 - 1e-9))
def test_normal_quantile(p):
    assert normal_quantile(p) == pytest.approx(ndtri(p), abs=1e-10)


@pytest.fixture
def labelled():
    rng, model, pair = np.random.default_rng(3), BareModel(), ["a", "b"]
    model.variables = {
        "coef": Variable({"term": ["Intercept", "x"]}),
        "sd": Variable({}),
        "cor": Variable({"row": pair, "column": pair}, symmetric=True),
        "dropped": Variable({}),
    }
    cor = np.ones((2, 500, 2, 2))
    cor[..., 0, 1] = cor[..., 1, 0] = rng.uniform(-1, 1, (2, 500))
    draws = {"coef": rng.normal([0, 5], size=(2, 500, 2)), "sd": rng.random((2, 500)), "cor": cor}
    return fit_of(draws, model)


def test_names_and_labels(labelled):
    table = labelled.summary()
    assert list(table.index) == [
        "coef[Intercept]", "coef[x]", "sd", "cor[a, a]", "cor[b, a]", "cor[b, b]",
    ]  # fmt: skip
    assert labelled.labels == {"coef": ["Intercept", "x"], "cor": (["a", "b"], ["a", "b"])}
    assert list(table.loc["cor[a, a]", ["mean", "sd", "mcse_mean", "mcse_sd"]]) == [1, 0, 0, 0]
    assert labelled.ok
    assert record_of(labelled).least_ess() == table["ess_bulk"].min()
    assert pickle.loads(pickle.dumps(labelled)).summary().equals(table)


def test_selection(labelled):
    table = labelled.summary(["sd", "coef[x]"], quantiles=[0.025])
    assert list(table.index) == ["sd", "coef[x]"]
    assert table.loc["coef[x]", "q2.5"] == np.quantile(labelled.draws["coef"][..., 1], 0.025)
    with pytest.raises(ValueError, match="Did you mean 'coef'"):
        labelled.summary("coeff")
    with pytest.raises(ValueError, match="quantiles"):
        labelled.summary(quantiles=[5])


@pytest.mark.parametrize("draws", [1, 2, 3])
def test_too_few_draws_for_diagnostics(draws):
    row = fit_of(np.arange(draws, dtype=float)[None]).summary().loc["x"]
    assert row["mean"] == (draws - 1) / 2
    assert np.isnan(row["ess_bulk"])


def test_particles_take_their_error_from_the_runs():
    rng = np.random.default_rng(4)
    x = np.sort(np.repeat(rng.normal(size=(40, 100)), 5, axis=1), axis=1)
    row = fit_of(x, markov=False).summary().loc["x"]
    assert row["mcse_mean"] == pytest.approx(x.mean(axis=1).std(ddof=1) / np.sqrt(40), rel=1e-3)
    assert fit_of(x[:1], markov=False, stats={"ess": 90}).summary()["ess_bulk"].item() == 90


def test_variables_with_no_elements():
    empty = np.empty((2, 50, 0))
    assert list(fit_of({"coef": empty, "sd": np.ones((2, 50))}).summary().index) == ["sd"]
    with pytest.raises(ValueError, match="coef has no elements"):
        fit_of({"coef": empty})
