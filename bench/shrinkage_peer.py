"""Cases of shrinkage.py in PyMC, sampled by nutpie as in families_peer.py. psomh is not imported.

    python bench/shrinkage_peer.py NAME.problem ...

The predictors are centred. The horseshoe is non-centred, and has the acceptance rate of 0.99 that
it needs to avoid divergences. Such runs take minutes, so they try only the diagonal adaptation, and
only centred group effects, which suit the well measured groups of the one such case.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from families_peer import LIKELIHOODS, Peer, main

LIKELIHOODS["bernoulli"] = lambda peer, eta: (peer.y * eta - pt.softplus(eta)).sum()


class ShrinkagePeer(Peer):
    def fixed(self, name, X, means, whitener, slopes, response_scale):
        """`means` and `whitener` are those of the intercept, which is the first column."""
        centres, sds = X[:, 1:].mean(axis=0), X[:, 1:].std(axis=0)
        level = pm.Normal("level", means[0], 1 / abs(whitener[0, 0]))
        if slopes["distribution"] == "Horseshoe":
            self.options = {"target_accept": 0.99}
            self.centrings, self.adaptations = (True,), ("diag",)
            b = horseshoe(slopes, len(sds)) * (response_scale / sds)
        elif slopes["distribution"] == "StudentT":
            b = pm.StudentT(
                "b", slopes["df"], mu=slopes["mean"], sigma=slopes["scale"], shape=len(sds)
            )
        else:
            b = pm.Laplace("b", slopes["mean"], slopes["scale"], shape=len(sds))
        pm.Deterministic(name, pt.concatenate([(level - centres @ b)[None], b]))
        self.reports.append(
            lambda p: {key: p[key] for key in p if key.startswith((name, "horseshoe"))}
        )
        return level + np.ascontiguousarray(X[:, 1:] - centres) @ b


def horseshoe(prior, size):
    overall = pm.HalfStudentT("horseshoe_global", prior["global_df"], prior["global_scale"])
    shape = prior["slab_df"] / 2
    slab = pm.InverseGamma("slab_variance", shape, shape * prior["slab_scale"] ** 2)
    pm.Deterministic("horseshoe_slab", pt.sqrt(slab))
    scales = overall * pm.HalfStudentT("local", prior["df"], 1, shape=size)
    return pm.Normal("z", shape=size) * scales / pt.sqrt(1 + scales**2 / slab)


if __name__ == "__main__":
    main(ShrinkagePeer)
