"""Warnings that the priors decide the answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import psomh
from psomh import GLMM, HalfNormal, Normal, Priors
from psomh.models.definition import definition_of
from psomh.models.glmm.separation import separating_directions


@pytest.fixture
def data():
    rng = np.random.default_rng(4)
    d = pd.DataFrame({"g": np.arange(240) % 20, "x": rng.normal(size=240)})
    d["a"], d["b"], d["arm"] = rng.choice(list("pq"), 240), rng.choice(list("uvw"), 240), d.g % 2
    d["y"] = 250 + 10 * d.x + 200 * d.arm + rng.normal(0, 30, 20)[d.g] + rng.normal(0, 20, 240)
    d["hit"], d["count"] = rng.logistic(size=240) < d.x, rng.poisson(1, 240)
    return d


def said(formula, data, **options):
    return " ".join(definition_of(GLMM.from_formula(formula, data, **options)).cautions())


@pytest.mark.parametrize(
    ("priors", "named"),
    [
        (Priors(coef={"Intercept": Normal(0, 10)}), "coef[Intercept]"),
        (Priors(intercept=Normal(0, 10)), "coef[Intercept]"),
        (Priors(slopes={"arm": Normal(0, 1)}), "coef[arm]"),
        (Priors(slopes={"x": Normal(0, 0.1)}), "coef[x]"),
        (Priors(sd={"g": HalfNormal(1)}), "sd_g"),
        (Priors(sd={"residual": HalfNormal(1)}), "sd_residual"),
    ],
)
def test_a_conflict_is_named_even_if_the_effects_absorb_it(data, priors, named):
    text = said("y ~ x + arm + (1|g)", data, priors=priors)
    assert f"conflicts with the data: {named} has" in text and text.count("data say") == 1


@pytest.mark.parametrize(
    "priors",
    [None, Priors(coef=Normal(0, 1e6), sd=HalfNormal(1e6)), Priors(slopes={"x": Normal(10, 0.01)})],
)
def test_priors_that_agree_with_the_data_pass_however_wide_or_narrow(data, priors):
    assert not said("y ~ x + arm + a*b + (1|g)", data, priors=priors)


def test_coefficients_that_conflict_only_together_are_named(data):
    data["twin"] = data.x + 0.02 * data.g / 20
    text = said(
        "y ~ x + twin + arm + (1|g)",
        data,
        priors=Priors(slopes=dict.fromkeys(["x", "twin"], Normal(0, 0.1))),
    )
    assert (
        "conflicts with the data: coef[x]" in text or "conflicts with the data: coef[twin]" in text
    )


def test_collinear_columns_and_empty_cells_are_named(data):
    assert "determines coef[x], coef[I(2 * x)]:" in said("y ~ x + a + I(2 * x)", data)
    assert "collinear" in said("y ~ x + cm", data.assign(cm=np.float32(2.54 * data.x)))
    lacking = data[(data.a != "q") | (data.b != "w")]
    assert "determines coef[a[T.q]:b[T.w]]:" in said("y ~ x + a*b", lacking)
    assert not said(
        "y ~ year + I(year^2) + I(year^3) + I(year^4)", data.assign(year=2000 + data.g // 2)
    )
    assert "coef[w]" in said("y ~ x + w", data.assign(w=(data.x + 0.7) - data.x))


@pytest.mark.parametrize(("response", "family"), [("hit", "bernoulli"), ("count", "negbin")])
def test_a_level_without_events_is_named(data, response, family):
    assert not said(f"{response} ~ x + b + (1|g)", data, family=family)
    data[response] *= data.b != "v"
    assert "bounds coef[b[T.v]]:" in said(f"{response} ~ x + b + (1|g)", data, family=family)


def test_one_row_among_many_decides_whether_there_is_separation():
    x = np.random.default_rng(0).normal(size=9000)
    y = x > 0
    assert "coef[x]" in said("y ~ x", {"x": x, "y": y}, family="bernoulli")
    y[1] = not y[1]
    assert "separation" not in said("y ~ x", {"x": x, "y": y}, family="bernoulli")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), rows=st.integers(6, 25), width=st.integers(1, 4))
def test_separation_agrees_with_linear_programming(seed, rows, width):
    rng = np.random.default_rng(seed)
    X = np.linalg.qr(np.c_[np.ones(rows), rng.normal(size=(rows, width)).round(seed % 2)])[0]
    sides = np.sign(X[:, 1] + rng.normal(0, 0.2, rows)) * (rng.random(rows) < 0.95)
    turned, peaked = X * sides[:, None], X[sides == 0]
    best = linprog(-turned.sum(0), -turned, np.zeros(rows), peaked, 0 * peaked[:, 0], (-1, 1))
    assert (separating_directions(X * rows**0.5, sides).shape[1] > 0) == (best.fun < -1e-7)


def test_a_given_prior_on_an_uncentred_slope_is_named(data):
    years = data.assign(x=data.x + 2015)
    assert "x is far from zero" in said("y ~ x + (x|g)", years, priors=Priors(sd=HalfNormal(100)))
    assert not said("y ~ x + (x|g)", years)


def test_entangled_columns_that_the_formula_cannot_see_are_named(data):
    years = data.assign(x=data.x + 2015, squared=(data.x + 2015) ** 2)
    assert "squared is far from zero" in said("y ~ x + (x + squared|g)", years)


def test_a_covariance_prior_conflicts_through_its_variances(data):
    priors = Priors(covariance=psomh.InverseWishart(100, 1))
    assert "sd_g[Intercept] has" in said("y ~ x + arm + (x|g)", data, priors=priors)


def test_many_rare_events_do_not_conflict_with_the_default(data):
    events = np.random.default_rng(0).binomial(10**6, 2e-6, 240)
    assert not said("y ~ x", data.assign(y=events), family="binomial", trials=10**6)


def test_a_year_and_its_shifted_copy_are_collinear_in_tall_data():
    year = np.random.default_rng(0).integers(2010, 2020, 300_000)
    assert "collinear" in said("y ~ year + I(year - 2000)", {"y": year % 3, "year": year})


@pytest.mark.parametrize("method", [psomh.approximate, psomh.find_mode])
def test_methods_without_chains_warn_too(data, method):
    with pytest.warns(psomh.PsomhWarning, match="collinear"):
        method(GLMM.from_formula("y ~ x + I(2 * x)", data), seed=1)


def test_a_caution_is_warned_printed_advised_and_saved_but_leaves_the_verdict(data, tmp_path):
    with pytest.warns(psomh.PsomhWarning, match="collinear") as seen:
        fit = psomh.sample(GLMM.from_formula("y ~ x + I(2 * x)", data), seed=1)
    fit.save(tmp_path / "fit")
    assert fit.ok and len(seen) == 1
    for each in (fit, fit.thin(2), psomh.load(tmp_path / "fit")):
        assert "collinear" in str(each) and "collinear" in each.advice()
