"""The paper's workflow: the mode that a chosen swarm finds is where a sampler proposes from."""

import numpy as np
import pytest
from scipy import stats
from support.montecarlo import assert_distribution, assert_same_posterior

import psomh
from psomh import Method, Model, Real


def normal(mean=3.0):
    return Model(lambda x: -((x - mean) ** 2) / 8, {"x": Real()}, batch=True)


def twin_peaks():
    return Model(lambda x: -((np.abs(x) - 10) ** 2) / 2, {"x": Real()}, batch=True)


def unfinished(model, at):
    """The result of a swarm that had no time to leave `at`."""
    options = {"start": {"x": at}, "init": (at - 1e-9, at + 1e-9), "max_evals": 1, "seed": 1}
    with pytest.warns(psomh.ConvergenceWarning, match="still rising"):
        return psomh.find_mode(model, method="pso", **options)


@pytest.mark.parametrize("variance", [psomh.InverseGamma(3, 1), None], ids=["joint", "whitened"])
def test_a_swarm_feeds_both_samplers_of_a_mixed_model(variance):
    rng = np.random.default_rng(0)
    group = np.arange(120) % 6
    x = rng.normal(size=120)  # with no intercept, the data pin the effects down, as IMH needs
    data = {"group": group, "x": x, "y": rng.poisson(np.exp(x + rng.normal(1, 0.5, 6)[group]))}
    priors = psomh.Priors(variance=variance) if variance else psomh.Priors(sd=psomh.HalfT(30, 0.5))

    def build():
        return psomh.GLMM.from_formula(
            "y ~ 0 + x + (1|group)", data, family="poisson", priors=priors
        )

    mode = psomh.find_mode(build(), method="at-pso", max_evals=12_000, seed=1)
    reference = psomh.sample(build(), method="nested", draws=4000, seed=1)
    for name in ("imh", "imhwg"):
        method = Method(name, mode=mode, proposal_df=4)  # six groups leave heavy tails
        fit = psomh.sample(build(), method=method, thin=2, seed=1)
        assert_same_posterior(fit, reference)


@pytest.mark.parametrize("name", ["imh", "imhwg"])
def test_an_unfinished_swarm_costs_acceptance_and_not_exactness(name):
    model = normal()
    fit = psomh.sample(model, method=Method(name, mode=unfinished(model, 4.5)), seed=1)
    assert fit.acceptance_rate < psomh.sample(model, method=name, seed=1).acceptance_rate - 0.1
    assert_distribution(fit.draws["x"], stats.norm(3, 2))
    with pytest.warns(psomh.ConvergenceWarning, match="far from the given one"):
        far = psomh.sample(model, method=Method(name, mode=unfinished(model, 40.0)), seed=1)
    assert "find_mode" in far.advice().code


def test_one_of_two_modes_fails_the_fit():
    model = twin_peaks()
    one = psomh.find_mode(model, method="newton", start={"x": 9})
    with pytest.warns(psomh.ConvergenceWarning, match="About 50.0% of the posterior"):
        assert not psomh.sample(model, method=Method("imh", mode=one), seed=1).ok
    assert psomh.sample(model, method=Method("imh", mode=psomh.find_mode(model, seed=1)), seed=1).ok


def test_the_model_is_sampled_even_if_another_has_the_same_mode():
    narrower = Model(lambda x: -((x - 3) ** 2) / 2, {"x": Real()}, batch=True)
    mode = psomh.find_mode(normal(), seed=1)
    fit = psomh.sample(narrower, method=Method("imh", mode=mode), seed=1)
    assert_distribution(fit.draws["x"], stats.norm(3, 1))


def test_a_mode_that_cannot_be_used_is_refused():
    mode = psomh.find_mode(normal(), seed=1)
    with pytest.raises(ValueError, match="other data or priors"):
        psomh.sample(normal(mean=4), method=Method("imh", mode=mode))
    with pytest.raises(ValueError, match="other parameters"):
        psomh.sample(Model(lambda z: -z * z, {"z": Real()}), method=Method("imhwg", mode=mode))
    with pytest.raises(TypeError, match="result of psomh.find_mode"):
        psomh.sample(normal(), method=Method("imh", mode=mode.params))
    with pytest.raises(ValueError, match="takes no mode"):
        psomh.sample(normal(), method=Method("imhwg", mode=mode, laplace="local"))


def test_such_a_fit_is_saved_and_resumes_only_from_the_same_mode(tmp_path):
    model = normal()

    def run(at):
        method = Method("imh", mode=unfinished(model, at))
        return psomh.sample(model, method=method, checkpoint=tmp_path / "run", seed=1)

    run(3.5).save(tmp_path / "fit")
    np.testing.assert_array_equal(run(3.5).draws["x"], psomh.load(tmp_path / "fit").draws["x"])
    with pytest.raises(ValueError, match="another method"):
        run(2.5)  # as high as 3.5, and with the same curvature
