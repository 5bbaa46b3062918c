"""Tables 1 to 4 of the paper, and the same for the election models: swarms alone on a posterior.

    python bench/swarm_posteriors.py [--runs N] [CASE ...]

Each swarm has 50 particles and starts uniformly within 100 of the origin. A row gives the mean and
sd of how far the log density falls short of the mode after 1,000 iterations. Then, after 1,000,
1,500 and 2,000, it gives the mean acceptance rates of IMH and IMHwG built on the swarm's best
point; a run whose Hessian is not negative definite counts as 0.
"""

import argparse
from dataclasses import replace

import numpy as np
from cases import REFERENCE_CASES

import psomh
from psomh._core.swarm.search_population import SearchRecord
from psomh.numerics.newton import inverse_root
from psomh.optimize.swarm.search import MINIMIZERS
from psomh.runtime.driver import Resources, Run
from psomh.runtime.seeds import Seeds
from psomh.sampling.sampler import Job
from psomh.sampling.samplers import SAMPLERS

PARTICLES, REACH, DRAWS = 50, 100, 1000
CHECKPOINTS = (1000, 1500, 2000)
TOPOLOGIES = ("global", "ring-3", "ring-1")
SWARMS = {
    "pso": {},
    "bbpso-mc": {},
    "bbpsoxp-mc": {},
    "di-pso": {"alpha": 0.2 * CHECKPOINTS[-1]},
    "at-bbpso-mc": {"df": 5},
    "at-bbpsoxp-mc": {"df": 5},
    "at-pso": {},
}


def best_points(variant, mode, seeds):
    """The swarm's best point at each checkpoint."""
    stream, dim = seeds.stream(), len(mode.point)
    start = stream.generator.uniform(-REACH, REACH, (PARTICLES, dim))
    swarm = variant.swarm(start, SearchRecord(dim), stream)
    for iterations in CHECKPOINTS:
        swarm.run(mode.target, -1, SearchRecord(dim, max_iter=iterations - swarm.record.batches))
        yield swarm.record.point


def acceptance(model, mode, point, seeds):
    """The rates of IMH and IMHwG when they take `point` for the mode."""
    job = Job(model=model, draws=DRAWS, chains=1, warmup=0, seeds=seeds, threads=1)
    with np.errstate(all="ignore"):
        precision = -job.posterior.hessian(point)
        root, definite = inverse_root(precision)
    if not definite:
        return [0.0, 0.0]
    job.mode = replace(mode, point=point, precision=precision, root=root)
    rates = []
    for name in ("imh", "imhwg"):
        kernel = SAMPLERS.resolve(psomh.Method(name, proposal_df=100))[1].prepare(job)
        run = Run(name, kernel, lambda points, rng: {}, 1, seeds)
        rates.append(run.draw(DRAWS, 1, Resources(1)).stats["accepted"].mean())
    return rates


def row(model, mode, variant, runs):
    shortfalls, rates = [], []
    for seeds in map(Seeds, range(runs)):
        points = list(best_points(variant, mode, seeds))
        shortfalls.append(mode.target.log_density(mode.point) - mode.target.log_density(points[0]))
        rates.append([acceptance(model, mode, point, seeds) for point in points])
    imh, imhwg = (" ".join(f"{x:.2f}" for x in column) for column in np.mean(rates, axis=0).T)
    return f"{np.mean(shortfalls):9.3g} {np.std(shortfalls):9.3g} | {imh} | {imhwg}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(REFERENCE_CASES))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--topologies", nargs="+", default=TOPOLOGIES)
    options = parser.parse_args()
    for case in options.cases:
        model = REFERENCE_CASES[case]()
        mode = psomh.find_mode(model, seed=1)
        imh, imhwg = acceptance(model, mode, mode.point, Seeds(0))
        print(f"\n{case}, {len(mode.point)} coordinates")
        print(f"find_mode: {mode.evaluations} evaluations, IMH {imh:.2f}, IMHwG {imhwg:.2f}")
        for topology in options.topologies:
            for name, settings in SWARMS.items():
                variant = MINIMIZERS.resolve(psomh.Method(name, topology=topology, **settings))[1]
                print(f"{name:14}{topology:7}{row(model, mode, variant, options.runs)}", flush=True)


if __name__ == "__main__":
    main()
