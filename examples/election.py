"""Support for Bush in 1988: a model of the last CBS News poll, and one of them all.

python examples/election.py [DATA_FOLDER]
"""

import pandas as pd
from folder import data_folder

import psomh

folder = data_folder()
polls = pd.read_csv(folder / "election88_polls.csv", dtype={"poll": str})
states = pd.read_csv(folder / "election88_states.csv")

formula = "bush ~ female*black + prev + (1|state) + (1|region) + (1|age:edu)"
priors = psomh.Priors(coef=psomh.Normal(0, 1000**0.5), variance=psomh.InverseGamma(1, 1))
for text, rows in [(formula, polls[polls.poll == "9158"]), (formula + " + (1|poll)", polls)]:
    # Two states have no respondents, and `levels` gives them effects too.
    model = psomh.GLMM.from_formula(
        text, rows, family="bernoulli", priors=priors, levels={"state": states.state}
    )
    print(psomh.sample(model, seed=1), end="\n\n")
