"""Tails that an independent proposal seldom reaches are found, covered or warned of."""

import math

import numpy as np
import pytest
from scipy import stats
from support.montecarlo import LIMIT, assert_distribution, assert_expectation, assert_marginal

import psomh
from psomh._core.t_mixture import TMixture
from psomh._core.tail_slices import TailSlices
from psomh.approx.proposals import MixtureProposal
from psomh.models.definition import definition_of
from psomh.runtime.seeds import Seeds
from psomh.sampling.independence_with_slices import IndependenceWithSlices
from psomh.sampling.sampler import Job
from psomh.sampling.tail_survey import survey_tails

XY = {"x": psomh.Real(), "y": psomh.Real()}
BANANA = psomh.Model(lambda x, y: -(x * x + (y - 3 * (x * x - 1)) ** 2) / 2, XY, batch=True)
ROUGH = TMixture([2, 1], [[0, -2], [1, 2]], [[[0.7, 0], [0, 2]], [[0.6, 0], [2, 3]]], [6, 4])
"""A proposal that follows one arm of the banana for a little way."""


def stream(seed=1):
    return Seeds.from_user(seed).stream()


def exact_banana(count):
    """Independent draws, their normalised log weights under `ROUGH`, and the target."""
    x, noise = np.random.default_rng(1).normal(size=(2, count))
    points, target = np.c_[x, noise + 3 * (x * x - 1)], definition_of(BANANA).posterior().target
    return points, target.log_density(points) - ROUGH.log_density(points), target


def test_slice_steps_leave_a_tail_as_it_is():
    points, logs, target = exact_banana(40_000)
    before, logs = points[logs > 2], logs[logs > 2]
    after = before.copy()
    TailSlices(target, ROUGH, stream(), (), len(after)).move(after, logs, 2, 20)
    assert logs.min() > 2 and (after != before).any(axis=1).all()
    np.testing.assert_allclose(logs, target.log_density(after) - ROUGH.log_density(after))
    for f in (lambda x, y: x, lambda x, y: y, lambda x, y: (y - 3 * (x * x - 1)) ** 2):
        changes = f(*after.T) - f(*before.T)
        assert abs(changes.mean()) < LIMIT * stats.sem(changes)


def test_a_survey_finds_the_mass_that_exact_draws_do():
    points, _, target = exact_banana(400_000)
    centred = TMixture([1], [[0, -1]], [[[0.8, 0], [0, 2.5]]], 8)
    logs = target.log_density(points) - centred.log_density(points)
    surveys = [survey_tails(MixtureProposal(target, centred, 1), stream(k)) for k in range(30)]
    for weight in (4, 50, 400):
        masses = [survey.mass_above(weight) for survey in surveys]
        exact = np.mean(logs > math.log(2 * math.pi * weight))
        assert abs(np.mean(masses) - exact) < LIMIT * stats.sem(masses)
        # A survey is rough, and most understate the mass. But few overlook the tail altogether.
        assert np.mean(np.array(masses) > 0) > 0.8


def test_the_default_reaches_the_tails_of_a_banana():
    fit = psomh.sample(BANANA, draws=2000, seed=1)
    assert fit.ok and fit.method == "imh" and "grown" in fit.stats["reason"]
    assert_marginal(fit.draws["y"], 0, math.sqrt(19))
    assert_expectation(np.abs(fit.draws["x"]) > 3, 2 * stats.norm.sf(3))
    assert abs(fit.log_evidence - math.log(2 * math.pi)) < LIMIT * fit.log_evidence_se


def test_the_default_descends_a_funnel_that_has_no_mode():
    def log_density(tau, a):
        return -(tau**2 + np.sum(a**2, axis=1) / tau**2) / 2 - 3 * np.log(tau)

    model = psomh.Model(log_density, {"tau": psomh.Positive(), "a": psomh.Real(3)}, batch=True)
    fit = psomh.sample(model, seed=1)
    assert fit.ok and "no mode" in fit.stats["reason"]
    assert_distribution(fit.draws["tau"], stats.halfnorm())
    assert_expectation(fit.draws["tau"] < 0.01, stats.halfnorm.cdf(0.01))


@pytest.mark.parametrize("seed", range(6))
def test_plain_imh_warns_of_a_tail_that_its_weights_do_not_show(seed):
    model = psomh.Model(lambda x, y: -(x * x + (y - 0.6 * x * x) ** 2) / 2, XY, batch=True)
    with pytest.warns(psomh.ConvergenceWarning, match="misses part of the posterior"):
        psomh.sample(model, method=psomh.Method("imh", proposal_df=30), seed=seed)


def test_a_normal_posterior_needs_no_slice_steps_and_no_thinning():
    model = psomh.Model(lambda x: -np.sum(x**2, axis=1) / 2, {"x": psomh.Real(5)}, batch=True)
    fit = psomh.sample(model, seed=1)
    assert not fit.sample_stats["slice_steps"].any() and "iterations_per_draw" not in fit.stats


def test_a_trial_point_at_which_the_density_overflows_is_rejected():
    def log_density(x):
        return x - math.exp(x) + 0 * math.exp(100 * x)  # raises above 7.1, which has no mass

    target = definition_of(psomh.Model(log_density, {"x": psomh.Real()})).posterior().target
    mixture, points = TMixture([1], [[-9]], [[[1]]], 4), np.zeros((50, 1))
    logs = target.log_density(points) - mixture.log_density(points)
    TailSlices(target, mixture, stream(), (OverflowError,), 50).move(points, logs, -50, 30)
    assert stats.kstest(points[:, 0], stats.gumbel_l.cdf).pvalue > 1e-4
    with pytest.raises(OverflowError):
        TailSlices(target, mixture, stream(), (), 50).move(points, logs, -50, 30)


def test_a_long_stay_beyond_the_proposal_fails():
    job = Job(model=BANANA, draws=1000, chains=4, warmup=None, seeds=Seeds.from_user(1), threads=1)
    kernel = IndependenceWithSlices(MixtureProposal(job.posterior.target, ROUGH, 1), 0, 1, job, {})
    run = {"accepted": np.ones((4, 1000), bool), "log_weight": np.zeros((4, 1000))}
    assert not kernel.report([], run).problems
    run["accepted"][2, -100:] = False
    assert "none in 100 of" in kernel.report([], run).problems[0].message
