"""Effects, contrasts and slopes, against `predict` on whole tables and against quadrature."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special
from support.family_cases import EVERY_SHAPE, LINKED, TRUNC, Case
from support.made_up_fits import fit_at, made_up_fit

import psomh
from psomh.models.definition import definition_of, wrapped
from psomh.models.glmm.glmm import parts_of
from psomh.numerics.gauss_hermite import product_rule
from psomh.results.effects import marginal_grid
from psomh.results.storage import archive
from psomh.runtime.state_pickling import StatePickler

F = psomh.GLMM.from_formula


def trial(rows=60):
    rng = np.random.default_rng(0)
    table = {
        "dose": rng.uniform(1, 4, rows),
        "age": rng.normal(size=rows),
        "stage": np.arange(rows) % 3 + 1,
        "arm": rng.choice(["control", "low", "high"], rows),
        "sex": rng.choice(["f", "m"], rows),
        "site": rng.choice([*"abcde"], rows),
        "years": rng.uniform(1, 2, rows),
        "n": rng.integers(3, 9, rows),
        "w": rng.choice([0, 1, 2.5], rows),
        "y": rng.integers(1, 4, rows),
    }
    return pd.DataFrame(table)


DATA = trial()
FORMULA = "y ~ log(dose) * arm + poly(age, 3) + C(stage, ref=2) + offset(log(years)) + (dose|site)"


@pytest.fixture(scope="module", params=["gaussian", "binomial"])
def fit(request):
    trials = "n" if request.param == "binomial" else None
    return made_up_fit(F(FORMULA, DATA, family=request.param, weights="w", trials=trials))


@pytest.fixture(scope="module")
def counts():
    return made_up_fit(F(FORMULA, DATA, family="poisson"))


def brute(fit, data, settings, **options):
    weights = data.w * (data.n if parts_of(fit.model).family.takes_trials else 1)
    return np.average(fit.predict(data.assign(**settings), **options)[0], 1, weights)


def close(table, columns, tolerance=1e-9):
    expected = np.stack(columns, axis=1).reshape(len(table), -1)
    np.testing.assert_allclose(table, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("average", "scale"), [("rows", "response"), ("typical", "link")])
def test_effects_and_slopes_are_averages_of_predictions(fit, average, scale, monkeypatch):
    monkeypatch.setattr(marginal_grid, "_MOST_BLOCK_ROWS", 200)
    ours = {"average": average, "scale": scale, "per_draw": True}
    theirs = {"effects": average == "rows", "kind": scale.replace("response", "mean")}
    found = fit.effects("stage", by="sex", at={"dose": [1, 6]}, **ours)
    assert found.columns.tolist()[:3] == [(2, 1, "f"), (2, 1, "m"), (2, 6, "f")]
    cells = [(DATA[DATA.sex == sex], {"stage": k, "dose": dose}) for k, dose, sex in found]
    close(found, [brute(fit, *cell, **theirs) for cell in cells])
    for name, at in ("age", None), ("years", None), ("dose", {"dose": 2.0}):
        x = at[name] if at else DATA[name]
        low, high = (brute(fit, DATA, {name: x + h}, **theirs) for h in (-1e-5, 1e-5))
        close(fit.slope(name, at=at, **ours), [(high - low) / 2e-5], 1e-5)


def test_contrasts(fit):
    control, high, low = (brute(fit, DATA, {"arm": arm}) for arm in ("control", "high", "low"))
    close(fit.contrast("arm", per_draw=True), [high - control, low - control])
    with psomh.runtime.errors.muted(psomh.PsomhWarning):  # made-up means take either sign
        pairs = fit.contrast("arm", kind="ratio", versus="pairwise", per_draw=True)
    assert pairs.columns.tolist() == [("high", "control"), ("low", "control"), ("low", "high")]
    close(pairs, [high / control, low / control, low / high])
    close(fit.contrast("arm", versus="previous", per_draw=True), [high - control, low - high])
    table = fit.contrast("arm", at={"arm": ["low", "high"]}, quantiles=[0.5])
    assert table.columns.tolist() == ["arm", "versus", "mean", "sd", "q50"]
    assert table["mean"].item() == pytest.approx((high - low).mean())
    quartiles = np.quantile(
        DATA.dose.repeat(2 * DATA.w * (DATA.n if parts_of(fit.model).family.takes_trials else 1)),
        [0.75, 0.25],
        method="inverted_cdf",
    )
    np.testing.assert_allclose(fit.contrast("dose")[["dose", "versus"]], [quartiles])


def test_odds_and_hazard_ratios():
    fit = made_up_fit(
        F("y ~ sex + age + (1|site)", DATA, family="binomial", trials="n", weights="w")
    )
    women, men = (special.logit(brute(fit, DATA, {"sex": sex})) for sex in "fm")
    close(fit.contrast("sex", kind="odds_ratio", per_draw=True), [np.exp(men - women)])
    conditional = fit.contrast("sex", kind="odds_ratio", scale="link", per_draw=True)
    close(conditional, [np.exp(fit.draws["coef"][0, :, 1])])
    for family in "cox", "weibull", "exponential":
        fit = made_up_fit(F("dose ~ sex + (1|site)", DATA, family=family))
        logs = np.log(fit.effects("sex", times=2, average="typical", per_draw=True).to_numpy())
        close(fit.contrast("sex", kind="hazard_ratio", per_draw=True), [logs[:, 1] / logs[:, 0]])


@pytest.mark.parametrize(
    "case", [*EVERY_SHAPE, *LINKED[:2], Case("poisson", "log", TRUNC)], ids=str
)
def test_every_kind_of_family_over_rows_and_over_the_population(case):
    data, values = case.simulate(24)
    fit = made_up_fit(case.model(data, weights="w"), 1, **values if case.family != "cox" else {})
    options = {"kind": "survival", "times": [1, 2]} if case.family == "cox" else {}
    if case.family == "weibull":  # its effects are from time zero
        data = data.assign(lb=0.0)
    ours = {"at": {"x": 0.5}, "per_draw": True, "times": options.get("times")}
    close(fit.effects(**ours), [brute(fit, data, {"x": 0.5}, **options)])
    names = [name for name in fit.draws if name.startswith("effect")]
    nodes, weights = product_rule([40 if len(names) == 1 else 9] * len(names))
    draws = {name: np.repeat(x[0], len(nodes), axis=0) for name, x in fit.draws.items()}
    for name, z in zip(names, nodes.T, strict=True):
        draws[name][:] = (z * draws[name.replace("effect", "sd")])[:, None]
    with psomh.runtime.errors.muted(psomh.PsomhWarning):  # far nodes pass a bounded link's wall
        expected = weights @ brute(fit_at(fit.model, draws), data, {"x": 0.5}, **options)
    close(
        fit.effects(average="population", **ours),
        [expected[None]],
        1e-5 if len(names) == 1 else 1e-3,
    )


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_population_with_a_large_sd_and_random_slopes(link):
    model = F("y > 1 ~ age + (age|site)", DATA, family="bernoulli", link=link)
    sds = np.array([[0.1, 0.1], [2, 1], [15, 3]])
    fit = made_up_fit(model, 3, coef=[-4, 1], sd_site=sds)
    inverse = {"logit": special.expit, "cloglog": lambda x: -np.expm1(-np.exp(min(x, 9)))}[link]

    def chance(x, a, b):
        sd = np.sqrt(a**2 + 2 * 0.4 * a * b * x + (b * x) ** 2)
        return integrate.quad(
            lambda z: inverse(x - 4 + sd * z) * np.exp(-z * z / 2),
            -9,
            9,
            points=[(4 - x) / max(sd, 1)],
            epsabs=1e-12,
        )[0] / np.sqrt(2 * np.pi)

    options = {"at": {"age": 1.5}, "average": "population", "per_draw": True}
    close(fit.effects(**options), [[chance(1.5, *each) for each in sds]], 2e-6)
    close(
        fit.slope("age", **options),
        [[(chance(1.501, *s) - chance(1.499, *s)) / 0.002 for s in sds]],
        1e-5,
    )


def test_steep_survival_curves_over_the_population():
    """Under a lognormal they have a closed form."""
    fit = made_up_fit(F("dose ~ 1 + (1|site)", DATA, family="lognormal"), 200, sd_residual=0.05)
    spread = np.hypot(0.05, fit.draws["sd_site"][0])
    found = fit.effects(times=1, average="population", per_draw=True)
    close(found, [special.ndtr(fit.draws["coef"][0, :, 0] / spread)], 1e-6)


def test_second_predictors_with_their_own_groups():
    second = {"hurdle": "~ age + (1|site)", "dispersion": "~ age + (1|site)"}
    data = DATA.assign(y=DATA.y - 1, w=1)[:8]
    fit = made_up_fit(F("y ~ age + (1|site)", data, family="negative_binomial", **second), 1)
    nodes, weights = product_rule([8] * 3)
    draws = {name: np.repeat(x[0], len(nodes), axis=0) for name, x in fit.draws.items()}
    for end, z in zip(("", "_zero", "_dispersion"), nodes.T, strict=True):
        draws[f"effect_site{end}"][:] = (z * draws[f"sd_site{end}"])[:, None]
    for kind in "mean", "zero", "dispersion":
        found = fit.effects(
            scale=kind.replace("mean", "response"), average="population", per_draw=True
        )
        close(found, [[weights @ brute(fit_at(fit.model, draws), data, {}, kind=kind)]], 1e-5)
    heavy = made_up_fit(F("dose ~ age", DATA, family="lognormal", dispersion="~ (1|site)"))
    with pytest.raises(psomh.NotApplicableError, match="no finite mean"):
        heavy.effects("age", average="population")


def test_the_table_says_what_it_is(counts):
    said = {
        "rows": "fitted effects of site",
        "typical": "typical group",
        "population": "population",
    }
    for average, words in said.items():
        table = counts.effects("arm", average=average)
        assert words in table.attrs["description"]
        assert str(pickle.loads(pickle.dumps(table.round(2)))).startswith("The mean of y")
    hostile = made_up_fit(
        F("y ~ `<b>` + mean", DATA.assign(**{"<b>": DATA.age, "mean": DATA.dose}))
    )
    assert "<b>" not in hostile.slope("<b>")._repr_html_()
    assert hostile.effects("mean").columns.tolist()[:2] == ["mean_", "mean"]


def test_named_groups_keep_their_effects_and_unseen_ones_are_averaged(counts):
    close(
        counts.effects("site", average="typical", per_draw=True),
        [*counts.effects("site", per_draw=True).to_numpy().T],
    )
    strangers = counts.effects("arm", data=DATA.assign(site="new"), per_draw=True)
    close(strangers, [counts.effects("arm", average="population", per_draw=True)])
    assert "Unseen levels of site" in strangers.attrs["description"]


def test_other_rows_need_only_the_columns_that_matter(counts):
    row = DATA[:1].assign(w=1)
    for average in "typical", "population":
        whole, bare = (
            counts.effects("dose", data=rows, average=average)
            for rows in (row, row.drop(columns=["dose", "site"]))
        )
        pd.testing.assert_frame_equal(bare, whole)
    assert whole.dose.iloc[[0, -1]].tolist() == [DATA.dose.min(), DATA.dose.max()]


def test_subgroups_of_a_numeric_column_are_thirds(counts):
    found = counts.effects(by="age", per_draw=True)
    thirds = DATA.assign(w=1).groupby(pd.qcut(DATA.age, 3), observed=True)
    close(found, [brute(counts, rows, {}) for _, rows in thirds])
    assert found.columns[0].startswith(f"{DATA.age.min():.6g} to ")


def test_a_slope_of_levels_is_between_neighbours(counts):
    first, third = (brute(counts, DATA.assign(w=1), {"stage": k}) for k in (1, 3))
    close(counts.slope("stage", at={"stage": 2}, per_draw=True), [(third - first) / 2])


def test_a_model_from_arrays_agrees_with_its_formula():
    fit = made_up_fit(F("y ~ dose + age + (dose|site)", DATA, family="poisson", offset="years"))
    X = np.c_[np.ones(60), DATA.dose, DATA.age]
    codes, labels = pd.factorize(DATA.site, sort=True)
    sites = {"site": psomh.Grouped(codes, labels=labels, values=X[:, :2])}
    model = psomh.GLMM(
        DATA.y, X, effects=sites, names=["1", "dose", "age"], family="poisson", offset=DATA.years
    )
    arrays = fit_at(model, {name: x[0] for name, x in fit.draws.items()})
    for ask in (
        lambda f: f.effects("dose", by="site"), lambda f: f.contrast("site"),
        lambda f: f.slope("dose", average="population"),
    ):  # fmt: skip
        pd.testing.assert_frame_equal(ask(arrays), ask(fit))
    pd.testing.assert_series_equal(
        arrays.effects(at={"offset": 0})["mean"], fit.effects(at={"years": 0})["mean"]
    )


def test_saved_fits_files_partitions_and_the_first_format(tmp_path):
    data, path = DATA.assign(site=[2**70 + ord(x) for x in DATA.site]), tmp_path / "fit"
    data.loc[3, "dose"] = np.nan
    options = {"weights": DATA.w.to_numpy(), "offset": DATA.age.to_numpy(), "missing": "drop"}
    with pytest.warns(psomh.PsomhWarning, match="dropped"):
        fit = made_up_fit(
            F(FORMULA, data, family="poisson", effects={"b": psomh.Basis(DATA.age)}, **options)
        )
    expected = fit.effects("dose", by="arm")
    fit.save(path)
    pd.testing.assert_frame_equal(psomh.load(path).effects("dose", by="arm"), expected)
    pd.testing.assert_frame_equal(psomh.load(path).effects("site"), fit.effects("site"))
    with pytest.raises(psomh.NotApplicableError, match="has not kept it. Pass the table"):
        psomh.load(path).effects("dose", by="sex")
    document = archive.read(path)
    del document["model"]["table"]
    archive.write(path, document)
    with pytest.raises(psomh.NotApplicableError, match="0.1.0 does not hold. Pass the table"):
        psomh.load(path).effects("dose")
    with pytest.warns(psomh.PsomhWarning, match="dropped 1 of the 60 rows"):
        found = psomh.load(path).effects("dose", by="arm", data=data)
    pd.testing.assert_frame_equal(found, expected)

    DATA.to_parquet(parquet := tmp_path / "rows.parquet")
    DATA.to_csv(text := tmp_path / "rows.csv")
    formula = "y | weights(w) ~ log(dose) * arm + (1|site)"
    whole, parted, read = (made_up_fit(F(formula, each)) for each in (DATA, parquet, text))
    with pytest.raises(psomh.NotApplicableError, match="partitions. Pass the table"):
        parted.slope("dose")
    for found in parted.slope("dose", by="sex", data=parquet), read.slope("dose", by="sex"):
        pd.testing.assert_frame_equal(found, whole.slope("dose", by="sex"))
    pd.testing.assert_frame_equal(parted.r2(data=parquet), whole.r2())


def test_rows_that_are_added_join_the_table():
    def model(rows):
        return F("y ~ dose + arm", rows, family="poisson", weights=rows.w.to_numpy())

    added = definition_of(model(DATA[:30])).with_rows(DATA[30:].assign(weights=DATA.w))
    tables = (
        made_up_fit(m).effects("dose", by="arm") for m in (wrapped(psomh.GLMM, added), model(DATA))
    )
    pd.testing.assert_frame_equal(*tables)


def test_later_changes_to_the_table_do_not_reach_the_fit():
    data = {name: DATA[name].to_numpy(copy=True) for name in ("y", "dose", "sex")}
    fit = made_up_fit(F("y ~ dose", data, family="poisson"))
    before = fit.slope("dose")
    data["unpicklable"] = lambda: None
    pickle.dumps(StatePickler(definition_of(fit.model)))
    data["dose"][:] = data["dose"][::-1] * 2
    pd.testing.assert_frame_equal(fit.slope("dose"), before)
    with pytest.raises(ValueError, match="the table has changed"):
        fit.slope("dose", by="sex")


def test_memory_does_not_grow_with_draws_and_rows_and_grid():
    fit = made_up_fit(F("y ~ dose + age + (1|site)", trial(4000), family="poisson"), 400)
    tracemalloc.start()
    fit.effects("dose", at={"dose": [1, 2, 3]})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000 * 400


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.effects("log(dose)"), "not a predictor.*columns .*'dose'"),
        (lambda f: f.effects("y"), "not a predictor"),
        (lambda f: f.effects("arm", at={"arm": "hihg"}), "Did you mean 'high'"),
        (lambda f: f.effects(at={"stage": 4}), "stage has no level '4'"),
        (lambda f: f.effects(at={"dose": "low"}), "must be numbers"),
        (lambda f: f.effects(at={"dose": []}), "at least one value"),
        (lambda f: f.effects(at={"dose": 0}), r"log\(dose\) must be finite"),
        (lambda f: f.effects("arm", by="arm"), "by= cannot take it"),
        (lambda f: f.effects("arm", by="sez"), "no column 'sez'. Did you mean 'sex'"),
        (lambda f: f.effects("arm", average="all"), "average must be one of"),
        (lambda f: f.effects("arm", times=[1]), "need a family of times"),
        (
            lambda f: f.effects(at={"dose": np.arange(1, 1e4), "age": np.arange(1e4)}),
            "fewer values",
        ),
        (lambda f: f.contrast("arm", kind="odds_ratio"), "needs a probability"),
        (lambda f: f.contrast("arm", kind="hazard_ratio"), "proportional hazards"),
        (lambda f: f.contrast("dose", at={"dose": 1}), "needs two values"),
        (lambda f: f.slope("arm"), "not numeric"),
        (lambda f: made_up_fit(F("y ~ I(stage > 2)", DATA)).slope("stage"), "jumps.* at stage = 2"),
        (lambda f: made_up_fit(F("y ~ sqrt(w)", DATA)).slope("w"), "infinitely steep, at w = 0"),
        (lambda f: made_up_fit(F("y ~ I(dose > 2)", DATA)).slope("dose"), "changes no prediction"),
        (
            lambda f: made_up_fit(F("y ~ (age|site)", DATA)).slope("age", average="typical"),
            "only in random",
        ),
    ],
)
def test_bad_requests_name_their_cause(counts, ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(counts)


def test_a_target_table_keeps_rows_that_lack_a_response():
    data = DATA.assign(y=DATA.y.where(DATA.age < 0))
    with pytest.warns(psomh.PsomhWarning, match="dropped"):
        fit = made_up_fit(F("y ~ age", data, missing="drop"), coef=[0, 1])
    assert fit.effects(data=data)["mean"].item() == pytest.approx(DATA.age.mean())


def test_the_means_of_times_are_from_zero_unless_the_entry_is_set():
    data = DATA.assign(entry=DATA.dose / 2, event=DATA.y > 1)
    model = F("Surv(entry, dose, event) ~ sex", data, family="weibull")
    fit = made_up_fit(model, 1, coef=[0, np.log(2)], shape=1)
    for rows in None, data[["sex"]]:
        ratio = fit.contrast("sex", kind="ratio", data=rows)
        assert ratio["mean"].item() == pytest.approx(2)
        assert "from time zero" in ratio.attrs["description"]
    late = fit.effects("sex", at={"entry": 3})  # an exponential has no memory
    np.testing.assert_allclose(late["mean"], [4, 5])
    assert "last until the entry" in late.attrs["description"]


def test_a_group_that_is_also_a_trend_follows_the_average():
    model = F("y ~ stage + (1|stage)", DATA, family="poisson")
    fit = made_up_fit(model, 1, coef=[0, 0.5], sd_stage=0.6)
    for average, factor in ("typical", 1), ("population", np.exp(0.18)):
        options, expected = {"at": {"stage": [1, 7]}, "average": average}, np.exp([0.5, 3.5])
        np.testing.assert_allclose(fit.effects("stage", **options)["mean"], factor * expected)
        slopes = fit.slope("stage", **options)["mean"]  # the step is one-sided at the data's end
        np.testing.assert_allclose(slopes, factor * expected / 2, rtol=1e-5)


@pytest.mark.parametrize("shift", [0, 1e-6])
def test_the_slope_of_a_log_of_very_skewed_values(shift):
    s = np.exp(5 * DATA.age) * (DATA.index >= bool(shift))
    fit = made_up_fit(F(f"y ~ log(s + {shift:f})", DATA.assign(s=s)), 1, coef=[3, 1])
    assert fit.slope("s")["mean"].item() == pytest.approx(np.mean(1 / (s + shift)), rel=1e-3)


def test_a_ratio_over_something_near_zero_gets_a_warning():
    fit = made_up_fit(F("y ~ sex", DATA), 2, coef=[[-0.1, 1], [0.1, 1]])
    with pytest.warns(psomh.PsomhWarning, match="both sides of zero"):
        fit.contrast("sex", kind="ratio")


def test_arithmetic_drops_the_caption(counts):
    table = counts.effects()
    for other in np.exp(table), 100 * table, table.sub(1), -table:
        assert "The mean of" not in str(other)
    assert "Each row keeps its own offset" in table.attrs["description"]
