"""LOO's remedies, K-fold, LOGO and held-out rows, against Gaussian closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import left_out
from support.fits import altered
from support.left_out import by_folds, covariance, held_out_density, same, simulated

import psomh
from psomh import Fixed, Normal, Priors
from psomh.models.definition import definition_of
from psomh.results.checks import refit_budget
from psomh.results.checks.folds import choose_folds
from psomh.results.fit import record_of
from psomh.runtime.seeds import Seeds

ROWS = 24
EVERY = np.arange(ROWS)
X = np.random.default_rng(0).normal(size=ROWS)
DATA = pd.DataFrame({"x": X, "row": EVERY, "g": EVERY // 4, "pair": EVERY // 2, "t": EVERY})
DATA["next"] = EVERY + 1
GAPS = np.abs(EVERY[:, None] - EVERY)
# A row's log density has a standard error of sqrt((draws / ESS - 1) / draws). The remedies leave an
# ESS of a fifth or more, and the chains' own autocorrelation costs at most half of that.
TOLERANCE = 4.5 * np.sqrt(2 * 4 / 4000)


def fitted(terms, data, sds, priors=None, seed=1, **options):
    sds = {name: Fixed(sd) for name, sd in {"residual": left_out.NOISE, **sds}.items()}
    priors = Priors(coef=Normal(0, left_out.COEF_SD), sd=sds, **priors or {})
    model = psomh.GLMM.from_formula(f"y ~ x {terms}", data, priors=priors, **options)
    return psomh.sample(model, seed=seed, threads=1)


def plain_loo(fit):
    with pytest.warns(psomh.PsomhWarning, match=r"Pareto k exceeds 0.70 in .*Pass refits=\d+"):
        return fit.criterion(integrate=False, refits=0)


def chain_map(island=False):
    """A line of areas, and the covariance of its scaled ICAR."""
    adjacency = 1.0 * (GAPS == 1)
    if island:
        adjacency[-1] = adjacency[:, -1] = 0
    spread = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency)
    spread /= stats.gmean(spread.diagonal()[: ROWS - island])
    spread[-1, -1] += island
    return {"adjacency": {"row": adjacency}, "levels": {"row": list(EVERY)}}, spread


def structures():
    """The formula's terms, their sds, other arguments, and their covariance among the rows."""
    line, spread = chain_map()
    with_island, island_spread = chain_map(island=True)
    slopes = same(DATA.pair) * (1 + np.outer(X, X))
    members = np.eye(ROWS + 1)[EVERY] + np.eye(ROWS + 1)[EVERY + 1]
    kinship = 0.5 * same(DATA.g) + 0.5 * np.eye(ROWS)
    related = {"covariance": {"row": kinship}, "levels": line["levels"]}
    return {
        "nested": ("(1|row) + (1|g)", {"row": 1, "g": 1}, {}, np.eye(ROWS) + same(DATA.g)),
        "slopes": ("(1|pair) + (0 + x|pair)", {"pair": 1, "x|pair": 1}, {}, slopes),
        "ar1": ("ar1(t)", {"ar1(t)": 2}, {"priors": {"correlation": Fixed(0.7)}}, 4 * 0.7**GAPS),
        "rw1": ("rw1(t)", {"rw1(t)": 4}, {}, 16 * spread),
        "icar": ("icar(row)", {"icar(row)": 4}, with_island, 16 * island_spread),
        "bym2": (
            "bym2(row)", {"bym2(row)": 4}, line | {"priors": {"mixing": Fixed(0.99)}},
            16 * (0.99 * spread + 0.01 * np.eye(ROWS)),
        ),
        "mm": ("(1|mm(row, next))", {"mm(row, next)": 3}, {}, 9 / 4 * members @ members.T),
        "kinship": ("(1|row)", {"row": 1.5}, related, 2.25 * kinship),
    }  # fmt: skip


@pytest.mark.parametrize("name", structures())
def test_integration_gives_exact_loo(name):
    terms, sds, options, effects = structures()[name]
    y = simulated(whole := covariance(X, effects))
    fit = fitted(f"+ {terms}", DATA.assign(y=y), sds, **options)
    plain, loo, exact = plain_loo(fit), fit.criterion(), by_folds(whole, y, EVERY)
    assert (loo.treatment[plain.pareto_k > 0.7] != "psis").all() and loo.pareto_k.max() <= 0.7
    assert "refit" not in loo.treatment
    assert "integrated out" in repr(loo)
    assert_allclose(loo.pointwise, exact, atol=TOLERANCE)
    assert abs(loo.elpd - exact.sum()) < abs(plain.elpd - exact.sum())


