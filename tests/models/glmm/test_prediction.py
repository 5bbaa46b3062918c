import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.fits import fit_of
from support.montecarlo import assert_expectation

import psomh
from psomh import GLMM, Basis, Grouped
from psomh.models.definition import definition_of
from psomh.results.fit import record_of

N = 40


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=N), "e": rng.uniform(1, 2, N), "y": rng.integers(1, 4, N)}
    return pd.DataFrame(columns | {"g": list("abcd") * 10, "f": list("uv") * 20, "n": 5})


def fitted(model, draws=20, **fixed):
    """A fit with arbitrary draws, so that predictions can be worked out by hand."""
    rng = np.random.default_rng(1)
    values = {
        name: np.full(
            (2, draws, *v.shape), fixed.get(name, rng.uniform(0.1, 1, (2, draws, *v.shape)))
        )
        for name, v in definition_of(model).variables.items()
    }
    return fit_of(values, model)


def test_new_rows_reuse_the_transformations_but_not_the_offsets(data):
    fit = fitted(
        GLMM.from_formula("y ~ scale(x) + f + offset(log(e)) + (x|g)", data, family="poisson")
    )
    coef, effect = np.moveaxis(fit.draws["coef"], 2, 0), fit.draws["effect_g"][:, :, 2]
    rate = coef[0] + coef[1] * (3 - data.x.mean()) / data.x.std() + coef[2] + effect @ [1, 3]
    new = {"x": [3], "f": ["v"], "g": ["c"]}
    assert_allclose(fit.predict(new | {"e": [7]})[..., 0], 7 * np.exp(rate))
    assert_allclose(fit.predict(new, kind="link", offset=0)[..., 0], rate)
    assert_allclose(fit.predict(data[::-1]), fit.predict()[..., ::-1])
    with pytest.raises(ValueError, match="no column 'e'"):
        fit.predict(new)
    with pytest.raises(ValueError, match="f is 'w' in row 0"):
        fit.predict(new | {"f": ["w"]}, offset=0)
    with pytest.raises(ValueError, match="missing in 'g'"):
        fit.predict(new | {"g": [None]}, offset=0)


def test_an_offset_array_is_never_reused(data):
    X = data[["x"]]
    by_formula, by_arrays = (
        GLMM.from_formula("y ~ 0 + x", data, offset=data.e),
        GLMM(data.y, X, offset=data.e),
    )
    for fit, new in ((fitted(by_formula), X), (fitted(by_arrays), {"X": X})):
        with pytest.raises(ValueError, match="new rows' offset"):
            fit.predict(new)
        assert_allclose(fit.predict(new, offset=data.e + 1), fit.predict() + 1)


def test_unseen_groups_are_drawn_from_the_population(data):
    model = GLMM.from_formula("y ~ 0 + (x|g)", data)
    fit = fitted(model, 2000, sd_g=[2, 3], corr_g=[[1, -0.6], [-0.6, 1]])
    new = pd.DataFrame({"g": ["new", "new", "other", "new", "a"], "x": [0, 1, 0, 0, 0]})
    level, raised, other, again, seen = np.moveaxis(fit.predict(new, seed=1), 2, 0)
    assert_array_equal(level, again)
    assert_array_equal(seen, fit.draws["effect_g"][:, :, 0, 0])
    slope = raised - level
    for values, expected in [
        (level, 0),
        (level**2, 4),
        (slope**2, 9),
        (level * slope, -3.6),
        (level * other, 0),
    ]:
        assert_expectation(values, expected)
    assert_array_equal(fit.predict(new[::-1], seed=1)[..., ::-1], fit.predict(new, seed=1))
    with pytest.warns(psomh.PsomhWarning, match="'A ' is treated as a new group"):
        fit.predict({"g": ["A "], "x": [0]})


def test_an_unseen_group_follows_each_draws_own_sd(data):
    fit = fitted(GLMM.from_formula("y ~ 0 + (1|g:f)", data), 2000)
    effect = fit.predict({"g": ["a"], "f": ["v"]}, seed=1)[..., 0]
    assert_expectation((effect / fit.draws["sd_g:f"]) ** 2, 1)


