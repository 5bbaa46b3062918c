"""What threads and forked processes share: locks, warning filters, BLAS and limits on memory."""

import multiprocessing
import os
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_equal
from support.mixed import one_way
from threadpoolctl import threadpool_info, threadpool_limits

import psomh
from psomh.models.glmm import mixed_model
from psomh.runtime import executors, limits, threads
from psomh.runtime.checkpoint import Checkpoint
from psomh.runtime.threads import serial_blas

pytestmark = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
PATIENCE = 60  # seconds, after which a wait counts as a hang


def fit(**options):
    return psomh.sample(one_way("poisson"), draws=200, chains=1, seed=1, **options)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def succeeds_in_a_fork(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(PATIENCE)
    status = child.exitcode
    child.kill()
    return status == 0


@contextmanager
def paused_thread(work):
    """Runs `work(pause)` in a thread, which stays in its first `pause()` until the block ends."""
    reached, resume = threading.Event(), threading.Event()

    def pause():
        if not reached.is_set():
            reached.set()
            resume.wait()

    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(work, pause)
        try:
            assert reached.wait(PATIENCE)
            yield
        finally:
            resume.set()
        done.result()


@forks
def test_a_fork_during_another_threads_fit_inherits_nothing_of_it(monkeypatch):
    fit_quadratic = mixed_model.fit_quadratic

    def slow_fit(pause):  # it pauses within a cached property
        monkeypatch.setattr(mixed_model, "fit_quadratic", lambda x: pause() or fit_quadratic(x))
        with executors._cache_lock.held():
            fit()

    def child():
        assert blas_threads() == {2}
        with executors._cache_lock.held():
            fit()

    with threadpool_limits(2), paused_thread(slow_fit):
        assert blas_threads() == {1}
        assert succeeds_in_a_fork(child)


@forks
def test_forked_workers_do_not_hold_a_checkpoint(tmp_path):
    path = tmp_path / "run"
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        first, again = (fit(executor=pool, checkpoint=path) for _ in range(2))
    assert_equal(first.draws, again.draws)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        held = Checkpoint(path)
        pool.submit(int).result()
        with pytest.raises(ValueError, match="in use"):  # the child has not unlocked it either
            fit(checkpoint=path)
        held._file.close()  # all that happens when a process is killed
        assert_equal(fit(checkpoint=path).draws, first.draws)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: psomh.compare_samplers(model, ["slice"], draws=5, warmup=5, seed=1),
        lambda model: psomh.find_mode(model, method="bfgs", seed=1),
    ],
)
def test_overlapping_calls_leave_the_warning_filters_alone(call):
    def work(pause):
        def density(x):
            if built and x > 3:  # the method itself is running
                pause()
            return -((x - 4) ** 2) / 2

        built = False
        model = psomh.Model(density, {"x": psomh.Real()})
        built = True
        call(model)

    work(lambda: None)  # imports may add filters
    before = list(warnings.filters)
    first, second = paused_thread(work), paused_thread(work)
    first.__enter__()
    with second:
        warnings.filterwarnings("error", "added meanwhile")
        added = warnings.filters[0]
        first.__exit__(None, None, None)
    assert warnings.filters == [added, *before]


def test_one_threads_comparison_does_not_silence_another():
    def compare(pause):
        model = psomh.Model(lambda x: (x > 3 and pause()) or -((x - 4) ** 2), {"x": psomh.Real()})
        psomh.compare_samplers(model, ["slice"], draws=5, warmup=5, seed=1)

    with pytest.warns(psomh.ConvergenceWarning, match="too few"), paused_thread(compare):
        psomh.sample(one_way("poisson"), draws=3, seed=1)


def test_blas_threads_reach_no_result():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(1500), rng.normal(1, 1, size=(1500, 119))]
    y = rng.poisson(np.exp(0.01 * X.sum(1)))

    def results():
        model = psomh.GLMM(y, X, family="poisson")
        mode = psomh.find_mode(model, seed=1)
        fit = psomh.sample(model, method="imh", draws=101, chains=1, seed=1)
        asked = []
        noise = np.random.default_rng(1).random  # no descent gains, so CMA-ES soon has its turn
        psomh.minimize(
            lambda x: asked.append(x.sum()) or noise(len(x)),
            bounds=[(0, 1)] * 131, batch=True, max_evals=16_000, seed=1,
        )  # fmt: skip
        bootstrap = psomh.bayesian_bootstrap(X, draws=101, seed=1)
        return mode.covariance, fit.draws, fit.predict(), bootstrap, asked

    with threadpool_limits(1):
        expected = results()
    with threadpool_limits(2):
        assert_equal(results(), expected)


def test_any_thread_may_set_the_limit_and_any_may_lift_it():
    def hold(pause):
        with serial_blas():
            pause()

    with threadpool_limits(2):
        other = paused_thread(hold)
        other.__enter__()
        assert blas_threads() == {1}
        with serial_blas():
            other.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_a_limit_for_each_thread_is_set_in_each(monkeypatch):
    class LikeMkl(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library, seen = LikeMkl(), []
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [library])
    with serial_blas():
        threads.run_workers(lambda _: seen.append(library.count), 3)
    assert (seen, library.count) == ([1, 1, 1], 4)


def test_the_limit_finds_every_blas_but_spares_an_objective():
    seen = set()
    with threadpool_limits(2):
        with serial_blas():
            assert blas_threads() == {1}
        psomh.minimize(lambda x: seen.update(blas_threads()) or 0, [(0, 1)] * 70, max_evals=3)
    assert seen == {2}


@forks
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_on_the_process_bounds_the_draws(kind):
    import resource

    def child():
        limit = limits.usable_memory() // 2
        resource.setrlimit(getattr(resource, kind), (limit, limit))
        assert 0 < limits.usable_memory() <= limit
        model = one_way("poisson")
        with pytest.raises(ValueError, match="the draws would take"):
            psomh.sample(model, draws=limit // psomh.estimate_memory(model, draws=1))

    assert succeeds_in_a_fork(child)
