# The Python blocks of docs/optimisation.md in psomh 0.1.0.

import numpy as np
import psomh


def rastrigin(x):
    return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)), axis=-1)


bounds = [(-4, 6)] * 10
result = psomh.minimize(rastrigin, bounds=bounds, target=1e-8, seed=1)
print(result.x, result.fun, result.nfev, result.message)

swarm = psomh.Method("at-pso", particles=50, topology="ring-1")
result = psomh.minimize(rastrigin, bounds=bounds, method=swarm, batch=True, seed=1)
inertia = result.history["tuning"]

import numba


@numba.cfunc("float64(intc, CPointer(float64))")
def bowl(n, x):
    total = 0.0
    for j in range(n):
        total += (x[j] - 1) ** 2
    return total


result = psomh.minimize(bowl, bounds=bounds, method="pso", max_evals=100_000, seed=1)

optimizer = psomh.Optimizer(bounds=bounds, max_evals=2000, seed=1)
while not optimizer.done:
    points = optimizer.ask()
    optimizer.tell(rastrigin(points))
print(optimizer.result.fun)

import scipy.optimize

result = scipy.optimize.minimize(
    rastrigin, np.ones(10), method=psomh.minimize, bounds=bounds, options={"seed": 1}
)

y = np.array([2.1, 3.4, 1.9, 2.8, 3.1])
model = psomh.Model(
    lambda mu, sd: -0.5 * np.sum((y - mu) ** 2) / sd**2 - len(y) * np.log(sd) - sd,
    {"mu": psomh.Real(), "sd": psomh.Positive()},
)
mode = psomh.find_mode(model, seed=1)
print(mode)  # what each stage gained
print(mode.params["mu"], mode.covariance, mode.log_evidence)

mode = psomh.find_mode(model, method="at-pso", init=(-10, 10), seed=1)
mode = psomh.find_mode(model, method=psomh.Method("rprop", step=0.1))
