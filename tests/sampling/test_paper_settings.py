"""A prior on model size, a decreasing step, steps by parameter, and PMC from a fit."""

import numpy as np
import pytest
from scipy import stats

import psomh
from psomh import Method, Model, Real


@pytest.mark.parametrize("size_prior", [stats.poisson(1), [0, 0.5, 0.2, 0.3, 0]])
def test_without_data_the_model_size_has_its_prior(size_prior):
    model = Model(lambda b: stats.norm._logpdf(b).sum(), {"b": Real(4)})
    method = Method("rj", slab=stats.norm(), size_prior=size_prior, inclusion=[0.2, 0.5, 0.5, 0.7])
    sizes = (psomh.sample(model, method=method, draws=2000, seed=1).draws["b"] != 0).sum(axis=2)
    expected = np.array(size_prior if isinstance(size_prior, list) else size_prior.pmf(range(5)))
    shares = np.bincount(sizes.ravel(), minlength=5) / sizes.size
    np.testing.assert_allclose(shares, expected / expected.sum(), atol=4 * 0.5 / np.sqrt(4000))
    with pytest.raises(ValueError, match="no gap"):
        psomh.sample(model, method=Method("rj", slab=stats.norm(), size_prior=[1, 0, 1, 1, 1]))


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_a_decreasing_step_removes_the_bias_and_says_so():
    priors = psomh.Priors(coef=psomh.Normal(0, 1), sd={"residual": psomh.Fixed(1)})
    model = psomh.GLMM(np.linspace(-1, 1, 15), np.ones(15), priors=priors)
    found = []
    for decay in (0, 0.55):
        method = Method("sgld", step_size=1.0, steps=8, decay=decay)
        fit = psomh.sample(model, method=method, draws=4000, seed=1)
        found.append(16 * fit.draws["coef"].var() - 1)
        error = (1 + found[-1]) * np.sqrt(2 / 16000)
        assert fit.stats["variance_inflation"] == pytest.approx(found[-1], abs=4 * error)
    assert found[0] > 0.25 and found[1] < 0.08 and fit.stats["last_step_size"] < 0.05


def test_steps_by_parameter_are_in_its_own_units():
    sds = np.array([1e-3, 50])
    model = Model(
        lambda a, b: -0.5 * (a**2 + np.sum((b / sds) ** 2)), {"a": Real(), "b": Real(2)},
        gradient=lambda a, b: (-a, -b / sds**2),
    )  # fmt: skip
    method = Method("hmc", step_size={"a": 0.4, "b": 0.4 * sds}, steps=4)
    fit = psomh.sample(model, method=method, warmup=50, seed=1)
    assert fit.acceptance_rate > 0.9
    np.testing.assert_allclose(fit.draws["b"].std(axis=(0, 1)), sds, rtol=4 / np.sqrt(2 * 2000))
    for bad, cause in [({"a": 1}, "lacks b"), ({"a": 1, "c": 1}, "'c'"), ([1, 0, 1], "positive")]:
        with pytest.raises(ValueError, match=cause):
            psomh.sample(model, method=Method("hmc", step_size=bad))


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_pmc_reweighs_the_modes_that_chains_were_stuck_in():
    def density(x):
        return np.logaddexp(np.log(0.8) - x**2 / 2, np.log(0.2) - (x - 300) ** 2 / 2)

    model = Model(density, {"x": Real()}, batch=True)
    stuck = Method("slice", init=[{"x": 0}, {"x": 300}] * 2)
    fit = psomh.sample(model, method=stuck, draws=200, seed=1)
    result = psomh.approximate(model, method=Method("pmc", init=fit, rounds=3), seed=1)
    assert result.ok and result.mode is None
    assert result.mean[0] / 300 == pytest.approx(0.2, abs=4 * 0.4 / np.sqrt(result.stats["ess"]))
    assert abs(result.log_evidence - np.log(2 * np.pi) / 2) < 4 * result.log_evidence_se
