import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from scipy.special import expit

from psomh._core import simd

EXTREMES = [0.0, -0.0, 5e-324, 1e-310, 1e-300, 1e-17, 0.3465, 0.3467, 36.7, 708.0, 709.78, 709.79]
EXTREMES += [745.1, 745.2, 1e3, 1e18, 1.7e308, np.inf, np.nan]
RNG = np.random.default_rng(0)
X = np.r_[EXTREMES, np.negative(EXTREMES), RNG.uniform(-750, 750, 4000), RNG.normal(0, 2, 4001)]


@pytest.fixture(autouse=True, params=simd.paths(), scope="module")
def path(request):
    simd.select(request.param)
    yield
    simd.select(simd.paths()[-1])


def test_exp_matches_libm():
    with np.errstate(over="ignore"):
        assert_allclose(simd.apply("exp", X), np.exp(X), rtol=5e-16, atol=5e-324)


def test_log_matches_libm():
    with np.errstate(all="ignore"):
        x = np.r_[X, np.exp(X), 1 + X * 1e-12]
        assert_allclose(simd.apply("log", x), np.log(x), rtol=7e-16)


def test_softplus_and_its_derivatives_match_libm():
    with np.errstate(invalid="ignore"):
        expected = [np.logaddexp(0, X), expit(X), expit(X) * expit(-X)]
    assert_allclose(simd.apply("softplus", X), expected[0], rtol=1e-15, atol=4e-308)
    assert_allclose(simd.apply("logistic", X), expected, rtol=2e-15, atol=4e-308)


@pytest.mark.parametrize("scale", [1e-9, 0.0078, 0.4, 700])
def test_exp_excess_keeps_its_relative_accuracy(scale):
    x = np.random.default_rng(1).uniform(-scale, scale, 101)
    with localcontext(prec=60):
        expected = [float(Decimal(v).exp() - 1 - Decimal(v)) for v in x]
    assert_allclose(simd.apply("exp_excess", x), expected, rtol=3e-15)


def test_exp_excess_at_the_extremes():
    x = np.array([710, np.inf, -1e4, -np.inf, np.nan])
    assert_allclose(simd.apply("exp_excess", x), [np.inf, np.inf, 9999, np.inf, np.nan])


@given(st.integers(1, 1500), st.sampled_from([1e-3, 1.0, 1e3]))
def test_sums_of_any_length(size, scale):
    x = np.random.default_rng(size).normal(0, scale, size)
    assert_allclose(simd.apply("dot", x), math.fsum(x * x), rtol=1e-14)
    expected = math.fsum(np.logaddexp(0, x))
    assert_allclose(simd.apply("softplus_sum", x), expected, rtol=1e-14, atol=3e-16 * size)


POSITIVE = np.r_[np.geomspace(1e-30, 1e30, 601), RNG.uniform(0, 20, 400), 1, 2, 8, 8 - 1e-15]
CURVATURE_ERROR = 1e-10
"""Stirling's series is cut short where the value is exact. Only proposals use curvatures."""


def test_log_gamma_and_its_derivatives_match_scipy():
    expected = [special.gammaln(POSITIVE), special.digamma(POSITIVE)]
    found = simd.apply("log_gamma", POSITIVE)
    assert_allclose(found[:2], expected, rtol=1e-13, atol=1e-13)
    assert_allclose(found[2], special.polygamma(1, POSITIVE), rtol=CURVATURE_ERROR)


@pytest.mark.parametrize("step", [0, 1, 7, 300])
def test_log_rising_is_a_sum_of_logs_however_large_its_start(step):
    terms = POSITIVE[:, None] + np.arange(step)
    found = simd.apply("log_rising", POSITIVE, step=np.full(len(POSITIVE), float(step)))
    assert_allclose(found[0], np.log(terms).sum(axis=1), rtol=1e-13, atol=1e-13)
    rounding = 0 if step else 1e-16  # an empty sum has no relative error
    assert_allclose(found[1], (1 / terms).sum(axis=1), 1e-11, rounding)
    assert_allclose(found[2], -(terms**-2).sum(axis=1), CURVATURE_ERROR, rounding)


def test_log_rising_by_a_fraction_matches_scipy():
    x, step = np.random.default_rng(2).lognormal(0, 2, (2, 500))
    found, digamma = simd.apply("log_rising", x, step=step), special.digamma
    assert_allclose(found[0], special.gammaln(x + step) - special.gammaln(x), 1e-12, 1e-11)
    assert_allclose(found[1], digamma(x + step) - digamma(x), 1e-12, 1e-13)


def test_log_normal_cdf_and_its_derivatives_match_scipy():
    x = np.r_[-np.geomspace(1e-9, 1e9, 300), np.linspace(-36, 36, 721)]
    found, ratio = simd.apply("log_normal_cdf", x), np.sqrt(2 / np.pi) / special.erfcx(-x / 2**0.5)
    assert_allclose(found[:2], [special.log_ndtr(x), ratio], rtol=1e-12)
    far = x < -100  # where the reference would cancel, and its series serves
    assert_allclose(found[2, ~far], -(ratio * (ratio + x))[~far], rtol=1e-9)
    assert_allclose(found[2, far], -1 + x[far] ** -2 - 6 * x[far] ** -4, rtol=1e-5)
