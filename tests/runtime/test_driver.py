"""What the driver promises for every sampler: seeds, threads, executors, checkpoints, Ctrl-C."""

import _thread
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.mixed import one_way
from threadpoolctl import threadpool_info

import psomh
from psomh.results.fit_record import FitRecord
from psomh.runtime import driver, limits
from psomh.runtime.state_pickling import StatePickler

pytestmark = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
METHODS = ["auto", "quadrature", "groupwise", "collapsed", "nuts", "imhwg", "asmc"]


def fit(method="auto", **options):
    options = {"draws": 300, "chains": 2, "seed": 1} | options
    return psomh.sample(one_way("poisson"), method=method, **options)


def assert_same_draws(first, second):
    assert first.draws.keys() == second.draws.keys()
    for name, draws in first.draws.items():
        assert_array_equal(draws, second.draws[name])
    assert first.acceptance_rate == second.acceptance_rate


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize("method", METHODS)
def test_draws_do_not_depend_on_who_makes_them(method, processes):
    options = {"draws": 5000} if method == "auto" else {}
    alone = fit(method, threads=1, **options)
    assert_same_draws(alone, fit(method, threads=5, **options))
    assert_same_draws(alone, fit(method, executor=processes, **options))
    with ThreadPoolExecutor(2) as threads:
        assert_same_draws(alone, fit(method, executor=threads, **options))


def test_seeds_are_independent_and_global_state_is_untouched():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    rng = np.random.default_rng(1)
    first, second = fit(seed=rng), fit(seed=rng)
    assert_same_draws(first, fit(seed=np.random.default_rng(1)))
    assert (
        len(np.unique([f.draws["sd_g"][chain, -1] for f in (first, second) for chain in (0, 1)]))
        == 4
    )
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_thinning_keeps_every_nth_iteration():
    whole, thinned = fit(draws=6000), fit(draws=2000, thin=3)
    assert_array_equal(whole.draws["coef"][:, ::3], thinned.draws["coef"])


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_pickled_fit_goes_on_as_the_original_does(method):
    original = fit(method)
    copy = pickle.loads(pickle.dumps(original))
    assert_same_draws(original.extend(50), copy.extend(50))


def test_concurrent_fits_from_threads_and_processes(processes):
    expected, blas = fit(), threadpool_info()
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(fit, ["auto"] * 8))
    assert threadpool_info() == blas
    options = {"draws": 300, "chains": 2, "seed": 1}
    results.append(processes.submit(psomh.sample, one_way("poisson"), **options).result())
    if "fork" in multiprocessing.get_all_start_methods():
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forked:
            results.append(forked.submit(psomh.sample, one_way("poisson"), **options).result())
    for result in results:
        assert_same_draws(result, expected)


