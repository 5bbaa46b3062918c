# The Python blocks of docs/smc.md in psomh 0.1.0.

import numpy as np
import psomh

rng = np.random.default_rng(1)
y = np.r_[rng.normal(-1, 0.5, 30), rng.normal(1, 0.5, 70)]

model = psomh.NormalMixture(y, components=2)
fit = psomh.sample(model, method="asmc", chains=2, seed=1)
print(fit.summary(), fit.stats["kernel_share"], fit.log_evidence, fit.log_evidence_se)

density = model.predictive_density(fit, np.linspace(-3, 3, 61))
later = fit.update([0.9, -1.2, 1.4])

single = psomh.sample(psomh.NormalMixture(y, components=1), method="asmc", chains=2, seed=1)
print(psomh.compare({"two": fit, "one": single}, by="evidence"))
