"""Each line of advice is run on a fit that is really broken, and must mend it."""

import numpy as np
import pytest
from scipy import stats
from support.fits import altered, fit_of

import psomh
from psomh.results.fit import record_of


def broken(model, **options):
    with pytest.warns(psomh.ConvergenceWarning, match="fit.advice"):
        return psomh.sample(model, seed=1, threads=1, **options)


def followed(fit, cause):
    """The fit after its advice. Any warning on the way fails the test."""
    advice = fit.advice()
    assert cause in " ".join(advice.split())
    assert advice.endswith(advice.code)
    names = {"psomh": psomh, "fit": fit}
    exec(advice.code, names)
    assert names["fit"].ok
    return names["fit"]


def grouped(groups, size):
    rng = np.random.default_rng(1)
    codes = np.repeat(np.arange(groups), size)
    y = rng.poisson(np.exp(rng.normal(size=groups)[codes]))
    return psomh.GLMM(
        y, np.ones((len(y), 1)), effects={"g": psomh.Grouped(codes)}, family="poisson"
    )


def normal(size):
    return psomh.Model(lambda x: -0.5 * (x**2).sum(axis=1), {"x": psomh.Real(size)}, batch=True)


def test_a_good_fit_needs_nothing():
    advice = fit_of(np.random.default_rng(1).normal(size=(4, 1000))).advice()
    assert "passed every check" in repr(advice)
    assert (advice.code, advice.parameters) == ("", ())


def test_a_short_run_is_extended():
    fit = broken(grouped(6, 30), draws=40)
    longer = followed(fit, "too few draws")
    assert np.array_equal(longer.draws["coef"][:, :40], fit.draws["coef"])


def test_a_fit_without_live_chains_is_sampled_again_with_its_settings():
    fit = broken(normal(2), method=psomh.Method("imh", proposal_df=np.inf), draws=40, chains=2)
    fit = altered(fit, live=None)
    again = followed(fit, "too few draws")
    assert (again.stats["proposal_df"], len(again.draws["x"])) == (np.inf, 2)


def test_a_poor_proposal_is_replaced():
    fit = broken(grouped(80, 2), method="imh", keep=["coef", "sd_g"])
    assert "sd_g" in fit.advice().parameters
    assert list(followed(fit, "proposal is too narrow").draws) == ["coef", "sd_g"]


def test_a_transient_is_discarded():
    x = np.random.default_rng(1).normal(size=(4, 1000))
    x[:, :150] += 5
    assert followed(fit_of(x), "first 200 draws").draws["x"].shape == (4, 800)


def test_slow_chains_get_more_draws():
    followed(broken(normal(8), method="rwm"), "much alike")


def test_divergences_get_smaller_steps():
    def density(x):
        return -0.5 * x**2 - 0.5 * (200 * max(x - 1, 0)) ** 2

    def gradient(x):
        return -x - 200**2 * max(x - 1, 0)

    model = psomh.Model(density, {"x": psomh.Real()}, gradient=gradient)
    fit = broken(model, method="nuts", chains=1, warmup=0)
    assert followed(fit, "curves too sharply").stats["divergences"] == 0


def test_separate_modes_are_weighed():
    def log_likelihood(x):
        return np.logaddexp(-50 * (x - 2) ** 2 + np.log(3), -50 * (x + 2) ** 2)[:, None]

    model = psomh.Model(
        parameters={"x": psomh.Real()},
        prior={"x": stats.norm(0, 3)},
        log_likelihood=log_likelihood,
        batch=True,
    )
    starts = [{"x": x} for x in (2, 2, -2, -2)]
    fit = followed(broken(model, method=psomh.Method("rwm", init=starts)), "several modes")
    shares = (fit.draws["x"] > 0).mean(axis=1)
    assert shares.mean() == pytest.approx(0.75, abs=4.5 * np.sqrt(0.75 * 0.25 / fit.stats["ess"]))


def test_too_few_particles():
    followed(broken(grouped(4, 10), method="asmc", draws=30), "few")


def test_overflow_leads_to_the_mode_search():
    advice = fit_of(np.full((4, 50), np.inf)).advice()
    assert "improper" in advice
    assert advice.parameters == ("x",)


def test_suggested_blocks_mend_a_ridge():
    def density(a, b, c):
        return -50 * (a - b) ** 2 - 0.5 * (a + b) ** 2 - 0.5 * c**2

    model = psomh.Model(density, dict.fromkeys("abc", psomh.Real()), derived={"d": lambda c: 2 * c})
    fit = broken(model, method="blocks", chains=1)
    assert fit.suggest_blocks() == [("a", "b"), ("c",)]
    method = psomh.Method("blocks", blocks=dict.fromkeys(fit.suggest_blocks(), "am"))
    better = psomh.sample(model, method=method, chains=1, draws=2000, seed=1)
    assert record_of(better).least_ess() / 2 > 3 * record_of(fit).least_ess()
