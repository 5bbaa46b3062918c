"""A user's own model: the cost of a call, NUTS against nutpie, and the approximations.

    python bench/own_models.py calls | nuts | wide | approximations

Everything runs on one thread. `nuts` needs nutpie, and `approximations` the snack data.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import psomh
from psomh import Model, Positive, Real
from psomh._core.custom.standard_priors import PriorFamily, StandardPrior
from psomh._core.gradient.nuts_tree import Nuts
from psomh._core.stream import Stream
from psomh.results.summary import bulk_ess
from psomh.sampling.adaptation.gradient_warmup import chain_at

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.data import reference  # noqa: E402
from support.known import snack_data  # noqa: E402


def timed(function, *arguments, **options):
    begun = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - begun


def calls():
    """Transforms, unpacking and the call itself, around a function that does nothing."""
    parameters = {"beta": Real(4), "sigma": Positive()}
    prior, terms = {"beta": stats.norm(0, 10), "sigma": stats.halfcauchy(0, 25)}, np.zeros(39)
    models = {
        "log_density": Model(lambda beta, sigma: 0.0, parameters),
        "prior and log_likelihood": Model(
            parameters=parameters, prior=prior, log_likelihood=lambda beta, sigma: terms
        ),
    }
    for name, model in models.items():
        fits = [
            timed(psomh.sample, model, method=psomh.Method("rwm", init={}), draws=200_000, chains=1)
            for _ in range(3)
        ]
        print(f"{name}: {min(seconds for _, seconds in fits) / 0.2:.2f} µs a random-walk step")


def logistic_regression(rows=500, dim=25):
    """The log density and its gradient, with correlated covariates on unequal scales."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(rows, dim)) + rng.normal(size=(rows, 1))) * np.geomspace(0.1, 10, dim)
    y = rng.random(rows) < 0.5

    def density(x):
        eta = X @ x
        return eta @ y - np.logaddexp(0, eta).sum() - x @ x / 50

    return dim, density, lambda x: (y - 1 / (1 + np.exp(-X @ x))) @ X - x / 25


def independent_normals(dim=200):
    """A diagonal metric is exact here, so the search for the mode only costs time."""
    precisions = np.geomspace(0.01, 100, dim)
    return dim, lambda x: -0.5 * (x * precisions) @ x, lambda x: -x * precisions


def run_nutpie(dim, density, gradient, seed):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    model = from_pyfunc(
        dim, lambda: lambda x: (density(x), gradient(x)), lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)], [(dim,)], ["x"],
    )  # fmt: skip
    trace = nutpie.sample(model, chains=4, cores=1, seed=seed, progress_bar=False)
    return trace.posterior["x"].values


def run_psomh(dim, density, gradient, seed):
    model = Model(density, {"x": Real(dim)}, gradient=gradient)
    return psomh.sample(model, method="nuts", seed=seed, threads=1, progress=False).draws["x"]


def nuts():
    """The same Python functions and 4 chains of 1000, from the call to the result."""
    for case in (logistic_regression, independent_normals):
        rates, means, variances = [], [], []
        for run in (run_psomh, run_nutpie):
            run(*independent_normals(2), 0)  # imports
            draws, seconds = zip(*(timed(run, *case(), seed) for seed in (1, 2)), strict=True)
            sizes = sum(bulk_ess(np.moveaxis(x, 2, 0).copy(), None) for x in draws)
            rates.append(sizes.min() / sum(seconds))
            means.append(np.mean(draws, axis=(0, 1, 2)))
            variances.append(np.var(draws, axis=(0, 1, 2)) / sizes)
        gap = np.abs(means[0] - means[1]) / np.sqrt(sum(variances))
        print(
            f"{case.__name__}: {rates[0]:,.0f} ESS/s against {rates[1]:,.0f}, "
            f"{rates[0] / rates[1]:.1f} times; means differ by at most {gap.max():.1f} errors"
        )


def wide():
    """The kernel's own cost, on a compiled standard normal."""
    for dim in (100, 30_000):
        target = StandardPrior(dim, PriorFamily.NORMAL, 0, np.tile([0.0, 0, 0, 1], (dim, 1)), 0)
        stream = Stream(np.random.default_rng(0))
        chain = chain_at(target, stream.generator.normal(size=dim))
        move = Nuts(np.ones(dim), np.array([0.1]), 10, np.zeros(1))
        run, seconds = timed(chain.run, move, 3_000_000 // dim, 1, stream)
        cost = seconds / run.stats["steps"].sum() / dim * 1e9
        print(f"{dim} coordinates: {cost:.1f} ns per coordinate and leapfrog, with the gradient")


def approximations():
    """Errors on the snack regression, whose exact answer is known."""
    exact, (y, X, _) = reference("snacks"), snack_data()
    model = Model(
        parameters={"beta": Real(4), "sigma": Positive()},
        prior={"beta": stats.norm(0, 1000**0.5), "sigma": stats.halfcauchy(0, 25)},
        log_likelihood=lambda beta, sigma: (
            -0.5 * ((y - X @ beta) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
        ),
    )
    print("| method | seconds | mean (sds) | sd | log evidence | ok |\n|---|--:|--:|--:|--:|---|")
    for method in ("laplace", "agh", "aghsg", "cagh", "vb", "importance", "pmc", "rejection"):
        result, seconds = timed(psomh.approximate, model, method=method, seed=1, threads=1)
        mean, sd = (np.array([exact[name][key] for name in result.names]) for key in ("mean", "sd"))
        print(
            f"| `{result.method}` | {seconds:.2f} | {np.abs((result.mean - mean) / sd).max():.3f} "
            f"| {np.abs(result.sd / sd - 1).max():.1%} "
            f"| {result.log_evidence - exact['log_evidence']:+.3f} | {result.ok} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", psomh.PsomhWarning)
    benchmarks = {run.__name__: run for run in (calls, nuts, wide, approximations)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
