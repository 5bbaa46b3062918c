import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support.montecarlo import LIMIT

import psomh
from psomh import ConvergenceWarning, Discrete, Method, Model, Positive, Real, approximate
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh.numerics import gauss_hermite
from psomh.numerics.mixture_adaptation import fit_mixture

NORMAL = stats.multivariate_normal([1, -20], [[1e-2, 0.9], [0.9, 100]])
GAUSSIAN = Model(lambda x: NORMAL.logpdf(x) + 3, {"x": Real(2)}, batch=True)
# s is Gamma(8, rate 2), and x given s is N(0, 1 / s), with variance 2 / 7. The evidence is 1.
SKEWED = Model(
    lambda s, x: 7.5 * np.log(s) - s * (2 + x**2 / 2) + np.log(256 / 5040 / np.sqrt(2 * np.pi)),
    {"s": Positive(), "x": Real()},
    batch=True,
)
MEAN, SD = np.array([4, 0]), np.sqrt([2, 2 / 7])
TWO_MODES = Model(
    lambda x: np.logaddexp(np.log(3) - 2 * (x - 2) ** 2, -2 * (x + 2) ** 2),
    {"x": Real()},
    batch=True,
)


@pytest.mark.parametrize("method", ["laplace", "agh", "aghsg", "cagh", "variational"])
def test_a_normal_is_found_exactly(method):
    result = pickle.loads(pickle.dumps(approximate(GAUSSIAN, method=method, draws=4000, seed=1)))
    assert result.ok and result.names == ["x[0]", "x[1]"]
    assert result.log_evidence == pytest.approx(3, abs=1e-3)
    np.testing.assert_allclose(result.mode["x"], NORMAL.mean, atol=1e-3)
    error = LIMIT / np.sqrt(2000) if method in ("cagh", "variational") else 1e-3
    np.testing.assert_allclose((result.mean - NORMAL.mean) / [0.1, 10], 0, atol=error)
    np.testing.assert_allclose(result.covariance, NORMAL.cov, rtol=error)
    assert stats.kstest(result.draws["x"][:, 1], stats.norm(-20, 10).cdf).pvalue > 1e-4
    assert result.summary("x[1]")["sd"].item() == result.sd[1]


def test_laplace_uses_the_delta_method_and_adds_what_is_drawn():
    derived = {"noisy": lambda s, rng: s + rng.normal(0, 10)}
    model = Model(lambda s: 99 * np.log(s) - s, {"s": Positive()}, derived=derived)
    result = approximate(model, seed=1)
    np.testing.assert_allclose([result.mean[0], result.sd[0]], [100, 10], rtol=1e-3)
    assert result.sd[1] ** 2 == pytest.approx(200, abs=LIMIT * 100 * np.sqrt(2 / 1000))
    assert result.log_evidence == pytest.approx(special.gammaln(100) - 1 / 1200, abs=1e-4)


@pytest.mark.parametrize("method", ["quadrature", "sparse-quadrature"])
def test_quadrature_reaches_its_tolerance_on_a_skewed_posterior(method):
    result = approximate(SKEWED, method=Method(method, tolerance=1e-4), seed=1)
    np.testing.assert_allclose([result.mean, result.sd], [MEAN, SD], atol=3e-4)
    assert abs(result.log_evidence) < 3e-4


def test_componentwise_quadrature_is_exact_for_a_product():
    model = Model(lambda s: (np.array([9, 19]) * np.log(s) - s).sum(), {"s": Positive(2)})
    result = approximate(model, method=Method("cagh", tolerance=1e-5), seed=1)
    assert result.log_evidence == pytest.approx(special.gammaln([10, 20]).sum(), abs=1e-4)


def test_variational_bayes_finds_the_nearest_normal():
    # For log s with s ~ Gamma(a), it has variance 1 / a and mean log a - 1 / (2 a).
    model = Model(lambda s: 9 * np.log(s) - s, {"s": Positive()}, batch=True)
    result = approximate(model, method="vb", draws=100_000, seed=1)
    logs = np.log(result.draws["s"])
    np.testing.assert_allclose([logs.mean(), logs.var()], [np.log(10) - 0.05, 0.1], atol=0.005)
    assert -0.02 < result.log_evidence - special.gammaln(10) < 0


@pytest.mark.parametrize("method", ["importance", "pmc", "rejection"])
def test_weighted_methods_correct_the_skew_and_cover_both_modes(method):
    result = approximate(SKEWED, method=method, draws=4000, seed=1)
    assert (np.abs(result.mean - MEAN) < LIMIT * SD / np.sqrt(4000)).all()
    assert abs(result.log_evidence) < LIMIT * result.log_evidence_se < 0.05
    assert stats.kstest(result.draws["s"], stats.gamma(8, scale=0.5).cdf).pvalue > 1e-4
    share = np.mean(approximate(TWO_MODES, method=method, seed=1).draws["x"] > 0)
    assert abs(share - 0.75) < LIMIT * np.sqrt(0.75 * 0.25 / 1000)


