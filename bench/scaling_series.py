"""How the default's time grows with the length of a random walk or an AR(1) series.

python bench/scaling_series.py [LENGTH ...]

Each time has one row. Only coefficients and hyperparameters are stored.
"""

import sys
import time

import numpy as np
from scipy.signal import lfilter

import psomh

LENGTHS = (1_000, 10_000, 100_000)
CASES = [("ar1", "gaussian"), ("rw1", "gaussian"), ("rw2", "gaussian"), ("ar1", "poisson")]
CASES += [("rw1", "poisson")]


def simulated(term, family, length):
    """A series with an sd of about a half."""
    rng = np.random.default_rng(1)
    series = rng.normal(size=length)
    for rho in {"ar1": [0.9], "rw1": [1], "rw2": [1, 1]}[term]:
        series = lfilter([1], [1, -rho], series)
    series = 0.5 * (series - series.mean()) / series.std()
    y = rng.normal(series, 0.25) if family == "gaussian" else rng.poisson(np.exp(2 + series))
    return {"y": y, "t": np.arange(length)}


def measured(term, family, length):
    """The method, and CPU microseconds for each effective draw and each time."""
    data, begun = simulated(term, family, length), time.process_time()
    model = psomh.GLMM.from_formula(f"y ~ {term}(t)", data, family=family)
    keep = ["coef", f"sd_{term}(t)", *["corr_ar1(t)"] * (term == "ar1")]
    fit = psomh.sample(model, keep=keep, seed=1, threads=1, progress=False)
    seconds = time.process_time() - begun
    assert fit.ok
    cost = 1e6 * seconds / fit.summary().ess_bulk.min() / length
    return f"{length:,}: {fit.method}, {seconds:.1f} s, {cost:.2f}"


def main():
    measured("rw2", "gaussian", 500)  # imports
    for term, family in CASES:
        found = [measured(term, family, n) for n in map(int, sys.argv[1:] or LENGTHS)]
        print(f"{term} {family}", *found, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
