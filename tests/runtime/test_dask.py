"""A real cluster of worker processes, on loopback."""

import time
from contextlib import suppress

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, Status
from numpy.testing import assert_array_equal, assert_equal
from support.mixed import one_way

import psomh
from psomh.runtime import driver


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        # Otherwise the cluster gives up a worker that takes 15 s to come back on a busy machine.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def eventually(condition):
    """The scheduler learns of a loss, and makes up for it, in its own time."""
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def lose_a_worker(client, monkeypatch):
    """Once armed, kills a worker's process as soon as the next block has been stored."""
    store, armed = driver._Schedule._store_block, []
    nanny = next(iter(client.cluster.workers.values()))
    address, process = nanny.worker_address, nanny.process.process._process

    def storing(*arguments):
        store(*arguments)
        with suppress(IndexError):  # it is not armed, or another thread was first
            armed.pop().kill()

    monkeypatch.setattr(driver._Schedule, "_store_block", storing)
    yield lambda: armed.append(process)
    # The worker must have died, and the next test must find its successor running.
    eventually(lambda: len(client.nthreads().keys() - {address}) == 2)
    eventually(lambda: nanny.status == nanny.process.status == Status.running)


@pytest.mark.parametrize("method", ["nested", "nuts", "asmc"])
def test_a_cluster_makes_the_draws_of_a_local_run(client, method):
    model, options = one_way("poisson"), {"method": method, "chains": 2, "seed": 1}
    found = psomh.sample(model, executor=client, **options)
    assert_array_equal(found.draws["coef"], psomh.sample(model, **options).draws["coef"])


def test_a_swarm_is_scored_on_the_cluster(client):
    options = {"bounds": [(0, 1)] * 2, "max_evals": 120, "seed": 1}  # in a corner, points repeat
    found = psomh.minimize(lambda x: x.sum(), executor=client, **options)
    assert_equal(found.history, psomh.minimize(lambda x: x.sum(), **options).history)


def test_losing_a_worker_does_not_change_the_draws(client, lose_a_worker):
    model, options = one_way("poisson"), {"draws": 20_000, "chains": 2, "seed": 1}
    expected = psomh.sample(model, **options)
    lose_a_worker()
    found = psomh.sample(model, executor=client, **options)
    assert_array_equal(found.draws["coef"], expected.draws["coef"])


def test_partitions_stay_on_the_workers_and_survive_losing_one(client, lose_a_worker, tmp_path):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=4000), "g": rng.integers(0, 5, 4000)})
    data["y"] = rng.poisson(np.exp(0.3 * data.x + 0.2 * data.g))
    for i in range(3):
        data[i::3].to_parquet(tmp_path / f"{i}.parquet")
    streamed, remote = (
        psomh.GLMM.from_formula("y ~ x + (1|g)", source, family="poisson")
        for source in (tmp_path, dd.read_parquet(tmp_path))
    )
    expected = psomh.sample(streamed, draws=3000, chains=2, seed=1)
    lose_a_worker()
    found = psomh.sample(remote, draws=3000, chains=2, seed=1, executor=client)
    assert_array_equal(found.draws["coef"], expected.draws["coef"])
    eventually(lambda: sum(map(len, client.has_what().values())) >= 3)


def test_a_model_outlives_a_restart(client):
    data = dd.from_pandas(pd.DataFrame({"y": np.arange(40) % 5}), npartitions=2)
    model = psomh.GLMM.from_formula("y ~ 1", data, family="poisson")
    before = psomh.sample(model, chains=1, seed=1)
    client.restart()
    assert_array_equal(psomh.sample(model, chains=1, seed=1).draws["coef"], before.draws["coef"])
