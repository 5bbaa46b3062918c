"""How the default's time and memory grow with ten times the rows and levels, by class of model.

python bench/scaling_classes.py

Only coefficients and scales are stored, so the memory is what a fit needs beyond its draws.
"""

import time
import tracemalloc

import numpy as np

import psomh


def responses(eta, family, rng):
    noise = rng.logistic(size=len(eta)) if family == "bernoulli" else rng.normal(size=len(eta))
    return eta + noise > 0 if family == "bernoulli" else eta + noise


def small_groups(times, family, rng):
    g = np.arange(1600 * times) // 4
    x = rng.normal(size=len(g))
    eta = -2 + 0.5 * x + rng.normal(0, 3, g.max() + 1)[g]
    return "y ~ x + (1|g)", {"y": responses(eta, family, rng), "x": x, "g": g}


def correlated_columns(times, family, rng):
    g = np.arange(800 * times) // 20
    X = np.c_[np.ones(len(g)), rng.normal(size=(len(g), 2))]
    effects = rng.multivariate_normal(np.full(3, 0.3), 0.15 + 0.15 * np.eye(3), g.max() + 1)
    y = responses((X * effects[g]).sum(axis=1), family, rng)
    return "y ~ u + v + (u + v|g)", {"y": y, "u": X[:, 1], "v": X[:, 2], "g": g}


def crossed(times, family, rng):
    g, h = rng.integers(400 * times, size=(2, 6000 * times))
    x, effects = rng.normal(size=len(g)), rng.normal(0, 0.6, (2, 400 * times))
    y = responses(0.5 * x + effects[0, g] + effects[1, h], family, rng)
    return "y ~ x + (1|g) + (1|h)", {"y": y, "x": x, "g": g, "h": h}


def fitted(formula, data, family, chains=4):
    model = psomh.GLMM.from_formula(formula, data, family=family)
    keep = ["coef", "sd_g", *["sd_h"] * ("h" in data), *["corr_g"] * ("u" in data)]
    return psomh.sample(model, chains=chains, keep=keep, seed=1, threads=1, progress=False)


def measured(make, family, times):
    """The method, CPU milliseconds for each effective draw, and one chain's peak in megabytes."""
    formula, data = make(times, family, np.random.default_rng(1))
    begun = time.process_time()
    fit = fitted(formula, data, family)
    seconds = time.process_time() - begun
    tracemalloc.start()  # it slows Python, so it gets a run of its own
    fitted(formula, data, family, chains=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    table = fit.summary()
    assert fit.ok
    return fit.method, 1e3 * seconds / table.ess_bulk[table.sd > 1e-12].min(), peak / 1e6


def main():
    cases = [(small_groups, "bernoulli")]
    cases += [
        (make, f) for make in (correlated_columns, crossed) for f in ("gaussian", "bernoulli")
    ]
    for make, family in (cases[0], cases[3]):  # imports
        fitted(*make(1, family, np.random.default_rng(0)), family)
    for make, family in cases:
        small, large = (measured(make, family, times) for times in (1, 10))
        print(
            f"{make.__name__} {family}: {small[0]} to {large[0]}; "
            f"{small[1]:.2f} to {large[1]:.2f} ms "
            f"({large[1] / small[1]:.1f} times); {small[2]:.0f} to {large[2]:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()
