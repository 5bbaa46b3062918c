"""`Fixed` in place of the prior of a scale or a shape."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import fixed_scales
from support.fixed_scales import COEF, gaussian, one_way
from support.mixed import Tweedie
from support.montecarlo import assert_distribution, assert_expectation

import psomh
from psomh import Fixed, HalfNormal, Priors
from psomh.cli.flag_syntax import parse_priors, priors_for
from psomh.models.definition import definition_of

DATA = fixed_scales.table()


def model_of(formula, data=DATA, family="gaussian", **priors):
    return psomh.GLMM.from_formula(formula, data, family=family, priors=Priors(**priors))


@pytest.mark.parametrize(
    ("case", "method"),
    [
        *(("all", m) for m in ("auto", "marginal", "collapsed", "whitened", "gibbs", "nuts")),
        *(("residual", m) for m in ("nested", "marginal", "collapsed")),
        *(("correlated", m) for m in ("marginal", "collapsed", "gibbs")),
        ("term", "collapsed"),
        ("tiny residual", "auto"),
    ],
)
def test_gaussian_data_match_dense_algebra(case, method):
    exact = gaussian(case)
    fit = psomh.sample(exact.model, method=method, seed=1, threads=1)
    exact.check(fit)
    exact.check_evidence(fit)
    assert method != "auto" or fit.method in ("nested", "marginal")


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (("negative_binomial", "log"), "whitened"),
        (("negative_binomial", "log", "sd_g"), "auto"),
        (("student_t", "identity"), "collapsed"),
        (("student_t", "identity", "sd_residual"), "whitened"),
        (("gamma", "log"), "groupwise"),
        (("weibull", "log"), "auto"),
        (("poisson", "log"), "nested"),
    ],
)
def test_other_families_match_quadrature(kind, method):
    exact = one_way(*kind)
    fit = psomh.sample(exact.model, method=method, seed=1, threads=1)
    exact.check(fit)
    exact.check_evidence(fit)


def test_laplace_is_exact_when_every_scale_is_fixed():
    exact = gaussian("all")
    assert psomh.find_mode(exact.model).log_evidence == pytest.approx(exact.log_evidence, abs=1e-7)
    table = psomh.approximate(exact.model, method="laplace", seed=1).summary()
    mean, square = exact.moments["coef", 1]
    assert [*table.loc["coef[x]", ["mean", "sd"]]] == pytest.approx(
        [mean, (square - mean**2) ** 0.5]
    )


@pytest.mark.parametrize("rows", [30, 2000])
@pytest.mark.parametrize("sd", [1e-8, 1e-9, 1e-10])
def test_a_residual_that_is_lost_to_rounding_is_refused(rows, sd):
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    data = {"y": 5 + x + noise, "x": x, "row": np.arange(rows)}
    with pytest.raises(psomh.ModeError, match="Fixed residual sd is so small"):
        psomh.sample(model_of("y ~ x + (1|row)", data, sd={"residual": Fixed(sd)}))


def test_groups_may_be_all_that_is_left():
    data = {"y": np.array([0, 3]), "g": [0, 1]}
    fit = psomh.sample(model_of("y ~ 0 + (1|g)", data, "poisson", sd=Fixed(1)), seed=1, threads=1)
    eta = np.arange(-8, 8, 0.02)
    mass = stats.norm.pdf(eta) * stats.poisson.pmf(3, np.exp(eta))
    assert_expectation(fit.draws["effect_g"][..., 1], eta @ mass / mass.sum())


def test_partitions_give_the_same_posterior(tmp_path):
    exact = gaussian("residual")
    for k, rows in enumerate(np.split(np.arange(30), 2)):
        pd.DataFrame(DATA).iloc[rows].to_parquet(tmp_path / f"{k}.parquet")
    model = model_of(
        "y ~ x + (1|g)", tmp_path, coef=COEF, sd={"g": HalfNormal(1), "residual": Fixed(0.7)}
    )
    fit = psomh.sample(model, seed=1, threads=1)
    exact.check(fit)
    exact.check_evidence(fit)


def test_results_treat_it_as_a_constant(tmp_path):
    fit = psomh.sample(gaussian("correlated").model, seed=1, threads=1)
    fit.save(tmp_path / "fit")
    loaded = psomh.load(tmp_path / "fit")
    assert loaded.ok and repr(loaded.model) == repr(fit.model) and loaded.thin(2).ok
    row = loaded.summary().loc["sd_g[x]"]
    assert [*row[["mean", "sd", "q5", "mcse_mean", "r_hat"]]] == [0.3, 0, 0.3, 0, 1]
    assert (fit.to_arviz().posterior["sd_residual"] == 0.7).all()
    assert "sd_residual" not in fit.diagnose("batch-means").index
    noise = loaded.predict(kind="response", seed=1) - loaded.predict(kind="mean")
    assert_distribution(noise[..., 0], stats.norm(0, 0.7))
    with pytest.raises(ValueError, match="between a Fixed value and a prior"):
        fit.sensitivity(Priors(coef=COEF, sd=HalfNormal(1)))


def test_the_prior_is_that_of_the_free_variables():
    sds = {"g[Intercept]": HalfNormal(1), "g[x]": Fixed(0.3), "residual": Fixed(2)}
    model = definition_of(
        model_of("y ~ x + (x|g)", family="student_t", coef=COEF, sd=sds, shape=Fixed(4))
    )
    values = model.sample_prior(2000, np.random.default_rng(1))
    assert (values["df"] == 4).all() and (values["sd_g"][:, 1] == 0.3).all()
    assert_distribution(values["effect_g"][None, :, 0, 1], stats.norm(0, 0.3))
    values = {name: x[:3] for name, x in values.items()}
    for k, found in enumerate(model.log_prior(values)):
        sd = values["sd_g"][k]
        effects = stats.multivariate_normal(cov=values["corr_g"][k] * np.outer(sd, sd))
        expected = effects.logpdf(values["effect_g"][k]).sum() + np.log(0.5)
        expected += stats.norm(COEF.mean, COEF.sd).logpdf(values["coef"][k]).sum()
        assert found == pytest.approx(expected + stats.halfnorm.logpdf(sd[0]), abs=1e-7)
    assert (model.log_prior(values | {"df": np.full(3, 5.0)}) == -np.inf).all()


def test_a_tweedie_dispersion_is_fixed_in_its_own_units():
    y = Tweedie(np.full(20, 9.0), 2.0, 1.5).rvs(np.random.default_rng(1))
    model = definition_of(model_of("y ~ 1", {"y": y}, "tweedie", shape=Fixed(2)))
    posterior = model.posterior()
    values = posterior.record(posterior.start[None])
    assert values["dispersion"] == 2
    likelihood = posterior.likelihood(slice(None))
    expected = Tweedie(np.exp(values["coef"][0]), 2.0, values["power"]).logpdf(y).sum()
    assert likelihood.log_density(posterior.start) + likelihood.offset == pytest.approx(expected)


def test_flags_name_a_term_or_one_of_its_columns():
    model = psomh.GLMM.from_formula("y ~ x + (x|g)", DATA)
    flags = parse_priors(
        ["sd=Fixed(0.7)", "sd[g]=Fixed(0.6)", "sd[g[x]]=Fixed(0.3)", f"coef={COEF}"]
    )
    assert repr(model.with_priors(priors_for(model, flags))) == repr(gaussian("correlated").model)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"sd": Fixed(0)}, "must be positive.*leave it out"),
        (lambda: {"variance": {"g": Fixed(-1)}}, "must be positive"),
        (lambda: {"sd": Fixed(1e-200)}, "from 1e-100"),
        (lambda: {"sd": Fixed(np.nan)}, "Fixed's value"),
        (lambda: {"shape": Fixed(1)}, "df must be above 1"),
        (lambda: {"coef": {"x": Fixed(1)}}, "use an offset"),
        (lambda: {"sd": {"g[z]": Fixed(1)}}, r"g\[x\]"),
    ],
)
def test_bad_values_are_refused(priors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_of("y ~ x + (x|g)", family="student_t", **priors())
