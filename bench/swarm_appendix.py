"""Appendix B of the paper: every swarm and topology on six functions.

    python bench/swarm_appendix.py [FUNCTION ...]

20 dimensions, 20 particles, 500 iterations and 50 runs, with the same starts for every swarm. Each
cell has the mean and sd of the final error, the share within 0.01, and the median iterations to it.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from swarm_functions import BOXES, DIM, SOLVED, compiled

import psomh
from psomh.runtime.threads import thread_count

RUNS = 50
TOPOLOGIES = ("global", "ring-3", "ring-1")
RATES = (0.1, 0.3, 0.5, 0.7)
SWARMS = [
    *((name, {}) for name in ("pso", "bbpso", "bbpsoxp", "bbpso-mc", "bbpsoxp-mc")),
    *(
        (name, {"df": df, "target_rate": rate})
        for name, df, rate in product(("at-bbpso-mc", "at-bbpsoxp-mc"), (1, 3, 5, np.inf), RATES)
    ),
    *(("di-pso", {"alpha": a, "beta": b}) for a, b in product((50, 100, 200), (1, 2, 4))),
    *(("at-pso", {"target_rate": rate}) for rate in RATES),
]


def cell(function, method):
    low, high = BOXES[function]
    options = {"init": (np.full(DIM, low), high), "method": method, "max_iter": 500}
    errors = np.array(
        [
            psomh.minimize(compiled(function), seed=seed, **options).history["best"]
            for seed in range(RUNS)
        ]
    )
    solved = errors <= SOLVED
    times = np.where(solved[:, -1], solved.argmax(axis=1), np.inf)
    last = errors[:, -1]
    share = solved[:, -1].mean()
    return f"{last.mean():10.2f} {last.std():10.2f} {share:4.2f} {np.median(times):5.0f}"


def row(function, swarm):
    name, settings = swarm
    label = " ".join([name, *(f"{key}={value:g}" for key, value in settings.items())])
    methods = [psomh.Method(name, particles=20, topology=t, **settings) for t in TOPOLOGIES]
    return " | ".join([f"{label:40}", *(cell(function, method) for method in methods)])


def main(names):
    for function in BOXES:
        if names and function.__name__ not in names:
            continue
        print(f"\n{function.__name__:40}" + "".join(f" | {name:^32}" for name in TOPOLOGIES))
        compiled(function)
        with ThreadPoolExecutor(thread_count(None)) as pool:  # the swarms release the GIL
            for line in pool.map(partial(row, function), SWARMS):
                print(line, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
