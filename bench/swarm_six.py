"""The share of runs that solve the paper's six functions within 10,000 evaluations.

python bench/swarm_six.py [NAME ...]
"""

import sys

import numpy as np
from swarm_functions import BOXES, DIM, SOLVED, compiled
from swarm_peers import best_values

from psomh._core.callables import as_target

RUNS = 20


def share_solved(name, function):
    batch = as_target(compiled(function), DIM).log_density
    box = [np.full(DIM, float(corner)) for corner in BOXES[function]]
    found = [
        best_values(name, function.__name__, batch, box, False, [10_000], SOLVED, seed)[0]
        for seed in range(100, 100 + RUNS)
    ]
    return np.mean(np.less_equal(found, SOLVED))


def main(names):
    print(f"| optimiser | {' | '.join(function.__name__ for function in BOXES)} | all |")
    for name in names:
        cells = [share_solved(name, function) for function in BOXES]
        print(
            f"| {name} | {' | '.join(f'{x:.2f}' for x in [*cells, np.mean(cells)])} |", flush=True
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["auto", "at-pso", "at-bbpsoxp-mc", "cma", "pyswarms"])
