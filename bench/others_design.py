"""The county and election posteriors as plain arrays, for NumPyro and Stan.

The peers get pooled binomial cells, a start at the mode, and coefficients whitened by the curvature
there. Whitening centres the predictors and acts as a dense mass matrix, which pystan lacks.
"""

from dataclasses import dataclass
from functools import partial

import case_data
import cases
import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass
class Posterior:
    """Normal coefficients, then groups of normal effects. Variances are inverse-gamma(1, 1).

    The linear predictor is `design @ coef`. For the binomial family, that is a value for each level
    of a few factors, and cell i adds up those at `level[:, i]`, which saves the peers much work.
    """

    family: str
    y: np.ndarray
    trials: np.ndarray
    design: np.ndarray
    level: np.ndarray
    fixed: list[str]
    fixed_sd: float
    groups: dict[str, list]

    def names(self) -> list[str]:
        names = [f"coef[{name}]" for name in self.fixed]
        names += [f"effect_{name}[{x}]" for name, labels in self.groups.items() for x in labels]
        return names + [
            f"sd_{x}" for x in [*self.groups] + ["residual"] * (self.family == "normal")
        ]

    def mean_and_weight(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.family == "poisson":
            return np.exp(eta), np.exp(eta)
        if self.family == "normal":
            return eta, np.ones_like(eta)
        return self.trials * expit(eta), self.trials * expit(eta) * expit(-eta)

    def arrays(self) -> dict:
        sizes = np.array([len(labels) for labels in self.groups.values()])
        mode, covariance, variance = self.laplace(sizes)
        found = {"mode": mode, "root": np.linalg.cholesky(covariance), "variance": variance}
        given = ("family", "y", "trials", "design", "level", "fixed_sd")
        return (
            {x: getattr(self, x) for x in given} | found | {"sizes": sizes, "names": self.names()}
        )

    def laplace(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton steps that move no predictor by more than 1, between EM steps for variances."""
        X, fixed = self.design[self.level].sum(0), len(self.fixed)
        coef, variance, noise = np.zeros(X.shape[1]), np.ones(len(sizes)), 1.0
        for _ in range(200):
            mean, weight = self.mean_and_weight(X @ coef)
            prior = 1 / np.r_[np.full(fixed, self.fixed_sd**2), np.repeat(variance, sizes)]
            covariance = np.linalg.inv(X.T * weight @ X / noise + np.diag(prior))
            step = covariance @ (X.T @ (self.y - mean) / noise - prior * coef)
            reach = np.abs(X @ step).max()
            coef += step / max(1, reach)
            squares = np.add.reduceat(
                (coef**2 + np.diag(covariance))[fixed:], sizes.cumsum() - sizes
            )
            variance = (2 + squares) / (2 + sizes)
            if self.family == "normal":
                noise = np.mean((self.y - X @ coef) ** 2)
            if reach < 1e-6:
                return coef, covariance, np.r_[variance, [noise] * (self.family == "normal")]
        raise RuntimeError("the search for the mode did not converge")


def county(family: str) -> Posterior:
    population, basis = case_data.counties()[0].population.to_numpy(float), cases.county_basis(30)
    y, ones = population if family == "poisson" else np.log(population), np.ones(len(basis))
    design, level = np.column_stack([ones, basis]), np.arange(len(y))[None]
    return Posterior(family, y, ones, design, level, ["Intercept"], 10, {"basis": list(range(30))})


def election(all_polls: bool) -> Posterior:
    data = case_data.polls(all_polls)
    data = data.assign(**{"age:edu": data.age.astype(str) + ":" + data.edu.astype(str)})
    keys = ["poll", "state", "age:edu", "female", "black"]
    cells = data.groupby(keys, observed=True).bush.agg(y="sum", n="size").reset_index()
    states = pd.read_csv(case_data.data_folder() / "election88_states.csv").assign(Intercept=1)
    person, people = pd.MultiIndex.from_frame(cells[keys[2:]]).factorize()
    people = people.to_frame(name=keys[2:]).assign(**{"female:black": lambda t: t.female * t.black})
    factors = [(states, cells.state.cat.codes.to_numpy(int)), (people, person)]
    if all_polls:
        poll, polls = pd.factorize(cells.poll)
        factors.append((pd.DataFrame({"poll": polls}), poll))
    levels = pd.concat([table for table, _ in factors], ignore_index=True)
    starts = np.cumsum([0] + [len(table) for table, _ in factors])
    level = np.array([start + codes for start, (_, codes) in zip(starts, factors, strict=False)])
    fixed = ["Intercept", "female", "black", "female:black", "prev"]
    grouping = ["state", "region", "age:edu"] + ["poll"] * all_polls
    dummies = {name: pd.get_dummies(levels[name]) for name in grouping}
    design = np.column_stack([levels[fixed].fillna(0), *dummies.values()]).astype(float)
    y, trials = cells.y.to_numpy(float), cells.n.to_numpy(float)
    groups = {name: list(table) for name, table in dummies.items()}
    return Posterior("binomial", y, trials, design, level, fixed, 1000**0.5, groups)


CASES = {
    "county_poisson_iid": partial(county, "poisson"),
    "county_lognormal_iid": partial(county, "normal"),
    "election_last": partial(election, False),
    "election_all": partial(election, True),
}
