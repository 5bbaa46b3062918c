"""`Model.from_jax`, for plain functions and for NumPyro models, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from scipy import special, stats
from support.montecarlo import assert_distribution, assert_expectation

import psomh
from psomh.models.definition import definition_of

COUNTS = np.random.default_rng(1).poisson(3, 40)
SHAPE, RATE = 2 + COUNTS.sum(), 41
POSTERIOR = stats.gamma(SHAPE, scale=1 / RATE)
LOO = stats.nbinom(SHAPE - COUNTS, (RATE - 1) / RATE).logpmf(COUNTS)
EVIDENCE = special.gammaln(SHAPE) - SHAPE * np.log(RATE) - special.gammaln(COUNTS + 1).sum()


def assert_the_counts(fit):
    assert fit.ok and fit.method == "imh"
    assert_distribution(fit.draws["rate"], POSTERIOR)
    assert abs(fit.log_evidence - EVIDENCE) < 4.5 * fit.log_evidence_se
    np.testing.assert_allclose(fit.criterion("loo").pointwise, LOO, atol=0.05)
    assert_expectation(fit.predict(kind="response", seed=1)[..., 0], SHAPE / RATE)
    np.testing.assert_allclose(fit.draws["wait"], 1 / fit.draws["rate"], rtol=1e-14)
    assert not jax.config.jax_enable_x64


def test_functions_of_names_and_data():
    model = psomh.Model.from_jax(
        parameters={"rate": psomh.Positive()},
        prior=lambda rate: jnp.log(rate) - rate,
        log_likelihood=lambda y, rate: jax.scipy.stats.poisson.logpmf(y, rate),
        simulate=lambda rate, y, rng: rng.poisson(rate, len(y)),
        derived={"wait": lambda rate: jnp.reciprocal(rate)},
        data={"y": COUNTS},
    )
    assert_the_counts(psomh.sample(model, seed=1))


def test_a_function_of_one_dict_is_differentiated_in_double_precision():
    centre = np.array([1e4 + 1e-6, 2.0])  # single precision cannot hold it

    def log_density(position):
        return -jnp.sum((1e6 * (position["x"] - centre)) ** 2) / 2

    posterior = definition_of(psomh.Model.from_jax(log_density, {"x": psomh.Real(2)})).posterior()
    value, slope = posterior.target.gradient(centre + 1e-6)
    assert value == pytest.approx(-1, rel=1e-5) and slope == pytest.approx([-1e6, -1e6], rel=1e-5)
    points = centre + 1e-6 * np.random.default_rng(1).normal(size=(150, 2))
    exact = -np.square(1e6 * (points - centre)).sum(axis=1) / 2
    np.testing.assert_allclose(posterior.target.log_density(points), exact, rtol=1e-12)


def test_a_numpyro_model():
    def counts(exposure, y=None):
        rate = numpyro.sample("rate", distributions.Gamma(2, 1))
        numpyro.deterministic("wait", 1 / rate)
        with numpyro.plate("row", len(exposure)):
            numpyro.sample("y", distributions.Poisson(rate * exposure), obs=y)

    model = psomh.Model.from_jax(counts, data={"exposure": np.ones(40), "y": COUNTS})
    assert_the_counts(fit := psomh.sample(model, seed=1))
    new = fit.predict({"exposure": [1.0, 10.0]}, kind="response", seed=1)
    assert_expectation(new[..., 1], 10 * SHAPE / RATE)
    posterior, point = definition_of(model).posterior(), np.array([0.7])
    parts = [
        posterior.prior(),
        posterior.likelihood(slice(0, 7)),
        posterior.likelihood(slice(7, None)),
    ]
    assert sum(each.log_density(point) for each in parts) == pytest.approx(
        posterior.target.log_density(point)
    )
    with pytest.raises(psomh.NotApplicableError, match="'y' is discrete and not observed"):
        psomh.Model.from_jax(counts, data={"exposure": np.ones(40)})


def test_numpy_inside_is_refused_with_the_remedy():
    model = psomh.Model.from_jax(lambda x: -np.square(x), {"x": psomh.Real()})
    with pytest.raises(TypeError, match="log_density cannot be traced by JAX. Use jax.numpy"):
        psomh.sample(model)


def test_a_gradient_that_counts_its_arguments_gets_them_in_order():
    def log_density(a, b):
        return -(a**2) / 2 - b**4

    parameters = {"a": psomh.Real(), "b": psomh.Real()}
    for arguments in (
        (log_density, jax.grad(log_density, argnums=(0, 1))),
        (jax.value_and_grad(log_density, argnums=(0, 1)), True),
    ):
        model = psomh.Model(arguments[0], parameters, gradient=arguments[1])
        slope = definition_of(model).posterior().target.gradient(np.array([1.0, 2.0]))[1]
        assert slope == pytest.approx([-1, -32])


def test_numpyro_models_that_cannot_be_sampled_are_refused_at_once():
    def counted_from_one():
        means = numpyro.sample("means", distributions.Normal().expand([2]))
        numpyro.sample("y", distributions.Normal(means[np.array([1, 2])]), obs=np.array([1.0, 5]))

    def with_gaps():
        law = distributions.Normal(numpyro.sample("mean", distributions.Normal())).expand([2])
        with numpyro.plate("row", 2):
            numpyro.sample("y", law, obs=np.ones(2), obs_mask=np.array([True, False]))

    with pytest.raises(ValueError, match="index that is out of bounds"):
        psomh.Model.from_jax(counted_from_one)
    with pytest.raises(ValueError, match="obs_mask"):
        psomh.Model.from_jax(with_gaps)


def test_a_masked_prior_is_not_taken_for_a_proper_one():
    def flat():
        top = numpyro.sample("top", distributions.Normal().mask(False))
        numpyro.sample("y", distributions.Uniform(top - 3, top + 3), obs=np.array([0.5]))

    assert not psomh.Model.from_jax(flat).is_proper("prior")
