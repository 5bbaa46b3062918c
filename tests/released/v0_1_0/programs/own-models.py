# The Python blocks of docs/own-models.md in psomh 0.1.0.

import numpy as np
import psomh

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(200), rng.normal(size=200)])
y = rng.normal(X @ [1, 2], 0.5)


def log_density(beta, sigma):
    residual = (y - X @ beta) / sigma
    return -len(y) * np.log(sigma) - residual @ residual / 2 - beta @ beta / 200 - sigma


parameters = {"beta": psomh.Real(2), "sigma": psomh.Positive()}
model = psomh.Model(log_density, parameters, derived={"variance": lambda sigma: sigma**2})
fit = psomh.sample(model, seed=1)
fit.draws["beta"].shape  # (4, 1000, 2)

from scipy import stats

model = psomh.Model(
    parameters=parameters,
    prior={"beta": stats.norm(0, 10), "sigma": stats.halfcauchy(0, 5)},
    log_likelihood=lambda beta, sigma, X, y: (
        -(((y - X @ beta) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))
    ),
    simulate=lambda beta, sigma, X, rng: rng.normal(X @ beta, sigma),
    data={"X": X, "y": y},
)
fit = psomh.sample(model, draws=500, seed=1)
fit.predict({"X": X[:3]}, kind="response", seed=1)

fit = psomh.sample(model, method=psomh.Method("nuts", target_rate=0.9), chains=2, draws=500, seed=1)
fit.stats["divergences"], fit.sample_stats["energy"].shape

result = psomh.approximate(model, method="quadrature", draws=1000, seed=1)
result.summary()
result.names, result.mean, result.sd, result.covariance
result.mode["sigma"], result.draws["beta"].shape  # the draws are (1000, 2)
result.log_evidence, result.ok, result.problems, result.stats
