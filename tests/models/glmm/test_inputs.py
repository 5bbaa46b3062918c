"""Bad arrays are refused by name, odd ones work, and hard data are fitted or explained."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.montecarlo import assert_marginal, assert_same_posterior

import psomh
from psomh import GLMM, Basis, Grouped, Priors

RNG = np.random.default_rng(0)
N = 120
CODES = RNG.integers(0, 6, N)
SLOPE = RNG.integers(-3, 4, N).astype(float)
X = np.c_[np.ones(N), SLOPE]
COUNTS = RNG.poisson(np.exp(0.3 * SLOPE + 0.3 * CODES)).astype(float)
NOISY = SLOPE + 0.5 * CODES + RNG.normal(size=N)
GROUPS = {"g": Grouped(CODES)}


def spoilt(array, value):
    copy = np.array(array, dtype=float)
    copy[7] = value
    return copy


def poisson(y=COUNTS, X=X, **options):
    return GLMM(y, X, **{"effects": GROUPS, "family": "poisson"} | options)


BAD = [
    (lambda: poisson(spoilt(COUNTS, np.nan)), "y must be finite, but row 7 is nan"),
    (lambda: poisson(np.ma.masked_equal(COUNTS, COUNTS[0])), "y must be finite, but row 0"),
    (lambda: poisson(spoilt(COUNTS, -1)), "y must be whole numbers .* row 7 is -1"),
    (lambda: poisson(spoilt(COUNTS, 0.5)), "row 7 is 0.5"),
    (
        lambda: poisson(X=spoilt(X, np.inf), names=["a", "b"]),
        "X must be finite.* row 7, column 'a'",
    ),
    (lambda: poisson(X=spoilt(X, 1e200)), "X has values beyond"),
    (lambda: poisson(X=X[1:]), "X must have 120 rows"),
    (lambda: poisson(COUNTS[:0], X[:0], effects={}), "empty"),
    (lambda: poisson(COUNTS.astype(str)), "y must be an array of real numbers"),
    (lambda: poisson(offset=np.ones(3)), "offset must have 120 rows"),
    (lambda: poisson(weights=spoilt(COUNTS, -2)), "weights must be zero or more, but row 7"),
    (lambda: poisson(weights=0), "all zero"),
    (lambda: poisson(trials=3), "trials= is for the binomial"),
    (lambda: poisson(family="binomial", trials=2), "count successes"),
    (lambda: poisson(family="bernoulli"), "0 or 1"),
    (lambda: poisson(family="lognormal"), "be positive"),
    (lambda: poisson(family="beta"), "strictly between"),
    (lambda: poisson(family="poison"), "Did you mean 'poisson'"),
    (lambda: poisson(link="probit"), "link must be one of 'log'"),
    (lambda: poisson(names=["a", "a"]), "'a' appears twice"),
    (lambda: poisson(effects={"g": Grouped(CODES[1:])}), r"effects\['g'\] must have 120 rows"),
    (lambda: poisson(effects={"g": CODES}), "Grouped or Basis"),
    (lambda: Grouped(spoilt(CODES, 6), n_levels=6), "from 0 to 5, but row 7 is 6"),
    (lambda: Grouped(spoilt(CODES, -1)), "row 7 is -1"),
    (lambda: Grouped(spoilt(CODES, 0.5)), "row 7 is 0.5"),
    (lambda: Grouped(spoilt(CODES, 1e15)), "above the limit"),
    (lambda: Grouped([0, 1], precision=[[1, 2], [2, 1]]), "positive definite"),
    (lambda: Grouped([0, 1], precision=[[1, 0.5], [0, 1]]), "symmetric"),
    (lambda: Basis(spoilt(X, np.nan)), "row 7, column 0"),
    (lambda: psomh.Normal(0, -1), "Normal's sd"),
    (lambda: psomh.InverseWishart(3, [[1, 2], [2, 1]]), "positive definite"),
    (lambda: Priors(sd=psomh.Normal()), "HalfNormal"),
    (lambda: Priors(sd=psomh.HalfNormal(), variance=psomh.HalfNormal()), "not both"),
    (lambda: poisson(priors=Priors(sd={"h": psomh.HalfNormal()})), "one of 'g', not 'h'"),
    (lambda: poisson(priors=Priors(shape=psomh.Exponential())), "has no shape"),
    (lambda: psomh.sample(poisson(), draws=0), "draws must be at least 1"),
    (lambda: psomh.sample(poisson(), draws=10**13), "GB.*keep="),
    (lambda: psomh.sample(poisson(), keep=["coeff"]), "Did you mean 'coef'"),
    (lambda: psomh.sample(poisson(), seed=1.5), "seed must be an integer"),
    (lambda: psomh.sample("y ~ x"), "model must be"),
]


@pytest.mark.parametrize(("build", "message"), BAD, ids=[message[:25] for _, message in BAD])
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a, 2, axis=0)[::2],
        np.asfortranarray,
        np.ndarray.tolist,
        read_only,
    ],
)
def test_any_array_gives_the_same_draws(convert):
    def draws(convert):
        effects = {"g": Grouped(convert(CODES)), "b": Basis(convert(X**2))}
        model = poisson(convert(COUNTS), convert(X), effects=effects)
        return psomh.sample(model, seed=1).draws["coef"]

    assert_array_equal(draws(convert), draws(np.array))


def test_a_model_keeps_its_own_copy():
    y, matrix = COUNTS.copy(), X.copy()
    model = poisson(y, matrix)
    y[:], matrix[:] = -1, np.nan
    assert_array_equal(*(psomh.sample(m, seed=1).draws["coef"] for m in (model, poisson())))


def test_a_weight_is_a_repeated_row():
    weights = RNG.integers(0, 3, N)
    rows = np.repeat(np.arange(N), weights)
    weighted = GLMM(NOISY, X, effects=GROUPS, weights=weights)
    repeated = GLMM(NOISY[rows], X[rows], effects={"g": Grouped(CODES[rows])})
    assert str(weighted).splitlines()[1:] == str(repeated).splitlines()[1:]
    assert_same_posterior(psomh.sample(weighted, seed=1), psomh.sample(repeated, seed=2))


def test_print_shows_the_priors():
    text = str(GLMM(NOISY, X, effects=GROUPS, names=["Intercept", "x"]))
    assert f"Normal(0, {2.5 * NOISY.std() / SLOPE.std():.4g})" in text
    assert f"sd_residual     ~ Exponential({1 / NOISY.std():.4g})" in text


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_the_units_of_a_predictor_do_not_matter(scale, shift):
    plain = psomh.sample(poisson(), seed=1)
    fit = psomh.sample(poisson(X=np.c_[np.ones(N), scale * SLOPE + shift]), seed=1)
    assert_allclose(scale * fit.draws["coef"][..., 1], plain.draws["coef"][..., 1], atol=1e-6)


def test_huge_counts_keep_their_precision():
    """Under a flat prior, the exponential of a Poisson intercept is gamma distributed."""
    y = np.random.default_rng(1).poisson(1e13, 50)
    fit = psomh.sample(GLMM(y, np.ones(50), family="poisson"), draws=3000, seed=1)
    total = float(y.sum())
    z = (fit.draws["coef"][..., 0] - np.log(total / 50)) * np.sqrt(total)
    assert_marginal(z, 0, 1, -1.6449, 1.6449)


def test_collinear_columns_keep_their_prior_where_the_data_are_silent():
    model = GLMM(NOISY, np.c_[X, SLOPE], priors=Priors(coef=psomh.Normal(0, 1000)))
    with pytest.warns(psomh.PsomhWarning, match="collinear"):
        coef = psomh.sample(model, seed=1).draws["coef"]
    assert_marginal((coef[..., 1] - coef[..., 2]) / (1000 * 2**0.5), 0, 1, -1.6449, 1.6449)


HARD = {
    "separation": lambda: GLMM(SLOPE > 0, X, effects=GROUPS, family="bernoulli"),
    "zero variance": lambda: GLMM(NOISY - 0.5 * CODES, X, effects=GROUPS),
    "single group": lambda: poisson(effects={"g": Grouped(0 * CODES)}),
    "one row per group": lambda: poisson(effects={"g": Grouped(range(N))}),
    "all zero": lambda: poisson(0 * COUNTS),
}


@pytest.mark.filterwarnings("ignore:Only the prior bounds")
@pytest.mark.parametrize("case", HARD)
def test_hard_data_give_the_posterior_that_nuts_finds(case):
    fit = psomh.sample(HARD[case](), draws=4000, keep=["coef", "sd_g"], seed=1)
    method = psomh.Method("nuts", target_rate=0.95)
    with warnings.catch_warnings(action="ignore", category=psomh.ConvergenceWarning):
        reference = psomh.sample(fit.model, method=method, draws=2500, chains=2, seed=2)
    assert_same_posterior(fit, reference)


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (SLOPE > 0, {"family": "bernoulli"}, "complete separation"),
        (0 * COUNTS, {"family": "poisson"}, "response is always 0"),
        (NOISY, {"effects": {"g": Grouped(range(N))}}, "one row per group"),
    ],
)
def test_a_failed_fit_names_the_hard_data(y, options, cause):
    model = GLMM(y, X, priors=Priors(coef=psomh.Normal(0, 1000)), **options)
    with pytest.warns(psomh.PsomhWarning):
        fit = psomh.sample(model, method=psomh.Method("nuts", max_depth=1), draws=200, seed=1)
    assert not fit.ok and cause in " ".join(fit.advice().split())


@pytest.mark.parametrize(("y", "family"), [(2 * SLOPE, "gaussian"), (np.full(N, 2), "gamma")])
def test_an_exact_fit_is_refused(y, family):
    with pytest.raises(psomh.ModeError, match="fits the response"):
        psomh.sample(GLMM(y, X, family=family))
