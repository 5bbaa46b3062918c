"""The plain loops for tiny matrices and the BLAS calls for larger ones, through their users."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from psomh._core.latent.covariance import inverse_wishart
from psomh._core.t_mixture import TMixture
from psomh.runtime.seeds import Seeds


@given(st.integers(1, 40))
def test_factors_products_and_solves_at_any_size(size):
    scale = stats.wishart(size + 3, np.eye(size)).rvs(random_state=size).reshape(size, size)
    factor = np.linalg.cholesky(scale)
    sharp = inverse_wishart(1e16, 1e16 * scale[None], Seeds(1).stream())[0]
    assert_allclose(sharp, factor, atol=1e-5)
    mixture = TMixture([1], [np.zeros(size)], [factor], 5)
    points, densities = mixture.sample(3, Seeds(2).stream())
    expected = stats.multivariate_t(shape=scale, df=5).logpdf(points)
    assert_allclose([densities, mixture.log_density(points)], [expected, expected])
