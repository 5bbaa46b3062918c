"""Coverage of a mixed model's 90% intervals after imputation. Run: python bench/imputation.py

Half of x and a quarter of a binary z are missing, more often where y is high.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import psomh

FORMULA, GROUPS, SIZE = "y ~ x + z + (1|site)", 40, 8
TRUTH = {"coef[Intercept]": 0, "coef[x]": 0.7, "coef[z]": 0.5, "sd_site": 0.8, "sd_residual": 1}


def table(rng):
    site = np.repeat(np.arange(GROUPS), SIZE)
    x = rng.normal(0, 0.7, GROUPS)[site] + rng.normal(size=len(site))
    z = 1.0 * (x / 2 + rng.normal(size=len(site)) > 0)
    y = 0.7 * x + 0.5 * z + rng.normal(0, 0.8, GROUPS)[site] + rng.normal(size=len(site))
    chance = 1 / (1 + np.exp(-y))
    x[rng.random(len(y)) < chance], z[rng.random(len(y)) < chance / 2] = np.nan, np.nan
    return pd.DataFrame({"y": y, "x": x, "z": z, "site": site})


def models(data, seed):
    def each(columns):
        tables = psomh.impute(data, columns, tables=10, rounds=3, seed=seed)
        return [psomh.GLMM.from_formula(FORMULA, one) for one in tables]

    return {
        "imputed": each(FORMULA),
        "imputed without groups": each(["y", "x", "z"]),
        "rows dropped": psomh.GLMM.from_formula(FORMULA, data, missing="drop"),
    }


def main(repeats):
    warnings.simplefilter("ignore", psomh.PsomhWarning)
    truth, found = pd.Series(TRUTH), []
    for seed in range(repeats):
        for name, model in models(table(np.random.default_rng(seed)), seed).items():
            one = psomh.sample(model, chains=1, seed=seed, threads=1).summary([*TRUTH])
            covered = (one.q5 < truth) & (truth < one.q95)
            found.append(pd.DataFrame({"way": name, "bias": one.q50 - truth, "covered": covered}))
    print(pd.concat(found).reset_index().groupby(["way", "parameter"]).mean().round(3))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
