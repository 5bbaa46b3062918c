"""Residuals, survival, R2 and ICC, against distributions written out in SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support.family_cases import CASES, CENS, COUNTS, TRUNC, Case, CoxCase, OrdinalCase
from support.made_up_fits import made_up_fit

import psomh
from psomh.models.glmm.glmm import parts_of
from psomh.results.storage import archive

F = psomh.GLMM.from_formula
SCALAR = [case for case in CASES if type(case) is Case and case.family != "tweedie"]


def at_truth(case, rows=24):
    data, values = case.simulate(rows)
    return data, values, made_up_fit(case.model(data), 1, **values)


def cdf(case, data, values):
    """With truncation and excess zeros."""
    own, (floor, ceiling) = case.distribution(data, values), case.allowed(data)
    zero, low, high = case.zero_chance(data, values), own.cdf(floor), own.cdf(ceiling)
    return lambda y: (
        zero * (y >= 0) + (1 - zero) * (own.cdf(y).clip(low, high) - low) / (high - low)
    )


def assert_spread_between(fit, lower, upper):
    """The same seed gives each row the same share of its interval, whatever the model."""
    coin = psomh.GLMM(np.arange(len(lower)) % 2, np.ones(len(lower)), family="bernoulli")
    shares = 2 * special.ndtr(made_up_fit(coin, 1, coef=0).residuals("quantile", seed=1)) % 1
    found = special.ndtr(fit.residuals("quantile", seed=1))
    np.testing.assert_allclose(found, lower + shares * (upper - lower), atol=1e-6)


@pytest.mark.parametrize("case", SCALAR[:-9:3] + SCALAR[-9:], ids=str)
def test_quantile_residuals_spread_over_what_the_response_may_be(case):
    data, values, fit = at_truth(case)
    below, y = cdf(case, data, values), data.y.to_numpy()
    lower = np.select([data.c == -1, data.c == 0], [-np.inf, y - 1e-9], y)
    upper = np.select([data.c == 1, data.c == 2], [np.inf, data.y2], y)
    assert_spread_between(fit, below(lower), below(upper))


@pytest.mark.parametrize(
    "case",
    [c for c in SCALAR if c.additions == TRUNC]
    + [c for c in SCALAR if "cens" not in c.additions and c.additions != TRUNC][::3],
    ids=str,
)
def test_response_and_pearson_residuals_take_the_mean_and_the_sd(case):
    data, values, fit = at_truth(case)
    own, (floor, ceiling) = case.distribution(data, values), case.allowed(data)
    if case.family in COUNTS:
        y = np.arange(
            12.0
            if "binomial" in case.family.split("_", 1)[-1:] and "neg" not in case.family
            else 200
        )[:, None]
        mass = own.pmf(y) * (y > floor) * (y <= ceiling)
    else:  # by the tanh-sinh rule, over quantiles
        t = np.linspace(-3, 3, 61)[:, None]
        share = special.expit(np.pi * np.sinh(t))
        y = own.ppf(own.cdf(floor) + share * (own.cdf(ceiling) - own.cdf(floor)))
        mass = np.cosh(t) * share * (1 - share) + 0 * y
    first, second = (
        (1 - case.zero_chance(data, values)) * np.average(y**k + 0 * mass, 0, mass) for k in (1, 2)
    )
    sd = np.sqrt(second - first**2)
    centre = own.ppf(case.more["quantile"]) if case.family == "quantile" else first
    trials = data.n if case.family in ("binomial", "beta_binomial") else 1
    np.testing.assert_allclose(fit.residuals(), (data.y - centre) / trials, atol=1e-5)
    np.testing.assert_allclose(fit.residuals("pearson"), (data.y - centre) / sd, atol=1e-4)


@pytest.mark.parametrize("dispersion", [1.5, 0.01])
def test_tweedie_residuals(dispersion):
    data, values = (case := Case("tweedie", "log", zeros="zero_inflation")).simulate(30)
    fit = made_up_fit(case.model(data), 1, **values | {"dispersion": dispersion})
    zero = case.zero_chance(data, values)
    mean = fit.predict()[0, 0] / (1 - zero)
    jumps, rate = np.arange(1, 900)[:, None], mean**0.6 / (0.6 * dispersion)
    amounts = stats.gamma.cdf(data.y, 1.5 * jumps, scale=0.4 * dispersion * mean**0.4)
    upper = zero + (1 - zero) * (np.exp(-rate) + (stats.poisson.pmf(jumps, rate) * amounts).sum(0))
    assert_spread_between(fit, upper * (data.y > 0), upper)
    sd = np.sqrt((1 - zero) * (dispersion * mean**1.4 + zero * mean**2))
    np.testing.assert_allclose(fit.residuals("pearson"), (data.y - (1 - zero) * mean) / sd)


def test_residuals_of_categories():
    data, values, fit = at_truth(case := OrdinalCase("ordinal", "probit"), 60)
    chances, scores, rows = case.chances(data, values), np.arange(1, 6), np.arange(60)
    upper = chances.cumsum(axis=1)[rows, data.y - 1]
    assert_spread_between(fit, upper - chances[rows, data.y - 1], upper)
    sd = np.sqrt(chances @ scores**2 - (chances @ scores) ** 2)
    np.testing.assert_allclose(fit.residuals("pearson"), (data.y - chances @ scores) / sd)
    case = next(case for case in CASES if case.family == "multinomial")
    data, values, fit = at_truth(case)
    counts, each = data[case.COLUMNS], stats.binom(data[["n"]], case.chances(data, values))
    pd.testing.assert_frame_equal(
        fit.residuals("pearson"), (counts - each.mean()) / each.std(), check_names=False
    )
    found = special.ndtr(fit.residuals("quantile", seed=1))
    assert ((each.cdf(counts - 1) < found) & (found < each.cdf(counts))).all(axis=None)


def test_cox_residuals_and_survival_agree_with_its_likelihood():
    case = CoxCase("cox", "log", f"{CENS} + trunc(lb=lb)")
    data, _ = case.simulate(40)
    fit = made_up_fit(model := case.model(data), 1)
    values, heights = (
        {k: v[0, 0] for k, v in fit.draws.items()},
        parts_of(model).family.baseline.heights,
    )

    def beyond(times, **changes):
        return np.exp(case.log_densities(data.assign(y=times, c=1, **changes), values, heights))

    at, end = 1 - beyond(data.y), 1 - beyond(data.y2.fillna(data.y))
    assert_spread_between(fit, np.where(data.c == -1, 0, at), np.where(data.c == 1, 1, end))
    assert (fit.residuals().isna() == (data.c != 0)).all()
    survival = fit.predict(data[["x", "g"]], kind="survival", times=[0, 1.5])[0, 0]
    np.testing.assert_allclose(survival, np.c_[np.ones(40), beyond(1.5, lb=0.0)])


@pytest.mark.parametrize("family", ["weibull", "exponential", "lognormal", "gamma"])
def test_survival_is_from_time_zero(family):
    link = "identity" if family == "lognormal" else "log"
    for case in (
        Case(family, link, TRUNC),
        Case(family, link, "", "hurdle", family != "exponential"),
    ):
        data, values, fit = at_truth(case)
        expected = case.distribution(data, values).sf([[0.0], [0.7], [3]]) * (
            1 - case.zero_chance(data, values)
        )
        np.testing.assert_allclose(
            fit.predict(kind="survival", times=[0, 0.7, 3])[0, 0], expected.T
        )
    with pytest.raises(ValueError, match="need times="):
        fit.predict(kind="survival")


def test_residuals_line_up_with_the_table(tmp_path):
    data = pd.DataFrame({"y": [1.0, 3, np.nan, 4, 40], "x": [0.0, 1, 2, 3, 4]}, index=[*"edcba"])
    with pytest.warns(psomh.PsomhWarning, match="dropped 1"):
        fit = made_up_fit(F("y ~ x", data, missing="drop"), coef=[1, 1], sd_residual=1)
    fit.save(tmp_path / "fit")
    for each in fit, psomh.load(tmp_path / "fit"):
        assert each.residuals().to_dict() == {"e": 0, "d": 1, "b": 0, "a": 35}
    assert fit.residuals("quantile")["a"] == pytest.approx(35)
    assert fit.residuals(data=data[:2]).to_dict() == {"e": 0, "d": 1}
    with pytest.warns(psomh.PsomhWarning, match="dropped 1"):
        assert fit.residuals(data=data[1:4]).to_dict() == {"d": 1, "b": 0}


def test_r2_by_its_definition():
    data, _ = (case := Case("negative_binomial", "log")).simulate(40)
    data["w"] = np.arange(40) % 3
    fit = made_up_fit(case.model(data, weights="w"))
    copies = data.loc[data.index.repeat(data.w)]
    whole = fit.predict(copies)[0]
    noise = (whole + whole**2 / fit.draws["shape"].T).mean(axis=1)
    found = fit.r2(per_draw=True)
    np.testing.assert_allclose(found.conditional, whole.var(1) / (whole.var(1) + noise))
    data, _, fit = at_truth(OrdinalCase("ordinal", "logit"))
    spread = fit.predict(kind="link").var()
    assert fit.r2()["mean"]["conditional"] == pytest.approx(spread / (spread + np.pi**2 / 3))


NOISE = {
    ("gaussian", "identity"): lambda mean: 0.8**2,
    ("lognormal", "identity"): lambda mean: 0.8**2,
    ("student_t", "identity"): lambda mean: stats.t.var(5, scale=0.8),
    ("binomial", "logit"): lambda mean: stats.logistic.var(),
    ("binomial", "cloglog"): lambda mean: stats.gumbel_l.var(),
    ("poisson", "log"): lambda mean: np.log(1 + 1 / mean),
    ("poisson", "sqrt"): lambda mean: 0.25,
    ("negative_binomial", "log"): lambda mean: np.log(1 + 1 / mean + 1 / 3),
    ("gamma", "log"): lambda mean: np.log(1 + 1 / 3),
    ("weibull", "log"): lambda mean: (
        integrate.quad(lambda x: x**2 * stats.gumbel_l.pdf(x + stats.gumbel_l.mean()), -30, 6)[0]
        / 9
    ),
}


@pytest.mark.parametrize(("family", "link"), NOISE)
def test_icc_is_on_the_latent_scale(family, link):
    data, values = (case := Case(family, link)).simulate(24)
    data["n"] = 12
    fit = made_up_fit(case.model(data), 1, **values, sd_g=0.7)
    rest = NOISE[family, link](fit.predict().mean())
    assert fit.icc()["mean"]["g"] == pytest.approx(0.49 / (0.49 + rest))
    rest += fit.predict(kind="link", effects=False).var()
    assert fit.icc(adjusted=False)["mean"]["g"] == pytest.approx(0.49 / (0.49 + rest))


def test_icc_of_slopes_and_of_an_effect_for_each_row():
    data, _ = Case("gaussian", "identity").simulate(24)
    model = F("y ~ x + (x|g) + (1|row)", data.assign(row=range(24)))
    fit = made_up_fit(model, 1, sd_g=[1, 2], sd_row=0.5, sd_residual=1)
    groups = np.mean(1 + 2 * 0.4 * 2 * data.x + 4 * data.x**2)
    np.testing.assert_allclose(
        fit.icc()["mean"][["g", "row", "total"]] * (groups + 1.25), [groups, 0.25, groups]
    )
    with pytest.raises(psomh.NotApplicableError, match="needs a random term"):
        made_up_fit(F("y ~ x", data)).icc()


@pytest.mark.parametrize(
    ("family", "slope", "sd"), [("bernoulli", 3, 3), ("poisson", 0.7, 0.9), ("gaussian", 1, 2)]
)
def test_the_marginal_r2_is_the_share_that_x_explains_in_simulated_groups(family, slope, sd):
    x, rng = np.linspace(-2, 2, 20), np.random.default_rng(0)
    model = F("y ~ x + (1|g)", {"x": x, "y": np.arange(20) % 2, "g": x // 1}, family=family)
    fit = made_up_fit(model, 1, coef=[1, slope], sd_g=sd, sd_residual=1)
    eta = 1 + slope * x + rng.normal(0, sd, (20, 2000, 20))
    y = {
        "bernoulli": lambda: eta + rng.logistic(size=eta.shape) > 0,
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gaussian": lambda: rng.normal(eta),
    }[family]()
    shares = y.mean(axis=1).var(axis=1) / y.var(axis=(1, 2))
    assert fit.r2()["mean"]["marginal"] == pytest.approx(shares.mean(), abs=4.5 * stats.sem(shares))


def test_the_icc_of_counts_of_successes_is_that_of_their_trials():
    counts = pd.DataFrame({"clinic": range(8), "region": np.arange(8) // 2, "n": 3, "k": 1})
    model = F("k | trials(n) ~ (1|clinic) + (1|region)", counts, family="binomial")
    total = made_up_fit(model, 1, sd_clinic=2, sd_region=1).icc()["mean"]["total"]
    assert total == pytest.approx(5 / (5 + stats.logistic.var()))


def test_shares_of_an_infinite_variance_get_a_warning():
    data, _ = (case := Case("student_t", "identity")).simulate(24)
    fit = made_up_fit(case.model(data), df=1.5)
    for share in fit.r2, fit.icc:
        with pytest.warns(psomh.PsomhWarning, match="100% of the draws the noise has no finite"):
            share()


DAYS = pd.date_range("2020", periods=4)[::-1]
INDEXES = [
    pd.Index([3.0, 2, 1, 0]), DAYS, DAYS.tz_localize("UTC"), DAYS.to_period("D"), DAYS - DAYS[0],
    pd.MultiIndex.from_arrays([[*"bbaa"], DAYS], names=["site", "day"]), pd.Index([3, "a", 1, 0]),
]  # fmt: skip


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: index.inferred_type)
def test_a_loaded_fit_keeps_its_index_or_says_that_it_has_not(index, tmp_path):
    data = pd.DataFrame({"y": [1.0, 3, 4, 9]}, index)
    made_up_fit(F("y ~ 1", data), coef=0).save(tmp_path / "fit")
    loaded = psomh.load(tmp_path / "fit")
    if index is INDEXES[-1]:
        with pytest.warns(psomh.PsomhWarning, match="index could not be saved"):
            loaded.residuals()
    else:
        assert data.assign(r=loaded.residuals()).r.tolist() == [1, 3, 4, 9]


@pytest.mark.parametrize("values", [["1e99999999", "1", "2"], ["a", "1", "2"], [0.0, 100, 200]])
def test_a_damaged_table_is_refused(values, tmp_path):
    made_up_fit(F("y ~ x", {"y": [1.0, 3, 4], "x": [0.0, 1, 2]})).save(path := tmp_path / "fit")
    document = archive.read(path)
    document["model"]["table"]["columns"]["x"]["values"] = np.array(values)
    archive.write(path, document)
    with pytest.raises(ValueError, match="among its numbers|table does not match"):
        psomh.load(path)