def test_effects_can_be_left_out(data):
    basis = data[["x", "e"]].to_numpy()
    fit = fitted(GLMM.from_formula("y ~ (1|g) + (1|f)", data, effects={"s": Basis(basis)}))
    draws = fit.draws
    assert_allclose(fit.predict({"unused": [0]}, effects=False), draws["coef"])
    assert_allclose(
        fit.predict({"f": ["v"]}, effects=["f"]), draws["coef"] + draws["effect_f"][..., 1:]
    )
    assert_allclose(fit.predict(effects="s"), draws["coef"] + draws["effect_s"] @ basis.T)
    assert_allclose(fit.predict(data[:3], terms={"s": basis[:3]}), fit.predict()[..., :3])
    with pytest.raises(ValueError, match="'s' needs its new rows"):
        fit.predict(data)
    with pytest.raises(ValueError, match="each of effects="):
        fit.predict(effects=["h"])


def test_a_known_precision_refuses_unseen_levels(data):
    options = {"levels": {"g": list("abcde")}, "precision": {"g": psomh.random_walk(5)}}
    fit = fitted(GLMM.from_formula("y ~ 0 + (1|g)", data, **options))
    assert_array_equal(fit.predict({"g": ["e"]}), fit.draws["effect_g"][..., 4:])
    with pytest.raises(ValueError, match="known precision"):
        fit.predict({"g": ["z"]})


@pytest.mark.parametrize(("left", "trials"), [("cbind(y, n - y)", None), ("y", "n")])
def test_trials_matter_only_for_responses(data, left, trials):
    model = GLMM.from_formula(f"{left} ~ x", data, family="binomial", trials=trials)
    fit, new = fitted(model, 1000, coef=[np.log(3), 0]), {"x": [1.0]}
    assert_allclose(fit.predict(new), 0.75)
    assert_expectation(fit.predict(new, kind="response", trials=40, seed=1)[..., 0], 30)
    assert_expectation(fit.predict(new | {"y": [0], "n": [8]}, kind="response", seed=1)[..., 0], 6)
    with pytest.raises(ValueError, match="new rows' trials"):
        fit.predict(new, kind="response")


