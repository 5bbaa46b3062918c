"""The compiled posterior against SciPy, and its derivatives against differences."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from support.family_cases import CASES
from support.mixed import FAMILIES, KINDS, log_density, one_way, response, shapes
from support.models import natural
from support.montecarlo import assert_distribution, assert_expectation

import psomh
from psomh._core.latent.gamma_functions import log_gammas
from psomh.models.definition import definition_of
from psomh.models.glmm.families.names import all_families
from psomh.runtime.seeds import Seeds

ROWS = 600  # more than two tiles
SCALE = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 0.7]])
CHAIN = np.diag([1.0, 2, 2, 1, 1, 1, 0]) - np.diag([1.0, 1, 1, 0, 1, 0], 1)
CHAIN = np.triu(CHAIN) + np.triu(CHAIN, 1).T  # a path of four levels, a pair, and an island


def everything(family, link):
    """A model with every kind of term, repeated rows, zero weights and a level without data."""
    rng = np.random.default_rng(1)
    pick = rng.integers(0, 400, ROWS)
    X = np.c_[rng.normal(3, 2, 400), np.ones(400), rng.integers(0, 2, 400)][pick]
    S, Z = 0.3 * rng.normal(size=(2, 400, 3))[:, pick]
    Z[:, 0] = 1
    codes = {
        name: rng.integers(0, n, 400)[pick] for name, n in zip("abcd", (40, 5, 4, 7), strict=True)
    }
    trials = rng.integers(0, 6, ROWS) if family == "binomial" else None
    y = response(family, link, np.zeros(ROWS), 3.0, trials).rvs(random_state=rng)
    effects = {
        "a": psomh.Grouped(codes["a"], n_levels=41),
        "b": psomh.Grouped(codes["b"], values=Z),
        "c": psomh.Grouped(codes["c"], values=Z),
        "d": psomh.Grouped(codes["d"], precision=CHAIN),
        "s": psomh.Basis(S),
        "t": psomh.Basis(S**2, covariance="full"),
    }
    priors = psomh.Priors(
        coef=psomh.Normal(0.1, 2),
        sd={"a": psomh.HalfT(3, 2), "b": psomh.HalfNormal(2), "d": psomh.Exponential(2)},
        variance=psomh.InverseGamma(2, 1.5),
        correlation=psomh.LKJ(2),
        covariance={"c": psomh.InverseWishart(5, SCALE), "t": psomh.InverseWishart(4.5, SCALE)},
        shape=psomh.Gamma(2, 0.5) if shapes(family) else None,
    )
    data = {
        "offset": 0.1 * X[:, 2],
        "trials": trials,
        "weights": rng.choice([0, 0.5, 1, 1, 1, 1], ROWS),
    }
    model = psomh.GLMM(y, X, effects=effects, family=family, link=link, priors=priors, **data)

    def likelihood(v):
        eta = data["offset"] + X @ v["coef"] + S @ v["effect_s"] + S**2 @ v["effect_t"]
        eta += v["effect_a"][codes["a"]] + v["effect_d"][codes["d"]]
        eta += (Z * (v["effect_b"][codes["b"]] + v["effect_c"][codes["c"]])).sum(axis=1)
        return data["weights"] * log_density(response(family, link, eta, v, trials), y)

    return model, likelihood


def prior(v, family):
    def covariance(name):
        return v[f"corr_{name}"] * np.outer(v[f"sd_{name}"], v[f"sd_{name}"])

    def for_variance(sd):
        return stats.invgamma(2, scale=1.5).logpdf(sd**2) + np.log(2 * sd)

    total = stats.norm(0.1, 2).logpdf(v["coef"]).sum()
    total += sum(stats.norm(0, v[f"sd_{n}"]).logpdf(v[f"effect_{n}"]).sum() for n in "as")
    total += stats.t(3, scale=2).logpdf(v["sd_a"]) + np.log(2) + for_variance(v["sd_s"])
    total += stats.halfnorm(scale=2).logpdf(v["sd_b"]).sum() + stats.expon(0, 0.5).logpdf(v["sd_d"])
    # The integral of det R over 3 by 3 correlation matrices is 3 pi^2 / 16.
    total += np.linalg.slogdet(v["corr_b"])[1] - np.log(3 * np.pi**2 / 16)
    for name in "bct":
        total += np.sum(stats.multivariate_normal(cov=covariance(name)).logpdf(v[f"effect_{name}"]))
    for name, df in (("c", 5), ("t", 4.5)):
        total += stats.invwishart(df, SCALE).logpdf(covariance(name))
        total += 3 * np.log(2 * v[f"sd_{name}"]).sum() - 6 * np.log(2)
    spread = v["sd_d"] ** 2 * np.linalg.pinv(CHAIN + np.diag([0, 0, 0, 0, 0, 0, 1]))
    total += stats.multivariate_normal(cov=spread, allow_singular=True).logpdf(v["effect_d"])
    for name, lower in shapes(family).items():
        total += stats.gamma(2, scale=2).logpdf(v[name]) - stats.gamma(2, scale=2).logsf(lower)
    return total + (for_variance(v["sd_residual"]) if "sd_residual" in v else 0)


def nearby(posterior, count=3):
    return posterior.start + 0.1 * np.random.default_rng(2).normal(
        size=(count, len(posterior.start))
    )


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )


@pytest.fixture(scope="module", params=KINDS, ids="-".join)
def case(request):
    return *everything(*request.param), request.param[0]


def test_every_family_is_in_the_table_and_in_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "families.md").read_text("utf-8")
    assert set(all_families()) == {*FAMILIES, *(case.family for case in CASES)}
    assert [name for name in all_families() if f'\n| `"{name}"`' not in page] == []


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
def test_means_and_simulated_responses_match_scipy(kind):
    definition, rng = definition_of(one_way(*kind, groups=2, size=1)), np.random.default_rng(6)
    one = {"coef": [0.4, 0], "effect_g": [0, 0], "sd_residual": 0.7} | dict.fromkeys(
        shapes(kind[0]), 6.0
    )
    values = {name: np.repeat([value], 20_000, axis=0) for name, value in one.items()}
    assert_allclose(definition.predict(values, None, "mean", rng), response(*kind, 0.4, one).mean())
    exact, draws = response(*kind, 0.4, one, 5), definition.simulate(values, slice(1), rng).T
    for quantile in exact.ppf([0.05, 0.2, 0.4]):
        assert_expectation(draws <= quantile, exact.cdf(quantile))
    assert_expectation(draws, exact.mean())


def test_likelihood_and_prior_match_scipy(case):
    model, likelihood, family = case
    posterior = pickle.loads(pickle.dumps(natural(model)))
    points = nearby(posterior)
    values = posterior.record(points, np.random.default_rng(3))
    draws = [{name: value[i] for name, value in values.items()} for i in range(len(points))]
    expected = np.array([likelihood(draw) for draw in draws])
    assert_allclose(
        definition_of(model).log_likelihood(values, slice(None)), expected, rtol=1e-9, atol=1e-11
    )
    assert_allclose(
        definition_of(model).log_prior(values), [prior(draw, family) for draw in draws], rtol=1e-10
    )
    for rows in (slice(None), slice(100, 130), slice(0, 0)):
        target = posterior.likelihood(rows)
        total = target.log_density(points) + target.offset
        assert_allclose(total, expected[:, rows].sum(axis=1), rtol=1e-10)
    moved = posterior.target.recentred(points[0])
    expected_joint = posterior.prior().log_density(points) + posterior.prior().offset
    assert_allclose(moved.log_density(points) + moved.offset, expected_joint + expected.sum(axis=1))


def test_gradient_and_hessian_match_differences(case):
    posterior = natural(case[0])
    target, point = posterior.target, nearby(posterior)[0]
    value, gradient = target.gradient(point)
    assert_allclose(value, target.log_density(point))
    assert_allclose(gradient, differences(target.log_density, point), rtol=1e-6, atol=1e-6)
    expected = differences(lambda x: target.gradient(x)[1], point)
    assert_allclose(posterior.hessian(point), expected, rtol=1e-6, atol=1e-6)


def test_whitened_coordinates_keep_the_density():
    whitened = natural(everything("negative_binomial", "log")[0]).without_funnels()
    plain, point = whitened.natural(), 10 * nearby(whitened)[0]
    stream = Seeds(0).stream()

    def to_natural(z):
        return whitened.target.to_natural(z[None], stream)[0]

    expected = plain.target.log_density(to_natural(point)) + plain.target.offset
    expected += np.linalg.slogdet(differences(to_natural, point))[1]
    value, gradient = whitened.target.gradient(point)
    assert_allclose([value, whitened.target.log_density(point)], expected - whitened.target.offset)
    assert_allclose(gradient, differences(whitened.target.log_density, point), atol=1e-4)
    assert_allclose(whitened.target.from_natural(to_natural(point)[None], stream)[0], point)


def test_prior_draws_follow_the_priors():
    values = definition_of(everything("gamma", "log")[0]).sample_prior(
        8000, np.random.default_rng(4)
    )
    v = {name: value[None] for name, value in values.items()}

    def uniform(draws, frozen, what):
        assert_distribution(frozen.cdf(draws), stats.uniform(), what)

    uniform(v["coef"][..., 1], stats.norm(0.1, 2), "intercept")
    uniform(v["sd_a"] ** 2 / 4, stats.f(1, 3), "half t")
    uniform(v["sd_b"][..., 1], stats.halfnorm(scale=2), "half normal")
    uniform(v["sd_s"] ** 2, stats.invgamma(2, scale=1.5), "inverse gamma")
    uniform(v["shape"], stats.gamma(2, scale=2), "gamma")
    uniform(v["corr_b"][..., 2, 1], stats.beta(2.5, 2.5, -1, 2), "LKJ")
    uniform(v["effect_b"][..., 0, 2] / v["sd_b"][..., 2], stats.norm(), "correlated effect")
    for name, df in (("c", 5), ("t", 4.5)):
        for j in (0, 2):
            marginal = stats.invgamma((df - 2) / 2, scale=SCALE[j, j] / 2)
            uniform(v[f"sd_{name}"][..., j] ** 2, marginal, "inverse Wishart")
    uniform(v["effect_t"][..., 1] / v["sd_t"][..., 1], stats.norm(), "collapsed effect")
    uniform(np.diff(v["effect_d"])[..., 1] / v["sd_d"], stats.norm(), "random walk")
    assert_allclose(values["effect_d"][:, :4].sum(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize(("family", "link"), KINDS[1:6])
def test_extreme_predictors_stay_accurate(family, link):
    eta = np.array([-300.0, -40, -8, 8, 40, 300])
    counts = family != "binomial"
    y = np.array([1, 0, 3, 3000, 2, 0]) if counts else np.array([1, 0, 1, 0, 1, 0])
    model = psomh.GLMM(y, np.ones(6), offset=eta, family=family, link=link)
    found = definition_of(model).log_likelihood(
        {"coef": np.zeros((1, 1)), "shape": np.ones(1)}, slice(None)
    )[0]
    expected = {
        "logit": lambda: special.log_expit((2 * y - 1) * eta),
        "probit": lambda: special.log_ndtr((2 * y - 1) * eta),
        "cloglog": lambda: np.where(y, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
        "poisson": lambda: stats.poisson(np.exp(eta)).logpmf(y),
        "negative_binomial": lambda: y * special.log_expit(eta) + special.log_expit(-eta),
    }[family if counts else link]()
    assert_allclose(found, expected, rtol=1e-11, atol=1e-14)


def test_gaussian_sufficient_statistics_equal_the_rows():
    rng = np.random.default_rng(5)
    X, codes = rng.normal(size=(2000, 3)), rng.integers(0, 9, 2000)
    model = psomh.GLMM(1e6 + rng.normal(size=2000), np.c_[X, np.ones(2000)],
                       effects={"g": psomh.Grouped(codes)})  # fmt: skip
    posterior = natural(model)
    sufficient, rows = posterior.likelihood(slice(None)), posterior.data.by_rows(posterior.start)
    assert type(sufficient) is not type(rows)
    point = nearby(posterior)[0]
    assert_allclose(sufficient.log_density(point), rows.log_density(point))
    assert_allclose(sufficient.gradient(point)[1], rows.gradient(point)[1], atol=1e-8)


@given(st.floats(1e-300, 1e300))
def test_log_gamma_matches_scipy(x):
    assert_allclose(log_gammas(np.array([x])), special.gammaln(x), rtol=1e-14, atol=1e-14)


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
def test_the_groupwise_centring_does_not_run_away_when_the_scales_are_many():
    model = everything("gaussian", "identity")[0]
    fit = psomh.sample(model, method="groupwise", draws=100, seed=1)
    assert fit.acceptance_rate > 0.1