@pytest.fixture(scope="module")
def nested():
    whole = covariance(X, np.eye(ROWS), same(DATA.g))
    data = DATA.assign(y=simulated(whole))
    return fitted("+ (1|row) + (1|g)", data, {"row": 1, "g": 1}), data, whole


@pytest.fixture(scope="module")
def swayed():
    """A regression in which two rows alone decide a slope each."""
    x = X.copy()
    x[5] = 10
    whole = covariance(x, left_out.COEF_SD**2 * np.diag(EVERY == 9))
    data = DATA.assign(
        x=x, y=simulated(whole) + 3 * np.isin(EVERY, [5, 9]), lone=1.0 * (EVERY == 9)
    )
    return fitted("+ lone", data, {}), by_folds(whole, data.y, EVERY)


def test_coefficients_are_integrated_in_a_small_model(swayed):
    loo = swayed[0].criterion()
    assert (loo.treatment[[5, 9]] == "integrated").all()
    assert_allclose(loo.pointwise, swayed[1], atol=TOLERANCE)


def test_rows_that_remain_are_refitted_within_the_budget(swayed, monkeypatch, caplog):
    fit, exact = swayed
    failing = np.flatnonzero(plain_loo(fit).pareto_k > 0.7)
    loo = fit.criterion(integrate=False)
    assert_array_equal(np.flatnonzero(loo.treatment == "refit"), failing)
    assert_allclose(loo.pointwise[failing], exact[failing], atol=TOLERANCE)
    assert f"refitted: {len(failing)}" in repr(loo)
    assert f"refitting the model without each of {len(failing)} row" in caplog.text
    caplog.clear()
    monkeypatch.setattr(refit_budget, "_MOST_REFITS", len(failing) - 1)
    with pytest.warns(psomh.PsomhWarning, match=f"Pass refits={len(failing)} "):
        assert (fit.criterion(integrate=False).treatment == "psis").all()
    assert not caplog.text


def test_costly_fits_get_fewer_refits(swayed):
    def budget(**changes):
        return refit_budget.default_budget(replace(record_of(swayed[0]), **changes))

    assert budget() == 20
    assert 0 < budget(sample_stats={"steps": np.full((4, 1000), 31)}) < 20
    assert budget(settings={"thin": 1000}) == 0
    assert budget(draws={"coef": np.zeros((4, 1000, 300))}) == 0


def test_a_refit_that_fails_is_reported(nested):
    """A random walk does not cross twenty-odd effects often enough."""
    fit = altered(nested[0], settings={"method": "rwm", "warmup": 0})
    with pytest.warns(psomh.PsomhWarning, match=r"refit cannot be trusted in 2 of 24 rows.*chains"):
        assert (fit.criterion(integrate=False, refits=2).treatment == "psis").all()
    with pytest.warns(psomh.PsomhWarning, match="refit failed its checks in 2 of 2 folds"):
        assert not psomh.compare(fit, nested[0], by="kfold", folds=2).reliable[0]


def test_kfold_and_logo_are_exact(nested):
    fit, data, whole = nested
    kfold = fit.criterion("kfold", folds=3)
    assert list(np.bincount(kfold.folds)) == [8, 8, 8]
    assert_allclose(kfold.pointwise, by_folds(whole, data.y, kfold.folds), atol=TOLERANCE)
    assert not kfold.joint and kfold.p > 0 and "each scored by itself" in repr(kfold)
    logo = fit.criterion("logo", groups="g")
    by_group = logo.pointwise.reshape(6, 4).sum(axis=1)
    assert_allclose(by_group, jointly(whole, data.y, data.g, data.g), atol=TOLERANCE)
    assert logo.se == pytest.approx(np.sqrt(6 * by_group.var()))
    assert logo.joint and np.isnan(logo.p) and "scored jointly" in repr(logo)
    assert "nan" not in repr(logo) + logo._repr_html_()
    halves = fit.criterion("kfold", folds=2, groups="g")
    exact = jointly(whole, data.y, data.g, halves.folds)
    assert_allclose(halves.pointwise.reshape(6, 4).sum(axis=1), exact, atol=TOLERANCE)
    by_row = fit.criterion("kfold", folds=halves.folds)
    assert_allclose(by_row.pointwise, by_folds(whole, data.y, halves.folds), atol=TOLERANCE)
    assert np.isnan(by_row.p)


def jointly(whole, y, groups, folds):
    """Each group's joint log density, given the folds that it is not in."""
    y, groups, folds = map(np.asarray, (y, groups, folds))

    def marginal(rows):
        return stats.multivariate_normal(cov=whole[np.ix_(rows, rows)]).logpdf(y[rows])

    rests = {group: folds != folds[groups == group][0] for group in np.unique(groups)}
    return [marginal(rest | (groups == group)) - marginal(rest) for group, rest in rests.items()]


