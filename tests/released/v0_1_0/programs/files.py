# The Python blocks of docs/files.md in psomh 0.1.0.

import numpy as np
import psomh

rng = np.random.default_rng(1)
data = {"x": rng.normal(size=200), "g": np.arange(200) % 10}
data["y"] = rng.poisson(np.exp(0.5 * data["x"] + rng.normal(0, 0.5, 10)[data["g"]]))
model = psomh.GLMM.from_formula("y ~ x + (1|g)", data, family="poisson")
psomh.sample(model, seed=1).save("counts.psomh")

fit = psomh.load("counts.psomh")
fit.predict({"x": [0.0], "g": [3]})

import json

with np.load("counts.psomh") as file:
    document = json.loads(file["fit.json"])
    coef = file[document["draws"]["coef"]["$array"]]
