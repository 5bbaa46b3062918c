"""The automatic check's cost and error rates, and the full summary beside ArviZ's.

python bench/check.py cost | share | rates
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import psomh
from psomh.results.diagnostics import verdict
from psomh.results.fit import record_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.fits import autoregression, fit_of, with_rejections  # noqa: E402

RUNS = 200


def seconds(function, *arguments, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


def cost(rng):
    import arviz as az

    for chains, draws, columns in [(4, 1000, 33), (2, 50_000, 33), (4, 1000, 3000)]:
        x = with_rejections(rng, rng.normal(size=(chains, draws, columns)), 0.85)
        variables = {"coef": x[..., :1].copy(), "sd": x[..., 1].copy(), "effect": x[..., 2:].copy()}
        spent = seconds(fit_of, variables)
        print(f"{x.shape}: check {1e3 * spent:.2f} ms, {1e9 * spent / x.size:.1f} ns a number")
        if columns < 100:
            fit, data = fit_of(x), az.convert_to_dataset(x)
            np.testing.assert_allclose(fit.summary()["ess_bulk"], az.ess(data)["x"])
            ours = seconds(fit.summary, repeats=2)
            tasks = (az.ess, partial(az.ess, method="tail"), az.rhat, az.mcse)
            theirs = sum(seconds(task, data, repeats=2) for task in tasks)
            print(f"  summary {1e3 * ours:.0f} ms; ArviZ {1e3 * theirs:.0f} ms")


def share(rng):
    """The check beside the quickest sampler: 33 parameters of a Gaussian model."""
    X = np.column_stack([np.ones(3000), rng.normal(size=(3000, 31))])
    model = psomh.GLMM(X @ rng.normal(size=32) + rng.normal(size=3000), X)
    for chains, draws in [(4, 1000), (2, 50_000)]:
        fits = [psomh.sample(model, chains=chains, draws=draws, seed=seed) for seed in range(5)]
        whole = np.median([fit.stats["seconds"] for fit in fits])
        checks = np.median([seconds(verdict.checked, record_of(fit)) for fit in fits])
        print(f"{chains} x {draws}: check {1e3 * checks:.2f} ms of {1e3 * whole:.1f} ms in sample")


def damaged(x, name):
    column = x[..., 0]
    if name == "one chain off by 0.5 sd":
        column[0] += 0.5
    elif name == "one chain twice as wide":
        column[0] *= 2
    elif name == "drift of 1.5 sd":
        column += np.linspace(0, 1.5, column.shape[1])
    elif name == "100 equal draws":
        column[0, 300:400] = column[0, 300]
    return x


def rates(rng):
    faults = [
        "none",
        "one chain off by 0.5 sd",
        "one chain twice as wide",
        "drift of 1.5 sd",
        "100 equal draws",
    ]
    alarms = {(fault, chains): 0 for fault in faults for chains in (1, 4)}
    for run in range(RUNS):
        shape = (4, 1000, 100)
        if run % 2:
            x = autoregression(rng, shape, 0.3)
        else:
            x = with_rejections(rng, rng.normal(size=shape), 0.46)  # also 0.3 effective a draw
        for fault, chains in alarms:
            alarms[fault, chains] += not fit_of(damaged(x[:chains].copy(), fault)).ok
    for (fault, chains), count in alarms.items():
        if chains > 1 or not fault.startswith("one chain"):
            print(f"100 parameters, {chains} x 1000, fault: {fault}: {count} of {RUNS} runs fail")
    for _ in range(3):
        x = np.concatenate([autoregression(rng, (4, 1000, 3000), 0.3) for _ in range(10)], axis=2)
        alone = [fit_of(chain[None]).ok for chain in x]
        print(f"30,000 healthy parameters pass: {fit_of(x).ok}; each chain alone: {alone}")


if __name__ == "__main__":
    {"cost": cost, "share": share, "rates": rates}[sys.argv[1]](np.random.default_rng(1))
