"""What is particular to Student's t. The tests of every family cover the rest."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.models import natural
from support.montecarlo import assert_distribution, assert_marginal

import psomh
from psomh.models.definition import definition_of

RNG = np.random.default_rng(1)
GROUP, X = np.arange(240) % 12, np.c_[np.ones(240), RNG.normal(size=240)]
Y = X @ [1, 0.5] + RNG.normal(size=12)[GROUP] + RNG.standard_t(4, 240)


def model(y=Y, **options):
    return psomh.GLMM(y, X, effects={"g": psomh.Grouped(GROUP)}, family="student_t", **options)


@pytest.mark.parametrize("df", [1e6, 1e12, 1e20, 1e200])
def test_a_huge_df_gives_the_normal_density(df):
    values = {"coef": [[1.0, 0]], "effect_g": [[0.0] * 12], "sd_residual": [2.0], "df": [df]}
    values = {name: np.array(value) for name, value in values.items()}
    found = definition_of(model()).log_likelihood(values, slice(None))[0]
    assert_allclose(found, stats.norm(1, 2).logpdf(Y), rtol=1e-12 + 100 / df)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (psomh.Gamma(2, 1.5), stats.gamma(2, scale=1 / 1.5)),
        (psomh.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
        (psomh.HalfNormal(2), stats.halfnorm(scale=2)),
        (psomh.HalfT(1, 3), stats.halfcauchy(scale=3)),
    ],
    ids=str,
)
def test_the_prior_of_df_is_truncated_and_normalised(prior, exact):
    given, default = (definition_of(model(priors=psomh.Priors(shape=p))) for p in (prior, None))
    values = given.sample_prior(8000, np.random.default_rng(2))
    assert_distribution(exact.sf(values["df"][None]) / exact.sf(1), stats.uniform())
    usual = stats.gamma(2, scale=10)
    expected = exact.logpdf(values["df"]) - exact.logsf(1)
    expected -= usual.logpdf(values["df"]) - usual.logsf(1)
    assert_allclose(given.log_prior(values) - default.log_prior(values), expected, atol=1e-7)


def test_a_prior_below_the_bound_is_refused():
    with pytest.raises(ValueError, match="df must be above 1, where .* has no weight"):
        model(priors=psomh.Priors(shape=psomh.HalfNormal(0.001)))


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_of_the_response_does_not_matter(unit):
    plain, fit = (psomh.sample(model(y), seed=1) for y in (Y, unit * Y))
    assert fit.method == plain.method
    assert_allclose(fit.draws["coef"].mean((0, 1)) / unit, plain.draws["coef"].mean((0, 1)), 1e-3)


def test_gross_outliers_leave_the_slope_alone():
    clean, spoilt = (psomh.sample(model(y), seed=1) for y in (Y, np.r_[1e4, -300, Y[2:]]))
    slopes = clean.draws["coef"][..., 1], spoilt.draws["coef"][..., 1]
    assert abs(slopes[1].mean() - slopes[0].mean()) < slopes[0].std() > slopes[1].std() / 1.2


def duplicates(gap):
    """Pairs of close readings, but the first pair's differ by `gap`, either side of zero."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(40), 2)
    y = rng.normal(0, 30, 40)[group] + rng.normal(size=80)
    y[:2] = -gap / 2, gap / 2
    return psomh.GLMM(y, np.ones(80), effects={"g": psomh.Grouped(group)}, family="student_t")


@pytest.mark.parametrize("keep", [None, ["coef"]])
def test_a_mode_of_an_effect_that_the_chains_miss_is_named(keep):
    with pytest.warns(psomh.ConvergenceWarning, match=r"effect_g\[0\] has another mode"):
        fit = psomh.sample(duplicates(100), method="groupwise", keep=keep, seed=1)
    assert "either of two sets" in str(fit.advice())


def test_draws_from_both_modes_pass():
    """By symmetry, mirroring the first group's mean in half of the draws gives both modes."""
    model, rng = duplicates(100), np.random.default_rng(1)
    with pytest.warns(psomh.ConvergenceWarning):
        fit = psomh.sample(model, method="groupwise", chains=1, seed=1)
    values = {name: draws[0] for name, draws in fit.draws.items()}
    assert natural(model).unvisited_modes(values, rng)
    values["effect_g"][::2, 0] = -2 * values["coef"][::2, 0] - values["effect_g"][::2, 0]
    assert not natural(model).unvisited_modes(values, rng)


