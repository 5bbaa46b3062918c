# The Python blocks of README.md in psomh 0.1.0.

import numpy as np
import psomh

rng = np.random.default_rng(1)
clinic, dose = rng.integers(30, size=2000), rng.normal(size=2000)
log_odds = -0.5 + 0.8 * dose + rng.normal(0, 0.6, 30)[clinic]
data = {"cured": rng.logistic(size=2000) < log_odds, "dose": dose, "clinic": clinic}

model = psomh.GLMM.from_formula("cured ~ dose + (1|clinic)", data, family="bernoulli")
print(psomh.sample(model, seed=1))
