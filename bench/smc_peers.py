"""SMC beside `particles` and PyMC, on dataset 3 of Fearnhead and Taylor, with one thread.

    python bench/smc_peers.py --particles PYTHON --pymc PYTHON

`particles` needs an environment of its own, with NumPy 1. Cost is seconds times the mean squared
error of the log evidence, so a ratio of costs is a ratio of times for the same error.
"""

import argparse
import json
import math
import os
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats
from smc_datasets import dataset, log_likelihood, log_prior

import psomh

PARTICLES = 2000
Y = dataset(3)[0]


def reference():
    """The log evidence and its error, by importance sampling that uses nothing of psomh."""

    def log_density(x):
        return log_prior(x) + log_likelihood(x, Y)

    mode = optimize.minimize(lambda x: -log_density(x[None])[0], [-1, 1, -1.4, -1.4, -0.8])
    proposal = stats.multivariate_t(mode.x, 1.3 * mode.hess_inv, df=5, seed=1)
    batches = (proposal.rvs(2000) for _ in range(250))
    logs = np.concatenate([log_density(x) - proposal.logpdf(x) for x in batches])
    value = special.logsumexp(logs) - math.log(len(logs))
    return value, stats.sem(np.exp(logs - value))


def peer(python, script, runs):
    """Each configuration's seconds, log evidence and moves, with a row for each run."""
    command = [python, str(Path(__file__).with_name(script)), str(runs)]
    single = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=single).stdout
    return {k: np.array(v) for line in lines.splitlines() for k, v in json.loads(line).items()}


def ours(method, runs):
    """The same, with the estimate that a fit gives, and then with the sequential one alone."""
    rows = []
    for seed in range(runs + 1):
        begun = time.perf_counter()
        model = psomh.NormalMixture(Y, priors="paper")
        fit = psomh.sample(model, method=method, draws=PARTICLES, chains=1, seed=seed, threads=1)
        seconds, moves = time.perf_counter() - begun, fit.stats["history"]["moves"].sum()
        rows.append((seconds, fit.log_evidence, moves, fit.stats["sequential_evidence"][0]))
    table = np.array(rows[1:])  # the first run imports the package
    return table[:, :3], table[:, [0, 3, 2]]


def describe(name, table, truth):
    """Print a row, and return its seconds and its cost."""
    seconds, errors = np.median(table[:, 0]), table[:, 1] - truth
    square = np.mean(errors**2)
    print(
        f"{name:<44}{1e3 * seconds:>8.1f}{table[:, 2].mean():>7.1f}{errors.mean():>9.3f}"
        f"{math.sqrt(square):>8.3f}{seconds * square:>10.2g}"
    )
    return seconds, seconds * square


def compare(label, tables, matched, default_costs, truth, runs):
    """`matched` takes a peer's mean number of moves to our method. The first table is its twin."""
    results = [describe(f"{label} {name}", table, truth) for name, table in tables.items()]
    method = matched(next(iter(tables.values()))[:, 2].mean())
    seconds, _ = describe("psomh, the same particles and moves", ours(method, runs)[0], truth)
    best = min(cost for _, cost in results)
    return (
        f"{label}: {results[0][0] / seconds:.1f} times as long for the same particles and moves; "
        f"at its best, {best / default_costs[0]:.0f} times as long for the same error "
        f"({best / default_costs[1]:.1f} times against the sequential estimate alone)"
    )


def like_particles(moves):
    return psomh.Method("ibis", moves=1)


def like_pymc(moves):
    steps = 7  # that tempering takes on this posterior, in either library
    return psomh.Method("ibis", sequence="tempering", kernel="lw", moves=math.ceil(moves / steps))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", help="a Python that has particles")
    parser.add_argument("--pymc", help="a Python that has PyMC")
    parser.add_argument("--runs", type=int, default=30)
    args = parser.parse_args()
    warnings.simplefilter("ignore", psomh.ConvergenceWarning)  # one move is often too few
    truth, error = reference()
    print(f"log evidence {truth:.4f} ± {error:.4f}")
    print(f"{'':<44}{'ms':>8}{'moves':>7}{'bias':>9}{'RMSE':>8}{'cost':>10}")
    names = "psomh asmc", "psomh asmc, sequential estimate alone"
    tables = zip(names, ours("asmc", args.runs), strict=True)
    costs = [describe(name, table, truth)[1] for name, table in tables]
    verdicts = [
        compare(label, peer(python, script, args.runs), matched, costs, truth, args.runs)
        for label, python, script, matched in [
            ("particles", args.particles, "smc_peer_particles.py", like_particles),
            ("PyMC", args.pymc, "smc_peer_pymc.py", like_pymc),
        ]
        if python
    ]
    print(*verdicts, sep="\n")


if __name__ == "__main__":
    main()
