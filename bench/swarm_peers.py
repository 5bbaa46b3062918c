"""Other optimisers behind one signature, and a cache of their results.

Each takes a `Trace`, the starting box, whether that box is also a bound, and a seed. It runs until
the trace raises `Finished`.
"""

import contextlib
import json
import logging
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np

import psomh

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "psomh-bench"


class Finished(Exception):
    pass


class Trace:
    """A batch objective that keeps every value, and ends the run at the budget or the target."""

    def __init__(self, function, budget, target):
        self.function, self.budget, self.target = function, budget, target
        self.batches, self.count = [], 0

    def __call__(self, points):
        values = np.asarray(self.function(np.asarray(points)), dtype=float)
        self.batches.append(values[: self.budget - self.count])
        self.count += len(values)
        if self.count >= self.budget or values.min() <= self.target:
            raise Finished
        return values

    def best(self, evaluations):
        return float(np.concatenate(self.batches)[:evaluations].min())


def ours(method):
    def solve(trace, low, high, bounded, seed):
        bounds = np.column_stack([low, high]) if bounded else None
        psomh.minimize(
            trace, init=(low, high), bounds=bounds, method=method, batch=True,
            max_evals=trace.budget, seed=seed,
        )  # fmt: skip

    return solve


def cma_restarts(trace, low, high, bounded, seed):
    """IPOP-CMA-ES from random starts, with a quarter of the box as the first step size."""
    import cma

    rng = np.random.default_rng(seed)
    options = {"seed": seed + 1, "verbose": -9, "bounds": [low, high] if bounded else [None, None]}
    cma.fmin2(
        None, lambda: rng.uniform(low, high), (high[0] - low[0]) / 4, options,
        parallel_objective=lambda points: list(trace(points)), restarts=9,
    )  # fmt: skip


def differential_evolution(trace, low, high, bounded, seed):
    """SciPy's defaults, vectorised, with no early stop. It must be told where the optimum is."""
    from scipy import optimize

    assert bounded
    optimize.differential_evolution(
        lambda columns: trace(columns.T), np.column_stack([low, high]), maxiter=10**6, tol=0,
        polish=False, vectorized=True, updating="deferred", seed=seed,
    )  # fmt: skip


def pyswarms_optimizer(particles, low, high, bounded, at_bounds):
    """Global best, with the constriction coefficients."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it writes report.log
        from pyswarms.single import GlobalBestPSO

        optimizer = GlobalBestPSO(
            particles, len(low), {"w": 0.7298, "c1": 1.496, "c2": 1.496},
            bounds=(low, high) if bounded else None, bh_strategy=at_bounds,
            init_pos=np.random.uniform(low, high, (particles, len(low))),  # noqa: NPY002
        )  # fmt: skip
    logging.disable(logging.INFO)
    return optimizer


def pyswarms_global(trace, low, high, bounded, seed):
    """Reflection did best on BBOB of the five rules for bounds that were tried."""
    np.random.seed(seed)  # noqa: NPY002  (pyswarms uses the global state)
    optimizer = pyswarms_optimizer(40, low, high, bounded, "reflective")
    optimizer.optimize(trace, trace.budget, verbose=False)


PEERS = {"cma": cma_restarts, "scipy-de": differential_evolution, "pyswarms": pyswarms_global}


def best_values(name, problem, function, box, bounded, checkpoints, target, seed):
    """The best value by each of `checkpoints` evaluations. A peer's run is made only once."""
    path = CACHE / f"{name}-{problem}-{seed}-{'-'.join(map(str, checkpoints))}.json"
    if name in PEERS and path.exists():
        return json.loads(path.read_text())
    trace = Trace(function, checkpoints[-1], target)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        (PEERS.get(name) or ours(name))(trace, *box, bounded, seed)
    found = [trace.best(count) for count in checkpoints]
    if name in PEERS:
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return found
