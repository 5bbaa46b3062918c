"""Each state's support for Bush in 1988, by multilevel regression and poststratification.

python examples/state_estimates.py [DATA_FOLDER]
"""

import pandas as pd
from folder import data_folder

import psomh

folder = data_folder()
polls = pd.read_csv(folder / "election88_polls.csv", dtype={"poll": str})
census = pd.read_csv(folder / "election88_census.csv")

model = psomh.GLMM.from_formula(
    "bush ~ female*black + prev + (1|state) + (1|region) + (1|age:edu) + (1|poll)",
    polls,
    family="bernoulli",
)
fit = psomh.sample(model, seed=1)

# The estimates are for the time of the last poll. The two states without respondents are unseen
# groups, whose effects are drawn from the population of states.
estimates = fit.poststratify(census.assign(poll="9158"), counts="count", by="state", seed=1)
estimates["respondents"] = polls.state.value_counts().reindex(estimates.index, fill_value=0)
print(estimates.round(3).to_string())
