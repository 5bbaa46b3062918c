import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

from psomh.numerics import finite_differences
from psomh.numerics.newton import newton

SCALES = st.lists(st.integers(-6, 6), min_size=3, max_size=3).map(lambda e: 10.0 ** np.array(e))


def climb(scale):
    visited = []

    def hessian(x):
        visited.append(x / scale)
        return -rosen_hess(x / scale) / np.outer(scale, scale)

    def gradient(x):
        return -rosen(x / scale), -rosen_der(x / scale) / scale

    return newton(gradient, hessian, scale * [0.1, 2, 0.3]), visited


@given(SCALES)
def test_newton_takes_the_same_path_on_any_scale(scale):
    ascent, visited = climb(scale)
    assert np.linalg.eigvalsh(rosen_hess(visited[0]))[0] < 0
    assert ascent.converged
    np.testing.assert_allclose(ascent.point / scale, 1, atol=1e-6)
    np.testing.assert_allclose(visited[:8], climb(np.ones(3))[1][:8], atol=1e-8)


def test_newton_does_not_call_a_minimum_converged():
    assert not newton(lambda x: (x @ x, 2 * x), lambda x: 2 * np.eye(2), np.zeros(2)).converged


@given(SCALES, st.booleans())
def test_differences_match_derivatives_on_any_scale(scale, by_gradients):
    def density(points):
        return -rosen((points / scale).T)

    def gradient(x):
        return -rosen(x / scale), -rosen_der(x / scale) / scale

    x = np.array([0.9, 0.8, 0.7])
    found = finite_differences.hessian(
        density, x * scale, gradient=gradient if by_gradients else None
    )
    np.testing.assert_allclose(found * np.outer(scale, scale), -rosen_hess(x), atol=0.1)
    value, slope = finite_differences.gradient(density, x * scale)
    assert value == pytest.approx(-rosen(x))
    np.testing.assert_allclose(slope * scale, -rosen_der(x), atol=1e-6)
