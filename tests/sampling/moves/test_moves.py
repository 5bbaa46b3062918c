"""Each compiled move on its own: invariance, and what makes it the algorithm it is named for."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support.montecarlo import LIMIT
from support.moves import MOVE_SAMPLERS

from psomh._core.callables import as_target
from psomh._core.moves.block_moves import ConditionalTarget
from psomh._core.moves.chain import Chain
from psomh._core.moves.ensemble_moves import StretchMove
from psomh._core.moves.metropolis_moves import DelayedRejection, RobustMetropolis
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh.sampling.adaptation.tuning_rules import LearnCovariance, principal_axes
from psomh.sampling.moves import componentwise, ensembles, random_walk, slices
from psomh.sampling.moves.move_sampler import MoveContext

LUMPY = TMixture(
    [0.6, 0.4], [[0, 0, 0], [2, 1, -1]], [np.tril(np.ones((3, 3))), 0.5 * np.eye(3)], np.inf
)
POOR_GUESS = MoveContext(LUMPY, np.array([0.5, 0, 0.2]), np.diag([1.0, 1.5, 0.8]), {})


class BlowsOnly(ensembles.TWalkSampler):
    """A t-walk makes so few blows and hops that a bias in either would not show."""

    shares = (0, 0, 1, 0)


class HopsOnly(ensembles.TWalkSampler):
    shares = (0, 0, 0, 1)


SAMPLERS = {
    **{
        name: sampler
        for name, sampler in MOVE_SAMPLERS.items()
        if name != "parallel-tempering"  # its walkers have other distributions
    },
    "ensemble": ensembles.Ensemble(walkers=6),
    "snooker only": ensembles.DifferentialEvolutionSampler(snooker=1),
    "coarse grid": componentwise.GriddyGibbs(nodes=3),
    "capped slice": slices.Slice(scale=0.2, max_steps=3),
    "long traverse": ensembles.TWalkSampler(traverse=2),
    "blows": BlowsOnly(moved=2),
    "hops": HopsOnly(moved=2),
    "t steps": random_walk.RobustAdaptive(proposal_df=2),
}


def features(populations):
    """Of each replicate: moments, the log density, and how far its walkers are from each other."""
    densities = LUMPY.log_density(populations.reshape(-1, 3)).reshape(len(populations), -1, 1)
    each = np.dstack([populations, populations**2, densities])
    return np.column_stack([each.mean(axis=1), np.log1p(populations.std(axis=1)).sum(axis=1)])


@pytest.mark.parametrize("name", SAMPLERS)
def test_exact_draws_stay_exact(name):
    """Independent replicates need no estimate of autocorrelation, so small biases show."""
    sampler, stream = SAMPLERS[name], Stream(np.random.default_rng(1))
    walkers, steps = sampler.population(3), 3 if sampler.takes_discrete else 12
    before, values = LUMPY.sample(4000 * walkers, stream)
    before, values = before.reshape(-1, walkers, 3), values.reshape(-1, walkers)
    move = sampler.tuned_move(POOR_GUESS, stream.generator).move
    chain, after = Chain(LUMPY, before[0].copy(), values[0].copy()), np.empty_like(before)
    for i in range(len(before)):
        chain.points[:], chain.values[:] = before[i], values[i]
        chain.run(move, steps, 1, stream)
        after[i] = chain.points
    np.testing.assert_allclose(chain.values, LUMPY.log_density(chain.points))
    change = features(after) - features(before)
    assert np.mean(change[:, 0] != 0) > 0.5
    assert (np.abs(change.mean(axis=0)) <= LIMIT * stats.sem(change)).all()


def test_second_tries_are_accepted_by_miras_formula():
    tried, stream = [], Stream(np.random.default_rng(1))
    target = as_target(lambda x: tried.append(x[0]) or -0.5 * x[0] ** 2, 1)
    move, outcomes = DelayedRejection(np.eye(1), np.ones(1), 0.7), []
    chain = Chain(target, np.zeros((1, 1)), np.zeros(1))
    for _ in range(8000):
        chain.points[:], chain.values[:] = 0.5, -0.125
        tried.clear()
        accepted = chain.run(move, 1, 1, stream).shares.item()
        if len(tried) == 2:
            outcomes.append([*tried, accepted])
    (first, second, accepted), density = np.transpose(outcomes), stats.norm.pdf
    back, forth = (density(first - x) * (density(x) - density(first)) for x in (second, 0.5))
    chance = np.clip(back / forth, 0, 1)
    assert abs(np.sum(accepted - chance)) < LIMIT * np.sqrt(np.sum(chance * (1 - chance)))


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_copy_makes_the_same_steps(name):
    sampler, rng = SAMPLERS[name], np.random.default_rng(1)
    points = rng.normal(size=(sampler.population(3), 3))
    chain = Chain(LUMPY, points, LUMPY.log_density(points))
    move = sampler.tuned_move(POOR_GUESS, rng).move
    chain.run(move, 30, 1, Stream(rng), 1)
    paths = [
        each.run(its_move, 20, 1, Stream(np.random.default_rng(2)))[0]
        for each, its_move in [pickle.loads(pickle.dumps((chain, move))), (chain, move)]
    ]
    np.testing.assert_array_equal(*paths)


def test_ensemble_scores_half_at_a_time_and_is_affine_invariant():
    sizes, rng = [], np.random.default_rng(0)
    matrix, first = rng.normal(size=(3, 3)), rng.normal(size=(8, 3))

    def skewed(points):
        sizes.append(len(points))
        return LUMPY.log_density(points @ np.linalg.inv(matrix))

    paths = []
    for target, points in [
        (LUMPY, first.copy()),
        (as_target(skewed, 3, batch=True), first @ matrix),
    ]:
        chain = Chain(target, points, LUMPY.log_density(first))
        paths.append(chain.run(StretchMove(8, 3, 2.0), 10, 8, Stream(np.random.default_rng(1)))[0])
    np.testing.assert_allclose(paths[0] @ matrix, paths[1], atol=1e-8)
    assert sizes == [4] * 20


@given(st.integers(0, 1000), st.integers(1, 500))
def test_robust_step_is_viholas_formula(seed, iteration):
    seen = []
    target = as_target(lambda x: seen.append(x) or -0.5 * x @ x, 3)
    old = np.tril(np.random.default_rng(seed).uniform(0.3, 1, (3, 3)))
    factor = old.copy()
    move = RobustMetropolis(factor, np.ones(1), np.inf, 0.234, 2 / 3)
    chain = Chain(target, np.zeros((1, 3)), np.zeros(1))
    chain.run(move, 1, 1, Stream(np.random.default_rng(seed)), iteration)
    z = np.linalg.solve(old, seen[0])
    change = min(1, 3 * iteration ** (-2 / 3)) * (np.exp(-0.5 * seen[0] @ seen[0]) - 0.234)
    expected = old @ (np.eye(3) + change * np.outer(z, z) / (z @ z)) @ old.T
    np.testing.assert_allclose(factor @ factor.T, expected)


@given(st.integers(0, 1000))
def test_learnt_covariance_is_the_weighted_one(seed):
    batches = np.random.default_rng(seed).normal(size=(3, 1, 20, 2)) @ [[1, 5], [0, 0.1]] + 1e4
    rule = LearnCovariance(np.eye(2), weight=60, axes=np.eye(2))
    for batch in batches:
        rule.learn(batch, np.ones((1, 20)))
    history = np.cov(batches.reshape(-1, 2).T, aweights=np.repeat([1, 2, 3], 20), ddof=0)
    np.testing.assert_allclose(rule.factor @ rule.factor.T, (history + np.eye(2)) / 2)
    np.testing.assert_array_equal(rule.axes, principal_axes(rule.factor))
    variances = np.linalg.eigvalsh((history + np.eye(2)) / 2)[::-1]
    np.testing.assert_allclose(rule.axes @ rule.axes.T, np.diag(variances), atol=1e-9)


@given(st.integers(0, 1000), st.permutations(range(4)), st.integers(1, 3))
def test_block_context_is_the_normal_conditional(seed, order, size):
    root = np.random.default_rng(seed).normal(size=(4, 4)) + 4 * np.eye(4)
    covariance, block, rest = root @ root.T, order[:size], order[size:]
    context, regression = MoveContext(as_target(np.sum, 4), np.zeros(4), root, {}).given_others(
        np.array(block)
    )
    slopes = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[np.ix_(rest, block)]).T
    expected = covariance[np.ix_(block, block)] - slopes @ covariance[np.ix_(rest, block)]
    np.testing.assert_allclose(regression[:, rest], slopes, atol=1e-9)
    np.testing.assert_allclose(context.factor @ context.factor.T, expected, atol=1e-9)


def test_conditional_holds_the_other_coordinates():
    view = ConditionalTarget(LUMPY, np.array([2, 0]), np.array([0, 0.7, 0]))
    parts = np.random.default_rng(0).normal(size=(40, 2))
    whole = np.column_stack([parts[:, 1], np.full(40, 0.7), parts[:, 0]])
    np.testing.assert_array_equal(view.log_density(parts), LUMPY.log_density(whole))
    np.testing.assert_array_equal(view.gradient(parts[0])[1], LUMPY.gradient(whole[0])[1][[2, 0]])
