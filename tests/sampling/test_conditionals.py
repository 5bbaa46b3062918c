"""A normal sample with a flat prior on the mean and on the log variance."""

import numpy as np
import pytest
from scipy import stats
from support.montecarlo import assert_distribution

import psomh
from psomh import Method

N, MEAN, SQUARES = 15, 3.0, 28.0


def squares(mu):
    return SQUARES + N * (mu - MEAN) ** 2


MODEL = psomh.Model(
    lambda mu, variance: -(N / 2 + 1) * np.log(variance) - 0.5 * squares(mu) / variance,
    {"mu": psomh.Real(), "variance": psomh.Positive()},
)


def draw_mu(values, rng):
    return rng.normal(MEAN, np.sqrt(values["variance"] / N))


def draw_variance(values, rng, shape=N / 2):
    return 0.5 * squares(values["mu"]) / rng.gamma(shape)


def draw_both(values, rng):
    variance = SQUARES / rng.chisquare(N - 1)
    return variance, draw_mu({"variance": variance}, rng)


def run(name, conditionals, **options):
    method = Method(name, conditionals=conditionals)
    return psomh.sample(MODEL, method=method, chains=2, seed=1, **{"warmup": 200, **options})


@pytest.mark.parametrize(
    ("name", "conditionals"),
    [
        ("gibbs", {"mu": draw_mu, "variance": draw_variance}),
        ("gibbs", {("variance", "mu"): draw_both}),
        ("gibbs", {"variance": draw_variance}),
        ("imhwg", {"variance": draw_variance}),
    ],
)
def test_own_draws_give_the_exact_posterior(name, conditionals):
    fit = run(name, conditionals, draws=1500)
    assert_distribution(fit.draws["mu"], stats.t(N - 1, MEAN, np.sqrt(SQUARES / N / (N - 1))))
    assert_distribution(1 / fit.draws["variance"], stats.gamma((N - 1) / 2, scale=2 / SQUARES))


def test_imhwg_proposes_from_the_conditional_of_the_laplace_approximation():
    """On a normal target, that is exact: all proposals are accepted despite the correlation."""
    model = psomh.Model(
        lambda a, b: -0.5 * b**2 - 0.5 * np.sum((a - 2 * b) ** 2),
        {"a": psomh.Real(2), "b": psomh.Real()},
    )
    conditionals = {"b": lambda values, rng: rng.normal(2 * values["a"].sum() / 9, 1 / 3)}
    method = Method("imhwg", conditionals=conditionals, proposal_df=1e9)
    with pytest.warns(psomh.ConvergenceWarning):
        fit = psomh.sample(model, method=method, draws=200, warmup=0, chains=1, seed=1)
    assert fit.stats["acceptance_rate[a]"] == 1


@pytest.mark.parametrize(
    "wrong",
    [
        {"variance": lambda values, rng: draw_variance(values, rng, N / 2 + 1.5)},
        {"mu": lambda values, rng: rng.normal(MEAN, values["variance"] / N)},
    ],
)
def test_a_wrong_conditional_is_noticed(wrong):
    with pytest.warns(psomh.ConvergenceWarning, match="one of the two is wrong"):
        assert not run("gibbs", wrong, draws=2000).ok


@pytest.mark.parametrize(
    ("conditionals", "error", "message"),
    [
        (None, psomh.NotApplicableError, "needs conditional draws"),
        ({"variance": lambda values, rng: -1.0}, ValueError, "density is zero"),
        ({"mu": lambda values, rng: np.nan}, ValueError, "conditional of mu must be finite"),
        ({"mu": lambda values, rng: [1, 2]}, ValueError, r"shape \(\) for mu"),
        ({("mu", "variance"): draw_mu}, ValueError, "a value for each name"),
        ({"mu": 3}, TypeError, "must be a function"),
        ({"sigma": draw_mu}, ValueError, "a key of conditionals"),
    ],
)
def test_bad_conditionals_are_named(conditionals, error, message):
    with pytest.raises(error, match=message):
        run("gibbs", conditionals)
