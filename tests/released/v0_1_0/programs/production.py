# The Python blocks of docs/production.md in psomh 0.1.0.

import numpy as np
import pandas as pd
import psomh

rng = np.random.default_rng(1)
orders = pd.DataFrame({"price": rng.normal(size=3000), "shop": rng.integers(10, size=3000)})
orders["returned"] = rng.random(3000) < 1 / (1 + np.exp(1 - 0.5 * orders.price - 0.1 * orders.shop))
formula = "returned ~ price + (1|shop)"
model = psomh.GLMM.from_formula(formula, orders, family="bernoulli")

fit = psomh.sample(model, target_ess=2000, seed=1, threads=2, checkpoint="orders.checkpoint")
if not fit.ok:
    raise RuntimeError(fit.advice())
fit.save("orders.psomh")

from concurrent.futures import ThreadPoolExecutor

with ThreadPoolExecutor(2) as executor:
    same = psomh.sample(model, target_ess=2000, seed=1, executor=executor)
assert np.array_equal(same.draws["coef"], fit.draws["coef"])

orders[:1500].to_parquet("orders-1.parquet")
orders[1500:].to_parquet("orders-2.parquet")
streamed = psomh.GLMM.from_formula(formula, "orders-*.parquet", family="bernoulli")
psomh.sample(streamed, seed=1).predict(orders[:5])
