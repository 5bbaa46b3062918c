"""A random walk with an unknown drift, seen with noise: the posterior is normal."""

import numpy as np
import pytest
from scipy import stats
from support.known import compiled
from support.montecarlo import assert_distribution

import psomh
from psomh import Method
from psomh.results.fit import record_of

Y = np.array([0.3, 0.1, 1.2, 1.0, 2.6, 4.4])


@compiled
def log_density(n, x):
    total = x[0] ** 2
    for t in range(1, n):
        total += (x[t] - (x[t - 1] if t > 1 else 0) - x[0]) ** 2 + (Y[t - 1] - x[t]) ** 2
    return -0.5 * total


def local_level(periods):
    return psomh.Model(log_density, {"drift": psomh.Real(), "level": psomh.Real(periods)})


def assert_exact(fit):
    steps = np.column_stack([-np.ones(6), np.eye(6) - np.eye(6, k=-1)])
    covariance = np.linalg.inv(steps.T @ steps + np.eye(7))
    draws = np.dstack([fit.draws["drift"], fit.draws["level"]])
    for j, mean in enumerate(covariance @ [0, *Y]):
        assert_distribution(draws[..., j], stats.norm(mean, np.sqrt(covariance[j, j])), str(j))


@pytest.mark.parametrize("name", ["smwg", "samwg"])
def test_sequential_samplers_are_exact(name):
    assert_exact(psomh.sample(local_level(6), method=name, thin=10, seed=1))


@pytest.fixture(scope="module")
def previous():
    """So long that its own Monte Carlo error is negligible in the update."""
    return psomh.sample(local_level(4), method="uess", draws=50_000, seed=1)


@pytest.mark.parametrize("name", ["usmwg", "usamwg"])
def test_updating_carries_new_data_back_to_the_old_periods(name, previous):
    fit = psomh.sample(local_level(6), method=Method(name, previous=previous), thin=10, seed=2)
    assert np.isin(fit.draws["drift"], previous.draws["drift"]).all()
    assert_exact(fit)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_static_parameters_come_first_and_then_the_periods_in_order():
    seen = []

    def spy(a, s, b):
        seen.append(np.concatenate([a, s.ravel(), [b]]))
        return -1e-12 * seen[-1] @ seen[-1]

    model = psomh.Model(spy, {"a": psomh.Real(5), "s": psomh.Real((3, 2)), "b": psomh.Real()})
    method = Method("smwg", states="s", init={"b": 0}, covariance=np.eye(12))
    psomh.sample(model, method=method, draws=3, warmup=0, chains=1, seed=1)
    moved = np.argmax(np.diff(seen[-25:], axis=0) != 0, axis=1).reshape(2, 12)
    periods = np.array([-1] * 5 + [0, 0, 1, 1, 2, 2, -1])
    assert (periods[moved] == np.sort(periods)).all()
    assert (moved[0] != moved[1]).any()


def test_refusals_say_why(previous):
    with pytest.raises(psomh.NotApplicableError, match="first axis is time"):
        psomh.sample(psomh.Model(lambda x: -x * x, {"x": psomh.Real()}), method="smwg")
    with pytest.raises(psomh.NotApplicableError, match="setting previous"):
        psomh.sample(local_level(6), method="usmwg")
    with pytest.raises(psomh.NotApplicableError, match="no period that previous lacks"):
        psomh.sample(local_level(4), method=Method("usmwg", previous=previous))
    with pytest.raises(ValueError, match=r"level\[3\], which this model lacks"):
        psomh.sample(local_level(3), method=Method("usmwg", previous=previous))
    with pytest.raises(ValueError, match="states must be one of 'level'"):
        psomh.sample(local_level(3), method=Method("smwg", states="drift"))


@pytest.mark.parametrize("name", ["usmwg", "usamwg"])
def test_an_update_fails_if_the_previous_fit_did(name):
    with pytest.warns(psomh.ConvergenceWarning):
        creeping = psomh.sample(local_level(5), method=Method("smwg", scale=0.02), seed=1)
    with pytest.warns(psomh.ConvergenceWarning, match="previous fit that failed"):
        fit = psomh.sample(local_level(6), method=Method(name, previous=creeping), thin=5, seed=2)
    assert not fit.ok
    assert "earlier draws" in " ".join(fit.advice().split())


def test_an_update_fails_if_few_earlier_draws_suit_the_new_data():
    """The update's own chains are long enough to mix well among those few."""

    @compiled
    def surprising(n, x):
        total = x[0] ** 2 + x[1] ** 2
        return -0.5 * (total + (x[2] ** 2 + 25 * (x[0] - 2.2) ** 2 if n > 2 else 0))

    old, new = (
        psomh.Model(surprising, {"mean": psomh.Real(), "state": psomh.Real(k)}) for k in (1, 2)
    )
    sound = psomh.sample(old, draws=250, seed=1)
    assert sound.ok
    with pytest.warns(psomh.ConvergenceWarning, match="draws of the previous fit"):
        fit = psomh.sample(new, method=Method("usmwg", previous=sound), thin=50, seed=2)
    assert record_of(fit).problem_kinds == {"previous"}
