"""PyMC on dataset 3, for smc_peers.py. It prints a line of JSON.

This is the loop of `sample_smc` with its default kernel, so that compiling and building the trace
are left out of the time. The means are ordered, as for `particles`.
"""

import json
import sys
import time

import numpy as np
import pymc as pm
from pymc.smc.kernels import IMH
from smc_datasets import dataset, sample_prior

PARTICLES = 2000


def build_kernel():
    with pm.Model():
        ordered = pm.distributions.transforms.ordered
        mean = pm.Normal("mean", 0, 0.75, shape=2, transform=ordered, initval=[-1, 1])
        log_variance = pm.Normal("log_variance", -1.5, 1.3, shape=2)
        weight = pm.math.sigmoid(pm.Normal("logit", 0, 1))
        sd = pm.math.exp(log_variance / 2)
        pm.NormalMixture("y", [weight, 1 - weight], mean, sigma=sd, observed=dataset(3)[0])
        return IMH(draws=PARTICLES)


def run(kernel, rng):
    x = sample_prior(PARTICLES, rng)
    start = {
        "mean_ordered__": np.c_[x[:, 0], np.log(x[:, 1] - x[:, 0])],
        "log_variance": x[:, 2:4],
        "logit": x[:, 4],
    }
    kernel.initialize(start, rng)
    begun, moves = time.perf_counter(), 0
    while kernel.beta < 1:
        kernel.update_beta_and_weights()
        kernel.step()
        moves += kernel.n_steps - 1
    return time.perf_counter() - begun, float(kernel.log_marginal_likelihood), moves


if __name__ == "__main__":
    kernel, rng = build_kernel(), np.random.default_rng(1)
    print(json.dumps({"sample_smc": [run(kernel, rng) for _ in range(int(sys.argv[1]))]}))
