"""How time and memory grow.

    python bench/scaling.py {threads,tall,groups,parquet,repeats}

Each study checks its answers against the values that the data were simulated from. Memory is the
peak resident size of the process, so run one study at a time.
"""

import argparse
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import psomh

PIECE = 500_000


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    begun = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - begun


def true_slopes(predictors: int) -> np.ndarray:
    return np.random.default_rng(1).normal(0, 0.15, predictors)


def simulate(
    family: str, rows: int, predictors: int, groups: int, seed: int = 2
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The response, X with its intercept, and the groups. `seed` changes only the rows."""
    rng, effects = np.random.default_rng(seed), np.random.default_rng(0).normal(0, 0.7, groups)
    X, codes = rng.standard_normal((rows, 1 + predictors)), rng.integers(groups, size=rows)
    X[:, 0] = 1
    eta = X @ [-0.3, *true_slopes(predictors)] + effects[codes]
    if family == "poisson":
        return rng.poisson(np.exp(eta)), X, codes
    return rng.random(rows) < 1 / (1 + np.exp(-eta)), X, codes


def simulated_model(family: str, rows: int, predictors: int, groups: int) -> psomh.GLMM:
    y, X, codes = simulate(family, rows, predictors, groups)
    return psomh.GLMM(y, X, effects={"g": psomh.Grouped(codes)}, family=family)


def least_ess(fit: psomh.Fit) -> float:
    return fit.summary().ess_bulk.min()


def verdict(fit: psomh.Fit) -> str:
    slopes = fit.draws["coef"][..., 1:]
    misses = (slopes.mean(axis=(0, 1)) - true_slopes(slopes.shape[2])) / slopes.std(axis=(0, 1))
    return f"{fit.method}, ok={fit.ok}, slopes within {np.abs(misses).max():.1f} sd of the truth"


def report(fit: psomh.Fit, seconds: float) -> None:
    memory = peak_gigabytes()
    print(f"{seconds:.0f} s, {memory:.2f} GB, least ESS {least_ess(fit):.0f}; {verdict(fit)}")


def threads() -> None:
    """One thread against two, as the median of alternating runs."""
    import cases

    for case in ("county_poisson_iid", "county_lognormal_iid", "election_last", "election_all"):
        options = {"draws": 50_000, "chains": 2, "seed": 1, "progress": False}
        pairs = [
            [timed(psomh.sample, cases.CASES[case](), threads=n, **options)[1] for n in (1, 2)]
            for _ in range(3 if case == "election_all" else 7)
        ]
        one, two = map(statistics.median, zip(*pairs, strict=True))
        print(f"{case:22}{one:7.3f} s on one thread, {two:7.3f} s on two: {one / two:.2f} times")


def tall() -> None:
    """20 predictors and 50 groups. Sampling alone is timed by extending the fit."""
    for family in ("bernoulli", "poisson"):
        for rows in (10**5, 10**6, 10**7):
            model = simulated_model(family, rows, 20, 50)
            fit, whole = timed(psomh.sample, model, seed=1, progress=False)
            longer, seconds = timed(fit.extend, 2000)
            each = seconds / (least_ess(longer) * 2 / 3)
            read = longer.sample_stats.get("read_rows", np.ones(1)).mean()
            print(
                f"{family:10}{rows:>11,} rows: {whole:5.1f} s for the default call, then "
                f"{1e3 * each:.3f} ms per effective draw, {read:.1%} read the rows; "
                f"{verdict(longer)}",
                flush=True,
            )
            del model, fit, longer


def groups() -> None:
    """200,000 binary rows in 30,000 groups, with the effects not kept."""
    model = simulated_model("bernoulli", 200_000, 3, 30_000)
    fit, seconds = timed(psomh.sample, model, keep=["coef", "sd_g"], seed=1, progress=False)
    report(fit, seconds)


def write_parquet(folder: Path, rows: int) -> None:
    import pandas as pd

    for part in range(rows // PIECE):
        y, X, codes = simulate("bernoulli", PIECE, 5, 50, seed=2 + part)
        columns = {f"x{j}": X[:, j] for j in range(1, 6)}
        pd.DataFrame({"y": y, "g": codes, **columns}).to_parquet(folder / f"{part:03}.parquet")


def parquet() -> None:
    """20 million binary rows with 5 predictors and 50 groups, streamed from files."""
    with tempfile.TemporaryDirectory() as folder:
        with ProcessPoolExecutor(1) as other:
            other.submit(write_parquet, Path(folder), 20_000_000).result()
        formula = "y ~ x1 + x2 + x3 + x4 + x5 + (1|g)"
        model, building = timed(psomh.GLMM.from_formula, formula, folder, family="bernoulli")
        fit, seconds = timed(psomh.sample, model, seed=1, progress=False)
    report(fit, building + seconds)


def repeats() -> None:
    """1,000 successive fits, each of a new model."""
    for count in range(1, 1001):
        psomh.sample(simulated_model("poisson", 500, 3, 20), seed=count, progress=False)
        if count in (10, 100, 500, 1000):
            print(f"after {count:4} fits: {1e3 * peak_gigabytes():.1f} MB at most")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (threads, tall, groups, parquet, repeats)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
