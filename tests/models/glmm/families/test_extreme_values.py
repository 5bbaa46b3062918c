"""The kernels in far tails and at huge shapes and counts, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support.mixed import frozen, log_density

import psomh
from psomh.models.definition import definition_of


def scored(family, y, eta, values, side=0, trials=None):
    """The log likelihood of one row."""
    left = "y | cens(c)" if side else "y"
    data = {"y": [y], "c": [side]}
    model = definition_of(
        psomh.GLMM.from_formula(f"{left} ~ 1", data, family=family, trials=trials)
    )
    draws = {name: np.array([value], float) for name, value in {"coef": [eta], **values}.items()}
    return model.log_likelihood(draws, slice(None))[0, 0]


def distribution(family, eta, values, trials=None):
    inverse = special.expit if family in ("beta", "binomial", "beta_binomial") else np.exp
    mean = eta if family in ("gaussian", "lognormal", "student_t", "quantile") else inverse(eta)
    return frozen(family, mean, {**values, "trials": trials})


DENSITIES = [
    ("nbinom1", 1e6, 13.8, {"dispersion": 0.01}), ("nbinom1", 0, 20, {"dispersion": 1e4}),
    ("nbinom1", 5000, -20, {"dispersion": 3}), ("weibull", 1e-30, 0, {"shape": 0.02}),
    ("weibull", 1.1, 0, {"shape": 300}), ("exponential", 1e12, -5, {}),
    ("beta", 1e-200, -3, {"shape": 0.01}), ("beta", 0.501, 0, {"shape": 1e7}),
    ("quantile", -1e9, 0, {"sd_residual": 1e-3}),
    ("tweedie", 1e4, 9.2, {"dispersion": 0.01, "power": 1.5}),
    ("tweedie", 30, 3.4, {"dispersion": 0.01, "power": 1.99}),
    ("tweedie", 1e-8, 2, {"dispersion": 50, "power": 1.9}),
    ("tweedie", 7.5, 2, {"dispersion": 1, "power": 1.01}),
    ("tweedie", 0, 5, {"dispersion": 0.1, "power": 1.2}),
]  # fmt: skip


@pytest.mark.parametrize(("family", "y", "eta", "values"), DENSITIES)
def test_extreme_densities(family, y, eta, values):
    own = distribution(family, eta, values)
    expected = own.logpdf(y) if family == "tweedie" else log_density(own, y)
    assert_allclose(scored(family, y, eta, values), expected, rtol=1e-8, atol=1e-6)


def test_families_reach_their_limits_at_huge_shapes():
    assert_allclose(
        scored("nbinom1", 7, 2, {"dispersion": 1e-13}), stats.poisson.logpmf(7, np.exp(2))
    )
    found = scored("beta_binomial", 40, -1, {"shape": 1e14}, trials=100)
    assert_allclose(found, stats.binom.logpmf(40, 100, special.expit(-1)))
    found = scored("beta_binomial", 3e5, -1, {"shape": 0.01}, trials=1e6)
    assert_allclose(found, distribution("beta_binomial", -1, {"shape": 0.01}, 10**6).logpmf(3e5))


TAILS = [
    ("gaussian", 60, 0, {"sd_residual": 1}, 1), ("lognormal", 1e-40, 0, {"sd_residual": 1}, -1),
    ("student_t", 1e8, 0, {"sd_residual": 1, "df": 2.5}, 1),
    ("student_t", -45, 0, {"sd_residual": 1, "df": 1e5}, -1),
    ("weibull", 1e-12, 0, {"shape": 40}, -1), ("weibull", 50, 0, {"shape": 2}, 1),
    ("gamma", 2000, 0, {"shape": 2}, 1), ("gamma", 1e-100, 0, {"shape": 9}, -1),
    ("gamma", 1.001, 0, {"shape": 1e6}, 1), ("gamma", 0.999, 0, {"shape": 1e6}, -1),
    ("gamma", 3, 0, {"shape": 1e-4}, 1), ("beta", 0.9, -2, {"shape": 2000}, 1),
    ("beta", 0.4995, 0, {"shape": 1e6}, -1),
    ("poisson", 900, 0, {}, 1), ("poisson", 3, 8, {}, -1), ("poisson", 1e6, 13.815, {}, 1),
    ("poisson", 1e6, 13.816, {}, -1), ("negative_binomial", 5000, 1, {"shape": 4}, 1),
    ("negative_binomial", 9, 2, {"shape": 1e6}, 1),
    ("negative_binomial", 1e5, 11.5, {"shape": 30}, -1),
    ("nbinom1", 2, 8, {"dispersion": 0.5}, -1),
]  # fmt: skip


@pytest.mark.parametrize(("family", "y", "eta", "values", "side"), TAILS)
def test_extreme_tails(family, y, eta, values, side):
    """Where SciPy's tail underflows, its log density is summed or integrated."""
    own = distribution(family, eta, values)
    with np.errstate(all="ignore"):
        expected = own.logsf(y) if side > 0 else own.logcdf(y)
    if expected < -600 and hasattr(own.dist, "pmf"):
        counts = y + 1 + np.arange(2000) if side > 0 else np.arange(y + 1)
        expected = special.logsumexp(own.logpmf(counts))
    elif expected < -600 and family not in ("gaussian", "lognormal"):
        width = 60 * abs(1e-6 * y / (own.logpdf(y * (1 + 1e-6)) - own.logpdf(y)))
        area = integrate.quad(
            lambda u: np.exp(own.logpdf(y + side * u * width) - own.logpdf(y)), 0, 1
        )
        expected = own.logpdf(y) + np.log(area[0] * width)
    assert_allclose(scored(family, y, eta, values, side), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("eta", [-30, -5, 800])
def test_ordinal_categories_far_from_the_predictor(link, eta):
    noise = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[link]
    model = definition_of(psomh.GLMM([0, 1, 2], [1, 1, 1], family="ordinal", link=link))
    draws = {"coef": np.empty((1, 0)), "cutpoints": np.array([[0.0, 0.5]]) - eta}
    low, high = draws["cutpoints"][0]
    if eta < 0:
        last = noise.logsf(high)
        expected = [
            noise.logcdf(low),
            noise.logsf(low) + np.log1p(-np.exp(last - noise.logsf(low))),
            last,
        ]
    else:
        first, second = (low, high) if link == "cloglog" else noise.logcdf([low, high])
        expected = [first, second + np.log1p(-np.exp(first - second)), noise.logsf(high)]
    assert_allclose(model.log_likelihood(draws, slice(None))[0], expected, rtol=1e-9, atol=1e-12)
