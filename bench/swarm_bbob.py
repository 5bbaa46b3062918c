"""The BBOB suite: the share of targets, from 1e2 down to 1e-8, that each optimiser reaches.

    python bench/swarm_bbob.py [NAME ...]

All 24 functions in 5 and 20 dimensions, on instances other than those that chose our defaults.
"""

import sys

import cocoex
import numpy as np
from swarm_peers import PEERS, best_values

DIMS = (5, 20)
INSTANCES = (11, 12, 13)
BUDGETS = (100, 300, 1000)
"""Evaluations for each coordinate."""
TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "separable": slice(0, 5),
    "moderate": slice(5, 9),
    "ill-conditioned": slice(9, 14),
    "multimodal": slice(14, 19),
    "weak structure": slice(19, 24),
}


def shares(name, function, dim, instance):
    problem = cocoex.BareProblem("bbob", function, dim, instance)
    least = problem.best_value()
    found = best_values(
        name, f"bbob-{function}-{dim}", problem, (np.full(dim, -5.0), np.full(dim, 5.0)), True,
        [budget * dim for budget in BUDGETS], least + TARGETS[-1], seed=instance,
    )  # fmt: skip
    return [np.mean(value - least <= TARGETS) for value in found]


def main(names):
    print(f"| dim | optimiser | {' | '.join([*(f'{b} dim' for b in BUDGETS), *GROUPS])} |")
    for dim in DIMS:
        for name in names:
            runs = [[shares(name, f, dim, i) for i in INSTANCES] for f in range(1, 25)]
            table = np.mean(runs, axis=1)
            cells = [*table.mean(axis=0), *(table[rows, -1].mean() for rows in GROUPS.values())]
            print(f"| {dim} | {name} | {' | '.join(f'{x:.2f}' for x in cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["auto", "at-pso", "at-bbpsoxp-mc", *PEERS])
