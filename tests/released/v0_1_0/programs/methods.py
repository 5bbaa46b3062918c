# The Python blocks of docs/methods.md in psomh 0.1.0.

import numpy as np
import psomh

rng = np.random.default_rng(1)
group = rng.integers(20, size=2000)
y = rng.poisson(np.exp(2 + rng.normal(0, 0.5, 20)[group]))
model = psomh.GLMM.from_formula("y ~ (1|group)", {"y": y, "group": group}, family="poisson")

fit = psomh.sample(model, seed=1)
print(fit.method, fit.stats["reason"])
fit = psomh.sample(model, method=psomh.Method("imh", proposal_df=30), seed=1)
