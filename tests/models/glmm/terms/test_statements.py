"""How structured terms are written, what they refuse, and when they warn."""

import numpy as np
import pandas as pd
import pytest

import psomh
from psomh.models.definition import definition_of
from tests.support.dense_terms import AREAS, OLD, PAIRS, RELATED, TABLE, TERMS

F, DATA = psomh.GLMM.from_formula, TABLE[OLD]
MAP = {"adjacency": {"area": PAIRS}, "levels": {"area": range(AREAS)}}
LOPSIDED = np.eye(AREAS) + np.eye(AREAS, k=1)


def related(matrix, levels=AREAS):
    return {"covariance": {"area": matrix}, "levels": {"area": range(levels)}}


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(dose)", {}, "4 distinct values, too few for k=10. Pass k=4"),
        ("s(one)", {}, "Make it a factor or a slope"),
        ("s(arm)", {}, "must hold numbers or dates"),
        ("s(x, k=2.5)", {}, "k must be an integer"),
        ("s(x, 5)", {}, "Name options"),
        ("s(x, K=5)", {}, "must be one of 'k'"),
        ("s(x, bs='ps')", {}, "bs must be one of"),
        ("s(x, period=3)", {}, "for a cyclic spline"),
        ("s(x|g)", {}, "use by="),
        ("s(x):arm", {}, "misplaced"),
        ("s(x) + s(x, k=5)", {}, "twice, with different options"),
        ("s(x, I(2*x))", {}, "lie on a line"),
        ("s(poly(x, 2))", {}, "several columns"),
        ("te(x)", {}, "takes 2 to 3"),
        ("te(x, z, k=c(4, 4, 4))", {}, "one value or 2"),
        ("gp(dose)", {}, "4 distinct point"),
        ("gp(x, cov='matern')", {}, "cov must be one of"),
        ("mo(arm)", {}, "has no order"),
        ("mo(x)", {}, "takes from 3 to 30"),
        ("rw2(v)", {}, "3 distinct value"),
        ("ar1(hour|g)", {}, "not whole steps apart"),
        ("ar1(week|arm)", {}, "group 'a' has the duplicate time 0, in row 0 and row 6"),
        ("ou(week|arm)", {}, "duplicate time"),
        ("ar1(arm)", {}, "list its labels in order"),
        ("ar1(week|hour)", {}, "no group has two times"),
        ("toep(week)", {}, r"must read toep\(time\|group\)"),
        ("toep(day|g, replicates=TRUE)", {}, "60 times"),
        ("seasonal(day)", {}, "period=12"),
        ("seasonal(week, 4)", {}, "less than two periods"),
        ("icar(area)", {}, "pass adjacency="),
        ("x", MAP | {"levels": {}}, r"no icar\(area\) or bym2\(area\) uses it"),
        ("icar(area)", {"adjacency": {"area": LOPSIDED}}, "needs the level of each of its rows"),
        ("icar(area)", {"adjacency": {"area": PAIRS}}, "area is '11' in row"),
        ("icar(area)", MAP | {"adjacency": {"area": LOPSIDED}}, "must be symmetric"),
        ("bym2(area)", {"adjacency": {"area": {0: [1], 1: []}}}, "must be symmetric"),
        (
            "bym2(area)",
            {"adjacency": {"area": {0: [1], 1: [0]}}},
            "a label that adjacency.* lacks",
        ),
        ("(1|area)", related(LOPSIDED), "must be symmetric"),
        ("(1|area)", related(RELATED - 2 * np.eye(AREAS)), "positive definite"),
        ("(1|area)", related(RELATED[:5, :5], 5), "a label that covariance.* lacks"),
        ("(1|area)", related(RELATED[:5, :5]), "each of 12 levels"),
        ("(x|area)", related(RELATED), r"write \|\|"),
        ("(x|mm(a, b))", {}, "has slopes"),
        ("mm(a, b)", {}, "after a bar"),
        ("(1|mm(a, b, weights=cbind(z, w)))", {}, "z must be zero or more"),
    ],
)
def test_what_cannot_be_meant_is_refused_by_its_cause(terms, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        F(f"y ~ {terms}", DATA, **options)


@pytest.mark.parametrize(
    ("terms", "priors", "message"),
    [
        ("ar1(day)", {"correlation": psomh.Fixed(1)}, "strictly between -1 and 1"),
        ("cs(week|g)", {"correlation": psomh.Fixed(-0.5)}, "between -0.2 and 1"),
        ("cs(week|g)", {"correlation": psomh.LKJ(0.6)}, "eta must be above 0.8$"),
        ("bym2(area)", {"mixing": psomh.PC(0.5, 0.1)}, "alpha must be above"),
        ("(x|g)", {"correlation": psomh.PC(0.5, 0.1)}, "take LKJ"),
        ("s(x)", {"lengthscale": {"s(x)": psomh.PC(1, 0.1)}}, "no term takes that prior"),
        ("mo(dose)", {"slopes": {"mo(dose)": psomh.Normal(1, 1)}}, "mean 0"),
    ],
)
def test_priors_that_do_not_suit_are_refused(terms, priors, message):
    with pytest.raises(ValueError, match=message):
        F(f"y ~ {terms}", DATA, priors=psomh.Priors(**priors), **MAP if "bym2" in terms else {})


def prior_draws(terms, count=20_000, **priors):
    model = F(f"y ~ {terms}", DATA, priors=psomh.Priors(**priors), **MAP if "bym2" in terms else {})
    return definition_of(model).sample_prior(count, np.random.default_rng(1))


@pytest.mark.parametrize(
    ("terms", "argument", "variable", "u", "beyond"),
    [
        ("rw1(week)", "sd", "sd", 0.7, np.greater),
        ("ar1(week)", "correlation", "corr", 0.8, lambda x, u: np.abs(x) > u),
        ("cs(week|g)", "correlation", "corr", 0.15, lambda x, u: np.abs(x) > u),
        ("gp(u, v)", "lengthscale", "lengthscale", 0.3, np.less),
        ("bym2(area)", "mixing", "mixing", 0.2, np.less),
    ],
)
def test_a_pc_prior_has_the_tail_that_it_states(terms, argument, variable, u, beyond):
    draws = prior_draws(terms, 5000, **{argument: psomh.PC(u, 0.4)})[f"{variable}_{terms}"]
    assert abs(beyond(draws, u).mean() - 0.4) < 4.5 * np.sqrt(0.4 * 0.6 / len(draws))


def test_the_pc_density_of_a_correlation_is_exponential_in_its_distance():
    models = [
        F("y ~ ar1(week)", DATA, priors=psomh.Priors(correlation=p))
        for p in (psomh.PC(0.5, 0.4), None)
    ]
    values = definition_of(models[1]).sample_prior(50, np.random.default_rng(1))
    pc, uniform = (definition_of(model).log_prior(values) for model in models)
    rho = values["corr_ar1(week)"]
    distance, rate = np.sqrt(-np.log1p(-(rho**2))), -np.log(0.4) / np.sqrt(-np.log(0.75))
    expected = np.log(rate * np.abs(rho) / ((1 - rho**2) * distance)) - rate * distance
    np.testing.assert_allclose(pc - uniform, expected, atol=2e-3)


def evidence(formula, data, **options):
    """By Laplace's method, which is a fixed function of the posterior."""
    fitted = definition_of(F(formula, data, **options)).posterior().natural().quadratic
    return fitted.marginal.log_density(fitted.theta) + fitted.marginal.offset


@pytest.mark.parametrize(
    "key",
    ["s", "te", "thin plate", "matern32", "basis of waves", "mo", "rw2", "seasonal", "ar1", "ou"],
)
def test_defaults_do_not_depend_on_units_or_origins(key):
    columns = ["x", "z", "u", "v", "week", "hour", "day", "dose"]
    moved = DATA.assign(**{name: 1990 + DATA[name] / 12 for name in columns})
    formula = f"y ~ {TERMS[key].formula}"
    assert evidence(formula, moved) == pytest.approx(evidence(formula, DATA), abs=1e-3)


@pytest.mark.parametrize(
    "times",
    [
        pd.Timestamp("2020-02-20") + pd.to_timedelta(7 * DATA.day, "D"),
        (pd.Timestamp("2020-02-20") + pd.to_timedelta(DATA.day, "D")).dt.strftime("%Y-%m-%d"),
        pd.date_range("2001-01-31", periods=60, freq="ME")[DATA.day],
        pd.date_range("2020-03-01", periods=60, tz="Europe/Paris")[DATA.day],
        pd.to_timedelta(DATA.day, "h"),
        (1960 + DATA.day / 12).round(2),
        pd.date_range("2001-01-01", periods=60, freq="BME")[DATA.day],
        pd.period_range("2001Q1", periods=60, freq="Q")[DATA.day],
        pd.Categorical.from_codes(DATA.day, [f"visit {i}" for i in range(60)], True),
    ],
    ids=[
        "weeks",
        "text",
        "months",
        "summer time",
        "durations",
        "rounded years",
        "working days",
        "quarters",
        "labels",
    ],
)
def test_times_may_be_written_in_many_ways(times):
    for formula in ("y ~ ar1(day)", "y ~ rw2(day)"):
        found = evidence(formula, DATA.assign(day=times))
        assert found == pytest.approx(evidence(formula, DATA), abs=1e-3)


def test_centred_curves_bring_the_means_of_their_levels():
    def names(terms):
        return list(definition_of(F(f"y ~ {terms}", DATA)).variables)

    assert "arm[T.b]" in str(F("y ~ s(x, by=arm)", DATA))
    assert "arm[T.b]" not in str(F("y ~ s(x, by=arm) + (1|arm)", DATA))
    assert "arm[T.b]" not in str(F("y ~ s(x, by=arm) - arm", DATA))
    assert "sd_g" in names("rw1(week|g)") and "sd_g" not in names("g + rw1(week|g)")


def test_terms_go_on_any_predictor_and_smooths_stay_without_effects():
    model = F("y ~ s(x) + rw1(day)", DATA, dispersion="~ mo(dose) + ar1(week)")
    values = definition_of(model).sample_prior(5, np.random.default_rng(0))
    assert {"total_mo(dose)_dispersion", "corr_ar1(week)_dispersion"} <= values.keys()
    rng, definition = np.random.default_rng(0), definition_of(model)
    fixed = definition.predict(values, DATA[["x", "dose"]], "link", rng, effects=False)
    whole = definition.predict(values, None, "link", rng)
    np.testing.assert_allclose(whole - fixed, values["effect_rw1(day)"][:, DATA.day], atol=1e-9)
    np.testing.assert_allclose(fixed.mean(axis=1), values["coef"][:, 0])


def cautions(terms, signal, family="gaussian", **options):
    rng = np.random.default_rng(0)
    x, area = rng.uniform(size=600), rng.integers(AREAS, size=600)
    y = signal(x, area) + rng.normal(0, 0.5, 600)
    data = {"x": x, "area": area, "y": y if family == "gaussian" else rng.poisson(np.exp(2 + y))}
    return " ".join(definition_of(F(f"y ~ {terms}", data, family=family, **options)).cautions())


@pytest.mark.parametrize(
    ("terms", "cycles", "expected"),
    [
        ("s(x)", 1, ""),
        ("s(x)", 7, "too coarse"),
        ("s(x, k=40)", 7, ""),
        ("gp(x)", 4, ""),
        ("gp(x, k=15)", 4, "too coarse"),
        ("gp(x, k=10)", 4, "too coarse"),
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_basis_that_cannot_follow_the_data_says_so(terms, cycles, expected, family):
    """The counts are overdispersed, which is not a pattern."""
    found = cautions(terms, lambda x, _: np.sin(2 * np.pi * cycles * x), family)
    assert expected in found if expected else not found


@pytest.mark.parametrize(("columns", "k", "error"), [("x", 40, 0.02), ("x, z", 100, 0.1)])
def test_the_basis_of_a_process_serves_lengths_far_beyond_the_data(columns, k, error):
    """A plain trend asks for them. Evenly spaced frequencies would cut that posterior off."""
    rng = np.random.default_rng(0)
    data = {"x": rng.uniform(size=120), "z": rng.uniform(size=120)}
    data["y"] = 3 * data["x"] + rng.normal(0, 0.2, 120)
    thetas = np.log([[2, length, 0.2] for length in (0.3, 0.6, 1, 2, 4, 8)])
    heights = []
    for size in (k, 120):
        model = definition_of(F(f"y ~ gp({columns}, k={size})", data))
        heights.append(
            (marginal := model.posterior().natural().quadratic.marginal).log_density(thetas)
            + marginal.offset
        )
    np.testing.assert_allclose(*heights, atol=error, rtol=error / 10)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (DATA.day.where(DATA.day != 59, 58.13), "such as 58.13 make its step 0.01"),
        (200001 + DATA.day // 12 * 100 + DATA.day % 12, "seems to hold dates as numbers"),
    ],
)
def test_times_that_would_be_miscounted_are_pointed_out(times, message):
    with pytest.warns(psomh.PsomhWarning, match=message):
        F("y ~ ar1(day)", DATA.assign(day=times))


def test_a_period_is_not_counted_in_an_accidental_step():
    with pytest.raises(ValueError, match="usual gap in day is 1"):
        F("y ~ seasonal(day, 4)", DATA.assign(day=DATA.day.where(DATA.day != 59, 58.13)))
    with pytest.raises(TypeError, match="ordered categories"):
        F("y ~ ar1(week)", DATA.assign(week=pd.Categorical("w" + DATA.week.astype(str))))


def test_a_slope_beside_curves_by_level_is_that_of_the_first_level():
    y = DATA.x * np.where(DATA.arm == "a", 1, 5) + np.random.default_rng(0).normal(
        0, 0.1, len(DATA)
    )
    posterior = definition_of(F("y ~ x + s(x, by=arm)", DATA.assign(y=y))).posterior()
    assert posterior.record(posterior.start[None])["coef"][0, 1] == pytest.approx(1, abs=0.05)


def test_an_icar_says_when_its_connected_sets_differ():
    assert not cautions("icar(area)", lambda x, area: 0 * x, **MAP)
    assert "5 areas with '6'" in cautions("icar(area)", lambda x, area: 1.0 * (area > 5), **MAP)
    assert not cautions("bym2(area)", lambda x, area: 1.0 * (area > 5), **MAP)


@pytest.mark.parametrize("method", ["collapsed", "gibbs", "rwwg"])
def test_sweeps_refuse_a_term_that_would_hold_them_still(method):
    with pytest.raises(psomh.NotApplicableError, match=r"too slow for mo\(dose\)"):
        psomh.sample(F("y ~ mo(dose) + (1|g)", DATA), method=method)


def test_partitions_are_refused_and_one_file_is_read_whole(tmp_path):
    for name in "ab":
        DATA.to_parquet(tmp_path / f"{name}.parquet")
    assert "s(x)" in str(F("y ~ s(x)", tmp_path / "a.parquet"))
    with pytest.raises(ValueError, match="learns from all the rows"):
        F("y ~ s(x)", tmp_path)
