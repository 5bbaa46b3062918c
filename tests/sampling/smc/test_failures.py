"""Each way of going wrong is handled or named."""

import numpy as np
import pytest
from scipy import stats
from support.particles import GaussianMean, assert_both_evidences, assert_particles, two_normals

import psomh
from psomh import ConvergenceWarning, Method


def location(log_likelihood, y):
    return psomh.Model(
        parameters={"mu": psomh.Real()}, prior={"mu": stats.norm()}, batch=True,
        log_likelihood=lambda mu, y: log_likelihood(y - mu[:, None]), data={"y": np.array(y)},
    )  # fmt: skip


def within_a_half(gaps):
    return np.where(np.abs(gaps) < 0.5, 0, -np.inf)


@pytest.mark.parametrize("sequence", ["tempering", "data"])
def test_a_likelihood_that_spans_1e14(sequence):
    model = location(lambda gaps: -0.5e14 * gaps**2, [0.5])
    fit = psomh.sample(model, method=Method("asmc", sequence=sequence), seed=1)
    assert_particles(fit, ((fit.draws["mu"] - 0.5) / 1e-7) ** 2, 1)
    assert_both_evidences(fit, np.log(1e-7) - 0.125)


def test_an_extreme_outlier_is_tempered_in():
    y = np.array([0.1, -0.3, 60.0, 0.2])
    model = location(lambda gaps: -0.5 * (gaps**2 + np.log(2 * np.pi)), y)
    fit = psomh.sample(model, method=Method("asmc", sequence="data"), seed=1)
    assert_particles(fit, fit.draws["mu"], y.sum() / 5)
    assert_both_evidences(fit, stats.multivariate_normal(cov=np.eye(4) + 1).logpdf(y))


def test_an_outlier_gets_a_component_of_its_own():
    y = np.append(two_normals(1, [0], [1], rows=30), 1e6)
    fit = psomh.sample(psomh.NormalMixture(y), method="asmc", chains=1, seed=1)
    assert np.median(fit.draws["mean"][..., 0]) == pytest.approx(y[:-1].mean(), abs=0.2)


@pytest.mark.parametrize("sequence", ["tempering", "data"])
def test_weights_that_are_mostly_zero(sequence):
    model = location(within_a_half, [0.0, 0.8])
    fit = psomh.sample(model, method=Method("asmc", sequence=sequence), seed=1)
    assert_both_evidences(fit, np.log(stats.norm.cdf(0.5) - stats.norm.cdf(0.3)))


def test_weights_that_are_all_zero_name_the_row():
    model = psomh.Model(
        parameters={"mu": psomh.Real()}, prior={"mu": stats.norm()}, batch=True,
        log_likelihood=lambda mu, y: within_a_half(y - mu[:, None]),
        data={"y": np.array([0.0, 0.0, 1 - 1e-9])}, start={"mu": 0.5 - 5e-10},
    )  # fmt: skip
    with pytest.raises(ValueError, match="zero weight: the likelihood of row 2"):
        psomh.sample(model, method="ibis", seed=1)


def test_collapsed_particles_are_named():
    model = location(within_a_half, [0.0, 0.99])
    with pytest.warns(ConvergenceWarning, match="collapsed onto"):
        assert not psomh.sample(model, method="asmc", chains=1, seed=1).ok


@pytest.mark.parametrize(
    ("method", "draws", "message"),
    [
        ("asmc", 2, "2 particles cannot span 5 dimensions"),
        ("asmc", 5, "5 particles cannot span 5 dimensions"),
        (Method("asmc", max_steps=2), 500, "not reached in max_steps=2"),
        (Method("ibis", max_steps=2), 500, "not reached in max_steps=2"),
        (Method("ibis", scale=1e-4, max_moves=3), 500, "close to where they were"),
        (Method("ibis", scale=1e-4, moves=1), 500, "worth only"),
        (Method("ibis", scale=1e-4, moves=1), 500, "along the way but"),
    ],
)
def test_a_run_that_falls_short_says_so(method, draws, message):
    with pytest.warns(ConvergenceWarning, match=message):
        fit = psomh.sample(GaussianMean().model(), method=method, draws=draws, chains=1, seed=1)
    assert not fit.ok


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Method("asmc", kernels=["lw-mean"]), "kernel must be one of"),
        (Method("asmc", kernels=[]), "at least one"),
        (Method("asmc", kernels=3), "kernels must"),
        (Method("asmc", scale=1.0), "range"),
        (Method("asmc", scale=(2, 1)), "bottom of scale"),
        (Method("asmc", sequence="laplace", batch=2), "batch applies"),
        (Method("asmc", ess_threshold=1), "ess_threshold"),
        (Method("asmc", moves=0), "moves"),
        (Method("asmc", resampling="best"), "resampling"),
        (Method("ibis", kernel="lw", scale=2), "scale must"),
    ],
)
def test_bad_settings(method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        psomh.sample(GaussianMean().model(), method=method)


def test_a_single_density_cannot_start_from_its_prior():
    model = psomh.Model(lambda x: -x * x, {"x": psomh.Real()})
    with pytest.raises(psomh.NotApplicableError, match="sequence='laplace'"):
        psomh.sample(model, method="ibis")
