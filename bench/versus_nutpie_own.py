"""`sample(Model.from_pymc(model))` beside nutpie on the same PyMC model.

    python bench/versus_nutpie_own.py [--seeds 3] [--data-seed 2] [NAME ...]

Both make 4 chains of 1,000 draws on every core, and neither's compilation is timed. A rate is the
least bulk ESS of the free variables, by ArviZ, over the seconds of the whole call; the median of
the seeds is shown. nutpie gets the better of its diagonal and low-rank adaptations. `z` is the
largest difference between the two of a mean or a variance, in Monte Carlo standard errors.
"""

import argparse
import inspect
import time
import warnings

import arviz as az
import numpy as np
import nutpie
from pymc_models import MODELS

import psomh

MOST_LOW_RANK = 250
"""With more parameters, nutpie's low-rank adaptation alone outlasts its whole diagonal run."""


def columns(draws, names):
    """Shaped (scalar, chain, draw)."""
    flat = [np.reshape(np.asarray(draws[name]), (*draws[name].shape[:2], -1)) for name in names]
    return np.moveaxis(np.concatenate(flat, axis=2), 2, 0)


def timed(run, names, seeds):
    """The median rate and seconds, and the runs' chains side by side. A first run is not timed."""
    rates, seconds, chains = [], [], []
    run(0, 20)
    for seed in range(1, seeds + 1):
        begun = time.perf_counter()
        draws = run(seed, 1000)
        seconds.append(time.perf_counter() - begun)
        chains.append(columns(draws, names))
        rates.append(min(az.ess(x) for x in chains[-1]) / seconds[-1])
    return np.median(rates), np.median(seconds), np.concatenate(chains, axis=1)


def gap(x, y):
    """Between two means, in standard errors."""
    variances = [each.var() / az.ess(each, method="mean") for each in (x, y)]
    return abs(x.mean() - y.mean()) / np.sqrt(sum(variances))


def disagreement(ours, theirs):
    return max(
        max(gap(x, y), gap((x - y.mean()) ** 2, (y - y.mean()) ** 2))
        for x, y in zip(ours, theirs, strict=True)
    )


def adapting(adaptation):
    """The option was renamed after nutpie 0.16.8, the last for Python 3.11."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": adaptation}
    return {"low_rank_modified_mass_matrix": adaptation == "low_rank"}


def nutpie_runs(model, names, seeds):
    """For the better adaptation: its name, the divergences, and what `timed` gives."""
    freeze = all(value is None for value in model.rvs_to_initial_values.values())  # or it cannot
    compiled, found = nutpie.compile_pymc_model(model, freeze_model=freeze), []
    for adaptation in ("diag", "low_rank")[: 1 + (compiled.n_dim <= MOST_LOW_RANK)]:
        divergences = []

        def run(seed, draws, adaptation=adaptation, divergences=divergences):
            options = {"tune": 20} if draws < 1000 else {}
            trace = nutpie.sample(
                compiled, draws=draws, chains=4, seed=seed, **adapting(adaptation),
                progress_bar=False, save_warmup=False, **options,
            )  # fmt: skip
            divergences.append(trace.sample_stats["diverging"].to_numpy().sum())
            return trace.posterior

        figures = timed(run, names, seeds)
        found.append((adaptation, sum(divergences[1:]), *figures))
    return max(found, key=lambda each: each[2])


def psomh_runs(model, names, seeds):
    """The fits, and what `timed` gives."""
    own, fits = psomh.Model.from_pymc(model), []

    def run(seed, draws):
        fits.append(psomh.sample(own, draws=draws, seed=seed, progress=False))
        return fits[-1].draws

    figures = timed(run, names, seeds)
    return fits[1:], *figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data-seed", type=int, default=2)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.names:
        model = MODELS[name](options.data_seed)
        names = [variable.name for variable in model.free_RVs]
        fits, rate, seconds, ours = psomh_runs(model, names, options.seeds)
        adaptation, divergent, their_rate, _, theirs = nutpie_runs(model, names, options.seeds)
        print(
            f"{name}: {len(ours)} parameters, {'/'.join(sorted({fit.method for fit in fits}))}, "
            f"accepted {np.mean([fit.acceptance_rate for fit in fits]):.2f}, "
            f"ok {sum(fit.ok for fit in fits)}/{len(fits)}, {seconds:.3f} s, {rate:,.0f}/s; "
            f"nutpie {adaptation} {their_rate:,.0f}/s, {divergent} divergent; "
            f"ratio {rate / their_rate:.2f}, z {disagreement(ours, theirs):.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
