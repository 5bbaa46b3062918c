import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from psomh._core.affine import Affine
from psomh._core.t_mixture import TMixture
from psomh.runtime.seeds import Seeds

SCALE = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.5]])
FACTOR = np.linalg.cholesky(SCALE)


def test_density_matches_scipy():
    mixture = TMixture([1, 3], [[0, 0, 0], [1, 2, 3]], [FACTOR, 2 * FACTOR], [4, np.inf])
    points, densities = pickle.loads(pickle.dumps(mixture)).sample(50, Seeds(1).stream())
    expected = 0.25 * stats.multivariate_t(np.zeros(3), SCALE, df=4).pdf(points)
    expected += 0.75 * stats.multivariate_normal([1, 2, 3], 4 * SCALE).pdf(points)
    assert_allclose(densities, np.log(expected))
    assert_allclose(mixture.log_density(points), np.log(expected))


@pytest.mark.parametrize("count", [7, 150])
def test_many_components_side_by_side_match_scipy(count):
    rng = np.random.default_rng(count)
    weights, means = rng.dirichlet(np.ones(count)), rng.normal(0, 9, (count, 3))
    scales, df = rng.uniform(0.2, 3, count), rng.choice([3, 40, np.inf], count)
    mixture = TMixture(weights, means, scales[:, None, None] * FACTOR, df)
    points = np.r_[mixture.sample(20, Seeds(1).stream())[0], [[1e5, 0, 0]]]
    logs = [
        stats.multivariate_t(mean, scale**2 * SCALE, df=degrees).logpdf(points)
        for mean, scale, degrees in zip(means, scales, df, strict=True)
    ]
    assert_allclose(mixture.log_density(points), special.logsumexp(logs, 0, weights[:, None]))
    assert mixture.log_density(np.array([1e200, 0, 0])) == -np.inf


@pytest.mark.parametrize("df", [1, 5])
def test_draws_are_a_true_multivariate_t(df):
    points, densities = TMixture([1], [[1, 2, 3]], [FACTOR], df).sample(20_000, Seeds(2).stream())
    distances = (np.linalg.solve(FACTOR, (points - [1, 2, 3]).T) ** 2).sum(axis=0)
    assert stats.kstest(distances / 3, stats.f(3, df).cdf).pvalue > 1e-4
    assert_allclose(densities, stats.multivariate_t([1, 2, 3], SCALE, df=df).logpdf(points))


def test_affine_whitens_a_normal():
    whitened = Affine(TMixture([1], [[1, 2, 3]], [FACTOR], np.inf), [1, 2, 3], FACTOR)
    z = np.random.default_rng(0).normal(size=(150, 3))
    assert_allclose(whitened.log_density(z) + whitened.offset, stats.norm.logpdf(z).sum(axis=1))
    assert_allclose(whitened.gradient(z[0])[1], -z[0], atol=1e-8)