def with_leverage(clean, bad, far):
    """A slope of 1, and a cluster of rows far out in x that a slope of 0 would fit."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=clean), rng.normal(far, 0.3, bad)]
    return pd.DataFrame({"x": x, "y": rng.normal(np.r_[x[:clean], np.zeros(bad)], 0.3)})


@cache
def slope_by_quadrature(*design):
    """A grid of slopes with their masses, under the priors of `LEVERAGE_PRIORS`."""
    data = with_leverage(*design)
    slopes, sd, df = (
        np.arange(-0.3, 1.3, 0.01),
        np.geomspace(0.1, 2, 45),
        1 + np.geomspace(0.002, 150, 20),
    )
    logs = np.log(sd)[:, None] + stats.expon.logpdf(sd)[:, None]
    logs = logs + stats.gamma(2, scale=10).logpdf(df) + np.log(df - 1)
    logs = logs + stats.norm(0, 2).logpdf(slopes)[:, None, None]
    for x, y in zip(data.x, data.y, strict=True):
        logs = logs + stats.t.logpdf((y - slopes * x)[:, None, None], df, scale=sd[:, None])
    masses = np.exp(logs - logs.max()).sum(axis=(1, 2))
    return slopes, masses / masses.sum()


LEVERAGE_PRIORS = psomh.Priors(coef=psomh.Normal(0, 2), sd=psomh.Exponential(1))


@pytest.mark.parametrize("partitioned", [False, True])
def test_outliers_with_leverage_do_not_capture_the_slope(partitioned, tmp_path):
    source = data = with_leverage(60, 3, 15)
    if partitioned:
        data.to_parquet(source := tmp_path / "rows.parquet")
    model = psomh.GLMM.from_formula("y ~ 0 + x", source, family="student_t", priors=LEVERAGE_PRIORS)
    slopes, masses = slope_by_quadrature(60, 3, 15)
    mean = slopes @ masses
    sd = np.sqrt((slopes - mean) ** 2 @ masses)
    assert mean > 0.8
    assert_marginal(psomh.sample(model, seed=1).draws["coef"][..., 0], mean, sd)


def test_two_fits_of_like_mass_give_a_warning():
    """The rows follow two lines that mirror each other, so the slope's modes are equal."""
    half = with_leverage(40, 0, 0).assign(y=lambda d: d.x + 0.1 * (d.y - d.x))
    data = pd.concat([half, half.assign(y=-half.y)])
    model = psomh.GLMM.from_formula("y ~ 0 + x", data, family="student_t")
    with pytest.warns(psomh.ConvergenceWarning, match="the fit has another mode"):
        psomh.sample(model, method="nested", seed=1)


def test_a_second_mode_of_a_random_slope_is_named():
    """In group 0, two rows follow a slope of 3, two follow -3, and the rest say nothing."""
    rng, group = np.random.default_rng(3), np.repeat(np.arange(30), 10)
    x, slopes = rng.normal(size=300), rng.normal(0, 2, 30)[group]
    x[:10], slopes[:4] = [2, -2, 2, -2, 0, 0, 0, 0, 0, 0], [3, 3, -3, -3]
    data = {"y": slopes * x + 0.3 * rng.standard_t(4, 300), "x": x, "g": group}
    model = psomh.GLMM.from_formula("y ~ x + (x|g)", data, family="student_t")
    with pytest.warns(psomh.ConvergenceWarning, match=r"effect_g\[0, x\] has another mode"):
        psomh.sample(model, method="groupwise", seed=1)


@pytest.mark.parametrize("counts", [[200, 600, 200], [10, 30, 110, 40, 10]])
def test_ties_that_make_the_posterior_improper_are_named(counts):
    y = np.repeat(np.arange(len(counts)), counts)
    with pytest.raises(psomh.ModeError, match="over half of the responses tie"):
        psomh.sample(psomh.GLMM(y, np.ones(len(y)), family="student_t"))
