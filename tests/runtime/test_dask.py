"""A real cluster of worker processes, on loopback."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from support.mixed import one_way

import psomh
from psomh.runtime import driver


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def lose_a_worker(client, monkeypatch):
    """Once armed, kills a worker's process as soon as the next block has been stored."""
    store, armed = driver._Schedule._store_block, []

    def storing(*arguments):
        store(*arguments)
        if armed:
            armed.pop().kill()

    def arm():
        client.wait_for_workers(2)
        armed.append(next(iter(client.cluster.workers.values())).process.process._process)

    monkeypatch.setattr(driver._Schedule, "_store_block", storing)
    yield arm
    assert not armed


@pytest.mark.parametrize("method", ["nested", "nuts", "asmc"])
def test_a_cluster_makes_the_draws_of_a_local_run(client, method):
    model, options = one_way("poisson"), {"method": method, "chains": 2, "seed": 1}
    found = psomh.sample(model, executor=client, **options)
    assert_array_equal(found.draws["coef"], psomh.sample(model, **options).draws["coef"])


def test_a_swarm_is_scored_on_the_cluster(client):
    options = {"init": ([-1, -1], [1, 1]), "method": "pso", "max_evals": 80, "seed": 1}
    found = psomh.minimize(lambda x: x @ x, executor=client, **options)
    assert_array_equal(found.x, psomh.minimize(lambda x: x @ x, **options).x)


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
    assert sum(map(len, client.has_what().values())) >= 3
