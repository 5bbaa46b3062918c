"""Chains of `auto` that are only short go on, and are thinned to the draws that were asked for."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from support.montecarlo import assert_distribution

import psomh
from psomh.runtime.driver import Run
from psomh.sampling import auto
from psomh.sampling.samplers import SAMPLERS

pytestmark = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
MODEL = psomh.Model(lambda x: -np.sum(x**2, axis=1) / 2, {"x": psomh.Real(2)}, batch=True)


@pytest.fixture
def walk(monkeypatch):
    """Samples with a random walk of short steps as the only choice of `auto`."""

    def run(scale=0.45, lengthens=True, stride=1, **options):
        def choices(job):
            sampler = SAMPLERS.resolve(psomh.Method("rwm", scale=scale))[1]
            choice = next(sampler.choices("rwm", job))
            yield replace(choice, reason="A walk.", lengthens=lengthens, stride=stride)

        monkeypatch.setattr(auto, "own_model_choices", choices)
        return psomh.sample(MODEL, warmup=0, seed=1, **options)

    return run


@pytest.mark.parametrize(("draws", "thin"), [(1000, 1), (333, 3)])
def test_the_same_chains_go_on(walk, draws, thin):
    short, fit = (walk(lengthens=flag, draws=draws, thin=thin) for flag in (False, True))
    assert fit.ok and not short.ok and "thinned" in fit.stats["reason"]
    step = fit.stats["iterations_per_draw"] // thin
    first = short.draws["x"][:, ::step]
    assert_array_equal(fit.draws["x"][:, : first.shape[1]], first)
    assert fit.draws["x"].shape == short.draws["x"].shape and fit.settings == short.settings
    assert fit.sample_stats["accepted"].shape == (4, draws * thin)
    accepted = short.sample_stats["accepted"][:, :: thin * step]
    assert_array_equal(fit.sample_stats["accepted"][:, ::thin][:, : first.shape[1]], accepted)
    assert_distribution(fit.draws["x"][..., 0], stats.norm())


def test_an_extension_keeps_the_stride(walk):
    fit = walk()
    added = fit.extend(1000).draws["x"][:, 1000:]
    jumps = [np.square(np.diff(x, axis=1)).mean() for x in (fit.draws["x"], added)]
    assert jumps[1] == pytest.approx(jumps[0], rel=0.15)


def test_checkpoints_and_executors_change_nothing(walk, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        others = [walk(executor=pool), *(walk(checkpoint=tmp_path / "run") for _ in range(2))]
    for other in others:
        assert_array_equal(other.draws["x"], walk().draws["x"])


def test_a_stride_is_thinning_that_the_user_does_not_see(walk):
    strided, thinned = walk(stride=8), walk(thin=8)
    assert_array_equal(strided.draws["x"], thinned.draws["x"])
    assert_array_equal(strided.sample_stats["accepted"], thinned.sample_stats["accepted"][:, ::8])
    assert strided.acceptance_rate == thinned.acceptance_rate


def test_a_target_ess_is_still_met(walk):
    fit = walk(target_ess=250)
    assert fit.ok and fit.summary()["ess_bulk"].min() >= 250


@pytest.mark.parametrize("options", [{"scale": 0.01}, {"draws": 100}])
def test_a_hopeless_run_is_left_as_it_is(walk, options):
    fit = walk(**options)
    assert not fit.ok and "iterations_per_draw" not in fit.stats


def test_ctrl_c_while_lengthening_returns_the_first_run(walk, monkeypatch):
    short, draw = walk(lengthens=False), Run.draw

    def interrupted(run, *arguments):
        if run.states:
            raise KeyboardInterrupt
        return draw(run, *arguments)

    monkeypatch.setattr(Run, "draw", interrupted)
    with pytest.warns(psomh.ConvergenceWarning, match="interrupted"):
        assert_array_equal(walk().draws["x"], short.draws["x"])
