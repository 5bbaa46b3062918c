import ctypes
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import psomh
from psomh.optimize.swarm.search import MINIMIZERS

EVERY = MINIMIZERS.names()
BOX = [(-5, 5)] * 4


def bowl(x, centre=1.0):
    return np.sum((x - centre) ** 2, axis=-1)


def rastrigin(x):
    return np.sum((x - 1) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 1))), axis=-1)


class Watched:
    """A batch objective that keeps what it was asked."""

    def __init__(self, function):
        self.function, self.batches = function, []

    def __call__(self, points):
        self.batches.append(points)
        with np.errstate(all="ignore"):
            return self.function(points)

    @property
    def points(self):
        return np.vstack(self.batches)


@pytest.mark.parametrize("method", EVERY)
def test_each_method_finds_a_minimum_on_a_bound_and_keeps_its_accounts(method):
    objective = Watched(bowl)
    bounds = [(None, None), (2, None), (None, 0), (-3, 3), (7, 7)]
    result = psomh.minimize(
        objective, bounds=bounds, method=method, batch=True, max_evals=12_345, seed=1
    )
    points = objective.points
    assert (points >= [-np.inf, 2, -np.inf, -3, 7]).all()
    assert (points <= [np.inf, np.inf, 0, 3, 7]).all()
    assert isinstance(result, optimize.OptimizeResult)
    assert result.success
    assert result.nfev == len(points) == result.history["evaluations"][-1] == 12_345
    assert result.nit == len(objective.batches) - 1
    assert result.fun == bowl(points).min() == bowl(result.x) == result.history["best"][-1]
    np.testing.assert_allclose(result.x, [1, 2, 0, 1, 7], atol=0.02)


@pytest.mark.parametrize("function", [optimize.rosen, rastrigin])
def test_auto_solves_a_valley_and_a_field_of_minima(function):
    result = psomh.minimize(function, [(-5, 5)] * 8, target=1e-8, seed=1)
    assert (result.success, result.stop) == (True, "target")
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


def test_auto_solves_a_rotated_problem_with_no_useful_gradient():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]

    def terraces(x):
        return np.floor(1e3 * np.abs((x - 1) @ rotation) @ np.geomspace(1, 1e3, 6)) // 1e3

    assert psomh.minimize(terraces, [(-5, 5)] * 6, batch=True, target=0, seed=1).success


def test_maximize_keeps_the_sign_and_takes_args():
    result = psomh.maximize(lambda x, c: 3 - bowl(x, c), BOX, args=2.0, target=3 - 1e-9, seed=1)
    assert (result.stop, result.fun) == ("target", pytest.approx(3))
    assert (np.diff(result.history["best"]) >= 0).all()
    np.testing.assert_allclose(result.x, 2, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "pso"])
def test_x0_is_scored_first(method):
    result = psomh.minimize(bowl, np.ones(4), bounds=BOX, method=method, max_evals=1)
    assert (result.fun, result.nfev) == (0, 1)


@pytest.mark.parametrize("method", ["auto", "at-pso"])
@pytest.mark.parametrize(
    ("option", "value"), [("max_iter", 7), ("stall", 5), ("max_time", 0.02), ("target", 0.5)]
)
def test_each_stopping_rule(method, option, value):
    result = psomh.minimize(bowl, BOX, method=method, seed=1, max_evals=10**9, **{option: value})
    assert (result.stop, result.success) == (option, True)
    best = result.history["best"]
    assert option != "max_iter" or result.nit == 7
    assert option != "stall" or best[-7] > best[-6] == best[-1] or len(best) == 6
    assert option != "target" or best[-2] > 0.5 >= best[-1]


def test_a_missed_target_is_a_failure():
    assert not psomh.minimize(bowl, BOX, target=-1, max_evals=100).success


def test_a_callback_stops_the_search():
    result = psomh.minimize(bowl, BOX, method="pso", callback=lambda now: now.nit == 3)
    assert (result.nit, result.stop, result.success) == (3, "callback", False)
    assert psomh.minimize(bowl, BOX, callback=lambda _: next(iter([]))).nit == 0


