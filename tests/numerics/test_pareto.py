import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psomh.numerics.importance_weights import importance_ess, log_sum_exp, pareto_k, smooth


@given(st.integers(30, 3000), st.floats(0.01, 20), st.integers(0, 99))
def test_agrees_with_arviz(count, scale, seed):
    raw = scale * np.random.default_rng(seed).normal(size=(2, count)) - 1e4
    with np.errstate(over="ignore"):
        expected, expected_k = az.psislw(raw.copy())
    smoothed, k = smooth(raw)
    np.testing.assert_allclose(k, expected_k, atol=1e-6)
    np.testing.assert_allclose(smoothed - log_sum_exp(smoothed)[:, None], expected, atol=1e-6)
    assert pareto_k(raw[0]) == k[0]


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_recovers_a_pareto_tail(k):
    log_weights = k * np.random.default_rng(1).exponential(size=100_000)
    assert pareto_k(log_weights) == pytest.approx(k, abs=4 * (1 + k) / np.sqrt(949))


def test_degenerate_weights():
    flat, none = np.full(500, -3.0), np.full(500, -np.inf)
    assert pareto_k(flat) == 0
    assert pareto_k(flat + 1e-12 * np.random.default_rng(1).standard_cauchy(500)) == 0
    assert pareto_k([*flat, *none, np.nan]) == 0
    assert pareto_k(none) == pareto_k([*none, 0]) == pareto_k([*flat, 50]) == np.inf
    assert pareto_k([1.0]) == pareto_k([*flat, np.inf]) == np.inf
    assert np.array_equal(smooth(none)[0], none)
    assert importance_ess([*flat, *none, np.nan]) == pytest.approx(500)
    assert importance_ess(none) == 0
    assert importance_ess(np.log([1, 3])) == pytest.approx(1.6)