def test_array_models(data):
    codes, X, basis = np.arange(N) % 4, data[["x", "e"]], data[["e"]].to_numpy() ** 2
    effects = {"g": Grouped(codes, labels=list("dcba")), "s": Basis(basis)}
    fit = fitted(GLMM(data.y, X, effects=effects, family="lognormal"))
    new = {"X": X[["e", "x"]][:3], "s": basis[:3]}
    expected = np.exp(
        fit.predict(kind="link")[..., :3] + fit.draws["sd_residual"][..., None] ** 2 / 2
    )
    for groups in (
        [0, 1, 2],
        list("dcb"),
        Grouped([0, 1, 2]),
        Grouped([2, 1, 0], labels=list("bcd")),
    ):
        assert_allclose(fit.predict(new | {"g": groups}), expected)
    unseen = fit.predict({"X": np.zeros((3, 2)), "s": np.zeros(3), "g": [900, 4, 900]})
    assert (unseen[..., 0] == unseen[..., 2]).all() and (unseen[..., 0] != unseen[..., 1]).all()
    for wrong, message in [
        ({"X": np.ones((3, 3))}, "2 columns"),
        ({"s": np.ones((3, 2))}, "1 column"),
        ({"ofset": 1}, "'offset'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(new | {"g": [0, 1, 2]} | wrong)


def test_more_rows_follow_the_models_own(data):
    def by_arrays(part):
        return {"y": part.y, "X": part[["x"]], "offset": part.e, "g": pd.factorize(part.g)[0]}

    def array_model(part):
        arrays = by_arrays(part)
        return GLMM(effects={"g": Grouped(arrays.pop("g"))}, **arrays)

    def formula_model(part):
        return GLMM.from_formula("y ~ x + f + (x|g)", part, offset="e")

    for make, convert in ((formula_model, pd.DataFrame), (array_model, by_arrays)):
        whole, updated = make(data), definition_of(make(data[:20])).with_rows(convert(data[20:]))
        values = record_of(fitted(whole)).pooled_draws()
        assert_allclose(
            *(m.log_likelihood(values, slice(None)) for m in (updated, definition_of(whole)))
        )
        with pytest.raises(ValueError, match="Declare every level"):
            definition_of(make(data[:2])).with_rows(convert(data))


def test_a_new_offset_leaves_the_formulas_own(data, tmp_path):
    model = GLMM.from_formula("y ~ 0 + x + offset(log(e))", data, offset="n")
    fitted(model).save(tmp_path / "fit")
    for fit in (fitted(model), psomh.load(tmp_path / "fit")):
        assert_allclose(
            fit.predict(offset=1), fit.draws["coef"] * data.x.values + np.log(data.e.values) + 1
        )


DAYS = pd.date_range("2020-03-28", periods=4, tz="Europe/Berlin")
SINGLE = np.float32([0.1, 0.2, 0.7, 1.3])


@pytest.mark.parametrize("term", ["(1|g)", "(1|f:g)", "C(g)"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (DAYS, DAYS.tz_convert("UTC")),
        (DAYS, DAYS.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ")),
        (SINGLE, SINGLE.astype(float)),
        (SINGLE.astype(float), SINGLE),
        ([10**18 + k for k in range(4)], [Decimal(f"{10**18 + k}.00") for k in range(4)]),
        ([0.5, 1.1, 2, 3], pd.Categorical([Decimal(k) for k in ("0.50", "1.10", "2.0", "3")])),
        (pd.to_timedelta(range(4), "D"), [datetime.timedelta(k) for k in range(4)]),
        ([True, False] * 2, [1, 0] * 2),
    ],
    ids=range(8),
)
def test_groups_match_by_value(data, term, old, new):
    fit = fitted(GLMM.from_formula(f"y ~ {term}", data.assign(g=pd.Series(old).repeat(10).array)))
    assert_array_equal(fit.predict(data.assign(g=pd.Series(new).repeat(10).array)), fit.predict())


@pytest.mark.parametrize(
    "values",
    [
        [10**30 + k for k in range(3)],
        [Decimal(f"0.1000000000000000000{k}") for k in range(3)],
        [2**60, 2**60 + 1, 0.5],
        np.datetime64("2020-01-01", "ns") + np.arange(3),
        ["1.1", "1.10", "1.100"],
    ],
)
def test_close_values_stay_distinct(values, caplog):
    fit = fitted(GLMM.from_formula("y ~ (1|g)", {"y": [1, 2], "g": values[:2]}))
    assert len(fit.labels["effect_g"]) == 2
    fit.predict({"g": values})
    assert "1 of 3 rows fell in 1 unseen group of g" in caplog.text


def test_a_fit_of_format_1_knows_the_groups_that_it_named_inexactly():
    """Release 0.1.0 wrote it for `y ~ (1|id) + (1|time) + (1|day:size)` and these columns."""
    fit = psomh.load(Path(__file__).with_name("rounded-levels.psomh"))
    new = {
        "id": [Decimal(10**18 + 1000 * k + 7) for k in range(4)],
        "time": np.datetime64("2020-01-01", "ns") + 1001 * np.arange(4),
        "day": DAYS.tz_convert("UTC"),
        "size": [Decimal(k) for k in ("0.5", "1.1", "2", "3")],
    }
    assert_array_equal(fit.predict(new), fit.predict())


def test_dates_written_another_way_are_pointed_out(data, caplog):
    days = DAYS.tz_localize(None)
    for term in ("g", "f:g"):
        fit = fitted(GLMM.from_formula(f"y ~ (1|{term})", data.assign(g=days.repeat(10))))
        for new in (days.strftime("%d/%m/%Y"), days.strftime("%Y%m%d").astype(int), DAYS):
            with pytest.warns(psomh.PsomhWarning, match="written like '2020-03-28'.* 1 of 1 rows"):
                fit.predict({"g": new[:1], "f": ["u"]})
    fit.predict({"g": ["2020-03-28", "2021-01-01"], "f": ["u", "u"]})
    assert "1 of 2 rows" in caplog.text
    with pytest.warns(psomh.PsomhWarning, match="no row is in a group that the model has"):
        fit.predict({"g": days + pd.Timedelta(days=9), "f": ["u"] * 4})
