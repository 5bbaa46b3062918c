"""The low-rank metric, and the climb that comes before it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support.montecarlo import assert_expectation

import psomh
from psomh._core.callables import JointTarget
from psomh._core.gradient.limited_bfgs import LimitedBfgs
from psomh.runtime.seeds import idle_stream
from psomh.sampling.adaptation.axes import LowRankAxes
from psomh.sampling.adaptation.low_rank import low_rank_axes


def rosenbrock(dim):
    return JointTarget(lambda x: (-optimize.rosen(x), -optimize.rosen_der(x)), dim)


def spiked(dim, rng):
    """The precision of a normal with one wide direction and two narrow ones."""
    directions = np.linalg.qr(rng.normal(size=(dim, 3)))[0]
    return np.eye(dim) + directions * (np.array([20.0, 0.1, 0.05]) ** -2 - 1) @ directions.T


@given(st.integers(2, 40), st.integers(1, 40), st.integers(0, 1000))
def test_the_kernel_is_the_density_under_the_matrix(dim, rank, seed):
    rng, rank = np.random.default_rng(seed), min(rank, dim)
    rows = np.linalg.qr(rng.normal(size=(dim, rank)))[0].T
    axes = LowRankAxes(rng.uniform(0.5, 2, dim), rows, rng.uniform(0.1, 3, rank))
    root = axes.scale[:, None] * (np.eye(dim) + rows.T * (axes.stretch - 1) @ rows)
    z, inner = rng.normal(size=dim), rosenbrock(dim)
    target, (value, slope) = axes.target(inner), inner.gradient(root @ z)
    assert target.log_density(z) == pytest.approx(value)
    assert target.gradient(z)[1] == pytest.approx(slope @ root)
    assert target.offset == pytest.approx(np.linalg.slogdet(root)[1])
    assert axes.to_model(z) == pytest.approx(root @ z)
    assert axes.from_model(root @ z) == pytest.approx(z)
    assert axes.gradients_from_model(slope) == pytest.approx(slope @ root)
    assert axes.gradients_to_model(slope @ root) == pytest.approx(slope)


def test_few_draws_of_independent_coordinates_suggest_no_direction():
    points = np.random.default_rng(1).logistic(size=(100, 300))
    assert low_rank_axes(points, -np.tanh(points / 2), np.full(300, 1.8), 1e4, 0) is None


def test_nuts_learns_a_few_directions_among_hundreds():
    precision = spiked(300, np.random.default_rng(1))
    model = psomh.Model(
        lambda x: (x @ (slope := -precision @ x) / 2, slope), {"x": psomh.Real(300)}, gradient=True
    )
    method = psomh.Method("nuts", init={"x": 0.1})  # which skips the normal approximation
    fit = psomh.sample(model, method=method, chains=2, draws=500, seed=1)
    assert fit.ok and (fit.stats["metric_rank"] >= 3).all()
    assert fit.stats["mean_steps"] < 32  # a diagonal metric needs over 200
    x, widest = fit.draws["x"], np.linalg.eigh(precision)[1][:, 0]
    assert_expectation(np.vecdot(x @ precision, x), 300)
    assert_expectation((x @ widest) ** 2, 400)


def test_the_climb_reaches_the_end_of_a_curved_ridge():
    climber = LimitedBfgs(rosenbrock(3), np.zeros(3), np.ones(3), idle_stream())
    end, _, is_peak = climber.climb(np.array([-12.0, 30, 5]), 1000)
    assert is_peak and end == pytest.approx(np.ones(3), abs=0.01)
    assert not climber.climb(np.array([-12.0, 30, 5]), 10)[2]
