"""The families' errors and cautions, and that their default priors have no units."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from scipy import stats
from support.family_cases import CASES, CENS, COUNTS, TRUNC, Case

import psomh
from psomh.models.definition import definition_of
from psomh.models.glmm.families.partial_likelihood import martingale_residuals
from psomh.models.glmm.glmm import parts_of

F = psomh.GLMM.from_formula
DATA = pd.DataFrame(
    {
        "y": [0.5, 0.2, 0.0, 0.7], "t": [3.0, 1, 2, 4], "k": [2, 0, 1, 3], "c": [0, 1, 0, 1],
        "code": ["none", "right", "rihgt", "left"], "x": [0.1, -1, 2, 0], "grade": list("abca"),
        "between": [0, 2, 0, 0], "end": [np.nan, 0.5, np.nan, np.nan], "gap": np.nan, "n": 3,
    }
)  # fmt: skip
POSITIVE = "gamma", "beta", "lognormal", "weibull"
OF_SHAPE = psomh.Priors(shape=psomh.Gamma(2, 1))
ERRORS = [
    *(("y ~ 1", name, {}, r"for zeros, use hurdle=\), but row 2 is 0") for name in POSITIVE),
    ("t ~ 1", "beta", {"hurdle": "~ 1"}, "1 for the beta family, but row 0 is 3"),
    ("k ~ 1", "truncated_poisson", {}, "not be zero in a truncated count.* row 1 is 0"),
    ("k | trunc(lb=1) ~ 1", "poisson", {}, r"bounds of trunc\(\), but row 1 is 0"),
    ("t | trunc(lb=4, ub=k) ~ 1", "gaussian", {}, "lb in trunc.* below ub, but row 0"),
    ("t | trunc(lb=Inf) ~ 1", "gaussian", {}, "lb in trunc.* a number or -inf"),
    ("t | cens(code) ~ 1", "weibull", {}, "censoring code code must be 'none'.* row 2 is 'rihgt'"),
    ("t | cens(k) ~ 1", "weibull", {}, "censoring code k .* row 3 is '3'"),
    ("Surv(t, k) ~ 1", "cox", {}, "where the event happened.* row 0 is '2'"),
    ("Surv(n, t, c) ~ 1", "cox", {}, "come after the entry.* row 0 is 3"),
    ("t | cens(between) ~ 1", "weibull", {}, "row 1 is censored to an interval"),
    ("t | cens(between, end) ~ 1", "weibull", {}, "above the response.* row 1 is 0.5"),
    ("t | cens(between, gap) ~ 1", "weibull", {}, "above the response.* row 1 is nan"),
    ("k | cens(c) + trials(n) ~ 1", "binomial", {}, "leave room.* row 3 is 3"),
    ("y ~ 1", "cox", {}, "positive for the cox family, but row 2 is 0"),
    ("x ~ 1", "tweedie", {}, "zero or more for the tweedie family, but row 1 is -1"),
    ("t | se(y) ~ 1", "gaussian", {}, r"se\(\) must be positive, but row 2 is 0"),
    ("t | se(t) ~ 1", "gamma", {}, "does not take se.*These do: gaussian, student_t"),
    ("k ~ 1", "poisson", {"dispersion": "~ x"}, "does not take dispersion=.*negative_binomial"),
    ("k ~ 1", "poisson", {"hurdle": "~ 1", "zero_inflation": "~ 1"}, "not both"),
    ("k ~ 1", "poisson", {"hurdle": "k ~ x"}, "~"),
    ("k ~ 1", "poisson", {"quantile": 0.5}, "quantile= is for the quantile family"),
    ("k ~ 1", "quantile", {"quantile": 90}, "quantile must be"),
    ("grade ~ 1", "ordinal", {}, "needs an order, but grade holds text"),
    ("grade ~ 1", "ordinal", {"levels": {"grade": ["a", "b"]}}, "'c' in row 2"),
    ("k ~ 0 + x", "ordinal", {}, "cutpoints take the place of the intercept"),
    ("n ~ 1", "ordinal", {}, "only one category"),
    ("k ~ offset(x)", "categorical", {}, "takes no offset"),
    ("k | trials(n) ~ 1", "multinomial", {}, r"cbind\(a, b, c\)"),
    ("cbind(k, c, y) ~ 1", "multinomial", {}, "y must be whole numbers.* row 0 is 0.5"),
    ("y ~ 1", "zero_one_inflated_beta", {}, "no zero_one_.* family.*'beta' with hurdle="),
    ("k ~ 1", "sratio", {}, "no sratio family. The nearest is 'ordinal'"),
    ("k ~ 1", "poisson", {"zero_inflation": "~ 0"}, "no terms.*leave its argument out"),
    ("t ~ 1", "truncated_gaussian", {"hurdle": "~ 1"}, "only counts are truncated by name"),
    ("t ~ 1", "lognormal", {"link": "log"}, "leave out link="),
    ("I(1e9 * k) | cens(1) ~ 1", "poisson", {}, "truncated only below .* row 0"),
    ("t | trunc(lb=n) ~ 1", "cox", {}, "not come before .* row 1 is 1"),
    ("k | trunc(ub=5) ~ 1", "zero_inflated_poisson", {}, "cannot be combined"),
    ("t ~ x + frailty(grade)", "cox", {}, r"write \(1\|group\)"),
    ("t ~ 1", "inverse.gaussian", {}, "no inverse_gaussian family"),
    ("t ~ 1", "gamma", {"dispersion": "~ x", "priors": OF_SHAPE}, "Intercept_dispersion"),
]  # fmt: skip


@pytest.mark.parametrize(("formula", "family", "options", "message"), ERRORS)
def test_bad_input_is_named(formula, family, options, message):
    with pytest.raises(ValueError, match=message):
        F(formula, DATA, family=family, **options)


SPELLINGS = {
    "cens": (["cens(c)", "cens(x = c)", "cens(c == 1)", "cens(c, 'right')"], [0, 1, 0, 1]),
    "trunc": (["trunc(-1)", "trunc(lb = -1)", "trunc(ub=Inf, lb=-1)"], [-1] * 4),
    "se": (["se(t)", "se(t, TRUE)", "se(sigma = F, x = abs(t))"], [3, 1, 2, 4]),
    "weights": (["weights(n)", "weights(3)", "weights(`n`)"], [3] * 4),
}


@settings(max_examples=25, deadline=None)
@given(st.lists(st.sampled_from([*SPELLINGS]), min_size=1, unique=True), st.data())
def test_additions_mean_the_same_in_any_order_and_spelling(names, data):
    calls = [data.draw(st.sampled_from(SPELLINGS[name][0])) for name in names]
    rows = parts_of(F(f"y|{' + '.join(calls)} ~ x", DATA)).store.rows()
    found = {"weights": rows.weights, **rows.additions}
    for name in names:
        assert_equal(
            found[{"cens": "censoring", "trunc": "lb"}.get(name, name)], SPELLINGS[name][1]
        )


_WORDS = [
    "t",
    "c",
    "code",
    "end",
    "0",
    "-1",
    "Inf",
    "TRUE",
    "'left'",
    "",
    "lb=",
    "sigma=",
    "|",
    "+",
]
_ARGUMENTS = st.lists(st.lists(st.sampled_from(_WORDS), max_size=2).map(" ".join), max_size=4)
_FUNCTIONS = st.sampled_from(["cens", "trunc", "se", "trials", "weights", "Surv", "cbind"])
_CALLS = st.builds(lambda name, given: f"{name}({', '.join(given)})", _FUNCTIONS, _ARGUMENTS)


@settings(max_examples=80, deadline=None)
@given(st.just("t") | _CALLS, st.lists(_CALLS, max_size=2))
def test_any_left_side_gives_a_model_or_is_refused(response, calls):
    with suppress(ValueError, TypeError):
        model = F(f"{response} {'|' * bool(calls)} {' + '.join(calls)} ~ x", DATA)
        assert np.isfinite(parts_of(model).store.rows().y).all()


def in_other_units(case):
    """Whether a response of this family can be multiplied by a number."""
    return case.family not in (*COUNTS, "beta", "ordinal", "categorical", "multinomial")


UNIT_CASES = [case for case in CASES if case.additions != TRUNC]
UNIT_CASES += [Case("gaussian", "log", CENS, dispersion=True), Case("gamma", "identity")]


@pytest.mark.parametrize("case", UNIT_CASES, ids=str)
def test_default_priors_predict_the_same_in_any_units(case):
    data, factor = case.simulate(60, 4)[0], 1000.0 if in_other_units(case) else 1
    other = data.assign(x=300 + 50 * data.x, z=data.z / 1e4 - 1)
    for name in {"y", "y2", "lb", "ub", "s"}.intersection(data):
        other[name] = factor * data[name]
    found = []
    for table in (data, other):
        model, rng = definition_of(case.model(table)), np.random.default_rng(0)
        layout = model._layout  # the draws are drawn in, so that bounded links allow them
        values = layout.record(0.1 * layout.sample_prior(3, rng) + 0.9 * layout.start(), rng)
        found.append(model.log_likelihood(values, slice(None)))
    has_density = (data.c == 0) & ((data.y != 0) | (not case.zeros and case.family != "tweedie"))
    assert np.isfinite(found[0]).any()
    assert_allclose(found[1] + np.log(factor) * has_density.to_numpy(), found[0], 1e-6, 1e-6)


def cautions(formula, data, family, **options):
    found = definition_of(F(formula, data, family=family, **options)).cautions()
    return " ".join(found)


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=90), "arm": np.repeat(list("abc"), 30)})
    return data.assign(k=rng.integers(0, 4, 90), t=rng.exponential(size=90), c=np.arange(90) % 2)


def test_ordinary_data_get_no_caution(rows):
    for family in ("ordinal", "categorical"):
        assert cautions("k ~ x + arm", rows, family) == ""
    assert cautions("k ~ arm", rows, "poisson", hurdle="~ arm") == ""
    assert cautions("t | cens(c) ~ arm", rows, "cox") == ""


def test_a_known_precision_covers_every_category(rows):
    known = {"precision": {"arm": psomh.random_walk(3)}, "levels": {"arm": list("abc")}}
    assert repr(F("k ~ (1|arm)", rows, family="categorical", **known)).count("known precision") == 3


def prior_sd(formula, data, **options):
    return parts_of(F(formula, data, **options)).fixed.prior.sds[0]


def test_studies_that_agree_do_not_shrink_the_interval_below_their_errors():
    data = {"y": [0.2, 0.25, 0.22], "s": np.array([0.3, 0.25, 0.35])}
    error = np.sum(data["s"] ** -2) ** -0.5
    assert psomh.sample(F("y | se(s) ~ 1", data), seed=1).draws["coef"].std() == pytest.approx(
        error, rel=0.1
    )


def test_default_priors_reach_what_the_recorded_responses_hide():
    tail = stats.truncnorm(3, np.inf).ppf(np.linspace(0.01, 0.99, 50))
    assert prior_sd("y | trunc(lb=3) ~ 1", {"y": tail}) > tail.mean() / 2
    wide = {"y": np.linspace(0, 0.01, 10), "end": 10.0}
    assert prior_sd("y | cens(2, end) ~ 1", pd.DataFrame(wide)) > 5
    for time in (1.001, 365):
        data = {"t": np.full(10, time), "side": np.tile([-1, 1], 5)}
        assert prior_sd("t | cens(side) ~ 1", data, family="lognormal") == pytest.approx(
            2.5 * 11**0.5
        )
    assert prior_sd("y ~ 1", {"y": [0, 0, 2.5]}, family="hurdle_lognormal") == 2.5


def test_a_key_that_fits_two_predictors_is_refused(rows):
    priors = psomh.Priors(slopes={"x_zero": psomh.Normal(0, 1)})
    with pytest.raises(ValueError, match="two predictors"):
        F("k ~ x_zero", rows.assign(x_zero=rows.t), family="poisson", hurdle="~ x", priors=priors)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_reversible_jump_selects_in_the_predictor_that_is_named(rows):
    model = F("k ~ x", rows, family="categorical")
    draws = psomh.sample(model, method=psomh.Method("rj", select="coef_2"), draws=100, seed=1).draws
    assert (draws["coef_2"][..., 1] == 0).any() and draws["coef_1"].all()
    with pytest.raises(ValueError, match="select must be one of 'coef_1'"):
        psomh.sample(model, method="rj")
    with pytest.raises(psomh.NotApplicableError, match="ordinal"):
        psomh.sample(F("k ~ x", rows, family="ordinal"), method="rj")


def test_tweedie_refuses_small_counts_but_not_rounded_amounts(rows):
    for unit in (1, 0.25):
        with pytest.raises(ValueError, match="small counts"):
            F("y ~ 1", {"y": unit * rows.k}, family="tweedie")
    assert "power" in repr(
        F("y ~ 1", {"y": np.append(np.round(300 * rows.t), 1)}, family="tweedie")
    )


def test_the_partial_likelihoods_scores_are_efrons():
    rng = np.random.default_rng(0)
    time, event, eta = rng.integers(2, 7, 30) * 1.0, rng.random(30) < 0.7, rng.normal(size=30)
    entry = time - rng.choice([1, 9], 30)

    def efron(eta):
        total = eta[event].sum()
        for t in np.unique(time[event]):
            tied, at_risk = np.exp(eta[event & (time == t)]), np.exp(eta[(entry < t) & (t <= time)])
            total -= np.log(at_risk.sum() - np.arange(len(tied)) / len(tied) * tied.sum()).sum()
        return total

    slopes = [(efron(eta + step) - efron(eta - step)) / 2e-6 for step in 1e-6 * np.eye(30)]
    assert_allclose(martingale_residuals(entry, time, event, np.ones(30), eta), slopes, atol=1e-6)


def test_frailties_raise_no_doubt_of_a_smooth_baseline_and_hide_none():
    rng = np.random.default_rng(0)
    x, pair = rng.normal(size=600), np.arange(600) // 2
    time = rng.exponential(size=600) * np.exp(rng.normal(0, 1.5, 300)[pair] - x)
    assert cautions("t ~ x + (1|g)", {"t": time, "x": x, "g": pair}, "cox") == ""
    coarse = {"t": np.ceil(rng.exponential(size=600) * np.exp(-2 * x)), "x": x, "g": pair % 10}
    assert "partial likelihood" in cautions("t ~ x + (1|g)", coarse, "cox")


def test_a_baseline_follows_a_strong_predictor_and_is_doubted_at_a_sharp_peak():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=400), rng.exponential(size=400)
    strong = F("t ~ x", {"t": np.exp(np.arcsinh(np.log(noise) - 3 * x)), "x": x}, family="cox")
    estimates = definition_of(strong).estimates()
    assert abs(estimates.coefficients(False)[1] - 3) < 0.4  # three errors of the partial likelihood
    assert not definition_of(strong).cautions()
    time = np.where(noise < 0.04, 1 + noise, 30 * noise)  # a few events at once, then a lull
    cut = pd.DataFrame(
        {"from": 0.0, "t": np.minimum(time, 1.05), "e": time < 1.05, "x": 1.0 * (x > 0)}
    )
    later = pd.DataFrame({"from": 1.05, "t": time, "e": True, "x": 0.0})[time > 1.05]
    assert "partial likelihood" in cautions(
        "Surv(`from`, t, e) ~ x", pd.concat([cut, later]), "cox"
    )


def test_a_second_predictor_must_be_a_formula(rows):
    with pytest.raises(TypeError, match="zero_inflation must be a formula, such as '~ 1'"):
        F("k ~ x", rows, family="poisson", zero_inflation=True)


def test_cautions_on_zeros(rows):
    assert "coef[x]: every response is zero" in cautions("I(0 * t) ~ x", rows, "hurdle_gamma")
    text = cautions("I(k + 1) ~ x", rows, "poisson", zero_inflation="~ 1")
    assert "bounds coef_zero[Intercept]: no response is zero. Leave out zero_inflation=" in text
    text = cautions("I(k + (arm == 'b')) ~ x", rows, "poisson", hurdle="~ arm")
    assert "bounds coef_zero[arm[T.b]]: the predictors pick out rows that have no zeros" in text


@pytest.mark.parametrize("family", ["weibull", "cox", "gaussian"])
def test_cautions_on_censoring(rows, family):
    assert "every response is censored on the right" in cautions("t | cens(1) ~ 1", rows, family)
    text = cautions("t | cens(arm == 'c') ~ arm", rows, family)
    assert "bounds coef[arm[T.c]]: the predictors pick out rows that are all censored" in text


def test_cautions_on_categories(rows):
    five = {"k": range(5)}
    assert "No response is '4'" in cautions("k ~ x", rows, "ordinal", levels=five)
    text = cautions("k ~ 1", rows, "categorical", levels=five)
    assert "bounds coef_4[Intercept]: no response is '4'" in text
    sorted_by_x = rows.assign(k=np.digitize(rows.x, [-0.5, 0.5]))
    assert "coef[x]: the predictors fit" in cautions("k ~ x", sorted_by_x, "ordinal")
    without_reference = rows.assign(k=np.where(rows.arm == "b", 1 + rows.k % 2, rows.k % 3))
    text = cautions("k ~ arm", without_reference, "categorical")
    assert "bounds coef_1[arm[T.b]], coef_2[arm[T.b]]: the predictors fit" in text
