"""The default search on users' own models that have far modes, many modes, or a funnel."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support.montecarlo import assert_expectation

import psomh
from psomh import Interval, Model, Positive, Real
from psomh.models.definition import definition_of
from psomh.numerics.newton import DenseQuadratic
from psomh.optimize.mode.find_mode import _best_mode
from psomh.optimize.mode.mode_checks import ModeCandidate
from psomh.runtime.errors import FunnelError


@pytest.mark.parametrize(
    "prior",
    [{"x": stats.norm(0, 200)}, lambda x: -np.sum(x**2, axis=-1) / 80_000],
    ids=["scipy", "function"],
)
def test_a_mode_is_found_wherever_the_prior_reaches(prior):
    far = np.array([-180.0, 120.0, 90.0])

    def log_likelihood(x):
        return np.logaddexp(-np.sum(x**2, axis=-1) / 2, -np.sum((x - far) ** 2, axis=-1) / 2)

    model = Model(parameters={"x": Real(3)}, prior=prior, log_likelihood=log_likelihood, batch=True)
    share = 1 / (1 + np.exp(far @ far / (2 * (200**2 + 1))))  # each term is conjugate to the prior
    assert_expectation(psomh.sample(model, seed=1).draws["x"][..., 0] < -90, share)


def test_every_mode_of_a_lattice_is_found():
    centres = 9.0 * np.array(list(itertools.product(range(-2, 2), range(-2, 3))))

    def log_density(x):
        return np.logaddexp.reduce(-np.sum((x[:, None] - centres) ** 2, axis=2) / 2, axis=1)

    mode = psomh.find_mode(Model(log_density, {"x": Real(2)}, batch=True), seed=1)
    found = sorted(each.point.round().tolist() for each in (mode, *mode.others))
    assert found == centres.tolist()


def test_the_period_of_a_signal_is_found_among_those_of_noise():
    rng = np.random.default_rng(3)
    t = rng.uniform(0, 200, 60)
    y = np.cos(1.7 * t - 1) + 0.5 * rng.normal(size=60)

    def log_density(w, a, b):
        fitted = a[:, None] * np.sin(w[:, None] * t) + b[:, None] * np.cos(w[:, None] * t)
        return -2 * np.sum((y - fitted) ** 2, axis=1)

    model = Model(log_density, {"w": Interval(0.2, 4), "a": Real(), "b": Real()}, batch=True)
    # The frequency's standard error is sqrt(24 / n) * sd / span, or 0.0016.
    assert psomh.find_mode(model, seed=1).params["w"] == pytest.approx(1.7, abs=4.5 * 0.0016)


def test_too_many_modes_fail_a_fit_that_rests_on_them():
    model = Model(lambda x: 30 * np.cos(x), {"x": Interval(0, 3000)}, batch=True)
    with pytest.warns(psomh.ConvergenceWarning, match="still finding modes"):
        assert not psomh.sample(model, method="imh", draws=200, seed=1).ok


def centred(group_means, centre=1.0):
    """A hierarchical model whose density rises without end as `spread` shrinks, and its calls."""
    calls = itertools.count()

    def log_density(mean, spread, effects):
        next(calls)
        misses, z = effects - group_means, (effects - centre * mean) / spread
        return -8 * misses @ misses - (z @ z + mean**2 + spread**2) / 2 - len(z) * np.log(spread)

    parameters = {"mean": Real(), "spread": Positive(), "effects": Real(len(group_means))}
    return Model(log_density, parameters), calls


@pytest.mark.parametrize("centre", [1.0, 0.0], ids=["around a mean", "around zero"])
def test_a_funnel_is_named_and_soon_left(centre):
    model, calls = centred(centre + np.linspace(-0.3, 0.3, 10), centre)
    with pytest.raises(psomh.ModeError, match="funnel in spread"):
        psomh.find_mode(model, seed=1)
    assert next(calls) < 30_000


def test_a_mode_above_a_funnel_is_kept():
    model, _ = centred(np.linspace(-1, 1, 8))
    with pytest.warns(psomh.ConvergenceWarning, match="funnel in spread"):
        mode = psomh.find_mode(model, start={"spread": 0.05}, seed=1)
    assert mode.params["spread"] > 0.3


def test_tiny_noise_is_not_taken_for_a_funnel():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 2))
    y = X @ [1.0, -2.0] + 1e-8 * rng.normal(size=30)

    def log_density(beta, sigma):
        return -np.sum((y - X @ beta) ** 2) / (2 * sigma**2) - 31 * np.log(sigma)

    mode = psomh.find_mode(Model(log_density, {"beta": Real(2), "sigma": Positive()}), seed=1)
    assert mode.params["sigma"] == pytest.approx(np.sqrt(np.linalg.lstsq(X, y)[1][0] / 30), 1e-3)


def test_countless_shallow_ripples_cast_no_doubt():
    def log_density(x):
        return np.sum(0.3 * np.cos(12 * x) - x**2 / 2, axis=-1)

    mode = psomh.find_mode(psomh.Model(log_density, {"x": psomh.Real(2)}, batch=True), seed=1)
    assert len(mode.others) > 50 and not mode.caveats


def test_a_funnels_mouth_is_the_widest_that_any_climb_met():
    def mouth(height, sd):
        ascent = DenseQuadratic(
            np.array([sd]), height, np.zeros(1), False, np.inf, np.eye(1) / sd**2, np.eye(1) * sd
        )
        return ModeCandidate(ascent, posterior.target, "a funnel", endless=True)

    posterior = definition_of(psomh.Model(lambda x: -x * x, {"x": psomh.Real()})).posterior()
    with pytest.raises(FunnelError) as raised:
        _best_mode(posterior, [mouth(20.0, 1e-12), mouth(0.0, 1.0)])
    assert raised.value.mouth[0] == 1
