# The Python blocks of docs/mixed-models.md in psomh 0.1.0.

import numpy as np
import pandas as pd
import psomh

rng = np.random.default_rng(1)
clinic = rng.integers(12, size=400)
visits = pd.DataFrame(
    {
        "clinic": [f"c{i:02}" for i in clinic],
        "dose": rng.normal(size=400),
        "arm": rng.choice(["control", "treated"], 400),
        "years": rng.uniform(1, 3, 400),
    }
)
log_rate = 0.5 + 0.3 * visits.dose + rng.normal(0, 0.4, 12)[clinic]
visits["events"] = rng.poisson(visits.years * np.exp(log_rate))

formula = "events ~ dose + arm + offset(log(years)) + (1|clinic)"
model = psomh.GLMM.from_formula(formula, visits, family="poisson")
print(model)  # the formula, the terms and every prior
fit = psomh.sample(model, seed=1)
assert fit.labels["coef"] == ["Intercept", "dose", "arm[T.treated]"]

priors = psomh.Priors(coef={"dose": psomh.Normal(0, 0.5)}, sd={"clinic": psomh.HalfNormal(1)})
print(model.with_priors(priors))

names = [f"c{i:02}" for i in range(12)]
road = [(i, i + 1) for i in range(11)]
smooth = psomh.GLMM.from_formula(
    formula,
    visits,
    family="poisson",
    precision={"clinic": psomh.icar(road)},
    levels={"clinic": names},
)

patterns = psomh.moran_basis(road, np.ones(12), rank=3)
reduced = psomh.GLMM.from_formula(
    "events ~ dose + offset(log(years))",
    visits,
    family="poisson",
    effects={"space": psomh.Basis(patterns[clinic])},
)

new = pd.DataFrame({"clinic": ["c03", "unseen"], "dose": 1.0, "arm": "treated", "years": 2.0})
expected = fit.predict(new, seed=1)
assert expected[..., 1].std() > expected[..., 0].std()
typical_rate = fit.predict(new[["dose", "arm"]], effects=False, offset=0)
by_clinic = fit.poststratify(new, counts=[300, 700], by="clinic", seed=1)