def test_groups_with_slopes_and_weights_are_scored_jointly():
    weights, groups = np.resize([1, 2, 1], ROWS), EVERY % 3
    weights[::4] = 2
    whole = covariance(X, same(groups) * (1 + np.outer(X, X)), noise=0)
    whole += np.diag(left_out.NOISE**2 / weights)
    data = DATA.assign(y=simulated(whole), g=groups)
    fit = fitted("+ (1|g) + (0 + x|g)", data, {"g": 1, "x|g": 1}, weights=weights)
    # A normal density squared is one of half the variance, times this.
    factors = np.where(weights == 2, stats.norm.logpdf(0, 0, np.sqrt(2) * left_out.NOISE), 0)
    exact = jointly(whole, data.y, groups, groups) + np.bincount(groups, factors)
    assert_allclose(np.bincount(groups, fit.criterion("logo").pointwise), exact, atol=TOLERANCE)


@pytest.mark.parametrize("draws", [500, 1000])
def test_a_surprising_group_is_scored_by_a_bridge(draws):
    """Without the first group, no draw of the intercept comes near where that group pulls it."""
    groups, whole = EVERY % 4, covariance(X, noise=1)
    y = simulated(whole) + 3.5 * (groups == 0)
    priors = Priors(coef=Normal(0, left_out.COEF_SD), sd={"residual": Fixed(1)})
    model = psomh.GLMM.from_formula("y ~ x", DATA.assign(y=y), priors=priors)
    logo = psomh.sample(model, draws=draws, seed=1).criterion("logo", groups=groups)
    exact = jointly(whole, y, groups, groups)
    # The posteriors share about 40 draws, whose root divides the error. A plain mean has 1.4.
    assert_allclose(np.bincount(groups, logo.pointwise), exact, atol=4.5 / np.sqrt(40))


def test_holding_out_a_fixed_level_warns():
    fit = fitted("+ C(g)", DATA.assign(y=X), {"residual": 1})
    with pytest.warns(psomh.PsomhWarning, match="scores the prior, not the fit, in 4 of 24 rows"):
        assert np.isnan(fit.criterion("kfold", folds=np.where(EVERY < 4, 0, EVERY % 2)).p)


def test_labels_in_another_order_warn(tmp_path):
    data = DATA.assign(y=X + EVERY % 2)
    shuffled = data[::-1]
    psomh.sample(psomh.GLMM.from_formula("y ~ x", data), draws=500, seed=1).save(tmp_path / "fit")
    own = psomh.Model(
        parameters={"m": psomh.Real()}, prior={"m": stats.norm()}, data=data,
        log_likelihood=lambda m, y: -((y - m) ** 2),
    )  # fmt: skip
    saved = psomh.load(tmp_path / "fit").model
    for model in psomh.GLMM.from_formula("y ~ x", data), psomh.GLMM(data.y, X), own, saved:
        models = [definition_of(model)]
        choose_folds(models, "logo", None, data.g, None, Seeds(0))
        choose_folds(models, "logo", None, shuffled.g.to_numpy(), None, Seeds(0))
        with pytest.warns(psomh.PsomhWarning, match="index of groups is in another order"):
            choose_folds(models, "logo", None, shuffled.g, None, Seeds(0))
        with pytest.warns(psomh.PsomhWarning, match="index of folds is in another order"):
            choose_folds(models, "kfold", shuffled.g, None, None, Seeds(0))


def test_numpy_booleans_are_options(swayed):
    assert swayed[0].criterion("dic", integrate=np.True_).name == "dic"
    with pytest.raises(ValueError, match="integrate= is for 'loo'"):
        swayed[0].criterion("dic", integrate=np.False_)


def test_compared_models_share_their_folds(nested):
    fit, data, _ = nested
    pooled = fitted("", data, {"residual": 1.5})
    table = psomh.compare([pooled, fit], by="kfold", groups="g", folds=2, seed=None)
    first = psomh.compare([fit, fit], by="kfold", folds=2, seed=None)
    assert (first.elpd_diff == 0).all() and table.reliable.all()
    grouped = pooled.criterion("kfold", groups="g", folds=2, seed=3)
    assert np.ptp(grouped.folds.reshape(6, 4), axis=1).max() == 0
    named = pooled.criterion("kfold", folds=np.array(["a", "b"])[grouped.folds], seed=3)
    assert_array_equal(named.folds, grouped.folds)