def test_pmc_learns_a_curved_posterior():
    def wave(a, b):  # a bounded curve, so that a t covers it and the weights have a variance
        return -(a**2) / 2 - 8 * (b - np.cos(2 * a)) ** 2

    result = approximate(Model(wave, {"a": Real(), "b": Real()}, batch=True), method="pmc", seed=1)
    assert result.stats["efficiency"] > 2 * result.stats["efficiency_by_round"][0]
    assert abs(result.mean[1] - np.exp(-2)) < LIMIT * result.sd[1] / np.sqrt(result.stats["ess"])


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (TWO_MODES, "laplace", "2 modes"),
        (TWO_MODES, "variational", "2 modes"),
        (Model(lambda x: -np.log1p(x**2).sum(), {"x": Real(3)}), "laplace", "Pareto k"),
        (Model(lambda x: -(x**2) / 2 - 2 * x**4, {"x": Real()}), "laplace", "multiply that by"),
        (SKEWED, Method("quadrature", max_nodes=9), "not settled"),
        (SKEWED, Method("rejection", max_proposals=2000, proposal_df=np.inf), "were accepted"),
    ],
)
def test_a_poor_approximation_says_so(model, method, message):
    with pytest.warns(ConvergenceWarning, match=message):
        assert not approximate(model, method=method, seed=1).ok


def test_abc_needs_only_a_simulator_and_reports_a_loose_match():
    y = np.random.default_rng(0).poisson(3, 10)
    model = Model(
        parameters={"rate": Positive()},
        prior={"rate": stats.gamma(2, scale=2)},
        simulate=lambda rate, rng: rng.poisson(rate[:, None], (len(rate), 10)),
        data={"y": y},
        batch=True,
    )
    result = approximate(model, method=Method("abc", summary=sum), draws=500, seed=1)
    exact = stats.gamma(2 + y.sum(), scale=1 / 10.5)
    assert result.stats["tolerance"] == 0 and result.mode is None
    assert stats.kstest(result.draws["rate"], exact.cdf).pvalue > 1e-4
    with pytest.warns(ConvergenceWarning, match="miss the data"):
        approximate(model, method="abc", draws=200, seed=1)
    with pytest.raises(psomh.NotApplicableError, match="log_likelihood"):
        approximate(model)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (Model(lambda k: 0.0, {"k": Discrete(2)}), "laplace", "discrete"),
        (Model(lambda x: -x @ x, {"x": Real(12)}), "quadrature", "max_nodes"),
        (GAUSSIAN, "abc", "observed response"),
        (GAUSSIAN, "laplce", "Did you mean 'laplace'"),
    ],
)
def test_refusals_give_the_reason(model, method, message):
    with pytest.raises(ValueError, match=message):
        approximate(model, method=method)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=3))
def test_sparse_rules_integrate_polynomials(halves):
    nodes, weights = gauss_hermite.sparse_rule(len(halves), sum(halves))
    exact = np.prod([stats.norm.moment(2 * half) for half in halves])
    assert weights @ np.prod(nodes ** (2 * np.array(halves)), axis=1) == pytest.approx(exact)
    assert len(nodes) <= gauss_hermite.sparse_size(len(halves), sum(halves))


def test_a_mixture_is_recovered_from_weighted_points():
    truth = TMixture([0.3, 0.7], [[-3, 0], [3, 1]], [np.eye(2), [[1, 0], [0.5, 0.5]]], 6)
    wide = TMixture([1], [[0, 0]], [3 * np.eye(2)], 3)
    points, densities = wide.sample(40_000, Stream(np.random.default_rng(1)))
    start = TMixture([1, 1, 1], [[-1, 0], [1, 0], [1e6, 0]], [np.eye(2)] * 3, 6)
    fitted = fit_mixture(points, truth.log_density(points) - densities, start, 15)
    for name in ("weights", "means", "factors"):
        np.testing.assert_allclose(getattr(fitted, name), getattr(truth, name), atol=0.08)


@given(
    st.sampled_from([0, 1, 1e3, 1e300, np.nan]), st.integers(1, 50), st.sampled_from([4, np.inf])
)
def test_degenerate_weights_still_give_a_density(spread, count, df):
    rng = np.random.default_rng(count)
    start = TMixture([1, 1], [[0, 0], [1, 1]], [np.eye(2)] * 2, df)
    points = rng.normal(size=(count, 2))
    fitted = fit_mixture(points, spread * rng.normal(size=count), start, 5)
    assert np.isfinite(fitted.log_density(points)).all()
