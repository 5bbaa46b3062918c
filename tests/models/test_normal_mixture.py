import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support.particles import two_normals

import psomh
from psomh.models.definition import definition_of

Y = two_normals(0.3, [-1, 1], [0.5, 0.5], rows=300)


def each_row(values, y):
    terms = stats.norm.logpdf(y[:, None], values["mean"][:, None], values["sd"][:, None])
    return special.logsumexp(terms, b=values["weight"][:, None], axis=2)


def full(target, points):
    return target.log_density(points) + target.offset


@given(st.integers(1, 20), st.integers(1, 300), st.integers(1, 70), st.booleans())
def test_the_likelihood_matches_scipy(components, rows, count, by_variance):
    y, rng = 1e3 + 50 * Y, np.random.default_rng(rows)
    model = psomh.NormalMixture(y, components, order="variance" if by_variance else "mean")
    for posterior in (definition_of(model).posterior(), definition_of(model).posterior().natural()):
        points = posterior.sample_prior(count, rng)
        values = posterior.record(points)
        expected = each_row(values, y[:rows])
        np.testing.assert_allclose(
            definition_of(model).log_likelihood(values, slice(rows)), expected, 1e-9
        )
        np.testing.assert_allclose(
            full(posterior.likelihood(slice(rows)), points), expected.sum(axis=1), 1e-9
        )
        parts = full(posterior.prior(), points) + full(posterior.likelihood(slice(None)), points)
        np.testing.assert_allclose(full(posterior.target, points), parts, 1e-12)
        assert (np.diff(values["sd" if by_variance else "mean"]) > 0).all()
        again = posterior.record(posterior.locate(values, rng))
        for name, array in values.items():
            np.testing.assert_allclose(again[name], array, 1e-9)


@pytest.mark.parametrize("order", ["mean", "variance"])
@pytest.mark.parametrize("components", [1, 2, 4])
def test_gradients_match_differences(components, order):
    posterior = definition_of(psomh.NormalMixture(Y, components, order=order)).posterior()
    target = pickle.loads(pickle.dumps(posterior)).target
    point = posterior.start + 0.2 * np.random.default_rng(0).normal(size=target.dim)
    steps = 1e-6 * np.eye(target.dim)
    expected = (target.log_density(point + steps) - target.log_density(point - steps)) / 2e-6
    value, gradient = target.gradient(point)
    assert value == pytest.approx(target.log_density(point))
    np.testing.assert_allclose(gradient, expected, 1e-5, 1e-5)


@pytest.mark.parametrize("r", [2, 3])
def test_the_papers_prior(r):
    model = psomh.NormalMixture(Y, r, priors="paper")
    values = definition_of(model).sample_prior(4000, np.random.default_rng(0))
    weights, means, sds = values["weight"], values["mean"], values["sd"]
    logits = np.log(weights[:, :-1] / weights[:, -1:])
    for draws, exact in [
        (logits[:, 0], stats.norm()),
        (means.ravel(), stats.norm(0, 0.75)),
        (2 * np.log(sds.ravel()), stats.norm(-1.5, 1.3)),
    ]:
        assert stats.kstest(draws, exact.cdf).pvalue > 1e-5
    expected = (
        stats.norm(0, 0.75).logpdf(means).sum(axis=1)
        + stats.lognorm(0.65, scale=np.exp(-0.75)).logpdf(sds).sum(axis=1)
        + stats.multivariate_normal(cov=(np.eye(r - 1) + 1) / 2).logpdf(logits)
        - np.log(weights).sum(axis=1)
        + math.log(math.factorial(r))
    )
    np.testing.assert_allclose(definition_of(model).log_prior(values), expected, 1e-9, 1e-9)


def test_predictions():
    model, rng = psomh.NormalMixture(Y), np.random.default_rng(0)
    values = {"weight": [[0.2, 0.8]], "mean": [[-3.0, 1.0]], "sd": [[1.0, 0.5]]}
    values = {name: np.array(value) for name, value in values.items()}
    draws = definition_of(model).predict(values, np.zeros(5000), "response", rng)[0]
    test = stats.kstest(draws, lambda x: stats.norm([-3, 1], [1, 0.5]).cdf(x[:, None]) @ [0.2, 0.8])
    assert test.pvalue > 1e-5
    assert definition_of(model).simulate(values, slice(7), rng).shape == (1, 7)
    np.testing.assert_allclose(
        definition_of(model).predict(values, None, "mean", rng), np.full((1, 300), 0.2)
    )
    density = definition_of(model).predict(values, Y[:9], "density", rng)
    np.testing.assert_allclose(density, np.exp(each_row(values, Y[:9])))


def test_a_predictive_density_names_the_draws_that_were_not_kept():
    model = psomh.NormalMixture(Y, 1)
    fit = psomh.sample(model, method="imh", keep=["mean", "weight"], seed=1)
    with pytest.raises(psomh.NotApplicableError, match="draws of 'sd'"):
        model.predictive_density(fit, [0.0])


def test_new_rows_leave_the_priors_alone():
    model = psomh.NormalMixture(Y, priors={"mean": psomh.Normal(1, 5)})
    longer = definition_of(model).with_rows([100.0])
    assert longer.saved()["priors"] == definition_of(model).saved()["priors"]
    assert longer.saved()["priors"]["mean"]["sd"] == 5
    assert (longer.row_count(), definition_of(model).row_count()) == (301, 300)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, np.nan], {}, "y must be finite, but row 1"),
        ([1, 1e200], {}, "y must be smaller"),
        ([], {}, "y is empty"),
        ([[1, 2]], {}, "1-dimensional"),
        ([0.1] * 3, {}, "y does not vary"),
        (Y, {"components": 0}, "components must"),
        (Y, {"order": "weight"}, "order must"),
        (Y, {"priors": "flat"}, "priors must"),
        (Y, {"priors": 3}, "priors must"),
        (Y, {"priors": {"means": psomh.Normal()}}, "Did you mean 'mean'"),
        (Y, {"priors": {"mean": (0, 1)}}, "psomh.Normal"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        psomh.NormalMixture(y, **options)
