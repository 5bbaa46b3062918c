"""The simulated rows behind every fit here.

They are kept in `data/`, because a later NumPy may draw other numbers from the same seed. Running
this file as a script writes them.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).resolve().parent / "data"


def simulate(count, seed):
    rng, row = np.random.default_rng(seed), np.arange(count)
    x, z, group = rng.normal(size=count), rng.uniform(0.5, 2, count), row % 4
    area, trials, years = row % 7, rng.integers(3, 9, count), rng.uniform(1, 3, count)
    eta = 0.3 + 0.5 * x + np.array([-0.6, 0.1, 0.7, -0.2])[group] + 0.3 * np.sin(area)
    chance, successes = 1 / (1 + np.exp(-eta)), rng.binomial(trials, 1 / (1 + np.exp(-eta)))
    columns = {
        "x": x,
        "z": z,
        "arm": np.array(["low", "mid", "high"])[row % 3],
        "flag": rng.random(count) < 0.5,
        "g": np.array(["a", "b", "c", "Zoë"])[group],
        "h": row // 4 % 3 + 1,
        "area": area,
        "years": years,
        "log_years": np.log(years),
        "n": trials,
        "w": rng.integers(1, 4, count),
        "real": rng.normal(eta, 0.5),
        "positive": rng.gamma(5, np.exp(eta) / 5),
        "share": rng.beta(10 * chance, 10 * (1 - chance)).clip(0.01, 0.99),
        "count": rng.poisson(years * np.exp(eta) * rng.gamma(6, 1 / 6, count)),
        "s": successes,
        "f": trials - successes,
        "hit": rng.binomial(1, chance),
        "outcome": np.where(rng.random(count) < chance, "died", "lived"),
    }
    return pd.DataFrame(columns).round(3)


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv", encoding="utf-8")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    simulate(48, seed=1).to_csv(FOLDER / "rows.csv", index=False)
    simulate(7, seed=2).to_csv(FOLDER / "new.csv", index=False)
