"""The engine and the samplers, with random terms in two predictors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.models import natural
from support.montecarlo import assert_same_posterior

import psomh
from psomh.models.definition import definition_of
from psomh.sampling.latent import weak_levels

RNG = np.random.default_rng(1)
ROWS = 600  # more than two tiles
X = np.c_[np.ones(ROWS), RNG.normal(2, 1, ROWS)]
GROUP, WEIGHTS = RNG.integers(0, 12, ROWS), RNG.choice([1.0, 1, 2], ROWS)
Y = RNG.normal(
    X @ [1, 0.5] + RNG.normal(size=12)[GROUP],
    np.exp(X @ [-1, 0.3] + 0.4 * RNG.normal(size=12)[GROUP]),
)


@pytest.fixture(scope="module")
def model():
    data = {"y": Y, "x": X[:, 1], "g": GROUP}
    return psomh.GLMM.from_formula(
        "y ~ x + (x|g)", data, dispersion="~ x + (1|g)", weights=WEIGHTS, offset=0.25
    )


def test_the_likelihood_matches_scipy_and_its_derivatives_match_differences(model):
    posterior = natural(model)
    point = posterior.start + 0.05 * np.random.default_rng(2).normal(size=len(posterior.start))
    values = posterior.record(point[None])
    v = {name: value[0] for name, value in values.items()}
    mean = 0.25 + (X * (v["coef"] + v["effect_g"][GROUP])).sum(axis=1)
    expected = WEIGHTS * stats.norm(
        mean, np.exp(X @ v["coef_dispersion"] + v["effect_g_dispersion"][GROUP])
    ).logpdf(Y)
    assert_allclose(definition_of(model).log_likelihood(values, slice(None))[0], expected)
    likelihood, target = posterior.likelihood(slice(None)), posterior.target
    assert_allclose(likelihood.log_density([point, point]) + likelihood.offset, expected.sum())
    steps = 1e-5 * np.eye(len(point))
    slopes = (target.log_density(point + steps) - target.log_density(point - steps)) / 2e-5
    assert_allclose(target.gradient(point)[1], slopes, rtol=1e-5, atol=1e-5)
    changes = [
        target.gradient(point + step)[1] - target.gradient(point - step)[1] for step in steps
    ]
    assert_allclose(posterior.hessian(point), np.array(changes) / 2e-5, rtol=1e-5, atol=1e-4)


@pytest.fixture(scope="module")
def reference(model):
    return psomh.sample(model, method="nuts", draws=1500, chains=2, seed=2)


# The stand-in has only the average of how the predictors interact, so a chain may stick and say so.
@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
@pytest.mark.parametrize(
    "method",
    ["nested", "groupwise", "quadrature", "collapsed", psomh.Method("imhwg", laplace="local")],
    ids=str,
)
def test_the_structured_samplers_agree_with_nuts(model, reference, method, monkeypatch):
    monkeypatch.setattr(weak_levels, "NOTABLE_EXCESS", -1)  # so that the local move runs too
    assert_same_posterior(
        psomh.sample(
            model,
            method=method,
            draws=500 if method in ("quadrature", "collapsed") else 2500,
            seed=1,
        ),
        reference,
    )
