import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support.montecarlo import LIMIT

from psomh._core.callables import as_target
from psomh._core.smc.label_ordering import Ordering
from psomh._core.smc.mixture_density import ComponentOrdering, MixturePrior
from psomh._core.smc.particle_moments import shrunk_moments
from psomh._core.smc.particle_moves import FAMILIES, Proposer, accept, propose, score
from psomh._core.smc.resampling import SCHEMES, resample, reweight
from psomh._core.stream import Stream

WEIGHTS = st.lists(st.sampled_from([0.0, 1e-300, 0.1, 1.0, 7.0]), min_size=1).filter(any)


def stream(seed=0):
    return Stream(np.random.default_rng(seed))


@given(st.lists(st.floats(-1e14, 1e14), min_size=1))
def test_reweighting_matches_scipy(gains):
    logs = np.zeros(len(gains))
    step, weights, total, ess = reweight(logs, np.array(gains), 1.0, 0, 0)
    np.testing.assert_allclose([weights, np.exp(logs)], [special.softmax(gains)] * 2, atol=1e-13)
    assert step == 1 and total == pytest.approx(special.logsumexp(gains))
    assert ess == pytest.approx(1 / np.sum(weights**2))


@pytest.mark.parametrize("alive", [1000, 200])
@pytest.mark.parametrize("size", [1.0, 1e14, 1e200])
def test_the_step_halves_the_ess_of_the_living_at_any_size(size, alive):
    gains = -size * np.random.default_rng(1).exponential(10, 1000)
    gains[alive:] = -np.inf
    step, *_ = reweight(np.zeros(1000), gains, 1.0, 500, 500)
    assert 1 / np.sum(special.softmax(step * gains) ** 2) == pytest.approx(alive / 2, rel=0.002)


def test_moments_keep_signal_and_drop_noise():
    rng, root = np.random.default_rng(0), np.array([[2.0, 0], [1.5, 0.5]])
    cloud = 3 + rng.normal(size=(5000, 2)) @ root.T
    mean, factor = shrunk_moments(cloud.copy(), 5000)
    np.testing.assert_allclose(mean, cloud.mean(axis=0), 1e-3)
    np.testing.assert_allclose(factor @ factor.T, np.cov(cloud.T), 2e-3)
    _, factor = shrunk_moments(rng.normal(size=(20, 100)), 20)
    assert np.linalg.cond(factor) < 2
    assert shrunk_moments(np.ones((20, 3)), 20) is None


@given(WEIGHTS, st.sampled_from(SCHEMES), st.integers(0, 99))
def test_resampling_keeps_the_size_and_skips_zeros(weights, scheme, seed):
    weights = np.array(weights)
    parents = resample(weights, scheme, stream(seed))
    assert len(parents) == len(weights) and (weights[parents] > 0).all()
    if scheme in ("systematic", "residual"):
        expected = len(weights) * weights / weights.sum()
        assert (np.bincount(parents, minlength=len(weights)) >= np.floor(expected - 1e-9)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased(scheme):
    weights, source = np.array([0.05, 0.31, 0.12, 0.02, 0.5]), stream()
    counts = np.array(
        [np.bincount(resample(weights, scheme, source), minlength=5) for _ in range(3000)]
    )
    assert (np.abs(counts.mean(axis=0) - 5 * weights) < LIMIT * stats.sem(counts)).all()
    ratio = counts.var(axis=0).sum() / (5 * weights * (1 - weights)).sum()
    assert ratio == pytest.approx(1, abs=0.1) if scheme == "multinomial" else ratio < 0.7


@pytest.mark.parametrize("weights", [[0.0, 0.0], [1.0, np.nan], [np.inf, 1.0], [2.0, -1.0], []])
def test_resampling_refuses_bad_weights(weights):
    with pytest.raises(ValueError, match="weights must"):
        resample(np.array(weights), "systematic", stream())


def moved(points, target, family, ordering):
    """Ten moves, with moments that are deliberately wrong."""
    count, dim = points.shape
    source, start = stream(2), points.copy()
    root = np.tril(0.7 * np.eye(dim) + 0.2 / dim)
    cloud = source.generator.exponential(size=(50, dim))
    proposer = Proposer(family, ordering, np.full(dim, 0.3), root, np.linalg.inv(root), cloud)
    scores = score(target, points, np.zeros(count), source)[None]
    pairs = np.zeros(count, np.intp), np.full(count, dim**-0.5), np.full(count, 0.25)
    for _ in range(10):
        others, ratios, _ = propose([proposer], *pairs, points, source)
        new = score(target, others, ratios, source)[None]
        accept(points, scores, others, new, np.ones(1), ratios, source)
    assert (ordering.sorted(points) != ordering.sorted(start)).any(axis=1).mean() > 0.5
    return points


@pytest.mark.parametrize("dim", [2, 17])
@pytest.mark.parametrize("family", FAMILIES)
def test_moves_leave_a_skewed_target_invariant(family, dim):
    exact = stats.loggamma(2)
    target = as_target(lambda x: (2 * x - np.exp(x)).sum(axis=1), dim, batch=True)
    points = moved(exact.rvs((8000, dim), random_state=1), target, family, Ordering(dim))
    assert stats.kstest(points.ravel(), exact.cdf).pvalue > 1e-5


@pytest.mark.parametrize("by_variance", [False, True])
@pytest.mark.parametrize("family", ["rw", "lw"])
def test_ordered_moves_leave_an_exchangeable_target_invariant(family, by_variance):
    def exact(seed):
        draws = np.random.default_rng(seed).normal(size=(20_000, 9))
        return np.c_[draws[:, :6], draws[:, 6:8] - draws[:, 8:]]

    ordering = ComponentOrdering(3, by_variance)
    points = moved(exact(1), MixturePrior(3, (0, 0), (1, 1, 1)), family, ordering)
    tests = stats.ks_2samp(ordering.sorted(points), ordering.sorted(exact(2)))
    assert tests.pvalue.min() > 1e-5


def test_score_skips_gated_points_and_rejects_nonfinite_values():
    target = as_target(lambda x: x[:, 0], 1, batch=True)
    points = np.array([[1.0], [2.0], [np.nan], [np.inf]])
    scores = score(target, points, np.array([0, -np.inf, 0, 0]), stream())
    assert scores.tolist() == [1, -np.inf, -np.inf, -np.inf]