@pytest.mark.parametrize("answer", [17, 1, "True", [True], np.ones(2), np.True_])
def test_only_true_from_a_callback_stops_the_search(answer):
    result = psomh.minimize(bowl, BOX, method="pso", max_iter=2, callback=lambda _: answer)
    assert result.stop == ("callback" if answer is np.True_ else "max_iter")


def test_a_polish_happens_only_if_asked_and_within_the_budget():
    options = {"method": "pso", "max_evals": 800, "seed": 1}
    polished = psomh.minimize(bowl, BOX, polish=True, **options)
    assert polished.fun < 1e-12 < 1e-6 < psomh.minimize(bowl, BOX, **options).fun
    assert polished.nfev <= 800


def test_as_a_method_of_scipy():
    seen = []
    result = optimize.minimize(
        bowl, np.zeros(4), args=(2.0,), method=psomh.minimize, bounds=optimize.Bounds(-1, 1.5),
        callback=seen.append, tol=1e-9, options={"seed": 1, "method": "at-pso", "maxiter": 400},
    )  # fmt: skip
    np.testing.assert_allclose(result.x, 1.5, atol=1e-4)
    np.testing.assert_array_equal(seen[-1], result.x)
    with pytest.raises(ValueError, match="constraints"):
        optimize.minimize(bowl, [0.0], method=psomh.minimize, constraints={"type": "eq"})


@pytest.mark.parametrize("method", EVERY)
def test_nan_counts_as_worst(method):
    def holed(x):
        return np.where(x[:, 0] < 0, np.nan, bowl(x))

    options = {"method": method, "batch": True, "seed": 1}
    assert psomh.minimize(holed, BOX, **options).fun < 1e-3
    assert psomh.maximize(lambda x: -holed(x), BOX, **options).fun > -1e-3
    result = psomh.minimize(lambda x: np.full(len(x), np.nan), BOX, max_evals=3000, **options)
    assert not result.success
    assert "not finite" in result.message


@pytest.mark.parametrize("method", ["auto", "pso"])
@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration("mine")])
@pytest.mark.parametrize("threads", [1, 2])
def test_the_users_exception_arrives_intact(method, error, threads):
    calls = []

    def fails(x):
        calls.append(x)
        if len(calls) > 55:
            raise error
        return bowl(x)

    with pytest.raises(type(error)) as caught:
        psomh.minimize(fails, BOX, method=method, threads=threads)
    assert caught.value is error


@given(
    method=st.sampled_from(
        [
            *EVERY,
            psomh.Method("at-bbpso-mc", df=0.01, adapt_speed=50),
            psomh.Method("pso", inertia=9),
        ]
    ),
    reach=st.sampled_from([1e-300, 1.0, 1e150, 1.7e308]),
    bounded=st.booleans(),
    function=st.sampled_from([bowl, lambda x: x.sum(1), lambda x: 0 * x[:, 0]]),
    dim=st.integers(1, 4),
)
def test_nothing_overflows_into_nan(method, reach, bounded, function, dim):
    objective, high = Watched(function), np.full(dim, reach)
    where = {"bounds": optimize.Bounds(-high, reach)} if bounded else {}
    result = psomh.minimize(
        objective, init=(-high, high), method=method, batch=True, max_evals=6000, seed=1, **where
    )
    assert (np.abs(objective.points) <= (reach if bounded else 1e300)).all()
    assert method == "auto" or np.isfinite(result.history["tuning"]).all()


