# The Python blocks of docs/checking.md in psomh 0.1.0.

import numpy as np
import pandas as pd

import psomh

rng = np.random.default_rng(1)
data = pd.DataFrame({"x": rng.normal(size=400), "site": rng.choice(list("abcdefgh"), 400)})
data["y"] = rng.normal(1 + 0.5 * data["x"] + 0.7 * (data["site"] < "e"))
train, held_out = data[:300], data[300:]
model = psomh.GLMM.from_formula("y ~ x + (1 | site)", train)
fit = psomh.sample(model, seed=1)
print(fit)

fit.summary(["coef[x]", "sd_site"], quantiles=[0.025, 0.975])
fit.intervals("sd_site", kind="hdi")
census = {"x": [0, 1, 0, 1], "site": ["a", "a", "h", "h"], "people": [30, 10, 5, 55]}
fit.poststratify(census, counts="people", by="site")

longer = fit.extend(500).discard(500).combine(psomh.sample(model, seed=2))
fit.suggest_blocks()  # tuples of variables whose correlations exceed threshold=0.5
psomh.estimate_memory(model, draws=100_000, keep=["coef"])  # bytes in the result
psomh.compare_samplers(model, ["auto", "imh", "rwwg"], draws=500, seed=1)

fit.diagnose("geweke", "coef", first=0.2)

print(fit.check(discrepancies={"largest": np.max}, seed=1))
print(fit.check(held_out, seed=1))
print(psomh.check_prior(model, seed=1))
fit.importance(seed=1)
fit.sensitivity(psomh.Priors(sd=psomh.HalfNormal(1)), "sd_site")
psomh.bayesian_bootstrap(data, lambda d, w: w @ d["y"], draws=200, seed=1)

fits = {"sites": fit, "pooled": psomh.sample(psomh.GLMM.from_formula("y ~ x", train), seed=1)}
psomh.compare(fits)  # rank, elpd, se, p, elpd_diff, se_diff, deviance, reliable
psomh.compare(fits, by="evidence")  # also log_bayes_factor, bayes_factor and probability

import arviz as az

tree = fit.to_arviz(log_likelihood=True)
if az.__version__.startswith("0."):
    tree = az.InferenceData.from_datatree(tree)  # ArviZ 1 takes the tree as it is
az.loo(tree)
