"""Four spatial models of the populations of US counties.

python examples/counties.py [DATA_FOLDER]
"""

import numpy as np
import pandas as pd
from folder import data_folder

import psomh

folder = data_folder()
counties = pd.read_csv(folder / "county_population.csv", dtype={"fips": str}, index_col="fips")
neighbours = pd.read_csv(folder / "county_adjacency.csv", dtype=str)
pairs = np.column_stack([counties.index.get_indexer(neighbours[end]) for end in neighbours])
X = np.ones((len(counties), 1))

for covariance, rank in [("iid", 30), ("full", 7)]:
    basis = psomh.Basis(psomh.moran_basis(pairs, X, rank=rank), covariance=covariance)
    priors = psomh.Priors(
        coef=psomh.Normal(0, 10),
        variance=psomh.InverseGamma(1, 1),
        covariance=psomh.InverseWishart(rank + 1),
    )
    for family in ["poisson", "lognormal"]:
        model = psomh.GLMM(
            counties.population,
            X,
            effects={"basis": basis},
            family=family,
            priors=priors,
            names=["Intercept"],
        )
        print(psomh.sample(model, seed=1), end="\n\n")