def test_one_thread_means_one_core():
    seen = []

    def density(x):
        if not len(seen) % 500:
            blas = {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"}
            assert blas == {1}
        seen.append(threading.get_ident())
        return -0.5 * x * x

    psomh.sample(psomh.Model(density, {"x": psomh.Real()}), draws=200, threads=1, seed=1)
    assert set(seen) == {threading.get_ident()}


def test_container_limits_are_respected(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name, text in {
        "groups": "0::/pod/job\n",
        "pod/job/cpu.max": "max 100000",
        "pod/cpu.max": "250000 100000",
        "pod/job/memory.max": "1000000",
        "cpu,cpuacct/cpu.cfs_quota_us": "200000",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (limits.usable_cores(), limits.usable_memory()) == (3, 1_000_000)
    (tmp_path / "groups").write_text("4:cpu,cpuacct:/docker/abc\n3:pids:/\n")
    assert limits.usable_cores() == 2


def test_nothing_prints_unless_asked(capfd):
    fit()
    assert capfd.readouterr() == ("", "")
    fit(progress=True)
    assert "100%" in capfd.readouterr().err


def interrupt_after(monkeypatch, blocks):
    store, stored = driver._Schedule._store_block, []

    def counting(*arguments):
        store(*arguments)
        stored.append(1)
        if len(stored) == blocks:
            _thread.interrupt_main()

    monkeypatch.setattr(driver._Schedule, "_store_block", counting)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_hands_back_what_was_drawn(monkeypatch, threads):
    whole = fit(draws=100_000)
    interrupt_after(monkeypatch, 8)
    with pytest.warns(psomh.ConvergenceWarning, match="interrupted"):
        part = fit(draws=100_000, threads=threads)
    length = part.draws["coef"].shape[1]
    assert not part.ok and 0 < length < 100_000
    assert_array_equal(part.draws["coef"], whole.draws["coef"][: len(part.draws["coef"]), :length])


def test_ctrl_c_on_the_way_to_a_target_keeps_the_draws(monkeypatch):
    def interrupted(fit):
        raise KeyboardInterrupt

    monkeypatch.setattr(FitRecord, "least_ess", interrupted)
    part = fit(target_ess=10**5)
    assert_same_draws(part, fit())
    assert not part.ok and "stopped early" in part.advice()


@pytest.mark.parametrize("method", ["nuts", "groupwise", "rwwg"])
def test_ctrl_c_stops_an_endless_warm_up(method):
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        fit(method, warmup=10**9, threads=2)
    timer.join()


@pytest.mark.parametrize("method", [*METHODS, "aies", "slice", "ram", "interchain"])
def test_a_checkpoint_cut_anywhere_resumes_to_the_same_draws(method, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_SNAPSHOT_SECONDS", 0)
    path, options = tmp_path / "run", {"draws": 5000} if method == "auto" else {}
    expected = fit(method, **options)
    assert_same_draws(fit(method, checkpoint=path, **options), expected)
    whole = path.read_bytes()
    for size in (7, 40, len(whole) // 7, len(whole) * 2 // 3):
        path.write_bytes(whole[:size])
        assert_same_draws(fit(method, checkpoint=path, **options), expected)
    monkeypatch.setattr(driver._Schedule, "_run_block", None)  # a finished run draws nothing more
    assert_same_draws(fit(method, checkpoint=path, **options), expected)


def test_a_checkpoint_does_not_pickle_a_conditional(tmp_path):
    model = psomh.Model(lambda a, b: -(a**2 + b**2) / 2, {"a": psomh.Real(), "b": psomh.Real()})
    method = psomh.Method("gibbs", conditionals={"a": lambda values, rng: rng.normal()})
    first, resumed = (
        psomh.sample(model, method=method, seed=1, checkpoint=tmp_path / "run") for _ in range(2)
    )
    assert_same_draws(resumed, first)


def test_a_killed_process_resumes(tmp_path):
    path = tmp_path / "run"
    call = "sample(one_way('poisson'), method='nuts', draws=6000, chains=2, checkpoint=%r)"
    script = f"from psomh import sample; from support.mixed import one_way; {call % str(path)}"
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    with subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": paths}
    ) as run:
        while run.poll() is None and not (path.exists() and path.stat().st_size > 300_000):
            time.sleep(0.002)
        run.kill()
    resumed = fit("nuts", draws=6000, seed=None, checkpoint=path)
    assert_same_draws(resumed, fit("nuts", draws=6000, seed=resumed.settings["seed"]))


def test_a_checkpoint_holds_a_model_that_cannot_be_pickled(tmp_path):
    def run(**options):
        model = psomh.Model(lambda x: -0.5 * x @ x, {"x": psomh.Real(2)})
        return psomh.sample(model, method="amwg", draws=600, chains=1, seed=1, **options)

    run(checkpoint=tmp_path / "run")
    os.truncate(tmp_path / "run", (tmp_path / "run").stat().st_size - 10)
    assert_same_draws(run(checkpoint=tmp_path / "run"), run())


def test_a_checkpoint_of_anything_else_is_left_alone(tmp_path, monkeypatch):
    path = tmp_path / "run"
    fit(checkpoint=path)
    before = path.read_bytes()[:-5]  # not even its torn record may be cut
    path.write_bytes(before)
    with pytest.raises(ValueError, match="another seed"):
        fit(checkpoint=path, seed=2)
    with pytest.raises(ValueError, match="another model"):
        psomh.sample(one_way("poisson", seed=5), draws=300, chains=2, seed=1, checkpoint=path)
    monkeypatch.setattr("psomh.sampling.sample.__version__", "99.0")
    with pytest.raises(ValueError, match="another version"):
        fit(checkpoint=path)
    assert path.read_bytes() == before
    damaged_header = before.replace(b"version", b"Version")
    for content in (b"my thesis", b"psomh checkpoint 1\nmy notes on it", damaged_header):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a checkpoint"):
            fit(checkpoint=path)
        assert path.read_bytes() == content


def test_a_full_disk_costs_only_the_rest_of_the_checkpoint(tmp_path):
    resource, path = pytest.importorskip("resource"), tmp_path / "run"
    expected = fit(draws=9000)
    handler, limit = (
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (700_000, limit[1]))
    try:
        with pytest.warns(psomh.PsomhWarning, match="can no longer grow"):
            cramped = fit(draws=9000, checkpoint=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert_same_draws(cramped, expected)
    assert_same_draws(fit(draws=9000, checkpoint=path), expected)


@pytest.mark.parametrize("foreign", [Path, print, psomh.sample])
def test_a_state_is_built_only_from_arrays_and_our_classes(foreign):
    with pytest.raises(pickle.UnpicklingError):
        StatePickler({}).loads(pickle.dumps(foreign))


def test_a_slow_default_says_so_once_with_its_reason(monkeypatch, capsys):
    psomh.sample(one_way("poisson"), seed=1, progress=True)
    assert "will take" not in capsys.readouterr().err
    monkeypatch.setattr("psomh.runtime.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr("psomh.runtime.progress._SLOW_SECONDS", 0)
    fit = psomh.sample(one_way("poisson"), seed=1, progress=True)
    printed = capsys.readouterr().err
    assert printed.count("will take about") == 1 and fit.stats["reason"] in printed
