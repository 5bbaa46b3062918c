"""Each swarm against its equations. The tests choose the costs, and so the bests."""

import numpy as np
import pytest
from scipy import stats

import psomh
from psomh import Method
from psomh._core.swarm.search_population import SearchRecord
from psomh.optimize.swarm.search import MINIMIZERS
from psomh.runtime.seeds import Seeds

LEAST_P = 1e-4


def started(name, start, costs, **settings):
    swarm = MINIMIZERS.resolve(Method(name, **settings))[1].swarm(
        start, SearchRecord(start.shape[1]), Seeds(1).stream()
    )
    swarm.ask()
    swarm.tell(np.asarray(costs, dtype=float))
    return swarm


def rows(*values, dim=4000):
    return np.outer(values, np.ones(dim))


def test_velocities_start_uniform_over_the_widest_range_and_decay_by_the_inertia():
    start = rows(0, 1)
    start[1, 0] = 6
    swarm = started("pso", start, [0, 1], inertia=0.5, cognitive=0, social=0)
    first = swarm.ask()
    assert stats.kstest((first - start).ravel(), stats.uniform(-1.5, 3).cdf).pvalue > LEAST_P
    swarm.tell(np.ones(2))
    np.testing.assert_allclose(swarm.ask() - first, 0.5 * (first - start), atol=1e-12)


def test_the_two_pulls_are_independent_uniforms():
    swarm = started("pso", rows(0, 1), [1, 0], inertia=0, cognitive=2, social=3)
    first = swarm.ask()[0]
    assert stats.kstest(first, stats.uniform(0, 3).cdf).pvalue > LEAST_P
    swarm.tell(np.array([9.0, 9.0]))
    pulls = np.random.default_rng(0).random((2, len(first)))
    expected = 2 * pulls[0] * (0 - first) + 3 * pulls[1] * (1 - first)
    assert stats.ks_2samp(swarm.ask()[0] - first, expected).pvalue > LEAST_P


def test_velocity_clamping():
    start = rows(0, 100, dim=2)
    moved = started("pso", start, [1, 0], max_velocity=[0.5, 2], inertia=0).ask()
    np.testing.assert_array_equal(moved[0], [0.5, 2])


@pytest.mark.parametrize("df", [0.5, 1, 3, 1e20, np.inf])
def test_the_bare_bones_kernel_is_a_t(df):
    moved = started("bbpso", rows(1, 5), [1, 0], df=df, scale=0.5).ask()
    assert stats.kstest(moved[0], stats.t(df, loc=3, scale=2).cdf).pvalue > LEAST_P
    np.testing.assert_array_equal(moved[1], 5)


@pytest.mark.parametrize("name", [name for name in MINIMIZERS.names() if name.count("bbpso")])
def test_crossover_and_mutation_follow_the_name(name):
    moved = started(name, rows(1, 10, 100, 1000), [0, 1, 2, 3]).ask()
    kept = np.count_nonzero(moved[1] == 10)
    assert stats.binomtest(kept, 4000, 0.5).pvalue > LEAST_P if "xp" in name else kept == 0
    mutants = {10 - 450, 10 + 450, 100 - 495, 100 + 495, 1000 - 45, 1000 + 45}
    assert len(set(moved[0])) == 1
    assert moved[0, 0] in (mutants if name.endswith("-mc") else {1})


def leaders(swarm, start):
    """With almost no spread, a bare-bones particle lands half way to its group best."""
    return np.rint(2 * swarm.ask()[:, 0] - start[:, 0]).astype(int)


@pytest.mark.parametrize(("topology", "reach"), [("ring-1", 1), ("ring-3", 3), ("global", 9)])
def test_ring_neighbourhoods_include_the_particle(topology, reach):
    start, costs = np.arange(15.0)[:, None], np.random.default_rng(0).permutation(15)
    swarm = started("bbpso", start, costs, scale=1e-9, topology=topology)
    groups = (np.arange(15)[:, None] + np.arange(-reach, reach + 1)) % 15
    expected = groups[np.arange(15), costs[groups].argmin(axis=1)]
    np.testing.assert_array_equal(leaders(swarm, start), expected)


def test_random_informants_are_redrawn_only_after_a_failure():
    start, costs = np.arange(60.0)[:, None], np.arange(60.0)
    swarm = started("bbpso", start, costs, scale=1e-12, topology="random")
    first = leaders(swarm, start)
    assert (first <= np.arange(60)).all()
    assert 1 < np.bincount(first).max() <= 4
    swarm.tell(np.where(costs == 0, -1, np.inf))
    np.testing.assert_array_equal(leaders(swarm, start), first)
    swarm.tell(np.full(60, np.inf))
    assert (leaders(swarm, start) != first).any()


def history(name, **settings):
    batches = []

    def sphere(x):
        batches.append(np.sum(x**2, axis=1))
        return batches[-1]

    method = psomh.Method(name, particles=20, **settings)
    result = psomh.minimize(sphere, [(-5, 5)] * 5, method=method, batch=True, max_iter=50, seed=1)
    improved = np.diff(np.minimum.accumulate(batches), axis=0) < 0
    np.testing.assert_array_equal(result.history["rate"][1:], improved.mean(axis=1))
    return result.history


@pytest.mark.parametrize(("name", "power"), [("at-pso", 1), ("at-bbpso-mc", 2)])
@pytest.mark.parametrize(("rule", "shape"), [("difference", np.positive), ("sign", np.sign)])
def test_adaptation(name, power, rule, shape):
    found = history(name, adapt_rule=rule, target_rate=0.3, adapt_speed=0.2)
    expected = np.exp(np.cumsum([0, *0.2 * shape(found["rate"][1:] - 0.3)]))
    np.testing.assert_allclose(found["tuning"] ** power, expected)


def test_deterministic_inertia():
    expected = 1 / (1 + (np.arange(51) / 10) ** 2)
    np.testing.assert_allclose(history("di-pso", beta=2)["tuning"], expected)
