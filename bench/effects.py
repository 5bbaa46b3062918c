"""The CPU time and the memory that effects, R2 and residuals take. Run: python bench/effects.py"""

import argparse
import resource
import time

import numpy as np

import psomh


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    rows, rng = parser.parse_args().rows, np.random.default_rng(1)
    data = {"x": rng.normal(size=rows), "z": rng.normal(size=rows), "g": np.arange(rows) % 100}
    data["arm"] = rng.choice(["a", "b"], rows)
    data["y"] = data["x"] + rng.normal(size=100)[data["g"]] + rng.logistic(size=rows) > 0
    model = psomh.GLMM.from_formula("y ~ arm + x + z + (1|g)", data, family="bernoulli")
    fit = psomh.sample(model, seed=1, threads=1)
    fit.effects(draws=2)  # imports pandas
    calls = {
        "contrast": lambda: fit.contrast("arm"),
        "effects at 11 values": lambda: fit.effects("x"),
        "the same on the link's scale": lambda: fit.effects("x", scale="link"),
        "slope": lambda: fit.slope("x"),
        "contrast over the population": lambda: fit.contrast("arm", average="population"),
        "r2": fit.r2,
        "quantile residuals": lambda: fit.residuals("quantile", seed=1),
    }
    for name, call in calls.items():
        begun = time.process_time()
        call()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{name:<30} {time.process_time() - begun:6.2f} s, process's peak {peak:.0f} MB")


if __name__ == "__main__":
    main()
