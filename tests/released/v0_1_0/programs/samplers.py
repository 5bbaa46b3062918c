# The Python blocks of docs/samplers.md in psomh 0.1.0.

import numpy as np
import psomh
from scipy import stats

rng = np.random.default_rng(0)
X = rng.normal(size=(50, 3))
y = X @ [1.0, 0.0, -0.5] + rng.normal(size=50)


def log_density(beta, sigma):  # beta ~ N(0, 2²), and a flat prior on log sigma
    return -51 * np.log(sigma) - 0.5 * np.sum((y - X @ beta) ** 2) / sigma**2 - beta @ beta / 8


model = psomh.Model(log_density, {"beta": psomh.Real(3), "sigma": psomh.Positive()})
fit = psomh.sample(model, method=psomh.Method("ram", target_rate=0.3), target_ess=800, seed=1)
fit.stats["covariance"]  # what each chain learnt

blocks = {"beta": "ess", "sigma": psomh.Method("mtm", tries=3)}
fit = psomh.sample(model, method=psomh.Method("blocks", blocks=blocks), target_ess=800, seed=1)
fit.stats["acceptance_rate[sigma]"]

def draw_sigma(values, rng):
    return np.sqrt(np.sum((y - X @ values["beta"]) ** 2) / rng.chisquare(50))


method = psomh.Method("imhwg", conditionals={"sigma": draw_sigma})
fit = psomh.sample(model, method=method, seed=1)

method = psomh.Method("rj", select="beta", slab=stats.norm(0, 2), inclusion=0.3)
fit = psomh.sample(model, method=method, target_ess=500, seed=1)
(fit.draws["beta"] != 0).mean(axis=(0, 1))  # posterior inclusion probabilities