@pytest.mark.parametrize("method", ["auto", "at-pso", "at-bbpsoxp-mc"])
def test_every_way_of_scoring_gives_the_same_search(method):
    options = {"bounds": BOX, "method": method, "max_evals": 700, "seed": 5}

    @ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    def compiled(n, x):
        return rastrigin(np.array(x[:n]))

    optimizer = psomh.Optimizer(**options)
    while not optimizer.done:
        points = optimizer.ask()
        if optimizer.result.nit == 5:
            optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell(rastrigin(points))
    with ThreadPoolExecutor(2) as executor:
        results = [
            psomh.minimize(rastrigin, **options),
            psomh.minimize(rastrigin, batch=True, **options),
            psomh.minimize(compiled, threads=2, **options),
            psomh.minimize(rastrigin, workers=map, **options),
            psomh.minimize(rastrigin, executor=executor, **options),
        ]
    for result in results:
        np.testing.assert_equal(result.history, optimizer.result.history)
        np.testing.assert_array_equal(result.x, optimizer.result.x)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_worker_processes_give_the_same_search():
    options = {"bounds": BOX, "method": "pso", "max_evals": 200, "seed": 5}
    remote = psomh.minimize(optimize.rosen, workers=2, **options)
    np.testing.assert_array_equal(remote.x, psomh.minimize(optimize.rosen, **options).x)


def test_a_slow_objective_is_shared_between_threads():
    used = set()

    def slow(x):
        used.add(threading.get_ident())
        time.sleep(1e-3)
        return bowl(x)

    result = psomh.minimize(slow, BOX, method="pso", max_evals=120, threads=3, seed=1)
    assert len(used) == 3
    assert result.fun == psomh.minimize(bowl, BOX, method="pso", max_evals=120, seed=1).fun


def test_ctrl_c_stops_the_compiled_loop():
    numba = pytest.importorskip("numba")
    function = numba.cfunc("float64(intc, CPointer(float64))")(lambda n, x: x[0] ** 2)
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    begun = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        psomh.minimize(function, BOX, method="pso", max_time=20)
    assert time.monotonic() - begun < 10


def test_ask_and_tell_must_alternate():
    optimizer = psomh.Optimizer(BOX, method="pso", max_evals=40)
    with pytest.raises(RuntimeError, match="ask before tell"):
        optimizer.tell([1.0])
    np.testing.assert_array_equal(optimizer.ask(), optimizer.ask())
    with pytest.raises(ValueError, match="40 entries"):
        optimizer.tell([1.0])
    optimizer.tell(bowl(optimizer.ask()))
    with pytest.raises(RuntimeError, match="has ended"):
        optimizer.ask()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give x0, bounds or init"),
        ({"init": (0, 1)}, "give x0, bounds or init"),
        ({"x0": []}, "one entry for each coordinate"),
        ({"x0": [0, np.nan]}, "x0 must be finite, but row 1"),
        ({"bounds": [(0, 1), (2, 1)]}, "bounds must have no lower limit above.*row 1"),
        ({"bounds": [(0, np.nan)]}, "bounds must not be NaN"),
        ({"bounds": ([0, 0, 0], [1, 1, 1])}, "pair for each coordinate"),
        ({"bounds": BOX, "x0": [0, 0]}, "bounds has 4 coordinates, but x0 has 2"),
        ({"bounds": BOX, "x0": [0, 0, 9, 0]}, "x0 must be within the bounds, but row 2"),
        ({"bounds": BOX, "init": (6, 7)}, "init must be .* within the bounds"),
        ({"init": [(0, 1), (0, 1)]}, "some width"),
        ({"bounds": BOX, "init": (0, np.inf)}, "init must be finite"),
        ({"bounds": BOX, "max_evals": 0}, "max_evals must be at least 1"),
        ({"bounds": BOX, "max_eval": 5}, "Did you mean 'max_evals'"),
        ({"bounds": BOX, "workers": 0}, "workers must be"),
        ({"bounds": BOX, "method": psomh.Method("pso", topology="ring-0")}, "topology must be"),
        ({"bounds": BOX, "method": psomh.Method("pso", max_velocity=[1, 2])}, "max_velocity"),
        ({"bounds": BOX, "method": psomh.Method("bbpso-mc", particles=3)}, "at least 4"),
        ({"bounds": BOX, "method": psomh.Method("bbpso", inertia=1)}, "no setting 'inertia'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        psomh.minimize(bowl, **options)
