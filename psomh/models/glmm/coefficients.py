"""Well-conditioned coordinates for the coefficients."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from psomh._typing import Floats
from psomh.models.glmm.data_scales import DataScales
from psomh.models.glmm.default_priors import ModelPriors


class Coefficients:
    """Coordinates x in which data and prior together are close to uncorrelated and unit scale.

    The coefficients of the centred predictors are `mean + root @ x`, so x has a centred prior.
    Taking the prior into account keeps the map regular when predictors are collinear.
    """

    def __init__(self, priors: ModelPriors, columns: DataScales) -> None:
        self.columns, self.size = columns, len(priors.coef)
        self.centring, self.uncentring = columns.centring, np.eye(self.size)
        if (intercept := columns.intercept) is not None:
            self.uncentring[intercept] = -columns.means / columns.means[intercept]
            self.uncentring[intercept, intercept] = 1 / columns.means[intercept]
        self.mean = np.array([prior.mean for prior in priors.coef], dtype=np.float64)
        standardise = np.diag([1 / prior.sd for prior in priors.coef]).reshape(self.size, self.size)
        if priors.centred is None:
            self.mean, standardise = self.centring @ self.mean, standardise @ self.uncentring
        stacked = np.concatenate([columns.root / columns.scale, standardise])
        self.inverse_root = np.asarray(np.linalg.qr(stacked, mode="r"))
        self.root = solve_triangular(self.inverse_root, np.eye(self.size))
        self.prior_root = standardise @ self.root
        """Turns x into a standard normal, under the prior."""
        self.log_jacobian = -float(np.log(np.abs(self.inverse_root.diagonal())).sum())
        self.log_constant = (
            self.log_jacobian
            + float(np.linalg.slogdet(standardise)[1])
            - 0.5 * self.size * math.log(2 * math.pi)
        )
        if intercept is not None:
            self.log_jacobian -= math.log(abs(columns.means[intercept]))

    def design(self, X: Floats) -> tuple[Floats, Floats]:
        """The columns that multiply x, as (column, row), and the offset that the mean adds."""
        centred = self.columns.centred(X)
        return self.root.T @ centred.T, centred @ self.mean

    def start(self) -> Floats:
        """The prior means, with the intercept moved to the level of the response."""
        change = np.zeros(self.size)
        if (intercept := self.columns.intercept) is not None:
            change[intercept] = self.columns.location - self.mean[intercept]
        return self.inverse_root @ change

    def record(self, x: Floats) -> Floats:
        return x @ (self.uncentring @ self.root).T + self.uncentring @ self.mean

    def locate(self, coef: Floats) -> Floats:
        return (coef @ self.centring.T - self.mean) @ self.inverse_root.T

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        return np.linalg.solve(self.prior_root, rng.standard_normal((self.size, count))).T
