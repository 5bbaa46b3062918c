"""Table 1 of Fearnhead and Taylor: five SMC samplers and adaptive Metropolis on six mixtures.

python bench/smc_table.py [--datasets 2 3] [--runs 100]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from smc_datasets import MIXTURES, dataset

import psomh
from psomh.models.definition import definition_of

GRID = np.linspace(-2.5, 2.5, 100)
PARTICLES = {2: 2000, 3: 5000}
ITERATIONS = {2: 12_000, 3: 30_000}
SHARED = {"sequence": "data", "moves": 1, "resampling": "residual"}
METHODS = {
    "RWfixed": psomh.Method("ibis", **SHARED),
    **{
        name: psomh.Method("asmc", kernels=kernels, explore=0, **SHARED)
        for name, kernels in {
            "RWadaptive": ["rw"],
            "LWmean": ["lw-mean"],
            "LWvariance": ["lw-variance"],
            "Kmix": ["rw", "lw-mean", "lw-variance"],
        }.items()
    },
}


def variability(densities):
    """VPD: the variance between runs of the predictive density, averaged over the grid."""
    return np.var(densities, axis=0, ddof=1).mean()


def particles(y, components, method, runs):
    """A row of the table. Each run sees the observations in another order."""
    densities, last, shares, scales = [], [], [], []
    for seed in range(runs):
        shuffled = np.random.default_rng(seed).permutation(y)
        model = psomh.NormalMixture(shuffled, components, priors="paper")
        fit = psomh.sample(model, method=method, draws=PARTICLES[components], chains=1, seed=seed)
        densities.append(model.predictive_density(fit, GRID))
        last.append((fit.stats["history"]["jump"][-1], fit.acceptance_rate))
        shares.append(fit.stats["kernel_share"])
        scales.append(fit.stats["scale"])
    share, scale = pd.DataFrame(shares).mean(), pd.DataFrame(scales).mean()
    used = share.index[share >= 0.0005]
    return (
        variability(densities),
        *np.mean(last, axis=0),
        " ".join(f"{scale[name]:.3f}" for name in used),
        " ".join(f"{name} {share[name]:.3f}" for name in used) if len(share) > 1 else "",
    )


def adaptive_metropolis(y, components, runs):
    """The paper's AMCMC, in the particles' coordinates, with all the runs in step."""
    posterior = (
        definition_of(psomh.NormalMixture(y, components, priors="paper")).posterior().natural()
    )
    target, ordering, rng = posterior.target, posterior.ordering, np.random.default_rng(0)
    length, scale = ITERATIONS[components], 2.4 / np.sqrt(target.dim)
    x = ordering.sorted(posterior.sample_prior(runs, rng))
    score, chains = target.log_density(x), np.empty((runs, length, target.dim))
    roots = np.linalg.cholesky(np.cov(posterior.sample_prior(10_000, rng).T))
    sums, products = 0.0, 0.0
    for t in range(1, length + 1):
        new = x + scale * (roots @ rng.standard_normal((*x.shape, 1)))[..., 0]
        new_score = target.log_density(new)
        moves = (ordering.sorted(new) == new).all(axis=1)
        moves &= -rng.exponential(size=runs) < new_score - score
        x[moves], score[moves] = new[moves], new_score[moves]
        chains[:, t - 1] = x
        if t % 100 == 0:
            block = chains[:, t - 100 : t]
            sums, products = sums + block.sum(axis=1)[..., None], products + block.mT @ block
            covariances = (products - sums @ sums.mT / t) / (t - 1) + 1e-8 * np.eye(target.dim)
            roots = np.linalg.cholesky(covariances) if t >= 1000 else roots
    kept = chains[:, length // 2 :]
    densities = [
        np.exp(posterior.log_densities(posterior.record(chain), GRID)).mean(axis=0)
        for chain in kept
    ]
    jumps = np.square(np.diff(kept, axis=1) @ np.linalg.inv(roots).mT).sum(axis=2)
    return variability(densities), jumps.mean(), (jumps > 0).mean(), f"{scale:.3f}", ""


def table(number, runs):
    y, components = dataset(number)
    rows = {name: particles(y, components, method, runs) for name, method in METHODS.items()}
    least = min(row[0] for row in rows.values())
    rows["AMCMC"] = adaptive_metropolis(y, components, runs)
    columns = ["rel. VPD", "jump", "acceptance", "scale", "shares"]
    result = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    result["rel. VPD"] /= least
    return result.sort_values("rel. VPD")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, nargs="+", choices=MIXTURES, default=MIXTURES)
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", psomh.ConvergenceWarning)  # one move is often too few
    for number in args.datasets:
        text = table(number, args.runs).to_string(float_format="%.3f")
        print(f"Dataset {number}\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
