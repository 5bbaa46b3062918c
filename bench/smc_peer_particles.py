"""`particles` on dataset 3, for smc_peers.py. It prints a line of JSON for each configuration.

The means are ordered, which spares it the second labelling and makes it far more accurate.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import smc_samplers as ssp
from smc_datasets import dataset, log_likelihood, log_prior, sample_prior

PARTICLES = 2000


class Prior:
    def rvs(self, size):
        theta = np.empty(size, dtype=[("x", float, 5)])
        theta["x"] = sample_prior(size, GENERATOR)
        return theta

    def logpdf(self, theta):
        return log_prior(theta["x"])


class Mixture(ssp.StaticModel):
    def logpyt(self, theta, t):
        return log_likelihood(theta["x"], self.data[t : t + 1])


class VectorisedMixture(Mixture):
    def loglik(self, theta, t=None):
        """Vectorised over the observations too, unlike the inherited loop."""
        return log_likelihood(theta["x"], self.data[: None if t is None else t + 1])


def standard(kind, mcmc, moves, model=None):
    move = ssp.AdaptiveMCMCSequence(mcmc=mcmc(), len_chain=moves + 1)
    return kind(model or MODEL, wastefree=False, move=move), PARTICLES


def waste_free(kind, mcmc, length):
    move = ssp.MCMCSequenceWF(mcmc=mcmc(), len_chain=length)
    return kind(MODEL, len_chain=length, move=move), 2 * PARTICLES // length


def run(build):
    begun = time.perf_counter()
    sampler, size = build()
    smc = particles.SMC(fk=sampler, N=size)
    smc.run()
    seconds = time.perf_counter() - begun
    return seconds, smc.logLt, sum(len(rates) for rates in smc.X.shared["acc_rates"])


GENERATOR = np.random.default_rng(1)
MODEL, PLAIN = (kind(data=dataset(3)[0], prior=Prior()) for kind in (VectorisedMixture, Mixture))
WALK, INDEPENDENT = ssp.ArrayRandomWalk, ssp.ArrayIndependentMetropolis
CONFIGURATIONS = {
    "IBIS, 1 walk": lambda: standard(ssp.IBIS, WALK, 1),
    "IBIS, 1 walk, inherited loglik": lambda: standard(ssp.IBIS, WALK, 1, PLAIN),
    "IBIS, 3 independent": lambda: standard(ssp.IBIS, INDEPENDENT, 3),
    "tempering, 3 independent": lambda: standard(ssp.AdaptiveTempering, INDEPENDENT, 3),
    "waste-free, walk": lambda: waste_free(ssp.AdaptiveTempering, WALK, 50),
    "waste-free, independent": lambda: waste_free(ssp.AdaptiveTempering, INDEPENDENT, 10),
}

if __name__ == "__main__":
    np.random.seed(1)  # noqa: NPY002  (particles has no other source)
    run(CONFIGURATIONS["IBIS, 1 walk"])  # compiles its resampler
    for name, build in CONFIGURATIONS.items():
        print(json.dumps({name: [run(build) for _ in range(int(sys.argv[1]))]}))
