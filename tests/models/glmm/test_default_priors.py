"""Default priors say the same of the predictor whatever the origin and unit of the data."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import psomh
from psomh import GLMM, Normal, Priors
from psomh.models.definition import definition_of


def make_panel():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.arange(160) % 16, "t": rng.uniform(-5, 5, 160)})
    data["arm"], data["z"] = rng.choice(list("abc"), 160), 0.2 * data.t + rng.normal(size=160)
    slopes = 0.3 * (data.arm == "b") + rng.normal(0, 0.3, 16)[data.g]
    data["y"] = 40 + slopes * data.t + rng.normal(size=16)[data.g] + rng.normal(size=160)
    return data


PANEL = make_panel()


def predictor_prior(model):
    """The prior mean and covariance of the fixed part of each row's predictor."""
    parts = definition_of(model).parts
    prior, X = parts.fixed.prior, parts.store.rows().terms["coef"].matrix
    X = X if prior.centred is None else parts.fixed.moments.centred(X)
    root = np.linalg.solve(prior.whitener.T, X.T)
    return X @ prior.means, root.T @ root


@pytest.mark.parametrize(
    "terms",
    ["arm*t", "t*arm", "I(t^2) + t", "poly(t, 3, raw=True)", "0 + arm + arm:t", "arm*t*z",
     "t + I(2*t) + z"],
)  # fmt: skip
@settings(max_examples=4, derandomize=True, deadline=None)
@given(origin=st.floats(-2000, 2000), unit=st.sampled_from([-1e-4, 1, 3e7]))
def test_the_fixed_part_has_zellners_prior_at_any_origin_and_unit(terms, origin, unit):
    plain = definition_of(GLMM.from_formula(f"y ~ {terms}", PANEL)).parts
    X = plain.store.rows().terms["coef"].matrix
    moved = GLMM.from_formula(f"y ~ {terms}", PANEL.assign(t=(PANEL.t + origin) * unit))
    mean, covariance = predictor_prior(moved)
    assert mean == pytest.approx(PANEL.y.mean(), rel=1e-6)
    variance = 2.5**2 * PANEL.y.var(ddof=0) * len(X)
    assert covariance / variance == pytest.approx(X @ np.linalg.pinv(X, 1e-10), abs=1e-6)


@pytest.mark.parametrize("collinear", [False, True])
def test_tall_weighted_data_have_the_prior_of_their_covariance(collinear):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(40_000), rng.normal(size=(40_000, 2)), np.arange(40_000) == 7]
    X[:, 2] = 50 + X[:, 1] + X[:, 2] * (1e-4 if collinear else 1)
    weights = rng.integers(1, 4, 40_000)
    model = GLMM(rng.poisson(1, 40_000), X, family="poisson", weights=weights)
    expected = 2.5 * np.sqrt(np.linalg.inv(np.cov(X[:, 1:].T, fweights=weights, ddof=0)).diagonal())
    assert definition_of(model).parts.fixed.prior.sds[1:] == pytest.approx(expected, rel=1e-5)


def test_the_defaults_are_conditional_on_the_priors_given():
    priors = Priors(slopes={"t:z": Normal(0.5, 0.1)})
    tables = PANEL, PANEL.assign(t=PANEL.t + 2015, z=PANEL.z - 70)
    near, far = (predictor_prior(GLMM.from_formula("y ~ t*z", d, priors=priors)) for d in tables)
    assert far[0] == pytest.approx(near[0]) and far[1] == pytest.approx(near[1], abs=1e-6)


def test_the_printed_marginals_are_those_of_the_density():
    model = GLMM.from_formula("y ~ t*z", PANEL, priors=Priors(slopes={"z": Normal(3, 0.5)}))
    draws = definition_of(model).sample_prior(20_000, np.random.default_rng(1))["coef"]
    for name, column in zip(["t", "z", "t:z"], draws.T[1:], strict=True):
        line = next(line for line in repr(model).splitlines() if f"coef[{name}] " in line)
        mean, sd = map(float, line.partition("Normal(")[2].rstrip(")").split(","))
        assert abs(column.mean() - mean) < 4.5 * sd / 20_000**0.5
        assert abs(column.std() / sd - 1) < 4.5 / 40_000**0.5
    assert "jointly normal" in repr(model)


@pytest.mark.parametrize(
    ("terms", "other"),
    [("t", "t"), ("t*z", "z*t"), ("I(t^2) + t", "poly(t, 2, raw=True)"), ("0 + arm + arm:t",) * 2],
)
def test_correlated_effects_have_one_prior_at_any_origin(terms, other):
    """Compares the size of what the effects add to some rows, which is a function of them all."""
    sizes = []
    for text, data in [(terms, PANEL), (other, PANEL.assign(t=7 * PANEL.t + 2015, z=PANEL.z + 9))]:
        model = definition_of(GLMM.from_formula(f"y ~ ({text}|g)", data))
        draws = model.sample_prior(4000, np.random.default_rng(len(sizes)))
        rows = model.parts.store.rows().terms["effect_g"].take(slice(6))
        sizes.append(np.abs(model.terms[1].contribution(rows, draws["effect_g"])))
    assert stats.ks_2samp(*sizes).pvalue.min() > 1e-4


