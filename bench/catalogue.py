"""The catalogue of samplers: a ranking, the overhead per step, and the ensemble against emcee.

    python bench/catalogue.py rank [NAME ...]
    python bench/catalogue.py overhead
    python bench/catalogue.py emcee

Everything runs on one thread. Times include the search for the mode, warm-up and the final check.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import psomh

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.known import compiled, snacks  # noqa: E402

DIM, WALKERS, BURN_IN, SWEEPS = 10, 32, 1000, 10_000
COVARIANCE = 0.7 ** np.abs(np.subtract.outer(np.arange(DIM), np.arange(DIM)))
PRECISION = np.linalg.inv(COVARIANCE)
sample = partial(psomh.sample, threads=1, progress=False)


def timed(function, *arguments, **options):
    begun = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - begun


def least_ess(fit):
    return fit.summary()["ess_bulk"].min()


def ranked(name):
    """ESS per second and per draw, and a note; on the first form of the model that applies."""
    for model in snacks().models:
        try:
            pilot = sample(model, method=name, draws=2000, seed=1)
        except psomh.NotApplicableError as error:
            reason = str(error)
            continue
        # Thinning leaves the same number of draws to store and check, whatever the method.
        thin = max(1, round(4000 / least_ess(pilot)))
        fit, seconds = timed(sample, model, method=name, draws=5000, thin=thin, seed=2)
        note = type(model).__name__ + ("" if fit.ok else ", warns")
        try:
            if name != "reversible-jump":  # its posterior is another
                snacks().check(fit.draws)
        except AssertionError as error:
            note += f", WRONG:{error}"
        return least_ess(fit) / seconds, least_ess(fit) / (20_000 * thin), note
    return 0, 0, reason


def rank(names):
    """On the snack regression, with a compiled density and no gradient."""
    results = {name: ranked(name) for name in names or psomh.samplers()}
    print("| method | ESS per second | ESS per iteration | model |\n|---|--:|--:|---|")
    for name, (speed, efficiency, note) in sorted(results.items(), key=lambda row: -row[1][0]):
        print(f"| `{name}` | {speed:,.0f} | {efficiency:.3f} | {note} |")


def overhead(_):
    """A random-walk step with a Python density, less a bare call of that density."""

    def log_density(x):
        return -0.5 * (x @ x)

    def bare(x):
        for _ in range(steps):
            log_density(x)

    steps = 200_000
    for dim in (2, 10, 30):
        model = psomh.Model(log_density, {"x": psomh.Real(dim)})
        runs = [timed(sample, model, method="rwm", draws=steps, chains=1) for _ in range(5)]
        whole = min(seconds for _, seconds in runs) / steps * 1e6
        call = min(timed(bare, np.ones(dim))[1] for _ in range(5)) / steps * 1e6
        print(f"{dim} coordinates: {whole:.2f} µs a step, {whole - call:.2f} beyond the density")


def batch_density(x):
    return -0.5 * np.einsum("ij,ij->i", x @ PRECISION, x)


def point_density(n, x):
    total = 0.0
    for i in range(DIM):
        for j in range(DIM):
            total += x[i] * PRECISION[i, j] * x[j]
    return -0.5 * total


def run_emcee(density, seed):
    """Vectorised, and started from exact draws."""
    import emcee

    first = np.random.default_rng(seed).multivariate_normal(np.zeros(DIM), COVARIANCE, WALKERS)
    sampler = emcee.EnsembleSampler(WALKERS, DIM, density, vectorize=True)
    state = emcee.State(first, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(sampler.run_mcmc(state, BURN_IN, store=False), SWEEPS)
    return sampler.get_chain()


def run_ensemble(model, seed):
    method = psomh.Method("ensemble", walkers=WALKERS)
    fit = sample(model, method=method, draws=WALKERS * SWEEPS, warmup=BURN_IN, chains=1, seed=seed)
    return fit.draws["x"].reshape(WALKERS, SWEEPS, DIM).swapaxes(0, 1)


def measure(label, run):
    """ESS per second, by emcee's own estimate of the autocorrelation time."""
    import emcee

    paths, seconds = zip(*(timed(run, seed) for seed in range(3)), strict=True)
    tau = np.mean([emcee.autocorr.integrated_time(path, tol=0) for path in paths])
    ess = WALKERS * SWEEPS / tau
    error = np.abs(np.cov(np.concatenate(paths).reshape(-1, DIM).T) - COVARIANCE).max()
    assert error < 4.5 * np.sqrt(2 / (3 * ess)), f"{label} has a covariance that is off by {error}"
    print(f"{label}: {min(seconds):.3f} s, tau {tau:.0f}, {ess / min(seconds):,.0f} ESS/s")
    return ess / min(seconds)


def against_emcee(_):
    """The same walkers and sweeps on a correlated normal."""
    import numba

    jitted = numba.njit(point_density)
    rows = numba.njit(lambda x: np.array([jitted(DIM, x[k]) for k in range(len(x))]))
    parameters = {"x": psomh.Real(DIM)}
    for kind, theirs, ours in [
        ("batch", batch_density, psomh.Model(batch_density, parameters, batch=True)),
        ("compiled", rows, psomh.Model(compiled(point_density), parameters)),
    ]:
        peer = measure(f"emcee, {kind}", partial(run_emcee, theirs))
        own = measure(f"psomh, {kind}", partial(run_ensemble, ours))
        print(f"{kind}: {own / peer:.1f} times emcee")


if __name__ == "__main__":
    studies = {"rank": rank, "overhead": overhead, "emcee": against_emcee}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", psomh.ConvergenceWarning)
    studies[arguments.study](arguments.names)
