"""What is done with a fit, for the families that have more than one number for each row."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import special, stats
from support.family_cases import CENS, EVERY_SHAPE, Case
from support.fits import fit_of

import psomh

pytestmark = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
F = psomh.GLMM.from_formula
ORDINAL, CATEGORICAL, MULTINOMIAL, COX = EVERY_SHAPE[:4]
every_shape = pytest.mark.parametrize("case", EVERY_SHAPE, ids=str)
with_categories = pytest.mark.parametrize("case", EVERY_SHAPE[:3], ids=str)


def quick(model, **options):
    return psomh.sample(model, **{"draws": 50, "chains": 2, "seed": 1, "threads": 1} | options)


@functools.cache
def _fitted(place):
    data, _ = EVERY_SHAPE[place].simulate(80, 4)
    return data, quick(EVERY_SHAPE[place].model(data), method=psomh.Method("imh"))


def fitted(case):
    return _fitted(EVERY_SHAPE.index(case))


def each_draw(fit):
    places = np.ndindex(next(iter(fit.draws.values())).shape[:2])
    return [{name: draws[place] for name, draws in fit.draws.items()} for place in places]


def chances(case, data, fit):
    return np.array([case.chances(data, draw) for draw in each_draw(fit)])


@with_categories
def test_probabilities_follow_the_labels_with_and_without_effects(case):
    data, fit = fitted(case)
    assert fit.labels["category"] == list("12345" if case is ORDINAL else "1234")
    for new in (None, data[["x", "g"]]):
        assert_allclose(np.vstack(fit.predict(new)), chances(case, data, fit))
    bare = [{k: v * ("effect" not in k) for k, v in draw.items()} for draw in each_draw(fit)]
    expected = [case.chances(data, draw) for draw in bare]
    assert_allclose(np.vstack(fit.predict(data[["x"]], effects=False)), expected)
    assert_equal(fit.predict(data, effects=["g"]), fit.predict(data))


def test_an_unseen_group_gets_an_effect_in_each_predictor():
    data, fit = fitted(CATEGORICAL)
    new = pd.DataFrame({"x": 0.0, "g": [0, *range(10, 40)]})
    effects = fit.predict(new, kind="link", seed=1) - fit.predict(new, kind="link", effects=False)
    sds = np.stack([fit.draws[f"sd_g_{k}"] for k in "234"], axis=-1)
    standard = (effects[:, :, 1:] / sds[:, :, None]).reshape(-1, 3)
    assert_allclose(np.cov(standard.T), np.eye(3), atol=4.5 * np.sqrt(2 / len(standard)))


def test_second_predictors_are_kinds_of_prediction():
    data, fit = fitted(EVERY_SHAPE[4])
    Z = np.c_[np.ones(len(data)), data.z].T
    assert_allclose(fit.predict(kind="zero"), special.expit(fit.draws["coef_zero"] @ Z))
    assert_allclose(fit.predict(data, kind="dispersion"), np.exp(fit.draws["coef_dispersion"] @ Z))
    assert {"coef_zero[z]", "coef_dispersion[z]"} < set(fit.importance(draws=4, seed=1).index)
    with pytest.raises(ValueError, match="kind must be one of 'link', 'mean', 'response', not"):
        fitted(ORDINAL)[1].predict(kind="zero")


def test_new_rows_need_only_the_additions_that_the_kind_uses():
    data, fit = fitted(COX)
    assert_allclose(fit.predict(data[["x", "g"]], kind="link"), fit.predict(kind="link"))
    assert (fit.predict(data[["x", "g", "lb"]], kind="response") >= data.lb.to_numpy()).all()
    with pytest.raises(ValueError, match="need the column 'lb'.*time of entry"):
        fit.predict(data[["x", "g"]])


@with_categories
def test_poststratification_gives_each_groups_share_in_each_category(case):
    data, fit = fitted(case)
    table, own = fit.poststratify(data, counts="n", by="g"), (data.g == 2).to_numpy()
    expected = np.average(chances(case, data, fit).mean(axis=0)[own], 0, data.n[own])
    assert_allclose(table.loc[2, "mean"], expected)
    assert list(table.loc[2].index) == fit.labels["category"]
    assert_allclose(fit.poststratify(data, counts="n", per_draw=True).sum(axis=1), 1)


@pytest.mark.parametrize("case", [CATEGORICAL, MULTINOMIAL], ids=str)
def test_a_check_of_unordered_categories_is_about_their_counts(case):
    data, fit = fitted(case)
    counts = data[case.COLUMNS].to_numpy() if case is MULTINOMIAL else np.eye(4)[data.y - 1]
    check = fit.check(discrepancies={"first": lambda y: np.ravel(y)[0]}, seed=1)
    assert_equal(check.table["observed"].unstack().to_numpy(), counts)
    means = chances(case, data, fit).mean(axis=0) * counts.sum(axis=1)[:, None]
    errors = (check.table["mean"].unstack() - means).sum()
    assert (errors.abs() < 4.5 * np.sqrt(means.sum(axis=0) / 100)).all()
    assert "of 80 rows" in repr(check) and len(check.replicates[0]) == 80
    logs = [case.log_densities(data[:5], draw) for draw in each_draw(fit)]
    held_out = fit.check(data[:5], seed=1).table["log_density"].groupby("row").sum()
    assert_allclose(held_out, special.logsumexp(logs, axis=0) - np.log(100))


@with_categories
def test_the_overlay_shows_weighted_shares_by_label(case):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data, fit = fitted(case)
    counts = data[case.COLUMNS] if case is MULTINOMIAL else pd.get_dummies(data.y, dtype=float)
    ax = fit_of(fit.draws, case.model(data, weights="n")).check(draws=4, seed=1).plot()
    totals = data.n @ counts
    assert_allclose([bar.get_height() for bar in ax.patches], totals / totals.sum())
    assert [text.get_text() for text in ax.get_xticklabels()] == fit.labels["category"]
    pyplot.close("all")


def test_replicates_are_censored_as_the_data_were():
    rng = np.random.default_rng(0)
    time = rng.exponential(size=300)
    model = F("y | cens(c) ~ 1", {"y": np.minimum(time, 1), "c": time > 1}, family="exponential")
    fit = fit_of({"coef": np.zeros((2, 100, 1))}, model)
    check = fit.check(discrepancies={"censored": lambda y: (y == 1).mean()}, seed=1)
    assert check.replicates.max() == 1 < fit.predict(kind="response", seed=1).max()
    error = np.sqrt(0.25 / 300 / 200)
    assert_allclose(check.discrepancies["replicated"], np.exp(-1), atol=4.5 * error)


def test_draws_that_give_no_valid_mean_are_pointed_out_and_left_out():
    model = psomh.GLMM([2, 3, 4], np.ones(3), family="poisson", link="identity")
    fit = fit_of({"coef": np.tile([[-1.0], [9.0]], (1, 500, 1))}, model)
    with pytest.warns(psomh.PsomhWarning, match="identity link gives no valid mean"):
        assert np.isnan(fit.predict(kind="response")).mean() == 0.5
    with pytest.warns(psomh.PsomhWarning, match="no valid mean for 50.00% of the replicates"):
        assert_allclose(fit.check(seed=1).table["mean"], 9, atol=4.5 * 3 / np.sqrt(500))
    valid = fit_of({"coef": np.full((1, 4, 1), 9.0)}, model)
    with pytest.warns(psomh.PsomhWarning, match="no valid mean for 100"):
        assert valid.importance(seed=1)["deviance_change"].tolist() == [0, np.inf]


@pytest.mark.filterwarnings("ignore:WAIC is unreliable", "ignore:Each row's log likelihood")
@pytest.mark.parametrize(
    "case", [c for c in EVERY_SHAPE if c.family not in ("cox", "tweedie")], ids=str
)
def test_waic_with_weights_is_that_of_scipys_densities(case):
    data, fit = fitted(case)
    logs = np.array([case.log_densities(data, draw) for draw in each_draw(fit)[:8]])
    draws = {name: each[:1, :8] for name, each in fit.draws.items()}
    waic = fit_of(draws, case.model(data, weights="n")).criterion("waic")
    expected = special.logsumexp(logs, axis=0) - np.log(8) - logs.var(axis=0)
    assert_allclose(waic.pointwise, data.n * expected)


def prior_fit(model):
    draws = model._definition.sample_prior(20, np.random.default_rng(0))
    return fit_of({name: 0.5 + 0.01 * np.tanh(x[None]) for name, x in draws.items()}, model)


@pytest.mark.filterwarnings("ignore:Model .* unreliable")
def test_only_models_of_the_same_data_are_compared():
    data = {"y": [1.0, 2, 3, 4], "c": [0, 0, 1, 0], "z": [0, 1, 2.5, 3], "k": list("abca")}
    fits = [prior_fit(F(text, data, family="weibull")) for text in ("y ~ 1", "y | cens(c) ~ 1")]
    with pytest.raises(ValueError, match="censoring of 1 must be the same .* row 2 is 1"):
        psomh.compare(fits)
    with pytest.raises(ValueError, match=r"response of 1 must be the same .* shape is \(80, 4\)"):
        psomh.compare(fitted(CATEGORICAL)[1], fitted(MULTINOMIAL)[1])
    fits = [prior_fit(F("z ~ 1", data, family=name)) for name in ("hurdle_gamma", "gaussian")]
    with pytest.warns(psomh.PsomhWarning, match="give a zero a probability"):
        psomh.compare(fits)
    orders = list("abc"), list("cab")
    fits = [prior_fit(F("k ~ 1", data, family="categorical", levels={"k": k})) for k in orders]
    assert len(psomh.compare(fits)) == 2


def test_evidence_and_posterior_of_cutpoints_alone_match_quadrature():
    y = np.repeat([1, 2, 3], counts := [9, 5, 6])
    model = F("y ~ 1", {"y": y}, family="ordinal", priors=psomh.Priors(shape=psomh.Exponential(1)))
    fit, weights = quick(model, draws=2000), model._definition.family.weights
    middle, gap = np.meshgrid(np.linspace(-4, 4, 401), (np.arange(400) + 0.5) * 0.02)
    low, high = (special.expit(middle + gap * share) for share in (-weights[1], weights[0]))
    mass = np.prod(np.power([low, high - low, 1 - high], np.reshape(counts, (3, 1, 1))), axis=0)
    mass *= stats.norm.pdf(middle, 0, 2.5) * np.exp(-gap) * 0.02**2
    assert abs(fit.log_evidence - np.log(mass.sum())) < 4.5 * fit.log_evidence_se + 1e-3
    table = fit.summary()
    assert list(table.index) == ["cutpoints[1|2]", "cutpoints[2|3]"] and "1|2" in repr(fit)
    expected = np.average(middle - gap * weights[1], weights=mass)
    assert abs(table["mean"].iloc[0] - expected) < 4.5 * table["mcse_mean"].iloc[0]
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict({"": [0]}).sum(axis=-1), 1)


def test_evidence_of_a_hurdle_is_that_of_its_two_parts():
    y = np.array([0, 0, 0, 1, 1, 2, 4, 0, 3, 1])
    priors = psomh.Priors(coef=dict.fromkeys(["Intercept", "Intercept_zero"], psomh.Normal(0, 1)))
    fit = quick(F("y ~ 1", {"y": y}, family="hurdle_poisson", priors=priors), draws=2000)
    eta = np.linspace(-6, 6, 1201)
    counts = (stats.poisson.pmf(y[y > 0, None], np.exp(eta)) / -np.expm1(-np.exp(eta))).prod(axis=0)
    zeros = special.expit(eta) ** 4 * special.expit(-eta) ** 6
    expected = sum(np.log(0.01 * part @ stats.norm.pdf(eta)) for part in (counts, zeros))
    assert abs(fit.log_evidence - expected) < 4.5 * fit.log_evidence_se + 1e-3


def test_arviz_gets_a_category_axis_and_distinct_names(tmp_path):
    xarray = pytest.importorskip("xarray")
    labels = ["none", "a/b", "a_b", "é 1"]
    counts = pd.DataFrame(np.random.default_rng(0).integers(1, 5, (6, 4)), columns=labels)
    fit = prior_fit(psomh.GLMM(counts, np.ones(6), family="multinomial"))
    fit.to_netcdf(tmp_path / "fit.nc", log_likelihood=True, predictive=True, seed=1)
    with xarray.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert_equal(tree["posterior/coef_a_b_"].values, fit.draws["coef_a/b"])
        assert_equal(tree["posterior/coef_a_b"].values, fit.draws["coef_a_b"])
        assert_equal(tree["observed_data/y"].sel(category="é 1").values, counts["é 1"].to_numpy())
        replicates = tree["posterior_predictive/y"]
        assert replicates.dims == ("chain", "draw", "row", "category")
        assert (replicates.sum("category") == counts.sum(axis=1).to_numpy()).all()
        assert tree["log_likelihood/y"].dims == ("chain", "draw", "row")


ARRAYS = [
    ORDINAL, CATEGORICAL, MULTINOMIAL, Case("zero_inflated_poisson", "log"), Case("cox", "log"),
    Case("quantile", "identity", more={"quantile": 0.8}),
]  # fmt: skip


@pytest.mark.parametrize("case", ARRAYS, ids=str)
def test_a_model_from_arrays_is_the_formulas(case):
    source = {"zero_inflated_poisson": Case("poisson", "log"), "cox": Case("weibull", "log")}
    data, _ = source.get(case.family, case).simulate(60, 4)
    y = data[case.COLUMNS] if case is MULTINOMIAL else data.y
    X = pd.DataFrame({"x": data.x} if case is ORDINAL else {"Intercept": 1.0, "x": data.x})
    model = psomh.GLMM(y, X, effects={"g": psomh.Grouped(data.g)}, family=case.family, **case.more)
    stated = case.model(data)
    assert repr(model).split("Priors")[1] == repr(stated).split("Priors")[1]
    draws = stated._definition.sample_prior(4, np.random.default_rng(0))
    ours, theirs = (fit_of({k: v[None] for k, v in draws.items()}, m) for m in (model, stated))
    new = {"X": X[:5], "g": data.g[:5]}
    assert_allclose(ours.predict(new), theirs.predict(data[:5]))
    checks = ours.check(new | {"y": y[:5]}, seed=1), theirs.check(data[:5], seed=1)
    pd.testing.assert_frame_equal(checks[0].table, checks[1].table)


def test_arrays_take_labels_as_categories():
    y = pd.Categorical(["low", "high", "mid", "low"], ["low", "mid", "high"], ordered=True)
    assert "(low < mid < high)" in repr(psomh.GLMM(y, np.ones(4), family="ordinal"))
    model = psomh.GLMM(list("cabc"), np.ones(4), family="categorical")
    assert prior_fit(model).check({"X": [1], "y": ["b"]}).table["observed"].tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="needs an order, but y holds text.* Use ordered"):
        psomh.GLMM(list(y), np.ones(4), family="ordinal")


@every_shape
def test_every_way_to_go_on_from_a_fit(case, tmp_path):
    data, fit = fitted(case)
    for name, draws in fit.extend(5).draws.items():
        assert_equal(draws[:, :50], fit.draws[name])
    assert_equal(pickle.loads(pickle.dumps(fit)).predict(data[:3]), fit.predict(data[:3]))
    kept = [name for name in fit.draws if "effect" not in name]
    for _ in range(2):  # the second run is read from the checkpoint
        lean = quick(fit.model, method="imh", keep=kept, checkpoint=tmp_path / "state")
        assert_allclose(*(each.predict(data[:3], effects=False) for each in (lean, fit)))
    assert np.isfinite(psomh.check_prior(fit.model, draws=20, seed=1).table["median"]).all()


@pytest.mark.parametrize("case", [ORDINAL, CATEGORICAL, Case("weibull", "log", CENS)], ids=str)
def test_updated_particles_and_the_mode_agree_with_a_fit_of_all_the_rows(case):
    data, _ = case.simulate(200, 4)
    left = f"y | {CENS}" if case.additions else "y"
    first = F(f"{left} ~ x", data[:150], family=case.family, link=case.link)
    updated = quick(first, method="asmc", draws=400, chains=1).update(data[150:])
    whole, mode = quick(updated.model, draws=500), psomh.find_mode(updated.model, seed=1).params
    assert updated.predict().shape[2] == 200
    for name, draws in whole.draws.items():  # particles are worth 100 draws at the least
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        assert (np.abs(updated.draws[name].mean(axis=(0, 1)) - mean) < 0.45 * sd).all()
        assert (np.abs(mode[name] - mean) < 0.45 * sd).all()


def test_a_quantiles_mode_is_the_sample_quantile_with_the_posteriors_spread():
    y = np.random.default_rng(0).normal(size=400)
    model = psomh.GLMM(y, np.ones(400), family="quantile", quantile=0.8)
    with pytest.warns(psomh.ConvergenceWarning, match="kinks"):
        mode = psomh.find_mode(model, seed=1)
    assert np.sort(y)[318] <= mode.params["coef"][0] <= np.sort(y)[321]
    assert abs(mode.log_evidence - quick(model, draws=1000).log_evidence) < 0.5