def test_the_density_of_centred_slopes_is_stated_for_the_variables_reported():
    data = PANEL.assign(t=PANEL.t + 10)
    model = definition_of(GLMM.from_formula("y ~ 0 + (t|g)", data))
    draws = model.sample_prior(3, np.random.default_rng(0))
    s, shift = data.y.std(ddof=0), np.array([[1, data.t.mean()], [0, 1]])

    def covariance(v):
        return np.outer(v[:2], v[:2]) * [[1, v[2]], [v[2], 1]]

    def centred(v):
        moved = shift @ covariance(v) @ shift.T
        sds = np.sqrt(moved.diagonal())
        return np.r_[sds, moved[0, 1] / sds.prod()]

    for k, found in enumerate(model.log_prior(draws)):
        v = np.r_[draws["sd_g"][k], draws["corr_g"][k, 0, 1]]
        jacobian = np.array([centred(v + 1e-20j * step).imag * 1e20 for step in np.eye(3)])
        scales = np.r_[centred(v)[:2], draws["sd_residual"][k]]
        expected = stats.expon.logpdf(scales, scale=[s, s / data.t.std(ddof=0), s]).sum()
        expected += np.log(0.5) + np.linalg.slogdet(jacobian)[1]
        expected += stats.multivariate_normal(cov=covariance(v)).logpdf(draws["effect_g"][k]).sum()
        assert found == pytest.approx(expected, abs=1e-6)


def test_calendar_years_give_the_slopes_of_centred_ones_and_survive_saving(tmp_path):
    formula, years = "y ~ arm*t + (t|g)", PANEL.assign(t=PANEL.t + 2015)
    fits = [psomh.sample(GLMM.from_formula(formula, d), seed=1) for d in (PANEL, years)]
    near, far = (f.summary().loc[["coef[arm[T.b]:t]", "sd_g[t]"]] for f in fits)
    assert (abs(near["mean"] - far["mean"]) < 4.5 * np.hypot(near.mcse_mean, far.mcse_mean)).all()
    fits[1].save(tmp_path / "fit")
    loaded, draws = psomh.load(tmp_path / "fit").model, {k: v[0] for k, v in fits[1].draws.items()}
    assert repr(loaded) == repr(loaded.with_priors(None)) == repr(fits[1].model)
    saved, live = (definition_of(model).log_prior(draws) for model in (loaded, fits[1].model))
    assert saved == pytest.approx(live)


@pytest.mark.parametrize("family", ["bernoulli", "beta", "poisson", "gamma", "lognormal"])
def test_the_unit_of_an_exposure_moves_only_the_intercept(family):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=50) if family in ("bernoulli", "poisson") else rng.uniform(size=50)
    offset, X = rng.normal(size=50), np.c_[np.ones(50), rng.normal(size=50)]
    near, far = (predictor_prior(GLMM(y, X, family=family, offset=offset + k)) for k in (0, 17))
    assert far[0] + 17 == pytest.approx(near[0]) and far[1] == pytest.approx(near[1])


def test_slopes_and_intercept_split_what_coef_covers():
    def printed(**priors):
        text = repr(GLMM.from_formula("y ~ t + z", PANEL, priors=Priors(**priors)))
        return [line.partition("~ ")[2] for line in text.splitlines() if "coef[" in line]

    one, two, at_means = Normal(0, 1), Normal(0, 2), " at the means of the predictors"
    assert printed(slopes=one) == [printed()[0], str(one), str(one)]
    assert printed(coef=one, intercept=two) == [f"{two}{at_means}", str(one), str(one)]
    assert printed(coef=one, slopes={"z": two}) == [str(one), str(one), str(two)]
    assert printed(coef={"z": two}, slopes=one)[1:] == [str(one), str(two)]
    with pytest.raises(ValueError, match="'z' has a prior in both"):
        printed(coef={"z": one}, slopes={"z": two})
    with pytest.raises(ValueError, match="each key of Priors.slopes"):
        printed(slopes={"Intercept": one})
    with pytest.raises(ValueError, match="no intercept"):
        GLMM.from_formula("y ~ 0 + t", PANEL, priors=Priors(intercept=one))


def test_a_saved_fit_keeps_its_priors_and_refuses_a_model_that_states_others(tmp_path):
    def model(**priors):
        return GLMM.from_formula("y ~ t*z", PANEL, priors=Priors(**priors))

    fit = psomh.sample(model(slopes=Normal(0, 5)), seed=1)
    fit.save(tmp_path / "fit")
    assert repr(psomh.load(tmp_path / "fit", model=model()).model) == repr(fit.model)
    with pytest.raises(ValueError, match="model differs"):
        psomh.load(tmp_path / "fit", model=model(slopes={"z": Normal(0, 6)}))


def test_reversible_jump_gives_each_subset_its_own_zellner_prior():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40, 1)) + 0.3 * rng.normal(size=(40, 3))
    y, Z = 0.4 * X[:, :2].sum(axis=1) + rng.normal(size=40), X - X.mean(axis=0)
    subsets, logs = np.array(list(itertools.product([False, True], repeat=3))), []
    for subset in subsets:
        columns = np.c_[np.ones(40), Z[:, subset]]
        prior = 2.5**2 * y.var() * 40 * columns @ np.linalg.pinv(columns)
        logs.append(stats.multivariate_normal(cov=np.eye(40) + prior).logpdf(y - y.mean()))
    known_noise = Priors(sd=psomh.Gamma(1e6, 1e6))
    model = GLMM(y, np.c_[np.ones(40), X], names=["Intercept", *"abc"], priors=known_noise)
    included = psomh.sample(model, method="rj", draws=20_000, seed=1).draws["coef"][..., 1:] != 0
    batches = included.reshape(40, -1, 3).mean(axis=1)
    errors = (batches.mean(axis=0) - special.softmax(logs) @ subsets) / stats.sem(batches)
    assert np.abs(errors).max() < 4.5
