"""A regression with known noise, whose posterior and predictive are closed forms."""

import numpy as np
from scipy import stats

from psomh.posterior import Variable
from support.fits import fit_of
from support.models import BareModel


class Regression(BareModel):
    """y ~ N(X coef, 1) and coef ~ N(0, prior_sd²)."""

    def __init__(self, y, X, prior_sd=3.0):
        self.y, self.X, self.prior_sd = y, X, prior_sd
        self.variables = {"coef": Variable({"term": [f"x{j}" for j in range(X.shape[1])]})}
        self.covariance = np.linalg.inv(X.T @ X + np.eye(X.shape[1]) / prior_sd**2)
        self.mean = self.covariance @ X.T @ y
        self.largest_block = 0

    @classmethod
    def simulated(cls, rows=60, coef=(1.0, 2.0, 0.0), seed=1):
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.ones(rows), rng.normal(size=(rows, len(coef) - 1))])
        return cls(X @ coef + rng.normal(size=rows), X)

    def fit(self, draws=1000, seed=2, **report):
        coef = np.random.default_rng(seed).multivariate_normal(
            self.mean, self.covariance, (4, draws)
        )
        return fit_of({"coef": coef}, self, **report)

    def predictive(self, X):
        return stats.norm(X @ self.mean, np.sqrt(1 + ((X @ self.covariance) * X).sum(axis=1)))

    def observed(self):
        return self.y

    def log_likelihood(self, values, rows):
        block = stats.norm.logpdf(self.y[rows], values["coef"] @ self.X[rows].T)
        self.largest_block = max(self.largest_block, block.size)
        return block

    def simulate(self, values, rows, rng):
        return rng.normal(values["coef"] @ self.X[rows].T)

    def log_prior(self, values):
        return stats.norm.logpdf(values["coef"], 0, self.prior_sd).sum(axis=1)

    def sample_prior(self, count, rng):
        return {"coef": rng.normal(0, self.prior_sd, (count, self.X.shape[1]))}

    def predict(self, values, new, kind, rng):
        X = (
            self.X
            if new is None
            else np.column_stack([new[f"x{j}"] for j in range(len(self.mean))])
        )
        mean = values["coef"] @ X.T
        return rng.normal(mean) if kind == "response" else mean

    def with_rows(self, new):
        y, X = new
        return Regression(np.concatenate([self.y, y]), np.vstack([self.X, X]), self.prior_sd)