def test_weights_count_observations():
    """A row of weight 2 loses one observation, and one of weight 1/2 loses all that it has."""
    weights = np.resize([1, 2, 0.5, 1, 0, 1], ROWS)
    y = simulated(covariance(X, np.eye(ROWS)))
    fit = fitted("+ (1|row)", DATA.assign(y=y), {"row": 1}, weights=weights)

    def exact(row, left):
        """The density of one more observation of a row, given the weights `left`."""
        rows = np.append(np.flatnonzero(left), row)
        whole = covariance(X[rows], same(rows), noise=0)
        whole += np.diag(left_out.NOISE**2 / np.append(left[left > 0], 1))
        return held_out_density(whole, y[rows], np.arange(len(rows)) == len(rows) - 1)[0]

    each = [exact(row, weights - np.minimum(weights, 1) * (row == EVERY)) for row in EVERY]
    assert_allclose(fit.criterion().pointwise, weights * each, atol=2 * TOLERANCE)
    held = [*choose_folds([record_of(fit).definition], "kfold", 2, None, None, Seeds(0)).held()]
    assert_allclose(sum(held), weights)
    assert (held[0][weights == 2] == 1).any()
    expected = sum(part * [exact(row, weights - part) for row in EVERY] for part in held)
    assert_allclose(fit.criterion("kfold", folds=2).pointwise, expected, atol=2 * TOLERANCE)


@pytest.mark.filterwarnings("ignore:no row is in a group")
@pytest.mark.parametrize("name", ["nested", "slopes", "ar1", "mm"])
def test_held_out_rows_of_unseen_groups_and_future_times(name):
    terms, sds, options, effects = structures()[name]
    data = DATA.assign(y=simulated(whole := covariance(X, effects)))
    fit, held = fitted(f"+ {terms}", data[:17], sds, **options), EVERY >= 17
    check = fit.check(data[held], discrepancies=["sd"], seed=1)
    assert_allclose(check.table.log_density, held_out_density(whole, data.y, held), atol=TOLERANCE)
    assert np.isfinite(check.replicates).all()


def test_shrunk_coefficients_are_left_as_drawn():
    """So narrow a prior leaves the slope at zero. Its normal stand-in in the engine is wide."""
    whole = covariance(0 * X, np.eye(ROWS))
    data = DATA.assign(y=simulated(whole))
    sds = {"residual": Fixed(left_out.NOISE), "row": Fixed(1)}
    priors = Priors(slopes=psomh.Laplace(0, 1e-4), intercept=Normal(0, left_out.COEF_SD), sd=sds)
    fit = psomh.sample(psomh.GLMM.from_formula("y ~ x + (1|row)", data, priors=priors), seed=1)
    assert_allclose(fit.criterion().pointwise, by_folds(whole, data.y, EVERY), atol=TOLERANCE)


def test_own_models_are_validated():
    y = np.random.default_rng(1).normal(size=12)
    model = psomh.Model(
        parameters={"m": psomh.Real()}, prior={"m": stats.norm(0, 3)}, batch=True,
        log_likelihood=lambda m, y: stats.norm.logpdf(y, m[:, None]), data={"y": y},
    )  # fmt: skip
    fit, groups = psomh.sample(model, seed=1, threads=1), np.arange(12) % 2
    logo = np.bincount(groups, fit.criterion("logo", groups=groups).pointwise)
    assert_allclose(logo, jointly(9 + np.eye(12), y, groups, groups), atol=TOLERANCE)
    kfold = fit.criterion("kfold", folds=2)
    assert_allclose(kfold.pointwise, by_folds(9 + np.eye(12), y, kfold.folds), atol=TOLERANCE)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("loo", {"folds": 5}, "folds= is for 'kfold', not 'loo'"),
        ("waic", {"refits": 5}, "refits= is for"),
        ("loo", {"refits": -1}, "refits must be"),
        ("kfold", {"folds": 1}, "folds must be"),
        ("kfold", {"folds": 25}, "at most 24, the number of rows"),
        ("kfold", {"groups": "g"}, "at most 6, the number of groups"),
        ("kfold", {"folds": [0, 1]}, "for each of the model's 24 rows"),
        ("kfold", {"folds": np.zeros(ROWS)}, "at least two different"),
        ("kfold", {"folds": np.where(EVERY, EVERY % 2, np.nan)}, "missing"),
        ("kfold", {"folds": EVERY % 2, "groups": "g"}, "folds must be a number"),
        ("logo", {}, "needs groups=.*'row'"),
        ("logo", {"groups": "h"}, "groups='h' cannot be used"),
        ("logo", {"groups": "pair", "refits": 5}, "needs 12 refits.*refits=12"),
    ],
)
def test_bad_options_are_refused(nested, name, options, message):
    with pytest.raises(ValueError, match=message):
        nested[0].criterion(name, **options)
