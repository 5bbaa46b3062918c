"""Nanoseconds per evaluation, objective included, at 20 dimensions and 50 particles.

    python bench/swarm_overhead.py

Everyone runs global-best PSO within bounds on Rosenbrock's function, which pygmo has in C++.
"""

import time

import numpy as np
import pygmo
from swarm_functions import DIM, compiled
from swarm_peers import pyswarms_optimizer

import psomh

PARTICLES, ITERATIONS, REPEATS = 50, 1000, 7
LOW, HIGH = np.full(DIM, -5.0), np.full(DIM, 10.0)


def rosenbrock(n, x):
    total = 0.0
    for j in range(n - 1):
        total += 100 * (x[j + 1] - x[j] ** 2) ** 2 + (x[j] - 1) ** 2
    return total


def rosenbrock_rows(x):
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2, axis=1)


def sphere_rows(x):
    return np.einsum("ij,ij->i", x, x)


def ours(function, name="pso", batch=False):
    method = psomh.Method(name, particles=PARTICLES, topology="global")
    bounds = np.column_stack([LOW, HIGH])
    return lambda seed: (
        psomh.minimize(
            function, bounds=bounds, method=method, batch=batch, max_iter=ITERATIONS - 1, seed=seed
        ).fun
    )


def with_pyswarms(function):
    def run(seed):
        np.random.seed(seed)  # noqa: NPY002
        optimizer = pyswarms_optimizer(PARTICLES, LOW, HIGH, bounded=True, at_bounds="nearest")
        return optimizer.optimize(function, ITERATIONS, verbose=False)[0]

    return run


def with_pygmo(seed):
    algorithm = pygmo.algorithm(pygmo.pso(gen=ITERATIONS - 1, neighb_type=1, seed=seed))
    population = pygmo.population(pygmo.rosenbrock(DIM), PARTICLES, seed=seed)
    return algorithm.evolve(population).champion_f[0]


RUNS = {
    "pyswarms, NumPy sphere": with_pyswarms(sphere_rows),
    "psomh pso, NumPy sphere": ours(sphere_rows, batch=True),
    "pyswarms, NumPy Rosenbrock": with_pyswarms(rosenbrock_rows),
    "psomh pso, NumPy Rosenbrock": ours(rosenbrock_rows, batch=True),
    "pygmo, compiled Rosenbrock": with_pygmo,
    "psomh pso, compiled Rosenbrock": ours(compiled(rosenbrock)),
    "psomh at-pso, compiled Rosenbrock": ours(compiled(rosenbrock), "at-pso"),
    "psomh at-bbpso-mc, compiled Rosenbrock": ours(compiled(rosenbrock), "at-bbpso-mc"),
}


def main():
    seconds, values = np.empty((2, REPEATS, len(RUNS)))
    for seed in range(REPEATS):
        for column, run in enumerate(RUNS.values()):
            begun = time.perf_counter()
            values[seed, column] = run(seed)
            seconds[seed, column] = time.perf_counter() - begun
    costs = 1e9 * np.median(seconds, axis=0) / (PARTICLES * ITERATIONS)
    for name, cost, value in zip(RUNS, costs, np.median(values, axis=0), strict=True):
        print(f"{name:40}{cost:6.0f} ns   median best value {value:.3g}")


if __name__ == "__main__":
    main()
