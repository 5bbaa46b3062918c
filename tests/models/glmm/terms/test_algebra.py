"""The sparse algebra of walks and maps, against dense linear algebra and a Kalman filter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import psomh
from psomh._core.latent.sparse_cholesky import elimination_tree, fill_in, postorder
from psomh.models.definition import definition_of
from psomh.models.glmm.terms.structured import walk_algebra
from psomh.models.glmm.terms.structured.axis import even_grid
from psomh.models.glmm.terms.structured.neighbourhood import Neighbourhood

quick = settings(max_examples=25, deadline=None, derandomize=True)
seeds = st.integers(0, 10**6)


@quick
@given(seeds, st.integers(4, 260), st.sampled_from([1, 2]))
def test_a_walk_has_the_scale_and_the_constraints_of_its_definition(seed, count, order):
    times = np.cumsum(np.random.default_rng(seed).uniform(0.3, 3, count))
    steps = walk_algebra.differences(times, order).toarray()
    variances = np.square(np.linalg.pinv(steps)).sum(axis=1)
    expected = np.exp(np.log(variances).mean())
    assert walk_algebra.typical_variance(times, order) == pytest.approx(expected, rel=1e-6)
    basis = walk_algebra.constrained_basis(times, order).toarray()
    assert np.linalg.matrix_rank(basis) == basis.shape[1] == count - order
    assert np.abs(basis.sum(axis=0)).max() < 1e-9
    assert order == 1 or np.abs(basis[0] - basis[-1]).max() < 1e-9


def kalman_log_likelihood(y, step, noise):
    """Of an integrated random walk whose first two values are diffuse, given those."""
    move = np.array([[2.0, -1], [1, 0]])
    mean, covariance, total = y[1::-1], noise**2 * np.eye(2), 0.0
    for value in y[2:]:
        mean, covariance = move @ mean, move @ covariance @ move.T + np.diag([step**2, 0])
        variance, error = covariance[0, 0] + noise**2, value - mean[0]
        total -= 0.5 * (np.log(variance) + error**2 / variance)
        gain = covariance[0] / variance
        mean, covariance = mean + gain * error, covariance - np.outer(gain, gain) * variance
    return total


def test_a_long_smooth_walk_keeps_its_accuracy():
    """Its precision has a condition of 1e15 among the effects themselves."""
    t = np.arange(6000)
    y = np.sin(t / 1500) + np.random.default_rng(0).normal(size=len(t))
    priors = psomh.Priors(coef=psomh.Normal(0, 1e3), sd=psomh.Exponential(1e-6))
    model = psomh.GLMM.from_formula("y ~ t + rw2(t)", {"y": y, "t": t}, priors=priors)
    posterior = definition_of(model).posterior().natural()
    fitted, gaps = posterior.quadratic, []
    for log_sd in (-12, -9, -6, -2, 1):
        theta = np.array([log_sd, 0.0])
        step = posterior.record(np.append(fitted.point[:-2], theta)[None])["step_rw2(t)"][0]
        gaps.append(fitted.marginal.log_density(theta) - log_sd - kalman_log_likelihood(y, step, 1))
    assert np.ptp(gaps) < 1e-3


def test_the_marginal_is_smooth_far_toward_an_sd_of_zero():
    """There the prior at the anchor is a huge number that rounding could turn into a false peak."""
    data = {"t": np.arange(100), "y": np.random.default_rng(0).normal(size=100)}
    fitted = (
        definition_of(psomh.GLMM.from_formula("y ~ rw2(t)", data)).posterior().natural().quadratic
    )
    thetas = fitted.theta - np.outer(np.arange(6, 13), [1, 0])
    heights = fitted.marginal.log_density(thetas) - thetas[:, 0]  # the Jacobian is all that is left
    assert np.ptp(heights) < 0.02


def random_map(seed, areas):
    rng = np.random.default_rng(seed)
    pairs = np.unique(np.sort(rng.integers(areas, size=(areas + 3, 2)), axis=1), axis=0)
    pairs = np.vstack([[0, 1], pairs[(pairs[:, 0] < pairs[:, 1]) & (pairs[:, 1] > 1)]])
    return pairs, rng.uniform(0.1, 5, len(pairs))


@quick
@given(seeds, st.integers(4, 60))
def test_every_part_of_a_map_is_scaled_and_sums_to_zero(seed, areas):
    found = Neighbourhood(areas, *random_map(seed, areas))
    basis, steps = found.basis.toarray(), found.increments.toarray()
    covariance = basis @ np.linalg.inv((steps @ basis).T @ (steps @ basis)) @ basis.T
    np.testing.assert_allclose(covariance, np.linalg.pinv(steps.T @ steps, 1e-11), atol=1e-8)
    assert np.abs(np.bincount(found.part, np.log(covariance.diagonal()))).max() < 1e-8
    variances, logits = np.linalg.eigvalsh(covariance)[-basis.shape[1] :], np.array([-2.5, 0.4, 5])
    excess = (variances[:, None] - 1) / (1 + np.exp(-logits))
    expected = np.sqrt(np.sum(excess - np.log1p(excess), axis=0))
    np.testing.assert_allclose(found.distance_from_independence(logits), expected, rtol=2e-3)


@quick
@given(seeds, st.integers(4, 60))
def test_a_postorder_keeps_the_fill(seed, size):
    pairs, weights = random_map(seed, size)
    links = sparse.csr_array((weights, pairs.T), shape=(size, size))

    def lower(order):
        matrix = sparse.tril((links + links.T)[order][:, order], -1, "csr")
        return matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc)

    order = postorder(elimination_tree(*lower(np.arange(size))))
    assert sorted(order) == list(range(size))
    fills = [len(fill_in(*lower(each), size, np.inf)[1]) for each in (np.arange(size), order)]
    assert fills[0] == fills[1]
    parents = elimination_tree(*lower(order))
    assert all(parents[j - 1] == j for j in parents[parents > 0])


@quick
@given(st.sets(st.integers(0, 3000), min_size=6), st.floats(1e-3, 1e5), st.floats(-100, 100))
def test_the_step_of_some_times_is_their_greatest_common_divisor(steps, unit, origin):
    steps = np.array(sorted(steps))
    found = even_grid(unit * (origin + steps))
    places = found.steps(unit * (origin + steps))
    assert (places == places.round()).all() and len(set(places)) == len(steps)
    exact = unit * np.gcd.reduce(np.diff(steps))
    assert found.step == pytest.approx(exact) or (found.slack > 1e-3 and found.step > exact)
